"""Projection onto a small polyhedron."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import epsilon, inf_norm, matmul, without_derivatives
from .dense import semidefinite_solver

# In exact arithmetic the search ends by itself. Rounding could make it cycle.
_ITERATIONS_PER_ROW = 4
# A row counts as violated only beyond this many machine epsilons of the point's size.
_ROUNDINGS = 100
# The state holds the iterations taken, the multipliers, the active rows, and whether to go on.
_Search = tuple[Array, Array, Array, Array]


def project(point: Array, rows: Array, limits: Array, equalities: int) -> tuple[Array, Array]:
    """Return the v nearest to `point` with `rows @ v <= limits`, and the rows' multipliers.

    The first `equalities` rows are equalities. If the rows conflict, v violates them as little as
    it can.
    """
    squares = jnp.sum(rows**2, axis=1)
    lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    rows = rows / lengths[:, None]
    gram, excess = matmul(rows, rows.T), matmul(rows, point) - limits / lengths
    # Derivatives are those of the last solve alone.
    active = _active_rows(*without_derivatives((gram, excess, inf_norm(point))), equalities)
    y = _active_multipliers(gram, excess, active)
    return point - matmul(y, rows), y / lengths


def _active_multipliers(gram: Array, excess: Array, active: Array) -> Array:
    """Return the multipliers that hold the active rows as equalities."""
    matrix = jnp.where(active[:, None] & active[None], gram, np.eye(len(gram), dtype=gram.dtype))
    return semidefinite_solver(matrix)(jnp.where(active, excess, 0))


def _active_rows(gram: Array, excess: Array, scale: Array, equalities: int) -> Array:
    """Find the active rows by Lawson and Hanson's nonnegative least squares on the dual problem."""
    is_equality = np.arange(excess.size) < equalities
    noise = _ROUNDINGS * epsilon(excess) * scale

    def iterate(state: _Search) -> _Search:
        count, y, active, _ = state
        target = _active_multipliers(gram, excess, active)
        # Go towards the target until a multiplier reaches zero, and release that row.
        fractions = jnp.where(active & ~is_equality & (target < 0), y / (y - target), jnp.inf)
        blocked = fractions.min() < 1
        y = jnp.where(blocked, y + fractions.min() * (target - y), target)
        broken = jnp.where(active, 0, excess - matmul(gram, y))
        worst = (broken == broken.max()) & (broken > noise)
        active = jnp.where(blocked, active & (fractions > fractions.min()), active | worst)
        return count + 1, y, active, blocked | jnp.any(worst)

    def unfinished(state: _Search) -> Array:
        return state[3] & (state[0] < _ITERATIONS_PER_ROW * excess.size)

    start = jnp.int32(0), jnp.zeros_like(excess), jnp.asarray(is_equality), jnp.array(True)
    return lax.while_loop(unfinished, iterate, start)[2]
