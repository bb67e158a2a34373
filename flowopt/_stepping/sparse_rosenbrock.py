"""`Rodas4` on a large model, without a dense Jacobian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from .._backend import xp
from .._flows.base import State
from .._linalg.arrays import largest, without_derivatives
from .._linalg.dense import Solve
from .._model.functions import Values
from .rosenbrock import GAMMA, Rodas4
from .run import Run

# A stage may leave this share of its right-hand side. GMRES aims lower, in this many steps.
_ACCEPTABLE, _AIM, _CYCLE = 1e-4, 1e-7, 30


class SparseRodas4(Rodas4):
    """For the gradient flow of a merit m(f, c), whose Jacobian in x is -(W + Jᵀm''J).

    That block is solved by the default solver's factorisation, which is exact if m'' is diagonal
    and no parameter evolves. GMRES makes up for the rest; where it cannot, the step is refused.
    """

    def _stage_solver(self, increment: Solve, start: Array, span: Any, y: Any, run: Any) -> Solve:
        change = jax.linearize(increment, start)[1]

        def product(vector: Array) -> Array:
            return vector / GAMMA - change(vector)

        in_x = _inverse_in_x(*without_derivatives((run, *span, y)))
        is_evolving = jnp.arange(start.size) >= y.x.size
        own = lax.stop_gradient(product(is_evolving.astype(start.dtype)))[y.x.size :]

        def roughly(rhs: Array) -> Array:
            return xp.concatenate([in_x(rhs[: y.x.size]), rhs[y.x.size :] / own])

        def solve(product: Callable[[Array], Array], rhs: Array) -> Array:
            def improved() -> Array:
                better, _ = gmres(
                    product, rhs, first, tol=_AIM, restart=_CYCLE, maxiter=1, M=roughly,
                    solve_method="incremental",
                )  # fmt: skip
                left = largest(roughly(product(better) - rhs))
                return jnp.where(left <= _ACCEPTABLE * largest(better), better, jnp.nan)

            first = roughly(rhs)
            is_exact = largest(product(first) - rhs) <= _AIM * largest(rhs)
            return lax.cond(is_exact, lambda: first, improved)

        if not run.differentiable:
            return lambda rhs: solve(product, rhs)
        return lambda rhs: lax.custom_linear_solve(product, rhs, solve, solve)


def _inverse_in_x(run: Run, t0: Array, t1: Array, y: State) -> Solve:
    """Of I/γ + step·(W + Jᵀm''J), with m'' taken for diagonal."""
    model, p, step = run.model, run.parameters(t0, y), t1 - t0
    values = model.values(y.x)
    along = Values(jnp.zeros_like(values.f), *map(jnp.ones_like, values[1:]))
    slopes, bends = jax.jvp(lambda v: run.flow._slopes(v, p), (values,), (along,))
    stated, on_bounds = model.split(jnp.where(model.present, bends.h, 0))
    stiffness = step * xp.concatenate([bends.g, stated])
    pulls = step * xp.concatenate([slopes.g, model.split(slopes.h)[0]])
    local = model.functions.derivatives(y.x, step * slopes.f, pulls, jnp.ones_like(y.x))
    # The rows take the stiffness, so that one which exerts no force drops out.
    inverse = local.scaled(1.0, jnp.sqrt(jnp.maximum(stiffness, 0))).inverse(
        1 / GAMMA + step * jnp.sum(on_bounds, axis=0), jnp.ones_like(stiffness)
    )
    return lambda rhs: inverse(xp.concatenate([rhs, jnp.zeros_like(stiffness)]))[: rhs.size]
