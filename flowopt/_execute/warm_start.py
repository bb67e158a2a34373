"""The start of a run, from `x0` or from an earlier solution."""

import collections
import math
from collections.abc import Hashable

import jax
import numpy as np
from jax.tree_util import KeyPath

from .._backend import Array, choose, xp
from .._linalg.arrays import all_finite
from .._model.layout import Layout, PyTree, flatten
from .._model.model import Duals, Model
from .._model.prefixes import key_name
from .._model.rescaling import duals_from_user, point_from_user
from .request import Request


def starting_point(request: Request, model: Model, x0: Array) -> tuple[Array, Duals | None]:
    """Return `x0` and no multipliers, or the point and the multipliers of the warm start."""
    if request.warm is None:
        return x0, None
    x, multipliers, success = request.warm
    if Layout.of(x) != model.x_layout:
        old, new = (jax.tree.map(np.shape, v) for v in (x, model.x_layout.unflatten(x0)))
        raise ValueError(
            f"`warm_start` has other variables than `x0`: their shapes are {old} and {new}. Pass a "
            "solution with the same variables, or build `x0` from its `x`."
        )
    bounds = [multipliers.lower if side < 0 else multipliers.upper for side in model.sides]
    g = _match_multipliers(multipliers.eq, model.eq_layout, model.dtype)
    h = _match_multipliers(multipliers.ineq, model.ineq_layout, model.dtype)
    duals = Duals(g, xp.where(model.is_present, flatten([h, bounds], model.dtype), 0))
    # The multipliers of a failed run mean little, and its point may not be finite.
    duals = choose(success, duals, jax.tree.map(xp.zeros_like, duals))
    x = point_from_user(model, flatten(x, model.dtype))
    return xp.where(all_finite(x), x, x0), duals_from_user(model, duals)


def _match_multipliers(old: PyTree, layout: Layout, dtype: np.dtype) -> Array:
    """Lay out the multipliers of earlier constraints like those of `layout`, with 0 for new ones.

    Constraints are matched by their names, and by position among those of one name or of none.
    """
    if Layout.of(old) == layout:
        return flatten(old, dtype)
    named = collections.defaultdict(list)
    for path, leaf in jax.tree.leaves_with_path(old):
        named[_names(path)].append(leaf)
    unused = {names: flatten(leaves, dtype) for names, leaves in named.items()}
    parts = []
    for path, size in jax.tree.leaves_with_path(
        layout.structure.unflatten(map(math.prod, layout.shapes))
    ):
        known = unused.get(_names(path), flatten([], dtype))
        parts += [known[:size], np.zeros(max(size - known.size, 0), dtype)]
        unused[_names(path)] = known[size:]
    return flatten(parts, dtype)


def _names(path: KeyPath) -> tuple[Hashable, ...]:
    """Return the names in a path, without its positions."""
    return tuple(name for name in map(key_name, path) if name is not None)
