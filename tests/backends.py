"""Running a function of JAX's on a batch by each of the compiler's back ends, for each target."""

import dataclasses
import functools
import itertools
import platform
import shutil
import subprocess

import jax
import numpy as np
import ptx_on_cpu
import pytest

from flowopt._compiler import GpuTarget, Kernel, Routine, ThreadKernel, host_target
from flowopt._compiler.frontend.unroll import scalar_program
from flowopt._compiler.interpreter import interpret
from flowopt._compiler.llvm.ptx import find_libdevice
from flowopt._execute.native import run_batch
from flowopt._execute.plan import Backend, Plan

# The width of the vectors, and whether masks are bits: as with SSE or NEON, AVX2 and AVX-512.
PROCESSORS = (16, False), (32, False), (64, True)
# Every mixture of a width, a form of the masks and a number of interleaved groups.
FORMS = list(itertools.product((16, 32, 64), (False, True), (1, 2)))
# Only the launch differs from a GPU's: it runs the PTX on the CPU.
EMULATED_GPU = GpuTarget(ptx_on_cpu.launch)
IN_THREADS = Plan((Backend.THREADS,), target=EMULATED_GPU)
# Under emulation, gcc would be the host's and compile for another processor.
_GCC = shutil.which("gcc") and subprocess.getoutput("gcc -dumpmachine")
RUNS_PTX = bool(_GCC and _GCC.startswith(platform.machine()) and find_libdevice())
needs_ptx_runner = pytest.mark.skipif(not RUNS_PTX, reason="It needs gcc and libdevice.")


def target_of(vector_bytes=32, has_mask_registers=False, interleave=2):
    """Code for it runs on this machine, and finds random bytes in its scratch memory."""
    return dataclasses.replace(
        host_target(),
        vector_bytes=vector_bytes,
        has_mask_registers=has_mask_registers,
        interleave=interleave,
        scrambles_scratch=True,
    )


def jaxpr_of(function, *arrays):
    return jax.make_jaxpr(function)(*(array[0] for array in arrays))


def natively(backend, function, *arrays, target=None, **options):
    with np.errstate(all="ignore"):
        code = backend(
            jaxpr_of(function, *arrays), target or target_of(), [True] * len(arrays), **options
        )
    outputs = code.empty_outputs(len(arrays[0]))
    assert not len(run_batch(code, arrays, outputs))
    return outputs


in_lanes = functools.partial(natively, Kernel)
in_one_lane = functools.partial(natively, Kernel, is_single=True)
in_loops = functools.partial(natively, Routine)


def thread_kernel(jaxpr, vary, target=EMULATED_GPU):
    with np.errstate(all="ignore"):
        return ThreadKernel(jaxpr, target, vary)


def in_threads(function, *arrays, fuel=2**24):
    if not RUNS_PTX:
        pytest.skip(needs_ptx_runner.kwargs["reason"])
    return run_threads(
        thread_kernel(jaxpr_of(function, *arrays), [True] * len(arrays)), arrays, fuel
    )


def run_threads(kernel, inputs, fuel):
    """With little fuel, each thread pauses in each turn of each loop."""

    def run(inputs):
        threads = jax.lax.while_loop(
            lambda threads: threads.is_running.any(),
            lambda threads: kernel.advance(inputs, threads, fuel),
            kernel.start(inputs),
        )
        return kernel.results(inputs, threads)

    return jax.jit(run)(inputs)


def interpreted(function, *arrays):
    with np.errstate(all="ignore"):
        return interpret(scalar_program(jaxpr_of(function, *arrays), 10**6), arrays)


def by_xla(function, *arrays):
    return jax.tree.leaves(jax.jit(lambda *a: jax.lax.map(lambda v: function(*v), a))(*arrays))


BACKENDS = {
    "interpreter": interpreted,
    "lanes": in_lanes,
    "one lane": in_one_lane,
    "loops": in_loops,
}
if RUNS_PTX:
    BACKENDS["threads"] = functools.partial(in_threads, fuel=1)


def assert_same_outputs(found, expected, rtol=1e-12):
    for index, (own, right) in enumerate(zip(found, expected, strict=True)):
        assert own.dtype == right.dtype, f"output {index}"
        if own.dtype.kind == "f":
            np.testing.assert_allclose(own, right, rtol, rtol / 10, err_msg=f"output {index}")
        else:
            np.testing.assert_array_equal(own, right, err_msg=f"output {index}")
