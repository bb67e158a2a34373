"""Standard step sizes, as functions of the step's index s = 0, 1, ....

Any such function may stand in for one. Evtushenko's (1975) condition (4) asks that the sizes be
positive, fall to zero and have an infinite sum.
"""

import equinox as eqx

from . import schedules
from ._checks import answer_condition, as_floats, number_field, require_parameter
from .schedules import Number

__all__ = ["Harmonic", "Power", "matched"]


class Power(eqx.Module):
    """Step sizes that fall as a power of the step's index s.

        α_s = first / (1 + s/delay)ᵖ

    Args:
        first: The size of the first step.
        p: The exponent.
        delay: About how many steps pass before the sizes begin to fall.

    Raises:
        ValueError: If `first` or `delay` is not finite and positive, or `p` breaks 0 < p ≤ 1.

    Example:
        >>> fo.step_sizes.Power(0.1, p=0.5)(3)
        0.05
    """

    first: Number = number_field()
    p: Number = number_field(default=0.5)
    delay: Number = number_field(default=1.0)

    def __check_init__(self) -> None:
        require_parameter("first", self.first)
        require_parameter("delay", self.delay)
        wanted = "in (0, 1], so that the steps fall to zero and have an infinite sum: condition (4)"
        require_parameter("p", self.p, wanted, lambda p: (p > 0) & (p <= 1))

    def __call__(self, s: Number) -> Number:
        """Return the size of the step with the index `s`."""
        return self.first / (1 + s / self.delay) ** self.p

    def satisfies(self, condition: int) -> bool:
        """Tell whether the step sizes meet a condition of Evtushenko's, which they do.

        Args:
            condition: The number 4, for positive sizes that fall to zero and have an infinite sum.

        Returns:
            `True`, since parameters that break it are refused.

        Raises:
            ValueError: If `condition` is not 4.
        """
        return answer_condition(self, condition, {4: True})


class Harmonic(Power):
    """Step sizes that fall as the reciprocal of the step's index s.

        α_s = first / (1 + s/delay)

    Args:
        first: The size of the first step.
        delay: The index at which the size has halved.

    Raises:
        ValueError: If `first` or `delay` is not finite and positive.

    Example:
        >>> fo.step_sizes.Harmonic(0.1, delay=10)(10)
        0.05
    """

    def __init__(self, first: Number, delay: Number = 1.0) -> None:
        self.first, self.p, self.delay = first, 1.0, delay


def matched(schedule: schedules.Exponential | schedules.Power, first: Number) -> Power:
    """Choose step sizes that fall as fast as a schedule τ grows, as Euler's stability needs.

    Under condition (4) alone, a growing τ soon makes Euler's steps overflow.

    Args:
        schedule: A growing `schedules.Exponential` or `schedules.Power`.
        first: The size of the first step.

    Returns:
        Sizes that meet condition (4), and keep their product with τ near its first value.

    Raises:
        TypeError: If `schedule` is of another kind.
        ValueError: If `schedule` does not grow, or `first` is not finite and positive.

    Example:
        >>> steps = fo.step_sizes.matched(fo.schedules.Exponential(), first=0.1)
        >>> steps(0), steps(10)
        (0.1, 0.05)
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
