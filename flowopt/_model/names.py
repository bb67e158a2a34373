"""The names of a pytree's arrays and of their entries, for messages, tables and labels."""

from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np
from jax.tree_util import GetAttrKey, KeyPath, keystr

from .layout import PyTree
from .prefixes import key_name

# One array is `x['beam']['depth']` if indexed, `x.beam.depth` if dotted, and `beam.depth` if short.
# A short name keeps its root only if the path does not begin with a name, as in `x[0].depth`.
Style = Literal["indexed", "dotted", "short"]


def named_arrays(root: str, tree: PyTree, style: Style = "indexed") -> list[tuple[str, np.ndarray]]:
    """Return the name and the value of each array in a pytree that is called `root`."""
    leaves = jax.tree.leaves_with_path(tree)
    return [(_array_name(root, path, style), np.asarray(leaf)) for path, leaf in leaves]


def named_entries(
    root: str, tree: PyTree, style: Style = "indexed", batch_axes: int = 0
) -> dict[str, np.ndarray]:
    """Return each entry of a pytree by its name, such as `x[1]`, in the order of `flatten`.

    The first `batch_axes` of each array are not named. An entry's values along them are one vector.
    """
    entries = [
        (name + format_index(index), array[(..., *index)].ravel())
        for name, array in named_arrays(root, tree, style)
        for index in np.ndindex(array.shape[batch_axes:])
    ]
    # With dots, a key such as "a.b" could hide the entry "b" within "a".
    if style != "indexed" and len(dict(entries)) < len(entries):
        return named_entries(root, tree, "indexed", batch_axes)
    return dict(entries)


def format_index(index: Sequence[int | np.integer] | np.ndarray) -> str:
    """Format the index of an array's entry as in `[0, 2]`. That of a scalar is empty."""
    return str([int(k) for k in index]) if len(index) else ""


def _array_name(root: str, path: KeyPath, style: Style) -> str:
    name = "" if style == "short" else root
    for key in path:
        word = key_name(key)
        is_word = isinstance(word, str) and word != "" and word.isprintable()
        if is_word and (style != "indexed" or isinstance(key, GetAttrKey)):
            name += f".{word}" if name else str(word)
        else:
            name = (name or root) + keystr((key,))
    return name or root
