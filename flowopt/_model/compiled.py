"""A problem's functions and derivatives, compiled by themselves for a solver in NumPy."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._backend import Array, T
from .._linalg.arrays import epsilon, quasirandom_vector
from .._linalg.sparse import Sparsity
from .._linalg.system import Derivatives
from .._tracing.arguments import shapes
from .._tracing.colouring import Probes
from .._tracing.quick import quick_jit
from . import gauss_newton
from .functions import Evaluation, Functions, Values
from .graph import ProblemGraph
from .structure import Structure, structure_of
from .traced import (
    ArrayPair,
    Entries,
    TracedFunctions,
    assemble_derivatives,
    compressed_products_in_loop,
    gauss_newton_products,
    probes_of,
    read_entries,
)

# A compiler takes a function and example arguments, and returns `None` if it cannot compile it.
# It must be hashable.
Compiler = Callable[..., Callable[..., Any] | None]


class CompiledFunctions(Functions):
    """The functions of a graph, called from NumPy.

    One compiled program evaluates them, and another gives their derivatives.

    Args:
        compiler_for: A function that returns the compiler to try before XLA for a graph, or `None`.
    """

    def __init__(
        self,
        graph: ProblemGraph,
        data: list[ArrayLike],
        compiler_for: Callable[[ProblemGraph], Compiler | None],
    ) -> None:
        self._compiler_for, self._compiler = compiler_for, compiler_for(graph)
        self.graph, self.given, self.data = graph, data, jax.device_put(data)
        self.structure: Structure | None = None
        self.form: Sparsity | None = None
        self.probes: tuple[Probes | None, Probes | None] = None, None
        self.seeds: list[Any] = [None, None]
        self.constants: Entries = None, None
        self._none = cast(Array, np.zeros(graph.count, graph.x.dtype))
        self._last: tuple[Any, Any, Any] = None, None, None
        self._last_fit: tuple[bytes, Entries] = b"", (None, None)

    @property
    def is_fit(self) -> bool:
        return self.structure is not None and self.structure.is_fit

    def __call__(self, x: Array) -> Values:
        f, c, _, _ = self.evaluate(x)
        return Values(f, c[: self.graph.equalities], c[self.graph.equalities :])

    def evaluate(self, x: Array, y: Array | None = None) -> Evaluation:
        # The stages of a step ask about one point in turn. None of them changes an array.
        point, multipliers, found = self._last
        if (y is None or y is multipliers) and (x is point or np.array_equal(x, point)):
            return found
        size, count = x.size, self.graph.count
        flat = cast(
            Array, np.asarray(self._run(_evaluation, (), x, 0, self._none if y is None else y))
        )
        found = Evaluation(flat[0], flat[1 : 1 + count], flat[-2 * size : -size], flat[-size:])
        self._last = x, y, found
        return found

    def products(self, x: Array, weight: Array, y: Array, move: Array) -> tuple[Array, Array]:
        flat = cast(Array, np.asarray(self._run(_products, (), x, weight, y, move)))
        return flat[: -x.size], flat[-x.size :]

    def apply(self, function: Callable[..., T], *arrays: object) -> T:
        if function not in self.graph.derived:
            self.graph.derived[function] = quick_jit(function, 0)
        return jax.device_get(self.graph.derived[function](self.data, *arrays))

    def with_graph(self, graph: ProblemGraph, *more: Array) -> "CompiledFunctions":
        return CompiledFunctions(graph, [*self.given, *more], self._compiler_for)

    def prepare_derivatives(self, x: Array) -> "CompiledFunctions":
        """Choose the form of J and W, evaluate any that is constant, and return `self`.

        This changes the object in place. A sparsity pattern is checked at `x` on first use;
        if it misses entries, it is discarded with a warning, and dense matrices are used.
        """
        self.structure = structure = structure_of(self.graph, self.given)
        self.form = structure.form(in_program=False)  # type: ignore[assignment]
        self.probes = probes_of(structure, self.form)
        # XLA would fuse seeds that it made itself into each of their uses.
        self.seeds = jax.device_put([plan and plan.seeds(x) for plan in self.probes])
        self.constants = self._entries(structure.constant, x, 1, self._none)
        if self.form is not None and not structure.is_checked:
            structure.is_checked = True
            if not self._is_complete(self.form, x):
                structure.discard_patterns()
                return self.prepare_derivatives(x)
        return self

    def _is_complete(self, where: Sparsity, x: Array) -> bool:
        """Tell whether the sparsity pattern holds all the entries of J and W at `x`.

        Each sparse matrix times one direction must match the true directional derivative.
        """
        direction, y = quasirandom_vector(x), quasirandom_vector(self._none)
        along = jax.device_put(
            [(np.broadcast_to(direction, columns.shape), rows) for columns, rows in self.seeds]
        )
        is_constant = tuple(constant is not None for constant in self.constants)
        varying = tuple(not flag for flag in is_constant)

        def merge(first: Sequence[Array | None], second: Sequence[Array | None]) -> list[Array]:
            return [cast(Array, b) if a is None else a for a, b in zip(first, second, strict=True)]

        jacobian, upper = merge(self.constants, self._entries(varying, x, 1, y))
        truths = merge(
            self._run_products(is_constant, along, x, 1, self._none),
            self._run_products(varying, along, x, 1, y),
        )
        matrices = where.matrix(jacobian), where.symmetric(upper)
        # Entries that cancel may hide far larger terms, so the scale is that of the whole matrix.
        return not any(
            np.any(
                abs(matrix @ direction - products[0])
                > epsilon(x) ** 0.4 * np.nanmax(abs(matrix) @ abs(direction), initial=0)
            )
            for matrix, (products, _) in zip(matrices, truths, strict=True)
        )

    def derivatives(self, x: Array, weight: Array, y: Array, size: Array) -> Derivatives:
        wanted = tuple(constant is None for constant in self.constants)
        return assemble_derivatives(
            self.form, self.constants, self._entries(wanted, x, weight, y), weight, size
        )

    def gauss_newton(self, x: Array, weight: Array, y: Array, size: Array) -> Derivatives:
        # A run's start and its first step ask about the same point.
        key, wanted = np.hstack([x, weight, y]).tobytes(), (self.constants[0] is None, True)
        if key != self._last_fit[0]:
            found = self._run(gauss_newton_products, (wanted,), x, weight, y, self.seeds)
            self._last_fit = key, read_entries(self.probes, jax.tree.map(np.asarray, found))
        return assemble_derivatives(self.form, self.constants, self._last_fit[1], weight, size)

    def residual_curvature(self, x: Array, move: Array) -> Array:
        return cast(Array, np.asarray(self._run(_residual_curvature, (), x, 0, self._none, move)))

    @property
    def graph_and_form(self) -> tuple[ProblemGraph, Sparsity | None]:
        return self.graph, self.form

    @property
    def summary(self) -> str:
        return "" if self.structure is None else self.structure.describe(self.form)

    def _entries(
        self, wanted: Sequence[bool], x: Array, weight: Array | float, y: Array
    ) -> Entries:
        """Return the entries of J and of W, with `None` for a matrix that is not `wanted`."""
        return read_entries(self.probes, self._run_products(wanted, self.seeds, x, weight, y))

    def _run_products(
        self,
        wanted: Sequence[bool],
        seeds: Sequence[ArrayPair | None],
        x: Array,
        weight: Array | float,
        y: Array,
    ) -> list[Array | None]:
        """Return J and W times their `seeds`, with `None` for a matrix that is not `wanted`."""
        if not any(wanted):
            return [None, None]
        return jax.tree.map(
            np.asarray, self._run(_compressed_products, (wanted,), x, weight, y, seeds)
        )

    def _run(
        self,
        function: Callable[..., object],
        fixed: tuple,
        x: Array,
        weight: Array | float,
        y: Array,
        *more: object,
    ) -> Any:
        """Run the program for `function`, compiling it on first use. `fixed` is static."""
        arguments = np.concatenate([x, [weight], y], dtype=self.graph.x.dtype), self.data, *more
        # The seeds' number changes with the sparsity.
        seeds, structure = jax.tree.flatten(more)
        key = function, fixed, structure, shapes(seeds), self._compiler
        if (program := self.graph.derived.get(key)) is None:
            program = self.graph.derived[key] = self._compile(function, fixed, arguments)
        return program(*arguments)

    def _compile(
        self, function: Callable[..., object], fixed: tuple, arguments: tuple
    ) -> Callable[..., object]:
        """Compile a function of the graph with the preferred compiler, or else with XLA.

        If the preferred compiler declines, the graph is marked so that it is not tried again.
        """
        graph, size = self.graph, self.graph.x.size

        def flat(
            function: Callable[..., object], numbers: Array, data: list[ArrayLike], *more: object
        ) -> object:
            vectors = numbers[:size], numbers[size], numbers[size + 1 :]
            return function(graph, data, *fixed, *more, *vectors)

        if self._compiler is not None and not graph.derived.get("needs XLA"):
            in_turn = _IN_LOOPS.get(function, function)
            if (
                program := self._compiler(functools.partial(flat, in_turn), *arguments)
            ) is not None:
                return program
            graph.derived["needs XLA"] = True
        return quick_jit(
            functools.partial(flat, function),
            max(size, gauss_newton.long_count(graph)),
            graph.jaxprs,
        )


def _evaluation(
    graph: ProblemGraph, data: list[ArrayLike], x: Array, weight: Array, y: Array
) -> Array:
    return jnp.hstack(TracedFunctions(graph, data).evaluate(x, y))


def _products(
    graph: ProblemGraph, data: list[ArrayLike], move: Array, x: Array, weight: Array, y: Array
) -> Array:
    return jnp.hstack(TracedFunctions(graph, data).products(x, weight, y, move))


def _residual_curvature(
    graph: ProblemGraph, data: list[ArrayLike], move: Array, x: Array, weight: Array, y: Array
) -> Array:
    return gauss_newton.residual_curvature(graph, data, x, move)


def _compressed_products(graph: ProblemGraph, data: list[ArrayLike], *rest: Any) -> list[Array]:
    """Return the products from which the entries of J and W are read."""
    return TracedFunctions(graph, data).compressed_products(*rest)


# These programs have another form for flowopt's own compiler.
_IN_LOOPS: dict[Callable[..., object], Callable[..., object]] = {
    _compressed_products: compressed_products_in_loop,
    gauss_newton_products: functools.partial(gauss_newton_products, in_loops=True),
}
