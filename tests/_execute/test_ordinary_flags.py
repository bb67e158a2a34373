"""What XLA compiles, under its ordinary flags. conftest.py turns most of its optimiser off."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import jax, numpy as np, flowopt as fo
from numpy.testing import assert_allclose

jax.config.update("jax_enable_x64", True)
nearest = fo.Problem(lambda x, aim: (x - aim) @ (x - aim), ineq=lambda x, aim: x @ x - 1)
x0, aim = np.zeros(2), np.array([3.0, 4.0])

def point(aim):
    return fo.solve(nearest, x0, args=(aim,)).x

# The host's functions; a whole solve and its derivative; a flow's steps with their record.
assert_allclose(point(aim), aim / 5, atol=1e-7)
assert_allclose(jax.jit(jax.jacfwd(point))(aim), (np.eye(2) - np.outer(aim, aim) / 25) / 5, 1e-5)
path = fo.solve(fo.Problem(lambda x: x**2 / 2), 1.0, fo.ExteriorFlow(), t1=1.0, save=True)
assert_allclose(path.trajectory.x, np.exp(-path.trajectory.t), rtol=1e-5)
"""


@pytest.mark.slow
def test_a_solve_its_derivative_and_a_path_are_right():
    changes = {"XLA_FLAGS": "", "FLOWOPT_COMPILER": "off"}
    subprocess.run([sys.executable, "-c", SCRIPT], env=os.environ | changes, check=True)
