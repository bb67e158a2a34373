"""Conjugate gradients, plain and projected, from products alone.

JAX's `cg` would serve, but it traces the operator several times over and, from JAX 0.12, keeps a
run from compiling into one kernel.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, choose, while_loop, xp
from .arrays import epsilon, largest, ratio

Product = Callable[[Array], Array]

_MOST_STEPS, _ENOUGH_POWER = 30, 0.8


class _Search(NamedTuple):
    """`square` is the squared length of the residual."""

    steps: Array
    x: Array
    residual: Array
    direction: Array
    square: Array


def least_squares(apply: Product, adjoint: Product, target: Array) -> Array:
    """Nearly minimise ‖apply(x) - target‖, by the normal equations."""
    return conjugate_gradients(lambda v: adjoint(apply(v)), adjoint(target))


def conjugate_gradients(apply: Product, rhs: Array) -> Array:
    """Nearly solve a symmetric system. They stop at a direction in which it is not positive."""
    unit = largest(rhs)
    rhs = ratio(rhs, unit)
    first = xp.sum(rhs**2)
    # Past this the direction is only rounding, which a null space would magnify.
    enough = epsilon(rhs) ** _ENOUGH_POWER * first

    def step(now: _Search) -> _Search:
        image = apply(now.direction)
        curvature = xp.sum(now.direction * image)
        length = xp.where(curvature > 0, now.square / curvature, 0)
        residual = now.residual - length * image
        square = xp.where(curvature > 0, xp.sum(residual**2), 0)
        direction = residual + square / now.square * now.direction
        return _Search(now.steps + 1, now.x + length * now.direction, residual, direction, square)

    def unfinished(now: _Search) -> Array:
        return (now.steps < _MOST_STEPS) & (now.square > enough)

    start = _Search(np.int32(0), xp.zeros_like(rhs), rhs, rhs, first)
    return unit * while_loop(unfinished, step, start).x


class Found(NamedTuple):
    """Where projected conjugate gradients ended.

    Attributes:
        move, dy: The two parts of the solution.
        fitted: The change in `dy` that takes up what it can of the residual. The iteration hardly
            sees the multipliers of stiff constraints, so they need it.
        direction, dual_direction, slope: Of the last search.
        curvature: Zero, unless that search ended the iteration by one that is negative.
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
    forcing: float,
    most: Array,
    radius: Array | float = np.inf,
) -> Found:
    """Solve [[W, Jᵀ], [J, -R]] until the share `forcing` of the residual is left.

    `product` gives its first block of rows. `precondition` solves a system with the same J and R,
    so every iterate satisfies the second block (Gould, Hribar and Nocedal, 2001). A search that
    curves down, or that takes a variable beyond a finite `radius`, ends at that (Steihaug, 1983).
    """

    def step(state: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
        now, residual, first = state
        image = product(now.direction, now.dual_direction)
        curvature = xp.sum(now.direction * image)
        # The first turn takes the whole move that meets the constraints.
        is_first = now.steps < 0
        is_curved = is_first | (curvature > 0)
        room = xp.maximum(radius - largest(now.move), 0) / largest(now.direction)
        length = xp.where(is_curved, now.slope / curvature, xp.where(room < np.inf, room, 0))
        is_cut = ~is_first & (~is_curved | (largest(now.move + length * now.direction) > radius))
        length = xp.where(is_first, 1, xp.where(is_cut, xp.minimum(length, room), length))
        residual = residual - length * image
        descent, fitted = precondition(residual, xp.zeros_like(bottom))
        slope = xp.sum(residual * descent)
        first, kept = xp.where(is_first, slope, first), xp.where(is_first, 0, slope / now.slope)
        onward = descent + kept * now.direction, fitted + kept * now.dual_direction
        found = Found(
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

    def unfinished(state: tuple[Found, Array, Array]) -> Array:
        return (state[0].steps < most) & ~state[0].is_done

    move, dy, zero = xp.zeros_like(top), xp.zeros_like(bottom), xp.zeros_like(top[0])
    start = Found(move, dy, dy, *precondition(move, bottom), zero, zero, np.int32(-1), np.False_)
    return while_loop(unfinished, step, (start, top, zero))[0]
