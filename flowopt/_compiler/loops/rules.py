"""JAX's primitives on arrays, as operations on their columns."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._tracing import constants
from ..._tracing.jaxprs import Atom, Equation, dtype_of, shape_of, size_of
from ..frontend.arrays import array_rule, contract, reduce_axes
from ..frontend.elementwise import convert_all, each_entry
from ..frontend.primitives import Category, classify
from ..operations import OPERATIONS, evaluate
from . import moving
from .dataflow import Array, Dataflow
from .layout import LONG, is_wide, loop_axis

# BLAS is quicker for a product with more than this many products of columns and multiplications.
_SOME_PRODUCTS, _MANY_MULTIPLICATIONS = 128, 200_000
# More products of columns than this would take long to compile.
_MOST_PRODUCTS = 2000


def apply_to_columns(
    graph: Dataflow, equation: Equation, arrays: list[Array]
) -> list[Array] | None:
    """Add an equation to the graph and return its results, or `None` to leave it to NumPy."""
    name, outputs = equation.primitive.name, equation.outvars
    category, op = classify(equation)
    if category is Category.IDENTITY:
        return arrays
    if not any(map(size_of, outputs)):
        return [Array.from_values(np.zeros(shape_of(v), dtype_of(v))) for v in outputs]
    are_known = all(array.known is not None for array in arrays)
    if are_known and (known := _fold_constants(equation, arrays)):
        return known
    if category is Category.ELEMENTWISE:
        return [_elementwise(graph, equation, arrays)]
    if category is Category.VIEW:
        return moving.apply_view(graph, equation, arrays[0])
    shapes = [shape_of(variable) for variable in (*equation.invars, *outputs)]
    if all(loop_axis(shape) is None for shape in shapes):
        return _apply_unrolled(graph, equation, arrays)
    if category is Category.SCATTER and arrays[1].known is not None and arrays[0].dtype != bool:
        whole, indices, updates = arrays
        return [moving.scatter(graph, equation, op, whole, indices.known, updates)]
    match name:
        case "dynamic_update_slice" if is_wide(arrays[1].shape):
            return None
        case "concatenate" | "stack" | "pad" | "dot_general" if any(map(is_wide, shapes)):
            return None
        case "concatenate" | "stack":
            return moving.join(graph, equation, arrays)
        case "pad":
            return moving.pad(graph, equation, *arrays)
        case "dot_general":
            return _product(graph, equation, *arrays)
        case "dynamic_slice":
            starts = [graph.columns(start, None).item() for start in arrays[1:]]
            return [moving.slice_window(graph, arrays[0], starts, shape_of(outputs[0]))]
        case "dynamic_update_slice":
            starts = [graph.columns(start, None).item() for start in arrays[2:]]
            return [moving.update_window(graph, arrays[0], starts, arrays[1])]
        case "gather" if arrays[1].known is not None:
            return [moving.gather(graph, equation, arrays[0], arrays[1].known)]
        case "empty" | "empty2":
            return [zeros_like(outputs[0])]
    if category is Category.REDUCE and op:
        return _reduction(graph, op, arrays[0], equation.params["axes"])
    return None


def zeros_like(variable: Atom) -> Array:
    """Return an array of zeros with a variable's shape and dtype, which takes no memory."""
    return Array.from_values(np.broadcast_to(np.zeros((), dtype_of(variable)), shape_of(variable)))


def _fold_constants(equation: Equation, arrays: list[Array]) -> list[Array] | None:
    """Return an equation's results for constant operands, or `None` if NumPy has no rule."""
    name, is_elementwise = equation.primitive.name, classify(equation)[0] is Category.ELEMENTWISE
    # What is the same along a long axis stays one number.
    if is_elementwise and any(loop_axis(a.shape) != loop_axis(a.extent) for a in arrays):
        values = [array.known[tuple(map(slice, array.extent))] for array in arrays]
    else:
        values = [array.known for array in arrays]
    if name in OPERATIONS and name in constants.UFUNCS:
        results: Any = [evaluate(name, values, dtype_of(equation.outvars[0]))]
    else:
        results = constants.evaluate_in_numpy(equation, values)
    shapes = map(shape_of, equation.outvars)
    return results and [
        Array.from_values(np.broadcast_to(*pair)) for pair in zip(results, shapes, strict=True)
    ]


def _elementwise(graph: Dataflow, equation: Equation, arrays: list[Array]) -> Array:
    """Apply an elementwise primitive to columns, or to one flat column if the array is wide."""
    shape, dtype = shape_of(equation.outvars[0]), dtype_of(equation.outvars[0])
    name, first = equation.primitive.name, arrays[0]
    if name == "convert_element_type" and first.dtype == dtype:
        return first
    if name == "select_n" and first.known is not None and math.prod(first.extent) == 1:
        return arrays[1 + min(max(int(first.known.flat[0]), 0), len(arrays) - 2)]
    rule = array_rule(graph.build, equation)
    if is_wide(extent := np.broadcast_shapes(*(array.extent for array in arrays))):
        (column,) = rule(*(graph.flat(graph.broadcast(array, extent)) for array in arrays))
        return graph.broadcast(graph.from_flat(extent, column), shape)
    axis = loop_axis(extent)
    (result,) = rule(*(graph.columns(array, axis) for array in arrays))
    entries = np.asarray(result, object)
    return Array(shape, dtype, entries.reshape(entries.shape or (1,) * len(shape)), axis)


def _apply_unrolled(graph: Dataflow, equation: Equation, arrays: list[Array]) -> list[Array] | None:
    """Apply a primitive entry by entry, to arrays that have no long axis."""
    if equation.primitive.name == "host_call":
        return None
    entries = [graph.broadcast_columns(array, None) for array in arrays]
    results = array_rule(graph.build, equation)(*entries)
    return [
        Array(shape_of(v), dtype_of(v), np.asarray(result, object))
        for v, result in zip(equation.outvars, results, strict=True)
    ]


def _reduction(graph: Dataflow, op: str, array: Array, axes: Sequence[int]) -> list[Array] | None:
    """Reduce an array along some axes, or return `None` if it is wide."""
    shape = tuple(n for k, n in enumerate(array.shape) if k not in axes)
    if is_wide(array.shape):
        return None
    axis = loop_axis([n or (k in axes) for k, n in enumerate(array.shape)])
    entries = reduce_axes(graph.build, op, graph.broadcast_columns(array, axis), axes, array.dtype)
    if axis is None or axis not in axes:
        return [Array(shape, array.dtype, entries, axis and axis - sum(k < axis for k in axes))]
    length = array.shape[axis]
    totals = each_entry(lambda column: graph.reduction(op, column, length), entries)
    return [Array(shape, array.dtype, totals)]


def _product(graph: Dataflow, equation: Equation, left: Array, right: Array) -> list[Array] | None:
    """Apply a `dot_general` as loops over its longest index, with the others unrolled.

    Return `None` if the product is so large that it is better left to BLAS.
    """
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
        return [zeros_like(output)]
    longest, work = lengths.index(max(lengths)), math.prod(lengths)
    products = work // lengths[longest]
    if products > _MOST_PRODUCTS or products > _SOME_PRODUCTS and work > _MANY_MULTIPLICATIONS:
        return None
    assert lengths[longest] >= LONG
    dtype = dtype_of(output)
    first, second = (
        convert_all(graph.build, graph.broadcast_columns(array, axis), dtype)
        for array, axis in zip((left, right), indices[longest], strict=True)
    )
    entries = contract(graph.build, first, second, numbers, dtype)
    if longest < entries.ndim:
        return [Array(shape_of(output), dtype, entries, longest)]
    op = "or" if dtype.kind == "b" else "add"
    sums = each_entry(lambda column: graph.reduction(op, column, lengths[longest]), entries)
    return [Array(shape_of(output), dtype, sums)]
