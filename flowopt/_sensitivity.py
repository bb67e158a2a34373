"""How a solution moves with its data: the KKT conditions of the active constraints, linearised."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._backend import if_needed, map_and_stack, xp
from ._linalg.arrays import (
    epsilon,
    inf_norm,
    probe_vector,
    quasirandom_vector,
    ratio,
    scale_by_size,
)
from ._linalg.dense import Solve
from ._linalg.iterative import projected_conjugate_gradients
from ._linalg.low_rank import LimitedMemory
from ._linalg.system import Derivatives
from ._model import first_order
from ._model.matrix_free import MatrixFree
from ._model.model import Duals, Model
from ._model.perturbation import PERTURBATION, move_within_bounds
from ._model.scale import objective_slopes

# The regularisation that every factor has, as a power of the machine epsilon. Refinement removes it
# from any direction that curves more. One that curves less is flat, as far as rounding can tell.
_LEAST_POWER = 0.8
# Refinement goes on while each round's correction is below this fraction of the last.
_CONTRACTION, _MOST_ROUNDS = 0.9, 60
# A solution is accepted if its residual and its last correction are below this power of the machine
# epsilon. Rounding alone leaves that much at a condition number of 1e12.
_ACCEPTED_POWER = 1 / 4
# Each pass that takes the flat directions out of a vector leaves a little rounding there.
_FILTERS = 2
# Without a Hessian, each round takes conjugate gradients to this power of the machine epsilon, or
# for this many products. The lengths of its rows are estimated from this many more.
_ROUND_POWER, _MOST_PRODUCTS, _ROW_PROBES = 1 / 3, 5000, 8


def solve_sensitivity(
    model: Model, x: Array, duals: Duals, d_gradient: Array, d_values: Duals, hessian: str | None
) -> tuple[Array, Duals]:
    """Return the changes in x and in the multipliers that keep the active KKT conditions true.

    `d_gradient` and `d_values` are the changes that the data make in the Lagrangian's gradient and
    in the constraints. `hessian` is the flow's option, which applies here to a large model.
    """
    is_small = x.size <= first_order.MAX_DENSE_HESSIAN_SIZE
    functions = first_order.prepare_derivatives(
        model.functions, x, "exact" if is_small else hessian
    )
    model, count = dataclasses.replace(model, functions=functions), duals.g.size
    y = model.constraint_multipliers(duals)
    columns, rows, bound, local = _active_system(model, x, duals)

    def conditions(x: Array, y: Array) -> tuple[Array, Array]:
        found = functions.evaluate(x, y)
        return found.gradient + found.constraint_gradient, found.c

    def by_differences(dx: Array, dy: Array) -> tuple[Array, Array]:
        at = MatrixFree(model, x, jnp.ones_like(x[0]), held)
        primal, dual = at.differences(dx)
        return dual + at.transpose_times(dy), primal

    held = jnp.where(rows > 0, y, 0)
    linear = jax.linearize(conditions, x, held)[1] if functions.has_products else by_differences

    def scale_and_join(dual: Array, primal: Array) -> Array:
        return xp.concatenate([scale_by_size(columns, dual), scale_by_size(rows, primal)])

    def product(vector: Array) -> Array:
        return scale_and_join(*linear(columns * vector[: x.size], rows * vector[x.size :]))

    d_stated, d_bounds = model.split(d_values.h)
    fraction = bound / jnp.maximum(jnp.sum(bound, axis=0), 1)[None].astype(x.dtype)
    pinned = -jnp.sum(fraction * model.signs * d_bounds, axis=0)
    dual, primal = linear(pinned, jnp.zeros_like(y))
    rhs = -scale_and_join(d_gradient + dual, xp.concatenate([d_values.g, d_stated]) + primal)
    solve = _solve_iteratively if isinstance(local, LimitedMemory) else _solve_directly
    solution = solve(local, columns > 0, rows > 0, product, rhs)
    dx, dy = columns * solution[: x.size] + pinned, rows * solution[x.size :]
    dz = -fraction * model.signs * (d_gradient + linear(dx, dy)[0])[None]
    return dx, Duals(dy[:count], xp.concatenate([dy[count:], dz.ravel()]))


def _active_system(model: Model, x: Array, duals: Duals) -> tuple[Array, Array, Array, Derivatives]:
    """Find the active set, and scale the KKT system to it.

    Return the scales of the variables and of the constraints, the active bounds, and the scaled
    matrices. A variable at a bound and an inactive constraint have the scale zero.
    """
    count, ones = duals.g.size, jnp.ones_like(x)
    y = model.constraint_multipliers(duals)
    size = jnp.where(model.is_free, model.size(x), 0)
    local = model.functions.derivatives(x, ones[0], y, size)
    is_formed = not model.functions.is_first_order
    curvature = local.hessian_diagonal() if is_formed else _row_lengths(model, x, y, size)
    stretch = _equilibration(model, x, size, curvature)
    local = local.scale_by_size(stretch)
    size, lengths = jnp.where(size > 0, size * stretch, model.size(x)), local.row_norms(ones)
    lengths = jnp.where(lengths > 0, lengths, 1)

    # A constraint is active if, both in these units, its multiplier exceeds its slack.
    units = xp.concatenate([lengths[count:], jnp.tile(size, len(model.sides))])
    stated, bound = model.split(duals.h * units > -model.values(x).h / units)
    # A fixed variable follows its bounds even if nothing presses it against them.
    bound |= (~model.is_free & ~jnp.any(bound, axis=0))[None]
    rows = jnp.where(xp.concatenate([jnp.ones(count, bool), stated]), 1 / lengths, 0)
    free = ~jnp.any(bound, axis=0)
    local = local.scale_by_size(free.astype(x.dtype)).rescale(ones[0], rows)
    return jnp.where(free, size, 0), rows, bound, local


def _row_lengths(model: Model, x: Array, y: Array, size: Array) -> Array:
    """Estimate the norms of the scaled Hessian's rows from a few products with it.

    They stand in for its diagonal, which products would estimate far less reliably.
    """
    at, seeds = MatrixFree(model, x, jnp.ones_like(x[0]), y), np.arange(_ROW_PROBES, dtype=np.int32)
    images = map_and_stack(
        lambda seed: size * at.hessian_times(size * probe_vector(x, seed)), seeds, x
    )
    return jnp.sqrt(jnp.mean(images**2, axis=0))


def _equilibration(model: Model, x: Array, size: Array, diagonal: Array) -> Array:
    """Return the factor on each variable's size that makes its slope or curvature about 1.

    A variable on which the objective does not depend gets no larger a factor than the
    objective's largest slope would give it.
    """
    slope = scale_by_size(size, model.objective_gradient(x))
    scale = inf_norm(objective_slopes(slope, diagonal))
    beside = model.objective_gradient(
        move_within_bounds(model, x, PERTURBATION * size * quasirandom_vector(x))
    )
    own = jnp.maximum(jnp.abs(slope), jnp.abs(diagonal))
    typical = jnp.maximum(own, jnp.where(scale > 0, scale, 1))
    return jnp.where((own > 0) & ((slope != 0) | (beside != 0)), own, typical) ** -0.5


class _Refinement(NamedTuple):
    """The state of iterative refinement.

    `correction` is the size of the last change in the variables, and `before` of the one before.
    """

    rounds: Array
    solution: Array
    residual: Array
    correction: Array
    before: Array


def _solve_directly(
    local: Derivatives, free: Array, active: Array, product: Solve, rhs: Array
) -> Array:
    """Solve the KKT system or, if it is singular, return the shortest vector that fits best.

    A regularised factor is refined against the exact `product`. The result is NaN if that fails.
    """
    eps, size = epsilon(rhs), free.size
    least, accepted = eps**_LEAST_POWER, eps**_ACCEPTED_POWER

    def attempt(flatness: float, filters: int) -> tuple[_Refinement, Solve]:
        """Factor with `flatness` added to W, and return the refined solve and the factor."""
        shift = jnp.where(free, flatness, 0).astype(rhs.dtype)
        inverse = local.inverse(shift + ~free, jnp.where(active, least, 1).astype(rhs.dtype))
        shift = xp.concatenate([shift, jnp.zeros(active.size, rhs.dtype)])
        return _solve_and_refine(
            _filter_flat_directions(inverse, shift, filters), product, rhs, size
        ), inverse

    def is_settled(end: _Refinement) -> Array:
        return end.correction <= accepted * inf_norm(end.solution[:size], rhs)

    def without_flat_directions() -> Array:
        """Solve again, leaving out the directions of no curvature, or return NaN on failure."""
        end, inverse = attempt(max(local.least_flatness(eps), least), _FILTERS)
        # What the filters have left unsolved must be truly flat, and not merely ill-conditioned.
        left = inverse(jnp.where(np.arange(rhs.size) < size, end.residual, 0))
        left = ratio(left, inf_norm(left[:size]))
        is_flat = jnp.abs(jnp.sum(left * product(left))) <= least * jnp.sum(left[:size] ** 2)
        is_right = is_flat | (inf_norm(end.residual[:size]) <= accepted * inf_norm(rhs))
        return jnp.where(is_right & is_settled(end), end.solution, np.nan)

    end, _ = attempt(least, 0)
    is_solved = is_settled(end) & (inf_norm(end.residual) <= accepted * inf_norm(rhs))
    return if_needed(~is_solved, without_flat_directions, end.solution)


def _solve_iteratively(
    local: Derivatives, free: Array, active: Array, product: Solve, rhs: Array
) -> Array:
    """Solve the KKT system by conjugate gradients, with only J stored. Return NaN if they fail."""
    assert isinstance(local, LimitedMemory)
    eps, size = epsilon(rhs), free.size
    regularisation = jnp.where(active, eps**_LEAST_POWER, 1).astype(rhs.dtype)
    inverse = local.linear.inverse(jnp.ones(size, rhs.dtype), regularisation)

    def precondition(*parts: Array) -> tuple[Array, Array]:
        solution = inverse(xp.concatenate(parts))
        return solution[:size], solution[size:]

    def invert(residual: Array) -> Array:
        found = projected_conjugate_gradients(
            lambda *parts: product(xp.concatenate(parts))[:size],
            precondition,
            residual[:size],
            residual[size:],
            eps**_ROUND_POWER,
            _MOST_PRODUCTS,
        )
        return xp.concatenate([found.move, found.dy + found.fitted])

    end, accepted = _solve_and_refine(invert, product, rhs, size), eps**_ACCEPTED_POWER
    is_settled = end.correction <= accepted * inf_norm(end.solution[:size], rhs)
    is_solved = is_settled & (inf_norm(end.residual) <= accepted * inf_norm(rhs))
    return jnp.where(is_solved, end.solution, np.nan)


def _filter_flat_directions(inverse: Solve, shift: Array, filters: int) -> Solve:
    """Return a solver that leaves out the directions in which only `shift` gives curvature.

    It removes them from the right-hand side `filters` times, applies `inverse`, and then
    removes them from the solution as many times, but at least once.
    """

    def iterate(index: Array, vector: Array) -> Array:
        image = inverse(jnp.where(index > filters, shift * vector, vector))
        before, after = vector - shift * image, vector - image
        return jnp.where(index < filters, before, jnp.where(index == filters, image, after))

    return lambda rhs: lax.fori_loop(0, filters + 1 + max(filters, 1), iterate, rhs)


def _solve_and_refine(
    invert: Solve, product: Callable[[Array], Array], rhs: Array, size: int
) -> _Refinement:
    """Solve by iterative refinement of the approximate inverse `invert` against `product`."""

    def refine(now: _Refinement) -> _Refinement:
        change = invert(now.residual)
        solution = now.solution + change
        sizes = inf_norm(change[:size]), now.correction
        return _Refinement(now.rounds + 1, solution, rhs - product(solution), *sizes)

    def gains(now: _Refinement) -> Array:
        """Tell whether another round of refinement is worth taking."""
        matters = now.correction > epsilon(rhs) ** 0.5 * inf_norm(now.solution[:size])
        shrinks = now.correction < _CONTRACTION * now.before
        return (now.rounds < 2) | matters & shrinks & (now.rounds < _MOST_ROUNDS)

    unknown = jnp.full_like(rhs[0], np.inf)
    return lax.while_loop(
        gains, refine, _Refinement(jnp.int32(0), jnp.zeros_like(rhs), rhs, unknown, unknown)
    )
