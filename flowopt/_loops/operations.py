"""JAX's operations on arrays, as operations on their columns."""

import math
from typing import Any

import numpy as np

from .._lanes.arrays import COMBINERS, array_rule, contracted, each_entry, reduced
from .._lanes.arrays import converted as entries_converted
from .._lanes.elementwise import LIBRARY
from .._lanes.indexing import indexed
from .._tracing import constants
from .._tracing.jaxprs import ELEMENTWISE, shape_of, size_of
from .._tracing.movement import index_operands
from . import moving
from .graph import Array, Graph
from .layout import LONG, is_wide, loop_axis
from .library import is_plain_scatter

_EACH = ELEMENTWISE | LIBRARY | {"le_to", "lt_to"}
_SAME = {
    "copy", "device_put", "optimization_barrier", "reshard", "sharding_constraint", "stop_gradient",
}  # fmt: skip
# BLAS is quicker for a product of more columns than the first, if it has more multiplications than
# the second. Beyond the third, the columns would take long to compile.
_SOME_PRODUCTS, _MANY_MULTIPLICATIONS, _MOST_PRODUCTS = 64, 200_000, 2000


def applied(graph: Graph, equation: Any, arrays: list[Array]) -> list[Array] | None:
    """The results, or `None` if the operation has no form in loops."""
    name, outputs = equation.primitive.name, equation.outvars
    if name in _SAME:
        return arrays
    if not any(map(size_of, outputs)):
        return [Array.of(np.zeros(shape_of(v), v.aval.dtype)) for v in outputs]
    if all(array.known is not None for array in arrays) and (known := _folded(equation, arrays)):
        return known
    is_same_width = name == "bitcast_convert_type" and arrays[0].shape == shape_of(outputs[0])
    if name in _EACH or is_same_width:
        return [_elementwise(graph, equation, arrays)]
    if name in moving.VIEWS:
        return moving.viewed(graph, equation, arrays[0])
    shapes = [shape_of(variable) for variable in (*equation.invars, *outputs)]
    if all(loop_axis(shape) is None for shape in shapes):
        return _on_numbers(graph, equation, arrays)
    if is_plain_scatter(equation) and arrays[1].known is not None and arrays[0].dtype != bool:
        whole, indices, updates = arrays
        return [moving.scattered(graph, equation, whole, indices.known, updates)]
    match name:
        case "dynamic_update_slice" if is_wide(arrays[1].shape):
            return None
        case "concatenate" | "stack" | "pad" | "dot_general" if any(map(is_wide, shapes)):
            return None
        case "concatenate" | "stack":
            return moving.joined(graph, equation, arrays)
        case "pad":
            return moving.padded(graph, equation, *arrays)
        case "dot_general":
            return _product(graph, equation, *arrays)
        case "dynamic_slice":
            starts = [graph.columns(start, None).item() for start in arrays[1:]]
            return [moving.window(graph, arrays[0], starts, shape_of(outputs[0]))]
        case "dynamic_update_slice":
            starts = [graph.columns(start, None).item() for start in arrays[2:]]
            return [moving.updated(graph, arrays[0], starts, arrays[1])]
        case "gather" if arrays[1].known is not None:
            return [moving.gathered(graph, equation, arrays[0], arrays[1].known)]
        case "empty" | "empty2":
            return [blank(outputs[0])]
    if name.startswith("reduce_") and (op := COMBINERS.get(name.removeprefix("reduce_"))):
        return _reduction(graph, op, arrays[0], equation.params["axes"])
    return None


def blank(variable: Any) -> Array:
    return Array.of(np.broadcast_to(np.zeros((), variable.aval.dtype), shape_of(variable)))


def _folded(equation: Any, arrays: list[Array]) -> list[Array] | None:
    """What is the same along a long axis stays one number."""
    is_spread = any(loop_axis(a.shape) != loop_axis(a.extent) for a in arrays)
    if is_spread and equation.primitive.name in _EACH:
        values = [array.known[tuple(map(slice, array.extent))] for array in arrays]
    else:
        values = [array.known for array in arrays]
    results = constants.in_numpy(equation, values)
    shapes = map(shape_of, equation.outvars)
    return results and [
        Array.of(np.broadcast_to(*pair)) for pair in zip(results, shapes, strict=True)
    ]


def _elementwise(graph: Graph, equation: Any, arrays: list[Array]) -> Array:
    shape, dtype = shape_of(equation.outvars[0]), equation.outvars[0].aval.dtype
    name, first = equation.primitive.name, arrays[0]
    if name == "convert_element_type" and first.dtype == dtype:
        return first
    if name == "select_n" and first.known is not None and math.prod(first.extent) == 1:
        return arrays[1 + min(max(int(first.known.flat[0]), 0), len(arrays) - 2)]
    rule = array_rule(graph.build, equation)
    if is_wide(extent := np.broadcast_shapes(*(array.extent for array in arrays))):
        (column,) = rule(*(graph.flat(graph.spread(array, extent)) for array in arrays))
        return graph.spread(graph.of_flat(extent, column), shape)
    axis = loop_axis(extent)
    (result,) = rule(*(graph.columns(array, axis) for array in arrays))
    entries = np.asarray(result, object)
    return Array(shape, dtype, entries.reshape(entries.shape or (1,) * len(shape)), axis)


def _on_numbers(graph: Graph, equation: Any, arrays: list[Array]) -> list[Array] | None:
    if equation.primitive.name == "host_call":
        return None
    entries = [graph.whole_columns(array, None) for array in arrays]
    if (where := index_operands(equation)) is not None:
        results: Any = [indexed(graph.build, equation, entries, entries[where])]
    else:
        results = array_rule(graph.build, equation)(*entries)
    return [
        Array(shape_of(v), v.aval.dtype, np.asarray(result, object))
        for v, result in zip(equation.outvars, results, strict=True)
    ]


def _reduction(graph: Graph, op: str, array: Array, axes: Any) -> list[Array] | None:
    shape = tuple(n for k, n in enumerate(array.shape) if k not in axes)
    if is_wide(array.shape):
        return None
    axis = loop_axis([n or (k in axes) for k, n in enumerate(array.shape)])
    entries = reduced(graph.build, op, graph.whole_columns(array, axis), axes, array.dtype)
    if axis is None or axis not in axes:
        return [Array(shape, array.dtype, entries, axis and axis - sum(k < axis for k in axes))]
    length = array.shape[axis]
    totals = each_entry(lambda column: graph.reduction(op, column, length), entries)
    return [Array(shape, array.dtype, totals)]


def _product(graph: Graph, equation: Any, left: Array, right: Array) -> list[Array] | None:
    numbers, output = equation.params["dimension_numbers"], equation.outvars[0]
    summed, shared = (list(zip(*axes, strict=True)) for axes in numbers)
    own = [
        [k for k in range(len(array.shape)) if all(k != pair[side] for pair in summed + shared)]
        for side, array in enumerate((left, right))
    ]
    # Each index of the product, as its axes in the two operands; the result's come first.
    indices: Any = [*shared, *((k, None) for k in own[0]), *((None, k) for k in own[1]), *summed]
    lengths = [right.shape[b] if a is None else left.shape[a] for a, b in indices]
    if not all(lengths):
        return [blank(output)]
    longest, work = lengths.index(max(lengths)), math.prod(lengths)
    products = work // lengths[longest]
    if products > _MOST_PRODUCTS or products > _SOME_PRODUCTS and work > _MANY_MULTIPLICATIONS:
        return None
    assert lengths[longest] >= LONG
    dtype = output.aval.dtype
    first, second = (
        entries_converted(graph.build, graph.whole_columns(array, axis), dtype)
        for array, axis in zip((left, right), indices[longest], strict=True)
    )
    entries = contracted(graph.build, first, second, numbers, dtype)
    if longest < entries.ndim:
        return [Array(shape_of(output), dtype, entries, longest)]
    op = "or" if dtype.kind == "b" else "add"
    sums = each_entry(lambda column: graph.reduction(op, column, lengths[longest]), entries)
    return [Array(shape_of(output), dtype, sums)]
