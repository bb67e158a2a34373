"""A point with the values and derivatives that the stopping tests need."""

from typing import NamedTuple

from .._backend import Array, xp
from .._linalg.system import Derivatives
from .._model.matrix_free import MatrixFree
from .._model.model import Duals, Model

# A variable is known to within this many machine epsilons of its value.
_ROUNDINGS = 4
# That excuses an error only up to this power of `tol`, as a fraction of the variable's size.
_EXCUSED_POWER = 2 / 3


class EvaluatedPoint(NamedTuple):
    """A point with its multipliers, values and derivatives, all in the user's units.

    Attributes:
        y, z: The multipliers of the constraints `c`, and of the bounds, with a row for each side.
        gradient, constraint_gradient: ∇F and Jᵀy.
    """

    x: Array
    y: Array
    z: Array
    f: Array
    c: Array
    gradient: Array
    constraint_gradient: Array
    derivatives: Derivatives | MatrixFree

    @classmethod
    def at(cls, model: Model, x: Array, duals: Duals, probes: int = 1) -> "EvaluatedPoint":
        """Evaluate the model at `x`, with matrix-free derivatives.

        `probes` is the number of Hessian-vector products that estimate the Hessian's diagonal.
        """
        stated, z = model.split(duals.h)
        y = xp.concatenate([duals.g, stated])
        derivatives = MatrixFree(model, x, xp.ones_like(x[0]), y, probes)
        z = xp.where(xp.isfinite(model.limits), z, 0)
        return cls(x, y, z, *model.functions.evaluate(x, y), derivatives)

    def drop_idle_multipliers(self) -> "EvaluatedPoint":
        """Zero the multipliers if the objective's gradient is zero, since none are then needed."""
        has_zero_gradient = xp.all(self.gradient == 0)
        return self._replace(
            y=xp.where(has_zero_gradient, 0, self.y),
            z=xp.where(has_zero_gradient, 0, self.z),
            constraint_gradient=xp.where(has_zero_gradient, 0, self.constraint_gradient),
        )

    def duals(self, model: Model) -> Duals:
        """Return the multipliers, split into those of `g` and those of `h` with the bounds."""
        count = model.eq_layout.size
        return Duals(self.y[:count], xp.concatenate([self.y[count:], self.z.ravel()]))


def size_and_rounding(model: Model, x: Array, tol: Array) -> tuple[Array, Array]:
    """Return each variable's size, at least 1, and the rounding in it that tests excuse.

    Unlike `Model.size`, this ignores the model's `unit`.
    """
    size = xp.maximum(xp.abs(model.offset(x)), 1)
    return size, xp.minimum(_ROUNDINGS * model.eps * xp.abs(x), tol**_EXCUSED_POWER * size)


def is_too_coarse(model: Model, x: Array, tol: Array) -> Array:
    """Tell whether some variable is rounded by more than the tests excuse."""
    return xp.any(model.is_free & (size_and_rounding(model, x, tol)[1] < model.eps * xp.abs(x)))
