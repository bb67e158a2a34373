"""The Hessian of a flow's merit, and the Newton flows' solve with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend import xp
from .._linalg.arrays import (
    epsilon,
    inf_norm,
    quasirandom_vector,
    with_derivative_of,
    without_derivatives,
)
from .._linalg.blocks import jacfwd_in_blocks
from .._linalg.dense import Factor, convexified_solve
from .._linalg.system import Derivatives, System
from .._model.functions import Values
from .._model.model import Model
from .base import Flow, Parameters
from .size import has_structure

# Bisection finds the least eigenvalue to this power of eps, so that the field has no visible jump.
_ACCURACY_POWER = 0.45


class MeritHessian(NamedTuple):
    """The Hessian W + Jᵀm''J of a merit m(f, c), stored as the model stores its derivatives.

    W is the Lagrangian's Hessian with the merit's slopes as multipliers, J is the Jacobian of the
    constraints c, and m'' is taken for diagonal.

    Attributes:
        local: W, and J with each row times √m''. So a row that exerts no force drops out.
        bounds: What the bounds add to the diagonal.
        ones: A vector with a 1 for each row of J.
    """

    local: Derivatives
    bounds: Array
    ones: Array

    @classmethod
    def at(cls, model: Model, flow: Flow, x: Array, p: Parameters, size: Array) -> "MeritHessian":
        """Evaluate the Hessian at `x`, with each variable measured in units of its `size`."""
        local, stiffness, bounds = merit_hessian_parts(model, flow, x, p, size)
        return cls(local.rescale(1.0, jnp.sqrt(stiffness)), bounds, jnp.ones_like(stiffness))

    def times(self, weight: Array) -> "MeritHessian":
        """Return the Hessian multiplied by a scalar `weight`."""
        local = self.local.rescale(weight, jnp.sqrt(weight) * self.ones)
        return self._replace(local=local, bounds=weight * self.bounds)

    def system(self, extra: Array | float) -> System:
        """Return the augmented linear system for the Hessian with `extra` added to its diagonal."""
        return self.local.system(self.bounds + extra, self.ones)

    def norms(self) -> tuple[Array, Array]:
        """Return a bound on the eigenvalues of W, and one on those of the other terms."""
        absolute, ones = self.local.absolute, jnp.ones_like(self.bounds)
        rest = absolute.transpose_times(absolute.jacobian_times(ones)) + self.bounds
        return inf_norm(absolute.hessian_times(ones)), inf_norm(rest)


def merit_hessian_parts(
    model: Model, flow: Flow, x: Array, p: Parameters, size: Array, more: Array | float = 0.0
) -> tuple[Derivatives, Array, Array]:
    """Return the parts of a `MeritHessian`: J and W, m'' for each row, and the bounds' diagonal.

    In W, `more` is added to the equalities' multipliers.
    """
    values = model.values(x)
    along = Values(jnp.zeros_like(values.f), *map(jnp.ones_like, values[1:]))
    slopes, second = jax.jvp(lambda v: flow._slopes(v, p), (values,), (along,))
    stated, on_bounds = model.split(jnp.where(model.is_present, second.h, 0))
    y = xp.concatenate([slopes.g + more, model.split(slopes.h)[0]])
    stiffness = jnp.maximum(xp.concatenate([second.g, stated]), 0)
    local = model.functions.derivatives(x, slopes.f, y, size)
    return local, stiffness, size**2 * jnp.sum(on_bounds, axis=0)


def newton_solve(
    model: Model, flow: Flow, x: Array, p: Parameters, rhs: Array, singular: bool = False
) -> Array:
    """Solve with the merit's Hessian, shifted to be positive definite as in `convexified_solve`.

    The merit must be a sum over the constraints. A `singular` Hessian is regularised as well.
    """

    def gradient(x: Array) -> Array:
        return flow._gradient(model, x, p)

    if not has_structure(model):
        return convexified_solve(jacfwd_in_blocks(gradient)(x), rhs, singular)

    def product(vector: Array) -> Array:
        return jax.jvp(gradient, (x,), (vector,))[1]

    hessian = MeritHessian.at(*without_derivatives((model, flow, x, p)), jnp.ones_like(x))
    eps, norms, none = epsilon(x), hessian.norms(), 0 * hessian.ones
    floor = eps**2 + (eps**0.5 * sum(norms) if singular else 0)
    system = hessian.system(floor)
    factor, lowest, vector = _factor_convexified(system, quasirandom_vector(x), none, norms[0])
    shift = floor - 2 * with_derivative_of(lowest, jnp.sum(vector * product(vector)))
    return lax.custom_linear_solve(
        lambda vector: product(vector) + shift * vector,
        rhs,
        lambda _, rhs: system.solve(factor, rhs, none)[0],
        symmetric=True,
    )


def _factor_convexified(
    system: System, probe: Array, none: Array, bound: Array
) -> tuple[Factor, Array, Array]:
    """Factor the system with -2λ added to its diagonal, for its least eigenvalue λ < 0.

    Return the factor, λ and λ's eigenvector; the last two are zero if the system is
    positive definite. A factorisation shows the inertia, so bisection finds λ ≥ -`bound`.
    `probe` starts the inverse iteration, and `none` is a zero for each constraint row.
    """
    eps, zero = epsilon(probe), jnp.zeros_like(bound)

    def is_wide(bracket: tuple[Array, Array, Array]) -> Array:
        low, high, _ = bracket
        return high - low > eps**_ACCURACY_POWER * high + eps * bound

    def bisect(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, vector = bracket
        middle = (low + high) / 2
        # So near an eigenvalue, one solve is enough for inverse iteration.
        found = system.solve(system.factor(middle), probe, none)[0]
        found = found / jnp.linalg.norm(found)
        is_above = jnp.isfinite(inf_norm(found))
        return (
            jnp.where(is_above, low, middle),
            jnp.where(is_above, middle, high),
            jnp.where(is_above, found, vector),
        )

    def search() -> tuple[Factor, Array, Array]:
        _, high, vector = lax.while_loop(is_wide, bisect, (zero, 2 * bound, 0 * probe))
        return system.factor(2 * high), -high, vector

    factor = system.factor(zero)
    is_definite = jnp.isfinite(inf_norm(system.solve(factor, probe, none)[0]))
    return lax.cond(is_definite, lambda: (factor, zero, 0 * probe), search)
