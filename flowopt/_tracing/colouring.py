"""Graph colouring, by which a few directional derivatives give a whole sparse matrix."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from .._backend import Array, is_jax, xp
from .sparsity import Pattern

# Seeds and their products are dense arrays, of which about three copies exist at once.
_BYTES_PER_ENTRY = 3 * 8


class Probes(NamedTuple):
    """How to read a matrix A of `height` rows from its products with a few seeds.

    Attributes:
        colours: For each column, the seed that has a 1 there; -1 for none.
        full: The rows that are computed one by one, because they would need too many colours.
        places: Where each wanted entry lies among the products, followed by the full rows.
    """

    height: int
    colours: np.ndarray
    full: np.ndarray
    places: np.ndarray

    @property
    def width(self) -> int:
        """The number of colours, and so of the seeds by which the matrix is multiplied."""
        return _count_colours(self.colours)

    @property
    def products(self) -> int:
        """The number of products that give the whole matrix."""
        return self.width + self.full.size

    @property
    def bytes(self) -> int:
        """The memory that the seeds and their products take."""
        return _BYTES_PER_ENTRY * self.products * (self.height + self.colours.size)

    def seeds(self, like: Array) -> tuple[Array, Array]:
        """Return the vectors by which to multiply A, and those for its transpose, as rows."""
        arange = jnp.arange if is_jax(like) else np.arange
        forward = arange(self.width, dtype=np.int32)[:, None] == self.colours.astype(np.int32)[None]
        backward = self.full.astype(np.int32)[:, None] == arange(self.height, dtype=np.int32)[None]
        return forward.astype(like.dtype), backward.astype(like.dtype)

    def read(self, products: Array, rows: Array) -> Array:
        """Pick the wanted entries out of the products with the seeds and the full rows."""
        flat = xp.concatenate([products.ravel(), rows.ravel()]) if rows.size else products.ravel()
        if is_jax(flat) and flat.size:
            return flat.at[self.places].get(mode="promise_in_bounds")
        return cast(Array, np.take(flat, self.places)) if flat.size else flat


def plan_probes(pattern: Pattern, rows: np.ndarray, columns: np.ndarray, symmetric: bool) -> Probes:
    """Plan the few products with a matrix that give its entries at `rows` and `columns`.

    The densest rows are computed one by one, and the columns of the rest are coloured so
    that no two of one colour share a row.
    """
    (height, width), lengths = pattern.shape, np.diff(pattern.indptr)
    # A row needs as many colours as it has entries, or else one probe of its own.
    order = np.argsort(-lengths, kind="stable")
    costs = np.append(lengths[order], [0]) + 2 * np.arange(height + 1)
    full = np.sort(order[: np.argmin(costs)])
    rank = np.full(height, -1)
    rank[full] = np.arange(len(full))
    rest = pattern[np.flatnonzero(rank < 0)]
    if symmetric:
        # An entry of a full column is read from its mirror image.
        rest = rest.multiply((rank < 0)[None]).tocsr()
        rest.eliminate_zeros()
        mirrored = rank[columns] >= 0
        rows, columns = np.where(mirrored, columns, rows), np.where(mirrored, rows, columns)
    colours = colour_columns(rest, np.arange(width))
    apart = height * _count_colours(colours) + rank[rows] * width + columns
    places = np.where(rank[rows] < 0, colours[columns] * height + rows, apart)
    return Probes(height, colours, full, places)


def _count_colours(colours: np.ndarray) -> int:
    return int(colours.max(initial=0)) + 1


def colour_columns(pattern: Pattern, order: np.ndarray) -> np.ndarray:
    """Give each column in turn the first colour that no column sharing a row with it has."""
    by_column = pattern.tocsc()
    rows, starts = by_column.indices.tolist(), by_column.indptr.tolist()
    # The colours in each row, as the bits of an integer.
    present, colours = [0] * pattern.shape[0], [-1] * pattern.shape[1]
    for column in order.tolist():
        own, taken = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            taken |= present[row]
        free = ~taken & (taken + 1)
        for row in own:
            present[row] |= free
        if own:
            colours[column] = free.bit_length() - 1
    return np.array(colours, np.int64)
