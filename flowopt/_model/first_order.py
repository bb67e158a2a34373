"""A problem's functions with their first derivatives only, and the choice to do without more."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import scipy

from .._backend import Array, is_jax, xp
from .._linalg.blocks import map_identity, map_rows
from .._linalg.ldl import Analysis
from .._linalg.low_rank import FewRows, LimitedMemory
from .._linalg.resources import dense_bytes, fits, require_memory
from .._linalg.sparse import Sparse, Sparsity
from .._linalg.system import Derivatives
from .._tracing.colouring import Probes, plan_probes
from .._tracing.quick import quick_jit
from .cost import (
    Cost,
    dense_factor_cost,
    graph_blocks,
    graph_work,
    limited_memory_seconds,
    product_seconds,
    require_time,
    sparse_factor_cost,
)
from .functions import Evaluation, Functions, Values
from .graph import ProblemGraph
from .structure import REMEDY, Structure, require_room, require_room_for_probes, structure_of

# Up to this many variables a dense Hessian is factored in a tenth of a second, and is worth that.
MAX_DENSE_HESSIAN_SIZE = 2000
# Up to this many rows of J, finding its pattern would cost more than it could save.
FEW_ROWS = 50
# Limited memory's final test takes about this many products, so a smaller Hessian is always formed.
FEW_COLUMNS = 100
# Newton's method is the more reliable, so it is kept if its run takes no more seconds than this.
_PATIENCE = 30.0
# A run of Newton's method takes about this many steps, or the second number if W is constant.
_NEWTON_STEPS = 20, 10
# One with limited memory takes this many. Each step carries news only to a variable's neighbours,
# so it takes the second number more for each unit of the model's diameter.
_LIMITED_STEPS, _STEPS_A_DIAMETER = 500, 10

_TOO_SLOW = "the exact one would take too long to evaluate and factor"
_JACOBIAN_REMEDY = "Give a sum that many constraints share a variable and an equality of its own."


def prepare_derivatives(
    functions: Functions, x: Array, hessian: str | None, seconds: float = math.inf
) -> Functions:
    """Return the functions, ready to give the derivatives that `hessian` asks for.

    If `hessian` is `None`, choose the cheaper kind. Raise `ValueError` if the derivatives would not
    fit in memory, or if one step would take more than `seconds`.
    """
    is_asked = hessian == "limited-memory"
    if (graph := getattr(functions, "graph", None)) is None:
        return functions.prepare_derivatives(x)
    data = functions.given  # type: ignore[attr-defined]
    structure, why = structure_of(graph, data, finds_patterns=not is_asked), "it was asked for"
    if hessian is None:
        why = _reason_for_limited_memory(structure, is_jax(x), seconds)
    if hessian == "exact" or not why:
        require_time_for_exact(structure, is_jax(x), seconds, REMEDY)
        return functions.prepare_derivatives(x)
    jacobian = _jacobian_of(structure)
    jacobian.require(seconds)
    ready = FirstOrder(functions, None, jacobian, why)
    return dataclasses.replace(ready, constant=ready.entries(x)) if structure.constant[0] else ready


def require_time_for_exact(
    structure: Structure, in_program: bool, seconds: float, remedy: str
) -> None:
    """Refuse exact derivatives if one step with them would take more than `seconds`."""
    if seconds < math.inf:
        cost = structure.cost(in_program, _exceeds_limits(seconds))
        # More time is no remedy for a form that does not fit, which `Structure.form` refuses.
        if fits(cost.bytes):
            require_time(cost, seconds, remedy)


def _exceeds_limits(seconds: float) -> Callable[[Cost], bool]:
    """Return a test of whether a cost exceeds the memory limit or the time limit."""
    return lambda cost: not fits(cost.bytes) or cost.overruns(seconds)


def _newton_seconds(exact: Cost, is_constant: bool) -> float:
    """Estimate the time for a whole run with the exact Hessian."""
    return exact.once + _NEWTON_STEPS[is_constant] * exact.step


def is_exact_affordable(functions: Functions, seconds: float) -> bool:
    """Tell whether limited memory was chosen only for speed, and an exact run fits in `seconds`."""
    if not isinstance(functions, FirstOrder) or functions.why != _TOO_SLOW or seconds < _PATIENCE:
        return False
    structure = functions.jacobian.structure

    def is_too_costly(cost: Cost) -> bool:
        return not fits(cost.bytes) or _newton_seconds(cost, structure.constant[1]) > seconds

    return not is_too_costly(structure.cost(False, is_too_costly))


def is_too_slow(exact: Cost, limited: Callable[[], Cost], size: int, is_constant: bool) -> bool:
    """Tell whether a run with the exact Hessian is long, and longer than with limited memory."""
    run = _newton_seconds(exact, is_constant)
    if size <= FEW_COLUMNS or run <= _PATIENCE:
        return False
    # The factor's longest column is about a cross-section of the model.
    steps = _LIMITED_STEPS + _STEPS_A_DIAMETER * size / exact.longest
    return fits((other := limited()).bytes) and run > steps * other.step


def _reason_for_limited_memory(structure: Structure, in_program: bool, seconds: float) -> str:
    """Say why the exact Hessian is the worse choice, or return an empty string."""
    size = structure.size
    if size <= FEW_COLUMNS and seconds == math.inf:
        return ""
    # A constant Hessian is computed once, and gives the answer in a few steps.
    if size > MAX_DENSE_HESSIAN_SIZE and structure.patterns is None and not structure.constant[1]:
        return structure.why_dense
    limited = functools.cache(lambda: _jacobian_of(structure).step_cost(seconds))

    def reason(exact: Cost) -> str:
        if not fits(exact.bytes):
            return "the exact one would not fit in memory"
        if is_too_slow(exact, limited, size, structure.constant[1]):
            return _TOO_SLOW
        if exact.overruns(seconds) and not _exceeds_limits(seconds)(limited()):
            return "one step with the exact one would take longer than `max_seconds`"
        return ""

    return reason(structure.cost(in_program, lambda c: bool(reason(c)) or c.overruns(seconds)))


def _jacobian_of(structure: Structure) -> "_Jacobian":
    """Return the evaluator of J for this structure, which is cached on the graph."""
    if (_Jacobian, structure) not in structure.graph.derived:
        structure.graph.derived[_Jacobian, structure] = _Jacobian(structure)
    return structure.graph.derived[_Jacobian, structure]


class _Jacobian:
    """The evaluation of J without W: by its sparsity pattern, or else row by row."""

    def __init__(self, structure: Structure) -> None:
        self.structure, size = structure, structure.size
        self.graph: ProblemGraph = structure.graph
        self.pattern = None if structure.count <= FEW_ROWS else structure.jacobian_pattern
        self.where = None
        if self.pattern is not None:
            self.where = Sparsity(self.pattern, scipy.sparse.csr_array((size, size), dtype=bool))

    @functools.cached_property
    def probes(self) -> Probes:
        assert self.where is not None
        return plan_probes(self.pattern, self.where.rows, self.where.columns, symmetric=False)

    def step_cost(self, seconds: float) -> Cost:
        """Estimate a limited-memory step's cost, or return a lower bound that exceeds a limit."""
        size, count, exceeds = self.structure.size, self.structure.count, _exceeds_limits(seconds)
        if self.where is None:
            cost, entries, products = dense_factor_cost(count, size), 0, count
        else:
            factoriser = self.where.factoriser

            def factor_cost(analysis: Analysis) -> Cost:
                return sparse_factor_cost(analysis, factoriser.is_allocated)

            analysis = factoriser.analyse_until(lambda part: exceeds(factor_cost(part)))
            if exceeds(cost := factor_cost(analysis)):
                return cost
            cost = cost._replace(bytes=cost.bytes + self.probes.bytes)
            entries, products = analysis.entries, self.probes.products
        constraints, everything = graph_work(self.graph)
        rest = limited_memory_seconds(everything, size + count, entries)
        rest += 0 if self.structure.constant[0] else product_seconds(constraints, products)
        return cost._replace(dense=cost.dense + rest)

    def require(self, seconds: float) -> None:
        """Refuse a Jacobian that would not fit, or whose step would take more than `seconds`."""
        structure = self.structure
        if seconds < math.inf and fits((cost := self.step_cost(seconds)).bytes):
            require_time(cost, seconds, f"No Hessian is formed. {_JACOBIAN_REMEDY}")
        if self.where is None:
            cause = f"The Jacobian is dense, because {structure.why_dense}. {_JACOBIAN_REMEDY}"
            require_memory(dense_bytes(structure.count, structure.size), cause)
        else:
            require_room(self.where, _JACOBIAN_REMEDY)
            require_room_for_probes("Jacobian", self.probes, _JACOBIAN_REMEDY)

    def __call__(self, data: list[Array], x: Array) -> Array:
        """Return the entries of J at `x`."""
        c, pull_back = jax.vjp(lambda x: self.graph.constraints(x, data), x)
        block, _ = graph_blocks(self.graph)

        def transposed(y: Array) -> Array:
            return pull_back(y)[0]

        if self.where is None:
            return map_identity(transposed, c, block)
        columns, rows = self.probes.seeds(x)
        products = map_rows(lambda seed: self.graph.jacobian_times(seed, x, data), columns, block)
        return self.probes.read(products, map_rows(transposed, rows, block))

    @functools.cached_property
    def program(self) -> Callable[[list[Array], Array], Array]:
        return quick_jit(self, self.graph.x.size, self.graph.jaxprs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FirstOrder(Functions):
    """A wrapper whose `derivatives` have the exact J, and W = 0 until secant pairs come.

    `exact` is the wrapped functions, `constant` holds the entries of J if they never
    change, and `why` tells the user why the exact Hessian is not used.
    """

    exact: Any
    constant: Array | None
    jacobian: _Jacobian = dataclasses.field(metadata={"static": True})
    why: str = dataclasses.field(metadata={"static": True})

    is_first_order = True

    @property
    def has_products(self) -> bool:  # type: ignore[override]
        return self.jacobian.graph.has_products

    def __call__(self, x: Array) -> Values:
        return self.exact(x)

    def evaluate(self, x: Array, y: Array | None = None) -> Evaluation:
        return self.exact.evaluate(x, y)

    def products(self, x: Array, weight: Array, y: Array, move: Array) -> tuple[Array, Array]:
        return self.exact.products(x, weight, y, move)

    def entries(self, x: Array) -> Array:
        """Return the entries of J at `x`."""
        if is_jax(x):
            return self.jacobian(self.exact.data, x)
        return jax.device_get(self.jacobian.program(self.exact.data, x))

    def derivatives(self, x: Array, weight: Array, y: Array, size: Array) -> Derivatives:
        entries, where = (
            self.entries(x) if self.constant is None else self.constant,
            self.jacobian.where,
        )
        linear = FewRows(entries) if where is None else Sparse(where, entries, x[:0])
        return LimitedMemory(linear.scale_by_size(size), None, size, xp.zeros_like(weight))

    @property
    def graph_and_form(self) -> tuple[ProblemGraph, _Jacobian]:
        return self.jacobian.graph, self.jacobian

    @property
    def summary(self) -> str:
        where = self.jacobian.where
        rows = "dense" if where is None else f"{len(where.rows):,} entries"
        return f"Jacobian: {rows}.\nHessian: limited memory, because {self.why}."
