"""Passing the large arrays that functions close over to their programs, as data.

XLA copies a constant many times over for each program that holds it, and aborts the process if one
of those allocations fails.
"""

import dataclasses
import functools
import types
import weakref
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._linalg.resources import require_memory
from .._tracing.building import with_build_settings
from .._tracing.constants import is_numeric
from .._tracing.interpreter import interpret
from .._tracing.jaxprs import Equation, Jaxpr, JaxprLike, called_jaxpr, unwrap_jaxpr
from .graph import ProblemGraph

# From this many bytes on, copying a constant takes longer than tracing the functions again.
_LARGE = 2**25
# Compiling a whole solve takes up to about this many copies of each constant.
_COPIES_IN_A_PROGRAM = 4


class Constant(jax.ShapeDtypeStruct):
    """The shape of a datum that never changes. Sparsity patterns may rely on its `value`."""

    value: Array | np.ndarray

    def __init__(self, value: Array | np.ndarray) -> None:
        super().__init__(value.shape, jax.dtypes.canonicalize_dtype(value.dtype))
        object.__setattr__(self, "value", value)


@dataclasses.dataclass(eq=False)
class _WithConstants:
    """A graph that takes its large constants as data, and those constants."""

    graph: ProblemGraph
    arrays: list[Array]


def pass_large_constants(
    graph: ProblemGraph, data: list[ArrayLike]
) -> tuple[ProblemGraph, list[ArrayLike]]:
    """Return a graph that takes its large constants as arguments, and its extended data.

    A graph that has none, or that has captured outer tracers, is returned unchanged.
    """
    if graph.captured:
        return graph, data
    if _WithConstants not in graph.derived:
        graph.derived[_WithConstants] = _with_constants_as_data(graph)
    passed = graph.derived[_WithConstants]
    return (graph, data) if passed is None else (passed.graph, [*data, *passed.arrays])


def require_room_in_program(graph: ProblemGraph) -> None:
    """Refuse to compile a whole solve if the copies of its constants would not fit."""
    if size := sum(v.size * v.dtype.itemsize for v in graph.data if isinstance(v, Constant)):
        cause = (
            f"The functions close over {size / 1e9:.2f} GB of arrays, of which a compiled solve "
            "makes several copies. Pass them in `args`, and as arguments of any function that you "
            "give to `jit`."
        )
        require_memory(_COPIES_IN_A_PROGRAM * size, cause)


def _large_constants(closed: JaxprLike) -> dict[int, Array | np.ndarray]:
    """Return the large constants of a jaxpr and of the jitted functions it calls, keyed by `id`."""
    jaxpr, consts = unwrap_jaxpr(closed)
    found = {id(c): c for c in consts if is_numeric(c) and getattr(c, "nbytes", 0) >= _LARGE}
    for inner in {called_jaxpr(e) for e in jaxpr.eqns if e.primitive.name == "jit"}:
        found |= _large_constants(inner)
    return found


@with_build_settings
def _with_constants_as_data(graph: ProblemGraph) -> _WithConstants | None:
    """Retrace a graph with its large constants as data, or return `None` if there is no need."""
    traces = [jaxpr for jaxpr in (*graph.jaxprs, graph.residual_jaxpr) if jaxpr is not None]
    large = {key: c for jaxpr in traces for key, c in _large_constants(jaxpr).items()}
    if not large or any(isinstance(c, jax.core.Tracer) for c in large.values()):
        return None

    def part(jaxpr: Jaxpr, *inputs: Array) -> Array:
        passed = dict(zip(large, inputs[-len(large) :], strict=True))

        def evaluate(closed: JaxprLike, operands: Sequence[Array]) -> list[Array]:
            inner, consts = unwrap_jaxpr(closed)
            consts = [passed.get(id(const), const) for const in consts]
            return interpret(types.SimpleNamespace(jaxpr=inner, consts=consts), operands, inline)

        def inline(equation: Equation, operands: list[Array]) -> list[Array] | None:
            holds_one = equation.primitive.name == "jit" and _large_constants(
                called_jaxpr(equation)
            )
            return evaluate(called_jaxpr(equation), operands) if holds_one else None

        return evaluate(jaxpr, inputs[: -len(large)])[0]

    data = [*graph.data, *map(Constant, large.values())]
    jaxprs = [jax.make_jaxpr(functools.partial(part, j))(graph.x, *data) for j in traces]
    with jax.ensure_compile_time_eval():
        arrays = [
            jax.device_put(c if isinstance(c, Array) else np.asarray(c)) for c in large.values()
        ]
    passed = _WithConstants(
        ProblemGraph(graph.x, data, jaxprs[:3], graph.layouts, *jaxprs[3:]), arrays
    )
    # JAX's caches keep the new graph for longer than the old one keeps its programs.
    weakref.finalize(passed, passed.graph.derived.clear)
    return passed
