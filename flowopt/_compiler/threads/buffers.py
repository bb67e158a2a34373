"""The arrays in which a kernel finds its inputs and leaves its outputs.

There is one for each dtype, and one for each table. Its axes are the blocks, the entries of an
instance and the threads of a block, so adjacent threads touch adjacent memory, at offsets that do
not depend on their number.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..ir import Table

# The threads in a block. Two warps are few enough to fill a multiprocessor at any register count.
BLOCK = 64


class ThreadBuffer(NamedTuple):
    """Some arrays of one dtype, stored one after another.

    Attributes:
        name: The name of the kernel's parameter.
        varies: Whether each thread has entries of its own.
        shapes: The shape of each array for one instance, by its place among the inputs or outputs.
    """

    name: str
    dtype: np.dtype
    varies: bool
    shapes: dict[int, tuple[int, ...]]

    @property
    def entries(self) -> int:
        """The number of entries for one instance."""
        return sum(int(np.prod(shape)) for shape in self.shapes.values())

    def pack(self, arrays: Sequence[ArrayLike], blocks: int) -> Array:
        """Pick this buffer's arrays from all the inputs, and join them in the kernel's layout.

        That has the shape (blocks, entries, BLOCK), or is flat if all threads share the buffer.
        """
        own = [jnp.asarray(arrays[k], self.dtype) for k in self.shapes]
        if not self.varies:
            return jnp.concatenate([array.ravel() for array in own])
        rows = jnp.concatenate([array.reshape(len(array), -1) for array in own], axis=1)
        rows = jnp.pad(rows, [(0, blocks * BLOCK - len(rows)), (0, 0)])
        return rows.reshape(blocks, BLOCK, -1).transpose(0, 2, 1)

    def unpack(self, packed: Array, count: int) -> dict[int, Array]:
        """Split a packed buffer into its arrays, with a row for each of `count` instances.

        The arrays are keyed by their positions among the outputs.
        """
        rows, found, at = packed.transpose(0, 2, 1).reshape(-1, self.entries)[:count], {}, 0
        for k, shape in self.shapes.items():
            found[k] = rows[:, at : (at := at + int(np.prod(shape)))].reshape(count, *shape)
        return found


def lay_out(prefix: str, arrays: Iterable[tuple[int, np.ndarray, bool]]) -> list[ThreadBuffer]:
    """Put arrays of variables into buffers, and give each variable its `place`.

    Each array comes with its place among the inputs or outputs, and says whether it varies.
    """
    buffers: dict[tuple[np.dtype, bool], ThreadBuffer] = {}
    for k, variables, varies in arrays:
        if not variables.size:
            continue
        kind = variables.flat[0].dtype, varies
        buffer = buffers.setdefault(kind, ThreadBuffer(f"{prefix}{len(buffers)}", *kind, {}))
        for entry, variable in enumerate(variables.flat, buffer.entries):
            variable.place = buffer.name, entry * kind[0].itemsize * (BLOCK if varies else 1)
        buffer.shapes[k] = variables.shape
    return list(buffers.values())


def lay_out_tables(tables: dict[int, Table]) -> list[ThreadBuffer]:
    """Give a buffer of its own to each table, which is keyed by its place among the outputs."""
    for k, table in tables.items():
        table.places.append((f"table{k}", 0))
    return [ThreadBuffer(f"table{k}", v.dtype, True, {k: v.shape}) for k, v in tables.items()]
