"""Models with abs, max and norms, solved as written, against closed forms and HiGHS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from convex import seeds
from hypothesis import given, settings
from numpy.testing import assert_allclose

import flowopt as fo

T = np.linspace(-1, 1, 21)


def near(target):
    return lambda x: jnp.sum((x - np.array(target)) ** 2)


def cone(x):
    return jnp.linalg.norm(x[:2]) - x[2]


CASES = {
    "diamond": (near([0.3, 2]), lambda x: jnp.abs(x[0]) + jnp.abs(x[1]) - 1, [0.2, 0.2], [0, 1]),
    "median": (lambda x: jnp.sum(jnp.abs(x - np.array([1, 2, 4, 5, 10]))), None, 0, 4),
    "Chebyshev": (lambda c: jnp.max(jnp.abs(c[0] + c[1] * T - T**2)), None, [0, 0], [0.5, 0]),
    "apex": (near([1, 0, -2]), cone, [0, 0, 0], [0, 0, 0]),
    "side of a cone": (near([3, 4, 1]), cone, [0, 0, 0], [1.8, 2.4, 3]),
    "1-norm": (near([3, 1]), lambda x: jnp.linalg.norm(x, 1) - 1, [0, 0], [1, 0]),
    "∞-norm": (near([3, -2]), lambda x: jnp.linalg.norm(x, jnp.inf) - 1, [0, 0], [1, -1]),
    "hypot": (lambda x: jnp.hypot(*x) + near([0.1, 0.2])(x), None, [1, 1], [0, 0]),
    "relu": (lambda x: 5 * jax.nn.relu(x - 1) + (x - 2) ** 2, None, 0, 1),
    "clip": (lambda x: 5 * jnp.clip(x, 1, None) + (x - 2) ** 2, None, 3, 1),
    "min": (lambda x: -jnp.min(jnp.array([x, 2 - x, 5.0])), None, 7, 1),
    "minimum": (lambda x: (x - 3) ** 2 - 9 * jnp.minimum(x, 2 - x), None, -4, 1),
    "jit and vmap": (
        lambda x: jnp.sum(
            jax.vmap(jax.jit(lambda v, a: jnp.maximum(jnp.abs(v - a), 2 * v)))(x, T[:2])
        ),
        None,
        [3, 3],
        [-1, -0.9],
    ),
    "nonlinear outside": (lambda x: jnp.exp(jnp.abs(x - 1)) + x / 2, None, -2, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_solution_on_a_kink(name):
    objective, ineq, x0, answer = CASES[name]
    sol = fo.solve(fo.Problem(objective, ineq=ineq), x0)
    assert sol.success
    assert sol.steps <= 30
    assert_allclose(sol.x, answer, atol=1e-6)
    assert_allclose(sol.objective, objective(sol.x), rtol=1e-14)


@pytest.mark.slow
@given(seeds)
@settings(max_examples=5)
def test_least_absolute_deviations(seed):
    rng = np.random.default_rng(seed)
    A, b, eye = rng.normal(size=(30, 4)), rng.normal(size=30), np.eye(30)
    sol = fo.solve(fo.Problem(_deviations), np.zeros(4), args=(A, b))
    rows = np.block([[A, -eye], [-A, -eye]]), np.append(b, -b)
    peer = scipy.optimize.linprog(np.repeat([0, 1], [4, 30]), *rows, bounds=(None, None))
    assert sol.success
    assert_allclose(sol.objective, peer.fun, rtol=1e-8)


def _deviations(x, A, b):
    return jnp.sum(jnp.abs(A @ x - b))


def test_value_at_risk_under_limits_on_turnover_and_exposure():
    rng, n, k = np.random.default_rng(0), 6, 40
    losses, held = rng.normal(-0.02, 0.1, (k, n)), np.full(n, 1 / n)

    def risk(v):
        return v["level"] + jnp.mean(jnp.maximum(losses @ v["w"] - v["level"], 0)) / 0.2

    def limits(v):
        return {
            "turnover": jnp.abs(v["w"] - held).sum() - 0.7,
            "gross": jnp.abs(v["w"]).sum() - 1.05,
        }

    sol = fo.solve(fo.Problem(risk, lambda v: v["w"].sum() - 1, limits), {"w": held, "level": 0.0})
    # By hand: the weights, the level, the excess losses, the trades and the positions.
    eye, none, zeros = np.eye(n), np.zeros((n, n)), np.zeros((n, 1 + k))
    A = np.block([
        [losses, -np.ones((k, 1)), -np.eye(k), np.zeros((k, 2 * n))],
        [eye, zeros, -eye, none], [-eye, zeros, -eye, none],
        [eye, zeros, none, -eye], [-eye, zeros, none, -eye],
        [np.zeros((2, n + 1 + k)), np.kron(np.eye(2), np.ones(n))],
    ])  # fmt: skip
    b = np.concatenate([np.zeros(k), held, -held, np.zeros(2 * n), [0.7, 1.05]])
    sizes = [n, 1, k, 2 * n]
    bounds = [(None, None)] * (n + 1) + [(0, None)] * (k + 2 * n)
    budget = np.repeat([1, 0, 0, 0], sizes)[None], 1
    peer = scipy.optimize.linprog(np.repeat([0, 1, 5 / k, 0], sizes), A, b, *budget, bounds)
    assert sol.success
    assert_allclose(sol.objective, peer.fun, atol=1e-9)
    prices = [sol.multipliers.ineq[name] for name in ("turnover", "gross")]
    assert_allclose(prices, -peer.ineqlin.marginals[-2:], atol=1e-6)


LASSO = fo.Problem(
    lambda x, a, weight: jnp.sum((x - a) ** 2) / 2 + weight * jnp.abs(x).sum(), bounds=(None, 2)
)
A = np.array([4.0, 0.5, -2.5])


def shrunk(a, weight):
    return np.minimum(np.sign(a) * np.maximum(np.abs(a) - weight, 0), 2)


@pytest.mark.parametrize("compile", [False, True])
def test_the_user_sees_only_their_own_variables(compile):
    seen, options = [], {"args": (A, 1.0), "save": True}
    sol = fo.solve(LASSO, np.ones(3), compile=compile, **options)
    assert_allclose(sol.x, shrunk(A, 1), atol=1e-7)
    assert_allclose(sol.multipliers.upper, [1, 0, 0], atol=1e-7)
    assert sol.multipliers.ineq.size == 0
    values = [LASSO.objective(x, A, 1.0) for x in np.asarray(sol.trajectory.x)]
    assert_allclose(sol.trajectory.objective, values)
    assert fo.solve(LASSO, np.ones(3), callback=seen.append, **options).steps == sol.steps
    assert_allclose([now.x for now in seen], sol.trajectory.x[1:], atol=1e-7)
    assert_allclose(
        fo.solve(LASSO, np.ones(3), args=(A, 1.1), warm_start=sol).x, shrunk(A, 1.1), atol=1e-7
    )


@pytest.mark.slow
def test_batches_and_derivatives():
    weights = np.array([0.2, 1.0, 3.0, -0.5])
    sols = fo.solve_batch(LASSO, np.sign(A), args=(A, weights), in_axes=(None, (None, 0)))
    assert sols.success.all()
    assert_allclose(sols.x, [shrunk(A, weight) for weight in weights], atol=1e-6)

    def solution(weight):
        sol = fo.solve(LASSO, np.ones(3), args=(A, weight))
        return jnp.append(sol.x, sol.objective)

    assert_allclose(jax.jacrev(solution)(1.0), [0, 0, 1, 3.5], atol=1e-6)


def test_the_derivative_at_an_apex_is_zero():
    problem = fo.Problem(lambda x, a: jnp.sum((x - a) ** 2), ineq=lambda x, a: cone(x))
    jacobian = jax.jacfwd(lambda a: fo.solve(problem, np.zeros(3), args=(a,)).x)
    assert_allclose(jacobian(np.array([1.0, 0, -2])), 0, atol=1e-5)


def test_total_variation_on_the_sparse_path():
    n, weight = 4000, 100.0
    signal = np.repeat([0.0, 1.0], n // 2)
    sol = fo.solve(
        fo.Problem(lambda x: near(signal)(x) / 2 + weight * jnp.abs(jnp.diff(x)).sum()), np.zeros(n)
    )
    assert sol.success
    assert_allclose(sol.x, np.repeat([0.05, 0.95], n // 2), atol=1e-6)


@pytest.mark.parametrize("library", [jnp, None], ids=["JAX", "plain"])
def test_minimize(library):
    size = abs if library is None else library.abs
    diamond = {"type": "ineq", "fun": lambda x: 1 - size(x[0]) - size(x[1])}
    level = scipy.optimize.LinearConstraint([[0, 0, 1]], 1, 1)
    result = fo.minimize(
        lambda x: (x[0] - 0.3) ** 2 + (x[1] - 2) ** 2, [0.2, 0.2, 0], constraints=[diamond, level]
    )
    assert result.success
    assert_allclose(result.x, [0, 1, 1], atol=1e-7)
    assert_allclose(result.multipliers, [0, 2], atol=1e-6)


WRONG = {
    "outside": (fo.Problem(lambda x: (x - 0.2) ** 2, ineq=lambda x: 1 - jnp.abs(x)), 3, 1),
    "equality": (fo.Problem(lambda x: (x - 0.2) ** 2, eq=lambda x: jnp.abs(x) - 1), 3, 1),
    "guard": (fo.Problem(lambda x: x * jnp.log(jnp.maximum(x, 1e-12))), 2, np.exp(-1)),
    "squared": (fo.Problem(lambda x: jax.nn.relu(x - 1) ** 2 + (x - 1) ** 2), 3, 1),
    "turning": (fo.Problem(lambda x: (jnp.abs(x) - 1) ** 2 + (x - 0.5) ** 2), 3, 0.75),
    "both ways": (
        fo.Problem(
            lambda x: x**2, ineq=lambda x: np.array([1, -1]) * jnp.abs(x) + np.array([-3, 2])
        ),
        5,
        2,
    ),
    "drag": (fo.Problem(lambda x: x * jnp.abs(x) + 2 * (x + 1) ** 2), 3, -2),
    "logsumexp": (fo.Problem(lambda x: jax.nn.logsumexp(jnp.array([x, -x]))), 3, 0),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_kink_that_must_not_be_lifted(name):
    problem, x0, answer = WRONG[name]
    sol = fo.solve(problem, x0, compile=name == "turning")
    assert sol.success
    assert_allclose(sol.x, answer, atol=1e-7)


def test_a_failure_at_a_kink_names_its_line():
    def corner(x):
        return x[1] - jnp.abs(x[0] - 1)

    sol = fo.solve(fo.Problem(lambda x: x[1] + x[0] / 3, eq=corner), [3.0, 0.0], max_steps=60)
    assert not sol.success
    assert f"`abs` at {__file__}:{corner.__code__.co_firstlineno + 1}" in sol.message
    assert "p + n" in sol.message
