"""From a jaxpr to functions. Each branch and loop body is one, and so is a large shared call."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax.extend.core
import numpy as np

from .._lanes.scalars import Scalar, Unsuitable
from .._lanes.unroll import definition, parted, plain_dtype
from .._tracing.jaxprs import is_literal, opened, scan_parts, shape_of
from . import moving
from .function import Function
from .graph import INDEX, Array, Body, Call, Graph
from .layout import Kind, first_slots
from .library import in_python
from .module import compile_module
from .operations import applied, blank
from .runtime import InPython

# A call is compiled once for all its uses, if it has this many operations, and this many for each
# array that it takes or gives. A derivative that hands on all its intermediate values has fewer.
_LEAST_SHARED, _OPERATIONS_AN_ARRAY = 300, 10
_KEPT_CALLS = 256

Used = tuple[bool, ...]


def translated(
    graph: Graph, closed: Any, inputs: Sequence[Array], wanted: Used | None = None
) -> list[Any]:
    """The outputs for these arrays. Those that are not `wanted` may be `None`."""
    jaxpr, consts = opened(closed)
    values: dict[Any, Any] = dict(zip(jaxpr.invars, inputs, strict=True))
    given = dict(zip(jaxpr.constvars, consts, strict=True))

    def read(variable: Any) -> Any:
        if is_literal(variable):
            return Array.of(variable.val, plain_dtype(variable))
        if variable in given:
            values[variable] = Array.of(given.pop(variable), plain_dtype(variable))
        return values.get(variable)

    for equation, used in _needed(jaxpr, wanted):
        results = _results(graph, equation, [*map(read, equation.invars)], used)
        for variable, result in itertools.compress(
            zip(equation.outvars, results, strict=True), used
        ):
            if result.dtype != plain_dtype(variable) or result.shape != shape_of(variable):
                raise Unsuitable(f"its `{equation.primitive.name}` changes the type")
            values[variable] = result
    return [*map(read, jaxpr.outvars)]


def _needed(jaxpr: Any, wanted: Used | None) -> list[tuple[Any, Used]]:
    needed = {*map(id, itertools.compress(jaxpr.outvars, wanted or itertools.repeat(True)))}
    steps = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects:
            raise Unsuitable("it has side effects")
        if any(used := tuple(id(variable) in needed for variable in equation.outvars)):
            steps.append((equation, used))
            needed.update(map(id, equation.invars))
    return steps[::-1]


def _results(graph: Graph, equation: Any, arrays: list[Array], used: Used) -> list[Any]:
    match equation.primitive.name:
        case "cond":
            return _branch(graph, equation.params["branches"], arrays[0], arrays[1:], used)
        case "while":
            return _while(graph, equation.params, arrays)
        case "scan":
            return _scan(graph, equation, arrays)
    if (found := definition(equation)) is not None:
        inner, arrays = found[0], [arrays[k] for k in found[1]]
        if _size(opened(inner)[0]) < max(
            _LEAST_SHARED, _OPERATIONS_AN_ARRAY * len([*arrays, *used])
        ):
            return translated(graph, inner, arrays, used)
        return _shared_call(graph, inner, arrays, used)
    if (results := applied(graph, equation, arrays)) is not None:
        return results
    kinds = [Kind(shape_of(variable), plain_dtype(variable)) for variable in equation.outvars]
    function = InPython(in_python(equation), [array.kind for array in arrays], kinds)
    return _called(graph, [function], arrays)[1]


@functools.lru_cache(16 * _KEPT_CALLS)
def _size(jaxpr: Any) -> int:
    inner = (part for e in jaxpr.eqns for part in jax.extend.core.jaxprs_in_params(e.params))
    return len(jaxpr.eqns) + sum(map(_size, inner))


def _called(
    graph: Graph, functions: Sequence[Any], arrays: list[Array]
) -> tuple[Call, list[Array]]:
    """An array is handed over only as far as some function reads it."""
    inputs, outputs = functions[0].inputs, functions[0].outputs
    read, firsts = set().union(*(function.reads for function in functions)), first_slots(inputs)
    arguments = {
        slot: part
        for array, first, end in zip(arrays, firsts, firsts[1:], strict=False)
        if not read.isdisjoint(range(first, end))
        for slot, part in enumerate(graph.handed(array), first)
        if slot in read
    }
    call = Call(functions, arguments)
    pairs = zip(outputs, first_slots(outputs), strict=False)
    return call, [graph.received(kind, call, first) for kind, first in pairs]


def _function(graph: Graph, body: Body, arrays: Sequence[Array], known: Sequence[Any]) -> Function:
    """A function of the arrays, which takes those that are `known` for granted."""
    build = graph.build
    function = Function(body, [array.kind for array in arrays], known, build.most - build.count)
    build.count += function.operations
    return function


def _spread(results: list[Array], used: Used) -> list[Any]:
    remaining = iter(results)
    return [next(remaining) if is_used else None for is_used in used]


def _only(jaxpr: Any, used: Used) -> Body:
    return lambda graph, xs: [*itertools.compress(translated(graph, jaxpr, xs, used), used)]


@functools.lru_cache(_KEPT_CALLS)
def _variants(jaxpr: Any, *indices: Any) -> dict[Used, Function]:
    return {}


def _shared_call(graph: Graph, jaxpr: Any, arrays: list[Array], used: Used) -> list[Any]:
    """Known floats are handed over like any others, so that they cause no second copy."""
    known = [array.known if array.shape and array.dtype.kind != "f" else None for array in arrays]
    variants = _variants(jaxpr, *(None if value is None else value.tobytes() for value in known))
    given = next((other for other in list(variants) if all(map(int.__ge__, other, used))), used)
    if given not in variants:
        function = _function(graph, _only(jaxpr, used), arrays, known)
        compile_module(function)
        variants[used] = function
    return _spread(_called(graph, [variants[given]], arrays)[1], given)


def _branch(
    graph: Graph, branches: Any, index: Array, arrays: list[Array], used: Used
) -> list[Any]:
    selector = graph.columns(index, None).item()
    if selector.value is not None:
        return translated(
            graph, branches[np.clip(selector.value, 0, len(branches) - 1)], arrays, used
        )
    condition = selector.operands[0] if selector.op == "convert" and len(branches) == 2 else None

    def known(array: Array, position: int) -> Any:
        """Within a branch its condition is known."""
        is_flag = not array.shape and array.dtype == bool and array.entries is not None
        return np.bool_(position) if is_flag and array.entries.item() is condition else array.known

    functions = [
        _function(graph, _only(jaxpr, used), arrays, [known(a, k) for a in arrays])
        for k, jaxpr in enumerate(branches)
    ]
    taken = set().union(*(function.takes for function in functions))
    for function in functions:
        function.take(taken)
    call, results = _called(graph, functions, arrays)
    call.selector = selector
    return _spread(results, used)


def _while(graph: Graph, p: Any, arrays: list[Array]) -> list[Array]:
    counts = p["cond_nconsts"], p["body_nconsts"]
    if shape_of(opened(p["cond_jaxpr"])[0].outvars[0]):
        raise Unsuitable("it maps a loop whose length varies")

    def holds(graph: Graph, arrays: list[Array]) -> list[Array]:
        tested, _, state = parted(arrays, *counts)
        return translated(graph, p["cond_jaxpr"], tested + state)

    def turn(graph: Graph, arrays: list[Array]) -> list[Array]:
        return translated(graph, p["body_jaxpr"], arrays[counts[0] :])

    fixed = arrays[: sum(counts)]
    # A loop of one turn that computes nothing is only a barrier to XLA's fusion.
    if not opened(p["body_jaxpr"])[0].eqns and holds(graph, arrays)[0].known:
        after = turn(graph, arrays)
        if (goes_on := holds(graph, fixed + after)[0].known) is not None and not goes_on:
            return after
    return _loop(graph, holds, turn, fixed, arrays[len(fixed) :])


def _loop(
    graph: Graph, holds: Body, turn: Body, fixed: list[Array], state: list[Array]
) -> list[Array]:
    """Both bodies take the fixed arrays and the state. The condition is the state's last slot."""

    def body(graph: Graph, arrays: list[Array]) -> list[Array]:
        after = turn(graph, arrays[:-1])
        return after + holds(graph, arrays[: len(fixed)] + after)

    arrays = [*fixed, *state, *holds(graph, fixed + state)]
    known = [array.known if k < len(fixed) else None for k, array in enumerate(arrays)]
    function = _function(graph, body, arrays, known)
    firsts = first_slots(function.inputs)
    function.take(range(firsts[len(fixed)], firsts[-1]))
    call, results = _called(graph, [function], arrays)
    call.state = firsts[len(fixed)]
    return results[:-1]


def _scan(graph: Graph, equation: Any, arrays: list[Array]) -> list[Array]:
    p, (shared, carried) = equation.params, scan_parts(equation)
    consts, state, rows = parted(arrays, shared, carried)
    stacks = [*map(blank, equation.outvars[carried:])]
    if not p["length"]:
        return state + stacks

    def number(graph: Graph, op: str, *operands: Any) -> Scalar:
        def scalar(value: Any) -> Scalar:
            array = value if isinstance(value, Array) else Array.of(value, INDEX)
            return graph.columns(array, None).item()

        return graph.build.apply(op, *map(scalar, operands))

    def holds(graph: Graph, arrays: list[Array]) -> list[Array]:
        return [_array(number(graph, "lt", arrays[-1], p["length"]))]

    def turn(graph: Graph, arrays: list[Array]) -> list[Array]:
        consts, wholes, state, outputs, (count,) = parted(
            arrays, shared, len(rows), carried, len(stacks)
        )
        index = number(graph, "sub", *((p["length"] - 1, count) if p["reverse"] else (count, 0)))
        taken = [moving.row(graph, whole, index) for whole in wholes]
        results = translated(graph, p["jaxpr"], consts + state + taken)
        pairs = zip(outputs, results[carried:], strict=True)
        outputs = [moving.with_row(graph, whole, index, row) for whole, row in pairs]
        return [*results[:carried], *outputs, _array(number(graph, "add", count, 1))]

    return _loop(graph, holds, turn, consts + rows, [*state, *stacks, Array.of(0, INDEX)])[:-1]


def _array(scalar: Scalar) -> Array:
    return Array((), scalar.dtype, np.asarray(scalar, object))
