"""Cutting a batch into parts, and joining their solutions."""

import dataclasses
import math
import mmap
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._compiler import aligned_array
from .._devices import cores
from .._solution import Solution
from .._stepping.recorder import Record, split_tables
from .._termination.status import Ending
from .axes import Batch
from .cores import share_out
from .paths import UnreadPath, is_unread, read_paths
from .watch import Monitor

# Fewer zeros are not worth a map of their own, of which a process may have only so many.
_LEAST_MAPPED_BYTES = 2**20

# Some instances' places in the batch, and their solutions.
Part = tuple[np.ndarray, Solution]
# Is told how many more instances are solved.
ProgressCallback = Callable[[int], Any]


def instance_bytes(batch: Batch, shapes: Solution) -> int:
    """Return the size of one instance's own inputs and of its results, which have these shapes."""
    inputs, outputs = (
        sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
        for tree in (batch.varying, shapes)
    )
    return inputs // batch.size + outputs


def table_bytes(shapes: Solution) -> int:
    """Return the size of the tables in which one instance keeps its records."""
    return sum(table.size * table.dtype.itemsize for table in split_tables(shapes)[1])


def power_of_two(most: float) -> int:
    """Return the largest power of two that does not exceed `most`, and at least 1."""
    return 2 ** int(math.log2(max(most, 1)))


def select(batch: Batch, indices: np.ndarray, size: int) -> Batch:
    """Return these instances, padded to `size` with copies of the last so that no shape is new."""
    padded = np.concatenate([indices, np.full(size - len(indices), indices[-1])])
    return Batch(jax.tree.map(lambda leaf: np.take(leaf, padded, 0), batch.varying), batch.shared)


def to_host(chunk: Solution, rows: int | np.ndarray) -> Solution:
    """Copy some rows of a chunk to NumPy, and read their records as far as the longest of them.

    An integer for `rows` selects that many rows from the start, and an array lists them in order.
    """
    index = slice(rows) if isinstance(rows, int) else rows

    def take(node: Any) -> Any:
        if not isinstance(node, UnreadPath):
            return np.asarray(node)[index]
        whole = node.record
        used = Record(whole.rows, take(whole.counts), whole.layout).trim()
        # Reading copies the rows in any case.
        table: Any = np.asarray(used.rows)[index if isinstance(rows, int) else _as_slice(rows)]
        record, model = dataclasses.replace(used, rows=table), jax.tree.map(take, node.model)
        return dataclasses.replace(node, record=record, model=model)

    return read_paths(jax.tree.map(take, chunk, is_leaf=is_unread))._map_records(shorten)


def shorten(record: Any) -> Any:
    """Cut a batch of trajectories to the length of the longest."""
    length = np.max(record.length, initial=1)
    if length == record.t.shape[1]:
        return record
    return jax.tree.map(lambda v: v[:, :length].copy() if v.ndim > 1 else v, record)


def unfinished_part(batch: Batch, shapes: Solution, indices: np.ndarray) -> Part:
    """Make the solutions of instances for which the time ran out: their starts, and else NaN."""

    def filled(like: Any, value: Any = None) -> np.ndarray:
        value = (np.nan if like.dtype.kind == "f" else 0) if value is None else value
        return np.broadcast_to(np.asarray(value, like.dtype), (len(indices), *like.shape))

    shapes = jax.eval_shape(read_paths, shapes) if table_bytes(shapes) else shapes
    own = jax.tree.map(lambda leaf: leaf[indices], batch.varying)
    starts = (
        request.x0 if request.warm is None else request.warm[0] for request in (own, batch.shared)
    )
    start = jax.tree.map(lambda a, b: b if a is None else a, *starts, is_leaf=lambda v: v is None)
    blank = dataclasses.replace(
        jax.tree.map(filled, shapes),
        x=jax.tree.map(filled, shapes.x, start),
        _ending=filled(shapes._ending, Ending.MAX_SECONDS),
        _kink=None if shapes._kink is None else filled(shapes._kink, -1),
    )
    return indices, blank._map_records(shorten)


def join_parts(parts: list[Part], batch: Batch, shapes: Solution) -> Solution:
    """Join the parts' solutions in order. An instance that is in none of them is unfinished."""
    is_missing = np.ones(batch.size, bool)
    for indices, _ in parts:
        is_missing[indices] = False
    if is_missing.any():
        parts = [*parts, unfinished_part(batch, shapes, np.flatnonzero(is_missing))]

    columns = list(zip(*(jax.tree.leaves(solution) for _, solution in parts), strict=True))
    are_zero = [all(map(_is_zero_view, pieces)) for pieces in columns]
    wholes = []
    for pieces, is_zero in zip(columns, are_zero, strict=True):
        shape = batch.size, *max(piece.shape[1:] for piece in pieces)
        wholes.append((_untouched_zeros if is_zero else aligned_array)(shape, pieces[0].dtype))

    def copy(numbers: slice) -> int:
        # A part's paths are columns of one array, which stays in the cache from one to the next.
        for k in range(numbers.start, numbers.stop):
            rows = _as_slice(parts[k][0])
            for whole, pieces, is_zero in zip(wholes, columns, are_zero, strict=True):
                if not is_zero:
                    _copy_padded(pieces[k], whole, rows)
        return 0

    share_out(copy, len(parts), (1, 1), cores(), bool, Monitor())
    return jax.tree.unflatten(
        jax.tree.structure(parts[0][1]), jax.device_put(wholes, may_alias=True)
    )


def _is_zero_view(array: np.ndarray) -> bool:
    """Tell whether an array is a single zero, broadcast."""
    return array.size > 0 and not any(array.strides) and not any(array.flat[0].tobytes())


def _untouched_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros that take no memory until they are written. NumPy's often take it at once."""
    size = math.prod(shape) * dtype.itemsize
    if size < _LEAST_MAPPED_BYTES:
        return np.zeros(shape, dtype)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype).reshape(shape)


def _copy_padded(piece: np.ndarray, whole: np.ndarray, rows: slice | np.ndarray) -> None:
    """Copy a piece into some rows of the whole. A short path is padded with its last point."""
    if piece.shape[1:] == whole.shape[1:]:
        whole[rows] = piece
    else:
        whole[rows, : piece.shape[1]], whole[rows, piece.shape[1] :] = piece, piece[:, -1:]


def _as_slice(indices: np.ndarray) -> Any:
    """Turn increasing indices without gaps into a slice, since that copies much faster."""
    is_range = len(indices) and indices[-1] - indices[0] == len(indices) - 1
    return slice(indices[0], indices[-1] + 1) if is_range else indices
