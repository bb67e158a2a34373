"""Finding a narrow band in the patterns of J and W, once, when a problem is traced."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy
from numpy.typing import NDArray

from .._tracing.colouring import colour_columns
from .._tracing.sparsity import Pattern

# A stage of 16 states and 6 controls fits. Beyond that the program takes long to compile.
_MAX_BANDWIDTH = 40

# Indices into a flattened array, counted from 1; 0 stands for an entry that is zero.
Table = NDArray[np.uint32]


@dataclasses.dataclass(frozen=True, eq=False)
class Band:
    """The index tables by which `Banded` stores J and W, and forms its band matrix.

    Attributes:
        order, position: The variable at each place of the band, and the place of each variable.
        seeds: Directions, each the sum of variables that share no row of J or W.
        jacobian, hessian: Where the entries of J and W lie in the derivatives along the seeds.
        columns: The variable of each entry of J. The rows of J lie along the last axis.
        entries, rows: For each variable, its entries in J, and their rows.
        products: For each k, where in the band JᵀJ has the products of a row's entry k with its
            entries from k on.
    """

    order: Table
    position: Table
    seeds: np.ndarray
    jacobian: Table
    hessian: Table
    columns: Table
    entries: Table
    rows: Table
    products: list[Table]


def find_band(jacobian: Pattern, hessian: Pattern) -> Band | None:
    """Return the tables for these patterns, or `None` if a dense factorisation is quicker."""
    count, size = jacobian.shape
    widest = min(size // 5, _MAX_BANDWIDTH)
    hessian = (hessian + hessian.T + scipy.sparse.eye_array(size, dtype=bool)).tocsr()
    if max(np.diff(jacobian.indptr).max(initial=0), np.diff(hessian.indptr).max()) > 2 * widest:
        return None
    pattern = (hessian + jacobian.T @ jacobian).tocsr()
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
    position = np.argsort(order)
    first, second = pattern.nonzero()
    width = max(np.max(position[second] - position[first]), 1)
    if width > widest:
        return None

    def place(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return a pair's index in the flattened band, or -1 if it is below the diagonal."""
        offset = position[second] - position[first]
        return np.where(offset < 0, -1, position[first] * (width + 1) + offset)

    colour = colour_columns(scipy.sparse.vstack([jacobian, hessian], format="csr"), order)
    first, second = hessian.nonzero()
    shape = size, width + 1
    products = _group_by_key(place(first, second), colour[second] * size + first, shape)[0]

    owners, members = jacobian.nonzero()
    columns = _group_by_key(owners, members, (count,))
    used, (_, row) = columns >= 0, np.indices(columns.shape)
    entries = _group_by_key(columns.ravel(), np.arange(columns.size), (size,))
    pairs = np.maximum(
        place(columns[:, None], columns[None]), place(columns[None], columns[:, None])
    )
    pairs = np.where(used[:, None] & used[None], pairs, -1)
    return Band(
        order=_table(order),
        position=_table(position),
        seeds=np.arange(colour.max() + 1)[:, None] == colour[None],
        jacobian=_table(np.where(used, colour[columns] * count + row, -1)),
        hessian=_table(products),
        columns=_table(columns),
        entries=_table(entries),
        rows=_table(np.where(entries < 0, -1, entries % max(count, 1))),
        products=[_table(places[k:]) for k, places in enumerate(pairs)],
    )


def _group_by_key(keys: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """List the values of each key ≥ 0 along a new first axis, padded with -1."""
    ranking = np.argsort(keys, kind="stable")[np.sum(keys < 0) :]
    keys, values = keys[ranking], values[ranking]
    depth = np.arange(len(keys)) - np.searchsorted(keys, keys)
    table = np.full((depth.max(initial=0) + 1, np.prod(shape)), -1)
    table[depth, keys] = values
    return table.reshape(len(table), *shape)


def _table(index: np.ndarray) -> Table:
    """Turn indices from 0, with -1 for no entry, into a `Table`, which counts from 1."""
    # Unsigned indices spare XLA a check on each.
    return (index + 1).astype(np.uint32)
