"""The signs that the violation is at a local minimum. Only a `certificate` makes that a verdict."""

from .._backend import FALSE, Array, choose, if_needed, repeat, xp
from .._linalg.arrays import ratio
from .._model.model import Duals, Model
from .._model.perturbation import DIRECTIONS, PERTURBATION, perturb
from .certificate import REACH
from .point import EvaluatedPoint

# The gradients of the violated constraints cancel to this power of the machine epsilon.
_CANCELLING_POWER = 1 / 4
# A perturbed point must be less violated by this many machine epsilons of the terms.
_ROUNDINGS = 100


def seems_least_violation(model: Model, here: EvaluatedPoint) -> tuple[Array, Array]:
    """Tell whether the violation seems locally least, and return the best point that was tried.

    At a local minimum y·c is positive, its gradient is small, and no nearby point is less violated.
    """
    x, y, z, _, c, _, constraint_gradient, derivatives = here
    size, small = model.size(x), model.eps**_CANCELLING_POWER
    gradient = xp.where(model.is_free, constraint_gradient + model.bound_gradient(z), 0)
    height = xp.sum(y * c) + xp.sum(z * model.bound_values(x))
    fall = xp.sum(xp.abs(gradient) * size)

    def examine() -> tuple[Array, Array]:
        # A variable that only met constraints hold has to balance the objective, and is excused.
        in_conflict = xp.where(y * c > small * height, xp.abs(y), 0)
        absolute = derivatives.absolute
        terms, curvature = absolute.transpose_times(in_conflict), absolute.hessian_times(size)
        others = xp.abs(gradient - derivatives.transpose_times(xp.sign(y) * in_conflict))
        cancelled = xp.minimum(xp.abs(gradient), small * terms + others)
        cancels = xp.all(~model.is_free | (xp.abs(gradient) <= cancelled + small * curvature))
        noise = (
            _ROUNDINGS * model.eps * xp.sum(xp.abs(y) * (xp.abs(c) + absolute.jacobian_times(size)))
        )
        lowest = _least_violated(model, here, 2 * PERTURBATION * xp.sum(cancelled * size) + noise)
        return cancels & xp.all(lowest == x), choose(cancels, lowest, x)

    return if_needed(REACH * fall < height, examine, (FALSE, x))


def _least_violated(model: Model, here: EvaluatedPoint, margin: Array) -> Array:
    """Try perturbations of the point, and return the one with the least weighted violation.

    The point's own `x` is returned if none is lower by `margin`. Only a perturbation shows
    a maximum, a saddle, or a violation as flat as that of xy² = 1.
    """
    duals = here.duals(model)
    _, g, h = model.values(here.x)
    # These are the weights for which the squares have the gradient of y·c.
    weights = Duals(
        *(
            xp.fmin(xp.abs(ratio(y, c)), 1 / model.eps**2)
            for y, c in zip(duals, (g, h), strict=True)
        )
    )

    def squares(g: Array, h: Array) -> Array:
        return (xp.sum(weights.g * g**2) + xp.sum(weights.h * xp.maximum(h, 0) ** 2)) / 2

    def lower(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        point = perturb(model, here.x, index)
        value = squares(*model.values(point)[1:])
        return choose(value < best[0], (value, point), best)

    return repeat(DIRECTIONS, lower, (squares(g, h) - margin, here.x))[1]
