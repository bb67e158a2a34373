"""The sparsity and constancy of a problem's derivatives, and the form in which to store them."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from .._checks import format_count
from .._devices import on_cpu
from .._linalg.band import Band, find_band
from .._linalg.dense import MAX_ENTRYWISE_SIZE
from .._linalg.ldl import Analysis
from .._linalg.resources import dense_bytes, device_memory_limit, fits, memory_limit, require_memory
from .._linalg.sparse import Sparsity
from .._tracing.building import with_build_settings
from .._tracing.colouring import Probes, plan_probes
from .._tracing.jaxprs import Jaxpr
from .._tracing.sparsity import Pattern, TooDense, dependency_pattern, varying_outputs
from .cost import (
    Cost,
    dense_factor_cost,
    dense_work,
    graph_work,
    product_seconds,
    sparse_factor_cost,
)
from .graph import ProblemGraph
from .large_constants import Constant

# A pattern is given up at this many entries, plus the second number for each variable.
_FEW_ENTRIES, _ENTRIES_A_VARIABLE = 2**21, 256
# Following a pattern through a jaxpr holds about this many bytes for each entry.
_BYTES_AN_ENTRY = 200
# A dense step of fewer multiplications than this costs less than the overheads of a sparse one:
# on the host, and in a program, which must call the host back.
_LITTLE_WORK, _LITTLE_WORK_IN_A_PROGRAM = 1e6, 3e7
# Dense kernels multiply this many times faster than sparse ones.
_DENSE_ADVANTAGE = 10
# A band's condensed matrix lacks the digits that a finer mesh than this needs.
_LONGEST_BAND = 1000

REMEDY = (
    "Give a sum that many terms share a variable and an equality of its own, and close over index "
    "arrays and masks; see the manual's page on large models. Or use "
    "`PrimalDualFlow(hessian='limited-memory')`, which forms no Hessian."
)


def may_be_sparse(size: int, count: int) -> bool:
    """Tell whether a dense step is costly enough for a sparse one to be considered."""
    return dense_work(size, count) > _LITTLE_WORK


def prefers_sparse(sparsity: Sparsity, in_program: bool = False) -> bool:
    """Tell whether the sparse form is better than the dense one for this pattern."""
    size, count = sparsity.size, sparsity.count
    if not fits(dense_bytes(size, count)):
        return True
    work = dense_work(size, count)
    little = _LITTLE_WORK_IN_A_PROGRAM if in_program else _LITTLE_WORK
    # While either is quick, the sparse form is worth more: it does not lose digits to JᵀJ.
    advantage = _DENSE_ADVANTAGE if work > _LITTLE_WORK_IN_A_PROGRAM else 2

    def is_slower(analysis: Analysis) -> bool:
        return advantage * analysis.work >= work

    return work > little and not is_slower(sparsity.factoriser.analyse_until(is_slower))


def require_room(sparsity: Sparsity, remedy: str = REMEDY) -> None:
    """Refuse a factor that would not fit, since a failed allocation would abort the process."""
    if sparsity.factoriser.is_allocated:
        return
    analysis = sparsity.factoriser.analyse_until(lambda part: not fits(part.bytes))
    lengths = np.bincount(np.concatenate([sparsity.first, sparsity.second, sparsity.columns, [0]]))
    cause = (
        f"The Jacobian has {len(sparsity.rows):,} entries and the Hessian {len(sparsity.first):,}, "
        f"at most {lengths.max():,} for one variable, but their coupling fills the factor to "
        f"{analysis.entries:,} or more. {remedy}"
    )
    require_memory(analysis.bytes, cause)


def require_room_for_probes(name: str, probes: Probes, remedy: str = REMEDY) -> None:
    """Refuse a sparse matrix whose directional derivatives would not fit in memory."""
    cause = f"The {name} is sparse, but takes {probes.products:,} directional derivatives."
    require_memory(probes.bytes, f"{cause} {remedy}")


class Structure:
    """The sparsity and constancy of a graph's derivatives.

    `known` has the data that the patterns may rely on, and `None` for the rest.
    """

    def __init__(self, graph: ProblemGraph, known: list[np.ndarray | None]) -> None:
        self.graph, self.known, self.size, self.count = graph, known, graph.x.size, graph.count
        self.why_dense, self.is_checked = "it is small", False

    @functools.cached_property
    @with_build_settings
    def _jaxprs(self) -> list[Jaxpr]:
        """Return the traces of the products of J and of W with a direction."""
        graph, x = self.graph, self.graph.x
        weight, y = (jax.ShapeDtypeStruct(shape, x.dtype) for shape in ((), (self.count,)))
        return [
            jax.make_jaxpr(graph.jacobian_times)(x, x, graph.data),
            jax.make_jaxpr(graph.hessian_times)(x, x, weight, y, graph.data),
        ]

    @functools.cached_property
    def constant(self) -> tuple[bool, bool]:
        """Tell whether J is constant, and whether W is, apart from the objective's weight."""
        if self.size <= MAX_ENTRYWISE_SIZE:
            return False, False
        still = [False] * len(self.known)
        jacobian, hessian = self._jaxprs
        return (
            not any(varying_outputs(jacobian, [False, True, *still])),
            not any(varying_outputs(hessian, [False, True, False, True, *still])),
        )

    @property
    def is_fit(self) -> bool:
        """Tell whether there is a Gauss-Newton Hessian that is cheaper than the exact one."""
        return self.graph.residuals is not None and not self.constant[1]

    @functools.cached_property
    def jacobian_pattern(self) -> Pattern | None:
        return self._pattern("Jacobian", self._jaxprs[0])

    @functools.cached_property
    def patterns(self) -> tuple[Pattern, Pattern] | None:
        """Return the patterns of J and W, or `None` if the problem is small or either is dense."""
        if self.size <= MAX_ENTRYWISE_SIZE or self.jacobian_pattern is None:
            return None
        if (hessian := self._pattern("Hessian", self._jaxprs[1])) is None:
            return None
        self.why_dense = "that is faster here"
        return self.jacobian_pattern, (hessian + hessian.T).tocsr()

    def _pattern(self, name: str, jaxpr: Jaxpr) -> Pattern | None:
        """Find the sparsity pattern of the matrix whose product with a direction is `jaxpr`.

        If it has too many entries, record the reason in `why_dense` and return `None`.
        """
        most = min(
            memory_limit() // _BYTES_AN_ENTRY, _FEW_ENTRIES + _ENTRIES_A_VARIABLE * self.size
        )
        unknown = [None] * (len(jaxpr.in_avals) - 1 - len(self.known))
        pairs = zip(self.graph.data, self.known, strict=True)
        known = [shape.value if isinstance(shape, Constant) else given for shape, given in pairs]
        try:
            return dependency_pattern(jaxpr, unknown + known, most)
        except TooDense as cause:
            self.why_dense = f"the {name} fills up in {cause}"
            return None

    @functools.cached_property
    def sparsity(self) -> Sparsity | None:
        return None if self.patterns is None else Sparsity(*self.patterns)

    @functools.cached_property
    def probes(self) -> tuple[Probes, Probes]:
        """Return the plans for reading J and W from a few directional derivatives."""
        assert self.patterns is not None and self.sparsity is not None
        (jacobian, hessian), where = self.patterns, self.sparsity
        return (
            plan_probes(jacobian, where.rows, where.columns, symmetric=False),
            plan_probes(hessian, where.first, where.second, symmetric=True),
        )

    @functools.cached_property
    def band(self) -> Band | None:
        """Return the tables for band storage, or `None` if it does not suit the problem."""
        return (
            None
            if self.patterns is None or self.size > _LONGEST_BAND
            else find_band(*self.patterns)
        )

    def _preferred_form(self, in_program: bool) -> Band | Sparsity | None:
        """Choose band, sparse or dense (`None`) storage, without refusing what would not fit."""
        if in_program and self.band is not None:
            return self.band
        if self._is_dense_on_device(in_program) or not may_be_sparse(self.size, self.count):
            return None
        is_sparse = self.sparsity is not None and prefers_sparse(self.sparsity, in_program)
        return self.sparsity if is_sparse else None

    def _is_dense_on_device(self, in_program: bool) -> bool:
        """Tell whether the solve is a program on an accelerator where dense matrices fit."""
        on_accelerator = in_program and not on_cpu()
        return on_accelerator and dense_bytes(self.size, self.count) <= device_memory_limit()

    def form(self, in_program: bool) -> Band | Sparsity | None:
        """Choose how to store the derivatives, with `None` for dense. Refuse what would not fit."""
        form = self._preferred_form(in_program)
        if isinstance(form, Sparsity):
            require_room(form)
            for name, probes in zip(("Jacobian", "Hessian"), self.probes, strict=True):
                require_room_for_probes(name, probes)
        elif form is None and may_be_sparse(self.size, self.count):
            needed = (
                0 if self._is_dense_on_device(in_program) else dense_bytes(self.size, self.count)
            )
            require_memory(needed, f"They are dense, because {self.why_dense}. {REMEDY}")
        return form

    def cost(self, in_program: bool, is_too_costly: Callable[[Cost], bool]) -> Cost:
        """Estimate the cost of a step with the derivatives in the form that `form` chooses.

        The analysis stops early, with a lower bound, once both the sparse and the dense form
        satisfy `is_too_costly`. A band, or a dense form on an accelerator, counts as free.
        """
        if in_program and self.band is not None or self._is_dense_on_device(in_program):
            return Cost()
        dense = self._with_products(dense_factor_cost(self.size, self.count), self.size, self.size)
        if not may_be_sparse(self.size, self.count) or self.sparsity is None:
            return dense
        factoriser = self.sparsity.factoriser

        def is_hopeless(analysis: Analysis) -> bool:
            factor = sparse_factor_cost(analysis, factoriser.is_allocated)
            return is_too_costly(factor) and is_too_costly(dense)

        analysis = factoriser.analyse_until(is_hopeless)
        sparse = sparse_factor_cost(analysis, factoriser.is_allocated)
        if is_hopeless(analysis):
            return sparse
        if self._preferred_form(in_program) is None:
            return dense
        sparse = sparse._replace(bytes=sparse.bytes + sum(probes.bytes for probes in self.probes))
        return self._with_products(sparse, *(probes.products for probes in self.probes))

    def _with_products(self, factor: Cost, *counts: int) -> Cost:
        """Add the time for so many products with J and with W to the cost of a factor."""
        seconds = [*map(product_seconds, graph_work(self.graph), counts)]
        once = sum(part for part, is_kept in zip(seconds, self.constant, strict=True) if is_kept)
        return factor._replace(dense=factor.dense + sum(seconds) - once, once=once)

    def discard_patterns(self) -> None:
        """Give up the patterns, after a check at run time has found that they miss entries."""
        self.why_dense = "the sparsity that was read from the functions missed some entries"
        self.jacobian_pattern = self.patterns = self.sparsity = self.band = None
        warnings.warn(f"flowopt goes on with dense matrices: {self.why_dense}.", stacklevel=2)

    def describe(self, form: Sparsity | None) -> str:
        """Describe this form of the derivatives for the user."""
        if form is None:
            return f"Dense, because {self.why_dense}."
        lines = []
        parts = ("Jacobian", "Hessian"), (form.rows, form.first), self.probes, self.constant
        for name, places, probes, constant in zip(*parts, strict=True):
            colours = format_count(probes.width, "colour")
            how = f"{colours} and {format_count(probes.full.size, 'full row')}"
            lines.append(f"{name}: {len(places):,} entries, {how}{', constant' * constant}.")
        entries = form.factoriser.analysis.entries
        return "\n".join([*lines, f"Sparse factor: {entries:,} entries."])


def structure_of(
    graph: ProblemGraph, data: Sequence[ArrayLike | None], finds_patterns: bool = True
) -> Structure:
    """Return the graph's cached `Structure`, preferably one that is valid for any data.

    If that one is dense and `finds_patterns` is set, the values of the integer arrays in
    `data` are taken as known, and the result is used if it turns out sparse.
    """
    if "any data" not in graph.derived:
        graph.derived["any data"] = Structure(graph, [None] * len(data))
    general = graph.derived["any data"]
    pairs = zip(graph.data, data, strict=True)
    known = [v if _is_index(v) and not isinstance(shape, Constant) else None for shape, v in pairs]
    if general.size <= MAX_ENTRYWISE_SIZE or all(leaf is None for leaf in known):
        return general
    if not finds_patterns or general.patterns:
        return general
    last = graph.derived.get("these indices")
    if last is None or not all(map(np.array_equal, list[Any](known), last.known)):
        last = Structure(graph, [None if leaf is None else np.array(leaf) for leaf in known])
        graph.derived["these indices"] = last
    return last if last.patterns else general


def _is_index(leaf: object) -> bool:
    if not isinstance(leaf, np.ndarray | jax.Array) or isinstance(leaf, jax.core.Tracer):
        return False
    return leaf.ndim > 0 and jax.dtypes.issubdtype(leaf.dtype, np.integer)
