"""LDLᵀ factorisations of sparse augmented matrices, by `qdldl` and `feral`."""

import contextlib
import functools
import queue
from collections.abc import Callable, Iterator
from typing import Any

import feral
import numpy as np
import qdldl
import scipy.sparse

from .arrays import ratio

# The least sizes of the variables' and the multipliers' diagonal entries, so that a fixed order of
# pivots meets no zero. Refinement removes them, if they are below what a fine mesh makes matter.
_LEAST_PIVOTS = 1e-10, -1e-15
# Refinement stops at this residual, relative to the right-hand side, or when it gains too little.
_RESOLVED = 1e-8
_LEAST_GAIN = 2
_MOST_REFINEMENTS = 8
# A larger residual shows that pivoting is needed.
_ACCEPTABLE = 1e-5
# A block whose right-hand side is about zero is held to this share of the terms that cancel in it.
_CANCELLING = 1e-6
# feral's dense kernels outrun qdldl once the factor's columns, weighted by work, are this long.
_LONG_COLUMNS = 150
# An entry of the factor with its index, in each library, and in the copy that reports the pivots.
_BYTES_AN_ENTRY = 48


class Factoriser:
    """Solves symmetric systems of one pattern, for any number of threads.

    The entries lie at `rows` ≤ `columns`, and those at one place add up. The first `size` unknowns
    are variables, and the other `count` multipliers.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int, count: int) -> None:
        self.size, self.count, order = size, count, size + count
        keys, self.places = np.unique(columns * order + rows, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(order + 1) * order)
        numbered = np.arange(1.0, len(keys) + 1), keys % order, starts
        self.upper = scipy.sparse.csc_array(numbered, (order, order))
        self.diagonal = starts[1:] - 1
        self.lower = self.upper.T.tocsc()
        self.mirror = self.lower.data.astype(np.intp) - 1
        self._idle: queue.SimpleQueue[_Workspace] = queue.SimpleQueue()

    def for_feral(self) -> Any:
        starts, rows = (index.astype(np.int64) for index in (self.lower.indptr, self.lower.indices))
        return feral.CscMatrix(self.size + self.count, starts, rows, self.lower.data)

    @functools.cached_property
    def _lengths(self) -> np.ndarray:
        return np.array(feral.analyze(self.for_feral(), ordering="amd").col_counts, float)

    @property
    def entries(self) -> int:
        """In the factor. It is found from the pattern, and allocates no factor."""
        return int(self._lengths.sum())

    @property
    def bytes(self) -> int:
        return _BYTES_AN_ENTRY * self.entries

    @property
    def work(self) -> float:
        """The multiplications in one factorisation."""
        return float(self._lengths @ self._lengths)

    @functools.cached_property
    def prefers_feral(self) -> bool:
        return self.work > _LONG_COLUMNS * self.entries

    def solve(self, entries: np.ndarray, rhs: np.ndarray, inertia: bool) -> np.ndarray:
        """NaN if it fails or, with `inertia`, unless just `count` eigenvalues are negative."""
        with self._workspace() as workspace, np.errstate(all="ignore"):
            return workspace.solve(entries, np.asarray(rhs, float), inertia)

    @contextlib.contextmanager
    def _workspace(self) -> Iterator["_Workspace"]:
        try:
            workspace = self._idle.get_nowait()
        except queue.Empty:
            workspace = _Workspace(self)
        yield workspace
        self._idle.put(workspace)


class _Workspace:
    """The libraries' solvers, which serve one thread at a time, with the last matrix's factors."""

    def __init__(self, pattern: Factoriser) -> None:
        self.pattern, self.entries = pattern, np.zeros(0)
        self.matrix, self.regularised = pattern.upper.copy(), pattern.upper.copy()
        self.transposed = self.matrix.T
        self.least = np.repeat(_LEAST_PIVOTS, [pattern.size, pattern.count])
        self.qdldl: Any = None
        self.feral: Any = None
        self.negatives: dict[Callable[[], int], int] = {}

    def solve(self, entries: np.ndarray, rhs: np.ndarray, inertia: bool) -> np.ndarray:
        if not np.array_equal(entries, self.entries):
            self._load(entries)
        failure = np.full_like(rhs, np.nan)
        if not (self.is_finite and np.isfinite(rhs).all()):
            return failure
        # A small residual vouches for the factor, and so for the inertia that it shows.
        found = [(np.inf, failure)]
        for factor in (self._by_qdldl, self._by_feral)[:: -1 if self.pattern.prefers_feral else 1]:
            if (negatives := self._once(factor)) < 0:
                continue
            solve = self.qdldl.solve if factor == self._by_qdldl else self.feral.solve
            solution, error = self._refined(solve, rhs)
            is_minimum = negatives <= self.pattern.count or not inertia
            found.append((error, solution if is_minimum else failure))
            if error <= _ACCEPTABLE:
                break
        return min(found, key=lambda pair: pair[0])[1]

    def _load(self, entries: np.ndarray) -> None:
        diagonal, data = self.pattern.diagonal, np.bincount(self.pattern.places, entries)
        self.entries, self.is_finite, self.negatives = entries.copy(), np.isfinite(data).all(), {}
        self.matrix.data = self.transposed.data = data
        self.diagonal = data[diagonal]

    def _once(self, factor: Callable[[], int]) -> int:
        """The number of negative pivots, or -1 if the factorisation fails."""
        if factor not in self.negatives:
            self.negatives[factor] = factor()
        return self.negatives[factor]

    def _by_qdldl(self) -> int:
        self.regularised.data = self.matrix.data.copy()
        raised = np.where(abs(self.diagonal) < abs(self.least), self.least, self.diagonal)
        self.regularised.data[self.pattern.diagonal] = raised
        try:
            if self.qdldl is None:
                self.qdldl = qdldl.Solver(self.regularised, upper=True)
            else:
                self.qdldl.update(self.regularised, upper=True)
        except (RuntimeError, ValueError):
            return -1
        # An update stops at a zero pivot, and does not say so.
        pivots = self.qdldl.factors()[1]
        return int(np.count_nonzero(pivots < 0)) if np.abs(pivots).min() > 0 else -1

    def _by_feral(self) -> int:
        if self.feral is None:
            self.feral, self.lower = (
                feral.Solver(parallel=False, fma=True),
                self.pattern.for_feral(),
            )
        self.lower.set_values(self.matrix.data[self.pattern.mirror])
        try:
            status, inertia = self.feral.factor(self.lower)
        except feral.FeralError:
            return -1
        return inertia.n_neg if status == feral.FactorStatus.SUCCESS else -1

    def _refined(self, solve: Callable[..., Any], rhs: np.ndarray) -> tuple[np.ndarray, float]:
        """A solution for the matrix as it was given, and the worse of its two blocks' residuals."""

        def heights(vector: np.ndarray) -> np.ndarray:
            sizes, split = np.abs(vector), self.pattern.size
            return np.array([sizes[:split].max(), sizes[split:].max(initial=0)])

        best, residual, error, wanted = np.zeros_like(rhs), rhs, np.inf, heights(rhs)
        for _ in range(_MOST_REFINEMENTS):
            x = best + solve(residual)
            residual = rhs - (self.matrix @ x + self.transposed @ x - self.diagonal * x)
            variables, multipliers = heights(x)
            scales = wanted + _CANCELLING * np.array([variables + multipliers, variables])
            before, now = error, ratio(heights(residual), scales).max()
            if now < before:
                best, error = x, now
            if not _RESOLVED < now < before / _LEAST_GAIN:
                break
        return best, error
