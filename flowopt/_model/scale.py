"""The scale of a problem: a size for each variable, and each function's change over those."""

from .._backend import Array, if_needed, trace_once, xp
from .._linalg.arrays import inf_norm, probe_vector, quasirandom_vector, without_derivatives
from .matrix_free import MatrixFree
from .model import Model
from .perturbation import PERTURBATION

# Evidence overrules the start only if it differs by more than this factor.
_MARGIN = 100
# A start above the first shows a large unit, up to the second. It may be an offset such as a date.
_ORDINARY, _LARGEST_UNIT = 10, 100


def objective_slopes(gradient: Array, curvature: Array) -> Array:
    """Return the magnitudes of the objective's slopes, with a floor set by its curvature.

    The floor is the slope one perturbation away, since the gradient itself vanishes at an
    unconstrained minimum. `curvature` is |∇²F| times the sizes.
    """
    return xp.fmax(xp.abs(gradient), PERTURBATION * xp.abs(curvature))


def objective_curvature(model: Model, x: Array) -> Array:
    """Estimate |∇²F| times the variables' sizes, without forming a matrix."""
    derivatives = MatrixFree(model, x, xp.ones_like(x[0]), xp.zeros(model.count, x.dtype))
    return xp.abs(derivatives.hessian_times(model.size(x) * probe_vector(x)))


def with_estimated_units(model: Model) -> Model:
    """Return the model with a unit for each variable, estimated at its start."""
    return model.with_unit(_units(*without_derivatives((model, model.start))))


@trace_once
def _units(model: Model, x0: Array) -> Array:
    """Choose each variable's unit from its start `x0`.

    The unit is 1, unless the start is large (then its magnitude, up to `_LARGEST_UNIT`)
    or is small and `_estimate_sizes` agrees. It never exceeds the gap between the bounds.
    """
    is_small = (x0 != 0) & (xp.abs(x0) < 1)
    hint = if_needed(xp.any(is_small), lambda: _estimate_sizes(model, x0), xp.ones_like(x0))
    width = model.upper - model.lower
    unit = xp.where(is_small & (hint < 1), hint, 1)
    unit = xp.where(xp.abs(x0) > _ORDINARY, xp.minimum(xp.abs(x0), _LARGEST_UNIT), unit)
    return xp.where(width > 0, xp.minimum(unit, width), unit)


def _estimate_sizes(model: Model, x0: Array) -> Array:
    """Estimate the variables' sizes from two gradients. Each is at least that of the start."""
    # Beside the start, where a slope is not zero by chance.
    x = model.clip(x0 * (1 + quasirandom_vector(x0) / 100))
    f, g, h = model.functions(x)
    excess = xp.concatenate([g, xp.maximum(h, 0)])
    _, _, slopes, infeasibility = model.functions.evaluate(x, excess)
    beside = model.clip(x * (1 + quasirandom_vector(x, 1) / 100))
    curvature = 100 * (model.objective_gradient(beside) - slopes)

    # A small start may be only rounding. Then the variable has far to go before it matters to the
    # objective, before its slope changes, or before the constraints are met.
    to_matter = inf_norm(f, slopes * x) / xp.abs(slopes)
    to_bend = xp.abs(x * slopes / curvature)
    to_comply = xp.where(infeasibility == 0, 0, inf_norm(excess) ** 2 / xp.abs(infeasibility))
    return xp.maximum(xp.abs(x0), xp.maximum(xp.maximum(to_matter, to_bend), to_comply) / _MARGIN)
