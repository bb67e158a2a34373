"""The discrete variant of a flow."""

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend import TRUE
from .._checks import explain_trace_errors
from .._flows.base import State
from .._termination.status import Ending, first_ending
from .integration import Controller, Integrator, NextStep

# Old pickles name the first and the last of these as this module's.
from .options import Euler, StepSizes, _StepArray  # noqa: F401
from .run import Run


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
