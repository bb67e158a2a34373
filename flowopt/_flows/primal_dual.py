"""The primal-dual Newton flow, which is the default."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg import convexified_solve
from .._model import Duals, Model
from .._optimality import objective_scale
from .base import Flow, Parameters, State
from .kkt import Conditions, Linearisation, Path, Point, Residual, Weights

FIRST_MU = 0.01
FIRST_SIGMA = 0.003
PUSH = 0.1
SLACK_PUSH = 0.1
WARM_MU = 1e-5


class PrimalDualFlow(Flow):
    """dR/dt = -R, while μ and σ fall like exp(-t) and λ̇ = y - λ. R = 0 is

        ∇F + Jᵀy - z_lower + z_upper = 0,    c + σ(λ - y) = 0,
        s·y_ineq = μ,                        (distance to bound)·z = μ,

    for slacks s > 0 and c = (g, h + s). This is Evtushenko's Newton flow (26) on Hauser's augmented
    system (10), with a shift λ so that the penalty 1/σ need not grow without end. The objective
    and constraints are scaled to slopes of about 1, and `x` stays within the bounds.
    """

    _steppings: ClassVar = ("Damped", "Adaptive", "Euler")
    _approximate: ClassVar = False
    _exact_multipliers: ClassVar = True
    _newton: ClassVar = True
    _dense: ClassVar = True

    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        """The objective: this flow follows R, and descends no function of `x` alone."""
        return f

    def _start(self, model: Model, x: Array, warm: Duals | None) -> State:
        mu, sigma = (FIRST_MU, FIRST_SIGMA) if warm is None else (warm_mu(model),) * 2
        x = _inside(model, x, PUSH if warm is None else mu)
        kkt = Conditions(model, _weights(model, x))
        _, c = kkt.functions(x)
        s = jnp.where(kkt.has_slack, jnp.maximum(-c, SLACK_PUSH if warm is None else mu), 0)
        y = jnp.where(kkt.has_slack, mu / s, 0)
        z = mu / kkt.distance(x)
        if warm is not None:
            stated, bounds = model.split(warm.h * kkt.weights.objective)
            known = jnp.concatenate([warm.g * kkt.weights.objective, stated])
            known = known / kkt.weights.constraints
            s = jnp.where(kkt.has_slack, jnp.maximum(s * (known < mu**0.5), mu / jnp.maximum(known, mu**0.5)), 0)
            y = jnp.where(kkt.has_slack, jnp.maximum(known, mu / s), known)
            z = jnp.where(bounds > 0, jnp.maximum(bounds, z / 10), z)
        point = Point(x, s, y, jnp.where(kkt.has_barrier, z, 0))
        path = Path(jnp.asarray(mu, x.dtype), jnp.asarray(sigma, x.dtype), y)
        return pack(point, path, kkt.weights)

    def _velocity(self, model: Model, x: Array, p: Parameters, p_dot: Parameters) -> State:
        kkt, point, path = unpack(model, x, p)
        # σ levels off where the Newton system is still accurate; the shift does the rest.
        floor = jnp.minimum(model.eps**0.5, path.sigma)
        drift = Path(-path.mu, floor - path.sigma, point.y - path.shift)
        at = kkt.linearise(x, point.y)
        r, r_dot = jax.jvp(lambda path: kkt.residual_at(point, path, at), (path,), (drift,))
        matrix = kkt.matrix(point, path, at)
        target = Residual(*map(jnp.add, r, r_dot))
        move = kkt.direction(point, path, at, target, lambda b: convexified_solve(matrix, b))
        return pack(move, drift, jax.tree.map(jnp.zeros_like, kkt.weights))

    def _multipliers(self, model: Model, x: Array, p: Parameters) -> Duals:
        kkt, point, _ = unpack(model, x, p)
        return kkt.duals(point)

    def _admits(self, model: Model, x: Array, p: Parameters) -> Array:
        kkt, point, _ = unpack(model, x, p)
        positive = jnp.all(~kkt.has_slack | (point.s > 0) & (point.y > 0)) & jnp.all(point.z >= 0)
        return positive & jnp.all(x == model.clip(x))

    def _shown(self, p: Parameters) -> Parameters:
        return {name: p[name] for name in ("mu", "sigma", "step") if name in p}


def warm_mu(model: Model) -> float:
    return max(WARM_MU, 100 * model.eps)


def pack(point: Point, path: Path, weights: Weights) -> State:
    scales = {"objective_weight": weights.objective, "constraint_weights": weights.constraints}
    return State(point.x, {"s": point.s, "y": point.y, "z": point.z} | path._asdict() | scales)


def unpack(model: Model, x: Array, p: Parameters) -> tuple[Conditions, Point, Path]:
    kkt = Conditions(model, Weights(p["objective_weight"], p["constraint_weights"]))
    return kkt, Point(x, p["s"], p["y"], p["z"]), Path(p["mu"], p["sigma"], p["shift"])


def constraint_scale(at: Linearisation) -> Array:
    """How much each constraint varies as the variables move by their own sizes."""
    return jnp.maximum(jnp.max(jnp.abs(at.jacobian), axis=0), jnp.abs(at.c))


def reciprocal(scale: Array) -> Array:
    """The weight that brings a scale to 1; a scale that says nothing leaves it at 1."""
    usable = (scale > float(jnp.finfo(scale.dtype).tiny) ** 0.75) & jnp.isfinite(scale)
    return 1 / jnp.where(usable, scale, 1)


def _weights(model: Model, x: Array) -> Weights:
    count = model.eq_layout.size + model.ineq_layout.size
    ones = jnp.ones(count, x.dtype)
    kkt = Conditions(model, Weights(jnp.ones((), x.dtype), ones))
    objective = reciprocal(objective_scale(model, x).change)
    return Weights(objective, reciprocal(constraint_scale(kkt.linearise(x, 0 * ones))))


def _inside(model: Model, x: Array, share: float) -> Array:
    """Move `x` within the bounds, and a share of its size away from them."""
    x = model.clip(x)
    gap = share * jnp.minimum(model.size(x), model.upper - model.lower)
    return jnp.clip(x, model.lower + gap, model.upper - gap)
