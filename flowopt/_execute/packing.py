"""Packing a pytree into two vectors, since each array passed to a program adds to a call's cost."""

from collections.abc import Sequence

import jax
import numpy as np

from .._backend import Array, xp
from .._model.layout import PyTree


def pack(tree: PyTree) -> list[Array]:
    """Return the floats in one vector, and the integers and flags in another."""
    leaves = jax.tree.leaves(tree)
    floats = [leaf.ravel() for leaf in leaves if leaf.dtype.kind == "f"]
    others = [leaf.astype(np.int32).ravel() for leaf in leaves if leaf.dtype.kind != "f"]
    return [xp.concatenate(floats), xp.concatenate([*others, np.zeros(0, np.int32)])]


def unpack(shapes: PyTree, packed: Sequence[Array | np.ndarray]) -> PyTree:
    """Undo `pack`, for a pytree with these shapes and dtypes."""
    starts = [0, 0]

    def take(leaf: PyTree) -> Array | np.ndarray:
        kind = int(leaf.dtype.kind != "f")
        starts[kind] += leaf.size
        part = packed[kind][starts[kind] - leaf.size : starts[kind]]
        return part.reshape(leaf.shape).astype(leaf.dtype)[()]

    return jax.tree.map(take, shapes)


def zeros(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
