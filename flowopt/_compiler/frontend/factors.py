"""LU and symmetric eigenvalue decompositions, written in primitives that the compiler has."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Jacobi's method converges quadratically, in fewer than half of this many sweeps.
_MOST_SWEEPS = 30


def lu(matrix: Array) -> tuple[Array, Array, Array]:
    """Return what `lax.linalg.lu` does: both factors, the pivots and the order of the rows."""
    rows, columns = (np.arange(size, dtype=np.int32) for size in matrix.shape)
    order, pivots = jnp.asarray(rows), []
    for j in columns[: len(rows)]:
        pivots.append(j + jnp.argmax(jnp.abs(matrix[j:, j])).astype(np.int32))
        matrix, order = (_swap_rows(array, j, pivots[-1]) for array in (matrix, order))
        multipliers = matrix[j + 1 :, j] / jnp.where(matrix[j, j] == 0, 1, matrix[j, j])
        matrix = matrix.at[j + 1 :, j + 1 :].add(-jnp.outer(multipliers, matrix[j, j + 1 :]))
        matrix = matrix.at[j + 1 :, j].set(multipliers)
    return matrix, jnp.stack(pivots), order


def _swap_rows(array: Array, j: np.int32, other: Array) -> Array:
    """Swap row j with a row at or below it, whose index is traced."""
    rest = array[j:]
    row = lax.dynamic_index_in_dim(rest, other - j, keepdims=False)
    rest = lax.dynamic_update_index_in_dim(rest, rest[0], other - j, 0)
    return jnp.concatenate([array[:j], row[None], rest[1:]])


def eigh(matrix: Array, lower: bool, **options: object) -> tuple[Array, Array]:
    """Return the eigenvectors and the eigenvalues, in any order and with any signs.

    This is Jacobi's method (Brent and Luk, 1985). A value's error is a rounding of the largest
    entry. Each iteration rotates row k with row k + half, then moves all but the first one place
    round.
    """
    size, matrix = len(matrix), matrix if lower else matrix.T
    extra, half = size % 2, (size + 1) // 2
    matrix = jnp.where(np.tri(size, dtype=bool), matrix, matrix.T)
    # A first row of zeros makes up an even number. No rotation touches it.
    matrix = jnp.pad(matrix, (extra, 0))
    ring = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    permutation = np.arange(2 * half)
    permutation[ring] = np.roll(ring, 1)
    is_diagonal, own = np.eye(2 * half, dtype=bool), np.arange(half)
    is_zeroed = np.roll(is_diagonal, half, 0)
    negligible = float(np.finfo(matrix.dtype).eps) * jnp.abs(matrix).max() / 2

    def rotate_pairs(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, a, vectors = state
        across = a[own + half, own]
        cotangent = (a[own + half, own + half] - a[own, own]) / (2 * across)
        slope = jnp.where(cotangent < 0, -1, 1) / (jnp.abs(cotangent) + jnp.sqrt(1 + cotangent**2))
        slope = jnp.where(across == 0, 0, slope)[:, None]
        cosine = 1 / jnp.sqrt(1 + slope**2)

        def rotate(rows: Array) -> Array:
            top, bottom = rows[:half], rows[half:]
            return jnp.vstack([cosine * (top - slope * bottom), cosine * (slope * top + bottom)])

        a = jnp.where(is_zeroed, 0, rotate(rotate(a).T))
        a = jnp.where(np.tri(2 * half, dtype=bool), a, a.T)
        return count + 1, a[permutation][:, permutation], rotate(vectors)[permutation]

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        left = jnp.abs(jnp.where(is_diagonal, 0, state[1])).max()
        return (left > negligible) & (state[0] < _MOST_SWEEPS * size)

    start = jnp.int32(0), matrix, jnp.asarray(is_diagonal, matrix.dtype)
    _, a, vectors = lax.while_loop(unfinished, rotate_pairs, start)
    # As in LAPACK, an entry that is not finite spoils all the results.
    spoiled = jnp.where(jnp.isfinite(negligible), 0, np.nan)
    return vectors[extra:, extra:].T + spoiled, jnp.diagonal(a)[extra:] + spoiled
