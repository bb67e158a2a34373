"""Derivatives of a solution, by the implicit function theorem on the KKT conditions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend import xp
from .._linalg.arrays import largest, scattered
from .._linalg.dense import Solve
from .._model.functions import Values
from .._model.layout import raveled
from .._model.model import Duals, Model
from .._model.perturbation import nearby
from .._model.scale import objective_slopes
from .._newton.kkt import sized
from .lanes import Kernels, side_by_side

Answer = tuple[Array, Array, Duals]

# The first solve and its refinements, which undo the regularisation.
_ROUNDS = 3
# Each pass that takes the flat directions out of a right-hand side leaves a little rounding there.
_FILTERS = 2


@eqx.filter_custom_jvp
def attach_derivatives(model: Model, answer: Answer, success: Array) -> Answer:
    """Return `answer = (x, f, duals)`, as a function of the model's arrays.

    The derivatives of a failed solve are zero.
    """
    return answer


@attach_derivatives.def_jvp
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Answer, Answer]:
    model, _, success = primals
    answer = attach_derivatives(*primals)
    x, _, duals = answer

    def conditions(model: Model, x: Array = x, duals: Duals = duals) -> tuple[Array, Values]:
        values, pull = jax.vjp(model.values, x)
        return pull(Values(jnp.ones_like(values.f), *duals))[0], values

    flat, parted = raveled((x, duals))

    def undone(change: Array) -> Array:
        """The changes in the conditions that this change in x and the multipliers makes up for."""
        gradient, (_, g, h) = jax.jvp(lambda v: conditions(model, *parted(v)), (flat,), (change,))[
            1
        ]
        return -xp.concatenate([gradient, g, h])

    def response(change: Array) -> Array:
        return raveled(_response(model, x, duals, *parted(change)))[0]

    # Masking both ends keeps a failed instance's NaN out of either mode of differentiation.
    d_gradient, d_values = with_zeros(
        *eqx.filter_jvp(conditions, (model,), (masked(success, tangents[0]),))
    )
    kernels = Kernels.of(x.size)._replace(alone=False)
    change = lax.custom_linear_solve(
        undone,
        xp.concatenate([d_gradient, d_values.g, d_values.h]),
        lambda _, change: side_by_side(response, x.size, kernels, change),
        symmetric=True,
    )
    dx, d_duals = parted(change)
    df = d_values.f + jnp.sum(model.objective_gradient(x) * dx)
    return answer, masked(success, (dx, df, d_duals))


def masked(keep: Array, tangents: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, 0), tangents)


def with_zeros(values: Any, tangents: Any) -> Any:
    """The tangents, with zeros where equinox leaves `None`."""
    return jax.tree.map(lambda v, t: jnp.zeros_like(v) if t is None else t, values, tangents)


def _response(
    model: Model, x: Array, duals: Duals, d_gradient: Array, d_values: Duals
) -> tuple[Array, Duals]:
    """The changes in x and the multipliers that keep the active KKT conditions true."""
    count, functions = duals.g.size, model.functions
    y = xp.concatenate([duals.g, model.split(duals.h)[0]])
    columns, rows, bound, invert = _active_system(model, x, duals)
    y = jnp.where(rows > 0, y, 0)

    def conditions(x: Array, y: Array) -> tuple[Array, Array]:
        found = functions.evaluate(x, y)
        return found.gradient + found.constraint_gradient, found.c

    _, linear = jax.linearize(conditions, x, y)

    def scaled(dual: Array, primal: Array) -> Array:
        return xp.concatenate([sized(columns, dual), sized(rows, primal)])

    def product(vector: Array) -> Array:
        return scaled(*linear(columns * vector[: x.size], rows * vector[x.size :]))

    def refine(_: Array, solution: Array) -> Array:
        return solution + invert(rhs - product(solution))

    d_stated, d_bounds = model.split(d_values.h)
    share = bound / jnp.maximum(jnp.sum(bound, axis=0), 1)[None].astype(x.dtype)
    pinned = -jnp.sum(share * model.signs * d_bounds, axis=0)
    dual, primal = linear(pinned, jnp.zeros_like(y))
    rhs = -scaled(d_gradient + dual, xp.concatenate([d_values.g, d_stated]) + primal)
    solution = lax.fori_loop(0, _ROUNDS, refine, jnp.zeros_like(rhs))
    dx, dy = columns * solution[: x.size] + pinned, rows * solution[x.size :]
    dz = -share * model.signs * (d_gradient + linear(dx, dy)[0])[None]
    return dx, Duals(dy[:count], xp.concatenate([dy[count:], dz.ravel()]))


def _active_system(model: Model, x: Array, duals: Duals) -> tuple[Array, Array, Array, Solve]:
    """The scales of the free variables and active constraints, the active bounds, and a solver.

    The others have the scale zero.
    """
    count, eps = duals.g.size, model.eps
    y, size = xp.concatenate([duals.g, model.split(duals.h)[0]]), model.size(x)
    size = jnp.where(model.lower < model.upper, size, 0)
    functions = model.functions.prepared(x)
    local = functions.derivatives(x, jnp.ones_like(x[0]), y, size)
    scale = largest(
        objective_slopes(sized(size, model.objective_gradient(x)), local.hessian_diagonal())
    )
    stretch = _natural_stretch(model, x, size, local.hessian_diagonal(), scale)
    local = local.sized(stretch)
    size, lengths = (
        jnp.where(size > 0, size * stretch, model.size(x)),
        local.row_norms(jnp.ones_like(x)),
    )
    lengths = jnp.where(lengths > 0, lengths, 1)

    # A constraint is active if, both in their natural units, its multiplier exceeds its slack.
    units = xp.concatenate([lengths[count:], jnp.tile(size, len(model.sides))])
    stated, bound = model.split(duals.h * units > -model.values(x).h / units)
    active = xp.concatenate([jnp.ones(count, bool), stated])
    free = ~jnp.any(bound, axis=0) & (model.lower < model.upper)
    rows = jnp.where(active, 1 / lengths, 0)

    # Redundant constraints and flat directions make the system singular, so it is regularised.
    flatness = jnp.where(free, eps**0.6, 1)
    inverse = (
        local.sized(free.astype(x.dtype))
        .scaled(1.0, rows)
        .inverse(flatness, jnp.where(active, eps**0.8, 1))
    )
    shift = xp.concatenate([jnp.where(free, flatness, 0), jnp.zeros_like(rows)])

    def invert(rhs: Array) -> Array:
        """Leaves out the flat directions, which are those that `shift` alone holds."""

        def turn(index: Array, vector: Array) -> Array:
            image = inverse(jnp.where(index > _FILTERS, shift * vector, vector))
            before, after = vector - shift * image, vector - image
            return jnp.where(index < _FILTERS, before, jnp.where(index == _FILTERS, image, after))

        return lax.fori_loop(0, _FILTERS + 2, turn, rhs)

    return jnp.where(free, size, 0), rows, bound, invert


def _natural_stretch(model: Model, x: Array, size: Array, curvatures: Array, scale: Array) -> Array:
    """The move in each variable, per its size, that changes the Lagrangian by about 1.

    In these units one small regularisation is small for every variable, however they are scaled.
    """
    slope = sized(size, model.objective_gradient(x))
    beside = model.objective_gradient(nearby(model, x, size * scattered(x) / 100))
    own = jnp.maximum(jnp.abs(slope), jnp.abs(curvatures))
    typical = jnp.maximum(own, jnp.where(scale > 0, scale, 1))
    return jnp.where((own > 0) & ((slope != 0) | (beside != 0)), own, typical) ** -0.5
