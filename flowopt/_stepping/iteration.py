"""The loop of the steppers whose time only counts their steps."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax

from .._backend import FALSE, TRUE, Array, while_loop, xp
from .._termination.status import Ending, first_ending
from .base import Limits, Progress, Stepper, Y
from .run import Run
from .saving import save_step


def iterate(
    stepper: Stepper[Y],
    run: Run,
    now: Progress[Y],
    limits: Limits,
    step: Callable[[Array, Array, Y], tuple[Y, Array, Array]],
    looks_ahead: bool = False,
) -> Progress[Y]:
    """Repeat a step until the run ends or pauses.

    `step` takes the time, the greatest length allowed and the state. It returns the next state, the
    ending that this calls for, and whether it is feasible. If it `looks_ahead`, it works out each
    step one iteration before it reports it.
    """
    max_steps, t1, _ = limits

    def apply_limits(now: Progress[Y]) -> Progress[Y]:
        ending = first_ending(
            (now.ending != Ending.RUNNING, now.ending),
            (FALSE if t1 is None else now.t >= t1, Ending.TIME_REACHED),
            (now.steps >= max_steps, Ending.MAX_STEPS),
        )
        return now._replace(ending=ending)

    def take_step(now: Progress[Y]) -> Progress[Y]:
        t = now.t + 1 if t1 is None else xp.minimum(now.t + 1, t1)
        begin = t if looks_ahead else now.t
        longest = xp.ones_like(t) if t1 is None else xp.minimum(t1 - begin, 1)
        y, ending, is_feasible = step(now.t, longest, now.y)
        steps, was_feasible = now.steps + 1, now.was_feasible | is_feasible
        new = now._replace(
            t=t, y=y, steps=steps, attempts=steps, ending=ending, was_feasible=was_feasible
        )
        return apply_limits(save_step(stepper, run, new, _Line(now.t, t, now.y, y), TRUE))

    return while_loop(limits.allow, take_step, apply_limits(now))


class _Line(NamedTuple, Generic[Y]):
    """The straight line between the states of two steps."""

    t0: Array
    t1: Array
    y0: Y
    y1: Y

    def evaluate(self, t: Array) -> Y:
        fraction = (t - self.t0) / (self.t1 - self.t0)
        return jax.tree.map(lambda a, b: (1 - fraction) * a + fraction * b, self.y0, self.y1)
