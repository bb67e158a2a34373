"""A problem's functions and derivatives, compiled by themselves for a solver in NumPy."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._linalg.arrays import epsilon, scattered
from .._linalg.sparse import Sparsity
from .._linalg.system import Derivatives
from .._tracing.arguments import shapes
from .._tracing.quick import quick_jit
from .functions import Evaluation, Functions, Values
from .graph import Graph
from .structure import Structure, structure_of
from .traced import Traced, assembled, compressed_in_turn, probes_of, read

# Compiles a function for arguments like these, or declines with `None`. It can be hashed.
Compiler = Callable[..., Callable[..., Any] | None]


class Compiled(Functions):
    """A graph with its data. One program evaluates it, and one gives its derivatives.

    Args:
        compiler_for: Gives the compiler to try before XLA for a graph, if there is one.
    """

    def __init__(
        self, graph: Graph, data: list[Any], compiler_for: Callable[[Graph], Compiler | None]
    ) -> None:
        self._compiler_for, self._compiler = compiler_for, compiler_for(graph)
        self.graph, self.given, self.data = graph, data, jax.device_put(data)
        self.structure: Structure | None = None
        self.form: Sparsity | None = None
        self.probes: Any = None, None
        self.seeds: Any = [None, None]
        self.constants: tuple[Any, Any] = None, None
        self._none = np.zeros(graph.count, graph.x.dtype)
        self._last: tuple[Any, Any, Any] = None, None, None

    def __call__(self, x: np.ndarray) -> Values:
        f, c, _, _ = self.evaluate(x)
        return Values(f, c[: self.graph.equalities], c[self.graph.equalities :])

    def evaluate(self, x: np.ndarray, y: np.ndarray | None = None) -> Evaluation:
        # The stages of a step ask about one point in turn. None of them changes an array.
        point, multipliers, found = self._last
        if (y is None or y is multipliers) and (x is point or np.array_equal(x, point)):
            return found
        size, count = x.size, self.graph.count
        flat = np.asarray(self._run(_evaluation, (), x, 0, self._none if y is None else y))
        found = Evaluation(flat[0], flat[1 : 1 + count], flat[-2 * size : -size], flat[-size:])
        self._last = x, y, found
        return found

    def products(self, x: np.ndarray, weight: Any, y: np.ndarray, move: Any) -> tuple[Any, Any]:
        flat = np.asarray(self._run(_products, (), x, weight, y, move))
        return flat[: -x.size], flat[-x.size :]

    def apply(self, function: Callable[..., Any], *arrays: Any) -> Any:
        if function not in self.graph.derived:
            self.graph.derived[function] = quick_jit(function, 0)
        return jax.device_get(self.graph.derived[function](self.data, *arrays))

    def on(self, graph: Graph, *more: Any) -> "Compiled":
        """Another graph, with these data and some more."""
        return Compiled(graph, [*self.given, *more], self._compiler_for)

    def prepared(self, x: np.ndarray) -> "Compiled":
        self.structure = structure = structure_of(self.graph, self.given)
        self.form = structure.form(in_program=False)  # type: ignore[assignment]
        self.probes = probes_of(structure, self.form)
        # XLA would fuse seeds that it made itself into each of their uses.
        self.seeds = jax.device_put([plan and plan.seeds(x) for plan in self.probes])
        self.constants = self._entries(structure.constant, x, 1, self._none)
        if self.form is not None and not structure.is_checked:
            structure.is_checked = True
            if not self._is_complete(self.form, x):
                structure.distrust()
                return self.prepared(x)
        return self

    def _is_complete(self, where: Sparsity, x: np.ndarray) -> bool:
        """Whether the entries that were found account for a directional derivative."""
        direction, y = scattered(x), scattered(self._none)
        along = jax.device_put(
            [(np.broadcast_to(direction, columns.shape), rows) for columns, rows in self.seeds]
        )
        is_constant = tuple(constant is not None for constant in self.constants)
        varying = tuple(not flag for flag in is_constant)

        def both(first: Any, second: Any) -> list[Any]:
            return [b if a is None else a for a, b in zip(first, second, strict=True)]

        jacobian, upper = both(self.constants, self._entries(varying, x, 1, y))
        truths = both(
            self._compressed(is_constant, along, x, 1, self._none),
            self._compressed(varying, along, x, 1, y),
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

    def derivatives(self, x: np.ndarray, weight: Any, y: np.ndarray, size: Any) -> Derivatives:
        wanted = tuple(constant is None for constant in self.constants)
        return assembled(
            self.form, self.constants, self._entries(wanted, x, weight, y), weight, size
        )

    @property
    def home(self) -> tuple[Graph, Any]:
        return self.graph, self.form

    @property
    def summary(self) -> str:
        return "" if self.structure is None else self.structure.describe(self.form)

    def _entries(self, wanted: Any, x: np.ndarray, weight: Any, y: np.ndarray) -> tuple[Any, Any]:
        return read(self.probes, self._compressed(wanted, self.seeds, x, weight, y))

    def _compressed(self, wanted: Any, seeds: Any, x: np.ndarray, weight: Any, y: Any) -> list[Any]:
        if not any(wanted):
            return [None, None]
        return jax.tree.map(np.asarray, self._run(_compressed, (wanted,), x, weight, y, seeds))

    def _run(
        self, function: Callable[..., Any], fixed: tuple, x: Any, weight: Any, y: Any, *more: Any
    ) -> Any:
        arguments = np.concatenate([x, [weight], y], dtype=self.graph.x.dtype), self.data, *more
        # The seeds' number changes with the sparsity.
        seeds, structure = jax.tree.flatten(more)
        key = function, fixed, structure, shapes(seeds), self._compiler
        if (program := self.graph.derived.get(key)) is None:
            program = self.graph.derived[key] = self._compile(function, fixed, arguments)
        return program(*arguments)

    def _compile(self, function: Callable[..., Any], fixed: tuple, arguments: Any) -> Any:
        """Compile a function of the graph, by XLA if the other compiler has once declined."""
        graph, size = self.graph, self.graph.x.size

        def flat(function: Callable[..., Any], numbers: Any, data: list[Any], *more: Any) -> Any:
            vectors = numbers[:size], numbers[size], numbers[size + 1 :]
            return function(graph, data, *fixed, *more, *vectors)

        if self._compiler is not None and not graph.derived.get("needs XLA"):
            in_turn = compressed_in_turn if function is _compressed else function
            if (
                program := self._compiler(functools.partial(flat, in_turn), *arguments)
            ) is not None:
                return program
            graph.derived["needs XLA"] = True
        return quick_jit(functools.partial(flat, function), size, graph.jaxprs)


def _evaluation(graph: Graph, data: list[Any], x: Any, weight: Any, y: Any) -> Any:
    return jnp.hstack(Traced(graph, data).evaluate(x, y))


def _products(graph: Graph, data: list[Any], move: Any, x: Any, weight: Any, y: Any) -> Any:
    return jnp.hstack(Traced(graph, data).products(x, weight, y, move))


def _compressed(graph: Graph, data: list[Any], *rest: Any) -> Any:
    return Traced(graph, data).compressed(*rest)
