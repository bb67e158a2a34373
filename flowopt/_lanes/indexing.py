"""Reading and writing arrays of scalars at indices.

A constant index costs nothing. Otherwise each lane has its own, and chooses among all the places.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._tracing.jaxprs import shape_of
from .._tracing.movement import places
from .arrays import constants, converted, each_entry
from .elementwise import is_at
from .scalars import BOOL, Builder, Scalar, Unsuitable

# One operation may choose among this many places in all. Beyond that XLA's loads are faster.
_MOST_CHOICES = 4096
_WRITES = {"scatter": None} | {f"scatter-{op}": op for op in ("add", "sub", "mul", "max", "min")}


def indexed(build: Builder, equation: Any, arrays: Sequence[Any], indices: Any) -> np.ndarray:
    if equation.primitive.name.startswith("dynamic"):
        return _sliced(build, equation, arrays, [index.item() for index in indices])
    name, dtype = (
        equation.primitive.name.replace("scatter_", "scatter-"),
        equation.outvars[0].aval.dtype,
    )
    if name == "gather":
        filled = np.append(
            arrays[0], constants(build, equation.params.get("fill_value") or 0, dtype)
        )
        result = None
        for holds, flat in _cases(build, equation, indices, shape_of(equation.outvars[0])):
            choose = functools.partial(build.apply, "select")
            result = (
                filled[flat] if result is None else each_entry(choose, holds, filled[flat], result)
            )
        return np.asarray(result, object)
    if name not in _WRITES or name == "scatter" and equation.params["update_jaxpr"] is not None:
        raise Unsuitable(f"it uses `{name}`")
    op, updates = _WRITES[name], arrays[2]
    written = arrays[0].flatten()
    for holds, flat in _cases(build, equation, indices, updates.shape):
        for is_here, place, update in zip(holds.flat, flat.flat, updates.flat, strict=True):
            if place >= 0:
                new = build.apply(op, written[place], update) if op else update
                written[place] = build.apply("select", is_here, new, written[place])
    return written.reshape(arrays[0].shape)


def _sliced(build: Builder, equation: Any, arrays: Sequence[Any], starts: list[Scalar]) -> Any:
    """Reads or writes one window, which is moved within the array."""
    whole, is_read = arrays[0], equation.primitive.name == "dynamic_slice"
    part = equation.params["slice_sizes"] if is_read else arrays[1].shape
    counts = [size - extent + 1 for size, extent in zip(whole.shape, part, strict=True)]
    ranges = [
        range(count) if start.value is None else [min(max(int(start.value), 0), count - 1)]
        for start, count in zip(starts, counts, strict=True)
    ]
    _require_few(ranges, part)
    result: Any = None if is_read else whole.copy()
    for corner in itertools.product(*ranges):
        window, holds = [], build.constant(True, BOOL)
        for start, at, count, extent in zip(starts, corner, counts, part, strict=True):
            window.append(slice(at, at + extent))
            if start.value is None:
                holds = build.apply("and", holds, is_at(build, start, at, count))
        choose, there = functools.partial(build.apply, "select", holds), (*window, ...)
        if is_read:
            result = whole[there] if result is None else each_entry(choose, whole[there], result)
        else:
            result[there] = (
                arrays[1] if holds.value else each_entry(choose, arrays[1], result[there])
            )
    return result


def _require_few(ranges: Sequence[Any], part: tuple[int, ...]) -> None:
    choices = math.prod(map(len, ranges))
    if choices > 1 and choices * math.prod(part) > _MOST_CHOICES:
        raise Unsuitable("it indexes a large array at places that are not constant")


def _cases(
    build: Builder, equation: Any, indices: list[Any], part: tuple[int, ...]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each value of the unknown indices: which entries of the part have it, and where."""
    shape, (window, _, axes, *_) = (
        shape_of(equation.invars[0]),
        equation.params["dimension_numbers"],
    )
    columns = [np.asarray(column, object) for column in np.moveaxis(indices[0], -1, 0)]
    # One value on either side stands for all that are out of range.
    ranges = [
        [None]
        if all(entry.value is not None for entry in column.flat)
        else range(-1, shape[axis] + 1)
        for column, axis in zip(columns, axes, strict=True)
    ]
    _require_few(ranges, part)
    cases, wide = [], np.dtype(np.int64)
    for values in itertools.product(*ranges):
        holds, starts = constants(build, True, BOOL), []
        for column, value, axis in zip(columns, values, axes, strict=True):
            if value is None:
                starts.append(each_entry(lambda entry: entry.value, column).astype(int))
                continue
            starts.append(np.full(column.shape, value))

            def also(so_far: Any, index: Any, at: int = value + 1, last: int = shape[axis]) -> Any:
                shifted = build.apply("add", index, build.constant(1, wide))
                return build.apply("and", so_far, is_at(build, shifted, at, last + 2))

            holds = each_entry(also, holds, converted(build, column, wide))
        starts = [np.stack(starts, -1) if starts else np.zeros(indices[0].shape, int)]
        holds = np.expand_dims(holds, window) if holds.ndim else holds
        cases.append((np.broadcast_to(holds, part), places(equation, starts)))
    return cases
