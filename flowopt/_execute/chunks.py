"""The compiled program for one chunk of a batch, on one device or several."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._solution import Solution
from .._tracing.arguments import join, split
from . import compiling
from .axes import Batch
from .groups import in_groups
from .paths import read_paths
from .program import solve_unread
from .request import Request

# The axis of a mesh along which devices share a batch.
AXIS = "instances"
# No run takes this many steps.
NO_BUDGET = 2**31 - 1


def solve_instance(shared: Request, varying: Request, budget: Any = None) -> Solution:
    """Solve one instance for at most `budget` steps, and leave its records unread.

    All batches share its trace and kernel.
    """
    budget = np.int32(NO_BUDGET) if budget is None else budget
    return compiling.inline(solve_unread, eqx.combine(varying, shared), budget, True)


def solve_in_turn(batch: Batch, count: Array, budget: Array) -> tuple[Solution, Array]:
    """Solve up to `count` instances one after another, and return how many were begun.

    None is begun after `budget` steps in all, and none takes more than that by itself.
    """

    def instance(index: Any) -> Solution:
        pick = functools.partial(lax.dynamic_index_in_dim, index=index, keepdims=False)
        return solve_instance(batch.shared, jax.tree.map(pick, batch.varying), budget)

    def solve_next(state: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        results, index, left = state
        put = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        found = instance(index)
        return jax.tree.map(put, results, found), index + 1, left - jnp.maximum(found.steps, 1)

    shapes = jax.eval_shape(instance, count)
    blank = jax.tree.map(lambda leaf: jnp.zeros((batch.size, *leaf.shape), leaf.dtype), shapes)
    start = blank, jnp.zeros_like(count), budget
    return lax.while_loop(lambda state: (state[1] < count) & (state[2] > 0), solve_next, start)[:2]


def solve_in_lockstep(batch: Batch, budget: Array) -> Solution:
    """Solve all instances side by side for at most `budget` steps."""
    return jax.vmap(functools.partial(solve_instance, batch.shared, budget=budget))(batch.varying)


def solve_in_groups(batch: Batch, lanes: int) -> Solution:
    """Solve `lanes` instances side by side at a time, as part of an outer program."""
    return in_groups(
        lambda own: read_paths(solve_instance(batch.shared, own)), batch.varying, lanes
    )


def run_sharded(devices: Sequence[Any], batch: Batch, budget: int) -> Solution:
    """Give each device an equal part of `batch`, to solve `solve_in_lockstep`.

    Every process holds all of the input, and receives all of the result.
    """

    def place(leaf: Any, sharding: NamedSharding) -> Any:
        array = np.asarray(leaf)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return _run_on_mesh(*_mesh_arguments(devices, batch, budget, place))


def bytes_for(devices: Sequence[Any], batch: Batch, width: int) -> int | None:
    """Return the bytes that `run_sharded` takes on a device with this many instances, if known.

    It compiles the program, which that call then finds ready.
    """

    def chunk(leaf: Any) -> Any:
        return np.broadcast_to(np.zeros((), leaf.dtype), (width * len(devices), *leaf.shape[1:]))

    def shape(leaf: Any, sharding: NamedSharding) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        return jax.ShapeDtypeStruct(leaf.shape, dtype, sharding=sharding)

    sized = Batch(jax.tree.map(chunk, batch.varying), batch.shared)
    if (
        found := _run_on_mesh.lower(*_mesh_arguments(devices, sized, 0, shape))
        .compile()
        .memory_analysis()
    ) is None:
        return None
    return found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes


def _mesh_arguments(
    devices: Sequence[Any], batch: Batch, budget: int, place: Any
) -> tuple[Any, ...]:
    """Return the arguments of `_run_on_mesh`, with each array put in its `place`."""
    mesh = Mesh(np.array(devices), (AXIS,))

    def place_all(spec: PartitionSpec, tree: Any) -> Any:
        sharding = NamedSharding(mesh, spec)
        return jax.tree.map(
            lambda leaf: place(leaf, sharding) if eqx.is_array(leaf) else leaf, tree
        )

    key, shared = split((batch.shared, np.array(budget, np.int32)))
    return (
        mesh,
        key,
        place_all(PartitionSpec(), shared),
        place_all(PartitionSpec(AXIS), batch.varying),
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_on_mesh(mesh: Mesh, key: Any, shared: list[Any], parts: Any) -> Solution:
    def on_device(shared: list[Any], parts: Any) -> Solution:
        common, budget = join(key, shared)
        return solve_in_lockstep(Batch(parts, common), budget)

    spread, whole = PartitionSpec(AXIS), PartitionSpec()
    # diffrax's loops do not declare which of their values vary across devices.
    mapped = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, spread), out_specs=spread, check_vma=False
    )
    return lax.with_sharding_constraint(mapped(shared, parts), NamedSharding(mesh, whole))
