"""Splitting a function's arguments into a static key, which selects a trace, and its inputs."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .objects import snapshot, unwrap_snapshot

_DYNAMIC = (jax.Array, np.ndarray, np.number, float)

Key = tuple[Any, ...]


def split(tree: object) -> tuple[Key, list[Any]]:
    """Split a pytree into a hashable key and a list of its arrays and floats."""
    leaves, structure = jax.tree.flatten(tree)
    static: list[object] = []
    dynamic = []
    for leaf in leaves:
        if isinstance(leaf, _DYNAMIC):
            static.append(None)
            dynamic.append(leaf)
        else:
            static.append(snapshot(leaf))
    key = (structure, tuple(static))
    try:
        hash(key)
    except TypeError as error:
        raise TypeError(
            f"`args` or a function holds an object that cannot be hashed ({error}). Pass arrays, "
            "numbers or pytrees of them, and close over anything else."
        ) from error
    return key, dynamic


def join(key: Key, dynamic: list[Any]) -> Any:
    """Rebuild the pytree from the two parts that `split` returned."""
    (structure, static), arrays = key, iter(dynamic)
    return jax.tree.unflatten(
        structure, [next(arrays) if v is None else unwrap_snapshot(v) for v in static]
    )


def shapes(dynamic: Sequence[object]) -> Key:
    """Return the shapes of the leaves, as a hashable key."""
    return tuple([getattr(leaf, "shape", ()) for leaf in dynamic])
