"""Parting a function's arguments into what selects a trace and what it takes."""

from typing import Any

import jax
import numpy as np

from .objects import restored, snapshot

_DYNAMIC = (jax.Array, np.ndarray, np.number, float)

Key = tuple[Any, ...]


def split(tree: Any) -> tuple[Key, list[Any]]:
    """Part a pytree into a hashable key, and its arrays and floats."""
    leaves, structure = jax.tree.flatten(tree)
    static: list[Any] = []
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
    (structure, static), arrays = key, iter(dynamic)
    return jax.tree.unflatten(
        structure, [next(arrays) if v is None else restored(v) for v in static]
    )


def shapes(dynamic: list[Any]) -> Key:
    return tuple([getattr(leaf, "shape", ()) for leaf in dynamic])
