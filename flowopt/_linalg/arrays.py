"""Small helpers on arrays and pytrees."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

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
    if sum(array.size for array in arrays) <= 32:
        # Each reduction adds to the time of compiling, and of every call.
        arrays = (jnp.concatenate([array.ravel() for array in arrays]),)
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


def only_if(condition: Array, test: Callable[[], Array]) -> Array:
    """`condition and test()`, without the work of the test where it is not needed."""
    return lax.cond(condition, test, lambda: jnp.array(False))


def scattered(like: Array, seed: Any = 0) -> Array:
    """A fixed vector in (-1, 1)ⁿ that shares no symmetry with any problem."""
    # Multiples of the golden ratio and of √2, modulo 1, in 32-bit fixed point.
    seed = jnp.asarray(seed).astype(np.uint32)
    stride = np.uint32(2654435769) + seed * np.uint32(1779033703)
    turns = (lax.iota(np.uint32, like.size) + 1) * stride + (seed + 1) * np.uint32(858993459)
    return turns.astype(like.dtype) / 2.0**31 - 1


def matmul(left: Array, right: Array) -> Array:
    # GPUs would otherwise round float32 operands to ten bits.
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def without_derivatives(tree: T) -> T:
    return jax.tree.map(lambda v: lax.stop_gradient(v) if isinstance(v, Array) else v, tree)
