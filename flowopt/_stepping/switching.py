"""A solver that takes explicit steps for as long as they are cheaper than stiff ones."""

from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.arrays import ratio, without_derivatives
from .._model.layout import PyTree, flatten
from .rosenbrock import Rodas4

# Stability, and not accuracy, limits a step that is longer than this over the fastest rate.
_LIMITED = 1.0
# The stiff solver is tried if this many of its steps would cost less than the explicit steps of
# the present length over the time so far. It is looked at again after as many, and twice as many.
_TRIAL = 20


class Mode(NamedTuple):
    """Which solver takes the next step.

    Attributes:
        since: The time of the last switch.
        other_step: The length of the other solver's last step.
        stiff_steps: Those taken in all.
        next_trial: The number of those at which explicit steps may be tried again.
    """

    is_stiff: Array
    since: Array
    other_step: Array
    stiff_steps: Array
    next_trial: Array

    @classmethod
    def first(cls, t: Array) -> "Mode":
        zero = jnp.zeros_like(t)
        return cls(jnp.array(False), t, zero, jnp.int32(0), jnp.int32(0))


class _SwitchedInterpolation(diffrax.AbstractLocalInterpolation):
    """The dense output of the solver that took the step."""

    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    is_stiff: Array
    explicit: dict[str, Any]
    stiff: dict[str, Any]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        stiff, explicit = (
            solver.interpolation_cls(t0=self.t0, t1=self.t1, **dense).evaluate(t0, t1)
            for solver, dense in ((Rodas4, self.stiff), (diffrax.Tsit5, self.explicit))
        )
        return jax.tree.map(lambda a, b: jnp.where(self.is_stiff > 0, a, b), stiff, explicit)


class Switching(diffrax.AbstractAdaptiveSolver):
    """A solver that switches between `Tsit5` and a Rosenbrock solver, to use the cheaper.

    One step of the `stiff` solver is taken to cost as much as `cost` explicit steps.
    """

    explicit: diffrax.Tsit5
    stiff: Rodas4
    cost: float = eqx.field(static=True)
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = _SwitchedInterpolation

    def order(self, terms: Any) -> int:
        return self.stiff.order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> tuple[Mode, Any]:
        return Mode.first(t0), self.explicit.init(terms, t0, t1, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(  # type: ignore[override]
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, state: Any, made_jump: Any
    ) -> tuple[Any, ...]:
        mode, memory = state

        def zeros(*stages: int) -> Any:
            return jax.tree.map(lambda leaf: jnp.zeros((*stages, *leaf.shape), leaf.dtype), y0)

        def explicit() -> tuple[Any, ...]:
            y, error, dense, new, _ = self.explicit.step(terms, t0, t1, y0, args, memory, made_jump)
            return y, error, new, dense["k"], zeros(), zeros()

        def stiff() -> tuple[Any, ...]:
            y, error, dense, *_ = self.stiff.step(terms, t0, t1, y0, args, None, made_jump)
            fresh = self.explicit.init(terms, t0, t1, y0, args)
            stages = zeros(self.explicit.tableau.num_stages)
            return y, error, fresh, stages, dense["second"], dense["third"]

        y, error, memory, stages, second, third = lax.cond(mode.is_stiff, stiff, explicit)
        ends = {"y0": y0, "y1": y}
        dense = {
            "is_stiff": mode.is_stiff,
            "explicit": ends | {"k": stages},
            "stiff": ends | {"second": second, "third": third},
        }
        mode = self._next_mode(*without_derivatives((mode, t1, t1 - t0, stages)))
        return y, error, dense, (mode, memory), diffrax.RESULTS.successful

    def _next_mode(self, mode: Mode, t: Array, step: Array, stages: PyTree) -> Mode:
        """Choose the solver for the next step.

        The stiff one takes over if stability limits the explicit steps and it is likely to be
        cheaper. It hands back at a periodic review if its steps are too short for their cost.
        """
        likely = jnp.maximum(mode.other_step, (t - mode.since) / _TRIAL)
        leaves = (self._step_times_rate(stages, t.dtype) > _LIMITED) & (self.cost * step < likely)
        count = mode.stiff_steps + mode.is_stiff
        is_due = count >= mode.next_trial
        returns = is_due & (step < self.cost * mode.other_step)
        switches = jnp.where(mode.is_stiff, returns, leaves)
        return Mode(
            mode.is_stiff ^ switches,
            jnp.where(switches, t, mode.since),
            jnp.where(switches, step, mode.other_step),
            count,
            jnp.where(is_due, 2 * count + _TRIAL, mode.next_trial),
        )

    def _step_times_rate(self, stages: PyTree, dtype: np.dtype) -> Array:
        """Estimate the step times the fastest rate, from the last two stages, which share a time.

        This is the test for stiffness of Hairer and Wanner, section IV.2.
        """
        k, (*_, before, last) = (
            jax.vmap(lambda v: flatten(v, dtype))(stages),
            self.explicit.tableau.a_lower,
        )
        weights = last - jnp.append(before, 0)
        apart = jnp.sum(weights.astype(dtype)[:, None] * k[:-1], axis=0)
        return ratio(jnp.linalg.norm(k[-1] - k[-2]), jnp.linalg.norm(apart))
