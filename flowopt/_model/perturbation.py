"""Points beside a given one, always within the bounds."""

from typing import NamedTuple, cast

import numpy as np

from .._backend import FALSE, TRUE, Array, choose, if_needed, int32, while_loop, xp
from .._linalg.arrays import all_finite, probe_vector, ratio
from .model import Model

# A perturbation moves each variable by about this fraction of its size.
PERTURBATION = 1e-2
# A singular point is left in this many directions: up, down, mixed, and then with few variables.
DIRECTIONS = 8
# Each move towards the feasible set gains a steady fraction, so this many reach far.
_MOST_MOVES = 200
# A move goes this many times as far as the constraints ask, so as to end strictly inside them, and
# at most this fraction of the way to a bound.
_OVERSHOOT, _OF_THE_WAY = 1.5, 0.9


def move_within_bounds(model: Model, x: Array, move: Array) -> Array:
    """Return `x + move`, with each entry of the move reversed if it would cross a bound.

    Each entry is first limited to a third of the distance between its variable's bounds.
    """
    low, high = xp.minimum(model.lower, x), xp.maximum(model.upper, x)
    move = xp.clip(move, (low - high) / 3, (high - low) / 3)
    return xp.where((x + move < low) | (x + move > high), x - move, x + move)


def two_sided_move(model: Model, x: Array, fraction: Array | float) -> Array:
    """Return a quasirandom move for which both x + move and x - move are within the bounds.

    Where there is room, each entry is about `fraction` times its variable's size.
    """
    room = xp.maximum(xp.minimum(x - model.lower, model.upper - x), 0) / 2
    return xp.minimum(fraction * model.size(x), room) * probe_vector(x)


def perturb(model: Model, x: Array, attempt: Array) -> Array:
    """Return a point beside `x`, in a different direction for each attempt."""
    pattern = probe_vector(x, attempt // 2)
    pattern = xp.where(attempt < 2, xp.abs(pattern), xp.where(attempt < 4, pattern, pattern**7))
    return move_within_bounds(
        model, x, PERTURBATION * model.size(x) * xp.where(attempt % 2 == 0, pattern, -pattern)
    )


def regular_point(model: Model, x: Array) -> Array:
    """Return `x` or, if a value or a slope is not finite there, another point where all are.

    The first tries lie beside `x`. The later ones move towards the feasible set, since constraints
    often say where the objective is defined. If all fail, the result is `x`.
    """

    def unfinished(search: _Search) -> Array:
        return ~search.is_regular & (search.tries < DIRECTIONS + _MOST_MOVES) & search.can_go_on

    def attempt(search: _Search) -> _Search:
        tries, is_moving = search.tries, search.tries >= DIRECTIONS
        point = choose((tries < 0) | is_moving, search.ahead, perturb(model, x, tries))
        f, c, *gradients = model.functions.evaluate(
            point, cast(Array, np.ones(model.count, x.dtype))
        )
        is_regular = all_finite((f, c, xp.where(model.is_free, xp.add(*gradients), 0)))
        ahead = search.ahead
        if model.count:
            ahead = if_needed(
                is_moving & ~is_regular, lambda: _relaxation_step(model, point, c), ahead
            )
        can_go_on = ~is_moving | all_finite(ahead) & xp.any(ahead != point)
        return _Search(tries + 1, choose(is_regular, point, x), ahead, is_regular, can_go_on)

    return while_loop(unfinished, attempt, _Search(int32(-1), x, x, FALSE, TRUE)).found


class _Search(NamedTuple):
    """The search for a regular point. `ahead` is the next on the way to the feasible set."""

    tries: Array
    found: Array
    ahead: Array
    is_regular: Array
    can_go_on: Array


def _relaxation_step(model: Model, x: Array, c: Array) -> Array:
    """Step across the weighted sum of the violated constraints (Motzkin and Schoenberg, 1954).

    A constraint that is not defined yet is left out, and so is a variable that it spoils.
    """
    excess = xp.where(xp.isfinite(c), xp.where(model.is_equality, c, xp.maximum(c, 0)), 0)
    slopes, size = model.functions.evaluate(x, excess).constraint_gradient, model.size(x)
    slopes = xp.where(model.is_free & xp.isfinite(slopes), size * slopes, 0)
    target = x - _OVERSHOOT * ratio(xp.sum(excess**2), xp.sum(slopes**2)) * size * slopes
    return x + xp.clip(target - x, (model.lower - x) * _OF_THE_WAY, (model.upper - x) * _OF_THE_WAY)
