"""With one core XLA compiles differently, and has no thread to spare."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, flowopt as fo
jax.config.update("jax_enable_x64", True)

ball = fo.Problem(lambda x, p: ((x - p) ** 2).sum(), ineq=lambda x, p: x @ x - 1, bounds=(-5, 5))
assert fo.solve(ball, np.zeros(10), fo.MultiplierFlow(), args=(2.0,)).success
slope = jax.vmap(jax.grad(lambda p: fo.solve(ball, np.zeros(2), args=(p,)).x[0]))
assert np.allclose(slope(np.array([0.1, 2.0])), [1, 0], atol=1e-6)

stiff = fo.Problem(lambda x: (x - 2) @ (x - 2), ineq=lambda x: x[1:] + x[:-1] - 2)
sol = fo.solve(stiff, np.zeros(60_000), fo.ExteriorFlow(5.0), t1=20.0)
np.testing.assert_allclose(sol.x[1000:-1000], 12 / 11, atol=1e-5)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It cannot choose the cores.")
def test_programs_that_call_libraries_compile_and_a_large_stiff_flow_does_not_hang():
    subprocess.run([sys.executable, "-c", SCRIPT], timeout=300, check=True)
