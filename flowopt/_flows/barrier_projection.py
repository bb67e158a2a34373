"""Evtushenko and Zhadan's barrier-projection flow."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from .._backend import xp
from .._checks import exponent_field, exponent_value, number_field, require_parameter
from .._linalg.arrays import matmul
from .._linalg.dense import add_diagonal, semidefinite_solver
from .._model.model import Model
from ..schedules import Number
from .base import Parameters
from .field import At, FieldFlow
from .size import require_quick


class BarrierProjectionFlow(FieldFlow):
    """Evtushenko and Zhadan's stable barrier-projection method.

        ẋ = -D(∇F + Jᵀu),    (JDJᵀ)u = τc - JD∇F,    so that c(t) = c(0) exp(-τt)

    D is the product of each variable's distances to its bounds, to a power; it is 1 for a free
    variable. Inequalities get slacks s > 0, which are variables too, c = (g, h + s), and J is its
    Jacobian. The start must be strictly within the bounds, but need not be feasible.

    Args:
        tau: The rate at which the constraints are drawn in.
        power: The power in D. With more than 1 a bound is neared like a power of t, and not
            exponentially.

    Raises:
        TypeError: If an argument is not a number.
        ValueError: If `tau` is not positive, or `power` is below 1.

    Example:
        >>> simplex = fo.Problem(lambda x: x[0], eq=lambda x: x.sum() - 1, bounds=(0, None))
        >>> flow, x0 = fo.BarrierProjectionFlow(), np.array([0.5, 0.5])
        >>> x_dot, _ = flow.field(simplex, x0)(0.0, flow.init(simplex, x0), ())
        >>> print(x_dot.round(3))  # The velocity keeps the sum at 1.
        [-0.25  0.25]
    """

    tau: Number = number_field()
    power: Number = exponent_field()

    def __init__(self, tau: Number = 1.0, power: Number = 1) -> None:
        require_parameter("tau", tau)
        require_parameter("power", power, "a finite number, at least 1", lambda power: power >= 1)
        self.tau, self.power = tau, power

    def start(self, at: At) -> Parameters:
        return {"slack": jnp.where(at.h < 0, -at.h, 1)}

    def velocity(self, t: Array, at: At, state: Parameters) -> tuple[Array, Parameters]:
        u = self.multipliers(t, at, state)
        x_dot = -self._metric(at) * (at.gradient + matmul(u, at.jacobian))
        return x_dot, {"slack": -self._to_power(state["slack"]) * u[at.g.size :]}

    def multipliers(self, t: Array, at: At, state: Parameters) -> Array:
        weighted, s = at.jacobian * self._metric(at)[None], state["slack"]
        c = xp.concatenate([at.g, at.h + s])
        if not c.size:
            return c
        give = xp.concatenate([jnp.zeros_like(at.g), self._to_power(s)])
        solve = semidefinite_solver(add_diagonal(matmul(weighted, at.jacobian.T), give))
        return solve(self.tau * c - matmul(weighted, at.gradient))

    def admits(self, t: Array, at: At, state: Parameters) -> Array:
        # A variable would never leave a bound that it starts on; later, rounding may put it there.
        inside = (at.excess < 0) | (at.excess == 0) & (jnp.tile(at.lower == at.upper, 2) | (t > 0))
        return jnp.all(inside) & jnp.all(state["slack"] >= 0)

    def _prepare(self, model: Model, x: Array) -> Self:
        cause = f"it forms a dense Jacobian of the {model.count:,} constraints"
        require_quick("`BarrierProjectionFlow`", model.count**2 * (x.size + model.count), cause)
        return self

    def _metric(self, at: At) -> Array:
        """Return the diagonal of D for the variables."""
        return self._to_power(jnp.prod(at.excess.reshape(2, -1), axis=0))

    def _to_power(self, distance: Array) -> Array:
        """Raise a distance from a bound to the flow's `power`."""
        # The stages of a step may look just beyond a bound, where the field must go on smoothly.
        power = exponent_value(self.power)
        if isinstance(power, int | float):
            return distance if power == 1 else jnp.abs(distance) ** power
        return jnp.where((power == 1) & (distance < 0), -1, 1) * jnp.abs(distance) ** power
