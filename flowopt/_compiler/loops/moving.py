"""The primitives that move entries: by rearranging columns if they can, or else in memory."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._tracing.jaxprs import Equation, shape_of
from ..._tracing.movement import flat_indices, rearrange
from ..frontend.elementwise import convert, each_entry
from ..ir import Scalar
from .dataflow import INDEX, Access, Array, Buffer, Dataflow, View, array_in_buffer
from .layout import ArrayType, Shape, collapse, is_wide, loop_axis, standard_strides


def apply_view(graph: Dataflow, equation: Equation, array: Array) -> list[Array]:
    """Apply a primitive that rearranges one array, without a copy if that is possible."""
    shapes, name = [*map(shape_of, equation.outvars)], equation.primitive.name
    if array.entries is not None and name == "broadcast_in_dim":
        axes = equation.params["broadcast_dimensions"]
        new = [k for k in range(len(shapes[0])) if k not in axes]
        entries = np.expand_dims(array.entries.transpose(np.argsort(axes).tolist()), new)
        axis = None if array.axis is None else axes[array.axis]
        return [Array(shapes[0], array.dtype, entries, axis)]
    if array.entries is not None and (found := _rearrange_columns(graph, equation, [array])):
        return found
    view = graph.view(array)
    if (views := _restride(equation, array, view)) is None:
        order = equation.params.get("dimensions") if name == "reshape" else None
        if order is not None:
            strides, shape = ([values[k] for k in order] for values in (view.strides, array.shape))
            array = Array(tuple(shape), array.dtype, view=view._replace(strides=tuple(strides)))
        flat = graph.copy(array, None)
        views = [flat._replace(strides=np.empty(shapes[0], bool).strides)]
    return [Array(shape, array.dtype, view=v) for shape, v in zip(shapes, views, strict=True)]


def _restride(equation: Equation, array: Array, view: View) -> list[View] | None:
    """Have NumPy work out a view's new strides, or return `None` if it would have to copy."""
    memory = np.empty(view.buffer.type.bytes // array.dtype.itemsize, np.uint8)
    results = rearrange(
        equation, [np.ndarray(array.shape, np.uint8, memory, view.start, view.strides)]
    )
    assert results is not None
    if equation.primitive.name == "unstack" and len(array.shape) == 1:
        starts = view.start + view.strides[0] * np.arange(array.shape[0])
        return [view._replace(start=int(start), strides=()) for start in starts]
    if not all(np.may_share_memory(result, memory) for result in results if result.size):
        return None
    return [
        view._replace(start=result.ctypes.data - memory.ctypes.data, strides=result.strides)
        for result in results
    ]


def _rearrange_columns(
    graph: Dataflow, equation: Equation, arrays: list[Array]
) -> list[Array] | None:
    """Apply a primitive to whole columns, or return `None` if it moves entries along them."""
    name, p, shapes = equation.primitive.name, equation.params, [*map(shape_of, equation.outvars)]
    first = arrays[0]
    if any(map(is_wide, [first.shape, *shapes])):
        return None
    axis = loop_axis(first.shape) if first.axis is None or len(arrays) > 1 else first.axis
    after = None if axis is None else _kept_axis(equation, axis)
    if after is None and (axis is not None or any(loop_axis(s) is not None for s in shapes)):
        return None
    columns = [graph.broadcast_columns(array, axis if array.shape else None) for array in arrays]
    if name in ("reshape", "squeeze") and axis is not None:
        results: Any = [columns[0].reshape(collapse(shapes[0], after))]
    elif name == "slice" and axis is not None:
        limits = collapse(p["limit_indices"], axis)
        results = rearrange(equation.replace(params=p | {"limit_indices": limits}), columns)
    else:
        results = rearrange(equation, columns)
    return [
        Array(shape, first.dtype, np.asarray(result, object), after)
        for shape, result in zip(shapes, results, strict=True)
    ]


def _kept_axis(equation: Equation, axis: int) -> int | None:
    """Return where an axis of the first operand lies in the results, if it comes through whole."""
    p, before, after = equation.params, shape_of(equation.invars[0]), shape_of(equation.outvars[0])
    match equation.primitive.name:
        case "transpose":
            return p["permutation"].index(axis)
        case "stack":
            return axis + (axis >= p["axis"])
        case "unstack":
            return None if axis == p["axis"] else axis - (axis > p["axis"])
        case "reshape" | "squeeze" as name:
            if name == "reshape" and p["dimensions"] is not None:
                return None
            wanted = math.prod(before[:axis]), before[axis]
            return next(
                (k for k, n in enumerate(after) if (math.prod(after[:k]), n) == wanted), None
            )
        case "rev":
            is_kept = axis not in p["dimensions"]
        case "pad":
            is_kept = not any(p["padding_config"][axis])
        case "concatenate":
            is_kept = axis != p["dimension"]
        case "split":
            is_kept = axis != p["axis"]
        case _:
            is_kept = before[axis] == after[axis]
    return axis if is_kept else None


def join(graph: Dataflow, equation: Equation, arrays: list[Array]) -> list[Array]:
    """Apply a `concatenate` or a `stack`."""
    name, kind = equation.primitive.name, ArrayType(shape_of(equation.outvars[0]), arrays[0].dtype)
    along = equation.params["dimension" if name == "concatenate" else "axis"]
    if loop_axis(kind.shape) != along and (found := _rearrange_columns(graph, equation, arrays)):
        return found
    buffer, strides, start = Buffer(kind), standard_strides(kind.shape), 0
    own = strides if name == "concatenate" else strides[:along] + strides[along + 1 :]
    for array in arrays:
        if all(array.shape):
            graph.write(View(buffer, start * strides[along], own), array)
        start += array.shape[along] if name == "concatenate" else 1
    return [array_in_buffer(buffer, kind)]


def pad(graph: Dataflow, equation: Equation, array: Array, fill: Array) -> list[Array]:
    """Apply a `pad`, whose negative widths cut entries off."""
    if found := _rearrange_columns(graph, equation, [array, fill]):
        return found
    shape, widths = shape_of(equation.outvars[0]), equation.params["padding_config"]
    kept, starts = [], []
    for size, total, (low, _, gap) in zip(array.shape, shape, widths, strict=True):
        first = max(-(low // (gap + 1)), 0)
        kept.append(range(first, min(size, -((low - total) // (gap + 1)))))
        starts.append(low + first * (gap + 1))
    result = Array(shape, array.dtype, graph.columns(fill, None).reshape((1,) * len(shape)))
    if not all(kept):
        return [result]
    if tuple(map(len, kept)) != array.shape:
        array = slice_window(graph, array, [span.start for span in kept], tuple(map(len, kept)))
    return [update_window(graph, result, starts, array, [gap + 1 for *_, gap in widths])]


def slice_window(
    graph: Dataflow, array: Array, starts: Sequence[int | Scalar], shape: Shape
) -> Array:
    """Apply a `dynamic_slice`."""
    return Array(
        shape, array.dtype, view=_window_view(graph, graph.view(array), array, starts, shape)
    )


def update_window(
    graph: Dataflow,
    array: Array,
    starts: Sequence[int | Scalar],
    part: Array,
    steps: int | list[int] = 1,
) -> Array:
    """Apply a `dynamic_update_slice`, whose entries may be some `steps` apart."""
    result = _writable_copy(graph, array)
    view = _window_view(graph, graph.view(result), array, starts, part.shape)
    graph.write(view._replace(strides=tuple(np.multiply(view.strides, steps).tolist())), part)
    return result


def read_row(graph: Dataflow, array: Array, index: Scalar) -> Array:
    """Return a view of the row at an index that is known only at run time."""
    shape = array.shape[1:]
    if not all(shape):
        return Array.from_values(np.zeros(shape, array.dtype))
    view = graph.view(slice_window(graph, array, [index, *[0] * len(shape)], (1, *shape)))
    return Array(shape, array.dtype, view=view._replace(strides=view.strides[1:]))


def write_row(graph: Dataflow, array: Array, index: Scalar, part: Array) -> Array:
    """Return the array with `part` in place of the row at an index."""
    if not all(part.shape):
        return array
    result = _writable_copy(graph, array)
    graph.write(graph.view(read_row(graph, result, index)), part)
    return result


def _writable_copy(graph: Dataflow, array: Array) -> Array:
    """Return a copy to write into, which reuses the array's memory if nothing else needs it."""
    return array_in_buffer(Buffer(array.type, source=graph.buffer(array)), array.type)


def _window_view(
    graph: Dataflow, view: View, array: Array, starts: Sequence[int | Scalar], shape: Shape
) -> View:
    """Return the view of a window, whose start is clamped so that it fits in the array."""
    build, wide = graph.build, np.dtype(np.int64)
    shift = view.shift or build.constant(0, wide)
    for start, size, extent, stride in zip(starts, array.shape, shape, view.strides, strict=True):
        start = start if isinstance(start, Scalar) else build.constant(start, wide)
        if size > extent:
            # It is clipped in its own type, since a large unsigned index would wrap round.
            last = build.constant(min(size - extent, np.iinfo(start.dtype).max), start.dtype)
            start = build.apply(
                "min", build.apply("max", start, build.constant(0, start.dtype)), last
            )
            start = convert(build, start, wide)
            shift = build.apply(
                "add", shift, build.apply("mul", start, build.constant(stride, wide))
            )
    if shift.value is None:
        return view._replace(shift=shift)
    return view._replace(start=view.start + int(shift.value), shift=None)


def gather(graph: Dataflow, equation: Equation, array: Array, indices: np.ndarray) -> Array:
    """Apply a `gather` at constant indices."""
    flat, view = flat_indices(equation, [indices]), graph.view(array)
    view = view if view.shift is None else graph.copy(array, loop_axis(array.shape))
    shape, axis = flat.shape, loop_axis(flat.shape)
    if is_wide(shape):
        flat, axis = _flatten(flat), 0
    accesses = _indexed_accesses(graph, view, array.shape, np.maximum(flat, 0), axis)
    entries = np.array([*map(graph.load, accesses)], object).reshape(collapse(flat.shape, axis))
    if flat.min() < 0:
        fill = graph.build.constant(equation.params.get("fill_value") or 0, array.dtype)
        inside = graph.columns(Array.from_values(flat >= 0), axis)
        entries = each_entry(lambda i, e: graph.build.apply("select", i, e, fill), inside, entries)
    if is_wide(shape):
        return graph.from_flat(shape, entries.item())
    return Array(shape, array.dtype, entries, axis)


def scatter(
    graph: Dataflow,
    equation: Equation,
    op: str | None,
    array: Array,
    indices: np.ndarray,
    updates: Array,
) -> Array:
    """Apply a scatter at constant indices, which combines entries by `op` if there is one."""
    flat, axis = flat_indices(equation, [indices]), loop_axis(updates.shape)
    if is_wide(flat.shape):
        flat, axis, columns = _flatten(flat), 0, [graph.flat(updates)]
    else:
        columns = [*graph.broadcast_columns(updates, axis).flat]
    result = _writable_copy(graph, array)
    accesses = _indexed_accesses(graph, graph.view(result), array.shape, flat, axis)
    for access, column in zip(accesses, columns, strict=True):
        graph.store(access, column, op)
    return result


def _flatten(values: np.ndarray) -> np.ndarray:
    """Flatten an array in the order of the standard strides."""
    return np.moveaxis(values, loop_axis(values.shape) or 0, -1).ravel()


def _indexed_accesses(
    graph: Dataflow, view: View, shape: Shape, flat: np.ndarray, axis: int | None
) -> list[Access]:
    """List the accesses to a view's entries at the indices `flat`, one for each column.

    A negative index goes to the buffer's spare entry, which takes writes that are dropped.
    """
    index = np.unravel_index(np.maximum(flat, 0), shape or 1)
    offsets: Any = view.start + sum(
        k * stride for k, stride in zip(index, view.strides, strict=False)
    )
    offsets = np.where(flat < 0, math.prod(shape), offsets)
    if axis is None:
        return [Access(view.buffer, offset, 0, 0, None) for offset in offsets.ravel().tolist()]

    def access(row: np.ndarray) -> Access:
        """Return a strided access if the offsets are evenly spaced, or else an indexed one."""
        stride = int(row[1] - row[0])
        if np.all(np.diff(row) == stride):
            return Access(view.buffer, int(row[0]), stride, len(row), None)
        return Access(view.buffer, 0, 0, len(row), graph.constant_column(row.astype(INDEX)))

    return [*map(access, np.moveaxis(offsets, axis, -1).reshape(-1, flat.shape[axis]))]
