"""The perturbed KKT conditions R = 0 of the primal-dual flow, and their Newton system.

Everything here is scaled: the objective and each constraint by a weight, and steps in `x` by the
variables' sizes. Equalities and inequalities share the arrays `c`, `s` and `y`; an equality's
slack is zero.
"""

from typing import NamedTuple

from .._backend import Array, cond, xp
from .._linalg.arrays import inf_norm, scale_by_size, times_reciprocal
from .._linalg.system import Derivatives, System
from .._model.functions import Evaluation
from .._model.model import Model
from .._termination.point import EvaluatedPoint

# A barrier from one side would push a variable that has no cost out without end. Linear damping
# holds it at this many units (Wächter and Biegler, 2006, section 3.7).
_DAMPING_DISTANCE = 100


class Point(NamedTuple):
    """Variables, slacks, constraint multipliers and bound multipliers; or a change in them."""

    x: Array
    s: Array
    y: Array
    z: Array

    def is_interior(self, model: Model) -> Array:
        """Tell whether the slacks and the multipliers have their signs, and `x` its bounds."""
        s, y = (part[model.eq_layout.size :] for part in (self.s, self.y))
        return (
            xp.all((s > 0) & (y > 0)) & xp.all(self.z >= 0) & xp.all(self.x == model.clip(self.x))
        )


class Path(NamedTuple):
    """The barrier parameter μ, the inverse penalty σ and the multiplier estimate λ."""

    mu: Array
    sigma: Array
    estimate: Array


class Weights(NamedTuple):
    """The factors that scale the objective and each constraint."""

    objective: Array
    constraints: Array


class Residual(NamedTuple):
    """The four blocks of R."""

    dual: Array
    primal: Array
    slack: Array
    bound: Array


class Linearisation(NamedTuple):
    """The functions and their derivatives at a point.

    Attributes:
        size: Of each variable; zero for a fixed one, which drops it from every equation.
        distance: To each bound that has a barrier; 1 for the others.
        damping: μ times this is the gradient of the linear damping.
        rounding: The error in a scaled function that comes of rounding `x`.
    """

    size: Array
    distance: Array
    damping: Array
    rounding: Array
    f: Array
    c: Array
    gradient: Array
    derivatives: Derivatives

    def lagrangian_gradient(self, y: Array) -> Array:
        """Return the gradient of f + y·c, without the bounds."""
        return self.gradient + self.derivatives.transpose_times(y)


class KKT:
    """The conditions of one model under one set of weights."""

    def __init__(self, model: Model, weights: Weights) -> None:
        self.model, self.weights, self.signs = model, weights, model.signs
        self.equalities, self.has_slack = model.eq_layout.size, ~model.is_equality
        self.has_barrier = xp.isfinite(model.limits) & model.is_free[None]
        self.barriers = xp.sum(self.has_barrier).astype(model.dtype) + model.ineq_layout.size

    def distance(self, x: Array) -> Array:
        """Return the distance to each bound that has a barrier, and 1 for the others."""
        model = self.model
        # Rounding can put x on a bound, which must not divide by zero.
        least = model.eps / 4 * (xp.abs(x) + model.eps * model.unit)[None]
        return xp.where(self.has_barrier, xp.maximum(-model.bound_values(x), least), 1)

    def multipliers(self, point: Point) -> Array:
        """Return the multipliers of the constraints, in the user's units."""
        return point.y * (self.weights.constraints / self.weights.objective)

    def evaluate_point(
        self, point: Point, known: Evaluation | None = None, is_exact: Array | bool = True
    ) -> EvaluatedPoint:
        """Evaluate a point in the user's units. This is where a step takes second derivatives.

        Unless `is_exact`, the objective's Hessian is Gauss and Newton's.
        """
        a, functions, x = self.weights.objective, self.model.functions, point.x
        y = self.multipliers(point)
        f, c, gradient, _ = known or functions.evaluate(x)
        at = x, xp.ones_like(a), y, self.model.is_free.astype(x.dtype)
        derivatives = cond(
            is_exact, lambda: functions.derivatives(*at), lambda: functions.gauss_newton(*at)
        )
        z = times_reciprocal(point.z, a)
        return EvaluatedPoint(x, y, z, f, c, gradient, derivatives.transpose_times(y), derivatives)

    def linearise(self, here: EvaluatedPoint) -> Linearisation:
        """Return the values and derivatives at a point in the scaled units."""
        model, (a, b), x = self.model, self.weights, here.x
        assert isinstance(here.derivatives, Derivatives)
        size = free_size(model, x)
        # Far out the damping is twice the barrier's gradient, so it fades with μ just as that does.
        reach = xp.maximum(_DAMPING_DISTANCE * model.unit, size / 2)
        return Linearisation(
            size,
            self.distance(x),
            -model.bound_gradient(self.has_barrier.astype(x.dtype)) / reach,
            model.eps * xp.maximum(inf_norm(xp.where(size > 0, x / size, 0)), 1),
            a * here.f,
            b * here.c,
            scale_by_size(size, a * here.gradient),
            here.derivatives.scale_by_size(size).rescale(a, b),
        )

    def evaluate(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return the scaled objective, the scaled constraints and the gradient of f + y·c."""
        return self.apply_weights(self.model.functions.evaluate(x, self.weights.constraints * y))

    def apply_weights(self, found: Evaluation) -> tuple[Array, Array, Array]:
        """Return the scaled objective, constraints and Lagrangian gradient of an evaluation.

        Its constraint gradient must have been computed with weighted multipliers.
        """
        (a, b), (f, c, gradient, constraint_gradient) = self.weights, found
        return a * f, b * c, a * gradient + constraint_gradient

    def residual(self, point: Point, path: Path, at: Linearisation, gradient: Array) -> Residual:
        """Return the residual R of the perturbed KKT conditions.

        `gradient` is that of f + y·c, already multiplied by the variables' sizes.
        """
        return Residual(
            gradient + at.size * self.model.bound_gradient(point.z),
            at.c + point.s + path.sigma * (path.estimate - point.y),
            xp.where(self.has_slack, point.s * point.y - path.mu, 0),
            xp.where(self.has_barrier, at.distance * point.z - path.mu, 0),
        )

    def excess(self, c: Array) -> Array:
        """Return the violation of each constraint, with its sign."""
        return xp.where(self.has_slack, xp.maximum(c, 0), c)

    def _divisor(self, point: Point) -> Array:
        """Return the y by which the slack equations are divided."""
        return xp.where(self.has_slack, point.y, 1)

    def system(
        self, point: Point, path: Path, at: Linearisation, shift: Array | None = None
    ) -> System:
        """Return [[W + Σ, Jᵀ], [J, -(σ + s/y)]], which remains when s and z are eliminated.

        Any `shift` is added to the diagonal of W.
        """
        dual_regularisation = path.sigma + times_reciprocal(point.s, self._divisor(point))
        extra = self.barrier_diagonal(point, at)
        return at.derivatives.system(extra if shift is None else extra + shift, dual_regularisation)

    def barrier_diagonal(self, point: Point, at: Linearisation) -> Array:
        """Return the diagonal Σ of the bounds' barriers, with 1 for a fixed variable."""
        return xp.where(
            at.size > 0, at.size**2 * xp.sum(times_reciprocal(point.z, at.distance), axis=0), 1
        )

    def reduced_rhs(self, point: Point, at: Linearisation, r: Residual) -> tuple[Array, Array]:
        """Return the right-hand side that goes with `system`, for a step that cancels `r`."""
        top = at.size * self.model.bound_gradient(times_reciprocal(r.bound, at.distance)) - r.dual
        return top, times_reciprocal(r.slack, self._divisor(point)) - r.primal

    def expand(self, point: Point, at: Linearisation, r: Residual, move: Array, dy: Array) -> Point:
        """Return the whole step, from the solution of the reduced system."""
        dx = at.size * move
        dz = times_reciprocal(point.z * self.signs * dx[None] - r.bound, at.distance)
        return Point(dx, -times_reciprocal(r.slack + point.s * dy, self._divisor(point)), dy, dz)


def free_size(model: Model, x: Array) -> Array:
    """Return the size of each variable, which is at most the width of its bounds."""
    return xp.minimum(model.size(x), model.upper - model.lower)
