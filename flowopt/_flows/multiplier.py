"""Kort and Bertsekas's method of multipliers."""

from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .. import penalties, schedules
from .._backend import xp
from .._checks import require_function, require_positive
from .._linalg.arrays import without_derivatives
from .._model.functions import Values
from .._model.layout import Layout, flatten
from .._model.model import Duals, Model, read_start
from .._model.problem import PyTree, gather_numbers
from .._model.rescaling import point_from_user
from ..schedules import Number, ScheduleFunction
from .base import Flow, Parameters, State, SteepnessTest, Traits, may_freeze

Elementwise = Callable[[Array], Array]


class MultiplierFlow(Flow):
    """Kort and Bertsekas's method of multipliers, as a flow in x and the multipliers λ and μ.

        ẋ = -∇[F + Σλ εφ(h/ε) + μ·g + Σεθ(g/ε)],    λ̇ = λ(φ'(h/ε) - 1),    μ̇ = θ'(g/ε)

    These follow their equations (24) to (26). With `Staged` it is their Algorithm 1,

        λ ← λφ'(h/ε),    μ ← μ + θ'(g/ε),

    and with a varying ε their Algorithm 2. At rest the solution's `lower_bound` is the dual value,
    which rises from stage to stage.

    Args:
        eps: The penalty's width ε. It is a number, an array with an entry for each equality and
            then each inequality (bounds take the smallest), or a schedule that returns either. A
            column varies over a batch.
        phi: The inequalities' penalty φ. By default `penalties.QuadraticReciprocal()`.
        theta: The equalities' penalty θ. By default `penalties.Quadratic()`.
        interior: A strictly feasible point, for the paper's `upper_bound`. By default `x0`, if it
            is one.
        update_multipliers: `False` holds λ = 1 and μ = 0, which gives the pure penalty method.

    Raises:
        TypeError: If `eps` is neither numbers nor a function, or `phi` or `theta` is no function.
        ValueError: If `eps` holds a number that is not finite and positive.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> sol = fo.solve(problem, x0, fo.MultiplierFlow(), fo.Staged())
        >>> print(sol.status, sol.x.round(3))
        OPTIMAL [0.894 0.447]
    """

    eps: ScheduleFunction
    phi: Elementwise
    theta: Elementwise
    interior: PyTree
    update_multipliers: bool = eqx.field(static=True)
    _at_interior: Values | None

    def __init__(
        self,
        eps: Number | Sequence[float] | ScheduleFunction = 0.1,
        phi: Elementwise | None = None,
        theta: Elementwise | None = None,
        interior: PyTree = None,
        update_multipliers: bool = True,
    ) -> None:
        if not callable(eps):
            require_positive("eps", eps, scalar=False)
            eps = schedules.Constant(1.0 * gather_numbers(eps))
        self.eps = eps
        self.phi = penalties.QuadraticReciprocal() if phi is None else phi
        self.theta = penalties.Quadratic() if theta is None else theta
        require_function("eps", self.eps, "lambda t: 0.5**t")
        require_function("phi", self.phi, "flowopt.penalties.Exponential()")
        require_function("theta", self.theta, "flowopt.penalties.Cosh()")
        self.interior = None if interior is None else read_start(interior)
        self.update_multipliers = bool(update_multipliers)
        self._at_interior = None

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        return Traits(("Adaptive", "Euler", "Staged"), exact=self.update_multipliers)

    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        eps_g, eps_h = _eps_per_constraint(p["eps"], g, h)
        inequalities = jnp.exp(p["log_lambda"]) * eps_h * self.phi(h / eps_h)
        equalities = p["mu"] * g + eps_g * self.theta(g / eps_g)
        return f + jnp.sum(inequalities) + jnp.sum(equalities)

    def schedule(self, t: Array) -> Parameters:
        return {"eps": self.eps(t)}

    def initial(self, f: Array, g: Array, h: Array) -> Parameters:
        # The state is log λ, so that no integration error can make λ negative.
        return {"log_lambda": jnp.zeros_like(h), "mu": jnp.zeros_like(g)}

    def rates(self, f: Array, g: Array, h: Array, p: Parameters) -> Parameters:
        if not self.update_multipliers:
            return {}
        phi_slope, theta_slope = self._penalty_slopes(g, h, p)
        room = -jnp.expm1(_log_floor(h) - p["log_lambda"])
        return {
            "log_lambda": (phi_slope - 1) * jnp.where(phi_slope < 1, room, 1),
            "mu": theta_slope,
        }

    def update(self, f: Array, g: Array, h: Array, p: Parameters) -> Parameters:
        if not self.update_multipliers:
            return {}
        phi_slope, theta_slope = self._penalty_slopes(g, h, p)
        log_lambda = jnp.maximum(p["log_lambda"] + jnp.log(phi_slope), _log_floor(h))
        return {"log_lambda": log_lambda, "mu": p["mu"] + theta_slope}

    def _penalty_slopes(self, g: Array, h: Array, p: Parameters) -> tuple[Array, Array]:
        """Return φ'(h/ε) and θ'(g/ε)."""
        eps_g, eps_h = _eps_per_constraint(p["eps"], g, h)
        return jax.vmap(jax.grad(self.phi))(h / eps_h), jax.vmap(jax.grad(self.theta))(g / eps_g)

    def _prepare(self, model: Model, x: Array) -> Self:
        """Check the shapes of `eps` and `interior`, and return a copy of the flow.

        The copy stores the problem's values at `interior`, or else at `x`, for the upper bound.
        """
        count = model.eq_layout.size + model.ineq_layout.size
        shape = jnp.shape(self.eps(jnp.zeros((), x.dtype)))
        if shape not in ((), (1,), (count,)):
            raise ValueError(
                f"`eps` has the shape {shape}. Give one number, or {count}: one for each "
                "equality and then each inequality."
            )
        if self.interior is not None:
            if Layout.of(self.interior) != model.x_layout:
                raise ValueError("`interior` differs from `x0` in shape. Give it the same shape.")
            x = point_from_user(model, flatten(self.interior, x.dtype))
        return eqx.tree_at(
            lambda flow: flow._at_interior,
            self,
            without_derivatives(model.values(x)),
            is_leaf=lambda v: v is None,
        )

    def _start(self, model: Model, x: Array, warm: Duals | None) -> State:
        if warm is None:
            return super()._start(model, x, warm)
        log_lambda = jnp.maximum(jnp.log(warm.h), _log_floor(x) / 2)
        return State(x, {"log_lambda": log_lambda, "mu": warm.g})

    def _steepness_test(self, open_ended: bool) -> SteepnessTest | None:
        held = may_freeze(self.eps, open_ended)
        return (lambda p, distance, force: jnp.max(p["eps"]) * force <= distance) if held else None

    def _optimal_value_bounds(
        self, values: Values, p: Parameters, is_stationary: Array
    ) -> tuple[Array, float | Array]:
        slopes = self._slopes(values, p)
        dual_value = values.f + jnp.sum(slopes.g * values.g) + jnp.sum(slopes.h * values.h)
        lower = jnp.where(is_stationary, dual_value, -jnp.inf)
        conjugate, inside = getattr(self.phi, "_conjugate", None), self._at_interior
        if conjugate is None or inside is None or values.g.size:
            return lower, jnp.inf
        # The interior point bounds the optimal multipliers, and they bound the duality gap.
        lam, (_, eps_h) = (
            jnp.exp(p["log_lambda"]),
            _eps_per_constraint(p["eps"], values.g, values.h),
        )
        ceiling = (dual_value - inside.f) / inside.h
        gap = jnp.sum(eps_h * lam * jnp.maximum(1, conjugate(jnp.maximum(ceiling / lam, 1))))
        usable = is_stationary & jnp.all(inside.h < 0)
        return lower, jnp.where(usable, self.merit(*values, p) + gap, jnp.inf)

    def _shown(self, p: Parameters) -> Parameters:
        return p | {"lambda": jnp.exp(p["log_lambda"])}


def _eps_per_constraint(eps: Array, g: Array, h: Array) -> tuple[Array, Array]:
    """Return ε for each equality, and ε for each inequality and bound."""
    if eps.size == 1:
        return eps.reshape(()), eps.reshape(())
    bounds = jnp.full(g.size + h.size - eps.size, jnp.min(eps))
    return eps[: g.size], xp.concatenate([eps[g.size :], bounds])


def _log_floor(like: Array) -> Array:
    """Return the floor on log λ, which is the log of the machine epsilon of `like`.

    A multiplier at the floor is negligible, but can still grow back quickly.
    """
    return jnp.log(jnp.asarray(jnp.finfo(like.dtype).eps, like.dtype))
