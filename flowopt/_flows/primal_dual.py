"""The primal-dual Newton flow, which is the default."""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._backend import Array, xp
from .._linalg.dense import convexified_solve
from .._linalg.system import Condensed
from .._model.model import Duals, Model
from .._newton.kkt import KKT, Path, Point, Residual, Weights
from .._newton.start import first_point
from .base import Flow, Parameters, State, Traits


class PrimalDualFlow(Flow):
    """The default flow: Newton's flow on the residual R of the perturbed KKT conditions.

        dR/dt = -R,    λ̇ = y - λ,    while μ and σ fall like exp(-t)

    For slacks s > 0 and c = (g, h + s), the equations R = 0 are

        ∇F + Jᵀy - z_lower + z_upper = 0,    c + σ(λ - y) = 0,
        s·y_ineq = μ,                        (distance to bound)·z = μ.

    This is Evtushenko's Newton flow (26) on Hauser's augmented system (10), with a multiplier
    estimate λ so that the penalty 1/σ need not grow without end. The objective and constraints are
    scaled to slopes of about 1, and `x` stays within the bounds.

    Args:
        hessian: `"exact"`, or `"limited-memory"` for a BFGS estimate from the last steps. By
            default it is exact unless it is dense and has over 2,000 variables, or would not
            fit in memory, or would take too long to evaluate and factor.

    Raises:
        ValueError: If `hessian` is none of these.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> sol = fo.solve(problem, x0, fo.PrimalDualFlow())
        >>> print(sol.status, sol.x.round(3))
        OPTIMAL [0.894 0.447]
    """

    hessian: str | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.hessian not in (None, "exact", "limited-memory"):
            raise ValueError(
                f'`hessian` must be "exact", "limited-memory" or None, but is {self.hessian!r}.'
            )

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        # An estimate from past steps is no vector field, so it has no trajectory to follow.
        steppings = ("Damped", "Adaptive", "Euler")[: 1 if self.hessian == "limited-memory" else 3]
        return Traits(
            steppings, exact=True, matrices="newton", is_primal_dual=True, hessian=self.hessian
        )

    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        # This flow follows R, and descends no function of `x` alone.
        return f

    def _start(self, model: Model, x: Array, warm: Duals | None) -> State:
        return pack(*first_point(model, x, warm))

    def _velocity(self, model: Model, x: Array, p: Parameters, p_dot: Parameters) -> State:
        point, path, weights = unpack(x, p)
        kkt = KKT(model, weights)
        # σ levels off where the Newton system is still accurate; the estimate λ does the rest.
        floor = jnp.minimum(model.eps**0.5, path.sigma)
        drift = Path(-path.mu, floor - path.sigma, point.y - path.estimate)
        at = kkt.linearise(kkt.evaluate_point(point))
        gradient = at.lagrangian_gradient(point.y)
        r, r_dot = jax.jvp(lambda path: kkt.residual(point, path, at, gradient), (path,), (drift,))
        target, system = Residual(*map(jnp.add, r, r_dot)), kkt.system(point, path, at)
        assert isinstance(system, Condensed)
        solution = system.solve_by(
            convexified_solve, system.entries, *kkt.reduced_rhs(point, at, target)
        )
        move = kkt.expand(point, at, target, *solution)
        return pack(move, drift, jax.tree.map(jnp.zeros_like, weights))

    def _multipliers(self, model: Model, x: Array, p: Parameters) -> Duals:
        point, _, weights = unpack(x, p)
        y, count = point.y * (weights.constraints / weights.objective), model.eq_layout.size
        z = point.z.ravel() / weights.objective
        return model.balance_fixed_variables(x, Duals(y[:count], xp.concatenate([y[count:], z])))

    def _admits(self, model: Model, x: Array, p: Parameters) -> Array:
        return unpack(x, p)[0].is_interior(model)

    def _shown(self, p: Parameters) -> Parameters:
        return {name: p[name] for name in ("mu", "sigma")}


def pack(point: Point, path: Path, weights: Weights) -> State:
    """Store the solver's variables as a flow's state."""
    scales = {"objective_weight": weights.objective, "constraint_weights": weights.constraints}
    parameters = {"mu": path.mu, "sigma": path.sigma, "shift": path.estimate}
    return State(point.x, {"s": point.s, "y": point.y, "z": point.z} | parameters | scales)


def unpack(x: Array, p: Parameters) -> tuple[Point, Path, Weights]:
    """Recover the solver's variables from a flow's point and parameters."""
    weights = Weights(p["objective_weight"], p["constraint_weights"])
    return Point(x, p["s"], p["y"], p["z"]), Path(p["mu"], p["sigma"], p["shift"]), weights
