"""`Rodas4` on a large model, without a dense Jacobian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from .._backend import xp
from .._flows.base import State
from .._flows.hessian import merit_hessian_parts
from .._linalg.arrays import inf_norm, without_derivatives
from .._linalg.dense import Solve
from .rosenbrock import GAMMA, Rodas4
from .run import Run

# A stage may leave this fraction of its right-hand side. GMRES aims lower, in this many steps.
_ACCEPTABLE, _AIM, _CYCLE = 1e-4, 1e-7, 30


class SparseRodas4(Rodas4):
    """`Rodas4` for the gradient flow of a merit m(f, c), whose Jacobian in x is -(W + Jᵀm''J).

    That block is solved by the default solver's factorisation, which is exact if m'' is diagonal
    and no parameter evolves. GMRES makes up for the rest; where it cannot, the step is refused.
    """

    def _stage_solver(
        self, increment: Solve, start: Array, span: tuple[Array, Array], y: State, run: Run
    ) -> Solve:
        """Return a function that solves a stage's linear system without forming the Jacobian.

        It applies a sparse factorisation, then GMRES if needed, and gives NaN if both fail.
        """
        change = jax.linearize(increment, start)[1]

        def product(vector: Array) -> Array:
            return vector / GAMMA - change(vector)

        in_x = _inverse_in_x(*without_derivatives((run, *span, y)))
        is_evolving = jnp.arange(start.size) >= y.x.size
        own = lax.stop_gradient(product(is_evolving.astype(start.dtype)))[y.x.size :]

        def precondition(rhs: Array) -> Array:
            return xp.concatenate([in_x(rhs[: y.x.size]), rhs[y.x.size :] / own])

        def solve(product: Callable[[Array], Array], rhs: Array) -> Array:
            def improve() -> Array:
                better, _ = gmres(
                    product, rhs, first, tol=_AIM, restart=_CYCLE, maxiter=1, M=precondition,
                    solve_method="incremental",
                )  # fmt: skip
                left = inf_norm(precondition(product(better) - rhs))
                return jnp.where(left <= _ACCEPTABLE * inf_norm(better), better, jnp.nan)

            first = precondition(rhs)
            is_exact = inf_norm(product(first) - rhs) <= _AIM * inf_norm(rhs)
            return lax.cond(is_exact, lambda: first, improve)

        if not run.differentiable:
            return lambda rhs: solve(product, rhs)
        return lambda rhs: lax.custom_linear_solve(product, rhs, solve, solve)


def _inverse_in_x(run: Run, t0: Array, t1: Array, y: State) -> Solve:
    """Return the inverse of I/γ + step·(W + Jᵀm''J), projected if the flow keeps to g = 0."""
    model, p, step, ones = run.model, run.parameters(t0, y), t1 - t0, jnp.ones_like(y.x)
    projects = run.flow._traits.matrices == "jacobian" and model.eq_layout.size > 0
    more = run.multipliers(y.x, p).g if projects else 0.0
    local, stiffness, bounds = merit_hessian_parts(model, run.flow, y.x, p, ones, more)
    rows, regularisation = jnp.sqrt(step * stiffness), jnp.ones_like(stiffness)
    if projects:
        lengths = local.row_norms(ones)
        height = jnp.sqrt(1 / GAMMA + step * inf_norm(local.hessian_diagonal()))
        rows = jnp.where(model.is_equality, height / jnp.where(lengths > 0, lengths, 1), rows)
        least = local.least_regularisation(model.eps)
        regularisation = jnp.where(model.is_equality, least, regularisation)
    local = local.rescale(step, rows)
    inverse = local.inverse(1 / GAMMA + step * bounds, regularisation)

    def solve(rhs: Array) -> Array:
        # Across the manifold the flow is ġ = -g.
        across = local.jacobian_times(rhs) / (1 / GAMMA + step) if projects else 0 * stiffness
        return inverse(xp.concatenate([rhs, jnp.where(model.is_equality, across, 0)]))[: rhs.size]

    return solve
