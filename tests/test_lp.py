import diffrax
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from convex import on_host, seeds
from hypothesis import example, given, settings
from numpy.testing import assert_allclose

import flowopt as fo


def standard_form(seed):
    """A program, with its primal and dual solutions."""
    rng = np.random.default_rng(seed)
    A, y, basic = rng.normal(size=(3, 7)), rng.normal(size=3), rng.permutation(7) < 3
    x = rng.uniform(0.5, 2, 7) * basic
    return (A.T @ y + rng.uniform(0.5, 2, 7) * ~basic, A, A @ x), x, y


@pytest.mark.slow
@given(seeds)
def test_the_papers_bounds(seed):
    (c, A, b), x, y = standard_form(seed)
    optimum, T, dual_size = c @ x, 200.0, y @ y + np.sum((c - A.T @ y) ** 2)
    primal = on_host(fo.lp.primal(c, A, b, T=T, radius=dual_size**0.5, save=True))
    dual = on_host(fo.lp.dual(c, A, b, T=T, radius=np.linalg.norm(x), save=True))
    assert primal.status is dual.status is fo.Status.PENALTY_LIMIT
    assert optimum - dual_size / (2 * T) - 1e-9 <= primal.lower_bound <= optimum
    assert optimum <= dual.upper_bound <= optimum + x @ x / (2 * T) + 1e-9
    assert np.all(primal.trajectory.upper_bound >= optimum - 1e-9)
    assert np.all(dual.trajectory.lower_bound <= optimum + 1e-9)
    assert primal.upper_bound - dual.lower_bound < (dual_size + x @ x) / T


@pytest.mark.slow
def test_euler_on_a_sparse_matrix_is_31_and_32():
    (c, A, b), _, _ = standard_form(0)
    A = A * (np.abs(A) > 0.5)
    x, y, tau, s = np.zeros(7), np.zeros(3), 0.0, 0.0
    for _ in range(200):
        r, below, w = A @ x - b, np.maximum(-x, 0), np.maximum(A.T @ y - c, 0)
        x, tau = (
            x - 0.01 * (c + tau * (A.T @ r - below)),
            tau + 0.01 * (5 - tau) * (r @ r + below @ below) / 2,
        )
        y, s = y + 0.01 * (b - s * A @ w), s + 0.01 * (5 - s) * (w @ w) / 2
    for flow, expected in ((fo.lp.primal, x), (fo.lp.dual, y)):
        sol = flow(c, scipy.sparse.csr_array(A), b, stepping=fo.Euler(0.01), T=5, max_steps=200)
        assert_allclose(sol.x, expected, atol=1e-11)


def test_a_matrix_too_large_to_be_dense():
    n = 200_000
    A = scipy.sparse.eye_array(n // 2, n) + scipy.sparse.eye_array(n // 2, n, k=n // 2)
    program = np.ones(n), A, np.ones(n // 2)
    with pytest.raises(ValueError, match="Euler"):
        fo.lp.primal(*program, stepping=fo.Adaptive(diffrax.Kvaerno3()))
    assert_allclose(fo.lp.primal(*program, stepping=fo.Euler(1e-6), max_steps=1).x, -1e-6)


@pytest.mark.slow
@given(seeds)
@example(4891)  # Unbounded, and far out it is infeasible by rounding alone.
@settings(max_examples=60)
def test_linprog_agrees_with_highs(seed):
    rng = np.random.default_rng(seed)
    lower, upper = rng.choice([-np.inf, -3, 0], 6), rng.choice([np.inf, 0.5, 40], 6)
    lower[0], upper[0] = -5, 5
    program = (
        rng.normal(size=6),
        rng.normal(size=(5, 6)),
        rng.normal(size=5),
        rng.normal(size=(2, 6)),
        rng.normal(size=2),
    )
    bounds = np.column_stack([lower, upper])
    with jax.enable_x64(False):
        ours = fo.linprog(*program, bounds)
    theirs = scipy.optimize.linprog(*program, bounds, options={"presolve": False})
    assert (ours.status, ours.success) == (theirs.status, theirs.success)
    if not theirs.success:
        assert ours.x is ours.fun is ours.ineqlin.marginals is None
        return
    assert ours.x.dtype == np.float64
    for field in ("x", "fun", "slack", "con"):
        assert_allclose(ours[field], theirs[field], rtol=1e-6, atol=1e-5)
    for part in ("ineqlin", "eqlin", "lower", "upper"):
        assert_allclose(ours[part].marginals, theirs[part].marginals, rtol=1e-5, atol=1e-5)
        assert_allclose(ours[part].residual, theirs[part].residual, rtol=1e-6, atol=1e-5)


def test_linprog_defaults_and_edge_cases():
    rows = [[1, -1], [-1, 1]]
    assert_allclose(fo.linprog([1, 2], rows, [-1, 5]).x, [0, 1], atol=1e-8)
    assert fo.linprog([-1, -1], scipy.sparse.csr_array(rows), [1, 1], bounds=None).status == 3
    assert fo.linprog([-1, -1], rows, [-1, 0]).status == 2
    assert fo.linprog([1, 2], bounds=(1, 0)).status == 2
    rough = fo.linprog([1, 2], rows, [-1, 5], flow=fo.MaxMinFlow(100))
    assert (rough.status, rough.success) == (4, False)
    assert_allclose(rough.x, [0, 1], atol=0.1)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="highs"):
        assert fo.linprog([1, 2], rows, [-1, 5], method="highs").success
    with pytest.raises(ValueError, match="milp"):
        fo.linprog([1, 2], integrality=1)
    with pytest.raises(ValueError, match="A_ub"):
        fo.linprog([1, 2], [[1, 2, 3]], [1])
    with pytest.raises(ValueError, match="b_eq"):
        fo.linprog([1, 2], A_eq=[[1, 2]], b_eq=[np.nan])
