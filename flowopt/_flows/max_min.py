"""Evtushenko's max-min flow."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .._checks import number, require_parameter
from .._model.functions import Values
from .base import Flow, Parameters, Traits
from .exterior import Penalty, read_penalty, total_penalty


class MaxMinFlow(Flow):
    """ẋ = -∇P(x, τ) and τ̇ = S(x)(T - τ) from τ = 0, where P = F + τS.

    Equation (20) of Evtushenko, Simplified Variants of Penalty Function Methods (1975), and with
    `Euler` his (21). It ends at the minimiser of P(·, T), which is O(1/T) from the solution.

    Args:
        T: The cap on τ.
        penalty: Ψ, as in `ExteriorFlow`.
    """

    penalty: Penalty
    T: Any = number()
    _traits: ClassVar = Traits(("Adaptive", "Euler"))

    def __init__(self, T: Any = 1e3, penalty: Penalty | None = None) -> None:
        require_parameter("T", T)
        self.T = T
        self.penalty = read_penalty(penalty)

    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        return f + p["tau"] * total_penalty(self.penalty, g, h)

    def initial(self, f: Array, g: Array, h: Array) -> Parameters:
        return {"tau": 0.0}

    def rates(self, f: Array, g: Array, h: Array, p: Parameters) -> Parameters:
        return {"tau": total_penalty(self.penalty, g, h) * (self.T - p["tau"])}

    def _bracket(self, values: Values, p: Parameters, resting: Array) -> tuple[Any, Any]:
        return jnp.where(resting, self.merit(*values, p), -jnp.inf), jnp.inf
