"""Pytrees as flat vectors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.typing import DTypeLike

from .._backend import Array, xp

PyTree = Any


class Layout(NamedTuple):
    """The arrangement of a pytree in a flat vector. It is hashable, so that it can be static."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        """Return the layout of a pytree of arrays, numbers or shapes."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: Array) -> PyTree:
        """Restore the pytree from the last axis of `flat`, keeping the axes before it."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


def flatten(tree: PyTree, dtype: DTypeLike) -> Array:
    """Concatenate the leaves of a pytree into one vector of this type."""
    parts = [xp.asarray(leaf, dtype).ravel() for leaf in jax.tree.leaves(tree)]
    return xp.concatenate(parts) if parts else cast(Array, np.zeros(0, dtype))


def flatten_with_inverse(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """Return a pytree of arrays as one vector, and the function that restores it."""

    def restore(flat: Array) -> PyTree:
        parts = Layout.of(tree).unflatten(flat)
        return jax.tree.map(lambda part, old: part.astype(jax.numpy.result_type(old)), parts, tree)

    return flatten(tree, jax.numpy.result_type(*jax.tree.leaves(tree))), restore
