"""The one call of `diffeqsolve`, through which every trajectory runs."""

import abc
import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array, lax

from .._backend import choose, xp
from .._flows.base import State
from .._termination.status import Ending, first_ending
from .base import Limits, Progress, Stepping
from .run import Run
from .wrapper import Wrapped

# A step that would end within this many roundings of `t1` goes all the way, as in diffrax.
_NEARLY_THERE = 100


class Pace(NamedTuple):
    """The end of the next step, or NaN if it is yet to be chosen, and the controller's memory.

    Attributes:
        solver: The part of the solver's state that a pause must not lose; see `Wrapped`.
    """

    t: Array
    memory: Array
    solver: Any = None


class Controller(eqx.Module):
    """Chooses the steps of a run forward in time. Implicit solvers read its tolerances."""

    rtol: eqx.AbstractVar[Any]
    atol: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def first(self, run: Run, t: Array, y: State) -> Pace: ...

    @abc.abstractmethod
    def adapt(
        self,
        run: Run,
        t0: Array,
        t1: Array,
        y0: State,
        y1: State,
        error: Any,
        order: Any,
        memory: Array,
    ) -> tuple[Array, Pace, Array]:
        """Whether to keep a step, the next one, and the ending if there can be none."""


class Integration(Stepping):
    """A diffrax solver under a controller."""

    @abc.abstractmethod
    def _solver(self, run: Run) -> diffrax.AbstractSolver: ...

    @abc.abstractmethod
    def _controller(self, run: Run) -> Controller: ...

    def _first_pace(self, run: Run, t: Array) -> Pace:
        return Pace(jnp.full_like(t, jnp.nan), jnp.int32(0))

    def _advance(self, run: Run, now: Progress, limits: Limits) -> Progress:
        def next_leg(last: Progress) -> Progress:
            return toggled(_leg(dataclasses.replace(run, clock=last.clock), self, last, limits))

        may_toggle = self._pauses and run.open_ended and run.flow._sharpness(True) is not None
        if may_toggle and now.signs is None:
            # The clock is part of `args`, so the integration starts afresh when it is toggled.
            now = lax.while_loop(limits.allow, next_leg, now)
        else:
            now = _leg(run, self, now, limits)
        ending = jnp.where(now.ending == Ending.PAUSED, jnp.int32(Ending.RUNNING), now.ending)
        return now._replace(ending=ending)


def far_time(dtype: Any) -> float:
    """The end of a run that has no other. Its square is still finite."""
    return float(np.finfo(dtype).max) ** 0.5


def toggled(now: Progress) -> Progress:
    """With the clock paused or resumed, if the ending calls for that."""
    parts = now.ending, now.clock, now.pace
    fresh = now.pace._replace(t=xp.full_like(now.t, np.nan))
    anew = np.int32(Ending.RUNNING), now.clock.toggled(now.t), fresh
    ending, clock, pace = choose(now.ending == Ending.TOGGLE_CLOCK, anew, parts)
    return now._replace(ending=ending, clock=clock, pace=pace)


def _leg(run: Run, stepping: Integration, start: Progress, limits: Limits) -> Progress:
    dtype, solver, t1 = run.model.dtype, stepping._solver(run), limits.t1
    controller = stepping._controller(run)
    end = jnp.asarray(far_time(dtype), dtype) if t1 is None else t1
    nearly = start.pace.t > end * (1 - _NEARLY_THERE * run.model.eps)
    resumed, lasting = (
        Pace(jnp.where(nearly, end, start.pace.t), start.pace.memory),
        start.pace.solver,
    )
    pace = choose(jnp.isnan(resumed.t), controller.first(run, start.t, start.y), resumed)
    # diffrax carries these three itself.
    first = start._replace(t=None, y=None, clock=None, pace=pace)  # type: ignore[arg-type]
    supervisor = _Supervisor(controller, stepping, first, limits, solver)  # type: ignore
    result = diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        Wrapped(solver, lasting, is_sampled=start.sampler is not None),
        start.t,
        end,
        None,
        start.y,
        run,
        saveat=diffrax.SaveAt(t1=True, controller_state=True, solver_state=lasting is not None),
        stepsize_controller=supervisor,
        # Only `DirectAdjoint` serves both modes, and only `ForwardMode` costs nothing.
        adjoint=diffrax.DirectAdjoint() if run.differentiable else diffrax.ForwardMode(),
        max_steps=2 * limits.max_steps + 100 if run.differentiable else None,
        throw=False,
    )
    now, ts = result.controller_state, result.ts
    assert now is not None and ts is not None
    ending = first_ending(
        (now.ending != Ending.RUNNING, now.ending),
        (result.result == diffrax.RESULTS.max_steps_reached, Ending.MAX_STEPS),
        (jnp.array(True), Ending.STALLED if t1 is None else Ending.TIME_REACHED),
    )
    return now._replace(
        t=ts[0],
        y=jax.tree.map(lambda leaf: leaf[0], result.ys),
        attempts=start.attempts + result.stats["num_steps"].astype(jnp.int32),
        ending=ending,
        clock=start.clock,
        pace=now.pace._replace(solver=result.solver_state and result.solver_state[0]),
    )


def _field(t: Any, state: State, run: Run) -> State:
    return run.field(jnp.asarray(t), state)


class _Supervisor(diffrax.AbstractAdaptiveStepSizeController):
    """Wraps the stepping's controller, to record the run and to end it.

    This is a controller because only a controller's state survives a rejected step, and because an
    event would also fire after one.
    """

    controller: Any
    stepping: Stepping
    first: Progress
    limits: Limits
    solver: Any

    @property  # type: ignore[misc]
    def rtol(self) -> Any:  # type: ignore
        return self.controller.rtol

    @property  # type: ignore[misc]
    def atol(self) -> Any:  # type: ignore
        return self.controller.atol

    @property  # type: ignore[misc]
    def norm(self) -> Any:  # type: ignore
        return optimistix.rms_norm

    def wrap(self, direction: Any) -> "_Supervisor":
        return self

    def init(self, *_: Any) -> tuple[Any, Progress]:  # type: ignore[override]
        return self.first.pace.t, self.first

    def adapt_step_size(  # type: ignore[override]
        self, t0: Any, t1: Any, y0: Any, y1: Any, run: Run, error: Any, order: Any, now: Progress
    ) -> tuple[Any, ...]:
        max_steps, end, pause = self.limits
        error, dense, slows = error
        keep, pace, failure = self.controller.adapt(
            run, t0, t1, y0, y1, error, order, now.pace.memory
        )
        spent = now.steps >= max_steps
        keep = keep & (now.ending == Ending.RUNNING) & ~spent
        t, y = choose(keep, (t1, y1), (t0, y0))
        steps = now.steps + keep.astype(jnp.int32)
        review, pauses = first_ending(), False if pause is None else steps >= pause
        if run.in_slices and slows is not None:
            pauses |= keep & (slows > 0)
        if run.open_ended:
            step = t1, y, y0.x, jnp.abs(y.x - y0.x) * ((1 + t1) / (t1 - t0))
            if now.signs is None:
                review = run.review(*step)
            else:
                signs = choose(keep, run.signs(*step), now.signs)
                now = now._replace(signs=signs)
                pauses |= keep & run.wants_examining(signs)
            now = now._replace(
                was_feasible=now.was_feasible | self.stepping._is_feasible(run, t, y)
            )
        ending = first_ending(
            (now.ending != Ending.RUNNING, now.ending),
            (keep & (review != Ending.RUNNING), review),
            # A run to a fixed time may arrive on its last allowed step.
            (steps >= max_steps if run.open_ended else spent, Ending.MAX_STEPS),
            (failure != Ending.RUNNING, failure),
            (pauses & (end is None or t < end), Ending.PAUSED),
        )
        now = now._replace(steps=steps, ending=ending, pace=pace)
        if now.recorder is not None:
            now = now._replace(recorder=now.recorder.write(steps, self.stepping._entry(run, t, y)))
        if now.sampler is not None:
            path = self.solver.interpolation_cls(t0=t0, t1=t1, **dense)
            now = now._replace(sampler=now.sampler.write(keep, path))
        results, running = diffrax.RESULTS, now.ending == Ending.RUNNING
        result = results.where(running, results.successful, results.event_occurred)
        return keep, t, pace.t, False, now, result
