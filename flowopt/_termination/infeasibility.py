"""The test of infeasibility. docs/stopping.md gives its formulas."""

import numpy as np

from .._backend import Array, choose, if_needed, repeat, xp
from .._linalg.arrays import largest, ratio
from .._model.model import Duals, Model
from .._model.perturbation import DIRECTIONS, SHARE, perturbed
from .site import Site

# To first order, no move of this many sizes would remove the violation.
_REACH = 100
# The gradients of the violated constraints cancel to this power of the machine epsilon.
_CANCELLING_POWER = 1 / 4
# A perturbed point must be less violated by this many machine epsilons of the terms.
_ROUNDINGS = 100


def is_least_violation(model: Model, site: Site) -> tuple[Array, Array]:
    """Whether the violation is at a local minimum, and the least violated point that was tried.

    The multipliers are then Farkas's certificate: y·c > 0, with a gradient that vanishes.
    """
    x, y, z, _, c, _, constraint_gradient, derivatives = site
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
        lowest = _least_violated(model, site, 2 * SHARE * xp.sum(cancelled * size) + noise)
        return cancels & xp.all(lowest == x), choose(cancels, lowest, x)

    return if_needed(_REACH * fall < height, examine, (np.False_, x))


def _least_violated(model: Model, site: Site, margin: Array) -> Array:
    """Only a perturbation shows a maximum, a saddle, or a violation as flat as that of xy² = 1."""
    duals = site.duals(model)
    _, g, h = model.values(site.x)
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
        point = perturbed(model, site.x, index)
        value = squares(*model.values(point)[1:])
        return choose(value < best[0], (value, point), best)

    return repeat(DIRECTIONS, lower, (squares(g, h) - margin, site.x))[1]


def conflict(model: Model, x: Array, duals: Duals) -> Duals:
    """Scale the multipliers at an infeasible point to 1, and zero those that take no part."""
    values, (stated, z) = model.values(x), model.split(duals.h)
    on_g, on_h = duals.g * values.g, stated * model.split(values.h)[0]
    least = model.eps**_CANCELLING_POWER * largest(on_g, on_h, z * model.bound_values(x))
    # A bound that is kept is not violated, so it is known by the gradient that it withstands.
    z = xp.where(z * model.size(x)[None] > least, z, 0)
    # A constraint that is barely violated may still bear a large multiplier.
    small = model.eps**_CANCELLING_POWER * largest(duals.g, stated)
    g = xp.where((on_g > least) | (on_g > 0) & (xp.abs(duals.g) > small), duals.g, 0)
    h = xp.concatenate(
        [xp.where((on_h > least) | (on_h > 0) & (stated > small), stated, 0), z.ravel()]
    )
    top = largest(g, h)
    return Duals(ratio(g, top), ratio(h, top))
