"""Small helpers on arrays and pytrees."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def largest(*arrays: Array) -> Array:
    """The largest magnitude in any of the arrays; zero if they are empty."""
    result = jnp.max(jnp.abs(arrays[0]), initial=0)
    return jnp.maximum(result, largest(*arrays[1:])) if arrays[1:] else result


def all_finite(tree: object) -> Array:
    result = jnp.array(True)
    for leaf in jax.tree.leaves(tree):
        result &= jnp.all(jnp.isfinite(leaf))
    return result


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, with 0/0 = 0."""
    return top / jnp.where(top == 0, 1, bottom)


def choose(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def scattered(like: Array, seed: int = 0) -> Array:
    """A fixed vector in (-1, 1)ⁿ that shares no symmetry with any problem."""
    golden, root = 0.6180339887498949, 0.4142135623730951
    turns = np.arange(1, like.size + 1) * (golden + seed * root) + 0.2 * (seed + 1)
    return jnp.asarray(2 * (turns % 1) - 1, like.dtype)


def matmul(left: Array, right: Array) -> Array:
    # GPUs would otherwise round float32 operands to ten bits.
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
