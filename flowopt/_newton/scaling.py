"""The weights that bring the slopes of the objective and of each constraint to about 1."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, if_needed, xp
from .._linalg.arrays import largest
from .._verdict.probes import objective_scale
from .conditions import Conditions, Linearisation, Path, Point, Weights

# A function is weighted anew if its slope is off by this factor.
_MISSCALED = 30.0
# σ falls by this when the objective has grown steeper: it may be running from the constraints.
_STIFFENING = 10
# New weights let a multiplier grow by at most this factor. The next step finds any true remainder.
_MOST_GROWTH = 1e3


class Scaled(NamedTuple):
    """All that depends on the weights."""

    weights: Weights
    point: Point
    path: Path
    at: Linearisation


def rescale(kkt: Conditions, now: Scaled, emphasis: Array, allowed: Array) -> tuple[Scaled, Array]:
    """Weight anew each function whose slope is far from 1, and say whether any was.

    The objective's slope is brought to `emphasis` instead.
    """
    weights, point, path, at = now

    def correction(scale: Array) -> Array:
        return reciprocal(scale, allowed & ((scale > _MISSCALED) | (scale < 1 / _MISSCALED)))

    def slope_nearby() -> Array:
        probed = objective_scale(kkt.model, point.x).change
        return xp.maximum(slope, probed * weights.objective / emphasis)

    # A small slope may only mean that a free minimum is near.
    slope = largest(at.gradient) / emphasis
    a = correction(if_needed(slope < 1 / _MISSCALED, slope_nearby, slope))
    b = correction(constraint_scale(at))

    def reweighted() -> Scaled:
        stiffer = xp.maximum(path.sigma / _STIFFENING, xp.minimum(path.sigma, kkt.model.eps**0.6))
        functions = a * at.f, b * at.c, a * at.gradient, a * at.pull, at.derivatives.scaled(a, b)
        # What a barrier or a former slope left in the multipliers must not be blown up with them.
        y, shift = _held(point.y, a / b, _MOST_GROWTH), _held(path.shift, a / b, 1)
        z = xp.minimum(a * point.z, xp.maximum(point.z, 1 / at.size[None]))
        return Scaled(
            Weights(a * weights.objective, b * weights.constraints),
            Point(point.x, b * point.s, y, z),
            Path(path.mu, xp.where(a < 1, stiffer, path.sigma), shift),
            Linearisation(at.size, at.distance, at.tether, *functions),
        )

    changed = (a != 1) | xp.any(b != 1)
    return if_needed(changed, reweighted, now), changed


def _held(multipliers: Array, factor: Array, growth: float) -> Array:
    most = growth * xp.maximum(xp.abs(multipliers), 1)
    return xp.clip(factor * multipliers, -most, most)


def constraint_scale(at: Linearisation) -> Array:
    """How large each constraint is, or becomes as the variables move by their own sizes."""
    slopes = at.derivatives.slopes()
    # The value of a constraint that no variable moves may be mere rounding.
    return xp.maximum(xp.where(slopes > 0, slopes, 1), xp.abs(at.c))


def reciprocal(scale: Array, wanted: Array = True) -> Array:
    """The weight that brings a scale to 1; a scale that says nothing leaves it at 1."""
    usable = (scale > float(np.finfo(scale.dtype).tiny) ** 0.75) & xp.isfinite(scale)
    return 1 / xp.where(usable & wanted, scale, 1)
