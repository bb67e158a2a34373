"""Reading and writing arrays of scalars at indices.

A constant index costs nothing. Otherwise each lane has its own, and chooses among all the places.
"""

import functools
import itertools
import math
from collections.abc import Sequence, Sized
from typing import Any

import numpy as np

from ..._tracing.jaxprs import Equation, dtype_of, shape_of
from ..._tracing.movement import flat_indices, index_operands
from ..ir import Builder, Scalar, Unsupported
from ..operations import BOOL
from .elementwise import constants, each_entry, is_at

# One operation may choose among this many places in all. Beyond that XLA's loads are faster.
_MOST_CHOICES = 4096


def apply_indices(
    build: Builder, equation: Equation, op: str | None, arrays: Sequence[np.ndarray]
) -> np.ndarray:
    """Apply a gather, a dynamic slice or its update, or a scatter that combines entries by `op`."""
    name, dtype = equation.primitive.name, dtype_of(equation.outvars[0])
    indices: Any = arrays[index_operands(equation)]  # type: ignore[index]
    if name.startswith("dynamic"):
        return _slice_or_update(build, equation, arrays, [index.item() for index in indices])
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
    updates = arrays[2]
    written = arrays[0].flatten()
    for holds, flat in _cases(build, equation, indices, updates.shape):
        for is_here, place, update in zip(holds.flat, flat.flat, updates.flat, strict=True):
            if place >= 0:
                new = build.apply(op, written[place], update) if op else update
                written[place] = build.apply("select", is_here, new, written[place])
    return written.reshape(arrays[0].shape)


def _slice_or_update(
    build: Builder, equation: Equation, arrays: Sequence[Any], starts: list[Scalar]
) -> np.ndarray:
    """Read or write one window, whose start is clamped so that it fits in the array."""
    whole, is_read = arrays[0], equation.primitive.name == "dynamic_slice"
    part = equation.params["slice_sizes"] if is_read else arrays[1].shape
    counts = [size - extent + 1 for size, extent in zip(whole.shape, part, strict=True)]
    ranges = [
        range(count) if start.value is None else [min(max(int(start.value), 0), count - 1)]
        for start, count in zip(starts, counts, strict=True)
    ]
    _require_few_choices(ranges, part)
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


def _require_few_choices(ranges: Sequence[Sized], part: tuple[int, ...]) -> None:
    """Raise `Unsupported` if selecting among all the possible indices would take too long."""
    choices = math.prod(map(len, ranges))
    if choices > 1 and choices * math.prod(part) > _MOST_CHOICES:
        raise Unsupported("it indexes a large array at places that are not constant")


def _cases(
    build: Builder, equation: Equation, indices: list[np.ndarray], part: tuple[int, ...]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """List a mask and flat indices for each value that the non-constant indices can take.

    Both have the shape `part` of what is read or written. The mask tells which entries have
    that value, and the flat indices tell where in the first operand they then lie.
    """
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
    _require_few_choices(ranges, part)
    cases = []
    for values in itertools.product(*ranges):
        holds, starts = constants(build, True, BOOL), []
        for column, value, axis in zip(columns, values, axes, strict=True):
            if value is None:
                known = each_entry(lambda entry: int(entry.value), column)
                starts.append(np.asarray(np.clip(known, -1, shape[axis]), int))
                continue
            starts.append(np.full(column.shape, value))

            def also(
                so_far: Scalar, index: Scalar, at: int = value, size: int = shape[axis]
            ) -> Scalar:
                """Tell whether `so_far` holds, and `index` clips to `at`."""
                return build.apply("and", so_far, is_at(build, index, at, size + 1, -1))

            holds = each_entry(also, holds, column)
        starts = [np.stack(starts, -1) if starts else np.zeros(indices[0].shape, int)]
        holds = np.expand_dims(holds, window) if holds.ndim else holds
        cases.append((np.broadcast_to(holds, part), flat_indices(equation, starts)))
    return cases
