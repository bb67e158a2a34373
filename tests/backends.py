"""Running a function of JAX's on a batch by each of the compiler's back ends, for each target."""

import dataclasses
import functools
import itertools

import jax
import numpy as np

from flowopt._compiler import Kernel, Routine, Wide, host_target
from flowopt._compiler.frontend.unroll import scalar_program
from flowopt._compiler.interpreter import interpret
from flowopt._execute.native import run_batch

# The width of the vectors, and whether masks are bits: as with SSE or NEON, AVX2 and AVX-512.
PROCESSORS = (16, False), (32, False), (64, True)
# Every mixture of a width, a form of the masks and a number of interleaved groups.
FORMS = list(itertools.product((16, 32, 64), (False, True), (1, 2)))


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
    outputs = code.blank_outputs(len(arrays[0]))
    assert not len(run_batch(code, arrays, outputs))
    return outputs


in_lanes = functools.partial(natively, Kernel)
in_one_lane = functools.partial(natively, Kernel, is_single=True)
in_loops = functools.partial(natively, Routine)


def in_wide_arrays(function, *arrays):
    with np.errstate(all="ignore"):
        program = Wide(jaxpr_of(function, *arrays), None, [True] * len(arrays))
    return jax.jit(program)(*arrays)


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
    "wide": in_wide_arrays,
}


def assert_same_outputs(found, expected, rtol=1e-12):
    for index, (own, right) in enumerate(zip(found, expected, strict=True)):
        assert own.dtype == right.dtype, f"output {index}"
        if own.dtype.kind == "f":
            np.testing.assert_allclose(own, right, rtol, rtol / 10, err_msg=f"output {index}")
        else:
            np.testing.assert_array_equal(own, right, err_msg=f"output {index}")
