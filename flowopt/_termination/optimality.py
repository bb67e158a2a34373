"""The test of optimality. docs/stopping.md gives its formulas."""

from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, if_needed, xp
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
# With this, a variable that hardly affects the objective is still placed to under √tol / 10.
_OWN_STEP_WEIGHT = 200
# Rounding never excuses a violation above this many `tol`.
_MOST_EXCUSED = 100
# Among tiny variables, a violation must be below this share of the constraint's own terms, or below
# this many machine epsilons of those that ordinary variables would give it.
_SMALL_SHARE, _ROUNDINGS = 1e-3, 1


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


def is_better(point: tuple[Array, Array], other: tuple[Array, Array], tol: Array) -> Array:
    """Whether an objective and a violation are no worse: less violated or, if feasible, lower."""
    own, others = xp.maximum(point[1], tol), xp.maximum(other[1], tol)
    return (own < others) | (own == others) & (point[0] <= other[0])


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
        self.model, self.site, self.tol, self._absolute = (
            model,
            site,
            tol,
            site.derivatives.absolute,
        )
        offset = xp.where(model.is_free, model.offset(site.x), 0)
        self._way, (self._size, self._noise) = xp.abs(offset), size_and_rounding(model, site.x, tol)
        self._slopes = xp.where(model.is_free, xp.abs(site.gradient), 0)
        self._gradient_noise = self._absolute.hessian_times(self._noise)
        self._decrement_noise = xp.sum(self._noise * self._gradient_noise)
        curved = xp.abs(xp.sum(offset * site.derivatives.hessian_times(offset)))
        self._change = xp.sum(self._slopes * self._way) + SHARE * curved
        self.scale = self._objective_scale()

        self._share = xp.clip(_CONSTRAINT_SCALE * tol, model.eps**0.75 / tol, 1)
        feasibility, gap, self.constraint_error = self._constraints()
        self._stated = xp.where(model.is_free, site.gradient + site.constraint_gradient, 0)
        self.gradient = xp.where(model.is_free, self._stated + model.bound_gradient(site.z), 0)
        terms = self._slopes + self._absolute.transpose_times(xp.abs(site.y))
        allowed = terms + xp.sum(site.z, axis=0) + self.scale / self._size
        allowed += SHARE * self._absolute.hessian_times(self._way)
        error = largest(ratio(_beyond(self.gradient, self._gradient_noise), allowed))
        is_signed = xp.all(model.is_equality | (site.y >= 0)) & xp.all(site.z >= 0)
        error = xp.where(xp.isfinite(site.f) & is_signed, error, np.inf)

        may_pass = within(Residuals(error, feasibility, gap), tol)
        error, hidden = if_needed(
            may_pass,
            lambda: (xp.maximum(error, self._own_step(terms)), self._hidden_violation()),
            (error, xp.zeros_like(error)),
        )
        self.constraint_error = xp.maximum(self.constraint_error, hidden)
        self.residuals = Residuals(error, feasibility, gap + hidden)

    def needed_gap(self, barriers: Array) -> Array:
        """The largest gap that passes, if it is shared evenly among this many barriers."""
        return self.tol * self.scale / (1 + _GAP_WEIGHT / xp.maximum(barriers, 1))

    def including(self, decrement: Array, residuals: Residuals) -> Residuals:
        """With rᵀK⁻¹r, for the Lagrangian's gradient r and the Newton matrix K."""
        more = _DECREMENT_WEIGHT * ratio(_beyond(decrement, self._decrement_noise), self.scale)
        return residuals._replace(complementarity=residuals.complementarity + more)

    def _objective_scale(self) -> Array:
        size, value, share = self._size, xp.abs(self.site.f), _LEAST_OBJECTIVE_SCALE * self.tol
        slope = xp.sum(size * self._slopes)
        scale = xp.maximum(self._change, xp.minimum(slope, value))

        def with_least() -> Array:
            curved = xp.sum(size * self._absolute.hessian_times(size))
            return xp.maximum(scale, share * xp.minimum(slope + curved, 1))

        return xp.minimum(if_needed(scale < share, with_least, scale), xp.maximum(value, 1))

    def _constraints(self) -> tuple[Array, Array, Array]:
        """The feasibility, the complementarity, and what violations contribute to those."""
        model, site = self.model, self.site
        # The bounds follow the constraints, as inequalities.
        y, c = _joined(site.y, site.z), _joined(site.c, model.bound_values(site.x))
        terms, noise = (
            _joined(self._absolute.jacobian_times(move), xp.broadcast_to(move, site.z.shape))
            for move in (self._size, self._noise)
        )
        violated = xp.where(np.arange(c.size) < model.eq_layout.size, xp.abs(c), xp.maximum(c, 0))
        excess = _beyond(violated, noise)
        feasibility = largest(xp.maximum(excess, violated / _MOST_EXCUSED))
        relative = largest(xp.where(terms > 0, excess / terms, 0)) / self._share
        # A violation that lowers the objective counts as its square, since x then solves a problem
        # close by. That is all that can be reached where the multipliers are unbounded.
        worth = xp.where(y == 0, 0, y * xp.sign(c) * _beyond(c, noise))
        above = xp.maximum(-worth, 0)
        gap = ratio(xp.sum(above) + _GAP_WEIGHT * largest(above), self.scale)
        below = ratio(xp.sum(xp.maximum(worth, 0)), self.scale) ** 2
        # Beside a singularity, rounding would excuse anything.
        excused = _finite(xp.sum(xp.where(y == 0, 0, xp.abs(y) * noise)) + self._decrement_noise)
        gap += below + relative + (excused / xp.maximum(xp.abs(site.f), 1)) ** 2
        return feasibility, gap, xp.maximum(feasibility, below + relative)

    def _hidden_violation(self) -> Array:
        """Return the violation, as a share of its terms, that passes only since all those are tiny.

        Tiny variables are mostly zeros that have not quite converged. If setting them to zero does
        not mend such a constraint, they are small by nature, as in SI units, and it is not met.
        """
        model, (x, _, _, _, c, *_) = self.model, self.site
        if not model.count:
            return xp.zeros_like(self.tol)
        tiny = xp.minimum(self._share * self.tol / _SMALL_SHARE, _SMALL_SHARE) * self._size
        own, least = (self._absolute.jacobian_times(move) for move in (xp.abs(x), tiny))
        noise = _ROUNDINGS * model.eps * self._absolute.jacobian_times(self._size)

        def violations(c: Array) -> Array:
            violated = xp.where(model.is_equality, xp.abs(c), xp.maximum(c, 0))
            return xp.where((own < least) & (violated > _SMALL_SHARE * own + noise), violated, 0)

        def unless_mended() -> Array:
            zeroed = model.clip(xp.where(xp.abs(x) < tiny, 0, x))
            after = violations(xp.concatenate(model.functions(zeroed)[1:]))
            # What the remaining variables cannot account for is a tiny constant of the model's.
            has_constant = xp.any(after > 2 * self._absolute.jacobian_times(xp.abs(zeroed)) + noise)
            stays = has_constant | (largest(ratio(after, least)) > height / 2)
            return xp.where(stays, largest(ratio(before, own + before)), 0)

        height = largest(ratio(before := violations(c), least))
        return if_needed(height > 0, unless_mended, xp.zeros_like(height))

    def _own_step(self, terms: Array) -> Array:
        """The weighted square of the longest Newton step of one variable alone, per its size."""
        model, x, size, stated = self.model, self.site.x, self._size, self._stated
        diagonal = xp.abs(self.site.derivatives.hessian_diagonal())
        # A variable with a tiny unit shows that by its curvature, and must not hide the others.
        reach = xp.clip(xp.fmin(xp.sqrt(self._change / diagonal), size), self._way, size)
        terms = terms + diagonal * size + self._absolute.hessian_times(reach)
        unbalanced = _beyond(xp.minimum(self._slopes, xp.abs(stated)), self._gradient_noise)
        room = xp.maximum(xp.where(stated > 0, x - model.lower, model.upper - x), 0)
        return _OWN_STEP_WEIGHT * largest(xp.minimum(ratio(unbalanced, terms), room / size)) ** 2


def _joined(stated: Array, bounds: Array) -> Array:
    return xp.concatenate([stated, bounds.ravel()])


def _beyond(value: Array, noise: Array) -> Array:
    return xp.maximum(xp.abs(value) - _finite(noise), 0)


def _finite(noise: Array) -> Array:
    return xp.where(noise < np.inf, noise, 0)
