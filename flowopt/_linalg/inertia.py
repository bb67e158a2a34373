"""The search for an inertia correction δ, which makes a Newton system that of a minimum."""

from typing import NamedTuple

import numpy as np

from .._backend import FALSE, Array, while_loop, xp
from .arrays import all_finite, epsilon, inf_norm
from .dense import Factor
from .system import System

# Until one δ is enough, each is this many times the last, as in IPOPT.
_GROWTH = 8
# Along negative curvature -λ, each step multiplies the distance from a saddle by δ / (δ - λ). With
# a δ within this factor of λ that is at least 6; with the `_GROWTH` alone it may be 8/7.
_TIGHT = 1.2
# A step of this length, in sizes of the variables, has no need of a tighter δ.
_LONG_ENOUGH = 0.2


class Corrected(NamedTuple):
    """A Newton system that was solved with an inertia correction `delta`.

    Attributes:
        move, dy: The two parts of the solution.
        is_indefinite: Whether the inertia called for a correction, and not only the radius.
    """

    factor: Factor
    delta: Array
    move: Array
    dy: Array
    is_indefinite: Array


class _Search(NamedTuple):
    """The state of the search for δ.

    Attributes:
        low: The largest δ that failed, or -1 before any has.
        high: The least δ that was enough, or infinity before any was.
    """

    last: Corrected
    low: Array
    high: Array
    is_over: Array


def bounded_solve(
    system: System,
    top: Array,
    bottom: Array,
    first_delta: Array,
    radius: Array | float,
    most_tightened: float = 0.0,
) -> Corrected:
    """Solve with an inertia correction δ that makes the inertia right and keeps to the `radius`.

    δ is the first of 0, `first_delta` and its growing multiples that is enough. If that is at most
    `most_tightened` and gives a short step, bisection then brings it near the least that is enough.
    """
    # No δ mends a system that is not finite.
    is_finite = all_finite((top, bottom, system.diagonal()))
    most = xp.where(is_finite, float(np.finfo(top.dtype).max) ** 0.5, 0)

    def attempt(search: _Search) -> _Search:
        delta = _delta_to_try(search, first_delta)
        factor = system.factor(delta)
        move, dy = system.solve(factor, top, bottom)
        length = xp.where(factor.is_definite, inf_norm(move), np.nan)
        is_indefinite = search.last.is_indefinite | xp.isnan(length)
        is_enough = length <= radius
        low, high = xp.where(is_enough, search.low, delta), xp.where(is_enough, delta, search.high)
        is_final = (delta > most_tightened) | (length >= _LONG_ENOUGH) | _is_tight(low, high)
        is_over = xp.where(is_enough, is_final, delta >= xp.minimum(most, high))
        return _Search(Corrected(factor, delta, move, dy, is_indefinite), low, high, is_over)

    zero = xp.zeros_like(first_delta)
    untried = Corrected(Factor(system.blank(), FALSE), zero, top, bottom, FALSE)
    first = _Search(untried, zero - 1, zero + np.inf, FALSE)
    return while_loop(lambda search: ~search.is_over, attempt, first).last


def _is_tight(low: Array, high: Array) -> Array:
    return high <= xp.maximum(_TIGHT * low, epsilon(high))


def _delta_to_try(search: _Search, first_delta: Array) -> Array:
    """Return the next δ to try. Only the last factor is kept, so a tight δ may be tried again."""
    _, low, high, _ = search
    larger = xp.where(low > 0, _GROWTH * low, xp.where(low < 0, 0, first_delta))
    between = xp.maximum(xp.sqrt(xp.maximum(low, 0) * high), high / _GROWTH)
    return xp.where(high == np.inf, larger, xp.where(_is_tight(low, high), high, between))
