"""Grzegórski's generalisation of Morrison's method."""

from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .. import penalties
from .._checks import (
    exponent_field,
    exponent_value,
    number_field,
    require_function,
    require_parameter,
)
from .._model.functions import Values
from .._model.model import Model
from .._model.rescaling import objective_size
from .._termination.optimality import violation
from .._termination.status import Ending, first_ending
from ..schedules import Number
from .base import Flow, Parameters, Traits
from .exterior import total_penalty


class MorrisonFlow(Flow):
    """Morrison's method, which raises a lower bound M on the optimum from stage to stage.

        minimise I = p(F - M)₊ʳ + G,    then    M ← M + ((1 - ε) I/p)^(1/r)

    These are equations (6) to (8) of Grzegórski, On a Generalization of Morrison's Method (1977). M
    stays below the optimum only if I was really minimised, so the method is always `Staged`. The
    solution's `lower_bound` is the latest M.

    Args:
        lower_bound: M₀, known not to exceed the optimum (of `-objective`, when maximising).
        p: The objective's weight. A smaller one takes fewer stages.
        r: The exponent. Below 2 the corner at F = M is rounded off, from below.
        eps: ε, the allowance for inexact minimisation.
        G: A function `(g, h) -> scalar`, zero on the feasible set and positive off it. By default
            Σg² + Σh₊².

    Raises:
        TypeError: If `G` is not a function, or another argument is not a number.
        ValueError: If a number is not finite, `p` or `r` is not positive, or ε breaks 0 ≤ ε < 1.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> sol = fo.solve(problem, x0, fo.MorrisonFlow(lower_bound=0))
        >>> print(sol.status, f"{sol.lower_bound:.3f}")
        OPTIMAL 0.764
    """

    lower_bound: Number = number_field()
    p: Number = number_field(default=0.01)
    r: Number = exponent_field(default=2)
    eps: Number = number_field(default=0.0)
    G: Callable[[Array, Array], Array] | None = None
    _traits: ClassVar = Traits(("Staged",))

    def __check_init__(self) -> None:
        require_parameter("lower_bound", self.lower_bound, "a finite number", lambda bound: True)
        require_parameter("p", self.p)
        require_parameter("r", self.r)
        require_parameter("eps", self.eps, "in [0, 1)", lambda eps: (eps >= 0) & (eps < 1))
        if self.G is not None:
            require_function("G", self.G, "lambda g, h: g @ g + jnp.sum(jnp.maximum(h, 0) ** 2)")

    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        G = 2 * total_penalty(penalties.Quadratic(), g, h) if self.G is None else self.G(g, h)
        return self.p * self._power(jnp.where(f < p["M"], 0, f - p["M"]), p["M"]) + G

    def initial(self, f: Array, g: Array, h: Array) -> Parameters:
        return {"M": self.lower_bound}

    def update(self, f: Array, g: Array, h: Array, p: Parameters) -> Parameters:
        rise = ((1 - self.eps) * self.merit(f, g, h, p) / self.p) ** (1 / exponent_value(self.r))
        return {"M": p["M"] + rise}

    def _prepare(self, model: Model, x: Array) -> Self:
        """Return the flow with its `lower_bound` in the units of the model's objective."""
        if model.scaling is None:
            return self
        bound = self.lower_bound / objective_size(model)
        return eqx.tree_at(lambda flow: flow.lower_bound, self, bound)

    def _power(self, excess: Array, level: Array) -> Array:
        """Return `excess` to the power r, with the corner at zero rounded off if r < 2."""
        r = exponent_value(self.r)
        if isinstance(r, int | float) and r >= 2:
            return excess**r
        # Newton's method needs no corner. This never exceeds excessʳ, so M remains a lower bound.
        width = float(jnp.finfo(excess.dtype).eps) ** 0.5 * (1 + jnp.abs(level))
        rounded = width**r * jnp.expm1(r / 2 * jnp.log1p((excess / width) ** 2))
        return jnp.where(r >= 2, excess ** jnp.maximum(r, 2), rounded)

    def _optimal_value_bounds(
        self, values: Values, p: Parameters, is_stationary: Array
    ) -> tuple[Array, float]:
        return jnp.where(is_stationary, self.update(*values, p)["M"], p["M"]), jnp.inf

    def _ending(self, values: Values, p: Parameters, tol: Array) -> Array:
        reached = values.f <= self.lower_bound + tol * (1 + jnp.abs(values.f))
        return first_ending((reached & (violation(values) <= tol), Ending.BOUND_TOO_HIGH))
