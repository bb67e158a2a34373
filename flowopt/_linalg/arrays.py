"""Small helpers on arrays and pytrees."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend import Array, T, is_jax, xp

# Arrays with fewer entries than this in all are joined, since each reduction has a fixed cost.
_FEW_ENTRIES = 32


def inf_norm(*arrays: Array) -> Array:
    """Return the largest magnitude in the arrays: zero if they are empty, NaN if they hold one.

    Magnitudes are ordered like their bits, and XLA vectorises a maximum of integers where it does
    not one of floats. The result has no derivative.
    """
    if len(arrays) > 1 and sum(array.size for array in arrays) <= _FEW_ENTRIES:
        arrays = (xp.concatenate([array.ravel() for array in arrays]),)
    if not is_jax(*arrays):
        top = 0
        for array in arrays:
            top = np.maximum.reduce(np.abs(array), None, initial=top)
        return top  # type: ignore[return-value]
    dtype = arrays[0].dtype
    bits = np.dtype(f"int{8 * dtype.itemsize}")
    tops = (jnp.max(lax.bitcast_convert_type(jnp.abs(a), bits), initial=0) for a in arrays)
    return lax.bitcast_convert_type(functools.reduce(jnp.maximum, tops), dtype)


def all_finite(tree: object) -> Array:
    """Tell whether every entry of a pytree is finite."""
    return xp.isfinite(inf_norm(*jax.tree.leaves(tree)))


def ratio(top: Array, bottom: Array) -> Array:
    """Return `top / bottom`, or zero wherever `top` is zero, whatever `bottom` is."""
    return top / xp.where(top == 0, 1, bottom)


def times_reciprocal(top: Array, bottom: Array) -> Array:
    """Return `top / bottom`, which in JAX is computed as `top * (1 / bottom)`.

    A program then divides only once by a shared `bottom`. If `top` is a constant zero,
    code that is compiled for lanes gives zero even where `bottom` is NaN.
    """
    return top * (1 / bottom) if is_jax(bottom) else top / bottom


@jax.custom_jvp
def reciprocal(value: Array) -> Array:
    """Return `1 / value`, with a derivative that does not overflow.

    JAX's own derivative squares the result first, which overflows in float32 from 1e19.
    """
    return 1 / value


reciprocal.defjvps(lambda change, inverse, _: -(change * inverse) * inverse)


def scale_by_size(size: Array, slopes: Array) -> Array:
    """Multiply slopes by their variables' sizes.

    A fixed variable has size zero and gives zero, even if its slope is not finite.
    """
    if not is_jax(size, slopes) and size.min(initial=1) > 0:
        return size * slopes
    return xp.where(size > 0, size * slopes, 0)


def epsilon(like: Array | np.ndarray) -> float:
    """Return the machine epsilon of an array's type."""
    return float(np.finfo(like.dtype).eps)


def quasirandom_vector(like: Array | np.ndarray, seed: Array | int = 0) -> Array:
    """Return a reproducible vector in (-1, 1)ⁿ that shares no symmetry with any problem."""
    # Multiples of the golden ratio and of √2, modulo 1, in 32-bit fixed point.
    seed = xp.asarray(seed).astype(np.uint32).reshape(1)
    stride = np.uint32(2654435769) + seed * np.uint32(1779033703)
    places = (jnp if is_jax(like) else np).arange(like.size, dtype=np.uint32)
    turns = (places + 1) * stride + (seed + 1) * np.uint32(858993459)
    return turns.astype(like.dtype) / 2.0**31 - 1


def probe_vector(like: Array | np.ndarray, seed: Array | int = 0) -> Array:
    """Return a reproducible vector of mixed signs, with magnitudes between 1/2 and 1."""
    pattern = quasirandom_vector(like, seed)
    return (pattern + xp.sign(pattern)) / 2


def matmul(left: Array, right: Array) -> Array:
    """Return `left @ right`, in the operands' full precision."""
    if not is_jax(left, right):
        return left @ right
    # GPUs would otherwise round float32 operands to ten bits.
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def without_derivatives(tree: T) -> T:
    """Return the pytree with `stop_gradient` applied to each JAX array."""
    return jax.tree.map(lambda v: lax.stop_gradient(v) if isinstance(v, jax.Array) else v, tree)


def with_derivative_of(value: Array, source: Array) -> Array:
    """Return `value`, but let JAX differentiate it as if it were `source`."""
    return _with_derivative_of(value, source) if is_jax(source) else value


@jax.custom_jvp
def _with_derivative_of(value: Array, source: Array) -> Array:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))
