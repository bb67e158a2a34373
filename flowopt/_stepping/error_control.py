"""The choice of step sizes under `Adaptive`."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._flows.base import State
from .._linalg.arrays import inf_norm, ratio, without_derivatives
from .._model.layout import flatten
from .._termination.status import Ending, first_ending
from .integration import Controller, NextStep
from .run import Run

# By the size of a float.
_DEFAULT_RTOL = {8: 1e-6, 4: 1e-4}
# Newton flows decay like exp(-t), which longer steps lose once x has all but converged.
_NEWTON_STEP = 0.5
# By default a step's error is at most this fraction of its move, so that a decay keeps its true
# rate. That holds down to an error of this fraction of `tol`, or of this many roundings, below
# which an estimate of the error is noise.
_FRACTION_OF_MOVE, _FRACTION_OF_TOL, _ROUNDINGS = 1e-3, 1e-2, 1000
# Below that, a step is at most this fraction of the time so far, which keeps the time of arrival.
_FRACTION_OF_TIME = 0.1
# A step chatters if it moves by under this many times the error that is allowed, and is shorter
# than this fraction of the longest so far. Stiffness alone may shorten an explicit step far more.
_FEW_ERRORS, _SHORT_STIFF_STEP, _SHORT_EXPLICIT_STEP = 100, 0.05, 1e-6
# Each such step in a row tightens the tolerances by this factor, so that a path which arrives in
# finite time closes in on its end. This many of them end the run.
_TIGHTENING, _CHATTERING_STEPS = 0.8, 100


class _Memory(NamedTuple):
    """What the controller keeps: the longest step, and how many in a row have chattered."""

    was_rejected: Array
    longest: Array
    chattered: Array


class ErrorControl(Controller):
    """A controller of the error in the multipliers as well as in the state.

    Once the violation 1/τ is below `rtol`, an error that is harmless to `x` can carry it across the
    kink of h₊², where the Jacobian no longer sees the penalty, and the steps then chatter. The
    multipliers τΨ'(h) magnify just that error, so bounding theirs keeps `x` on the right side.

    Attributes:
        follows_decay: Whether a short move tightens the tolerances.
        is_stiff: Whether the solver is stable at any step size.
    """

    rtol: Array
    atol: Array
    max_step: Array
    follows_decay: bool = eqx.field(static=True)
    is_stiff: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        run: Run,
        rtol: ArrayLike | None,
        atol: ArrayLike | None,
        max_step: ArrayLike | None,
        is_stiff: bool,
    ) -> "ErrorControl":
        """Return the controller for the user's tolerances, either of which may be left open."""
        dtype = run.model.dtype
        # A stage has no times to keep true.
        follows_decay = rtol is None and atol is None and run.rest_tol is None
        rtol = jnp.asarray(_DEFAULT_RTOL[dtype.itemsize] if rtol is None else rtol, dtype)
        atol = jnp.asarray(rtol / 100 if atol is None else atol, dtype)
        max_step = lax.stop_gradient(jnp.asarray(jnp.inf if max_step is None else max_step, dtype))
        return cls(jnp.maximum(rtol, 4 * run.model.eps), atol, max_step, follows_decay, is_stiff)

    def first_memory(self) -> _Memory:
        return _Memory(jnp.array(False), *[jnp.zeros((), self.rtol.dtype)] * 2)

    @eqx.filter_jit
    def first(self, run: Run, t: Array, y: State) -> NextStep:
        run, y = without_derivatives((run, y))
        speed = inf_norm(run.field(t, y).x / jnp.maximum(jnp.abs(y.x), 1))
        step = 0.01 / jnp.where(speed > 1, jnp.minimum(speed, 1e30), 1)
        step = jnp.minimum(step, self.max_step)
        return NextStep(t + jnp.maximum(step, 4 * run.model.eps * t), self.first_memory())

    @eqx.filter_jit
    def adapt(
        self,
        run: Run,
        t0: Array,
        t1: Array,
        y0: State,
        y1: State,
        error: State,
        order: float,
        memory: _Memory,
    ) -> tuple[Array, NextStep, Array]:
        given = without_derivatives((self, run, t1, y0, y1, error, memory.chattered))
        size, move = ErrorControl._measure(*given)
        keep, length = size <= 1, lax.stop_gradient(t1 - t0)
        # After a rejection the step does not grow at once, since the obstacle is still ahead.
        most = jnp.where(memory.was_rejected, 1, 6).astype(size.dtype)
        step = jnp.minimum(length * jnp.clip(0.85 * size ** (-1 / order), 0.2, most), self.max_step)
        step = jnp.minimum(step, _NEWTON_STEP) if run.flow._traits.is_newton else step
        t = jnp.where(keep, t1, t0)
        if run.open_ended and run.rest_tol is None:
            step = jnp.minimum(step, run.clock.longest_step(t))
        if run.open_ended and self.follows_decay:
            longest = jnp.maximum(_FRACTION_OF_TIME * (t - run.first_time), length)
            step = jnp.where(move < _FEW_ERRORS, jnp.minimum(step, longest), step)
        # An accepted step may be followed by no shorter one than the clock can resolve.
        least = run.model.eps * lax.stop_gradient(t) + run.model.eps**4
        step = jnp.where(keep, jnp.maximum(step, 2 * least), step)
        reach = jnp.maximum(inf_norm(run.start), 1) / run.model.eps**0.3
        # Rounding can turn a step that was shortened back into the one that was refused.
        stuck = (step <= least) | ~keep & (t + step >= t1)
        blown = inf_norm(jnp.where(keep, y1.x, y0.x)) > reach
        memory = self._remember(run, memory, keep, length, move)
        failure = first_ending(
            (stuck & blown, Ending.DIVERGED),
            (memory.chattered >= _CHATTERING_STEPS, Ending.CHATTERING),
            (stuck, Ending.STALLED),
        )
        return keep, NextStep(t + step, memory), failure

    def _remember(
        self, run: Run, memory: _Memory, keep: Array, length: Array, move: Array
    ) -> _Memory:
        short = _SHORT_STIFF_STEP if self.is_stiff else _SHORT_EXPLICIT_STEP
        chatters = (length < short * memory.longest) & (move < _FEW_ERRORS)
        # A steep penalty shortens many steps too, but the path gets through.
        chatters &= run.flow._traits.by_field or not (run.model.count or run.model.sides)
        # Under a loose tolerance, a path can chatter its way along a kink.
        chatters &= self.rtol <= _DEFAULT_RTOL[self.rtol.dtype.itemsize]
        return _Memory(
            ~keep,
            jnp.where(keep, jnp.maximum(memory.longest, length), memory.longest),
            jnp.where(keep, (memory.chattered + 1) * chatters, memory.chattered),
        )

    def _measure(
        self, run: Run, t: Array, y0: State, y1: State, error: State, chattered: Array
    ) -> tuple[Array, Array]:
        """Return a step's error and its move, as multiples of the error that is allowed.

        The error is the larger of those in the state and in any penalty multipliers, and is
        infinite outside the flow's domain.
        """
        before, after, difference = (flatten(y, t.dtype) for y in (y0, y1, error))
        magnitude = jnp.maximum(jnp.abs(before), jnp.abs(after))
        allowed = self.atol + self.rtol * magnitude
        size, move, rounding = (
            jnp.sqrt(jnp.mean(ratio(part, allowed) ** 2))
            for part in (difference, after - before, _ROUNDINGS * run.model.eps * magnitude)
        )
        fraction = _TIGHTENING**chattered
        if self.follows_decay:
            finest = jnp.maximum(_FRACTION_OF_TOL * run.tol, _ROUNDINGS * run.model.eps) / self.rtol
            fraction = jnp.maximum(_FRACTION_OF_MOVE * move, finest * fraction)
        fraction = jnp.minimum(jnp.maximum(fraction, rounding), 1)
        size = jnp.maximum(size / fraction, self._multipliers_error(run, t, y1, error))
        return jnp.where(run.admits(t, y1) & jnp.isfinite(size), size, jnp.inf), move / fraction

    def _multipliers_error(self, run: Run, t: Array, y: State, error: State) -> Array:
        """Return the error in any penalty multipliers, as a multiple of what is allowed."""
        if not run.flow._traits.estimates or run.flow._traits.by_field:
            return jnp.zeros_like(t)
        ours, theirs = (
            run.flow._penalty_multipliers(run.model, state.x, run.parameters(t, state))
            for state in (y, jax.tree.map(jnp.subtract, y, error))
        )
        spread = ratio(inf_norm(*map(jnp.subtract, ours, theirs)), inf_norm(*ours, *theirs))
        eps = run.model.eps
        is_resolved = inf_norm(error.x) > 8 * eps * jnp.maximum(inf_norm(y.x), eps)
        return jnp.where(is_resolved, spread / jnp.minimum(jnp.sqrt(self.rtol), 0.2), 0)
