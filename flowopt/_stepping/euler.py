"""The discrete variant of a flow."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .. import schedules
from .._checks import tracing
from .._flows.base import Flow
from .._termination.status import Ending, first_ending
from .integration import Controller, Integration, Pace
from .run import Run


class Euler(Integration):
    """x ← x + α_s f(x, t_s), with t ← t + α_s: equations (3) and (21) of Evtushenko (1975).

    No step is altered, except that the last is cut to end at `t1`. A step that is not finite or
    leaves the flow's domain ends the run as `DIVERGED`.

    Args:
        step_sizes: A function `s -> α_s` for s = 0, 1, ..., or a constant. `flowopt.step_sizes`
            has those that satisfy condition (4).
    """

    step_sizes: Callable[[Any], Any]

    def __init__(self, step_sizes: Any) -> None:
        self.step_sizes = schedules._read("step_sizes", step_sizes)

    def _solver(self, run: Run) -> diffrax.AbstractSolver:
        return diffrax.Euler()

    def _controller(self, run: Run) -> Controller:
        return _Sequence(rtol=0.0, atol=0.0, step_sizes=self.step_sizes)

    def _is_dense(self, flow: Flow) -> bool:
        return False


class _Sequence(Controller):
    rtol: float
    atol: float
    step_sizes: Callable[[Any], Any]

    def _size(self, s: Array, like: Array) -> Array:
        with tracing("`step_sizes`"):
            size = jnp.asarray(self.step_sizes(s.astype(int)))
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
        keep, s = run.admits(t1, y1) & (t1 > t0), memory + 1
        t = jnp.where(keep, t1, t0)
        return keep, Pace(t + self._size(s, t), s), first_ending((~keep, Ending.DIVERGED))
