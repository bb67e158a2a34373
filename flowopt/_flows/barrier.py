"""The base of Evtushenko's two interior flows."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .. import penalties
from .._checks import require_function
from .._model.model import Model
from .._termination.status import Breach
from ..schedules import Number, ScheduleFunction
from .base import Parameters, ScheduledFlow, read_tau

Barrier = Callable[[Array], Array]


class BarrierFlow(ScheduledFlow):
    """A flow on H = F + Σφ(h)/τ, inside h < 0."""

    barrier: Barrier = penalties.Inverse()
    _breaches: ClassVar = Breach.ZERO_BARRIER, Breach.FALLING_BARRIER

    def __init__(
        self, tau: Number | ScheduleFunction | None = None, barrier: Barrier | None = None
    ) -> None:
        self.tau = read_tau(tau)
        self.barrier = penalties.Inverse() if barrier is None else barrier
        require_function("barrier", self.barrier, "flowopt.penalties.Inverse()")
        if isinstance(barrier, penalties.Quadratic | penalties.Power | penalties.Cosh):
            raise TypeError(
                f"`barrier` is the exterior penalty {type(barrier).__name__}. Use "
                "`flowopt.penalties.Inverse()` or `flowopt.penalties.Logarithmic()`."
            )

    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        return f + jnp.sum(self.barrier(h)) / p["tau"]

    def _admits(self, model: Model, x: Array, p: Parameters) -> Array:
        return jnp.all(model.values(x).h < 0)

    def _is_steep_enough(self, p: Parameters, distance: Array, force: Array) -> Array:
        return jax.grad(self.barrier)(-distance) / p["tau"] <= force
