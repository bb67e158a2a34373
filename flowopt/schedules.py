"""Standard schedules `t -> τ(t)`. Any such function may stand in for one.

`satisfies` answers for Evtushenko's (1975) condition (8), 0 < τ ≤ τ̇, and for his (22), that τ is
positive, increasing and unbounded.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._checks import (
    answer_condition,
    number_field,
    require_function,
    require_parameter,
    require_positive,
)

__all__ = ["Capped", "Constant", "Exponential", "Power"]

# A real parameter of a method. An array gives each instance of a batch its own.
Number = float | np.ndarray | Array
ScheduleFunction = Callable[[float | Array], Array]


class _Schedule(eqx.Module):
    @abc.abstractmethod
    def __call__(self, t: float | Array) -> Array: ...

    def _conditions(self) -> dict[int, bool | np.ndarray | Array]:
        return {8: False, 22: False}

    def satisfies(self, condition: int) -> bool:
        """Tell whether the schedule meets a condition of Evtushenko's for all t ≥ 0.

        Args:
            condition: 8, for 0 < τ ≤ τ̇; or 22, for a τ that is positive, increasing and unbounded.

        Returns:
            Whether it holds.

        Raises:
            ValueError: If `condition` is neither 8 nor 22.
        """
        return answer_condition(self, condition, self._conditions())


class Exponential(_Schedule):
    """The schedule τ(t) = start · exp(rate · t).

    Args:
        start: The value at t = 0.
        rate: The rate of growth. A negative one gives a falling schedule, such as ε needs.

    Raises:
        ValueError: If `start` is not positive, or either is not finite.

    Example:
        >>> schedule = fo.schedules.Exponential(start=10, rate=2)
        >>> print(f"{schedule(0.5):.2f}", schedule.satisfies(8))
        27.18 True
    """

    start: Number = number_field(default=1.0)
    rate: Number = number_field(default=1.0)

    def __check_init__(self) -> None:
        require_positive("start", self.start, scalar=False)
        require_parameter("rate", self.rate, "a finite number", lambda rate: True)

    def __call__(self, t: float | Array) -> Array:
        """Return the value at the time `t`."""
        return jnp.multiply(self.start, jnp.exp(self.rate * t))

    def _conditions(self) -> dict[int, bool | np.ndarray | Array]:
        return {8: self.rate >= 1, 22: self.rate > 0}


class Power(_Schedule):
    """The schedule τ(t) = start · (1 + t)ᵖ.

    It breaks condition (8), but the proof needs only ∫dt/τ < ∞, which is p > 1.

    Args:
        start: The value at t = 0.
        p: The exponent.

    Raises:
        ValueError: If `start` is not positive, or either is not finite.

    Example:
        >>> print(f"{fo.schedules.Power(p=2)(3.0):.1f}")
        16.0
    """

    start: Number = number_field(default=1.0)
    p: Number = number_field(default=2.0)

    def __check_init__(self) -> None:
        require_positive("start", self.start, scalar=False)
        require_parameter("p", self.p, "a finite number", lambda p: True)

    def __call__(self, t: float | Array) -> Array:
        """Return the value at the time `t`."""
        return jnp.multiply(self.start, jnp.exp(self.p * jnp.log1p(t)))

    def _conditions(self) -> dict[int, bool | np.ndarray | Array]:
        return {8: False, 22: self.p > 0}


class Constant(_Schedule):
    """The schedule τ(t) = value. A flow makes one from a plain number.

    Args:
        value: The value at all times.

    Raises:
        ValueError: If `value` is not finite and positive.

    Example:
        >>> print(fo.schedules.Constant(5)(100.0))
        5.0
    """

    value: Number = number_field()

    def __check_init__(self) -> None:
        require_positive("value", self.value, scalar=False)

    def __call__(self, t: float | Array) -> Array:
        """Return the value, whatever the time `t`."""
        return jnp.asarray(self.value)


class Capped(_Schedule):
    """The schedule τ(t) = min(schedule(t), cap).

    Args:
        schedule: Any function of t.
        cap: The largest value.

    Raises:
        TypeError: If `schedule` is not a function.
        ValueError: If `cap` is not finite and positive.

    Example:
        >>> print(fo.schedules.Capped(fo.schedules.Exponential(), 100)(10.0))
        100.0
    """

    schedule: ScheduleFunction
    cap: Number = number_field()

    def __check_init__(self) -> None:
        require_function("schedule", self.schedule, "flowopt.schedules.Exponential()")
        require_parameter("cap", self.cap)

    def __call__(self, t: float | Array) -> Array:
        """Return the value at the time `t`."""
        below = self.schedule(t) < self.cap
        # Past the cap the schedule may overflow, which would spoil derivatives even if unused.
        return jnp.where(below, self.schedule(jnp.where(below, t, 0)), self.cap)


def _read(name: str, schedule: Number | ScheduleFunction) -> ScheduleFunction:
    """Return a flow's argument `name` as a schedule. A number stands for a constant."""
    if callable(schedule):
        require_function(name, schedule, "lambda t: 1 + t")
        return schedule
    require_parameter(name, schedule)
    return Constant(schedule)
