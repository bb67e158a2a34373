"""Standard step sizes `s -> α_s`, s = 0, 1, .... Any such function may stand in for one.

Evtushenko's (1975) condition (4) asks that α_s be positive, fall to zero and have an infinite sum.
"""

from typing import Any

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike

from . import schedules
from ._checks import answer_condition, as_floats, number, require_parameter

__all__ = ["Harmonic", "Power", "matched"]


class Power(eqx.Module):
    """α_s = first / (1 + s/delay)ᵖ, for 0 < p ≤ 1."""

    first: Any = number()
    p: Any = number(default=0.5)
    delay: Any = number(default=1.0)

    def __check_init__(self) -> None:
        require_parameter("first", self.first)
        require_parameter("delay", self.delay)
        wanted = "in (0, 1], so that the steps fall to zero and have an infinite sum: condition (4)"
        require_parameter("p", self.p, wanted, lambda p: (p > 0) & (p <= 1))

    def __call__(self, s: ArrayLike) -> Array:
        return self.first / (1 + s / self.delay) ** self.p

    def satisfies(self, condition: int) -> bool:
        """Whether (4) holds. Parameters that break it are refused, so it does."""
        return answer_condition(self, condition, {4: True})


class Harmonic(Power):
    """α_s = first / (1 + s/delay)."""

    def __init__(self, first: Any, delay: Any = 1.0) -> None:
        self.first, self.p, self.delay = first, 1.0, delay


def matched(schedule: schedules.Exponential | schedules.Power, first: Any) -> Power:
    """Steps that satisfy (4) and keep α_s τ(t_s) near its first value, as stability needs.

    Under condition (4) alone, a growing τ soon makes Euler's steps overflow.
    """
    require_parameter("first", first)
    first = as_floats(first)
    if isinstance(schedule, schedules.Exponential):
        require_parameter("schedule.rate", schedule.rate)
        return Harmonic(first, delay=1 / (first * schedule.rate))
    if isinstance(schedule, schedules.Power):
        require_parameter("schedule.p", schedule.p)
        order = 1 + schedule.p
        return Power(first, p=schedule.p / order, delay=1 / (first * order))
    raise TypeError(
        f"`schedule` must be a `schedules.Exponential` or `schedules.Power`, but is {schedule!r}. "
        "Under a bounded one, any small enough steps are stable."
    )
