"""The test of optimality. docs/stopping.md gives its formulas."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, if_needed, xp
from .._linalg.arrays import inf_norm, ratio
from .._model.functions import Values
from .._model.model import Model
from .._model.perturbation import PERTURBATION
from .point import EvaluatedPoint, size_and_rounding

# Where everything vanishes at the solution, as for x⁴, the objective shows no scale. It is then
# this multiple of `tol` of its change over the sizes.
_LEAST_OBJECTIVE_SCALE = 1e2
# A constraint in tiny units is met to this multiple of tol² of its change over the sizes.
_CONSTRAINT_SCALE = 1e6
# The gap's largest term and the decrement are errors in the objective. They count this many times
# over so that `x` is accurate too: beside a weak constraint, and where its error enters squared.
_GAP_WEIGHT, _DECREMENT_WEIGHT = 30, 1e4
# With this, a variable that hardly affects the objective is still placed to under √tol / 10.
_COORDINATE_STEP_WEIGHT = 200
# Rounding never excuses a violation above this many `tol`.
_MOST_EXCUSED = 100
# Among tiny variables, a violation must be below this fraction of the constraint's own terms, or
# below this many machine epsilons of those that ordinary variables would give it.
_SMALL_FRACTION, _ROUNDINGS = 1e-3, 1
# What rounding leaves of a difference is below this power of the machine epsilon, if the two
# numbers were of ordinary size: up to 8,192 in float64.
_RESIDUE_POWER = 0.75


class Residuals(NamedTuple):
    """The three measures of how far a point is from satisfying the KKT conditions.

    A solution holds them as `sol.residuals`, and is optimal if all three are at most `tol`. Each
    leaves out the error that rounding alone could cause. Each is a nonnegative scalar, or an array
    with one entry for each instance of a batch or each point of a trajectory. docs/stopping.md
    gives the formulas.

    Attributes:
        stationarity: The largest entry of the Lagrangian's gradient, relative to the size of the
            terms that add up to that entry.
        feasibility: The largest violation of a constraint or a bound, in the problem's own units.
        complementarity: An estimate of the objective's distance from its optimal value, relative
            to the objective's scale. It adds up the products of the multipliers with their
            constraints, and the Newton decrement.

    Example:
        >>> problem = fo.Problem(lambda x: x @ x, eq=lambda x: x[0] + x[1] - 1)
        >>> sol = fo.solve(problem, np.zeros(2), tol=1e-8)
        >>> bool(sol.residuals.feasibility <= 1e-8)
        True
        >>> [bool(residual <= 1e-8) for residual in sol.residuals]
        [True, True, True]
    """

    stationarity: Array
    feasibility: Array
    complementarity: Array


def meets_tolerance(residuals: Residuals, tol: Array) -> Array:
    """Tell whether all three residuals are at most `tol`."""
    stationarity, feasibility, complementarity = residuals
    return (stationarity <= tol) & (feasibility <= tol) & (complementarity <= tol)


def is_better(point: tuple[Array, Array], other: tuple[Array, Array], tol: Array) -> Array:
    """Tell whether `point` is no worse than `other`; each is an objective and a violation.

    The smaller violation wins, and all violations within `tol` count as equal. If they
    are equal, the objectives decide, and a tie goes to `point`.
    """
    own, others = xp.maximum(point[1], tol), xp.maximum(other[1], tol)
    return (own < others) | (own == others) & (point[0] <= other[0])


def violation(values: Values) -> Array:
    """Return the largest violation of a constraint."""
    return inf_norm(values.g, xp.maximum(values.h, 0))


class OptimalityTest:
    """The test of optimality at one point.

    The caller adds the Newton decrement, which needs a linear solve, only once `residuals` are
    within `tol`.

    Attributes:
        residuals: The residuals without the Newton decrement.
        gradient: The gradient of the Lagrangian.
        scale: The scale of the objective, against which its distance from the optimum is measured.
        constraint_error: The part of the residuals that is owed to violated constraints.
    """

    def __init__(self, model: Model, here: EvaluatedPoint, tol: Array) -> None:
        self.model, self.here, self.tol, self._absolute = (
            model,
            here,
            tol,
            here.derivatives.absolute,
        )
        offset = xp.where(model.is_free, model.offset(here.x), 0)
        self._way, (self._size, self._noise) = xp.abs(offset), size_and_rounding(model, here.x, tol)
        self._slopes = xp.where(model.is_free, xp.abs(here.gradient), 0)
        self._gradient_noise = self._absolute.hessian_times(self._noise)
        self._decrement_noise = xp.sum(self._noise * self._gradient_noise)
        curved = xp.abs(xp.sum(offset * here.derivatives.hessian_times(offset)))
        self._change = xp.sum(self._slopes * self._way) + PERTURBATION * curved
        self.scale = self._objective_scale()

        self._fraction = xp.clip(_CONSTRAINT_SCALE * tol, model.eps**0.75 / tol, 1)
        feasibility, gap, self.constraint_error = self._constraints()
        self._stated = xp.where(model.is_free, here.gradient + here.constraint_gradient, 0)
        self.gradient = xp.where(model.is_free, self._stated + model.bound_gradient(here.z), 0)
        terms = self._slopes + self._absolute.transpose_times(xp.abs(here.y))
        allowed = terms + xp.sum(here.z, axis=0) + self.scale / self._size
        allowed += PERTURBATION * self._absolute.hessian_times(self._way)
        error = inf_norm(ratio(_above_noise(self.gradient, self._gradient_noise), allowed))
        is_signed = xp.all(model.is_equality | (here.y >= 0)) & xp.all(here.z >= 0)
        error = xp.where(xp.isfinite(here.f) & is_signed, error, np.inf)

        may_pass = meets_tolerance(Residuals(error, feasibility, gap), tol)
        error, hidden = if_needed(
            may_pass,
            lambda: (xp.maximum(error, self._coordinate_step(terms)), self._hidden_violation()),
            (error, xp.zeros_like(error)),
        )
        self.constraint_error = xp.maximum(self.constraint_error, hidden)
        self.residuals = Residuals(error, feasibility, gap + hidden)

    def needed_gap(self, barriers: Array) -> Array:
        """Return the largest gap that passes, if it is shared evenly among this many barriers."""
        return self.tol * self.scale / (1 + _GAP_WEIGHT / xp.maximum(barriers, 1))

    def add_decrement(self, decrement: Array, residuals: Residuals) -> Residuals:
        """Add the Newton decrement to the residual of complementarity.

        The decrement is rᵀK⁻¹r, for the Lagrangian's gradient r and the Newton matrix K.
        """
        more = _DECREMENT_WEIGHT * ratio(_above_noise(decrement, self._decrement_noise), self.scale)
        return residuals._replace(complementarity=residuals.complementarity + more)

    def _objective_scale(self) -> Array:
        """Return the scale against which an error in the objective is measured."""
        size, value, fraction = self._size, xp.abs(self.here.f), _LEAST_OBJECTIVE_SCALE * self.tol
        slope = xp.sum(size * self._slopes)
        scale = xp.maximum(self._change, xp.minimum(slope, value))

        def with_least() -> Array:
            curved = xp.sum(size * self._absolute.hessian_times(size))
            return xp.maximum(scale, fraction * xp.minimum(slope + curved, 1))

        return xp.minimum(if_needed(scale < fraction, with_least, scale), xp.maximum(value, 1))

    def _constraints(self) -> tuple[Array, Array, Array]:
        """Return the feasibility, the complementarity, and what violations contribute to those."""
        model, here = self.model, self.here
        # The bounds follow the constraints, as inequalities.
        y, c = _append_bounds(here.y, here.z), _append_bounds(here.c, model.bound_values(here.x))
        terms, noise = (
            _append_bounds(self._absolute.jacobian_times(move), xp.broadcast_to(move, here.z.shape))
            for move in (self._size, self._noise)
        )
        violated = xp.where(np.arange(c.size) < model.eq_layout.size, xp.abs(c), xp.maximum(c, 0))
        excess = _above_noise(violated, noise)
        feasibility = inf_norm(xp.maximum(excess, violated / _MOST_EXCUSED))
        relative = inf_norm(xp.where(terms > 0, excess / terms, 0)) / self._fraction
        # A violation that lowers the objective counts as its square, since x then solves a problem
        # close by. That is all that can be reached where the multipliers are unbounded.
        worth = xp.where(y == 0, 0, y * xp.sign(c) * _above_noise(c, noise))
        above = xp.maximum(-worth, 0)
        gap = ratio(xp.sum(above) + _GAP_WEIGHT * inf_norm(above), self.scale)
        below = ratio(xp.sum(xp.maximum(worth, 0)), self.scale) ** 2
        # Beside a singularity, rounding would excuse anything.
        excused = _finite_or_zero(
            xp.sum(xp.where(y == 0, 0, xp.abs(y) * noise)) + self._decrement_noise
        )
        gap += below + relative + (excused / xp.maximum(xp.abs(here.f), 1)) ** 2
        return feasibility, gap, xp.maximum(feasibility, below + relative)

    def _hidden_violation(self) -> Array:
        """Return the relative violation of constraints that pass only since they are tiny.

        Tiny variables are mostly zeros that have not quite converged, so the result is zero if
        setting them to zero mends those constraints. Otherwise they are small by nature, as in
        SI units, and the largest violation is returned as a fraction of its constraint's terms.
        """
        model, (x, _, _, _, c, *_) = self.model, self.here
        if not model.count:
            return xp.zeros_like(self.tol)
        tiny = xp.minimum(self._fraction * self.tol / _SMALL_FRACTION, _SMALL_FRACTION) * self._size
        own, least = (self._absolute.jacobian_times(move) for move in (xp.abs(x), tiny))
        noise = _ROUNDINGS * model.eps * self._absolute.jacobian_times(self._size)

        def violations(c: Array, allowed: Array) -> Array:
            violated = xp.where(model.is_equality, xp.abs(c), xp.maximum(c, 0))
            return xp.where((own < least) & (violated > allowed + noise), violated, 0)

        def unless_mended() -> Array:
            zeroed = model.clip(xp.where(xp.abs(x) < tiny, 0, x))
            left = xp.concatenate(model.functions(zeroed)[1:])
            left = xp.where(_is_rounding_residue(left, model.eps), 0, left)
            # What the remaining variables cannot account for is a tiny constant of the model's.
            constants = violations(left, 2 * self._absolute.jacobian_times(xp.abs(zeroed)))
            after = violations(left, _SMALL_FRACTION * own)
            stays = xp.any(constants > 0) | (inf_norm(ratio(after, least)) > height / 2)
            return xp.where(stays, inf_norm(ratio(before, own + before)), 0)

        height = inf_norm(ratio(before := violations(c, _SMALL_FRACTION * own), least))
        return if_needed(height > 0, unless_mended, xp.zeros_like(height))

    def _coordinate_step(self, terms: Array) -> Array:
        """Estimate the longest Newton step that one variable could take within its bounds.

        The step is divided by that variable's size, squared and weighted, so that it can be
        compared with `tol`.
        """
        model, x, size, stated = self.model, self.here.x, self._size, self._stated
        diagonal = xp.abs(self.here.derivatives.hessian_diagonal())
        # A variable with a tiny unit shows that by its curvature, and must not hide the others.
        reach = xp.clip(xp.fmin(xp.sqrt(self._change / diagonal), size), self._way, size)
        terms = terms + diagonal * size + self._absolute.hessian_times(reach)
        unbalanced = _above_noise(xp.minimum(self._slopes, xp.abs(stated)), self._gradient_noise)
        room = xp.maximum(xp.where(stated > 0, x - model.lower, model.upper - x), 0)
        return (
            _COORDINATE_STEP_WEIGHT
            * inf_norm(xp.minimum(ratio(unbalanced, terms), room / size)) ** 2
        )


def _append_bounds(stated: Array, bounds: Array) -> Array:
    return xp.concatenate([stated, bounds.ravel()])


def _above_noise(value: Array, noise: Array) -> Array:
    """Return the amount by which each magnitude exceeds its rounding error, or zero."""
    return xp.maximum(xp.abs(value) - _finite_or_zero(noise), 0)


def _is_rounding_residue(value: Array, eps: float) -> Array:
    """Tell which values are what rounding left of a difference, as in 100.1 + 200.2 - 300.3.

    Such a value is a small whole multiple of the machine epsilon. A tiny quantity that was measured
    or typed is not, since it has all its digits.
    """
    multiple = value / eps
    return (xp.abs(value) <= eps**_RESIDUE_POWER) & (multiple == xp.floor(multiple))


def _finite_or_zero(noise: Array) -> Array:
    return xp.where(noise < np.inf, noise, 0)
