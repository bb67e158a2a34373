"""Settings for the leaves of a pytree, given as a prefix of it in which a dict may leave keys out.

Bounds, scales and `in_axes` are given so.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, KeyPath, keystr

from .._backend import Array, xp
from .layout import PyTree, flatten

# An error lists up to this many keys.
_LISTED_KEYS = 12


class Match(NamedTuple):
    """A leaf of a prefix, and the part of the tree that it covers.

    Attributes:
        path: The place of that part in the tree.
        setting: The prefix's leaf, or `None` if the prefix leaves the part out.
    """

    path: KeyPath
    setting: PyTree
    part: PyTree


def key_name(key: object) -> Hashable | None:
    """Return the name in one step of a path, or `None` if the step is a position."""
    if isinstance(key, DictKey):
        return key.key
    return key.name if isinstance(key, GetAttrKey) else None


def is_leaf(node: PyTree) -> bool:
    return node is None or jax.tree_util.all_leaves([node])


def children(node: PyTree) -> tuple[list[tuple[KeyPath, PyTree]], jax.tree_util.PyTreeDef]:
    """Return a node's children, each with a path of one step, and the node's own structure."""
    visited: list[PyTree] = []

    def is_child(item: PyTree) -> bool:
        visited.append(item)
        return len(visited) > 1

    return jax.tree.flatten_with_path(node, is_child)


def child_names(node: PyTree) -> list[Hashable]:
    """Return the keys of a dict, or the fields of a named tuple or a dataclass, in JAX's order."""
    names = [] if is_leaf(node) else [key_name(step[0]) for step, _ in children(node)[0]]
    return [] if None in names else names


def match_prefix(
    name: str, prefix: PyTree, owner: str, tree: PyTree, path: KeyPath = ()
) -> Iterator[Match]:
    """Yield the parts of `tree` in order, each with its setting in `prefix`.

    A dict may also name the fields of a named tuple or a dataclass. `name` and `owner` are what an
    error calls the prefix and the tree.
    """
    if is_leaf(prefix):
        yield Match(path, prefix, tree)
        return
    where = keystr(path)
    parts, structure = ([], None) if is_leaf(tree) else children(tree)
    if isinstance(prefix, dict) and (keys := child_names(tree)):
        require_known_keys(f"{name}{where}", prefix, f"{owner}{where}", keys)
        settings = [prefix.get(key) for key in keys]
    elif structure is not None and structure == children(prefix)[1]:
        settings = [setting for _, setting in children(prefix)[0]]
    else:
        raise ValueError(
            f"`{name}{where}` does not match `{owner}{where}` in structure: it is "
            f"{_describe(prefix)}, and that is {_describe(tree)}. Give it the same structure, or "
            "one value for all of it."
        )
    for setting, (step, part) in zip(settings, parts, strict=True):
        yield from match_prefix(name, setting, owner, part, (*path, *step))


def require_known_keys(name: str, given: dict, owner: str, keys: list[Hashable]) -> None:
    """Refuse a key of the dict `given` that is not among the `keys` of its `owner`."""
    if unknown := [key for key in given if key not in keys]:
        listed = ", ".join(map(repr, keys[:_LISTED_KEYS])) + ", ..." * (len(keys) > _LISTED_KEYS)
        raise ValueError(
            f"`{name}` has the key {unknown[0]!r}, which is not in `{owner}`. "
            f"The keys there are: {listed or 'none'}."
        )


def broadcast_setting(
    name: str, setting: PyTree, x0: PyTree, dtype: np.dtype, default: float
) -> Array:
    """Lay out a side of the bounds, or the scales, like the flat variables."""
    if type(x0) in (list, tuple) and getattr(setting, "shape", None) == (len(x0),):
        setting = type(x0)(setting)
    entries = []
    for path, value, part in match_prefix(name, setting, "x0", x0):
        for inner, leaf in jax.tree.leaves_with_path(part):
            try:
                entries.append(xp.broadcast_to(default if value is None else value, leaf.shape))
            except ValueError as error:
                raise ValueError(
                    f"The values of `{name}{keystr(path)}`, of shape {np.shape(value)}, do not "
                    f"broadcast against `x0{keystr(path + inner)}`, of shape {leaf.shape}. Give "
                    "them that shape, or give a scalar."
                ) from error
    return flatten(entries, dtype)


def _describe(node: PyTree) -> str:
    if is_leaf(node):
        return "None" if node is None else "an array"
    return f"a {type(node).__name__} of {len(children(node)[0])}"
