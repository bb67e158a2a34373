"""A problem's functions and derivatives, as parts of a traced program.

J is the Jacobian of the constraints c, and W is the Hessian of weight·f + y·c. A sparse matrix is
recovered from its products with a few *seeds*, one for each colour of its columns.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._backend import T
from .._linalg.band import Band
from .._linalg.banded import Banded
from .._linalg.blocks import map_identity, map_rows
from .._linalg.dense import MAX_ENTRYWISE_SIZE
from .._linalg.sparse import Sparse, Sparsity
from .._linalg.system import Dense, Derivatives
from .._tracing.colouring import Probes
from . import gauss_newton
from .cost import graph_blocks
from .functions import Evaluation, Functions, Values
from .graph import ProblemGraph
from .structure import Structure, structure_of

Linear = Callable[[Array], Array]
# A sparse matrix A has two arrays of seeds, and two of products: one for A, and one for Aᵀ.
ArrayPair = tuple[Array, Array]
# These are the entries of J and of W, where they are known.
Entries = tuple[Array | None, Array | None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TracedFunctions(Functions):
    """The functions of a graph, called from a program that JAX is tracing.

    Attributes:
        structure, form: The derivatives' structure and their form of storage, once prepared.
        constants: The entries of J, and those of W for a weight of 1, where they are constant.
    """

    graph: ProblemGraph = dataclasses.field(metadata={"static": True})
    data: list[ArrayLike]
    structure: Structure | None = dataclasses.field(default=None, metadata={"static": True})
    form: Band | Sparsity | None = dataclasses.field(default=None, metadata={"static": True})
    constants: Entries = (None, None)

    @property
    def given(self) -> list[ArrayLike]:
        """The `data` as they were given, under the name that `CompiledFunctions` has for them."""
        return self.data

    @property
    def is_fit(self) -> bool:
        return self.structure is not None and self.structure.is_fit

    def __call__(self, x: Array) -> Values:
        f, g, h = (part(x, *self.data) for part in self.graph.parts)
        return Values(f[0], g, h)

    def evaluate(self, x: Array, y: Array | None = None) -> Evaluation:
        return _evaluation(self.graph, self.data, x, y)

    def products(self, x: Array, weight: Array, y: Array, move: Array) -> tuple[Array, Array]:
        return _products(self.graph, self.data, x, weight, y, move)

    def apply(self, function: Callable[..., T], *arrays: object) -> T:
        return function(self.data, *arrays)

    def with_graph(self, graph: ProblemGraph, *more: ArrayLike) -> "TracedFunctions":
        return TracedFunctions(graph, [*self.data, *more])

    def prepare_derivatives(self, x: Array) -> "TracedFunctions":
        structure = structure_of(self.graph, self.data)
        ready = TracedFunctions(self.graph, self.data, structure, structure.form(in_program=True))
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
        return assemble_derivatives(
            self.form, self.constants, self.entries(wanted, x, weight, y), weight, size
        )

    def gauss_newton(self, x: Array, weight: Array, y: Array, size: Array) -> Derivatives:
        graph, data = self.graph, self.data
        if isinstance(self.form, Band):
            jacobian = jax.linearize(lambda x: graph.constraints(x, data), x)[1]
            hessian = gauss_newton.product(graph, data, x, weight, y)
            return Banded.probe(self.form, lambda move: (jacobian(move), hessian(move)), size)
        probes, wanted = probes_of(self.structure, self.form), (self.constants[0] is None, True)
        seeds = [plan and plan.seeds(x) for plan in probes]
        found = read_entries(
            probes, gauss_newton_products(graph, data, wanted, seeds, x, weight, y)
        )
        return assemble_derivatives(self.form, self.constants, found, weight, size)

    def residual_curvature(self, x: Array, move: Array) -> Array:
        return gauss_newton.residual_curvature(self.graph, self.data, x, move)

    def entries(self, wanted: Sequence[bool], x: Array, weight: Array, y: Array) -> Entries:
        """Return the entries of J and of W, with `None` for a matrix that is not `wanted`."""
        probes = probes_of(self.structure, self.form)
        found = self.compressed_products(wanted, [p and p.seeds(x) for p in probes], x, weight, y)
        return read_entries(probes, found)

    def compressed_products(
        self,
        wanted: Sequence[bool],
        seeds: Sequence[ArrayPair | None],
        x: Array,
        weight: Array,
        y: Array,
    ) -> list[Any]:
        """Multiply J and W by their `seeds`. Return the whole of a matrix that has no seeds."""
        graph, data, blocks = self.graph, self.data, graph_blocks(self.graph)

        def jacobian(direction: Array) -> Array:
            return graph.jacobian_times(direction, x, data)

        def transposed(y: Array) -> Array:
            return graph.transpose_times(y, x, data)

        def hessian(direction: Array) -> Array:
            return graph.hessian_times(direction, x, weight, y, data)

        def probe(index: int, forward: Linear, backward: Linear) -> Array | ArrayPair | None:
            if not wanted[index]:
                return None
            if (given := seeds[index]) is None:
                # Gathers and scatters are far quicker with many directions along the last axis.
                axis = int(x.size > MAX_ENTRYWISE_SIZE)
                return map_identity(forward, x, blocks[index], axis)
            columns, rows = given
            products = map_rows(forward, columns, blocks[index])
            return products, map_rows(backward, rows, blocks[index]) if rows.size else x[:0]

        return [probe(0, jacobian, transposed), probe(1, hessian, hessian)]


def compressed_products_in_loop(
    graph: ProblemGraph,
    data: list[ArrayLike],
    wanted: Sequence[bool],
    seeds: Sequence[ArrayPair | None],
    x: Array,
    weight: Array,
    y: Array,
) -> list[Any]:
    """Compute `TracedFunctions.compressed_products` by a loop over the seeds.

    The loop's code is the same for any number of seeds. Only the Hessian of a least-squares fit of
    a few parameters to many points is unrolled.
    """

    def constraints(x: Array) -> Array:
        return graph.constraints(x, data)

    def gradient(x: Array) -> Array:
        return weight * jax.grad(graph.objective)(x, data) + graph.transpose_times(y, x, data)

    def probe(function: Linear, given: ArrayPair | None, is_symmetric: bool) -> Array | ArrayPair:
        forward, places = jax.linearize(function, x)[1], jnp.arange(x.size)
        if given is None and is_symmetric and gauss_newton.is_long_fit(graph):
            return gauss_newton.unrolled_hessian(forward, x)
        if given is None:
            return jax.lax.map(lambda k: forward((places == k).astype(x.dtype)), places)
        columns, rows = given
        backward = forward if is_symmetric else lambda y: graph.transpose_times(y, x, data)
        return jax.lax.map(forward, columns), jax.lax.map(backward, rows) if rows.size else x[:0]

    return [
        probe(function, seeds[k], function is gradient) if wanted[k] else None
        for k, function in enumerate((constraints, gradient))
    ]


def gauss_newton_products(
    graph: ProblemGraph,
    data: list[ArrayLike],
    wanted: Sequence[bool],
    seeds: Sequence[ArrayPair | None],
    x: Array,
    weight: Array,
    y: Array,
    in_loops: bool = False,
) -> list[Any]:
    """Compute `TracedFunctions.compressed_products`, with the Gauss–Newton Hessian for W.

    That holds no entry that W lacks, so the same seeds serve. `in_loops` asks for the code that
    suits flowopt's compiler, and not XLA.
    """
    arguments, block = ((wanted[0], False), seeds, x, weight, y), graph_blocks(graph)[1]
    if in_loops:
        jacobian, _ = compressed_products_in_loop(graph, data, *arguments)
    else:
        jacobian, _ = TracedFunctions(graph, data).compressed_products(*arguments)
    if (given := seeds[1]) is None:
        return [jacobian, gauss_newton.matrix(graph, data, x, weight, y, in_loops)]
    times, (columns, rows) = gauss_newton.product(graph, data, x, weight, y), given
    apply = jax.lax.map if in_loops else functools.partial(map_rows, block=block)
    return [jacobian, (apply(times, columns), apply(times, rows) if rows.size else x[:0])]


def probes_of(
    structure: Structure | None, form: Band | Sparsity | None
) -> tuple[Probes | None, Probes | None]:
    """Return the plans for reading J and W from products, or `None` for dense matrices."""
    return (None, None) if structure is None or form is None else structure.probes


def read_entries(probes: Sequence[Probes | None], products: list[Any]) -> Entries:
    """Recover the entries of J and W from `TracedFunctions.compressed_products`."""
    jacobian, hessian = (
        found if plan is None or found is None else plan.read(*found)
        for plan, found in zip(probes, products, strict=True)
    )
    return jacobian, hessian


# A solve evaluates the functions in dozens of places, which share one trace through `jit`.
@jax.jit
def _evaluation(
    graph: ProblemGraph, data: list[ArrayLike], x: Array, y: Array | None
) -> Evaluation:
    f, gradient = jax.value_and_grad(graph.objective)(x, data)
    if y is None:
        return Evaluation(f, graph.constraints(x, data), gradient, cast(Array, None))
    c, transposed = jax.vjp(lambda x: graph.constraints(x, data), x)
    return Evaluation(f, c, gradient, transposed(y)[0])


@jax.jit
def _products(
    graph: ProblemGraph, data: list[ArrayLike], x: Array, weight: Array, y: Array, move: Array
) -> tuple[Array, Array]:
    return graph.jacobian_times(move, x, data), graph.hessian_times(move, x, weight, y, data)


def assemble_derivatives(
    form: Any, constants: Entries, entries: Entries, weight: Array, size: Array
) -> Derivatives:
    """Build the derivatives from the matrices that are constant and the entries of the others."""
    jacobian = cast(Array, entries[0]) if constants[0] is None else constants[0]
    hessian = cast(Array, entries[1]) if constants[1] is None else weight * constants[1]
    if form is None:
        return Dense(jacobian, hessian).scale_by_size(size)
    return Sparse(form, jacobian, hessian).scale_by_size(size)
