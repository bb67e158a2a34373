"""The test of optimality. docs/statuses.md gives its formulas."""

from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, xp
from .._linalg.arrays import largest, ratio
from .._model.functions import Values
from .._model.model import Model
from .._model.perturbation import SHARE
from .site import Site, size_and_rounding

# Where everything vanishes at the solution, as for x⁴, the objective shows no scale. It is then
# this multiple of `tol` of its change over the sizes.
_LEAST_OBJECTIVE_SCALE = 1e2
# A constraint in tiny units is met to this multiple of tol² of its change over the sizes.
_CONSTRAINT_SCALE = 1e6
# The gap's largest term and the decrement are errors in the objective. They count this many times
# over so that `x` is accurate too: beside a weak constraint, and where its error enters squared.
_GAP_WEIGHT, _DECREMENT_WEIGHT = 30, 1e4
# Rounding never excuses a violation above this many `tol`.
_MOST_EXCUSED = 100


class Residuals(NamedTuple):
    """How far a point is from the KKT conditions, beyond rounding; each is compared with `tol`.

    Attributes:
        stationarity: The largest entry of the Lagrangian's gradient, relative to its own terms.
        feasibility: The largest violation, in the user's units.
        complementarity: The multipliers times their constraints, plus the Newton decrement. That
            estimates the objective's distance from the optimum, and is relative to its scale.
    """

    stationarity: Any
    feasibility: Any
    complementarity: Any


def within(residuals: Residuals, tol: Array) -> Array:
    stationarity, feasibility, complementarity = residuals
    return (stationarity <= tol) & (feasibility <= tol) & (complementarity <= tol)


def is_better(f: Array, violation: Array, other_f: Array, other: Array, tol: Array) -> Array:
    """Whether a point is no worse than another: less violated or, if both are feasible, lower."""
    violation, other = xp.maximum(violation, tol), xp.maximum(other, tol)
    return (violation < other) | (violation == other) & (f <= other_f)


def violation(values: Values) -> Array:
    return largest(values.g, xp.maximum(values.h, 0))


class Optimality:
    """The test at one point. It needs a linear solve only once `residuals` are within `tol`.

    Attributes:
        residuals: Without the Newton decrement.
        gradient: Of the Lagrangian.
        scale: Of the objective, against which its distance from the optimum is measured.
        constraint_error: The part of the residuals that is owed to violated constraints.
    """

    def __init__(self, model: Model, site: Site, tol: Array) -> None:
        self.site, x, derivatives, is_free = site, site.x, site.derivatives, model.is_free
        offset = xp.where(is_free, model.offset(x), 0)
        way, (size, noise) = xp.abs(offset), size_and_rounding(model, x, tol)
        slopes, diagonal = (
            xp.where(is_free, xp.abs(site.gradient), 0),
            derivatives.hessian_diagonal(),
        )
        curved = xp.abs(xp.sum(offset * derivatives.hessian_times(offset)))
        change = xp.sum(slopes * way) + SHARE * curved
        # A variable with a tiny unit shows that by its curvature, and must not hide the others.
        reach = xp.clip(xp.fmin(xp.sqrt(change / xp.abs(diagonal)), size), way, size)
        products = derivatives.absolute_products([size, noise, way, reach], xp.abs(site.y))
        h_size, h_noise, h_way, h_reach = products.hessian
        least = _LEAST_OBJECTIVE_SCALE * tol * xp.minimum(xp.sum(size * (slopes + h_size)), 1)
        least = xp.maximum(least, xp.minimum(xp.sum(size * slopes), xp.abs(site.f)))
        self.scale = xp.minimum(xp.maximum(change, least), xp.maximum(xp.abs(site.f), 1))
        self._tol, self._decrement_noise = tol, xp.sum(noise * h_noise)

        # The constraints, followed by the bounds as inequalities.
        y, c = _joined(site.y, site.z), _joined(site.c, model.bound_values(x))
        j_size, j_noise = (
            _joined(rows, xp.broadcast_to(move, site.z.shape))
            for rows, move in zip(products.jacobian, (size, noise), strict=False)
        )
        is_equality = np.arange(c.size) < model.eq_layout.size
        violated = xp.where(is_equality, xp.abs(c), xp.maximum(c, 0))
        excess = _beyond(violated, j_noise)
        feasibility = largest(xp.maximum(excess, violated / _MOST_EXCUSED))
        row_scale = j_size * xp.clip(_CONSTRAINT_SCALE * tol, model.eps**0.75 / tol, 1)
        relative = largest(xp.where(j_size > 0, excess / row_scale, 0))
        # A violation that lowers the objective counts as its square, since x then solves a problem
        # close by. That is all that can be reached where the multipliers are unbounded.
        worth = xp.where(y == 0, 0, y * xp.sign(c) * _beyond(c, j_noise))
        above, below = (ratio(xp.sum(xp.maximum(v, 0)), self.scale) for v in (-worth, worth))
        self.constraint_error = xp.maximum(xp.maximum(feasibility, relative), below**2)
        # Beside a singularity, rounding would excuse anything.
        excused = xp.sum(xp.where(y == 0, 0, xp.abs(y) * j_noise)) + self._decrement_noise
        excused = _finite(excused) / xp.maximum(xp.abs(site.f), 1)

        stated = xp.where(is_free, site.gradient + site.constraint_gradient, 0)
        self.gradient = xp.where(is_free, stated + model.bound_gradient(site.z), 0)
        terms = slopes + products.transposed
        allowed = terms + xp.sum(site.z, axis=0) + SHARE * h_way + self.scale / size
        backward_error = largest(ratio(_beyond(self.gradient, h_noise), allowed))
        # A variable whose effect is small beside the others' must still be placed to √tol.
        room = xp.maximum(xp.where(stated > 0, x - model.lower, model.upper - x), 0)
        unbalanced = _beyond(xp.minimum(slopes, xp.abs(stated)), h_noise)
        own_step = ratio(unbalanced, terms + xp.abs(diagonal) * size + h_reach)
        own_step = largest(xp.minimum(own_step, room / size))

        stationarity = xp.maximum(backward_error, own_step**2)
        is_sound = xp.isfinite(site.f) & xp.all(is_equality | (y >= 0))
        widest = ratio(largest(xp.maximum(-worth, 0)), self.scale)
        gap = above + _GAP_WEIGHT * widest + below**2 + excused**2 + relative
        self.residuals = Residuals(xp.where(is_sound, stationarity, np.inf), feasibility, gap)

    def needed_gap(self, barriers: Array) -> Array:
        """The largest gap that passes, if it is shared evenly among this many barriers."""
        return self._tol * self.scale / (1 + _GAP_WEIGHT / xp.maximum(barriers, 1))

    def including(self, decrement: Array) -> Residuals:
        """With rᵀK⁻¹r, for the Lagrangian's gradient r and the Newton matrix K."""
        more = _DECREMENT_WEIGHT * ratio(_beyond(decrement, self._decrement_noise), self.scale)
        return self.residuals._replace(complementarity=self.residuals.complementarity + more)


def _joined(stated: Array, bounds: Array) -> Array:
    return xp.concatenate([stated, bounds.ravel()])


def _beyond(value: Array, noise: Array) -> Array:
    return xp.maximum(xp.abs(value) - _finite(noise), 0)


def _finite(noise: Array) -> Array:
    return xp.where(noise < np.inf, noise, 0)
