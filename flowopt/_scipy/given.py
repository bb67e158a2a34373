"""A model whose functions are oracles and matrices, so that its solve compiles nothing.

An *oracle* is a user's function that is called from Python. A *source* is an oracle or a matrix.
"""

# These functions run only on the host, so they take NumPy's arrays where `Functions` says `Array`.
# mypy: disable-error-code="override"

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from .._backend import Array
from .._linalg.low_rank import FewRows, LimitedMemory
from .._linalg.resources import dense_bytes, require_memory
from .._linalg.sparse import Sparse, Sparsity
from .._linalg.system import Dense, Derivatives
from .._model.first_order import FEW_ROWS
from .._model.functions import Evaluation, Functions, Values
from .._model.layout import Layout
from .._model.model import Model, assemble_model
from .._model.problem import Problem
from .._model.structure import may_be_sparse, prefers_sparse, require_room
from .oracle import Function, Linear, Matrix, Oracle, dense, stack_rows

# Rows with this fraction of entries gain nothing from sparse storage.
_FULL = 0.1


class ConstraintRows(NamedTuple):
    """The rows `sign * values[entry] - limit`. The first `equalities` are = 0, the rest ≤ 0."""

    entry: np.ndarray
    sign: np.ndarray
    limit: np.ndarray
    equalities: int

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray) -> "ConstraintRows":
        """Return the rows for `low <= values <= high`: one for each equality or finite limit."""
        eq = np.flatnonzero(low == high)
        above, below = (np.flatnonzero(np.isfinite(side) & (low < high)) for side in (low, high))
        sign = np.repeat([1.0, -1.0, 1.0], [eq.size, above.size, below.size])
        limit = np.concatenate([low[eq], -low[above], high[below]])
        return cls(np.concatenate([eq, above, below]), sign, limit, eq.size)


class OracleFunctions(Functions):
    """The functions of a model, from oracles and matrices.

    Args:
        sources: The objective, and then the constraints' functions. The attribute `sources` keeps
            only the latter.
        rows: How the concatenated values of those functions make the model's constraints.
    """

    def __init__(self, sources: list[Oracle | Linear], rows: ConstraintRows) -> None:
        self.objective, *self.sources = sources
        self.rows, self.ends = rows, np.cumsum([0] + [source.size for source in self.sources])
        self.is_linear = all(isinstance(source, Linear) for source in sources)
        self._last: Derivatives | None = None
        self._patterns: list[scipy.sparse.csr_array] = []
        self._sparsity: Sparsity | None = None

    def model(
        self, x0: np.ndarray, bounds: tuple[np.ndarray | None, np.ndarray | None]
    ) -> tuple[Model, Array]:
        """Return the model of these functions within `bounds`, and its flat start."""
        split = np.split(self.rows.limit, [self.rows.equalities])
        layouts = [Layout.of(part) for part in split]
        return assemble_model(self, layouts, Problem(None, bounds=bounds), x0, np.dtype(float))

    def as_jax(self, traces: dict[Any, Function]) -> tuple[Function, Function, Function]:
        """Return the objective, `eq` and `ineq` in JAX, given a JAX function for each oracle."""

        def values(source: Any, x: jax.Array) -> jax.Array:
            if source in traces:
                return traces[source](x)
            return BCOO.from_scipy_sparse(scipy.sparse.csr_array(source.matrix)) @ x

        def constraints(kind: slice, x: jax.Array) -> jax.Array:
            index, sign, limit = (part[kind] for part in self.rows[:3])
            is_used: Any = np.histogram(index, self.ends)[0] if self.sources else []
            parts = [
                values(s, x) if used else np.zeros(s.size)
                for s, used in zip(self.sources, is_used, strict=True)
            ]
            return sign * jnp.concatenate([np.zeros(0), *parts])[index] - limit

        kinds = slice(self.rows.equalities), slice(self.rows.equalities, None)
        eq, ineq = (functools.partial(constraints, kind) for kind in kinds)
        return traces[self.objective], eq, ineq

    @property
    def has_differences(self) -> bool:
        """Whether the Jacobian of any constraint comes from finite differences."""
        return not all(source.is_exact for source in self.sources)

    def constraint_weights(self, y: np.ndarray) -> list[np.ndarray]:
        """Return the weights that `y` puts on each constraint source's values, as a list."""
        weights = np.bincount(self.rows.entry, self.rows.sign * y, self.ends[-1])
        return np.split(weights, self.ends[1:])[:-1]

    def _constraints(self, values: list[np.ndarray]) -> np.ndarray:
        """Pick each constraint's entry from the sources' `values`, and apply its sign.

        The limits are not subtracted, so this also serves for directional derivatives.
        """
        return self.rows.sign * np.concatenate([[], *values])[self.rows.entry]

    def __call__(self, x: np.ndarray) -> Values:
        c = self._constraints([source.value(x) for source in self.sources]) - self.rows.limit
        return Values(
            self.objective.value(x)[0], *cast("list[Array]", np.split(c, [self.rows.equalities]))
        )

    def evaluate(self, x: np.ndarray, y: np.ndarray | None = None) -> Evaluation:
        (f, g, h), total = self(x), np.zeros_like(x)
        for source, weights in zip(
            self.sources, [] if y is None else self.constraint_weights(y), strict=False
        ):
            total += weights @ source.jacobian(x)
        c, gradient = np.concatenate([g, h]), dense(self.objective.jacobian(x))[0]
        return Evaluation(f, cast(Array, c), gradient, cast(Array, total))

    def products(
        self, x: np.ndarray, weight: float, y: np.ndarray, move: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        changes = self._constraints([source.jacobian(x) @ move for source in self.sources])
        terms = (s.hessian_times(x, w, move) for s, w in self._nonlinear_sources(weight, y))
        return changes, sum(terms, np.zeros_like(x))

    def hides_slopes(self, x: np.ndarray, tol: float) -> np.bool_:
        objective = self.objective
        is_differenced = isinstance(objective, Oracle) and not objective.is_exact
        return np.bool_(is_differenced and objective.hides_slopes(x, tol**0.5))  # type: ignore[union-attr]

    def _nonlinear_sources(self, weight: float, y: np.ndarray) -> list[tuple[Oracle, np.ndarray]]:
        """Return the sources that add to the Lagrangian's Hessian, with their weights."""
        weights = [np.array([weight]), *self.constraint_weights(y)]
        pairs = zip([self.objective, *self.sources], weights, strict=True)
        return [(s, w) for s, w in pairs if isinstance(s, Oracle) and w.any()]

    def _jacobian(self, x: np.ndarray) -> Matrix:
        blocks = [np.zeros((0, x.size)), *(source.jacobian(x) for source in self.sources)]
        return stack_rows(blocks)[self.rows.entry] * self.rows.sign[:, None]

    def _hessian(self, x: np.ndarray, weight: float, y: np.ndarray) -> Matrix:
        terms = [s.hessian(x, w) for s, w in self._nonlinear_sources(weight, y)]
        return sum(terms[1:], terms[0]) if terms else scipy.sparse.csr_array((x.size,) * 2)

    def derivatives(self, x: np.ndarray, weight: float, y: np.ndarray, size: Array) -> Derivatives:
        if self._last is None or not self.is_linear:
            self._last = self._store(self._jacobian(x), self._hessian(x, weight, y))
        return self._last.scale_by_size(size)

    def _store(self, jacobian: Matrix, hessian: Matrix) -> Derivatives:
        """Store the two matrices for the solver, as sparse ones if that pays."""
        count, size = jacobian.shape
        is_undecided = self._last is None and may_be_sparse(size, count)
        if is_undecided or self._sparsity is not None:
            matrices = [scipy.sparse.csr_array(matrix) for matrix in (jacobian, hessian)]
            if (where := self._grow_pattern(matrices)) is not None:
                places = (where.rows, where.columns), (where.first, where.second)
                return Sparse(where, *map(_entries, matrices, places))
        cause = "They are dense. Give `jac`, `hess` and `A` as `scipy.sparse` matrices."
        require_memory(dense_bytes(size, count), cause)
        return Dense(cast(Array, dense(jacobian).T), cast(Array, dense(hessian)))

    def _grow_pattern(self, matrices: list[scipy.sparse.csr_array]) -> Sparsity | None:
        """Add these matrices' nonzeros to the stored pattern, and return its `Sparsity`.

        Return `None` if dense storage is better. An entry may be zero at one point only, so
        the pattern never shrinks.
        """
        patterns = [matrix != 0 for matrix in matrices]
        if self._patterns:
            patterns = [new + old for new, old in zip(patterns, self._patterns, strict=True)]
        if [p.nnz for p in patterns] != [p.nnz for p in self._patterns]:
            self._patterns, where = patterns, Sparsity(*patterns)
            self._sparsity = where if prefers_sparse(where) else None
            if self._sparsity is not None:
                require_room(where)
        return self._sparsity


class FirstOrderFunctions(OracleFunctions):
    """Oracle functions that leave the Hessian for the solver to estimate.

    Finite differences start as forward ones, and become central at `sharpen`.
    """

    is_first_order = True

    def __init__(self, sources: list[Oracle | Linear], rows: ConstraintRows) -> None:
        super().__init__(sources, rows)
        self.oracles = [source for source in sources if isinstance(source, Oracle)]
        self.has_products = all(oracle.has_products for oracle in self.oracles)
        self._set_rough(not all(oracle.is_exact for oracle in self.oracles))

    def sharpen(self) -> None:
        self._set_rough(False)

    def _set_rough(self, is_rough: bool) -> None:
        self.is_rough = is_rough
        for oracle in self.oracles:
            oracle.set_rough(is_rough)

    def derivatives(self, x: np.ndarray, weight: float, y: np.ndarray, size: Array) -> Derivatives:
        jacobian = self._jacobian(x)
        count = jacobian.shape[0]
        if count <= FEW_ROWS or count < x.size and (jacobian != 0).mean() > _FULL:
            linear: Derivatives = FewRows(cast(Array, dense(jacobian)))
        else:
            linear = self._last = self._store(jacobian, scipy.sparse.csr_array((x.size,) * 2))
        return LimitedMemory(
            linear.scale_by_size(size), None, size, cast(Array, np.zeros_like(weight))
        )


def _entries(matrix: scipy.sparse.csr_array, places: tuple[np.ndarray, np.ndarray]) -> Array:
    """Return the matrix's entries at `places`, a pair of row and column indices."""
    return cast(Array, np.asarray(matrix[places]) if places[0].size else np.zeros(0))
