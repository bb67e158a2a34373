"""Evtushenko's flow to a feasible point."""

import equinox as eqx
from jax import Array

from .._model.functions import Values
from .._model.model import Model
from .._termination.optimality import violation
from .._termination.status import Ending, first_ending
from .base import Flow, Parameters, State, Traits
from .exterior import Penalty, read_penalty, total_penalty
from .hessian import newton_solve


class FeasibilityFlow(Flow):
    """A flow that seeks a feasible point, by descending the constraints' penalty alone.

        ẋ = -∇S    or, in Newton form,    ∇²S ẋ = -∇S,    S = ΣΨ(|g|) + ΣΨ(h₊)

    This is equation (28) of Evtushenko, Simplified Variants of Penalty Function Methods (1975). It
    ignores the objective, so a feasible end is `OPTIMAL` when the problem has `objective=None`.

    Args:
        penalty: The penalty Ψ. By default y²/2.
        newton: Use the Newton form. ∇²S is usually singular, and is regularised.

    Raises:
        TypeError: If `penalty` is a barrier, or is not a function.

    Example:
        >>> problem, x0 = fo.Problem(None, eq=lambda x: x.sum() - 1), np.array([1.0, 2.0])
        >>> print(fo.FeasibilityFlow().field(problem, x0)(0.0, x0, ()))
        [-2. -2.]
    """

    penalty: Penalty
    newton: bool = eqx.field(static=True)

    def __init__(self, penalty: Penalty | None = None, newton: bool = False) -> None:
        self.penalty = read_penalty(penalty)
        self.newton = bool(newton)

    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        return total_penalty(self.penalty, g, h)

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        if self.newton:
            return Traits(("Adaptive", "Euler", "Damped"), exact=True, matrices="newton")
        return Traits(("Adaptive", "Euler"), exact=True)

    def _velocity(self, model: Model, x: Array, p: Parameters, p_dot: Parameters) -> State:
        gradient = self._gradient(model, x, p)
        if not self.newton:
            return State(-gradient, {})
        return State(-newton_solve(model, self, x, p, gradient, singular=True), {})

    def _ending(self, values: Values, p: Parameters, tol: Array) -> Array:
        return first_ending((violation(values) <= tol, Ending.ONLY_FEASIBLE))
