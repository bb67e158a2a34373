"""LDLᵀ factorisations of sparse augmented matrices, by `qdldl` and `feral`."""

import contextlib
import functools
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import feral
import numpy as np
import qdldl
import scipy.sparse

from .arrays import ratio

# The least sizes of the diagonal entries, so that a fixed order of pivots meets no zero. Refinement
# removes them, if they are below what a fine mesh makes matter. For the variables, the first size
# disturbs less and the second is stabler.
_LEAST_PIVOTS, _LEAST_REGULARISATION = (1e-12, 1e-8), 1e-15
# Refinement stops at this residual, relative to the right-hand side, or when it gains too little.
_RESOLVED = 1e-8
# A factor that reaches this unrefined for a Newton step is trusted with that step's corrections.
# A derivative has no line search behind it, so each of its solves is checked.
_TRUSTED = 1e-9
_LEAST_GAIN = 2
_MOST_REFINEMENTS = 8
# A larger residual shows that pivoting is needed.
_ACCEPTABLE = 1e-5
# A block whose right-hand side is about zero is held to this share of the terms that cancel in it.
_CANCELLING = 1e-6
# feral's dense kernels outrun qdldl once the factor's columns, weighted by work, are this long.
# Below the second length it is several times slower.
_LONG_COLUMNS, _SHORT_COLUMNS = 150, 50
# An entry of a factor, with its index.
_BYTES_AN_ENTRY = 16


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
        """For each solver's factor, and for the copy that reports the pivots."""
        return _BYTES_AN_ENTRY * self.entries * (len(self.least_pivots) + 2)

    @property
    def work(self) -> float:
        """The multiplications in one factorisation."""
        return float(self._lengths @ self._lengths)

    @functools.cached_property
    def prefers_feral(self) -> bool:
        return self.work > _LONG_COLUMNS * self.entries

    @property
    def least_pivots(self) -> tuple[float, ...]:
        """A second try in a fixed order pays only while it is far quicker than pivoting."""
        return _LEAST_PIVOTS[: 2 if self.work < _SHORT_COLUMNS * self.entries else 1]

    def solve(self, entries: np.ndarray, rhs: np.ndarray, inertia: bool) -> np.ndarray:
        """NaN if it fails or, with `inertia`, if more than `count` eigenvalues are negative.

        The factors are kept for the next call, so `entries` must not be changed afterwards.
        """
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


class _InFixedOrder:
    """qdldl, which is quick and never pivots."""

    def __init__(self, pattern: Factoriser, least: float) -> None:
        self.diagonal, self.matrix = pattern.diagonal, pattern.upper.copy()
        self.least = np.repeat([least, -_LEAST_REGULARISATION], [pattern.size, pattern.count])
        self.solver: Any = None

    def factor(self, data: np.ndarray) -> int:
        """The number of negative pivots, or -1 if the factorisation fails."""
        self.matrix.data, own = data.copy(), data[self.diagonal]
        self.matrix.data[self.diagonal] = np.where(abs(own) < abs(self.least), self.least, own)
        try:
            if self.solver is None:
                self.solver = qdldl.Solver(self.matrix, upper=True)
            else:
                self.solver.update(self.matrix, upper=True)
        except (RuntimeError, ValueError):
            return -1
        # An update stops at a zero pivot, and does not say so.
        pivots = self.solver.factors()[1]
        return int(np.count_nonzero(pivots < 0)) if np.abs(pivots).min() > 0 else -1


class _Pivoting:
    """feral."""

    def __init__(self, pattern: Factoriser) -> None:
        self.pattern = pattern
        self.solver: Any = None

    def factor(self, data: np.ndarray) -> int:
        if self.solver is None:
            self.solver = _FeralThread(self.pattern)
        return self.solver.factor(data[self.pattern.mirror])


class _FeralThread:
    """feral's solver panics unless one thread makes, uses and frees it, and XLA calls from any."""

    _own = threading.local()

    def __init__(self, pattern: Factoriser) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._thread.submit(self._begin, pattern).result()

    def factor(self, values: np.ndarray) -> int:
        return self._thread.submit(self._factor, values).result()

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._thread.submit(lambda: self._own.solver.solve(rhs)).result()

    def _begin(self, pattern: Factoriser) -> None:
        self._own.solver = feral.Solver(parallel=False, fma=True)
        self._own.lower = pattern.for_feral()

    def _factor(self, values: np.ndarray) -> int:
        self._own.lower.set_values(values)
        try:
            status, inertia = self._own.solver.factor(self._own.lower)
        except feral.FeralError:
            return -1
        return inertia.n_neg if status == feral.FactorStatus.SUCCESS else -1


class _Workspace:
    """The libraries' solvers, which serve one thread at a time, with the last matrix's factors."""

    def __init__(self, pattern: Factoriser) -> None:
        self.pattern, self.entries, self.matrix = pattern, np.zeros(0), pattern.upper.copy()
        self.transposed = self.matrix.T
        self.methods: list[Any] = [_InFixedOrder(pattern, least) for least in pattern.least_pivots]
        self.methods.insert(0 if pattern.prefers_feral else len(self.methods), _Pivoting(pattern))
        self.order = self.methods
        self.trusted: Any = None

    def solve(self, entries: np.ndarray, rhs: np.ndarray, inertia: bool) -> np.ndarray:
        if entries is not self.entries and not np.array_equal(entries, self.entries):
            self._load(entries)
        failure = np.full_like(rhs, np.nan)
        if not (self.is_finite and np.isfinite(rhs).all()):
            return failure
        if inertia and self.trusted is not None:
            return self.trusted.solver.solve(rhs)
        # A small residual vouches for the factor, and so for the inertia that it shows.
        found = [(np.inf, failure)]
        for method in self.order:
            if method not in self.negatives:
                self.negatives[method] = method.factor(self.matrix.data)
            if (negatives := self.negatives[method]) < 0:
                continue
            solution, error, is_direct = self._refined(method.solver.solve, rhs)
            # There cannot truly be fewer: a pivot that is too small to have a sign is not counted.
            is_minimum = negatives <= self.pattern.count or not inertia
            found.append((error, solution if is_minimum else failure))
            if error <= _ACCEPTABLE:
                if inertia and is_minimum and is_direct and error <= _TRUSTED and rhs.any():
                    self.trusted = method
                self.order = sorted(self.order, key=lambda other: other is not method)
                break
        return min(found, key=lambda pair: pair[0])[1]

    def _load(self, entries: np.ndarray) -> None:
        data = np.bincount(self.pattern.places, entries)
        self.entries, self.is_finite, self.order = entries, np.isfinite(data).all(), self.methods
        self.negatives: dict[Any, int] = {}
        self.trusted = None
        self.matrix.data = self.transposed.data = data
        self.diagonal = data[self.pattern.diagonal]

    def _refined(
        self, solve: Callable[..., Any], rhs: np.ndarray
    ) -> tuple[np.ndarray, float, bool]:
        """A solution for the matrix as it was given, the worse of its two blocks' residuals, and
        whether the first solve gave it.
        """

        def heights(vector: np.ndarray) -> np.ndarray:
            sizes, split = np.abs(vector), self.pattern.size
            return np.array([sizes[:split].max(), sizes[split:].max(initial=0)])

        best, residual, error, wanted = np.zeros_like(rhs), rhs, np.inf, heights(rhs)
        for turn in range(_MOST_REFINEMENTS):
            x = best + solve(residual)
            residual = rhs - (self.matrix @ x + self.transposed @ x - self.diagonal * x)
            variables, multipliers = heights(x)
            scales = wanted + _CANCELLING * np.array([variables + multipliers, variables])
            before, now = error, ratio(heights(residual), scales).max()
            if now < before:
                best, error = x, now
            if not _RESOLVED < now < before / _LEAST_GAIN:
                return best, error, turn == 0
        return best, error, False
