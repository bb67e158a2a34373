"""Mapping a function over a batch within one program, some instances at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend import T
from .._linalg.dense import MAX_ENTRYWISE_SIZE

# XLA dispatches each operation of a program on a CPU, and this many small instances share that.
_XLA_LANES = 128


def in_groups(function: Callable[[Any], T], instances: Any, lanes: int) -> T:
    """Map a function over a batch, with `vmap` over `lanes` instances at a time."""
    if lanes == 1 < len(jax.tree.leaves(instances)[0]):
        return lax.map(function, instances)
    return in_chunks(jax.vmap(function), instances, lanes)


def in_chunks(function: Callable[[Any], T], instances: Any, most: int) -> T:
    """Apply a function of a batch to at most this many instances at a time."""
    size = len(jax.tree.leaves(instances)[0])
    if most >= size:
        return function(instances)
    # Copies of the last instance fill the last chunk, so that the function is compiled only once.
    chunks = -(-size // most)
    members = np.minimum(np.arange(chunks * -(-size // chunks)), size - 1).reshape(chunks, -1)
    results = lax.map(function, jax.tree.map(lambda v: jnp.asarray(v)[members], instances))
    return jax.tree.map(lambda v: v.reshape(members.size, *v.shape[2:])[:size], results)


def xla_lanes(variables: int) -> int:
    """Return how many instances XLA should run side by side on a CPU."""
    return _XLA_LANES if variables <= MAX_ENTRYWISE_SIZE else 1
