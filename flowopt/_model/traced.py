"""A problem's functions and derivatives, as parts of a traced program."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.band import Band
from .._linalg.banded import Banded
from .._linalg.dense import SMALL_SIZE
from .._linalg.sparse import Sparse, Sparsity
from .._linalg.system import Dense, Derivatives
from .._tracing.colouring import Probes
from .._tracing.work import map_identity, map_rows
from .cost import graph_blocks
from .functions import Evaluation, Functions, Values
from .graph import Graph
from .structure import Structure, structure_of

Linear = Callable[[Array], Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traced(Functions):
    """A graph with its data.

    Attributes:
        structure, form: Once `prepared`, what the graph shows, and how derivatives are stored.
        constants: The entries of J, and those of W for a weight of 1, where they are constant.
    """

    graph: Graph = dataclasses.field(metadata={"static": True})
    data: list[Any]
    structure: Structure | None = dataclasses.field(default=None, metadata={"static": True})
    form: Band | Sparsity | None = dataclasses.field(default=None, metadata={"static": True})
    constants: tuple[Array | None, Array | None] = (None, None)

    @property
    def given(self) -> list[Any]:
        return self.data

    def __call__(self, x: Array) -> Values:
        f, g, h = (part(x, *self.data) for part in self.graph.parts)
        return Values(f[0], g, h)

    def evaluate(self, x: Array, y: Array | None = None) -> Evaluation:
        return _evaluation(self.graph, self.data, x, y)

    def products(self, x: Array, weight: Array, y: Array, move: Array) -> tuple[Array, Array]:
        return _products(self.graph, self.data, x, weight, y, move)

    def apply(self, function: Callable[..., Any], *arrays: Any) -> Any:
        return function(self.data, *arrays)

    def on(self, graph: Graph, *more: Any) -> "Traced":
        """Another graph, with these data and some more."""
        return Traced(graph, [*self.data, *more])

    def prepared(self, x: Array) -> "Traced":
        structure = structure_of(self.graph, self.data)
        ready = Traced(self.graph, self.data, structure, structure.form(in_program=True))
        if isinstance(ready.form, Band):
            return ready
        one, none = jnp.ones((), x.dtype), jnp.zeros(self.graph.count, x.dtype)
        return dataclasses.replace(ready, constants=ready.entries(structure.constant, x, one, none))

    def derivatives(self, x: Array, weight: Array, y: Array, size: Array) -> Derivatives:
        if isinstance(self.form, Band):

            def both(x: Array) -> tuple[Array, Array]:
                found = self.evaluate(x, y)
                return found.c, weight * found.gradient + found.constraint_gradient

            return Banded.probe(self.form, jax.linearize(both, x)[1], size)
        wanted = tuple(constant is None for constant in self.constants)
        return assembled(
            self.form, self.constants, self.entries(wanted, x, weight, y), weight, size
        )

    def entries(self, wanted: Any, x: Array, weight: Array, y: Array) -> tuple[Any, Any]:
        """Those of J and of W, dense or sparse; `None` for one that is not `wanted`."""
        probes = probes_of(self.structure, self.form)
        found = self.compressed(wanted, [p and p.seeds(x) for p in probes], x, weight, y)
        return read(probes, found)

    def compressed(self, wanted: Any, seeds: Any, x: Array, weight: Array, y: Array) -> list[Any]:
        """Of J and of W with their `seeds`, or the whole matrix where those are `None`."""
        graph, data, blocks = self.graph, self.data, graph_blocks(self.graph)

        def jacobian(direction: Array) -> Array:
            return graph.jacobian_times(direction, x, data)

        def transposed(y: Array) -> Array:
            return graph.transpose_times(y, x, data)

        def hessian(direction: Array) -> Array:
            return graph.hessian_times(direction, x, weight, y, data)

        def probe(index: int, forward: Linear, backward: Linear) -> Any:
            if not wanted[index]:
                return None
            if seeds[index] is None:
                # Gathers and scatters are far quicker with many directions along the last axis.
                axis = int(x.size > SMALL_SIZE)
                return map_identity(forward, x, blocks[index], axis)
            columns, rows = seeds[index]
            products = map_rows(forward, columns, blocks[index])
            return products, map_rows(backward, rows, blocks[index]) if rows.size else x[:0]

        return [probe(0, jacobian, transposed), probe(1, hessian, hessian)]


def compressed_in_turn(
    graph: Graph, data: list[Any], wanted: Any, seeds: Any, x: Array, weight: Array, y: Array
) -> list[Any]:
    """`Traced.compressed` as a loop over the seeds, whose code does not grow with their number."""

    def constraints(x: Array) -> Array:
        return graph.constraints(x, data)

    def gradient(x: Array) -> Array:
        return weight * jax.grad(graph.objective)(x, data) + graph.transpose_times(y, x, data)

    def probe(function: Linear, given: Any, is_symmetric: bool) -> Any:
        forward, places = jax.linearize(function, x)[1], jnp.arange(x.size)
        if given is None:
            return jax.lax.map(lambda k: forward((places == k).astype(x.dtype)), places)
        columns, rows = given
        backward = forward if is_symmetric else lambda y: graph.transpose_times(y, x, data)
        return jax.lax.map(forward, columns), jax.lax.map(backward, rows) if rows.size else x[:0]

    return [
        probe(function, seeds[k], function is gradient) if wanted[k] else None
        for k, function in enumerate((constraints, gradient))
    ]


def probes_of(structure: Structure | None, form: Any) -> tuple[Probes | None, Probes | None]:
    return (None, None) if structure is None or form is None else structure.probes


def read(probes: Any, products: list[Any]) -> tuple[Any, Any]:
    """The entries of J and of W, from what `Traced.compressed` gives."""
    jacobian, hessian = (
        found if plan is None or found is None else plan.read(*found)
        for plan, found in zip(probes, products, strict=True)
    )
    return jacobian, hessian


# A solve asks in dozens of places, which then share one trace.
@jax.jit
def _evaluation(graph: Graph, data: list[Any], x: Array, y: Array | None) -> Evaluation:
    f, gradient = jax.value_and_grad(graph.objective)(x, data)
    if y is None:
        return Evaluation(f, graph.constraints(x, data), gradient, None)
    c, transposed = jax.vjp(lambda x: graph.constraints(x, data), x)
    return Evaluation(f, c, gradient, transposed(y)[0])


@jax.jit
def _products(
    graph: Graph, data: list[Any], x: Array, weight: Array, y: Array, move: Array
) -> tuple[Array, Array]:
    return graph.jacobian_times(move, x, data), graph.hessian_times(move, x, weight, y, data)


def assembled(form: Any, constants: Any, entries: Any, weight: Any, size: Any) -> Derivatives:
    """The derivatives, from their constant entries and the others."""
    jacobian = entries[0] if constants[0] is None else constants[0]
    hessian = entries[1] if constants[1] is None else weight * constants[1]
    if form is None:
        return Dense(jacobian, hessian).sized(size)
    return Sparse(form, jacobian, hessian).sized(size)
