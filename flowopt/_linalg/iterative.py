"""Conjugate gradients, from products alone.

JAX's `cg` would serve, but it traces the operator several times over and, from JAX 0.12, keeps a
run from compiling into one kernel.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, while_loop, xp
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
