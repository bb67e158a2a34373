"""Farkas's certificate, which a point must have for the status `INFEASIBLE`.

It is a vector y of multipliers with y·c > 0 and Jᵀy = 0, apart from what the bounds withstand. A
Jᵀy that is merely small proves nothing, since a small singular value of J gives that too. So it
must vanish to rounding. docs/stopping.md gives the formulas.
"""

from typing import NamedTuple

from .._backend import Array, repeat, xp
from .._linalg.arrays import inf_norm, ratio
from .._linalg.iterative import conjugate_gradients
from .._linalg.system import Derivatives
from .._model.matrix_free import Magnitudes, MatrixFree
from .._model.model import Duals, Model
from .point import EvaluatedPoint

# The multipliers are known to this many machine epsilons of the largest.
ROUNDINGS = 30
# To first order, no move of this many sizes may remove the violation.
REACH = 100
# A violation has converged if the fraction left to gain is this power of the machine epsilon.
_CONVERGED_POWER = 1 / 4
# Each round gains some six digits, and drops the inequalities whose multipliers turn negative.
_ROUNDS = 3
# Multipliers that are less accurate than this, as in float32, could pass for a certificate on a
# chain of equations that grows by an ordinary factor. Then each entry of Jᵀy must cancel as well.
_COARSE = 1e-10


class _RowScales(NamedTuple):
    """The scales of the constraints at a point, from which the rounding in Jᵀy is estimated.

    Attributes:
        weights: The reciprocal of the size of each one's terms, or 0 if it is inactive.
        absolute: The magnitudes of the derivatives.
    """

    weights: Array
    absolute: Derivatives | Magnitudes

    @classmethod
    def at(
        cls, model: Model, x: Array, c: Array, absolute: Derivatives | Magnitudes
    ) -> "_RowScales":
        """Measure the constraints `c` at `x`, each by |J| times the sizes plus its own |c|."""
        terms = absolute.jacobian_times(xp.where(model.is_free, model.size(x), 0)) + xp.abs(c)
        is_active = model.is_equality | (c > -(model.eps**0.5) * terms)
        return cls(xp.where(is_active & (terms > 0), 1 / terms, 0), absolute)

    def largest_multiplier(self, y: Array) -> Array:
        """Return the largest multiplier, with each constraint measured by its terms."""
        return inf_norm(xp.where(self.weights > 0, y / self.weights, 0))

    def noise(self, y: Array, accuracy: float) -> Array:
        """Return the error in each entry of Jᵀy, if y has this relative accuracy."""
        return accuracy * self.largest_multiplier(y) * self.absolute.transpose_times(self.weights)

    def significant(self, y: Array, accuracy: float) -> Array:
        """Return y without the multipliers that are lost in the rounding of the largest."""
        least = accuracy * self.largest_multiplier(y) * self.weights
        return xp.where((self.weights > 0) & (xp.abs(y) > least), y, 0)

    def slopes(
        self, derivatives: Derivatives | MatrixFree, y: Array, accuracy: float
    ) -> tuple[Array, Array]:
        """Return Jᵀy, and how much of each entry may be error."""
        noise = self.noise(y, accuracy)
        if accuracy > _COARSE:
            y = self.significant(y, accuracy)
            noise = xp.minimum(2 * noise, self.absolute.transpose_times(xp.abs(y)) / 2)
        return derivatives.transpose_times(y), noise


def has_certificate(model: Model, here: EvaluatedPoint) -> Array:
    """Tell whether the multipliers of a converged Newton iteration prove infeasibility.

    They must be so large that the objective is negligible beside them, since the Hessian
    at the point is taken to be that of y·c alone.
    """
    x, size, accuracy = here.x, model.size(here.x), _accuracy(model)
    rows = _RowScales.at(model, x, here.c, here.derivatives.absolute)
    y = xp.where(rows.weights > 0, here.y, 0)
    gradient, noise = rows.slopes(here.derivatives, y, accuracy)
    curvature = rows.absolute.hessian_times(size)
    # A slope is also excused if a Newton step would gain no more than rounding by removing it.
    bent = xp.fmin(curvature, xp.sqrt(accuracy * xp.abs(xp.sum(y * here.c)) * curvature / size))
    return _is_certificate(model, x, y, here.c, gradient, noise + bent)


def find_certificate(model: Model, x: Array, y: Array) -> tuple[Array, Array]:
    """Refine rough multipliers `y`, and return them and whether they prove infeasibility.

    This is Newton's method on the weighted squares of the violations, with no objective,
    solved by conjugate gradients. It serves the methods that cannot converge to rounding
    by themselves.
    """
    c, size, zero = model.functions.evaluate(x).c, model.size(x), xp.zeros_like(x[0])
    derivatives = MatrixFree(model, x, zero, y)
    rows = _RowScales.at(model, x, c, derivatives.absolute)
    stiffness = rows.weights**2 * ratio(rows.largest_multiplier(y), inf_norm(rows.weights * c))

    def refine(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, bend, move = last
        gradient = derivatives.transpose_times(y) + bend
        is_held = _room(model, x, gradient) <= model.eps**_CONVERGED_POWER * size
        scale = xp.where(is_held | ~model.is_free, 0, size)
        active = xp.where(model.is_equality | (y > 0), stiffness, 0)

        def product(step: Array) -> Array:
            changes, curved = derivatives.products(scale * step)
            return scale * (curved + derivatives.transpose_times(active * changes))

        step = scale * conjugate_gradients(product, -scale * gradient)
        changes, curved = derivatives.products(step)
        y = y + active * changes
        return xp.where(model.is_equality, y, xp.maximum(y, 0)), bend + curved, move + step

    first = xp.where(rows.weights > 0, y, 0)
    y, bend, move = repeat(_ROUNDS, refine, (first, xp.zeros_like(x), xp.zeros_like(x)))
    gradient, noise = rows.slopes(derivatives, y, _accuracy(model))
    height = xp.sum(xp.abs(first * c))
    # The point must be near the minimum, where the quadratic model is true and y is as it was.
    is_near = xp.abs(xp.sum(move * bend)) <= model.eps**_CONVERGED_POWER * height
    is_near &= xp.sum(xp.abs((y - first) * c)) <= height / 2
    return y, is_near & _is_certificate(model, x, y, c, gradient + bend, noise)


def normalise_certificate(model: Model, x: Array, y: Array) -> Duals:
    """Return a certificate with its bounds' multipliers, scaled so that the largest is 1.

    A multiplier that is lost in the rounding of the others takes no part, and becomes zero.
    """
    c, derivatives = model.functions.evaluate(x).c, MatrixFree(model, x, xp.zeros_like(x[0]), y)
    rows, least = _RowScales.at(model, x, c, derivatives.absolute), _accuracy(model) ** (3 / 4)
    y = rows.significant(y, least)
    gradient = derivatives.transpose_times(y)
    is_held = _room(model, x, gradient) <= model.eps**_CONVERGED_POWER * model.size(x)
    push = xp.where(is_held & (xp.abs(gradient) > rows.noise(y, least)), gradient, 0)
    count, z = model.eq_layout.size, xp.maximum(-model.signs * push[None], 0)
    top = inf_norm(y, z)
    return Duals(ratio(y[:count], top), ratio(xp.concatenate([y[count:], z.ravel()]), top))


def _is_certificate(
    model: Model, x: Array, y: Array, c: Array, gradient: Array, noise: Array
) -> Array:
    """Tell whether y·c stays positive within the bounds, where each slope may be off by `noise`."""
    slopes, room = xp.where(model.is_free, xp.abs(gradient), 0), _room(model, x, gradient)
    # A penalty method may end outside the bounds, which adds to the conflict.
    height = xp.sum(y * c) + xp.sum(xp.where(room < 0, -room * xp.abs(gradient), 0))
    room = xp.maximum(room, 0)
    gain = xp.sum(xp.where(slopes <= noise, 0, slopes * room))
    doubt = xp.sum(xp.where(slopes <= noise, slopes * xp.minimum(REACH * model.size(x), room), 0))
    return (gain <= model.eps**_CONVERGED_POWER * height) & (doubt < height)


def _room(model: Model, x: Array, gradient: Array) -> Array:
    """Return how far each variable can go downhill before it meets a bound."""
    return xp.where(gradient > 0, x - model.lower, model.upper - x)


def _accuracy(model: Model) -> float:
    """Return the relative error that is allowed in Jᵀy."""
    return ROUNDINGS * (model.eps**0.5 if model.functions.has_differences else model.eps)
