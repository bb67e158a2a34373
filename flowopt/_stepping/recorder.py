"""Keeping a run's points in a buffer of fixed size."""

import dataclasses
from typing import Protocol, cast

import jax
import numpy as np

from .._backend import Array, cond, int32, is_jax, put_row, xp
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
    the latest step when that is off the stride.
    """

    rows: Array
    stride: Array
    layout: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def start(cls, first: Observation, capacity: int, dtype: np.dtype) -> "Recorder":
        row = flatten(first, dtype)
        rows = xp.broadcast_to(row, ((capacity | 1) + 1, row.size))
        # The host fills only the rows that it uses.
        rows = rows if is_jax(row) else put_row(np.empty_like(rows, order="C"), 0, row)
        return cls(rows, int32(1), Layout.of(first))

    @property
    def _capacity(self) -> int:
        return len(self.rows) - 1

    def write(self, step: Array, entry: Observation) -> "Recorder":
        return self.write_row(step, flatten(entry, self.rows.dtype))

    def write_row(self, step: Array, row: Array) -> "Recorder":
        """Store a flattened step, and double the stride first if the buffer is full.

        A step that is off the stride goes to the spare row, which the next such step reuses.
        """
        stride = xp.where(step >= self._capacity * self.stride, 2 * self.stride, self.stride)
        index = xp.where(step % stride == 0, step % self._capacity, self._capacity)
        return Recorder(put_row(self.rows, index, row), stride, self.layout)

    def next_wanted(self, step: int) -> int:
        """Return the next step that must be written, apart from the run's last."""
        return step - step % int(self.stride) + int(self.stride)

    def read(self, last: Array) -> tuple[Observation, Array, Array]:
        """Return the points in order and padded with the last, their steps, and their number."""
        stride, half = self.stride, self.stride // 2
        on_stride = last - last % stride
        # The earliest entries are at the full stride, the middle ones at half, the latest at full.
        middle_start = xp.where(
            half > 0, xp.maximum(on_stride - self._capacity * half + half, 0), 0
        )
        middle_end = (self._capacity - 1) * half
        early, middle = middle_start // stride, (middle_end - middle_start) // xp.maximum(half, 1)
        length = 1 + early + middle + (on_stride - middle_end) // stride + (last != on_stride)
        i = np.arange(len(self.rows) if is_jax(length) else cast(int, length), dtype=np.int32)
        step = stride * i - half * xp.clip(i - early, 0, middle)
        step = xp.where(i < length - 1, step, last)
        index = xp.where(step % stride * (step == last) == 0, step % self._capacity, self._capacity)
        return self.layout.unflatten(self.rows[index]), step, length


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Sampler:
    """A record of the solver's dense output at given times."""

    times: Array
    rows: Array
    layout: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def start(cls, times: Array, y0: PyTree) -> "Sampler":
        row = flatten(y0, times.dtype)
        return cls(times, xp.broadcast_to(row, (len(times), row.size)), Layout.of(y0))

    def write(self, keep: Array, path: DenseOutput) -> "Sampler":
        """Add the states at the times within a step, if the step is to be kept."""
        due = keep & (self.times > path.t0) & (self.times <= path.t1)

        def row(t: Array) -> Array:
            return flatten(path.evaluate(t), t.dtype)

        def fill() -> Array:
            times = xp.clip(self.times, path.t0, path.t1)
            rows = jax.vmap(row)(times) if is_jax(times) else np.stack([row(t) for t in times])
            return xp.where(due[:, None], rows, self.rows)

        return Sampler(self.times, cond(xp.any(due), fill, lambda: self.rows), self.layout)

    def read(self, t: Array, y: PyTree) -> tuple[Array, PyTree, Array]:
        """Return the times and states so far, padded with the end `(t, y)`, and their number."""
        reached = self.times <= t
        rows = xp.where(reached[:, None], self.rows, flatten(y, t.dtype)[None])
        count = xp.sum(reached).astype(np.int32)
        return xp.where(reached, self.times, t), self.layout.unflatten(rows), count
