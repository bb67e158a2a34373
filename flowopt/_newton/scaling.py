"""The weights that bring the slopes of the objective and of each constraint to about 1.

This is gradient-based scaling (Wächter and Biegler, 2006, section 3.8), renewed as slopes change.
"""

import numpy as np

from .._backend import Array, if_needed, xp
from .._linalg.arrays import inf_norm, scale_by_size
from .._linalg.system import Derivatives
from .._model.model import Model
from .._model.scale import objective_slopes
from .._termination.point import EvaluatedPoint
from .kkt import KKT, Path, Point, Weights, free_size

# A function is weighted anew if its slope is off by this factor. Each change costs about a step.
_MISSCALED = 30.0
# A shift of this fraction of a constraint's terms comes of a violation, and not of a true
# multiplier.
_LARGE_SHIFT = 1e-3


def ideal_weights(model: Model, here: EvaluatedPoint) -> tuple[Weights, Array]:
    """Return the weights that would scale each function's slope to 1 at a point.

    A weight is NaN if the slope is too small or not finite. The second result is the
    largest entry of the objective's gradient, multiplied by the variables' sizes.
    """
    assert isinstance(here.derivatives, Derivatives)
    size = free_size(model, here.x)
    curvature = here.derivatives.absolute.hessian_times(size)
    objective = inf_norm(scale_by_size(size, objective_slopes(here.gradient, curvature)))
    rows = here.derivatives.row_norms(size)
    # The value of a constraint that no variable moves may be mere rounding.
    rows = xp.maximum(xp.where(rows > 0, rows, 1), xp.abs(here.c))
    return Weights(_reciprocal(objective), _reciprocal(rows)), inf_norm(
        scale_by_size(size, here.gradient)
    )


def renew_weights(
    kkt: KKT, here: EvaluatedPoint, point: Point, path: Path, objective_slope: Array
) -> tuple[Weights, Point, Path, Array]:
    """Give a new weight to each function whose scaled slope is off by over `_MISSCALED`.

    The objective's slope should be `objective_slope`, and a constraint's 1. Return the
    weights, the point and the path in the new units, and whether any weight changed.
    """
    model, weights = kkt.model, kkt.weights
    ideal, slope = ideal_weights(model, here)
    # Large multipliers inflate the curvature, so only the slope itself can lower the weight.
    lower = objective_slope / (slope * weights.objective)
    higher = objective_slope * ideal.objective / weights.objective
    a = xp.where((higher > _MISSCALED) & (slope > 0), higher, 1)
    a = xp.where(lower < 1 / _MISSCALED, lower, a)
    b = ideal.constraints / weights.constraints
    b = xp.where((b > _MISSCALED) | (b < 1 / _MISSCALED), b, 1)

    def rescale() -> tuple[Weights, Point, Path]:
        # What a barrier or a former slope left in the multipliers must not be blown up with them.
        y = _scale_within(point.y, a / b, _MISSCALED**2 * xp.maximum(xp.abs(point.y), 1))
        # σλ shifts the constraints. If a large shift outlasted a fall in their weight, it would
        # grow in the user's units, which lowers the weight again, without end.
        old = xp.abs(path.estimate)
        is_large = path.sigma * old > _LARGE_SHIFT
        most = xp.where(is_large & (b < 1), 1, xp.maximum(old, 1))
        estimate = _scale_within(path.estimate, a / b, most)
        z = xp.minimum(a * point.z, xp.maximum(point.z, 1 / free_size(model, point.x)[None]))
        new = Weights(a * weights.objective, b * weights.constraints)
        return new, Point(point.x, b * point.s, y, z), path._replace(estimate=estimate)

    is_due = (a != 1) | xp.any(b != 1)
    return *if_needed(is_due, rescale, (weights, point, path)), is_due


def _scale_within(multipliers: Array, factor: Array, most: Array) -> Array:
    return xp.clip(factor * multipliers, -most, most)


def _reciprocal(scale: Array) -> Array:
    """Return `1 / scale`, or NaN where the scale is tiny or not finite."""
    # The weight must leave room for the products that it enters.
    is_usable = (scale > float(np.finfo(scale.dtype).tiny) ** 0.75) & xp.isfinite(scale)
    return 1 / xp.where(is_usable, scale, np.nan)
