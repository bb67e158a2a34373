"""The discrete variant of a flow."""

from collections.abc import Callable, Sequence

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import schedules
from .._backend import TRUE
from .._checks import as_floats, explain_trace_errors, require
from .._flows.base import Flow, State
from .._termination.status import Ending, first_ending
from .base import Statement, Stepping, SteppingTraits
from .integration import Controller, Integrator, NextStep
from .run import Run

# Gives the length of the step with this index.
StepSizes = Callable[[Array], ArrayLike]


class Euler(Stepping):
    """Take the steps x ← x + α_s f(x, t_s), with t ← t + α_s.

    These are equations (3) and (21) of Evtushenko (1975).
    No step is altered, except that the last is cut to end at `t1`. A step that is not finite or
    leaves the flow's domain ends the run as `DIVERGED`.

    Args:
        step_sizes: A function `s -> α_s` for s = 0, 1, ..., a constant, or an array for just that
            many steps. `flowopt.step_sizes` has functions that satisfy condition (4).

    Raises:
        ValueError: If a given step size is not finite and positive, or the array is empty.

    Example:
        >>> bowl = fo.Problem(lambda x: x**2 / 2)
        >>> print(fo.solve(bowl, 1.0, fo.ExteriorFlow(), fo.Euler([0.5, 0.5, 0.5])).x)
        0.125
    """

    step_sizes: StepSizes

    def __init__(self, step_sizes: StepSizes | ArrayLike | Sequence[float]) -> None:
        step_sizes = as_floats(step_sizes)
        is_array = not callable(step_sizes) and np.ndim(step_sizes) > 0
        self.step_sizes = (
            _StepArray(step_sizes) if is_array else schedules._read("step_sizes", step_sizes)
        )

    def _traits(self, is_primal_dual: bool = False) -> SteppingTraits:
        count = self.step_sizes.sizes.shape[-1] if isinstance(self.step_sizes, _StepArray) else None
        return SteppingTraits(length=count, is_planned=count is not None)

    def _stepper(self, flow: Flow, size: int, statement: Statement) -> "EulerStepper":
        return EulerStepper(is_dense=False, uses_structure=False, step_sizes=self.step_sizes)


class EulerStepper(Integrator):
    """Euler's method, with given step sizes."""

    step_sizes: StepSizes

    def solver(self, run: Run) -> diffrax.AbstractSolver:
        return diffrax.Euler()

    def controller(self, run: Run) -> Controller:
        return _GivenSteps(rtol=0.0, atol=0.0, stepper=self)

    def check_state(self, run: Run, t0: Array, t1: Array, y: State) -> Array:
        """Return the ending if the step to `y` cannot be kept, and else `RUNNING`."""
        return first_ending((~run.admits(t1, y), Ending.DIVERGED))


class _StepArray(eqx.Module):
    """Step sizes from an array."""

    sizes: Array = eqx.field(metadata={"rank": 1})

    def __check_init__(self) -> None:
        wanted = "finite positive numbers, as condition (4) asks"
        require("step_sizes", self.sizes, wanted, lambda sizes: sizes > 0, scalar=False)
        if self.sizes.ndim > 2 or not self.sizes.size:
            raise ValueError(
                f"`step_sizes` has the shape {self.sizes.shape}. Give a vector of at least one "
                "step or, for a batch, a row for each instance."
            )

    def __call__(self, s: Array) -> Array:
        return jnp.asarray(self.sizes)[jnp.minimum(jnp.asarray(s, int), len(self.sizes) - 1)]


class _GivenSteps(Controller):
    """A controller that takes the given steps, and counts them."""

    rtol: float
    atol: float
    stepper: EulerStepper

    def _size(self, s: Array, like: Array) -> Array:
        """Return the length of step `s` from the user's `step_sizes`, in the dtype of `like`."""
        with explain_trace_errors("`step_sizes`"):
            try:
                # Powers of an integer overflow, or are rounded to zero.
                size = jnp.asarray(self.stepper.step_sizes(s.astype(float)))
            except (TypeError, IndexError):
                # It indexes a table.
                size = jnp.asarray(self.stepper.step_sizes(s.astype(int)))
        if size.shape != ():
            raise ValueError(f"`step_sizes` must return a scalar, but its shape is {size.shape}.")
        return size.astype(like.dtype)

    def first(self, run: Run, t: Array, y: State) -> NextStep:
        s = jnp.int32(0)
        return NextStep(t + self._size(s, t), s)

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
        memory: Array,
    ) -> tuple[Array, NextStep, Array]:
        # diffrax would cut an infinite step to end at the final time.
        size = self._size(memory, t0)
        failure = first_ending(
            (~((size > 0) & (size < np.inf)), Ending.BAD_STEP_SIZE),
            (t1 <= t0, Ending.VANISHING_STEPS),
            (TRUE, self.stepper.check_state(run, t0, t1, y1)),
        )
        keep, s = failure == Ending.RUNNING, memory + 1
        t = jnp.where(keep, t1, t0)
        return keep, NextStep(t + self._size(s, t), s), failure
