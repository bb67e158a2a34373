"""How an array lies in memory, and how arrays are passed from one function to another."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]

# An axis of this length fills the widest vector. It gets a loop, and a shorter one is unrolled.
LONG = 8
# An array is wide if its second axis is longer than this, or it has more columns than this.
_LONGEST_UNROLLED, _MOST_UNROLLED_COLUMNS = 48, 256


def loop_axis(shape: Sequence[int]) -> int | None:
    """Return the axis to loop over, which is the longest, or the last of several such.

    Return `None` if that axis is shorter than `LONG`, or if the array is empty.
    """
    longest = max(shape, default=0)
    if longest < LONG or not all(shape):
        return None
    return max(axis for axis, length in enumerate(shape) if length == longest)


def is_wide(shape: Sequence[int]) -> bool:
    """Tell whether an array has too many columns to unroll.

    Such an array is treated as one flat column, or is left to NumPy.
    """
    others = sorted(shape)[:-1]
    return all(shape) and (
        max(others, default=0) > _LONGEST_UNROLLED or math.prod(others) > _MOST_UNROLLED_COLUMNS
    )


def collapse(shape: Sequence[int], axis: int | None) -> Shape:
    """Return the shape with a length of 1 along `axis`."""
    return tuple(1 if k == axis else length for k, length in enumerate(shape))


@functools.lru_cache(2**12)
def strides_along(shape: Shape, axis: int | None) -> Shape:
    """Return the strides in entries, if `axis` is contiguous and the others are in C's order."""
    strides, step = [1] * len(shape), 1 if axis is None else shape[axis]
    for k in reversed(range(len(shape))):
        if k != axis:
            strides[k], step = step, step * shape[k]
    return tuple(strides)


def standard_strides(shape: Shape) -> Shape:
    """Return the strides in entries with which arrays are normally stored and passed.

    The `loop_axis`, if there is one, is contiguous, and the other axes are in C's order.
    """
    return strides_along(shape, loop_axis(shape))


class ArrayType(NamedTuple):
    """An array's shape and dtype.

    A long array is passed as a pointer in one slot, and a short one with a slot for each entry.
    """

    shape: Shape
    dtype: np.dtype

    @property
    def is_long(self) -> bool:
        return loop_axis(self.shape) is not None

    @property
    def slots(self) -> int:
        return 1 if self.is_long else math.prod(self.shape)

    @property
    def bytes(self) -> int:
        """The size with a spare entry, which takes the writes that a scatter drops."""
        return (math.prod(self.shape) + 1) * self.dtype.itemsize


def first_slots(types: Sequence[ArrayType]) -> list[int]:
    """List the first slot of each array, and then that of whatever follows them."""
    return [0, *itertools.accumulate(kind.slots for kind in types)]
