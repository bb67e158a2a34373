"""One of two processes on loopback: `distributed_worker.py PORT RANK`."""

import sys

import jax
import numpy as np
from jax.experimental import multihost_utils

import flowopt as fo

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
jax.distributed.initialize(
    address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
)
assert len(jax.devices()) == 4
# The first exchange has a short deadline, which must not span a compilation on a busy machine.
multihost_utils.sync_global_devices("start")

problem = fo.Problem(lambda x, a: (x - a) @ (x - a), ineq=lambda x, a: x @ x - 1)
targets = np.random.default_rng(0).normal(size=(27, 2))
targets[4] = np.nan


def solve(devices):
    return fo.solve_batch(
        problem, [0, 0], args=(targets,), in_axes=(None, 0), chunk_size=4, devices=devices
    )


spread = solve(jax.devices())
# One process compares with a single device, and the other with its own two.
local = solve(None if rank == 0 else jax.local_devices())
assert np.array_equal(spread.status, local.status)
assert np.array_equal(spread.steps, local.steps)
np.testing.assert_allclose(spread.x, local.x, atol=1e-12)
nearest = targets / np.maximum(1, np.linalg.norm(targets, axis=1, keepdims=True))
np.testing.assert_allclose(np.delete(spread.x, 4, 0), np.delete(nearest, 4, 0), atol=1e-7)
