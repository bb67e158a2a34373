"""Small helpers on arrays and pytrees."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def largest(*arrays: Array) -> Array:
    """The largest magnitude in the arrays: zero if they are empty, NaN if they hold one.

    Magnitudes are ordered like their bits, and a maximum of integers vectorises where one of floats
    does not. The result has no derivative.
    """
    dtype = arrays[0].dtype
    bits = np.dtype(f"int{8 * dtype.itemsize}")
    tops = (jnp.max(lax.bitcast_convert_type(jnp.abs(a), bits), initial=0) for a in arrays)
    return lax.bitcast_convert_type(functools.reduce(jnp.maximum, tops), dtype)


def all_finite(tree: object) -> Array:
    return jnp.isfinite(largest(*jax.tree.leaves(tree)))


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
