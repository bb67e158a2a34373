"""The perturbed KKT conditions R = 0 of the primal-dual flow, and their Newton system.

Everything here is scaled: the objective and each constraint by a weight, and steps in `x` by the
variables' sizes. Equalities and inequalities share the arrays `c`, `s` and `y`; an equality's
slack is zero.
"""

from typing import NamedTuple

import numpy as np

from .._backend import Array, xp
from .._linalg.system import Derivatives, System
from .._model.model import Duals, Model

# A barrier from one side would push a variable that has no cost out without end. The damped steps
# pull back, so that it rests at this many units (Wächter and Biegler, 2006, section 3.7).
_FURTHEST = 100


class Point(NamedTuple):
    """Variables, slacks, constraint multipliers and bound multipliers; or a change in them."""

    x: Array
    s: Array
    y: Array
    z: Array


class Path(NamedTuple):
    """The barrier μ, the inverse penalty σ and the multiplier shift λ."""

    mu: Array
    sigma: Array
    shift: Array


class Weights(NamedTuple):
    objective: Array
    constraints: Array


class Residual(NamedTuple):
    """The four blocks of R."""

    dual: Array
    primal: Array
    slack: Array
    bound: Array


class Linearisation(NamedTuple):
    """The functions and their derivatives at a point; `pull` is the gradient of f + y·c.

    μ times `tether` is the gradient of a linear term that keeps variables from drifting. Far out it
    is twice the barrier's, so it fades with μ just as that does.
    """

    size: Array
    distance: Array
    tether: Array
    f: Array
    c: Array
    gradient: Array
    pull: Array
    derivatives: Derivatives


class Conditions:
    """The conditions of one model under one set of weights."""

    def __init__(self, model: Model, weights: Weights) -> None:
        self.model, self.weights, self.signs = model, weights, model.signs
        self.equalities, self.width = model.eq_layout.size, model.upper - model.lower
        self.has_slack = np.arange(weights.constraints.size) >= self.equalities
        # The finite bounds of the variables that are not fixed.
        self.has_barrier = xp.isfinite(model.limits) & (self.width > 0)[None]
        self.barriers = xp.sum(self.has_barrier).astype(model.dtype) + model.ineq_layout.size

    @classmethod
    def unweighted(cls, model: Model) -> "Conditions":
        one = xp.ones_like(model.unit[0])
        return cls(model, Weights(one, xp.broadcast_to(one, model.count)))

    def size(self, x: Array) -> Array:
        """The variables' sizes; zero for fixed ones, which drops them from every equation."""
        return xp.minimum(self.model.size(x), self.width)

    def distance(self, x: Array) -> Array:
        """To each bound that has a barrier; 1 for the others."""
        model = self.model
        # Rounding can put x on a bound, which must not divide by zero.
        least = model.eps / 4 * (xp.abs(x) + model.eps * model.unit)[None]
        return xp.where(
            self.has_barrier, xp.maximum(self.signs * (model.limits - x[None]), least), 1
        )

    def on_bounds(self, entries: Array) -> Array:
        """The force on each variable, from one for each of its bounds."""
        match self.model.sides:
            case (_, _):
                return entries[1] - entries[0]
            case (side,):
                return side * entries[0]
        return xp.zeros_like(self.width)

    def evaluate(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """The objective, the constraints and the gradient of f + y·c."""
        a, b = self.weights
        f, c, gradient, force = self.model.functions.evaluate(x, b * y)
        return a * f, b * c, a * gradient + force

    def linearise(self, x: Array, y: Array) -> Linearisation:
        (a, b), functions, size = self.weights, self.model.functions, self.size(x)
        f, c, gradient, _ = functions.evaluate(x)
        derivatives = functions.derivatives(x, a, b * y, size).scaled(1.0, b)
        gradient = sized(size, a * gradient)
        pull = gradient + derivatives.force(y)
        reach = xp.maximum(_FURTHEST * self.model.unit, size / 2)
        tether = -self.on_bounds(self.has_barrier.astype(x.dtype)) / reach
        return Linearisation(
            size, self.distance(x), tether, a * f, b * c, gradient, pull, derivatives
        )

    def residual(self, point: Point, path: Path, at: Linearisation) -> Residual:
        return Residual(
            at.pull + at.size * self.on_bounds(point.z),
            at.c + point.s + path.sigma * (path.shift - point.y),
            xp.where(self.has_slack, point.s * point.y - path.mu, 0),
            xp.where(self.has_barrier, at.distance * point.z - path.mu, 0),
        )

    def _divisor(self, point: Point) -> Array:
        """The y by which the slack equations are divided."""
        return xp.where(self.has_slack, point.y, 1)

    def system(self, point: Point, path: Path, at: Linearisation) -> System:
        """[[W + Σ, Jᵀ], [J, -(σ + s/y)]], which remains when s and z are eliminated."""
        barrier = at.size**2 * xp.sum(point.z / at.distance, axis=0)
        compliance = path.sigma + point.s / self._divisor(point)
        return at.derivatives.system(xp.where(at.size > 0, barrier, 1), compliance)

    def reduced(self, point: Point, at: Linearisation, r: Residual) -> tuple[Array, Array]:
        """The right-hand side that goes with `system`, for a step that cancels `r`."""
        top = at.size * self.on_bounds(r.bound / at.distance) - r.dual
        return top, r.slack / self._divisor(point) - r.primal

    def expand(self, point: Point, at: Linearisation, r: Residual, move: Array, dy: Array) -> Point:
        """The whole step, from the solution of the reduced system."""
        dx = at.size * move
        dz = (point.z * self.signs * dx[None] - r.bound) / at.distance
        return Point(dx, -(r.slack + point.s * dy) / self._divisor(point), dy, dz)

    def duals(self, point: Point) -> Duals:
        """The multipliers in the user's units."""
        count, z = self.equalities, point.z
        if len(self.signs) == 2:
            # The bounds of a fixed variable take up whatever force acts on it.
            force = xp.maximum(-self.signs * self.evaluate(point.x, point.y)[2][None], 0)
            z = xp.where((self.width == 0)[None], force, z)
        y = point.y * (self.weights.constraints / self.weights.objective)
        return Duals(y[:count], xp.concatenate([y[count:], z.ravel() / self.weights.objective]))


def sized(size: Array, gradient: Array) -> Array:
    """A gradient per size of each variable. That of a fixed variable need not be finite."""
    return xp.where(size > 0, size * gradient, 0)
