"""Keeping a run's points at given times."""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from .._backend import Array, cond, int32, put_row, while_loop, xp
from .._model.layout import PyTree, flatten
from .recorder import Record, Recorder

# Returns what is to be kept of the run at a time.
EntryAt = Callable[[Array], PyTree]


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Sampler:
    """A record whose row k holds the run at time k. The row after the last time holds its end.

    Attributes:
        count: The number of times that the run has passed.
        due: The next of the times, or infinity.
        for_reverse_mode: Whether reverse mode must be able to differentiate the writing.
    """

    recorder: Recorder
    count: Array
    due: Array
    for_reverse_mode: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def start(cls, times: Array, like: PyTree, for_reverse_mode: bool) -> "Sampler":
        """Return a sampler that has passed no time, for entries with the structure of `like`."""
        recorder = Recorder.blank(like, len(times) + 1, times.dtype)
        return cls(recorder, int32(0), times[0], for_reverse_mode)

    def write_until(self, times: Array, t: Array, entry_at: EntryAt) -> "Sampler":
        """Write the entries at those of the `times` that are still due, up to `t`."""
        if self.for_reverse_mode:
            return cond(self.due <= t, lambda: self._write_all(times, t, entry_at), lambda: self)

        def write_next(now: Sampler) -> Sampler:
            return now._advance(times, now._rows_with(entry_at(now.due)), now.count + 1)

        return while_loop(lambda now: now.due <= t, write_next, self)

    def write_end(self, end: PyTree) -> "Sampler":
        """Write the run's end after the times so far. If the run goes on, the next replaces it."""
        recorder = dataclasses.replace(self.recorder, rows=self._rows_with(end))
        return dataclasses.replace(self, recorder=recorder)

    def close(self) -> Record:
        """Return the record of a run whose end has been written."""
        return self.recorder.close(self.count)

    def _write_all(self, times: Array, t: Array, entry_at: EntryAt) -> "Sampler":
        """Do the work of `write_until` for all times at once, since a loop cannot be reversed."""
        rows, is_due = self.recorder.rows, (self.due <= times) & (times <= t)
        # An entry outside the step is not used, but its derivative must be finite.
        new = jax.vmap(lambda at: flatten(entry_at(at), rows.dtype))(xp.where(is_due, times, t))
        new = xp.where(is_due[:, None], new, rows[: len(times)])
        count = self.count + xp.sum(is_due).astype(np.int32)
        return self._advance(times, rows.at[: len(times)].set(new), count)

    def _rows_with(self, entry: PyTree) -> Array:
        rows = self.recorder.rows
        return put_row(rows, self.count, flatten(entry, rows.dtype))

    def _advance(self, times: Array, rows: Array, count: Array) -> "Sampler":
        due = xp.where(count < len(times), times[xp.minimum(count, len(times) - 1)], np.inf)
        recorder = dataclasses.replace(self.recorder, rows=rows)
        return Sampler(recorder, count, cast(Array, due), self.for_reverse_mode)
