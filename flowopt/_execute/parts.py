"""Cutting a batch into parts, and joining their solutions."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._solution import Solution
from .._termination.status import Ending
from .axes import Batch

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


def power_of_two(most: float) -> int:
    """Return the largest power of two that does not exceed `most`, and at least 1."""
    return 2 ** int(math.log2(max(most, 1)))


def select(batch: Batch, indices: np.ndarray, size: int) -> Batch:
    """Return these instances, padded to `size` with copies of the last so that no shape is new."""
    padded = np.concatenate([indices, np.full(size - len(indices), indices[-1])])
    return Batch(jax.tree.map(lambda leaf: np.take(leaf, padded, 0), batch.varying), batch.shared)


def to_host(chunk: Solution, rows: int | np.ndarray) -> Solution:
    """Copy some rows of a chunk to NumPy, and cut their records to the longest of them.

    An integer for `rows` selects that many rows from the start.
    """
    index = slice(rows) if isinstance(rows, int) else rows
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], chunk)._map_records(shorten)


def shorten(record: Any) -> Any:
    """Cut a batch of trajectories to the length of the longest."""
    length = np.max(record.length, initial=1)
    return jax.tree.map(lambda v: v[:, :length].copy() if v.ndim > 1 else v, record)


def unfinished_part(batch: Batch, shapes: Solution, indices: np.ndarray) -> Part:
    """Make the solutions of instances for which the time ran out: their starts, and else NaN."""

    def filled(like: Any, value: Any = None) -> np.ndarray:
        value = (np.nan if like.dtype.kind == "f" else 0) if value is None else value
        return np.broadcast_to(np.asarray(value, like.dtype), (len(indices), *like.shape))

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

    def join(*pieces: np.ndarray) -> Any:
        shape = max(piece.shape[1:] for piece in pieces)
        whole = np.empty((batch.size, *shape), pieces[0].dtype)
        for (indices, _), piece in zip(parts, pieces, strict=True):
            if piece.shape[1:] != shape:
                piece = piece[:, np.minimum(np.arange(shape[0]), piece.shape[1] - 1)]
            whole[_as_slice(indices)] = piece
        return jax.device_put(whole, may_alias=True)

    return jax.tree.map(join, *(solution for _, solution in parts))


def _as_slice(indices: np.ndarray) -> Any:
    """Turn increasing indices without gaps into a slice, since that copies much faster."""
    is_range = len(indices) and indices[-1] - indices[0] == len(indices) - 1
    return slice(indices[0], indices[-1] + 1) if is_range else indices
