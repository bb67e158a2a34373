"""The discrete variant of a flow."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import schedules
from .._checks import as_floats, require, tracing
from .._flows.base import Flow, State
from .._termination.status import Ending, first_ending
from .integration import Controller, Integration, Pace
from .run import Run


class Euler(Integration):
    """x ← x + α_s f(x, t_s), with t ← t + α_s: equations (3) and (21) of Evtushenko (1975).

    No step is altered, except that the last is cut to end at `t1`. A step that is not finite or
    leaves the flow's domain ends the run as `DIVERGED`.

    Args:
        step_sizes: A function `s -> α_s` for s = 0, 1, ..., a constant, or an array for just that
            many steps. `flowopt.step_sizes` has functions that satisfy condition (4).
    """

    step_sizes: Callable[[Any], Any]

    def __init__(self, step_sizes: Any) -> None:
        step_sizes = as_floats(step_sizes)
        is_array = not callable(step_sizes) and np.ndim(step_sizes) > 0
        self.step_sizes = (
            _Listed(step_sizes) if is_array else schedules._read("step_sizes", step_sizes)
        )

    @property
    def _count(self) -> int | None:
        return self.step_sizes.sizes.shape[-1] if isinstance(self.step_sizes, _Listed) else None

    def _solver(self, run: Run) -> diffrax.AbstractSolver:
        return diffrax.Euler()

    def _controller(self, run: Run) -> Controller:
        return _Sequence(rtol=0.0, atol=0.0, stepping=self)

    def _is_dense(self, flow: Flow) -> bool:
        return False

    def _failure(self, run: Run, t0: Array, t1: Array, y: State) -> Array:
        """The ending, if the step to `y` cannot be kept."""
        return first_ending((~run.admits(t1, y), Ending.DIVERGED))


class _Listed(eqx.Module):
    sizes: Any = eqx.field(metadata={"rank": 1})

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


class _Sequence(Controller):
    rtol: float
    atol: float
    stepping: Euler

    def _size(self, s: Array, like: Array) -> Array:
        with tracing("`step_sizes`"):
            try:
                # Powers of an integer overflow, or are rounded to zero.
                size = jnp.asarray(self.stepping.step_sizes(s.astype(float)))
            except (TypeError, IndexError):
                # It indexes a table.
                size = jnp.asarray(self.stepping.step_sizes(s.astype(int)))
        if size.shape != ():
            raise ValueError(f"`step_sizes` must return a scalar, but its shape is {size.shape}.")
        return size.astype(like.dtype)

    def first(self, run: Run, t: Array, y: Any) -> Pace:
        s = jnp.int32(0)
        return Pace(t + self._size(s, t), s)

    @eqx.filter_jit
    def adapt(
        self,
        run: Run,
        t0: Array,
        t1: Array,
        y0: Any,
        y1: Any,
        error: Any,
        order: Any,
        memory: Array,
    ) -> tuple[Array, Pace, Array]:
        # diffrax would cut an infinite step to end at the final time.
        size = self._size(memory, t0)
        failure = first_ending(
            (~((size > 0) & (size < np.inf)), Ending.BAD_STEP_SIZE),
            (t1 <= t0, Ending.VANISHING_STEPS),
            (np.True_, self.stepping._failure(run, t0, t1, y1)),
        )
        keep, s = failure == Ending.RUNNING, memory + 1
        t = jnp.where(keep, t1, t0)
        return keep, Pace(t + self._size(s, t), s), failure
