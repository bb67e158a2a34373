"""A pytree as two vectors. Each array that crosses to or from a program adds to a call's cost."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._backend import Array, xp


def pack(tree: Any) -> list[Array]:
    """The floats in one vector, and the integers and flags in another."""
    leaves = jax.tree.leaves(tree)
    floats = [leaf.ravel() for leaf in leaves if leaf.dtype.kind == "f"]
    others = [leaf.astype(np.int32).ravel() for leaf in leaves if leaf.dtype.kind != "f"]
    return [xp.concatenate(floats), xp.concatenate([*others, np.zeros(0, np.int32)])]


def unpack(shapes: Any, packed: Sequence[Array]) -> Any:
    starts = [0, 0]

    def take(leaf: Any) -> Array:
        kind = int(leaf.dtype.kind != "f")
        starts[kind] += leaf.size
        part = packed[kind][starts[kind] - leaf.size : starts[kind]]
        return part.reshape(leaf.shape).astype(leaf.dtype)[()]

    return jax.tree.map(take, shapes)


def zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
