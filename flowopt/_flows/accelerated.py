"""The continuous limit of Nesterov's method."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .. import schedules
from .._backend import xp
from ..schedules import Number, ScheduleFunction
from .base import Parameters
from .exterior import Penalty, read_penalty, total_penalty
from .field import At, FieldFlow

# The flow rings across a constraint at the frequency √τ, and each swing costs steps.
_TAU = 100.0


class AcceleratedFlow(FieldFlow):
    """The continuous limit of Nesterov's method, on the penalty function of `ExteriorFlow`.

        ẍ + (3/t)ẋ + ∇P = 0,    ẋ(0) = 0,    P = F + τS

    From Su, Boyd and Candès, A Differential Equation for Modeling Nesterov's Accelerated Gradient
    Method (2016). For a convex P and a constant τ,

        P - min P ≤ 2‖x₀ - x*‖²/t².

    With active constraints the flow comes to rest O(1/τ) from the solution, as `PENALTY_LIMIT`.

    Args:
        tau: A constant, or a schedule τ(t).
        penalty: The penalty Ψ in S. By default y²/2.
        restart: After a step that ends uphill, start again from rest, with t counted from there.
            Without this the flow rings, and comes to rest only slowly.

    Raises:
        TypeError: If `tau` is neither a number nor a function, or `penalty` is no penalty function.
        ValueError: If `tau` is a number that is not finite and positive.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> flow = fo.AcceleratedFlow(tau=100, restart=True)
        >>> x_dot, rates = flow.field(problem, x0)(0.0, flow.init(problem, x0), ())
        >>> print(x_dot, rates["velocity"].round(3))  # It starts from rest, with ẍ = -∇P/4.
        [0. 0.] [0.625 0.4  ]
    """

    tau: ScheduleFunction
    penalty: Penalty
    restart: bool = eqx.field(static=True)
    exact: ClassVar = False

    def __init__(
        self,
        tau: Number | ScheduleFunction = _TAU,
        penalty: Penalty | None = None,
        restart: bool = False,
    ) -> None:
        self.tau = schedules._read("tau", _TAU if tau is None else tau)
        self.penalty, self.restart = read_penalty(penalty), bool(restart)

    def start(self, at: At) -> Parameters:
        return {"velocity": jnp.zeros_like(at.x), "began": 0.0}

    def velocity(self, t: Array, at: At, state: Parameters) -> tuple[Array, Parameters]:
        v, age, slope = state["velocity"], t - state["began"], self._penalty_gradient(t, at)
        # At the start ẋ/t tends to ẍ.
        friction = jnp.where(age > 0, 3 * v / jnp.where(age > 0, age, 1), -3 / 4 * slope)
        return v, {"velocity": -friction - slope}

    def reset(self, t: Array, at: At, state: Parameters) -> Parameters:
        uphill = self.restart & (jnp.sum(self._penalty_gradient(t, at) * state["velocity"]) > 0)
        fresh = self.start(at) | {"began": t}
        return {name: jnp.where(uphill, fresh[name], state[name]) for name in state}

    def multipliers(self, t: Array, at: At, state: Parameters) -> Array:
        slopes = jax.grad(total_penalty, (1, 2))(self.penalty, at.g, at.h)
        return self.tau(t) * xp.concatenate(slopes)

    def _penalty_gradient(self, t: Array, at: At) -> Array:
        """Return the gradient of the penalty function P."""

        def penalty_function(x: Array) -> Array:
            there = at.moved(x)
            h = xp.concatenate([there.h, there.excess])
            return there.f + self.tau(t) * total_penalty(self.penalty, there.g, h)

        return jax.grad(penalty_function)(at.x)
