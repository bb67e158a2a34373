"""Random convex problems, built around a known solution, that share their compiled programs."""

from typing import NamedTuple

import jax
import numpy as np
from hypothesis import strategies as st

import flowopt as fo

seeds = st.integers(0, 10_000)


class Data(NamedTuple):
    """F = x·Hx/2 + c·x, g = Ax - b and h = Q·x² + Bx - d. The origin is strictly feasible."""

    H: np.ndarray
    c: np.ndarray
    A: np.ndarray
    b: np.ndarray
    Q: np.ndarray
    B: np.ndarray
    d: np.ndarray


class Case(NamedTuple):
    data: Data
    x: np.ndarray
    eq: np.ndarray
    ineq: np.ndarray

    @property
    def args(self):
        return (self.data,)

    @property
    def optimum(self):
        return objective(self.x, self.data)


def objective(x, p):
    return x @ p.H @ x / 2 + p.c @ x


def eq(x, p):
    return p.A @ x - p.b


def ineq(x, p):
    return p.Q @ x**2 + p.B @ x - p.d


def gradient(x, p):
    return p.H @ x + p.c


def ineq_jacobian(x, p):
    return 2 * p.Q * x[None] + p.B


def penalty(x, p):
    return (np.sum(eq(x, p) ** 2) + np.sum(np.maximum(ineq(x, p), 0) ** 2)) / 2


def penalty_gradient(x, p):
    return p.A.T @ eq(x, p) + ineq_jacobian(x, p).T @ np.maximum(ineq(x, p), 0)


GENERAL = fo.Problem(objective, eq, ineq)
INEQUALITIES = fo.Problem(objective, ineq=ineq)
ORIGIN = np.zeros(4)


def random_case(seed, equality=True):
    """Two inequalities are active at the solution and one is slack."""
    rng = np.random.default_rng(seed)
    x, root, A, B = (
        rng.normal(size=4),
        rng.normal(size=(4, 4)),
        rng.normal(size=(1, 4)),
        rng.normal(size=(3, 4)),
    )
    H, Q = root @ root.T / 4 + np.eye(4), rng.uniform(0.2, 1, (3, 4))
    A = (A - np.outer(A @ x, x) / (x @ x)) * equality
    B = B * np.sign(B @ x)[:, None]
    y, w = rng.normal(size=1) * equality, rng.uniform(0.5, 2, 3) * [1, 0, 1]
    c = -H @ x - A.T @ y - (2 * Q * x + B).T @ w
    return Case(Data(H, c, A, np.zeros(1), Q, B, Q @ x**2 + B @ x + [0, 1, 0]), x, y, w)


def stack(cases):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *cases)


def mixed(count):
    """Instances of which the third is NaN and every tenth from the sixth is infeasible."""
    data = stack([random_case(seed).data for seed in range(count)])
    data.c[2] = np.nan
    data.d[5::10] -= 100
    return data


def rosen_suzuki(scale=1.0):
    H, c = np.diag([2.0, 2, 4, 2]), np.array([-5.0, -5, -21, 7])
    Q = np.array([[1.0, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    B = np.array([[1.0, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    data = Data(scale * H, scale * c, np.zeros((1, 4)), np.zeros(1), Q, B, np.array([8.0, 10, 5]))
    return Case(data, np.array([0.0, 1, 2, -1]), np.zeros(1), scale * np.array([1.0, 0, 2]))


def on_host(solution):
    """Arithmetic on JAX arrays would compile for each new length of a trajectory."""
    return jax.tree.map(np.asarray, solution)


def along(function, xs, p):
    return np.array([function(x, p) for x in np.asarray(xs)])


def assert_never_rises(values, slack=1e-7):
    assert len(values) > 3
    assert np.max(np.diff(values)) <= slack
