"""Evtushenko's Newton flow."""

from typing import ClassVar, Self

import jax
from jax import Array

from .._model.model import Model
from .barrier import BarrierFlow
from .base import Parameters, State, Traits
from .hessian import newton_solve


class NewtonFlow(BarrierFlow):
    """The continuous Newton method on a barrier function. It takes no equalities.

        ∇²H ẋ = -(∇H + ∂∇H/∂t),    H = F + Σφ(h)/τ(t),    so that ∇H(t) = ∇H(0) exp(-t)

    These are equations (26) and (27) of Evtushenko, Simplified Variants of Penalty Function Methods
    (1975). The start must have h < 0; see `find_interior`. Where ∇²H is indefinite it is shifted,
    so that the flow still descends.

    Args:
        tau: The schedule τ(t), or a constant. By default eᵗ, held at the value that `tol` needs.
        barrier: The barrier φ. By default -1/y.

    Raises:
        TypeError: If `tau` is neither a number nor a function, or `barrier` is no barrier function.
        ValueError: If `tau` is a number that is not finite and positive.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> sol = fo.solve(problem, x0, fo.NewtonFlow())
        >>> print(sol.status, sol.x.round(3))
        OPTIMAL [0.894 0.447]
    """

    _traits: ClassVar = Traits(("Adaptive", "Euler", "Damped"), matrices="newton")

    def _prepare(self, model: Model, x: Array) -> Self:
        if model.eq_layout.size:
            raise ValueError(
                "`NewtonFlow` takes no equalities, but the problem has `eq`. Use `PrimalDualFlow`, "
                "which is a Newton flow that does, or `ProjectedFlow`."
            )
        return self

    def _velocity(self, model: Model, x: Array, p: Parameters, p_dot: Parameters) -> State:
        gradient, drift = jax.jvp(lambda p: self._gradient(model, x, p), (p,), (p_dot,))
        return State(-newton_solve(model, self, x, p, gradient + drift), {})
