"""Evtushenko's projected flow."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend import xp
from .._linalg.arrays import inf_norm, matmul, without_derivatives
from .._linalg.dense import semidefinite_solver
from .._model.model import Duals, Model
from .barrier import BarrierFlow
from .base import Parameters, State, Traits
from .size import MAX_DENSE_FLOW_SIZE, is_sparse, require_quick

# Up to this many equalities, dense rows cost less than a sparse factorisation.
_FEW_ROWS = 10
# Refinement stops at this power of eps, or when it no longer halves the residual.
_RESOLVED_POWER = 0.7


class ProjectedFlow(BarrierFlow):
    """The gradient flow of a barrier function, projected on the equalities.

        ẋ = -N ∇H(x, τ(t)) - ∇g (∇gᵀ∇g)⁻¹ g,    H = F + Σφ(h)/τ

    N projects on the null space of the equalities' Jacobian. The first term is equation (25) of
    Evtushenko, Simplified Variants of Penalty Function Methods (1975). The second vanishes on
    g = 0, and pulls back what integration lets drift. The start must have h < 0; see
    `find_interior`.

    Args:
        tau: The schedule τ(t), or a constant. By default eᵗ, held at the value that `tol` needs.
        barrier: The barrier φ. By default -1/y.

    Raises:
        TypeError: If `tau` is neither a number nor a function, or `barrier` is no barrier function.
        ValueError: If `tau` is a number that is not finite and positive.

    Example:
        >>> problem, x0, *_ = fo.examples.circle
        >>> x_dot = fo.ProjectedFlow().field(problem, x0)(0.0, x0, ())
        >>> print(x0, x_dot.round(3))  # The velocity is tangent to the circle.
        [0.2 1.4] [-0.84  0.12]
    """

    _traits: ClassVar = Traits(("Adaptive", "Euler"), matrices="jacobian")

    def _uses_structure(self, model: Model) -> bool:
        return model.unit.size > MAX_DENSE_FLOW_SIZE and model.eq_layout.size > _FEW_ROWS

    def _velocity(self, model: Model, x: Array, p: Parameters, p_dot: Parameters) -> State:
        gradient = self._gradient(model, x, p)
        normal, _ = _normal_force(model, x, gradient, model.values(x).g)
        return State(-gradient - normal, {})

    def _multipliers(self, model: Model, x: Array, p: Parameters) -> Duals:
        estimates = super()._multipliers(model, x, p)
        _, g = _normal_force(model, x, self._gradient(model, x, p), estimates.g)
        return Duals(g, estimates.h)


def _normal_force(model: Model, x: Array, gradient: Array, decay: Array) -> tuple[Array, Array]:
    """Return the vector ∇g·y that projects the flow on the equalities, and y.

    The multipliers y are chosen so that ẋ = -(gradient + ∇g·y) gives ġ = -decay.
    """
    if not decay.size:
        return jnp.zeros_like(x), decay
    if is_sparse(model) and decay.size > _FEW_ROWS:
        return _sparse_normal_force(model, x, gradient, decay)
    cause = f"the Jacobian of its {decay.size:,} equalities is stored as a dense matrix"
    require_quick("`ProjectedFlow`", x.size * decay.size**2, cause)
    jacobian = jax.jacrev(lambda x: model.functions(x).g)(x)
    y = semidefinite_solver(matmul(jacobian, jacobian.T))(decay - matmul(jacobian, gradient))
    return matmul(y, jacobian), y


def _sparse_normal_force(
    model: Model, x: Array, gradient: Array, decay: Array
) -> tuple[Array, Array]:
    """Compute `_normal_force` by a sparse factorisation of [[I, ∇g], [∇gᵀ, 0]]."""

    def changes(move: Array) -> Array:
        return jax.jvp(lambda x: model.functions(x).g, (x,), (move,))[1]

    def force(y: Array) -> Array:
        return jax.vjp(lambda x: model.functions(x).g, x)[1](y)[0]

    plain, ones, none = (
        without_derivatives(model),
        jnp.ones_like(x),
        jnp.zeros(model.count, x.dtype),
    )
    local = plain.functions.derivatives(lax.stop_gradient(x), 0 * ones[0], none, ones)
    lengths = local.row_norms(ones)
    rows = jnp.where(model.is_equality, 1 / jnp.where(lengths > 0, lengths, 1), 0)
    local = local.rescale(0.0, rows)
    system = local.system(ones, none + local.least_regularisation(model.eps))
    factor, rows = system.factor(0 * ones[0]), rows[: decay.size]

    def solve(gram: Callable[[Array], Array], rhs: Array) -> Array:
        def refine(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            y, left, _ = last
            bottom = xp.concatenate([-rows * left, none[decay.size :]])
            y += rows * system.solve(factor, 0 * ones, bottom)[1][: decay.size]
            return y, rhs - gram(y), inf_norm(rows * left)

        def is_improving(last: tuple[Array, Array, Array]) -> Array:
            now = inf_norm(rows * last[1])
            return (now > model.eps**_RESOLVED_POWER * inf_norm(rows * rhs)) & (now < last[2] / 2)

        return lax.while_loop(is_improving, refine, (0 * rhs, rhs, jnp.full_like(x[0], jnp.inf)))[0]

    rhs = decay - changes(gradient)
    y = lax.custom_linear_solve(lambda y: changes(force(y)), rhs, solve, symmetric=True)
    return force(y), y
