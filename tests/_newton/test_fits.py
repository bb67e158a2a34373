"""`LeastSquares`, and the Gauss-Newton steps that the default solver takes on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._execute.plan import Backend, Plan
from flowopt._execute.planner import using_plan
from flowopt._kinks.lifting import kinks_of
from flowopt._linalg.band import Band
from flowopt._linalg.sparse import Sparsity
from flowopt._model.compiled import CompiledFunctions
from flowopt._model.model import build_model

LOSSES = "linear", "soft_l1", "huber", "cauchy", "arctan"
T, TRUTH, START = np.linspace(0, 4, 20), np.array([2.0, 1.3, 0.5]), np.array([1.0, 0.5, 0.1])


def decay(p, y, unit=1.0):
    p = p / unit
    return p[0] * jnp.exp(-p[1] * np.linspace(0, 4, len(y), dtype=y.dtype)) + p[2] - y


def observe(seed, count=T.size):
    noise = 0.05 * np.random.default_rng(seed).normal(size=count)
    return np.asarray(decay(TRUTH, np.zeros(count))) + noise


def by_scipy(residuals, x0, **options):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    return scipy.optimize.least_squares(lambda x: np.array(residuals(x)), x0, **tight, **options)


FIT = fo.Problem(fo.LeastSquares(decay))


@pytest.mark.parametrize("loss", LOSSES)
def test_a_loss_is_scipys(loss):
    y = observe(0) + (np.arange(T.size) % 7 == 3)
    problem = fo.Problem(fo.LeastSquares(decay, loss, 0.1))
    right = by_scipy(lambda p: decay(p, y), TRUTH, loss=loss, f_scale=0.1)
    assert_allclose(problem.objective(right.x, y), right.cost, rtol=1e-12)
    sol = fo.solve(problem, TRUTH, args=(y,))
    assert sol.success
    assert_allclose(sol.x, right.x, rtol=1e-5)
    kinks = kinks_of(build_model(problem, TRUTH, (y,))[0])
    assert kinks is None or not (kinks.all or kinks.has_switches)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_loss_keeps_its_digits_near_zero(loss):
    objective = fo.LeastSquares(lambda x: {"a": x, "b": [2 * x]}, loss, 3)
    assert_allclose(objective(1e-12), 2.5e-24, rtol=1e-14)
    assert_allclose(jax.jit(jax.hessian(objective))(0.0), 5)


@given(st.lists(st.integers(-12, 9), min_size=3, max_size=3), st.integers(-8, 8))
def test_units_do_not_matter(powers, power):
    unit, height = 10.0 ** np.array(powers), 10.0**power
    unit, y = unit / [height, 1, height], height * observe(1)
    right = fo.solve(FIT, START, args=(observe(1), np.ones(3)), compile=False)
    sol = fo.solve(FIT, START * 10.0 ** np.array(powers), args=(y, unit), compile=False)
    assert sol.success and sol.steps <= right.steps + 4
    assert_allclose(sol.x / 10.0 ** np.array(powers), right.x, rtol=1e-6)


@given(st.integers(0, 1000))
def test_far_starts_reach_the_fit(seed):
    y, x0 = observe(seed), TRUTH * 10 ** np.random.default_rng(seed).uniform(-1, 1, 3)
    sol = fo.solve(FIT, x0, args=(y, np.ones(3)), compile=False)
    assert sol.success
    assert_allclose(sol.x, by_scipy(lambda p: decay(p, y), TRUTH).x, rtol=1e-6)


def test_exact_data_are_fitted_to_rounding():
    sol = fo.solve(FIT, START, args=(decay(TRUTH, 0 * T), np.ones(3)), compile=False)
    assert sol.success
    assert_allclose(sol.x, TRUTH, rtol=1e-13)


def test_large_residuals_take_few_steps():
    """This is Brown and Dennis's function, with the minimum of Moré, Garbow and Hillstrom."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    sol = fo.solve(fo.Problem(fo.LeastSquares(residuals)), [25.0, 5, -5, -1])
    assert sol.success and sol.steps < 30
    assert_allclose(2 * sol.objective, 85822.2, rtol=1e-6)


def test_a_saddle_that_gauss_and_newton_cannot_see_is_left():
    sol = fo.solve(fo.Problem(fo.LeastSquares(lambda x: [x[0] ** 2 - 1, x[1]])), [0.0, 1.0])
    assert sol.success
    assert_allclose(np.abs(sol.x), [1, 0], atol=1e-8)


CURVED = {
    "eq": lambda p, y, most: p[0] * p[1] - 2.5,
    "ineq": lambda p, y, most: p @ p - most,
    "bounds": (0, None),
}
CONSTRAINED = fo.Problem(fo.LeastSquares(lambda p, y, most: decay(p, y)), **CURVED)


@pytest.mark.parametrize("most", [5.3, 50.0, 4.0])
def test_constraints_give_what_they_give_a_plain_sum(most):
    plain = fo.Problem(CONSTRAINED.objective.__call__, **CURVED)
    sol, right = (fo.solve(p, START, args=(observe(2), most)) for p in (CONSTRAINED, plain))
    assert sol.status == right.status == (fo.Status.OPTIMAL if most > 5 else fo.Status.INFEASIBLE)
    if sol.success:
        assert_allclose(sol.x, right.x, rtol=1e-6)
        assert_allclose(sol.multipliers.ineq, right.multipliers.ineq, atol=1e-6)


def test_a_long_fit_takes_one_exact_hessian(monkeypatch):
    points, exact = [], CompiledFunctions.derivatives
    monkeypatch.setattr(
        CompiledFunctions, "derivatives", lambda *a: points.append(a[1]) or exact(*a)
    )
    sol = fo.solve(FIT, START, args=(y := observe(3, 2000),))
    assert sol.success and len(points) == 1
    assert_allclose(points[0], sol.x, rtol=0)
    assert_allclose(sol.x, by_scipy(lambda p: decay(p, y), TRUTH).x, rtol=1e-7)


def chain(x):
    return 3 * (x[1:] - x[:-1] ** 2), 1 - x


def sphere(x):
    return x[:-1] ** 2 + x[1:] ** 2 - 1.5


@pytest.mark.parametrize(
    ("size", "on_host", "form"), [(5, False, type(None)), (40, False, Band), (150, True, Sparsity)]
)
def test_each_form_holds_gauss_and_newtons_hessian(size, on_host, form):
    x, y, move = np.random.default_rng(0).uniform(0.5, 1, (3, size))
    problem, y = fo.Problem(fo.LeastSquares(chain, "cauchy", 0.5), ineq=sphere), y[1:]
    host = (lambda *given: CompiledFunctions(*given, lambda graph: None),) * on_host
    functions = build_model(problem, x, (), *host)[0].functions.prepare_derivatives(x)
    assert isinstance(functions.form, form)

    def product(x):
        return functions.gauss_newton(x, np.float64(2), y, np.ones(size)).hessian_times(move)

    shift, r = np.eye(size)[1:], np.concatenate(chain(x))
    jacobian = np.vstack([3 * (shift - 2 * x[None] * np.eye(size)[:-1]), -np.eye(size)])
    curvature = 2 * (np.append(y, 0) + np.append(0, y))
    right = 2 * jacobian.T @ (jacobian @ move / (1 + 4 * r**2)) + curvature * move
    assert_allclose(product(x) if on_host else jax.jit(product)(x), right, rtol=1e-12)


@pytest.mark.slow
def test_a_sparse_fit_with_constraints():
    x0, objective = np.full(150, -0.5), fo.LeastSquares(chain)
    sol, right = (fo.solve(fo.Problem(f, ineq=sphere), x0) for f in (objective, objective.__call__))
    assert sol.success and right.success
    assert_allclose(sol.x, right.x, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "plan", [Plan((Backend.LOOPS,), on_host=True), Plan((Backend.XLA,))], ids=["loops", "XLA"]
)
def test_compiled_steps_are_the_hosts(plan):
    args = observe(2), 5.3
    right = fo.solve(CONSTRAINED, START, args=args, compile=False)
    with using_plan(plan):
        sol = fo.solve(CONSTRAINED, START, args=args)
    assert sol.success and sol.steps == right.steps
    assert_allclose(sol.x, right.x, rtol=1e-8)


@pytest.mark.slow
def test_a_batch_runs_in_lanes():
    ys = np.stack([observe(seed) for seed in range(12)])
    with using_plan(Plan((Backend.LANES,))):
        sols = fo.solve_batch(FIT, START, args=(ys,), in_axes=(None, 0))
    assert sols.success.all()
    for y, x in zip(ys, sols.x, strict=True):
        assert_allclose(x, by_scipy(lambda p, y=y: decay(p, y), TRUTH).x, rtol=1e-6)


@pytest.mark.slow
def test_derivatives_use_the_exact_hessian():
    y, change = observe(4), np.sin(5 * T)

    def fitted(y):
        return fo.solve(fo.Problem(fo.LeastSquares(lambda p: decay(p, y), "huber", 0.05)), START).x

    def right(y):
        return by_scipy(lambda p: decay(p, y), TRUTH, loss="huber", f_scale=0.05).x

    slope = (right(y + 1e-4 * change) - right(y - 1e-4 * change)) / 2e-4
    assert_allclose(jax.jvp(fitted, (y,), (change,))[1], slope, rtol=1e-3)


def test_float32():
    sol = fo.solve(FIT, START.astype("float32"), args=(observe(5).astype("float32"),))
    assert sol.success and sol.x.dtype == "float32"
    assert_allclose(sol.x, by_scipy(lambda p: decay(p, observe(5)), TRUTH).x, rtol=1e-3)


@pytest.mark.slow
def test_a_kink_in_a_constraint_is_lifted():
    aim = np.array([2.0, -0.3, 1.0])
    fit = fo.LeastSquares(lambda x: x - aim)
    sol = fo.solve(fo.Problem(fit, ineq=lambda x: jnp.abs(x).sum() - 2), np.full(3, 0.1))
    assert sol.success
    assert_allclose(sol.x, [1.5, 0, 0.5], atol=1e-7)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: fo.LeastSquares(T), TypeError, "`residuals` must be a function"),
        (lambda: fo.LeastSquares(decay, "l2"), ValueError, "one of 'linear'"),
        (lambda: fo.LeastSquares(decay, f_scale=0), ValueError, "`f_scale`"),
        (lambda: fo.solve(FIT, START), TypeError, "`residuals` is called as"),
        (lambda: fo.LeastSquares(lambda x: None)(1.0), ValueError, "no numbers"),
        (lambda: fo.LeastSquares(lambda x: 1j * x)(1.0), TypeError, "r.real"),
    ],
)
def test_misuse_is_explained(call, error, text):
    with pytest.raises(error, match=text):
        call()
