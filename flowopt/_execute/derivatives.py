"""Derivatives of a solution, by the implicit function theorem on the KKT conditions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _sensitivity as sensitivity
from .._backend import xp
from .._model.functions import Values
from .._model.layout import PyTree, flatten_with_inverse
from .._model.model import Duals, Model
from .._tracing.building import with_build_settings
from .plan import Context, ProblemStats
from .side_by_side import side_by_side

Answer = tuple[Array, Array, Duals]


@eqx.filter_custom_jvp
def attach_derivatives(
    model: Model, answer: Answer, success: Array, hessian: str | None, context: Context
) -> Answer:
    """Return `answer = (x, f, duals)`, as a function of the model's arrays.

    The derivatives of a failed solve are zero.
    """
    return answer


@attach_derivatives.def_jvp
@with_build_settings
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Answer, Answer]:
    model, _, success, hessian, context = primals
    answer = attach_derivatives(*primals)
    x, _, duals = answer

    def conditions(model: Model, x: Array = x, duals: Duals = duals) -> tuple[Array, Values]:
        values, transposed = jax.vjp(model.values, x)
        return transposed(Values(jnp.ones_like(values.f), *duals))[0], values

    flat, unravel = flatten_with_inverse((x, duals))

    def offset_by(change: Array) -> Array:
        """Return the change in the conditions that a change in x and the multipliers offsets."""
        gradient, (_, g, h) = jax.jvp(lambda v: conditions(model, *unravel(v)), (flat,), (change,))[
            1
        ]
        return -xp.concatenate([gradient, g, h])

    def response(change: Array) -> Array:
        d_gradient, d_values = unravel(change)
        return flatten_with_inverse(
            sensitivity.solve_sensitivity(model, x, duals, d_gradient, d_values, hessian)
        )[0]

    # Masking both ends keeps a failed instance's NaN out of either mode of differentiation.
    d_gradient, d_values = with_zeros(
        *eqx.filter_jvp(conditions, (model,), (zero_unless(success, tangents[0]),))
    )
    change = lax.custom_linear_solve(
        offset_by,
        xp.concatenate([d_gradient, d_values.g, d_values.h]),
        lambda _, change: side_by_side(response, ProblemStats(x.size), context, change),
        symmetric=True,
    )
    dx, d_duals = unravel(change)
    # By the Lagrangian, whose gradient vanishes, so that no steep slope magnifies an error in dx.
    df = d_values.f + jnp.sum(conditions(model)[0] * dx)
    df += sum(
        jnp.sum(jnp.where(y == 0, 0, y * d)) for y, d in zip(duals, d_values[1:], strict=True)
    )
    return answer, zero_unless(success, (dx, df, d_duals))


def zero_unless(keep: Array, tangents: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, 0), tangents)


def with_zeros(values: PyTree, tangents: PyTree) -> PyTree:
    """Return the tangents, with zeros where equinox leaves `None`."""
    return jax.tree.map(lambda v, t: jnp.zeros_like(v) if t is None else t, values, tangents)
