"""A run's fresh starts: in better units, and for feasibility alone.

The objective can drag a run into a local minimum of the violation, as a free final time does when
it shrinks until the dynamics stop. So before it calls a problem infeasible, a run goes back to its
first point and seeks feasibility alone: first with the steepest variable kept far from the bound
that draws it, and then with all free. From a feasible point it takes up the objective again.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._backend import Array, choose, xp
from .._linalg.arrays import all_finite
from .._model.model import Model
from .conditions import Conditions, Linearisation, Path, Point
from .scaling import Scaled
from .start import centred, inside

# While a run seeks feasibility alone, the objective has this slope.
_FAINT = 1e-8
# The steepest variable is kept this many sizes from its bound, and starts twice as far.
_RETREAT = 30
# From a feasible point that was hard to find, σ is at most this, so as not to lose it again.
_RESUMED_SIGMA = 1e-6
# A new path starts at least this share of each size from the bounds.
_CLEARANCE = 1e-3
# A run starts afresh if a unit proves this many times too large; not without end, lest it cycle.
_WRONG_UNIT, _MOST_RESTARTS = 100, 8


class Phase:
    FIRST, KEPT_AWAY, FREE, RESUMED = np.arange(4, dtype=np.int32)


class Course(NamedTuple):
    """What lasts through the fresh starts.

    Attributes:
        origin: The first point.
        unit, limits: Those that the steps work with. The judge keeps to the model's.
        is_fresh: Whether the next step begins a new path.
    """

    origin: Array
    unit: Array
    limits: Array
    phase: Array
    restarts: Array
    is_fresh: Array

    @classmethod
    def first(cls, model: Model, x: Array) -> "Course":
        return cls(x, model.unit, model.limits, Phase.FIRST, np.int32(0), np.False_)

    def applied_to(self, model: Model) -> Model:
        return dataclasses.replace(model, unit=self.unit, limits=self.limits)

    @property
    def is_seeking(self) -> Array:
        return (self.phase == Phase.KEPT_AWAY) | (self.phase == Phase.FREE)

    @property
    def may_retry(self) -> Array:
        return self.phase < Phase.FREE

    @property
    def emphasis(self) -> Array:
        return xp.where(self.is_seeking, _FAINT, xp.ones_like(self.unit[0]))

    def would_shrink(self, unit: Array) -> Array:
        return xp.any(_WRONG_UNIT * unit < self.unit) & (self.restarts < _MOST_RESTARTS)


def restarted(
    model: Model, course: Course, x: Array, unit: Array, retries: Array
) -> tuple[Course, Array]:
    """The next course and its start: a retry, the return from one, or else these units."""
    limits, far, can_retreat = _retreat(model, course.origin)
    retreats = retries & (course.phase == Phase.FIRST) & can_retreat
    after_retry = xp.where(retreats, Phase.KEPT_AWAY, Phase.FREE)
    otherwise = xp.where(course.is_seeking, Phase.RESUMED, course.phase)
    course = Course(
        course.origin,
        xp.minimum(unit, course.unit),
        choose(retreats, limits, model.limits),
        xp.where(retries, after_retry, otherwise),
        course.restarts + 1,
        np.True_,
    )
    x = inside(model.in_units(course.unit), x, _CLEARANCE)
    return course, choose(retreats, far, choose(retries, course.origin, x))


def afresh(kkt: Conditions, old: Scaled, course: Course) -> tuple[Point, Path, Linearisation]:
    """The start of a new path at the present point."""
    point, path = centred(kkt, old.point.x, old.at.c)
    sigma = xp.where(
        course.phase == Phase.RESUMED, xp.minimum(path.sigma, _RESUMED_SIGMA), path.sigma
    )
    at = old.at._replace(pull=old.at.gradient + old.at.derivatives.force(point.y))
    return point, path._replace(sigma=sigma), at


def _retreat(model: Model, x: Array) -> tuple[Array, Array, Array]:
    """The tighter limits, a start within them, and whether there are any such."""
    size, width = model.size(x), model.upper - model.lower
    pulls = xp.where(width > 0, size * model.objective_gradient(x), 0)
    steepest = xp.abs(pulls) == xp.abs(pulls).max()
    drawn = steepest[None] & (model.signs * pulls[None] < 0) & xp.isfinite(model.limits)
    shift = xp.where(drawn, -model.signs * xp.minimum(_RETREAT * size, width / 3)[None], 0)
    far = xp.sum(xp.where(drawn, model.limits + 2 * shift, 0), axis=0)
    far = xp.where(xp.any(drawn, axis=0), far, x)
    return model.limits + shift, far, (xp.sum(drawn) == 1) & all_finite(model.functions(far))
