"""Sparse derivatives, and their augmented system."""

from __future__ import annotations

import copy
import dataclasses
import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from .._backend import TRUE, Array, is_jax, xp
from .._host_call import host_call
from .._tracing.sparsity import Pattern
from .arrays import scale_by_size
from .dense import Factor, Solve
from .ldl import Factoriser
from .system import Derivatives, System


class Sparsity:
    """The positions of the entries of J, row by row, and of W on and above its diagonal."""

    def __init__(self, jacobian: Pattern, hessian: Pattern) -> None:
        self.count, self.size = jacobian.shape
        jacobian = jacobian.sorted_indices()
        self.rows, self.columns = (index.astype(np.intp) for index in jacobian.tocoo().coords)
        upper = scipy.sparse.triu(hessian, format="csr")
        self.first, self.second = (index.astype(np.intp) for index in upper.tocoo().coords)
        self._matrix = scipy.sparse.csr_array(jacobian, dtype=float)
        self._transposed = self._matrix.T

    @functools.cached_property
    def factoriser(self) -> Factoriser:
        """Return the solver of the augmented matrix [[W, Jᵀ], [J, 0]] plus a diagonal.

        It takes the entries in one vector: the added diagonal, then those of W, then of J.
        """
        diagonal = np.arange(self.size + self.count)
        rows = np.concatenate([diagonal, self.first, self.columns])
        columns = np.concatenate([diagonal, self.second, self.size + self.rows])
        return Factoriser(rows, columns, self.size, self.count)

    def matrix(self, entries: Array | np.ndarray) -> scipy.sparse.csr_array:
        """Return J with these entries."""
        return _with_entries(self._matrix, entries)

    def symmetric(self, entries: Array | np.ndarray) -> scipy.sparse.csr_array:
        """Return the whole of W, from the entries of its upper triangle."""
        return _with_entries(self._upper_indices, entries[self._upper_indices.data])

    @functools.cached_property
    def _upper_indices(self) -> scipy.sparse.csr_array:
        """Return the pattern of all of W, holding each entry's index in the upper triangle."""
        places, shape = np.arange(1, len(self.first) + 1), (self.size, self.size)
        upper = scipy.sparse.csr_array((places, (self.first, self.second)), shape)
        whole = upper + scipy.sparse.triu(upper, 1).T
        return _with_entries(whole, whole.data - 1)

    def transposed(self, entries: Array | np.ndarray) -> scipy.sparse.csc_array:
        """Return Jᵀ, from the entries of J."""
        return _with_entries(self._transposed, entries)


def _with_entries(
    pattern: scipy.sparse.sparray, entries: Array | np.ndarray
) -> scipy.sparse.sparray:
    # A constructor would check the indices, which takes longer than a product.
    matrix = copy.copy(pattern)
    matrix.data = entries
    return matrix


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Sparse(Derivatives):
    """Derivatives that are stored as the entries of a `Sparsity`."""

    sparsity: Sparsity = dataclasses.field(metadata={"static": True})
    jacobian: Array
    hessian: Array

    def least_regularisation(self, eps: float) -> float:
        return eps**0.75

    def scale_by_size(self, size: Array) -> Sparse:
        where = self.sparsity
        if not is_jax(size) and np.all(size == 1):
            return self
        once, twice = size[where.columns], size[where.first] * size[where.second]
        return Sparse(where, scale_by_size(once, self.jacobian), scale_by_size(twice, self.hessian))

    def jacobian_times(self, move: Array) -> Array:
        if not is_jax(move, self.jacobian):
            return self.sparsity.matrix(self.jacobian) @ move
        where = self.sparsity
        return jax.ops.segment_sum(self.jacobian * move[where.columns], where.rows, where.count)

    def transpose_times(self, y: Array) -> Array:
        if not is_jax(y, self.jacobian):
            return self.sparsity.transposed(self.jacobian) @ y
        where = self.sparsity
        return jax.ops.segment_sum(self.jacobian * y[where.rows], where.columns, where.size)

    def hessian_times(self, move: Array) -> Array:
        if not is_jax(move, self.hessian):
            return self._symmetric @ move
        where = self.sparsity
        half = self.hessian * np.where(where.first == where.second, 0.5, 1).astype(move.dtype)
        pairs = (where.first, where.second), (where.second, where.first)
        return cast(
            Array, sum(jax.ops.segment_sum(half * move[j], i, where.size) for i, j in pairs)
        )

    @functools.cached_property
    def _symmetric(self) -> scipy.sparse.csr_array:
        return self.sparsity.symmetric(self.hessian)

    def row_norms(self, size: Array) -> Array:
        where, heights = self.sparsity, self.absolute.jacobian * size[self.sparsity.columns]
        if is_jax(heights):
            return jnp.zeros(where.count, heights.dtype).at[where.rows].max(heights)
        tops = np.zeros(where.count, heights.dtype)
        np.maximum.at(tops, where.rows, heights)
        return cast(Array, tops)

    def rescale(self, hessian: Array | float, rows: Array) -> Sparse:
        return Sparse(
            self.sparsity, rows[self.sparsity.rows] * self.jacobian, hessian * self.hessian
        )

    def system(self, extra: Array, regularisation: Array) -> System:
        return _Augmented(self, extra, regularisation)

    def hessian_diagonal(self) -> Array:
        where = self.sparsity
        (entries,) = np.nonzero(where.first == where.second)
        places = np.zeros(where.size, np.intp)
        places[where.first[entries]] = entries + 1
        return xp.concatenate([np.zeros(1, self.hessian.dtype), self.hessian])[places]

    def inverse(self, extra: Array, regularisation: Array) -> Solve:
        entries = self.system(extra, regularisation).factor(0).entries
        return lambda rhs: solve_entries(self.sparsity, entries, rhs, inertia=False)


class _Augmented(System):
    """The sparse augmented system, which is factored only when it is solved.

    A `Factor` here holds only the matrix's entries. The `Factoriser` keeps the true factor of the
    last matrix.

    Only a solve's residual vouches for the pivots. So the flag is always true, and a failure shows
    as a solution of NaN. That comes from the host, where no compiler can fold it away.
    """

    def __init__(self, derivatives: Sparse, extra: Array, regularisation: Array) -> None:
        self.derivatives, self.extra, self.regularisation = derivatives, extra, regularisation

    def diagonal(self) -> Array:
        return self.extra

    def blank(self) -> Array:
        return self.factor(0).entries

    def factor(self, delta: Array | float) -> Factor:
        at = self.derivatives
        parts = [self.extra + delta, -self.regularisation, at.hessian, at.jacobian]
        return Factor(xp.concatenate(parts), TRUE)

    def solve(self, factor: Factor, top: Array, bottom: Array) -> tuple[Array, Array]:
        solution = solve_entries(
            self.derivatives.sparsity, factor.entries, xp.concatenate([top, bottom])
        )
        return solution[: top.size], solution[top.size :]


def solve_entries(sparsity: Sparsity, entries: Array, rhs: Array, inertia: bool = True) -> Array:
    """Call `Factoriser.solve`, through a callback if the arrays are JAX's."""
    if not is_jax(entries, rhs):
        solution = sparsity.factoriser.solve(
            cast(np.ndarray, entries), cast(np.ndarray, rhs), inertia
        )
        return cast(Array, solution.astype(rhs.dtype, copy=False))

    def on_host(entries: Array, rhs: Array) -> list[np.ndarray]:
        return [cast(np.ndarray, solve_entries(sparsity, entries.copy(), rhs, inertia))]

    return host_call(on_host, [rhs], entries, rhs)[0]
