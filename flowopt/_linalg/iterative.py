"""Conjugate gradients, plain and projected, from products alone.

JAX's `cg` would serve, but it traces the operator several times over and, from JAX 0.12, keeps a
run from compiling into one kernel.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import FALSE, Array, choose, int32, while_loop, xp
from .arrays import epsilon, inf_norm, ratio

Product = Callable[[Array], Array]

# The iteration ends after this many steps, or once the squared residual has fallen by this power of
# the machine epsilon.
_MOST_STEPS, _ENOUGH_POWER = 30, 0.8


class _CGState(NamedTuple):
    """The state of conjugate gradients. `square` is the squared length of the residual."""

    steps: Array
    x: Array
    residual: Array
    direction: Array
    square: Array


def least_squares(apply: Product, adjoint: Product, target: Array) -> Array:
    """Nearly minimise ‖apply(x) - target‖, by the normal equations."""
    return conjugate_gradients(lambda v: adjoint(apply(v)), adjoint(target))


def conjugate_gradients(apply: Product, rhs: Array) -> Array:
    """Solve a symmetric system approximately, in at most `_MOST_STEPS` iterations.

    The iteration also stops at a direction of nonpositive curvature. It does not report
    whether it converged.
    """
    unit = inf_norm(rhs)
    rhs = ratio(rhs, unit)
    first = xp.sum(rhs**2)
    # Past this the direction is only rounding, which a null space would magnify.
    enough = epsilon(rhs) ** _ENOUGH_POWER * first

    def step(now: _CGState) -> _CGState:
        image = apply(now.direction)
        curvature = xp.sum(now.direction * image)
        length = xp.where(curvature > 0, now.square / curvature, 0)
        residual = now.residual - length * image
        square = xp.where(curvature > 0, xp.sum(residual**2), 0)
        direction = residual + square / now.square * now.direction
        return _CGState(now.steps + 1, now.x + length * now.direction, residual, direction, square)

    def unfinished(now: _CGState) -> Array:
        return (now.steps < _MOST_STEPS) & (now.square > enough)

    start = _CGState(int32(0), xp.zeros_like(rhs), rhs, rhs, first)
    return unit * while_loop(unfinished, step, start).x


class ProjectedCGResult(NamedTuple):
    """The last iterate of projected conjugate gradients.

    Attributes:
        move, dy: The primal and the dual part of the solution.
        fitted: A correction to add to `dy`: the dual part of the last preconditioned residual. The
            iteration hardly moves the multipliers of stiff constraints, so they need it.
        direction, dual_direction, slope: The two parts of the last search direction, and the rate
            of descent along it.
        curvature: The curvature along that direction if it is not positive, and otherwise zero.
        is_done: Whether the iteration ended before its limit of `steps`.
    """

    move: Array
    dy: Array
    fitted: Array
    direction: Array
    dual_direction: Array
    slope: Array
    curvature: Array
    steps: Array
    is_done: Array


def projected_conjugate_gradients(
    product: Callable[[Array, Array], Array],
    precondition: Callable[[Array, Array], tuple[Array, Array]],
    top: Array,
    bottom: Array,
    forcing: Array | float,
    most: Array | float,
    radius: Array | float = np.inf,
) -> ProjectedCGResult:
    """Solve the KKT system [[W, Jᵀ], [J, -R]] until the fraction `forcing` of the residual is left.

    `top` and `bottom` are the two parts of the right-hand side, and `product` applies the first
    block of rows. `precondition` solves a system with the same J and R, so every iterate satisfies
    the second block (Gould, Hribar and Nocedal, 2001). The iteration also ends after `most` steps,
    at a direction of negative curvature, or where a variable reaches a finite `radius` (Steihaug,
    1983).
    """

    def step(
        state: tuple[ProjectedCGResult, Array, Array],
    ) -> tuple[ProjectedCGResult, Array, Array]:
        now, residual, first = state
        image = product(now.direction, now.dual_direction)
        curvature = xp.sum(now.direction * image)
        # The first iteration takes the whole move that meets the constraints.
        is_first = now.steps < 0
        is_curved = is_first | (curvature > 0)
        room = xp.maximum(radius - inf_norm(now.move), 0) / inf_norm(now.direction)
        length = xp.where(is_curved, now.slope / curvature, xp.where(room < np.inf, room, 0))
        is_cut = ~is_first & (~is_curved | (inf_norm(now.move + length * now.direction) > radius))
        length = xp.where(is_first, 1, xp.where(is_cut, xp.minimum(length, room), length))
        residual = residual - length * image
        descent, fitted = precondition(residual, xp.zeros_like(bottom))
        slope = xp.sum(residual * descent)
        first, kept = xp.where(is_first, slope, first), xp.where(is_first, 0, slope / now.slope)
        onward = descent + kept * now.direction, fitted + kept * now.dual_direction
        found = ProjectedCGResult(
            now.move + length * now.direction,
            now.dy + length * now.dual_direction,
            fitted,
            *choose(is_curved, onward, (now.direction, now.dual_direction)),
            slope,
            xp.where(is_curved, 0, curvature),
            now.steps + 1,
            is_cut | ~(slope > forcing**2 * first),
        )
        return found, residual, first

    def unfinished(state: tuple[ProjectedCGResult, Array, Array]) -> Array:
        return (state[0].steps < most) & ~state[0].is_done

    move, dy, zero = xp.zeros_like(top), xp.zeros_like(bottom), xp.zeros_like(top[0])
    start = ProjectedCGResult(
        move, dy, dy, *precondition(move, bottom), zero, zero, int32(-1), FALSE
    )
    return while_loop(unfinished, step, (start, top, zero))[0]
