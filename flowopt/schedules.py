"""Standard schedules `t -> τ(t)`. Any such function may stand in for one.

`satisfies` answers for Evtushenko's (1975) condition (8), 0 < τ ≤ τ̇, and for his (22), that τ is
positive, increasing and unbounded.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._checks import answer_condition, number, require_function, require_parameter, require_positive

__all__ = ["Capped", "Constant", "Exponential", "Power"]


class _Schedule(eqx.Module):
    @abc.abstractmethod
    def __call__(self, t: ArrayLike) -> Array: ...

    def _conditions(self) -> dict[int, Any]:
        return {8: False, 22: False}

    def satisfies(self, condition: int) -> bool:
        """Whether condition 8 or 22 holds for all t ≥ 0."""
        return answer_condition(self, condition, self._conditions())


class Exponential(_Schedule):
    """τ(t) = start · exp(rate · t). A negative rate gives a falling sequence, such as ε."""

    start: Any = number(default=1.0)
    rate: Any = number(default=1.0)

    def __check_init__(self) -> None:
        require_positive("start", self.start, scalar=False)
        require_parameter("rate", self.rate, "a finite number", lambda rate: True)

    def __call__(self, t: ArrayLike) -> Array:
        return self.start * jnp.exp(self.rate * t)

    def _conditions(self) -> dict[int, Any]:
        return {8: self.rate >= 1, 22: self.rate > 0}


class Power(_Schedule):
    """τ(t) = start · (1 + t)ᵖ. It breaks (8), but the proof needs only ∫dt/τ < ∞, or p > 1."""

    start: Any = number(default=1.0)
    p: Any = number(default=2.0)

    def __check_init__(self) -> None:
        require_positive("start", self.start, scalar=False)
        require_parameter("p", self.p, "a finite number", lambda p: True)

    def __call__(self, t: ArrayLike) -> Array:
        return self.start * jnp.exp(self.p * jnp.log1p(t))

    def _conditions(self) -> dict[int, Any]:
        return {8: False, 22: self.p > 0}


class Constant(_Schedule):
    """τ(t) = value."""

    value: Any = number()

    def __check_init__(self) -> None:
        require_positive("value", self.value, scalar=False)

    def __call__(self, t: ArrayLike) -> Array:
        return jnp.asarray(self.value)


class Capped(_Schedule):
    """τ(t) = min(schedule(t), cap)."""

    schedule: Callable[[Any], Any]
    cap: Any = number()

    def __check_init__(self) -> None:
        require_function("schedule", self.schedule, "flowopt.schedules.Exponential()")
        require_parameter("cap", self.cap)

    def __call__(self, t: ArrayLike) -> Array:
        below = self.schedule(t) < self.cap
        # Past the cap the schedule may overflow, which would spoil derivatives even if unused.
        return jnp.where(below, self.schedule(jnp.where(below, t, 0)), self.cap)


def _read(name: str, schedule: Any) -> Callable[[Any], Any]:
    """A flow's argument as a schedule: a number stands for a constant."""
    if callable(schedule):
        require_function(name, schedule, "lambda t: 1 + t")
        return schedule
    require_parameter(name, schedule)
    return Constant(schedule)
