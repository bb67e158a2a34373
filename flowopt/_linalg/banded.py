"""Derivatives whose Newton matrix is a narrow band once the variables are reordered.

Optimal control and other chains are of this kind. A few directional derivatives then give all of J
and W, and a factorisation costs O(n) in place of O(n³).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .sparsity import Pattern
from .system import Derivatives, Push, Symmetric

_WIDEST = 24


class Band(NamedTuple):
    """Index tables, made once when a problem is traced. -1 marks a place that holds no entry.

    Attributes:
        order, position: The variable at each place of the band, and the place of each variable.
        seeds: Directions, each the sum of variables that share no row of J or W.
        colour: The seed that holds each variable.
        columns: For each row of J, its variables; the rows lie along the last axis.
        entries: For each variable, its entries in J, as places in `columns`.
        neighbours: For each place of the band, the variable there and those after it.
        coupled: Which of these pairs have an entry in W.
        left, right: For each such pair, the entries of J whose products make up JᵀJ.
    """

    order: Any
    position: Any
    seeds: Any
    colour: Any
    columns: Any
    entries: Any
    neighbours: Any
    coupled: Any
    left: Any
    right: Any


def find_band(jacobian: Pattern, hessian: Pattern) -> Band | None:
    """The tables for these patterns, if the band is narrow enough to beat a dense factorisation."""
    count, size = jacobian.shape
    widest = min(size // 5, _WIDEST)
    hessian = (hessian + hessian.T + scipy.sparse.eye_array(size, dtype=bool)).tocsr()
    if max(np.diff(jacobian.indptr).max(initial=0), np.diff(hessian.indptr).max()) > 2 * widest:
        return None
    pattern = (hessian + jacobian.T @ jacobian).tocsr()
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    position = np.argsort(order)
    first, second = (position[index] for index in pattern.nonzero())
    width = max(np.max(second - first), 1)
    if width > widest:
        return None

    colour, clashes = np.full(size, -1), (pattern + hessian @ hessian).tolil().rows
    for variable in order:
        colour[variable] = min(set(range(size)[: len(clashes[variable])]) - set(colour[clashes[variable]]))
    columns = _table(jacobian.tolil().rows)
    places = np.arange(width + 1)[None] + np.arange(size)[:, None]
    neighbours = np.where(places < size, order[np.minimum(places, size - 1)], -1)
    coupled = np.zeros(neighbours.shape, bool)
    first, second = (position[index] for index in hessian.nonzero())
    coupled[first[first <= second], (second - first)[first <= second]] = True

    entries: list[list[int]] = [[] for _ in range(size)]
    left: list[list[int]] = [[] for _ in range(neighbours.size)]
    right: list[list[int]] = [[] for _ in range(neighbours.size)]
    for row in range(count):
        found = [(slot * count + row, v) for slot, v in enumerate(columns[:, row]) if v >= 0]
        for entry, variable in found:
            entries[variable].append(entry)
            for other_entry, other in found:
                if (offset := position[other] - position[variable]) >= 0:
                    left[position[variable] * (width + 1) + offset].append(entry)
                    right[position[variable] * (width + 1) + offset].append(other_entry)
    seeds = np.arange(colour.max() + 1)[:, None] == colour[None]
    products = (_table(lists).reshape(-1, *neighbours.shape) for lists in (left, right))
    band = Band(order, position, seeds, colour, columns, _table(entries), neighbours, coupled, *products)
    return jax.tree.map(lambda table: table if table.dtype == bool else table.astype(np.int32), band)


def _table(lists: Any) -> np.ndarray:
    """Lists as the columns of an array, padded with -1."""
    table = np.full((max(1, *map(len, lists), 1), len(lists)), -1)
    for index, items in enumerate(lists):
        table[: len(items), index] = items
    return table


def _take(array: Array, table: Any) -> Array:
    """The entries of `array` that a table names, and zero for -1."""
    padded = jnp.concatenate([jnp.zeros(1, array.dtype), array.ravel()])
    return padded.at[table + 1].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _total(terms: Array) -> Array:
    # Over so short an axis, separate additions vectorise where a reduction does not.
    return sum(terms[1:], terms[0])


class Banded(Derivatives):
    """J laid out like `band.columns`, and W like `band.neighbours`."""

    band: Band
    jacobian: Array
    hessian: Array

    @classmethod
    def probe(cls, band: Band, push: Push, size: Array) -> "Banded":
        changes, bends = jax.vmap(push)(band.seeds.astype(size.dtype))
        count, seed = changes.shape[1], jnp.asarray(band.colour)
        places = seed[band.columns] * count + np.arange(count, dtype=np.int32)[None]
        sizes = _take(size, band.columns)
        jacobian = jnp.where(sizes > 0, sizes * _take(changes, jnp.where(band.columns < 0, -1, places)), 0)
        own = band.neighbours[:, :1]
        places = jnp.where(band.coupled, seed[band.neighbours] * size.size + own, -1)
        sizes = _take(size, own) * _take(size, band.neighbours)
        return cls(band, jacobian, jnp.where(sizes > 0, sizes * _take(bends, places), 0))

    def change(self, move: Array) -> Array:
        return _total(self.jacobian * _take(move, self.band.columns))

    def force(self, y: Array, gross: bool = False) -> Array:
        terms = self.jacobian * y[None]
        return _total(_take(jnp.abs(terms) if gross else terms, self.band.entries))

    def slopes(self) -> Array:
        return jnp.max(jnp.abs(self.jacobian), axis=0)

    def scaled(self, hessian: Array, rows: Array) -> "Banded":
        return Banded(self.band, rows[None] * self.jacobian, hessian * self.hessian)

    def matrix(self, stiffness: Array, extra: Array) -> Symmetric:
        band = self.band
        products = _take(self.jacobian * stiffness[None], band.left) * _take(self.jacobian, band.right)
        return _BandMatrix(_shifted(self.hessian + _total(products), extra, band), band)


def _shifted(entries: Array, shift: Array, band: Band) -> Array:
    is_diagonal = np.arange(entries.shape[1])[None] == 0
    return jnp.where(is_diagonal, entries + _take(shift, band.order)[:, None], entries)


class _BandMatrix(Symmetric):
    """Row i holds the entries (i, i), (i, i + 1), ...; so does the factor, with 1/D for L's ones."""

    band: Band

    def diagonal(self) -> Array:
        return _take(self.entries[:, 0], self.band.position)

    def factor(self, shift: Array) -> Array:
        def eliminate(owed: Array, row: Array) -> tuple[Array, Array]:
            row = row - jnp.pad(owed[0], (0, 1))
            inverse = jnp.where(row[0] > 0, 1 / row[0], jnp.nan)
            multiples = inverse * row[1:]
            owed = jnp.pad(owed[1:, 1:], (0, 1)) + multiples[:, None] * row[None, 1:]
            return owed, jnp.concatenate([inverse[None], multiples])

        width = self.entries.shape[1] - 1
        rows = _shifted(self.entries, shift, self.band)
        return lax.scan(eliminate, jnp.zeros((width, width), rows.dtype), rows)[1]

    def solve(self, factor: Array, rhs: Array) -> Array:
        def forward(owed: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
            row, target = line
            value = target - owed[0]
            return jnp.pad(owed[1:], (0, 1)) + row[1:] * value, row[0] * value

        def backward(later: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
            row, target = line
            value = target - jnp.sum(row[1:] * later)
            return jnp.concatenate([value[None], later[:-1]]), value

        zero = jnp.zeros(factor.shape[1] - 1, rhs.dtype)
        _, half = lax.scan(forward, zero, (factor, _take(rhs, self.band.order)))
        _, solution = lax.scan(backward, zero, (factor, half), reverse=True)
        return _take(solution, self.band.position)
