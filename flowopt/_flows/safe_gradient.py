"""Allibhoy and Cortés's safe gradient flow."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._backend import xp
from .._checks import number, require_parameter
from .._linalg.projection import project
from .base import Parameters
from .field import At, FieldFlow


class SafeGradientFlow(FieldFlow):
    """ẋ = argmin ‖v + ∇F‖², subject to J_g v = -αg and J_h v ≤ -αh, with the bounds among the h.

    So h(t) ≤ h(0) exp(-αt): once feasible it stays so, and F falls. From Allibhoy and Cortés,
    Control Barrier Function-Based Design of Gradient Flows for Constrained Nonlinear Programming
    (arXiv 2204.01930).

    Args:
        alpha: How fast the flow may near a constraint, and must undo a violation.
    """

    alpha: Any = number()

    def __init__(self, alpha: Any = 1.0) -> None:
        require_parameter("alpha", alpha)
        self.alpha = alpha

    def velocity(self, t: Array, at: At, state: Parameters) -> tuple[Array, Parameters]:
        return self._nearest_safe(at)[0], {}

    def multipliers(self, t: Array, at: At, state: Parameters) -> Array:
        return self._nearest_safe(at)[1][: len(at.jacobian)]

    def _nearest_safe(self, at: At) -> tuple[Array, Array]:
        eye = jnp.eye(at.x.size, dtype=at.x.dtype)
        below, above = (eye * jnp.isfinite(side)[None] for side in (at.lower, at.upper))
        limits = -self.alpha * xp.concatenate([at.g, at.h, at.excess])
        return project(-at.gradient, jnp.vstack([at.jacobian, -below, above]), limits, at.g.size)
