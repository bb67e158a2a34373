"""LDLᵀ factorisations of sparse augmented matrices, by `qdldl` and `feral`.

`qdldl` factors first, with refinement, and a small residual vouches for its pivots. Otherwise it
tries larger least pivots, and then `feral` factors with pivoting. Where the factor's columns are
long, `feral` goes first.
"""

from __future__ import annotations

import contextlib
import functools
import queue
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, cast

import feral
import numpy as np
import qdldl
import scipy

from .._backend import Array, T
from .arrays import ratio
from .resources import memory_limit

# The least sizes of the diagonal entries, so that a fixed order of pivots meets no zero. Refinement
# removes them, if they are below what a fine mesh makes matter. For the variables, the first size
# disturbs less and the second is stabler.
_LEAST_PIVOTS, _LEAST_REGULARISATION = (1e-12, 1e-8), 1e-15
# A pivot adds the squares of its row, divided by itself, to later entries. So a short row, such as
# a control's on a fine mesh, can have a smaller pivot, down to this fraction: about rounding.
_SHORTEST_ROW = 1e-4
# Refinement stops at this residual, relative to the right-hand side, or when it gains too little.
_RESOLVED = 1e-8
# A factor that reaches this unrefined for a Newton step is trusted with that step's corrections.
# A derivative has no line search behind it, so each of its solves is checked.
_TRUSTED = 1e-9
_LEAST_GAIN = 2
_MOST_REFINEMENTS = 8
# A larger residual shows that pivoting is needed.
_ACCEPTABLE = 1e-5
# A block whose right-hand side is about zero is measured by this fraction of the terms that cancel.
_CANCELLING = 1e-6
# feral's dense kernels outrun qdldl once the factor's columns, weighted by work, are this long.
# Below the second length it is several times slower.
_LONG_COLUMNS, _SHORT_COLUMNS = 150, 50
# An entry of a factor, with its index.
_BYTES_AN_ENTRY = 16
# An analysis takes time in proportion to the factor's entries: about two seconds for this many.
_QUICKLY_ANALYSED = 5e7
# Where there may be more, these fractions of the unknowns are analysed first. A factor that fills
# in has about four times the entries from each fraction to the next.
_FRACTIONS = 2 ** np.arange(-5, 0, 0.5)
# As in AMD, a row is set aside as dense if it has more entries than this times √order.
_DENSE_ROW = 10


class Analysis(NamedTuple):
    """The symbolic analysis of a sparse matrix: the size and the cost of its factor.

    Attributes:
        entries: The number of the factor's entries.
        longest: The number in its longest column.
        work: The multiplications in one factorisation.
        bytes: The memory that one thread needs to factor and solve.
    """

    entries: int
    longest: int
    work: float
    bytes: int


def _to_feral(lower: scipy.sparse.csc_array) -> feral.CscMatrix:
    starts, rows = (index.astype(np.int64) for index in (lower.indptr, lower.indices))
    return feral.CscMatrix(lower.shape[0], starts, rows, lower.data)


def _analyse(lower: scipy.sparse.csc_array) -> Analysis:
    """Analyse the matrix with this lower triangle. No factor is allocated."""
    found = feral.analyze(_to_feral(lower), ordering="amd")
    lengths = np.array(found.col_counts, float)
    entries, work = int(lengths.sum()), float(lengths @ lengths)
    # Each solver has a factor, and one more copy reports the pivots. feral also stacks its updates.
    factors = _BYTES_AN_ENTRY * entries * (len(_least_pivots(entries, work)) + 2)
    pivoting = _BYTES_AN_ENTRY * found.factor_nnz_estimate + found.peak_contrib_bytes
    return Analysis(entries, int(lengths.max()), work, max(factors, pivoting))


def _least_pivots(entries: int, work: float) -> tuple[float, ...]:
    """Return the floors on the pivots to try in a fixed order, one after the other.

    A second try pays only while it is far quicker than pivoting.
    """
    return _LEAST_PIVOTS[: 2 if work < _SHORT_COLUMNS * entries else 1]


def _growing_parts(lower: scipy.sparse.csc_array) -> list[np.ndarray]:
    """Return ever larger sets of neighbouring unknowns, to analyse before the whole matrix.

    The list is empty if the factor is surely small enough to analyse at once.
    """
    order = lower.shape[0]
    if order**2 / 2 <= _QUICKLY_ANALYSED:
        return []
    whole = (lower + lower.T).tocsr()
    (kept,) = np.nonzero(np.diff(whole.indptr) <= _DENSE_ROW * order**0.5)
    if not kept.size:
        return []
    whole = whole if kept.size == order else whole[kept][:, kept]
    sequence = scipy.sparse.csgraph.reverse_cuthill_mckee(whole, symmetric_mode=True)
    place = np.empty(kept.size, np.int64)
    place[sequence] = np.arange(kept.size)
    # In that order the factor lies within the envelope, and AMD's order is seldom worse.
    envelope = np.sum(place - np.minimum.reduceat(place[whole.indices], whole.indptr[:-1]))
    if envelope <= _QUICKLY_ANALYSED:
        return []
    return [np.sort(kept[sequence[-int(fraction * kept.size) - 1 :]]) for fraction in _FRACTIONS]


class Factoriser:
    """A solver of symmetric systems with one sparsity pattern, which threads may share.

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
        self._of_parts: dict[int, Analysis] = {}
        self._lock, self._workspaces = threading.Lock(), 0

    @functools.cached_property
    def analysis(self) -> Analysis:
        return _analyse(self.lower)

    @functools.cached_property
    def _parts(self) -> list[np.ndarray]:
        return _growing_parts(self.lower)

    def analyse_until(self, is_too_costly: Callable[[Analysis], bool]) -> Analysis:
        """Analyse ever larger submatrices, and return the first analysis that `is_too_costly`.

        If none is, return that of the whole matrix. The early stop matters because analysing
        the whole of a factor that fills in could take hours.
        """
        for index, part in enumerate([] if "analysis" in vars(self) else self._parts):
            if index not in self._of_parts:
                self._of_parts[index] = _analyse(self.lower[:, part][part].sorted_indices())
            if is_too_costly(self._of_parts[index]):
                return self._of_parts[index]
        return self.analysis

    @property
    def is_allocated(self) -> bool:
        """Tell whether an earlier solve has left factors, whose memory the next one reuses."""
        return self._workspaces > 0

    @functools.cached_property
    def prefers_feral(self) -> bool:
        return self.analysis.work > _LONG_COLUMNS * self.analysis.entries

    @property
    def least_pivots(self) -> tuple[float, ...]:
        return _least_pivots(self.analysis.entries, self.analysis.work)

    def solve(self, entries: np.ndarray, rhs: np.ndarray, inertia: bool) -> np.ndarray:
        """Solve the system with these entries, or return NaN if that fails.

        With `inertia`, it also fails if more than `count` eigenvalues are negative.

        The factors are kept for the next call, so `entries` must not be changed afterwards.
        """
        with self._workspace() as workspace, np.errstate(all="ignore"):
            return workspace.solve(entries, np.asarray(rhs, float), inertia)

    @contextlib.contextmanager
    def _workspace(self) -> Iterator[_Workspace]:
        """Lend a workspace to the calling thread, waiting for one if no more would fit."""
        try:
            workspace = self._idle.get_nowait()
        except queue.Empty:
            workspace = self._new_workspace() or self._idle.get()
        try:
            yield workspace
        except BaseException:
            # It may have been left with half a factor.
            workspace = _Workspace(self)
            raise
        finally:
            self._idle.put(workspace)

    def _new_workspace(self) -> _Workspace | None:
        """Return a new workspace, or `None` if its factors would not fit beside the others."""
        with self._lock:
            if self._workspaces and (self._workspaces + 1) * self.analysis.bytes > memory_limit():
                return None
            workspace = _Workspace(self)
            self._workspaces += 1
        return workspace


class _FixedOrderLDL:
    """Factorisation by qdldl, which is quick and never pivots.

    A variable's diagonal entry is raised to `least`, or to less if its row is short, and
    a multiplier's likewise to a tiny negative number, so solutions need refinement.
    """

    def __init__(self, pattern: Factoriser, least: float) -> None:
        self.diagonal, self.matrix = pattern.diagonal, pattern.upper.copy()
        self.least = np.repeat([least, -_LEAST_REGULARISATION], [pattern.size, pattern.count])
        self.solver: qdldl.Solver = None

    def factor(self, data: np.ndarray) -> int:
        """Factor the matrix, and return the number of negative pivots, or -1 if that fails."""
        self.matrix.data, own = data.copy(), data[self.diagonal]
        squares = np.bincount(self.matrix.indices, data**2)
        least = self.least * np.where(self.least > 0, np.clip(squares, _SHORTEST_ROW, 1), 1)
        self.matrix.data[self.diagonal] = np.where(abs(own) < abs(least), least, own)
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


class _PivotingLDL:
    """Factorisation by feral, which pivots."""

    def __init__(self, pattern: Factoriser) -> None:
        self.pattern = pattern
        self.solver: Any = None

    def factor(self, data: np.ndarray) -> int:
        """Factor the matrix, and return the number of negative pivots, or -1 if that fails."""
        if self.solver is None:
            self.solver = _FeralThread(self.pattern)
        return self.solver.factor(data[self.pattern.mirror])


_Method = _FixedOrderLDL | _PivotingLDL


class _FeralThread:
    """A thread that owns one of feral's solvers.

    The solver panics unless one thread makes, uses and frees it, and XLA calls from any thread.
    """

    def __init__(self, pattern: Factoriser) -> None:
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        # An executor would refuse work once the main script has ended, while other threads go on.
        threading.Thread(target=_serve, args=(self._requests,), daemon=True).start()
        weakref.finalize(self, self._requests.put, None).atexit = False
        self._call(_create_solver, pattern.lower)

    def factor(self, values: np.ndarray) -> int:
        return self._call(_factor, values)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._call(lambda own, rhs: own["solver"].solve(rhs), rhs)

    def _call(self, function: Callable[[dict[str, Any], Any], T], argument: object) -> T:
        """Run `function` on the solver's thread, and wait for its result."""
        self._requests.put((function, argument, reply := Future[T]()))
        return reply.result()


def _serve(requests: queue.SimpleQueue[Any]) -> None:
    """Answer requests until `None` comes. Their functions share what this thread owns."""
    own: dict[str, Any] = {}
    for function, argument, reply in iter(requests.get, None):
        try:
            reply.set_result(function(own, argument))
        except BaseException as error:
            reply.set_exception(error)
    own.clear()


def _create_solver(own: dict[str, Any], lower: scipy.sparse.csc_array) -> None:
    own.update(solver=feral.Solver(parallel=False, fma=True), lower=_to_feral(lower))


def _factor(own: dict[str, Any], values: np.ndarray) -> int:
    """Factor on feral's thread, and return the number of negative pivots, or -1 on failure."""
    own["lower"].set_values(values)
    try:
        status, inertia = own["solver"].factor(own["lower"])
    except feral.FeralError:
        return -1
    return inertia.n_neg if status == feral.FactorStatus.SUCCESS else -1


class _Workspace:
    """The libraries' solvers, which serve one thread at a time, with the last matrix's factors."""

    def __init__(self, pattern: Factoriser) -> None:
        self.pattern, self.entries, self.matrix = pattern, np.zeros(0), pattern.upper.copy()
        self.transposed = self.matrix.T
        self.methods: list[_Method] = [
            _FixedOrderLDL(pattern, least) for least in pattern.least_pivots
        ]
        self.methods.insert(
            0 if pattern.prefers_feral else len(self.methods), _PivotingLDL(pattern)
        )
        self.order = self.methods
        self.trusted: _Method | None = None

    def solve(self, entries: np.ndarray, rhs: np.ndarray, inertia: bool) -> np.ndarray:
        """Try the factorisations in turn until one is accurate, and return the best solution.

        The result is NaN if all fail or, with `inertia`, if the inertia is wrong. With
        `inertia`, a factor that needed no refinement is reused unchecked for the same matrix.
        """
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
            solution, error, is_direct = self._solve_and_refine(method.solver.solve, rhs)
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
        """Take a new matrix, and forget what was known of the last one's factors."""
        data = np.bincount(self.pattern.places, entries)
        self.entries, self.is_finite, self.order = entries, np.isfinite(data).all(), self.methods
        self.negatives: dict[_Method, int] = {}
        self.trusted = None
        self.matrix.data = self.transposed.data = data
        self.diagonal = data[self.pattern.diagonal]

    def _solve_and_refine(
        self, solve: Callable[[np.ndarray], np.ndarray], rhs: np.ndarray
    ) -> tuple[np.ndarray, float, bool]:
        """Solve with iterative refinement against the matrix as it was given.

        Return the solution, the larger of its two blocks' relative residuals, and whether it needed
        no refinement.
        """

        def block_norms(vector: np.ndarray) -> np.ndarray:
            sizes, split = np.abs(vector), self.pattern.size
            return np.array([sizes[:split].max(), sizes[split:].max(initial=0)])

        best, residual, error, wanted = np.zeros_like(rhs), rhs, np.inf, block_norms(rhs)
        for iteration in range(_MOST_REFINEMENTS):
            x = best + solve(residual)
            residual = rhs - (self.matrix @ x + self.transposed @ x - self.diagonal * x)
            variables, multipliers = block_norms(x)
            scales = wanted + _CANCELLING * np.array([variables + multipliers, variables])
            before, now = (
                error,
                cast(float, ratio(cast(Array, block_norms(residual)), scales).max()),
            )
            if now < before:
                best, error = x, now
            if not _RESOLVED < now < before / _LEAST_GAIN:
                return best, error, iteration == 0
        return best, error, False
