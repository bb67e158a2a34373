"""The test of unboundedness. docs/stopping.md gives its formulas."""

from typing import NamedTuple

import numpy as np

from .._backend import FALSE, Array, choose, if_needed, only_if, while_loop, xp
from .._linalg.arrays import inf_norm, probe_vector, ratio
from .._model.model import Model
from .._model.perturbation import PERTURBATION, move_within_bounds

# The test waits until a run is this many times further out than its start, and each leg of the ray
# is this many times longer than the last.
_FAR = 100
# The ray ends at this many times the start's size, by the size of a float. IPOPT takes 1e20 for
# divergence too; float32 must be able to hold the square.
_HORIZONS = {8: 1e20, 4: 1e15}
# Over each leg the objective must fall by this fraction of its last fall, as even a logarithm does.
_STEADY = 0.9
# Far out, a point counts as feasible if each violation is within this many machine epsilons of that
# constraint's terms, by the size of a float. A direction is no more accurate than that.
_ROUNDINGS = {8: 3000, 4: 30}


class _Leg(NamedTuple):
    """The state of the walk along a ray, after one of its legs.

    Attributes:
        length: The length of the next leg.
        value, fall: The objective at the end of this leg, and its decrease over the leg.
        holds: Whether every leg so far has ended feasible, finite and steadily lower.
        has_overflowed: Whether the last one ended feasible, with an objective of -inf.
    """

    length: Array
    value: Array
    fall: Array
    holds: Array
    has_overflowed: Array


def has_gone_far(model: Model, x: Array) -> Array:
    """Tell whether a point is many times further out than the start."""
    return inf_norm(x) > _FAR * _start_size(model)


def is_far(model: Model, last: Array, x: Array) -> Array:
    """Tell whether `x` is far enough out to test for unboundedness.

    Only the variables that moved from `last` towards an infinite bound count.
    """
    return has_gone_far(model, xp.where(_direction(model, last, x) != 0, x, 0))


def falls_without_limit(
    model: Model, last: Array, x: Array, base: Array, y: Array, tol: Array
) -> Array:
    """Tell whether the objective falls without limit on a ray from `base` along `x - last`.

    No violation may grow on the way, so if `base` is feasible, the problem is unbounded.
    Any violation that rounding might hide is added to the objective, weighted by |y|.
    The answer is no, without a test, unless `is_far` holds.
    """
    horizon = _HORIZONS[x.dtype.itemsize] * _start_size(model)

    def follow() -> Array:
        direction, distance = _direction(model, last, x), inf_norm(x)
        direction, (f, g, h) = ratio(direction, inf_norm(direction)), model.functions(base)
        before = _violations(g, h)
        # Along a curved constraint no ray stays feasible, and the run itself must get there.
        has_arrived = distance > horizon
        # From a base that is itself far out, a short ray may only be on its way back.
        longest = _FAR * xp.maximum(horizon, _FAR**2 * inf_norm(base))

        def extend(leg: _Leg) -> _Leg:
            point = choose(has_arrived, x, base + leg.length * direction)
            beside = move_within_bounds(
                model, point, PERTURBATION * model.size(point) * probe_vector(x)
            )
            (value, g, h), there = model.functions(point), model.functions(beside)
            terms = xp.abs(xp.concatenate([there.g - g, there.h - h])) / PERTURBATION
            more = xp.maximum(_violations(g, h, model.eps * terms) - before, 0)
            allowed = tol + _ROUNDINGS[x.dtype.itemsize] * model.eps * terms
            is_feasible = xp.all((more <= allowed) & (more < np.inf))
            value += xp.sum(xp.where(more > 0, xp.abs(y) * more, 0))
            fall, is_finite = leg.value - value, xp.isfinite(value)
            holds = is_feasible & is_finite & (has_arrived | (fall > _STEADY * leg.fall))
            length = xp.where(has_arrived, np.inf, _FAR * leg.length)
            value, overflows = choose(is_finite, value, leg.value), is_feasible & (value == -np.inf)
            return _Leg(length, value, fall, holds, overflows)

        def unfinished(leg: _Leg) -> Array:
            return leg.holds & (leg.length < longest)

        def has_fallen() -> Array:
            """Tell whether the fall since the start exceeds its slope times a huge distance."""
            at_start, _, slopes, _ = model.functions.evaluate(model.start)
            way = xp.where(has_arrived, xp.sqrt(horizon), horizon)
            return at_start - end.value > way * inf_norm(slopes)

        length = xp.where(has_arrived, horizon, _FAR * inf_norm(x, base))
        first = _Leg(length, f, xp.zeros_like(f), length < longest, FALSE)
        end = while_loop(unfinished, extend, first)
        # An overflow is no evidence. The values before it must already have fallen without measure.
        return if_needed(has_arrived & end.holds | end.has_overflowed, has_fallen, end.holds)

    return only_if(is_far(model, last, x), follow)


def _violations(g: Array, h: Array, rounding: Array | float = 0) -> Array:
    return xp.maximum(xp.concatenate([xp.abs(g), h]) + rounding, 0)


def _direction(model: Model, last: Array, x: Array) -> Array:
    """Return `x - last`, with zero for each variable that moves towards a finite bound."""
    is_open = xp.where(x > last, model.upper == np.inf, model.lower == -np.inf)
    return xp.where(is_open, x - last, 0)


def _start_size(model: Model) -> Array:
    return xp.maximum(inf_norm(model.start), 1)
