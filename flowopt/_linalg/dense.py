"""Dense factorisations.

In a program, small systems are solved by plain loops. A library call costs more than their
arithmetic, and would keep XLA from compiling a whole run into one kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import scipy
from jax import Array, lax

from .._backend import FALSE, TRUE, T, choose, int32, is_jax, xp
from .._blas import blas_threads
from .._devices import on_cpu
from .arrays import inf_norm, matmul, reciprocal

Solve = Callable[[Array], Array]

# On an accelerator, the loops of a factorisation are unrolled up to this size.
_MAX_UNROLLED_SIZE = 6
# Up to this size a problem or a matrix is taken to be dense, and is worked on entry by entry.
MAX_ENTRYWISE_SIZE = 24


class Factor(NamedTuple):
    """A factorisation, whose `entries` mean nothing unless the matrix `is_definite`."""

    entries: Any  # Each kind of system has its own pytree of arrays.
    is_definite: Array

    def guard(self, solution: T) -> T:
        """Return a solution that was found with this factor, or NaN if the factorisation failed."""
        if self.is_definite is TRUE:
            return solution
        return choose(self.is_definite, solution, xp.full_like(solution, np.nan))


def diagonal(matrix: Array) -> Array:
    """Return the diagonal of a square matrix."""
    if not is_jax(matrix):
        return matrix.diagonal()
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


def add_diagonal(matrix: Any, entries: Any) -> Any:
    """Return a copy of `matrix` with a vector or a scalar added to its diagonal."""
    if not is_jax(matrix, entries):
        total = matrix.copy()
        total.flat[:: len(matrix) + 1] += entries
        return total
    row, column = (lax.broadcasted_iota(np.int32, matrix.shape, axis) for axis in (0, 1))
    return jnp.where(row == column, matrix + jnp.broadcast_to(entries, len(matrix))[None], matrix)


def mirror_upper(matrix: Array) -> Array:
    """Copy a small symmetric matrix's upper triangle onto its lower one.

    The compiler then need not compute the lower. A large matrix, or NumPy's, is returned as it is.
    """
    if not is_jax(matrix) or len(matrix) > MAX_ENTRYWISE_SIZE:
        return matrix
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)


def gram(columns: Array, weights: Array) -> Array:
    """Return `columns @ diag(weights) @ columns.T`, for positive weights."""
    if is_jax(columns, weights):
        return matmul(columns * weights[None], columns.T)
    # NumPy halves the work for a matrix times its own transpose.
    root = columns * np.sqrt(weights)
    with blas_threads(len(root)):
        return root @ root.T


def _is_small(matrix: Array) -> bool:
    """Tell whether plain loops factor this matrix faster than a library call."""
    # On an accelerator each iteration of a loop launches a kernel, so only unrolled sizes gain.
    return len(matrix) <= (MAX_ENTRYWISE_SIZE if on_cpu() else _MAX_UNROLLED_SIZE)


def _for_loop(size: int, body: Callable[[Array, T], T], start: T) -> T:
    """Run `body` for each index below `size`, in a loop that is unrolled on accelerators."""
    unroll = not on_cpu()
    return lax.fori_loop(int32(0), int32(size), body, start, unroll=unroll)


def _at(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def cholesky(matrix: Array) -> Factor:
    """Factor a symmetric matrix for `cholesky_solve`."""
    if not is_jax(matrix):
        (factorise,) = scipy.linalg.get_lapack_funcs(("potrf",), (matrix,))
        with blas_threads(len(matrix)):
            lower, failed = factorise(matrix.T, lower=True, clean=False)
        # Some builds of LAPACK take NaN for a positive pivot.
        return Factor(lower, TRUE if not failed and lower[-1, -1] > 0 else FALSE)
    if not _is_small(matrix):
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return Factor(lower, jnp.all(diagonal(lower) > 0))
    columns = np.arange(len(matrix), dtype=np.int32)

    # The factor is UᵀDU with 1/D on the diagonal, so that a solve needs no root or quotient.
    def eliminate(j: Array, rest: Array) -> Array:
        inverse, row = reciprocal(_at(_at(rest, j), j)), jnp.where(columns > j, _at(rest, j), 0)
        multiples = inverse * row
        rest -= multiples[:, None] * row[None]
        return _put(rest, j, jnp.where(columns == j, inverse, multiples))

    entries = _for_loop(len(matrix), eliminate, matrix)
    return Factor(entries, are_positive(diagonal(entries)))


def are_positive(inverse_pivots: Array) -> Array:
    """Tell from their reciprocals whether all the pivots were positive and finite."""
    return jnp.all((inverse_pivots > 0) & (inverse_pivots < np.inf))


def cholesky_solve(factor: Factor, rhs: Array) -> Array:
    """Solve a factored system. The result is NaN unless the matrix is definite."""
    entries = factor.entries
    if not is_jax(entries, rhs):
        (solve,) = scipy.linalg.get_lapack_funcs(("potrs",), (entries,))
        return factor.guard(solve(entries, rhs, lower=True)[0])
    if not _is_small(entries):
        return factor.guard(jsl.cho_solve((entries, True), rhs))
    last, upper = len(entries) - 1, jnp.triu(entries, 1)
    half = diagonal(entries) * _for_loop(last, lambda j, y: y - _at(y, j) * _at(upper, j), rhs)
    whole = _for_loop(last, lambda j, x: x - _at(x, last - j) * _at(upper, last - j, axis=1), half)
    return factor.guard(whole)


def convexified_solve(matrix: Array, rhs: Array, singular: bool = False) -> Array:
    """Solve a symmetric system, after a shift of the diagonal if it is indefinite.

    The result is continuous in the matrix, as a vector field must be.

    With `singular`, the diagonal is always shifted enough to keep rounding out of the null space.
    """
    eps = float(jnp.finfo(matrix.dtype).eps)
    # Only unsorted eigenvalues run in lanes.
    _, spectrum = lax.linalg.eigh(matrix, sort_eigenvalues=False)
    top = inf_norm(spectrum)
    shift = jnp.maximum(-2 * spectrum.min() - 16 * eps * top, 0)
    shift += eps**0.5 * top if singular else 0
    shifted = add_diagonal(matrix, shift + 8 * eps * jnp.abs(diagonal(matrix)) + eps**2)
    return jnp.linalg.solve(shifted, rhs)


def semidefinite_solver(matrix: Array) -> Solve:
    """Return a solver that finds nearly the shortest solution of a consistent singular system."""
    eps = float(jnp.finfo(matrix.dtype).eps)
    # Each shift is in proportion to its diagonal entry, so rows of any scale keep their digits.
    own = lax.stop_gradient(diagonal(matrix))
    factor = cholesky(add_diagonal(matrix, eps**0.7 * jnp.where(own > 0, own, 1)))

    def solve(rhs: Array) -> Array:
        first = cholesky_solve(factor, rhs)
        return first + cholesky_solve(factor, rhs - matmul(matrix, first))

    return solve


def lu_solver(matrix: Array) -> Solve:
    """Factor a general matrix once, with row pivoting, for several right-hand sides."""
    # A GPU's thread can run only the loops below, so an accelerator gets those too.
    if len(matrix) > MAX_ENTRYWISE_SIZE:
        factors = jsl.lu_factor(matrix)
        return lambda rhs: jsl.lu_solve(factors, rhs)
    size = len(matrix)
    rows = np.arange(size, dtype=np.int32)

    def swap(array: Array, i: Array, j: Array) -> Array:
        return _put(_put(array, i, _at(array, j)), j, _at(array, i))

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lu, order = carry
        heights = jnp.where(rows >= j, jnp.abs(_at(lu, j, axis=1)), -1)
        best = jnp.max(jnp.where(heights == jnp.max(heights), rows, j))
        lu, order = swap(lu, j, best), swap(order, j, best)
        pivot_row = _at(lu, j)
        factors = jnp.where(rows > j, _at(lu, j, axis=1) / _at(pivot_row, j), 0)[:, None]
        reduced = lu - factors * jnp.where(rows > j, pivot_row, 0)[None]
        return jnp.where((rows > j)[:, None] & (rows == j)[None], factors, reduced), order

    lu, order = _for_loop(size, eliminate, (matrix, jnp.asarray(rows)))

    def solve(rhs: Array) -> Array:
        def forward(j: Array, y: Array) -> Array:
            return _put(y, j, _at(rhs, _at(order, j)) - jnp.sum(_at(lu, j) * y))

        half = _for_loop(size, forward, jnp.zeros_like(rhs))

        def backward(k: Array, x: Array) -> Array:
            j = size - 1 - k
            row = _at(lu, j)
            return _put(x, j, (_at(half, j) - jnp.sum(row * x)) / _at(row, j))

        return _for_loop(size, backward, jnp.zeros_like(rhs))

    return solve
