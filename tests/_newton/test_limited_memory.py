import convex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from convex import GENERAL, ORIGIN, random_case, seeds
from hypothesis import given
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._linalg.low_rank import FewRows, LimitedMemory, Pairs

LIMITED = fo.PrimalDualFlow(hessian="limited-memory")


@pytest.mark.parametrize("count", [0, 3, 14])
def test_the_system_is_that_of_the_bfgs_updates_of_the_last_ten_pairs(count):
    rng, n = np.random.default_rng(count), 25
    root, J, steps = rng.normal(size=(n, n)), rng.normal(size=(2, n)), rng.normal(size=(count, n))
    H, pairs = root @ root.T + np.eye(n), Pairs.none(np.zeros(n), np.float64(2))
    for s in steps:
        # A pair of negative curvature is passed over.
        pairs = pairs.after(s, H @ s).after(s, -s)
    B = pairs.theta * np.eye(n)
    for s in steps[-10:]:
        B += np.outer(H @ s, H @ s) / (s @ H @ s) - np.outer(B @ s, B @ s) / (s @ B @ s)
    size, extra, rhs = rng.uniform(0.5, 2, n), rng.random(n), rng.normal(size=n + 2)
    system = LimitedMemory(FewRows(J), pairs, size, np.float64(3)).system(extra, np.full(2, 1e-3))
    W = 3 * size[:, None] * B * size[None] + np.diag(extra)
    right = np.linalg.solve(np.block([[W, J.T], [J, -1e-3 * np.eye(2)]]), rhs)
    assert_allclose(np.hstack(system.solve(system.factor(0.0), rhs[:n], rhs[n:])), right, atol=1e-9)


@given(seeds)
def test_it_reaches_the_known_solution(seed):
    case = random_case(seed)
    sol = fo.solve(GENERAL, ORIGIN, LIMITED, args=case.args, compile=False)
    assert sol.success
    assert_allclose(sol.x, case.x, atol=1e-6)
    assert_allclose(sol.multipliers.ineq, case.ineq, atol=1e-5)


def test_it_runs_under_jit_in_a_batch_and_is_differentiated():
    cases = [random_case(seed) for seed in range(3)]
    data = convex.stack([case.data for case in cases])

    def total(d):
        args = (data._replace(d=d),)
        sols = fo.solve_batch(GENERAL, ORIGIN, LIMITED, args=args, in_axes=(None, 0))
        return sols.objective.sum(), sols.x

    slopes, x = jax.jit(jax.grad(total, has_aux=True))(data.d)
    assert_allclose(x, [case.x for case in cases], atol=1e-6)
    assert_allclose(slopes, [-case.ineq for case in cases], atol=1e-5)


def test_sparse_rows_and_a_full_one(capsys):
    data = np.sin(np.linspace(0, 9, 200)) + np.linspace(0, 2, 200)
    problem = fo.Problem(
        lambda x: jnp.sum((x - data) ** 2), lambda x: x.mean() - data.mean(), lambda x: -jnp.diff(x)
    )
    sol = fo.solve(problem, np.zeros(200), LIMITED, verbose=True)
    assert "Jacobian: 598 entries" in capsys.readouterr().out
    assert sol.success
    assert_allclose(sol.x, scipy.optimize.isotonic_regression(data).x, atol=1e-4)


def test_a_large_dense_model_gets_it_unasked(capsys):
    target = np.cos(np.linspace(0, 20, 30_000))

    def misfit(x):
        return jnp.sum(jnp.cosh(jnp.fft.irfft(jnp.fft.rfft(x)) - target))

    sol = fo.solve(fo.Problem(misfit, bounds=(-0.5, 2)), np.zeros(30_000), verbose=True)
    assert "limited memory, because the Hessian fills up in `fft`" in capsys.readouterr().out
    assert sol.success
    assert_allclose(sol.x, np.maximum(target, -0.5), atol=1e-3)


def test_a_weak_variable_gives_no_false_success():
    problem = fo.Problem(lambda x: (x[0] - 1) ** 2 + (1e-9 * x[1] - 1) ** 2)
    sol = fo.solve(problem, [0.0, 0.0], LIMITED)
    assert not sol.success or abs(1e-9 * sol.x[1] - 1) < 1e-3


def test_misuse():
    with pytest.raises(ValueError, match="limited-memory"):
        fo.PrimalDualFlow(hessian="bfgs")
    with pytest.raises(ValueError, match="Use Damped"):
        fo.solve(GENERAL, ORIGIN, LIMITED, fo.Adaptive(), args=random_case(0).args)
