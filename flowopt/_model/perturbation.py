"""Points beside a given one, always within the bounds."""

import numpy as np

from .._backend import Array, choose, while_loop, xp
from .._linalg.arrays import all_finite, uneven
from .model import Model

# A perturbation moves each variable by about this share of its size.
SHARE = 1e-2
# The directions in which to leave a singular point: up, down, mixed, and then with few variables.
DIRECTIONS = 8


def nearby(model: Model, x: Array, move: Array) -> Array:
    """`x + move`, turned back from a bound that it would cross."""
    low, high = xp.minimum(model.lower, x), xp.maximum(model.upper, x)
    move = xp.clip(move, (low - high) / 3, (high - low) / 3)
    return xp.where((x + move < low) | (x + move > high), x - move, x + move)


def both_ways(model: Model, x: Array, share: Array | float) -> Array:
    """A move by about this share of the sizes, which keeps within the bounds in either sense."""
    room = xp.maximum(xp.minimum(x - model.lower, model.upper - x), 0) / 2
    return xp.minimum(share * model.size(x), room) * uneven(x)


def perturbed(model: Model, x: Array, attempt: Array) -> Array:
    """A point beside `x`; another for each attempt."""
    pattern = uneven(x, attempt // 2)
    pattern = xp.where(attempt < 2, xp.abs(pattern), xp.where(attempt < 4, pattern, pattern**7))
    return nearby(model, x, SHARE * model.size(x) * xp.where(attempt % 2 == 0, pattern, -pattern))


def regular_point(model: Model, x: Array) -> Array:
    """`x` or, if a value or a slope is not finite there, a point beside it where all are."""

    def unfinished(search: tuple[Array, Array, Array]) -> Array:
        return ~search[2] & (search[0] < DIRECTIONS)

    def attempt(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point = choose(search[0] < 0, x, perturbed(model, x, search[0]))
        f, c, *gradients = model.functions.evaluate(point, np.ones(model.count, x.dtype))
        is_finite = all_finite((f, c, xp.where(model.is_free, xp.add(*gradients), 0)))
        return search[0] + 1, choose(is_finite, point, x), is_finite

    return while_loop(unfinished, attempt, (np.int32(-1), x, np.False_))[1]
