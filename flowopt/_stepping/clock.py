"""The time at which a schedule is read.

A penalty that grows beyond what `tol` needs outruns `x`: it only stiffens the path that `x` still
has to travel. So the schedules stop for good at a generous cap, and `Adaptive` also pauses
them for as long as the constraints are met well enough.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .._backend import xp
from .._flows.base import Flow, cast_parameters
from .._linalg.arrays import inf_norm
from .._model.model import Model
from .._model.scale import objective_curvature
from .._termination.optimality import Residuals, violation

# The search for a time doubles it from here on, since a schedule may never get far enough.
_LONG = 1e10


class Clock(NamedTuple):
    """A clock that reads `min(t - lag, hold)`.

    It may pause from `earliest` on, and never passes `latest`.
    """

    lag: Array
    hold: Array
    earliest: Array
    latest: Array

    @classmethod
    def endless(cls, like: Array) -> "Clock":
        """Return a clock that reads the run's own time for ever."""
        never = xp.full_like(like, np.inf)
        return cls(xp.zeros_like(like), never, never, never)

    @property
    def is_paused(self) -> Array:
        return self.hold < self.latest

    def read(self, t: Array) -> Array:
        return xp.where(t - self.lag < self.hold, t - self.lag, self.hold)

    def should_toggle(self, t: Array, residuals: Residuals, aim: Array) -> Array:
        """Tell whether the clock should pause, or resume if it is paused.

        It pauses once the residuals of feasibility and complementarity are within `aim / 4`,
        and resumes once either exceeds `aim`.
        """
        owed = xp.maximum(residuals.feasibility, residuals.complementarity)
        may_pause = (self.earliest <= self.read(t)) & (self.read(t) < self.latest)
        return xp.where(self.is_paused, owed > aim, may_pause & (owed <= aim / 4))

    def longest_step(self, t: Array) -> Array:
        """Return the longest step that does not leap far past the time at which to pause."""
        running = xp.isfinite(self.earliest) & (t - self.lag < self.hold)
        return xp.where(running, xp.maximum(1, self.read(t) / 10), np.inf)

    def toggle(self, t: Array) -> "Clock":
        """Return the clock paused at the time `t` if it is running, and otherwise resumed."""
        now = self.read(t)
        return self._replace(lag=t - now, hold=xp.where(self.is_paused, self.latest, now))


def set_clock(
    model: Model, flow: Flow, x: Array, tol: Array, open_ended: bool, may_pause: bool
) -> Clock:
    """Return the clock for a run from `x`, with the times at which it may pause or stop.

    It may pause once the schedule's penalty should give an error of about `100 * tol`, and
    it stops for good at about `tol / 1000`. A flow with no such test gets an endless clock.
    """
    zero, never = xp.zeros_like(tol), xp.full_like(tol, np.inf)
    if (is_steep_enough := flow._steepness_test(open_ended)) is None:
        return Clock.endless(tol)
    # A generous guess at the multipliers: the slope that the objective may reach on the way.
    slope = inf_norm(model.objective_gradient(x)) + inf_norm(objective_curvature(model, x))
    force = slope * jnp.maximum(1, violation(model.values(x)))
    force = jnp.where(force > 0, force, 1)

    def first_time_within(distance: Array, start: Array) -> Array:
        def too_soon(t: Array) -> Array:
            return ~is_steep_enough(cast_parameters(flow.schedule(t), x.dtype), distance, force) & (
                t < never
            )

        return lax.while_loop(too_soon, lambda t: jnp.where(t < _LONG, 1.01, 2) * t + 0.1, start)

    earliest = first_time_within(jnp.minimum(100 * tol, 0.01), zero)
    latest = first_time_within(jnp.maximum(tol / 1000, 100 * model.eps), earliest)
    return Clock(zero, latest, earliest if may_pause and open_ended else never, latest)


def far_time(dtype: DTypeLike) -> float:
    """Return the final time of a run that has no other. Its square is still finite."""
    return float(jnp.finfo(dtype).max) ** 0.5
