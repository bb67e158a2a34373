"""Evtushenko's exterior flow."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .. import penalties
from .._checks import require_function
from .._model.functions import Values
from ..schedules import Number, ScheduleFunction
from .base import Parameters, ScheduledFlow, Traits, read_tau

Penalty = Callable[[Array], Array]


class ExteriorFlow(ScheduledFlow):
    """The gradient flow of an exterior penalty function whose weight τ grows with time.

        ẋ = -∇P(x, τ(t)),    P = F + τS,    S = ΣΨ(|g|) + ΣΨ(h₊)

    This is equation (7) of Evtushenko, Simplified Variants of Penalty Function Methods (1975). With
    `Staged` it is his (6), and the algorithm QPen of Hauser, The Penalty Function Method (2006).

    Args:
        tau: The schedule τ(t), or a constant. By default eᵗ, held at the value that `tol` needs.
        penalty: The penalty Ψ. By default y²/2.

    Raises:
        TypeError: If `tau` is neither a number nor a function, or `penalty` is no penalty function.
        ValueError: If `tau` is a number that is not finite and positive.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> sol = fo.solve(problem, x0, fo.ExteriorFlow(), save=True)
        >>> print(sol.status, sol.x.round(3))
        OPTIMAL [0.894 0.447]
    """

    penalty: Penalty = penalties.Quadratic()
    _traits: ClassVar = Traits(("Adaptive", "Euler", "Staged"))

    def __init__(
        self, tau: Number | ScheduleFunction | None = None, penalty: Penalty | None = None
    ) -> None:
        self.tau = read_tau(tau)
        self.penalty = read_penalty(penalty)

    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        return f + p["tau"] * total_penalty(self.penalty, g, h)

    def _is_steep_enough(self, p: Parameters, distance: Array, force: Array) -> Array:
        return p["tau"] * jax.grad(self.penalty)(distance) >= force

    def _optimal_value_bounds(
        self, values: Values, p: Parameters, is_stationary: Array
    ) -> tuple[Array, float]:
        return jnp.where(is_stationary, self.merit(*values, p), -jnp.inf), jnp.inf


def read_penalty(penalty: Penalty | None) -> Penalty:
    """Return the argument `penalty`, or its default, and refuse a barrier."""
    if penalty is None:
        return penalties.Quadratic()
    require_function("penalty", penalty, "flowopt.penalties.Quadratic()")
    if isinstance(penalty, penalties.Inverse | penalties.Logarithmic):
        raise TypeError(
            f"`penalty` is the barrier {type(penalty).__name__}. Give it to `ProjectedFlow` or "
            "`NewtonFlow` as `barrier`, or use `flowopt.penalties.Quadratic()` here."
        )
    return penalty


def total_penalty(penalty: Penalty, g: Array, h: Array) -> Array:
    """Return S = ΣΨ(|g|) + ΣΨ(h₊)."""
    # `abs` and `maximum` would give wrong second derivatives at zero, which is where runs end.
    equalities = penalty(jnp.where(g < 0, -g, g))
    inequalities = penalty(jnp.where(h < 0, 0, h))
    return jnp.sum(equalities) + jnp.sum(inequalities)
