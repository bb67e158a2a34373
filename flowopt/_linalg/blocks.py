"""Derivatives in many directions, taken in blocks that fit in memory."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .._tracing.jaxprs import Aval
from .._tracing.work import count_work
from .resources import memory_limit

# A second derivative holds a tangent of each entry forwards, and one backwards, of eight bytes.
_BYTES_PER_ENTRY = 16
# A block of directions takes at most this fraction of the memory limit. Beyond the given bytes a
# larger block is no quicker.
_BLOCK_FRACTION, _LARGEST_BLOCK = 1 / 4, 2**30


def block_size(entries: float) -> int:
    """Return how many directions may be differentiated at once, if each has so many `entries`."""
    room = min(_BLOCK_FRACTION * memory_limit(), _LARGEST_BLOCK)
    return max(int(room / (_BYTES_PER_ENTRY * max(entries, 1))), 1)


def map_rows(function: Callable[[Array], Array], rows: Array, block: int) -> Array:
    """Apply a function to each of the rows, and to at most `block` of them at once."""
    if len(rows) <= block:
        return jax.vmap(function)(rows)
    return _map_blocks(lambda index: jax.vmap(function)(jnp.asarray(rows)[index]), len(rows), block)


def map_identity(
    function: Callable[[Array], Array], like: Array, block: int, axis: int = 0
) -> Array:
    """Apply a function to each unit vector of `like`'s size, and stack the results as rows.

    At most `block` vectors are mapped at once, and `axis` is the input axis for `vmap`.
    """
    if like.size <= block:
        return jax.vmap(function, axis)(jnp.eye(like.size, dtype=like.dtype))

    def apply(index: Array) -> Array:
        units = (index[:, None] == jnp.arange(like.size)[None]).astype(like.dtype)
        return jax.vmap(function, axis)(units.T if axis else units)

    return _map_blocks(apply, like.size, block)


def jacfwd_in_blocks(function: Callable[..., Array], index: int = 0) -> Callable[..., Array]:
    """Return `jax.jacfwd(function, index)`, taken in as many blocks of columns as memory needs."""

    def jacobian(*inputs: object) -> Array:
        point, of_point, result, block = _measure(function, inputs, index)
        if point.size <= block:
            return jax.jacfwd(of_point)(point)

        def column(unit: Array) -> Array:
            return jax.jvp(of_point, (point,), (unit.reshape(point.shape),))[1]

        columns = map_identity(column, point.ravel(), block)
        return jnp.moveaxis(columns, 0, -1).reshape(result.shape + point.shape)

    return jacobian


def jacrev_in_blocks(function: Callable[..., Array], index: int = 0) -> Callable[..., Array]:
    """Return `jax.jacrev(function, index)`, taken in as many blocks of rows as memory needs."""

    def jacobian(*inputs: object) -> Array:
        point, of_point, result, block = _measure(function, inputs, index)
        if result.size <= block:
            return jax.jacrev(of_point)(point)
        value, pull_back = jax.vjp(of_point, point)
        rows = map_identity(lambda u: pull_back(u.reshape(value.shape))[0], value.ravel(), block)
        return rows.reshape(result.shape + point.shape)

    return jacobian


def _measure(
    function: Callable[..., Array], inputs: Sequence[object], index: int
) -> tuple[Array, Callable[[Array], Array], Aval, int]:
    """Trace a function of `inputs[index]` alone, to find how many directions fit in memory.

    Return that input, the function of it, its result's shape and dtype, and the block size.
    """

    def of_point(point: Array) -> Array:
        return function(*inputs[:index], point, *inputs[index + 1 :])

    point = jnp.asarray(inputs[index])
    jaxpr = jax.make_jaxpr(of_point)(point)
    return point, of_point, jaxpr.out_avals[0], block_size(count_work(jaxpr).entries + point.size)


def _map_blocks(apply: Callable[[Array], Array], count: int, block: int) -> Array:
    """Call `apply` on the indices below `count`, a block at a time, and join the results.

    The blocks have one length of at most `block`. The last is padded by repeating the last
    index, and the extra results are dropped.
    """
    iterations = -(-count // block)
    indices = jnp.minimum(jnp.arange(iterations * -(-count // iterations)), count - 1)
    found = jax.lax.map(apply, indices.reshape(iterations, -1))
    return found.reshape(indices.size, *found.shape[2:])[:count]
