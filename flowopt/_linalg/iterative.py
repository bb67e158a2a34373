"""Least squares from products alone.

JAX's `cg` would serve, but it traces the operator several times over and, from JAX 0.12, keeps a
run from compiling into one kernel.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .arrays import largest, ratio

Product = Callable[[Array], Array]

_MOST_STEPS = 30


def least_squares(apply: Product, adjoint: Product, target: Array, size: int) -> Array:
    """Nearly minimise ‖apply(x) - target‖, by conjugate gradients on the normal equations."""
    enough, unit = float(jnp.finfo(target.dtype).eps) ** 0.8, largest(target)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, residual, direction, last, first = carry
        descent = adjoint(residual)
        square = jnp.sum(descent**2)
        direction = descent + ratio(square, last) * direction
        image = apply(direction)
        first = jnp.where(count == 0, square, first)
        # Past convergence the direction is only rounding, which a null space would magnify.
        length = jnp.where(square > enough * first, square / jnp.sum(image**2), 0)
        return (
            count + 1,
            x + length * direction,
            residual - length * image,
            direction,
            square,
            first,
        )

    def unfinished(carry: tuple[Array, ...]) -> Array:
        count, *_, last, first = carry
        return (count < _MOST_STEPS) & (last > enough * first)

    zeros, one = jnp.zeros(size, target.dtype), jnp.ones((), target.dtype)
    start = jnp.int32(0), zeros, ratio(target, unit), zeros, one, one
    return unit * lax.while_loop(unfinished, step, start)[1]
