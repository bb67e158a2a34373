"""Count what one step of a batch launches on an A100, with no GPU: python -m benchmarks.gpu_census

Nothing runs, so this says nothing of speed. It needs JAX 0.12, `ptxas` and libdevice under
CUDA_HOME, and JAX's plugin: pip install --no-deps jax-cuda13-pjrt jax-cuda13-plugin
"""

import collections
import importlib.util
import mmap
import os
import pathlib
import re

import jax
import numpy as np
from jax.experimental import topologies

import flowopt as fo

from .timing import print_table

KINDS = "fusion", "copy", "custom-call", "conditional", "while"


def a100():
    """XLA's description of the card is a string inside the plugin."""
    folder = pathlib.Path(importlib.util.find_spec("jax_plugins.xla_cuda13").origin).parent
    with open(folder / "xla_cuda_plugin.so", "rb") as file:
        text = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        at = text.find(b'device_description_str: "NVIDIA A100-SXM4-40GB"')
        description = text[text.rfind(b"\0", 0, at) + 1 : text.find(b"\0", at)].decode()
    found = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    return found.devices[0]


def census(hlo):
    """The largest loop's operations by its cheapest branches and by its dearest.

    An inner loop counts once.
    """
    bodies = {}
    for line in hlo.splitlines():
        if found := re.match(r"(?:ENTRY )?%([\w.\-]+) \(", line):
            body = bodies[found[1]] = []
        elif found := re.search(rf" = .*? ({'|'.join(KINDS)}|call)\(", line):
            body.append((found[1], line))

    def count(name, pick):
        total = collections.Counter()
        for operation, line in bodies[name]:
            total[operation] += operation != "call"
            if operation == "conditional":
                listed = " ".join(re.findall(r"_computations?=(\{.*?\}|\S+)", line))
                branches = (count(branch, pick) for branch in re.findall(r"%([\w.\-]+)", listed))
                total += pick(branches, key=collections.Counter.total)
            elif operation in ("while", "call"):
                for inner in re.findall(r"(?:condition|body|to_apply)=%([\w.\-]+)", line):
                    total += count(inner, pick)
        return total

    loop = max(set(re.findall(r"body=%([\w.\-]+)", hlo)), key=lambda name: count(name, max).total())
    return count(loop, min), count(loop, max)


def main():
    home = os.environ.get("CUDA_HOME", "/usr/local/cuda")
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={home} --xla_gpu_autotune_level=0"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    # flowopt then traces what it would on an accelerator.
    jax.default_backend = lambda: "gpu"
    solve = jax.jit(jax.vmap(lambda x0: fo.solve(fo.examples.hs71.problem, x0).x))
    starts = jax.ShapeDtypeStruct(
        (2**15, 4), np.float64, sharding=jax.sharding.SingleDeviceSharding(a100())
    )
    counts = zip(
        ("cheapest", "dearest"), census(solve.lower(starts).compile().as_text()), strict=True
    )
    rows = ([name, *(found[kind] for kind in KINDS), found.total()] for name, found in counts)
    print_table(["HS71's branches", *KINDS, "in all"], rows)


if __name__ == "__main__":
    main()
