"""Kinks that cancel, that bend the wrong way at the solution, or that lie in a table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._kinks.spelling import expose_kinks


def softplus(z):
    return jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-jnp.abs(z)))


@pytest.mark.parametrize("compile", [False, True])
def test_the_stable_logistic_loss(compile):
    problem = fo.Problem(lambda z, share: softplus(z) - share * z)
    for share, x0 in ((0.6, 3), (0.6, 0), (0.3, -2), (0.45, 0), (0.5, 1)):
        sol = fo.solve(problem, float(x0), args=(share,), compile=compile)
        assert sol.success
        # At the kink itself a piece is active without a multiplier, which allows √tol.
        assert_allclose(sol.x, np.log(share / (1 - share)), atol=1e-4 if share == 0.5 else 1e-6)


@pytest.mark.parametrize("weight", [0.0, 3.0])
def test_logistic_regression_with_a_lasso(weight):
    rng = np.random.default_rng(0)
    A, labels = rng.normal(size=(60, 4)), rng.random(60) < 0.5

    def solved(softplus):
        def loss(w):
            return jnp.sum(softplus(A @ w) - labels * (A @ w)) + weight * jnp.sum(jnp.abs(w))

        sol = fo.solve(fo.Problem(loss), np.zeros(4))
        assert sol.success
        return sol.x

    assert_allclose(solved(softplus), solved(jax.nn.softplus), atol=1e-6)


HUBER = {
    "minimum": lambda r: (q := jnp.minimum(jnp.abs(r), 1)) ** 2 / 2 + jnp.abs(r) - q,
    "product": lambda r: (q := jnp.minimum(jnp.abs(r), 1)) * (jnp.abs(r) - q / 2),
    "square": lambda r: jnp.minimum(r**2, 1) / 2 + jnp.maximum(jnp.abs(r) - 1, 0),
    "clip": lambda r: (q := jnp.clip(r, -1, 1)) * (r - q / 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", HUBER)
def test_hubers_loss(form):
    problem = fo.Problem(lambda w, A, b: jnp.sum(HUBER[form](A @ w - b)))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A, b = rng.normal(size=(20, 3)), 2 * rng.standard_t(2, 20)
        sol = fo.solve(problem, seed % 2 * rng.normal(size=3), args=(A, b), compile=False)
        assert sol.success
        assert_allclose(A.T @ np.clip(A @ sol.x - b, -1, 1), 0, atol=1e-5)


def test_a_start_on_a_concave_kink_is_no_solution():
    sol = fo.solve(fo.Problem(lambda x: x**2 - jnp.maximum(x, -x)), 0.0)
    assert sol.success
    assert_allclose(abs(sol.x), 0.5, atol=1e-7)


def test_a_concave_kink_that_a_constraint_holds_is_a_solution():
    sol = fo.solve(fo.Problem(lambda x: x[1] ** 2 + x[1] - jnp.abs(x[0]), lambda x: x[0]), [1, 1])
    assert sol.success
    assert_allclose(sol.x, [0, -0.5], atol=1e-7)


@pytest.mark.parametrize("apex", [(1, 2), (-40, 300)])
def test_the_apex_of_a_norm_away_from_the_origin(apex):
    problem = fo.Problem(lambda x: jnp.linalg.norm(x - np.array(apex)) + jnp.sum(jnp.sin(x)) / 2)
    sol = fo.solve(problem, np.array(apex) + [0.5, -1])
    assert sol.success
    assert_allclose(sol.x, apex, atol=1e-6)


def _cost(p, knots, values):
    return jnp.sum(jax.vmap(jnp.interp)(p, knots, values))


def _each_cost(p, knots, values):
    return sum(jnp.interp(p[k], knots[k], values[k]) for k in range(len(p)))


@pytest.mark.slow
@pytest.mark.parametrize("cost", [_cost, _each_cost])
@pytest.mark.parametrize("seed", range(3))
def test_convex_cost_curves_give_the_linear_programs_answer(seed, cost):
    rng = np.random.default_rng(seed)
    # Some neighbouring segments have the same slope.
    widths, slopes = (
        rng.uniform(5, 20, (3, 5)),
        np.sort(rng.integers(-2, 9, (3, 5))) + [[0], [0.1], [0.2]],
    )
    knots, values = (np.pad(np.cumsum(v, 1), [(0, 0), (1, 0)]) for v in (widths, widths * slopes))
    problem = fo.Problem(cost, lambda p, *_: p.sum() - 90, bounds=(0, knots[:, -1]))
    sol = fo.solve(problem, np.full(3, 20.0), args=(knots, values))
    bounds = [(0, width) for width in widths.ravel()]
    right = scipy.optimize.linprog(slopes.ravel(), A_eq=np.ones((1, 15)), b_eq=90, bounds=bounds)
    assert sol.success
    assert_allclose(sol.objective, right.fun, atol=1e-6)


@pytest.mark.parametrize("right", [None, "extrapolate"])
def test_a_table_whose_last_knot_is_given_twice_keeps_its_values(right):
    def curve(x):
        return jnp.interp(x, np.array([0.0, 0, 1, 2, 2]), np.array([4.0, 3, 1, 2, 7]), right=right)

    x = np.array([-1, 0, 0.5, 1.5, 2, 3])
    spelled = jax.extend.core.jaxpr_as_fun(expose_kinks(jax.make_jaxpr(curve)(x)))
    assert_allclose(spelled(x)[0], curve(x))


def test_a_failure_on_a_table_names_it():
    def curve(x):
        return x[1] - jnp.interp(x[0], np.array([-9.0, 1, 9]), np.array([10.0, 0, 8]))

    sol = fo.solve(fo.Problem(lambda x: x[1] + x[0] / 3, eq=curve), [3.0, 0.0], max_steps=60)
    assert not sol.success
    assert f"`interp` at {__file__}:{curve.__code__.co_firstlineno + 1}" in sol.message


def test_a_function_is_known_by_what_it_does():
    @jax.jit
    def hypot(a, b):
        return jnp.sqrt(1 + (a - 2) ** 2) + jnp.abs(b - 3)

    sol = fo.solve(fo.Problem(lambda x: hypot(x[0], x[1])), [0, 0])
    assert sol.success
    assert_allclose(sol.x, [2, 3], atol=1e-6)
