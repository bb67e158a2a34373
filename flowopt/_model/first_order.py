"""A problem's functions with their first derivatives only, and the choice to do without more."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse

from .._backend import Array, is_jax, xp
from .._linalg.low_rank import FewRows, LimitedMemory
from .._linalg.resources import dense_bytes, memory_limit, require_memory
from .._linalg.sparse import Sparse, Sparsity
from .._linalg.system import Derivatives
from .._tracing.colouring import plan
from .._tracing.quick import quick_jit
from .functions import Evaluation, Functions, Values
from .graph import Graph
from .structure import Structure, require_room, structure_of

# Up to this many variables a dense Hessian is factored in a tenth of a second, and is worth that.
_LARGEST_DENSE = 2000
# Up to this many rows of J, finding its pattern would cost more than it could save.
_FEW_ROWS = 50


def prepared(functions: Functions, x: Array, hessian: str | None) -> Functions:
    """The functions, ready to give the derivatives that `hessian` asks for, or else the cheaper."""
    if hessian == "exact" or (graph := getattr(functions, "graph", None)) is None:
        return functions.prepared(x)
    data = functions.given  # type: ignore[attr-defined]
    structure = structure_of(graph, data, finds_patterns=hessian is None)
    if hessian is None and not _is_too_dense(structure):
        return functions.prepared(x)
    if (_Jacobian, structure) not in graph.derived:
        graph.derived[_Jacobian, structure] = _Jacobian(structure)
    why = "it was asked for" if hessian else structure.why_dense
    ready = FirstOrder(functions, None, graph.derived[_Jacobian, structure], why)
    return dataclasses.replace(ready, constant=ready.entries(x)) if structure.constant[0] else ready


def _is_too_dense(structure: Structure) -> bool:
    if structure.size <= _LARGEST_DENSE or structure.patterns is not None:
        return False
    # A constant Hessian is computed once, and gives the answer in a few steps.
    fits = dense_bytes(structure.size, structure.count) <= memory_limit()
    return not (structure.constant[1] and fits)


class _Jacobian:
    """How J is computed and stored: by its pattern, or else row by row."""

    def __init__(self, structure: Structure) -> None:
        size, count = structure.size, structure.count
        self.graph: Graph = structure.graph
        pattern = None if count <= _FEW_ROWS else structure.jacobian_pattern
        self.where = None
        if pattern is not None:
            self.where = Sparsity(pattern, scipy.sparse.csr_array((size, size), dtype=bool))
            require_room(self.where)
            self.probes = plan(pattern, self.where.rows, self.where.columns, symmetric=False)
        else:
            remedy = "Give a sum that many constraints share a variable and an equality of its own."
            cause = f"The Jacobian is dense, because {structure.why_dense}. {remedy}"
            require_memory(dense_bytes(count, size), cause)

    def __call__(self, data: list[Any], x: Array) -> Array:
        c, transposed = jax.vjp(lambda x: self.graph.constraints(x, data), x)
        if self.where is None:
            return jax.vmap(transposed)(jnp.eye(c.size, dtype=x.dtype))[0]
        columns, rows = self.probes.seeds(x)
        products = jax.vmap(lambda column: self.graph.jacobian_times(column, x, data))(columns)
        return self.probes.read(products, jax.vmap(transposed)(rows)[0])

    @functools.cached_property
    def compiled(self) -> Any:
        return quick_jit(self, self.graph.x.size, self.graph.jaxprs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FirstOrder(Functions):
    """Its `derivatives` have the exact J, and W = 0 until the solver gives them its pairs."""

    exact: Any
    constant: Array | None
    jacobian: _Jacobian = dataclasses.field(metadata={"static": True})
    why: str = dataclasses.field(metadata={"static": True})

    is_first_order = True

    def __call__(self, x: Array) -> Values:
        return self.exact(x)

    def evaluate(self, x: Array, y: Array | None = None) -> Evaluation:
        return self.exact.evaluate(x, y)

    def products(self, x: Array, weight: Array, y: Array, move: Array) -> tuple[Array, Array]:
        return self.exact.products(x, weight, y, move)

    def entries(self, x: Array) -> Array:
        if is_jax(x):
            return self.jacobian(self.exact.data, x)
        return jax.device_get(self.jacobian.compiled(self.exact.data, x))

    def derivatives(self, x: Array, weight: Array, y: Array, size: Array) -> Derivatives:
        entries, where = (
            self.entries(x) if self.constant is None else self.constant,
            self.jacobian.where,
        )
        linear = FewRows(entries) if where is None else Sparse(where, entries, x[:0])
        return LimitedMemory(linear.sized(size), None, size, xp.zeros_like(weight))

    @property
    def home(self) -> tuple[Graph, Any]:
        return self.jacobian.graph, self.jacobian

    @property
    def summary(self) -> str:
        where = self.jacobian.where
        rows = "dense" if where is None else f"{len(where.rows):,} entries"
        return f"Jacobian: {rows}.\nHessian: limited memory, because {self.why}."
