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
from flowopt._linalg import resources
from flowopt._linalg.low_rank import FewRows, LimitedMemory, SecantPairs
from flowopt._sensitivity import _solve_iteratively

LIMITED = fo.PrimalDualFlow(hessian="limited-memory")


@pytest.mark.parametrize("count", [0, 3, 14])
def test_the_system_is_that_of_the_bfgs_updates_of_the_last_ten_pairs(count):
    rng, n = np.random.default_rng(count), 25
    root, J, steps = rng.normal(size=(n, n)), rng.normal(size=(2, n)), rng.normal(size=(count, n))
    H, pairs = root @ root.T + np.eye(n), SecantPairs.none(10, rng.uniform(1, 9, n))
    for s in steps:
        pairs = pairs.after(s, H @ s, pairs.initial)
    B = np.diag(pairs.initial)
    for s in steps[-10:]:
        B += np.outer(H @ s, H @ s) / (s @ H @ s) - np.outer(B @ s, B @ s) / (s @ B @ s)
    assert_allclose(pairs.times(root[0]), B @ root[0], atol=1e-9)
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


@pytest.mark.slow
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


@pytest.mark.slow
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


def smoothed(x):
    """A symmetric, well-conditioned map whose pattern is dense."""
    return jnp.fft.irfft(jnp.fft.rfft(x) / (1 + np.linspace(0, 3, x.size // 2 + 1)))


@jax.custom_vjp
def opaque(x):
    return smoothed(x)


opaque.defvjp(lambda x: (opaque(x), None), lambda _, cotangent: (opaque(cotangent),))


@pytest.mark.slow
@pytest.mark.parametrize("transform", [smoothed, opaque])
def test_a_large_solution_is_differentiated_without_its_hessian(transform, monkeypatch):
    monkeypatch.setattr(resources, "memory_limit", lambda: 10**8)
    wave = np.cos(np.linspace(0, 20, 4096))
    problem = fo.Problem(
        lambda x, p: jnp.sum(jnp.cosh(transform(x) - p[0] * wave)),
        eq=lambda x, p: jnp.mean(x + x**2 / 4) - p[1],
        bounds=(-0.5, None),
    )

    def outcome(p):
        sol = fo.solve(problem, 0 * wave, args=(p,))
        return jnp.mean(sol.x * wave) + sol.multipliers.eq / wave.size

    p, along, step = np.array([1.0, 0.2]), np.array([1.0, -0.5]), 1e-4
    slope = (outcome(p + step * along) - outcome(p - step * along)) / (2 * step)
    assert_allclose(jax.grad(outcome)(p) @ along, slope, rtol=1e-3)


def test_an_iterative_derivative_that_fails_is_nan():
    def slopes(curvatures):
        free, none = np.ones(3, bool), np.zeros(0, bool)
        local = LimitedMemory(FewRows(jnp.zeros((0, 3))), None, jnp.ones(3), 0.0)
        return _solve_iteratively(
            local, free, none, lambda v: jnp.array(curvatures) * v, jnp.ones(3)
        )

    assert_allclose(slopes([1.0, 4.0, 1e-6]), [1, 0.25, 1e6])
    assert np.isnan(slopes([1.0, 4.0, 0.0])).all()


def test_a_start_on_a_saddle_is_left():
    problem = fo.Problem(lambda x: (x[0] - 1) ** 2 + jnp.cos(x[1]))
    sol = fo.solve(problem, [0.0, 0.0], LIMITED)
    assert sol.success
    assert_allclose(sol.objective, -1)


def test_newtons_steps_finish_what_the_estimate_cannot():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(40, 40)))[0]
    H, best = basis * np.logspace(-6, 0, 40) @ basis.T, rng.normal(size=40)
    sol = fo.solve(fo.Problem(lambda x: 1 + (x - best) @ H @ (x - best)), 0 * best, LIMITED)
    assert sol.success and sol.steps <= 600
    assert_allclose(sol.x, best, atol=1e-3)


def test_the_diagonal_learns_curvatures_that_differ_by_powers_of_ten():
    curvatures = np.logspace(0, 5, 500)
    problem = fo.Problem(lambda x: jnp.sum(curvatures * jnp.cosh(x - 1)), bounds=(-3, 3))
    sol = fo.solve(problem, np.zeros(500), LIMITED, max_steps=100)
    assert sol.success
    assert_allclose(sol.x, 1, atol=1e-4)


def test_a_run_that_is_cut_short_returns_its_best_feasible_point():
    seen = []
    problem = fo.Problem(lambda x: -jnp.sum(x * np.arange(1, 31)), ineq=lambda x: jnp.sum(x**4) - 1)
    for steps in range(3, 12):
        seen.clear()
        sol = fo.solve(problem, np.zeros(30), LIMITED, max_steps=steps, callback=seen.append)
        feasible = [now.objective for now in seen if np.sum(now.x**4) <= 1]
        assert (sol.status, sol.objective) == (fo.Status.MAX_STEPS, min([0, *feasible]))
        if np.sum(seen[-1].x ** 4) > 1.001:
            return
    pytest.fail("No run was cut short outside the feasible set.")


@pytest.mark.slow
def test_a_step_takes_about_one_gradient_under_jit():
    calls = []

    def objective(x):
        jax.debug.callback(lambda _: calls.append(1), x[0])
        return jnp.sum(jnp.cosh(smoothed(x) - np.linspace(0, 2, 64)))

    problem = fo.Problem(objective, bounds=(0, 1))
    sol = jax.jit(lambda x0: fo.solve(problem, x0, LIMITED, max_steps=12))(np.zeros(64))
    jax.effects_barrier()
    assert sol.steps == 12 < len(calls) < 22


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (fo.Problem(jnp.sum, ineq=lambda x: [x @ x - 1, 3 - x[0]]), fo.Status.INFEASIBLE),
        (
            fo.Problem(jnp.sum, ineq=lambda x: x[0] - 2 * x[1] - 1, bounds=(None, 5)),
            fo.Status.UNBOUNDED,
        ),
    ],
)
def test_the_other_statuses(problem, status):
    assert fo.solve(problem, [0.5, 0.2], LIMITED).status == status
