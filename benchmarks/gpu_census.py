"""What a batch's GPU kernel is like, with no GPU: python -m benchmarks.gpu_census

Nothing runs; `benchmarks.gpu` has the speeds. It needs `ptxas` and libdevice. To count the launches
it also needs JAX 0.12, and its plugin: pip install --no-deps jax-cuda13-pjrt jax-cuda13-plugin
"""

import collections
import importlib.util
import mmap
import os
import pathlib
import re
import subprocess
import tempfile
import time

import jax
import numpy as np
from jax.experimental import topologies

import flowopt as fo
from flowopt._compiler import GpuTarget
from flowopt._compiler.llvm.ptx import find_libdevice
from flowopt._compiler.threads.outline import length
from flowopt._drivers.solve import read_request
from flowopt._execute.axes import split_batch
from flowopt._execute.plan import _MOST_IN_A_THREAD, Backend, Context, Plan
from flowopt._execute.thread_batch import compile_steps

from .timing import print_setting, print_table
from .workloads import WORKLOADS, problem_of, sample

INSTANCES, TOL = 2**13, 1e-8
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
    """Count a program's operations by its cheapest branches and by its dearest.

    Each loop counts as one turn.
    """
    bodies, entry = {}, None
    for line in hlo.splitlines():
        if found := re.match(r"(?:ENTRY )?%([\w.\-]+) \(", line):
            body = bodies[found[1]] = []
            entry = found[1] if line.startswith("ENTRY") else entry
        elif found := re.search(rf" = .*? ({'|'.join(KINDS)}|call)\(", line):
            body.append((found[1], line))

    def count(name, pick):
        total = collections.Counter()
        for operation, line in bodies[name]:
            total["ours" if "gpu.ptx" in line else operation] += operation != "call"
            if operation == "conditional":
                listed = " ".join(re.findall(r"_computations?=(\{.*?\}|\S+)", line))
                branches = (count(branch, pick) for branch in re.findall(r"%([\w.\-]+)", listed))
                total += pick(branches, key=collections.Counter.total)
            elif operation in ("while", "call"):
                for inner in re.findall(r"(?:condition|body|to_apply)=%([\w.\-]+)", line):
                    total += count(inner, pick)
        return total

    return count(entry, min), count(entry, max)


def launches(workload, flow):
    """Return the launches of our kernel in a whole batch, and all those of XLA's beside it."""
    problem = problem_of(workload)
    solve = jax.jit(jax.vmap(lambda p: fo.solve(problem, workload.x0, flow, args=(p,), tol=TOL)))
    shape, card = (INSTANCES, *sample(workload, 1).shape[1:]), a100()
    on_card = jax.sharding.make_single_device_sharding(card)
    given = jax.ShapeDtypeStruct(shape, float, sharding=on_card)
    cheapest, dearest = census(solve.lower(given).compile().as_text())
    ours = dearest["ours"]
    return [ours, f"{cheapest.total() - cheapest['ours']} to {dearest.total() - ours}"]


def kernel_figures(workload, flow):
    given = problem_of(workload), workload.x0, flow, None, (sample(workload, 2),), TOL
    batch = split_batch(read_request(*given, None, None, False, None), (None, 0))
    # The first pass also traces the solver, as any route must. A new target is compiled anew.
    for target in (GpuTarget(), GpuTarget(print)):
        began, plan = time.process_time(), Plan((Backend.THREADS,), target=target)
        kernel = compile_steps(plan, Context(), [], batch.first_instance())[0].kernel
    writing, before = time.process_time() - began, os.times().children_user
    with tempfile.TemporaryDirectory() as place:
        pathlib.Path(place, "kernel.ptx").write_text(kernel.ptx)
        command = "ptxas", "-v", "-arch=sm_80", "kernel.ptx"
        told = subprocess.run(command, cwd=place, capture_output=True, text=True, check=True).stderr
    assembling = os.times().children_user - before
    spilled = sum(map(int, re.findall(r"(\d+) bytes spill stores", told)))
    stores = re.findall(r"st\.local\.(?:v(\d)\.)?\w(\d+)", kernel.ptx)
    stored = sum(int(count or 1) * int(bits) // 8 for count, bits in stores)
    return [
        f"{length(kernel.program.parts):,}",
        re.search(r"Used (\d+) registers", told)[1],
        *(f"{size / 1000:.1f}" for size in (spilled, kernel.bytes_per_thread, stored)),
        f"{writing:.1f} + {assembling:.1f}",
    ]


def main():
    flags = f"--xla_gpu_cuda_data_dir={find_libdevice().parents[2]} --xla_gpu_autotune_level=0"
    os.environ["XLA_FLAGS"] = flags
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    print_setting()
    # flowopt then traces what it would on an accelerator.
    jax.default_backend = lambda: "gpu"
    has_plugin = importlib.util.find_spec("jax_plugins") is not None
    cases = [(w.name, w, None) for w in WORKLOADS if np.size(w.x0) <= _MOST_IN_A_THREAD]
    cases.append((f"{WORKLOADS[0].name}, `ExteriorFlow`", WORKLOADS[0], fo.ExteriorFlow()))
    header = "workload|operations|registers|spill stores, kB|frame, kB|frame stores, kB"
    header += "|LLVM + ptxas, s" + "|launches of the kernel|XLA's launches" * has_plugin
    rows = (
        [name, *kernel_figures(*case), *(launches(*case) if has_plugin else [])]
        for name, *case in cases
    )
    print_table("gpu_census.kernel", header.split("|"), rows)


if __name__ == "__main__":
    main()
