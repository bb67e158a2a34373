"""Checks for the causes of a failure, so that its message can name them."""

import jax
import numpy as np

from .._backend import FALSE, Array, choose, only_if, repeat, xp
from .._linalg.arrays import all_finite
from .._model.model import Duals, Model

# A slope that has vanished is traced back by this many bisections, and read this much further in.
_HALVINGS, _INSIDE = 20, 0.05
# It has faded, and not been cut off, if it is there below this power of the machine epsilon.
_FADED_POWER = 0.7


def mark_nonfinite_constraints(model: Model, x: Array) -> Duals:
    """Return 1 for each constraint whose value is not finite, and 0 for the others.

    If all the values are finite, those whose slope is not finite are marked instead.
    """
    c = model.functions.evaluate(x).c
    zero, move = xp.zeros_like(x[0]), model.is_free.astype(x.dtype)
    slopes, _ = model.functions.products(x, zero, xp.zeros_like(c), move)
    marks = ~xp.isfinite(choose(all_finite(c), slopes, c))
    marks = xp.concatenate([marks.astype(x.dtype), np.zeros(model.limits.size, x.dtype)])
    return Duals(marks[: model.eq_layout.size], marks[model.eq_layout.size :])


def holds_nan(args: object) -> Array:
    """Tell whether any float in a pytree is NaN."""
    found = FALSE
    for leaf in jax.tree.leaves(args):
        if isinstance(leaf, float) or getattr(getattr(leaf, "dtype", None), "kind", "") == "f":
            found |= xp.any(
                xp.isnan(leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf))
            )
    return found


def has_faded(model: Model, x: Array) -> Array:
    """Tell whether a variable ran out along a tail, as of exp(-x), until its slope rounded to 0.

    The objective is then level around `x`, as it is beyond a hinge. But on the way back a hinge's
    slope returns at once, and a tail's is at first a vanishing fraction of that at the start.
    """
    start, is_level = model.start, model.objective_gradient(x) == 0
    is_level &= xp.where(x > start, model.upper == np.inf, model.lower == -np.inf) & (x != start)

    def slopes(fraction: Array) -> Array:
        point = xp.where(is_level, start + fraction * (x - start), x)
        return xp.where(is_level, xp.abs(model.objective_gradient(point)), 0)

    def walk_back() -> Array:
        one = xp.ones_like(x[0])
        first = slopes(0 * one)
        is_lost = (first > 0) & (slopes((1 + _INSIDE) * one) == 0)

        def halve(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (span[0] + span[1]) / 2
            is_sloped = xp.any(is_lost & (slopes(middle) > 0))
            return choose(is_sloped, (middle, span[1]), (span[0], middle))

        def bisect() -> Array:
            edge, _ = repeat(_HALVINGS, halve, (0 * one, one))
            inside = slopes(edge * (1 - _INSIDE))
            return xp.any(is_lost & (inside > 0) & (inside < model.eps**_FADED_POWER * first))

        return only_if(xp.any(is_lost), bisect)

    return only_if(xp.any(is_level), walk_back)
