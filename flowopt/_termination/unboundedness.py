"""The test of unboundedness. docs/stopping.md gives its formulas."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, if_needed, only_if, while_loop, xp
from .._linalg.arrays import largest, ratio, uneven
from .._model.model import Model
from .._model.perturbation import SHARE, nearby

# The test waits until a run is this many times further out than its start, and each leg of the ray
# is this many times longer than the last.
_FAR = 100
# The ray ends at this many times the start's size, by the size of a float. IPOPT takes 1e20 for
# divergence too; float32 must be able to hold the square.
_HORIZONS = {8: 1e20, 4: 1e15}
# Over each leg the objective must fall by this share of its last fall, as even a logarithm does.
_STEADY = 0.9
# A point is nearly feasible if each violation is below this power of the machine epsilon, as a
# share of that constraint's terms.
_NEARLY_POWER = 0.6


class _Leg(NamedTuple):
    """The length of the next leg, and the objective and its fall at the end of this one."""

    length: Array
    value: Array
    fall: Array
    holds: Array


def is_far(model: Model, last: Array, x: Array) -> Array:
    """Whether the step from `last` to `x` calls for the test."""
    return largest(xp.where(_direction(model, last, x) != 0, x, 0)) > _FAR * _start_size(model)


def falls_without_limit(model: Model, last: Array, x: Array, y: Array, tol: Array) -> Array:
    """Whether the objective does so through nearly feasible points, on the ray of the last step.

    With a feasible point, that shows the problem to be unbounded. The objective pays for what
    violation is left, at the multipliers `y`.
    """
    horizon = _HORIZONS[x.dtype.itemsize] * _start_size(model)

    def follow() -> Array:
        direction, distance = _direction(model, last, x), largest(x)
        direction, (f, g, h) = ratio(direction, largest(direction)), model.functions(x)
        now = _violations(g, h)

        def extend(leg: _Leg) -> _Leg:
            point = x + leg.length * direction
            beside = nearby(model, point, SHARE * model.size(point) * uneven(x))
            (value, g, h), there = model.functions(point), model.functions(beside)
            terms = xp.abs(xp.concatenate([there.g - g, there.h - h])) / SHARE
            more = xp.maximum(_violations(g, h, model.eps * terms) - now, 0)
            value += xp.sum(xp.where(more > 0, xp.abs(y) * more, 0))
            fall, allowed = leg.value - value, tol + model.eps**_NEARLY_POWER * terms
            is_near = xp.all(more <= allowed)
            return _Leg(_FAR * leg.length, value, fall, is_near & (fall > _STEADY * leg.fall))

        def unfinished(leg: _Leg) -> Array:
            return leg.holds & (leg.length <= _FAR * horizon) & (leg.value > -np.inf)

        def has_fallen() -> Array:
            first, _, slopes, _ = model.functions.evaluate(model.start)
            return first - f > xp.sqrt(horizon) * largest(slopes)

        end = while_loop(unfinished, extend, _Leg(_FAR * distance, f, xp.zeros_like(f), np.True_))
        # Along a curved constraint no ray stays feasible, and the run itself must get there.
        return if_needed(distance > horizon, has_fallen, end.holds)

    return only_if(is_far(model, last, x), follow)


def _violations(g: Array, h: Array, rounding: Array = 0) -> Array:
    return xp.maximum(xp.concatenate([xp.abs(g), h]) + rounding, 0)


def _direction(model: Model, last: Array, x: Array) -> Array:
    """The last step, without the variables that head for a bound."""
    is_open = xp.where(x > last, model.upper == np.inf, model.lower == -np.inf)
    return xp.where(is_open, x - last, 0)


def _start_size(model: Model) -> Array:
    return xp.maximum(largest(model.start), 1)
