"""One damped step of the primal-dual flow."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, choose, if_needed, only_if, traced_once, xp
from .._linalg.arrays import largest
from .._model.model import Model
from .._verdict.diagnosis import follow_ray, has_faded
from .._verdict.probes import way_off
from .._verdict.status import Ending, first_ending
from . import review
from .conditions import Conditions, Linearisation, Path, Point, Weights
from .course import Course, afresh, restarted
from .direction import Newton, Trust, newton_direction, updated
from .line_search import Search, Stride, Trial
from .path import History, move_on
from .scaling import Scaled, rescale
from .start import MOST_MU

# A run stalls after this many steps in a row that change neither x nor μ, nor cut ‖R‖ by this much.
_PATIENCE, _PROGRESS = 8, 0.9
# The weights change only so often, lest they cycle.
_MOST_RESCALES = 100
# σ falls by this factor while a ray is suspected from a point that is not feasible.
_HASTE = 100
# The violation can be least only where a Newton step would leave this share of it.
_UNMOVED = 0.1
# A run that seeks feasibility has arrived at this scaled violation.
_FEASIBLE_ENOUGH = 1e-4


class Memory(NamedTuple):
    """What the stages remember along one path. `funnel` is zero until the line search opens it."""

    history: History
    stride: Stride
    trust: Trust
    funnel: Array
    rescales: Array
    idle: Array


class Iterate(NamedTuple):
    point: Point
    path: Path
    weights: Weights
    memory: Memory
    course: Course
    ending: Array

    @property
    def step(self) -> Array:
        return self.memory.stride.primal


def start(model: Model, point: Point, path: Path, weights: Weights) -> Iterate:
    course = Course.first(model, point.x)
    return Iterate(point, path, weights, _blank(path.mu), course, np.int32(Ending.RUNNING))


@traced_once
def advance(model: Model, tol: Array, now: Iterate, longest: Array) -> Iterate:
    """Linearise, rescale, move the path on, find a direction, search along it, and look around."""
    memory, course = now.memory, now.course
    kkt = Conditions(course.applied_to(model), now.weights)
    at = kkt.linearise(now.point.x, now.point.y)
    scaled = Scaled(now.weights, now.point, now.path, at)
    # A lifted μ pushes the point outwards, and new weights would let it do so without end.
    may_rescale = (memory.rescales < _MOST_RESCALES) & (now.path.mu <= MOST_MU)
    scaled, rescaled = rescale(kkt, scaled, course.emphasis, may_rescale)
    kkt.weights, point, path, at = scaled
    point, path, at = if_needed(course.is_fresh, lambda: afresh(kkt, scaled, course), scaled[1:])

    history = choose(rescaled, History.blank(tol), memory.history)
    path, history = move_on(kkt, point, path, at, history, memory.stride, tol)
    newton = newton_direction(kkt, point, path, at, memory.trust)
    search = Search(kkt, point, path, at, newton, longest)
    found, funnel = search.run(xp.where(rescaled | (path.mu != now.path.mu), 0, memory.funnel))

    moved = found.step * xp.where(newton.escaping, 1, newton.length) > model.eps**0.75
    busy = moved | (found.norm < _PROGRESS * search.norm) | (path.mu != now.path.mu)
    memory = Memory(
        history,
        search.stride(found),
        updated(memory.trust, newton, found.step, found.was_longest),
        funnel,
        memory.rescales + rescaled,
        xp.where(busy, 0, memory.idle + 1),
    )
    stepped = Iterate(found.point, path, kkt.weights, memory, course, now.ending)
    return _look_around(model, kkt, tol, now, at, newton, found, stepped)


def _blank(like: Array) -> Memory:
    zero, none = xp.zeros_like(like), np.int32(0)
    return Memory(History.blank(zero), Stride(*[zero] * 6), Trust.first(zero), zero, none, none)


def _look_around(
    model: Model,
    kkt: Conditions,
    tol: Array,
    last: Iterate,
    at: Linearisation,
    newton: Newton,
    found: Trial,
    now: Iterate,
) -> Iterate:
    """End the run, start it afresh, or leave a point that a Newton step cannot."""
    eps, x, memory, course = model.eps, found.point.x, now.memory, now.course
    seeking, excess = course.is_seeking, review.excess(kkt, found)
    infeasible = largest(excess / kkt.weights.constraints) > tol
    curved = newton.escaping | (newton.shift > 0) & (newton.length > last.memory.trust.escape)
    unsettled = (curved | review.still_gains(at, newton.move, tol)) & (found.step > 0)
    ray = follow_ray(model, course.origin, last.point.x, x, tol)
    unproved = ray.unproved
    plausible = ~unsettled & ~ray.suspect & review.is_plausible(kkt, at, found, tol)
    stalled = memory.idle >= _PATIENCE
    optimal, unit = review.check(model, kkt, found, tol, (plausible | stalled) & ~seeking)
    due = infeasible & (memory.stride.left > _UNMOVED) & (~(curved & (found.step > 0)) | unproved)
    stuck, lowest = review.inspect(kkt, now.path, found, due)

    # Where the violation is flat to second order only a probe can show the way down, and where the
    # derivatives are not finite any way will do.
    x = choose(newton.length <= eps**0.4, lowest, x)
    x = if_needed(~xp.isfinite(newton.length), lambda: way_off(kkt.model, x, memory.idle), x)
    # Only a feasible point proves a ray, so the run slows down until it has one or finds none.
    sigma = xp.where(unproved, xp.maximum(now.path.sigma / _HASTE, eps**1.25), now.path.sigma)
    trust = memory.trust._replace(radius=xp.where(unproved, 1, memory.trust.radius))
    now = now._replace(
        point=now.point._replace(x=x),
        path=now.path._replace(sigma=sigma),
        memory=memory._replace(trust=trust),
    )

    retries = course.may_retry & (stuck | stalled & seeking)
    arrives = seeking & (largest(excess) <= _FEASIBLE_ENOUGH)
    # A run may have stalled only because μ or the multipliers ran away, which a new path undoes.
    jammed = stalled & (course.restarts == 0)
    again = retries | arrives | ~optimal & ~seeking & (jammed | course.would_shrink(unit))
    ending = first_ending(
        (ray.unbounded & ~seeking, Ending.UNBOUNDED),
        (only_if(optimal, lambda: has_faded(model, course.origin, x)), Ending.PLATEAU),
        (optimal, Ending.OPTIMAL),
        (again, Ending.RUNNING),
        (stuck, Ending.INFEASIBLE),
        (stalled, Ending.STALLED),
    )

    def restart() -> Iterate:
        new, start = restarted(model, course, x, unit, retries & ~arrives)
        point = now.point._replace(x=start, y=xp.zeros_like(now.point.y))
        return now._replace(point=point, memory=_blank(tol), course=new)

    now = now._replace(course=course._replace(is_fresh=np.False_), ending=ending)
    return if_needed(again & (ending == Ending.RUNNING), restart, now)
