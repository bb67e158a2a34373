"""Keeping a run's points in a table of fixed size."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol, cast

import jax
import numpy as np

from .._backend import Array, T, int32, is_jax, map_and_stack, put_row, xp
from .._compiler import blank_table
from .._model.layout import Layout, PyTree, flatten
from .run import Observation


class DenseOutput(Protocol):
    """The states at all the times within one step."""

    @property
    def t0(self) -> Array: ...

    @property
    def t1(self) -> Array: ...

    def evaluate(self, t: Array, /) -> PyTree: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Recorder:
    """A record of every step while there is room, then of every second, every fourth, and so on.

    Step k goes to row k mod capacity. Since the capacity is odd, a step at the doubled stride lands
    exactly on a row that the doubling made redundant, so nothing is ever moved. One spare row holds
    the latest step when that is off the stride. The run never reads its rows, so lanes and threads
    can keep them in memory, and touch only those that it uses.
    """

    rows: Array
    stride: Array
    layout: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def blank(cls, like: PyTree, capacity: int, dtype: np.dtype) -> "Recorder":
        """Return a recorder with no row written, for entries with the structure of `like`."""
        layout = Layout.of(like)
        shape, is_traced = ((capacity | 1) + 1, layout.size), is_jax(jax.tree.leaves(like))
        rows = blank_table(*shape, dtype) if is_traced else cast(Array, np.empty(shape, dtype))
        return cls(rows, int32(1), layout)

    @classmethod
    def start(cls, first: Observation, capacity: int, dtype: np.dtype) -> "Recorder":
        blank = cls.blank(first, capacity, dtype)
        return dataclasses.replace(blank, rows=put_row(blank.rows, 0, flatten(first, dtype)))

    @property
    def _capacity(self) -> int:
        return len(self.rows) - 1

    def write(self, step: Array, entry: Observation) -> "Recorder":
        return self.write_row(step, flatten(entry, self.rows.dtype))

    def write_row(self, step: Array, row: Array) -> "Recorder":
        """Store a flattened step, and double the stride first if the table is full.

        A step that is off the stride goes to the spare row, which the next such step reuses.
        """
        stride = xp.where(step >= self._capacity * self.stride, 2 * self.stride, self.stride)
        index = xp.where(step % stride == 0, step % self._capacity, self._capacity)
        return Recorder(put_row(self.rows, index, row), stride, self.layout)

    def next_wanted(self, step: int) -> int:
        """Return the next step that must be written, apart from the run's last."""
        return step - step % int(self.stride) + int(self.stride)

    def close(self, last: Array) -> "Record":
        """Return the record of a run whose `last` step has been written."""
        counts = self.stride, last // self.stride, last % self.stride
        return Record(self.rows, flatten(counts, self.rows.dtype), self.layout)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Record:
    """The rows that a `Recorder` has left, as they lie. A batch has leading axes in both arrays.

    Attributes:
        counts: The stride, and the quotient and the remainder of the last step by it. They are
            floats so that the whole has a tangent, and in this form even float32 holds them.
    """

    rows: Array
    counts: Array
    layout: Layout = dataclasses.field(metadata={"static": True})

    def read(self, first: int = 0, most: int | None = None) -> tuple[Observation, Array, Array]:
        """Return the points in order from the `first` on, their steps, and their number.

        They are padded with the last: in NumPy to the longest of a batch, and in JAX to the table.
        No more than `most` are returned.
        """
        capacity, counts = self.rows.shape[-2] - 1, self.counts.astype(np.int32)
        stride, strides, rest = (counts[..., k : k + 1] for k in range(3))
        half, on_stride = stride // 2, stride * strides
        # The earliest entries are at the full stride, the middle ones at half, the latest at full.
        middle_start = xp.where(half > 0, xp.maximum(on_stride - capacity * half + half, 0), 0)
        middle_end = (capacity - 1) * half
        early, middle = middle_start // stride, (middle_end - middle_start) // xp.maximum(half, 1)
        length = 1 + early + middle + (on_stride - middle_end) // stride + (rest > 0)
        # A batch keeps one point even if it has none.
        least = first + (length.ndim > 1)
        end = capacity + 1 if is_jax(length) else int(np.max(length, initial=least))
        i = np.arange(first, end, dtype=np.int32)[:most]
        is_last = i >= length - 1
        step = xp.where(
            is_last, on_stride + rest, stride * i - half * xp.clip(i - early, 0, middle)
        )
        index = xp.where(is_last & (rest > 0), capacity, step % capacity)
        instances = np.indices(index.shape, sparse=True)[:-1]
        return self.layout.unflatten(self.rows[*instances, index]), step, length[..., 0] - first

    def trim(self) -> "Record":
        """Return a concrete record without most of the rows that none of its runs has reached."""
        stride, strides, _ = np.moveaxis(np.asarray(self.counts), -1, 0)
        last = int(np.max(stride * (strides + 1), initial=1)) - 1
        # A spare row must follow the last. JAX compiles a slice for each length, so those are few.
        return dataclasses.replace(self, rows=self.rows[..., : 2 ** (last + 1).bit_length(), :])

    def map(self, function: Callable[[PyTree], Observation]) -> "Record":
        """Apply a function to each entry of one run."""
        rows, (stride, strides, _) = self.rows, self.counts.astype(np.int32)
        last = xp.where(stride > 1, len(rows) - 1, strides)
        # Copies of the last row take the place of those that were never written.
        index = np.arange(len(rows) if is_jax(rows) else min(int(last) + 2, len(rows)))
        points = map_and_stack(function, self.layout.unflatten(rows[xp.minimum(index, last)]), rows)
        columns = [leaf.reshape(len(index), -1) for leaf in jax.tree.leaves(points)]
        layout = Layout.of(jax.tree.map(lambda leaf: leaf[0], points))
        return Record(xp.hstack(columns).astype(rows.dtype), self.counts, layout)


def split_tables(tree: T) -> tuple[T, list[Array]]:
    """Return a pytree whose recorders and records have lost their tables, and those tables."""
    tables: list[Array] = []
    return _map_tables(tables.append, tree), tables


def join_tables(tree: T, tables: Sequence[Array | np.ndarray]) -> T:
    """Undo `split_tables`."""
    remaining = iter(tables)
    return _map_tables(lambda _: next(remaining), tree) if tables else tree


def _map_tables(function: Callable[[Array], Any], tree: T) -> T:
    def has_table(node: object) -> bool:
        return isinstance(node, Recorder | Record)

    def apply(node: PyTree) -> PyTree:
        return dataclasses.replace(node, rows=function(node.rows)) if has_table(node) else node

    return jax.tree.map(apply, tree, is_leaf=has_table)
