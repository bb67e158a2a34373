"""Evtushenko's max-min flow."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .._checks import number_field, require_parameter
from .._model.functions import Values
from ..schedules import Number
from .base import Flow, Parameters, Traits
from .exterior import Penalty, read_penalty, total_penalty


class MaxMinFlow(Flow):
    """A flow that descends a penalty function in x while it ascends it in the weight τ.

        ẋ = -∇P(x, τ),    τ̇ = S(x)(T - τ),    τ(0) = 0,    P = F + τS

    This is equation (20) of Evtushenko, Simplified Variants of Penalty Function Methods (1975), and
    with `Euler` his (21). S is as in `ExteriorFlow`. The flow ends at the minimiser of P(·, T),
    which is O(1/T) from the solution.

    Args:
        T: The cap on τ.
        penalty: The penalty Ψ in S. By default y²/2.

    Raises:
        TypeError: If `T` is not a number, or `penalty` is no penalty function.
        ValueError: If `T` is not finite and positive.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> sol = fo.solve(problem, x0, fo.MaxMinFlow(T=100), save=True)
        >>> print(sol.status, sol.x.round(2))
        PENALTY_LIMIT [0.9  0.45]
    """

    penalty: Penalty
    T: Any = number_field()
    _traits: ClassVar = Traits(("Adaptive", "Euler"))

    def __init__(self, T: Number = 1e3, penalty: Penalty | None = None) -> None:
        require_parameter("T", T)
        self.T = T
        self.penalty = read_penalty(penalty)

    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        return f + p["tau"] * total_penalty(self.penalty, g, h)

    def initial(self, f: Array, g: Array, h: Array) -> Parameters:
        return {"tau": 0.0}

    def rates(self, f: Array, g: Array, h: Array, p: Parameters) -> Parameters:
        return {"tau": total_penalty(self.penalty, g, h) * (self.T - p["tau"])}

    def _optimal_value_bounds(
        self, values: Values, p: Parameters, is_stationary: Array
    ) -> tuple[Array, float | Array]:
        return jnp.where(is_stationary, self.merit(*values, p), -jnp.inf), jnp.inf
