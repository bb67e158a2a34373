"""Allibhoy and Cortés's safe gradient flow."""

from typing import Self, cast

import jax.numpy as jnp
from jax import Array

from .._backend import xp
from .._checks import number_field, require_parameter
from .._linalg.projection import project
from .._model.model import Model
from ..schedules import Number
from .base import Parameters
from .field import At, FieldFlow
from .size import require_quick

# The search for the active rows factors their matrix once an iteration, and seldom takes fewer
# iterations.
_ITERATIONS = 10


class SafeGradientFlow(FieldFlow):
    """The flow whose velocity is nearest to -∇F among those that keep the constraints safe.

        ẋ = argmin ‖v + ∇F‖²    subject to    J_g v = -αg,    J_h v ≤ -αh

    The bounds are among the h. So h(t) ≤ h(0) exp(-αt): once the point is feasible it stays so, and
    F falls. From Allibhoy and Cortés, Control Barrier Function-Based Design of Gradient Flows for
    Constrained Nonlinear Programming (arXiv 2204.01930).

    Args:
        alpha: How fast the flow may near a constraint, and must undo a violation.

    Raises:
        TypeError: If `alpha` is not a number.
        ValueError: If `alpha` is not finite and positive.

    Example:
        >>> problem, x0 = fo.Problem(jnp.sum, bounds=(0, None)), np.array([0.1, 5.0])
        >>> x_dot = fo.SafeGradientFlow(alpha=2).field(problem, x0)(0.0, x0, ())
        >>> print(x_dot.round(3))  # The variable that is near its bound slows down.
        [-0.2 -1. ]
    """

    alpha: Number = number_field()

    def __init__(self, alpha: Number = 1.0) -> None:
        require_parameter("alpha", alpha)
        self.alpha = alpha

    def velocity(self, t: Array, at: At, state: Parameters) -> tuple[Array, Parameters]:
        return self._nearest_safe(at)[0], {}

    def multipliers(self, t: Array, at: At, state: Parameters) -> Array:
        return self._nearest_safe(at)[1][: len(at.jacobian)]

    def _prepare(self, model: Model, x: Array) -> Self:
        rows = model.count + model.limits.size
        cause = f"it solves a dense quadratic program in the {rows:,} constraints and bounds"
        require_quick("`SafeGradientFlow`", rows**2 * (x.size + _ITERATIONS * rows / 3), cause)
        return self

    def _nearest_safe(self, at: At) -> tuple[Array, Array]:
        """Solve the quadratic program for the velocity, and return that with its multipliers."""
        model = at._model
        limits = cast(Array, -self.alpha * xp.concatenate(model.values(at.x)[1:]))
        if not limits.size:
            return -at.gradient, limits
        signs = model.signs * jnp.isfinite(model.limits)
        return project(
            -at.gradient, jnp.vstack([at.jacobian, *map(jnp.diag, signs)]), limits, at.g.size
        )
