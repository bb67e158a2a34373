"""Zero and huge weights, straight, steep and infinite tables, and kinks written as comparisons."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fuzzing.degenerate import FAMILIES, check_degenerate
from numpy.testing import assert_allclose

import flowopt as fo

KNOTS = np.arange(5.0)


def _cost(x, values, aim, weight):
    return jnp.interp(x, KNOTS, values) + (x - aim) ** 2 + weight * jnp.abs(x - 0.25)


COST = fo.Problem(_cost)


@pytest.mark.parametrize("steep", [1e8, 1e15, 1e300, np.inf])
def test_a_steep_segment_acts_only_as_a_wall(steep):
    rising = np.array([0, 1, 3, 7, steep])
    for values, aim, answer in ((rising, 2.5, 1.5), (rising, 9.0, 3), (rising[::-1], -5.0, 1)):
        sol = fo.solve(COST, 2.2, args=(values, aim, 0.0), compile=False)
        assert sol.success and sol.steps <= 20
        assert_allclose(sol.x, answer, atol=1e-7)


def test_a_steep_table_in_a_constraint():
    problem = fo.Problem(
        lambda x, _: x[1] + (x[0] - 9) ** 2, ineq=lambda x, v: jnp.interp(x[0], KNOTS, v) - x[1]
    )
    for steep in (1e5, 1e15):
        sol = fo.solve(problem, [0.7, 0], args=(np.array([0, 1, 3, 7, steep]),), compile=False)
        assert sol.success and sol.steps <= 20
        assert_allclose(sol.x, [3, 7], atol=1e-6)


@pytest.mark.slow
def test_gradients_at_degenerate_data():
    @jax.jit
    @jax.grad
    def gradient(args):
        return fo.solve(COST, 1.2, args=args).objective

    # Each case has the values, the aim, the weight, and the solution.
    for *args, x in (
        (KNOTS, 3.0, 0.0, 2.5),
        (KNOTS, 3.0, 1e-12, 2.5),
        (np.array([0, 1, 3, 7, np.inf]), 2.5, 0.0, 1.5),
        (np.array([0, 1, 3, 7, 1e15]), 9.0, 0.0, 3),
    ):
        right = [*np.maximum(1 - np.abs(x - KNOTS), 0), 2 * (args[1] - x), x - 0.25]
        assert_allclose(np.hstack(gradient(tuple(args))), right, atol=1e-6)


def test_a_kink_that_turns_concave_does_not_make_a_problem_unbounded():
    def cost(x, weight):
        rest = jnp.abs(x[0]) * x[1] + (x[1] + 1) ** 2 + x[0] ** 2
        return weight * jnp.maximum(x[2] - 5, 0) + (x[2] - 1) ** 2 + rest

    for high in (9, np.inf):
        problem = fo.Problem(cost, bounds=(-high, high))
        for weight in (0.0, 1e11, 1e20):
            sol = fo.solve(problem, np.ones(3), args=(weight,), compile=False)
            assert sol.success
            assert_allclose(sol.objective, -1 / 3, atol=1e-7)


def test_a_ray_along_a_kink_is_unbounded():
    sol = fo.solve(fo.Problem(lambda x: jnp.abs(x[1]) - x[0]), [1.0, 1], compile=False)
    assert sol.status is fo.Status.UNBOUNDED


NEGATIVE_PARTS = {
    "where": lambda x: jnp.where(x < 0, x, 0),
    "clip": lambda x: jnp.clip(x, -9, 0),
    "signbit": lambda x: jnp.signbit(x) * x,
    "cond": lambda x: jax.lax.cond(x < 0, lambda: x, lambda: 0.0),
    "jump": lambda x: jnp.where(x < 0, x - 1, 0),
}


@pytest.mark.parametrize("form", NEGATIVE_PARTS)
def test_a_concave_kink_is_no_solution_however_it_is_written(form):
    sol = fo.solve(fo.Problem(lambda x: x**2 + NEGATIVE_PARTS[form](x)), 1.0, compile=False)
    assert sol.success
    assert_allclose(sol.x, -0.5, atol=1e-7)


def test_minimize_looks_beyond_a_concave_where():
    assert_allclose(fo.minimize(lambda x: x @ x + NEGATIVE_PARTS["where"](x[0]), [1.0]).x, -0.5)


@pytest.mark.slow
def test_a_run_that_is_carried_back_to_a_concave_kink_does_not_succeed_there():
    problem = fo.Problem(lambda x: x**2 + NEGATIVE_PARTS["where"](x) / 100, bounds=(-0.1, 5))
    sol = fo.solve(problem, 1.0, compile=False)
    assert not sol.success or abs(sol.x + 0.005) < 1e-6
    # Here a steep convex kink holds the other variable.
    check_degenerate(640, is_traced=False)


@pytest.mark.slow
def test_a_run_that_ends_just_short_of_a_concave_knot_goes_on():
    assert check_degenerate(1074, is_traced=False) == "solved"


@pytest.mark.parametrize("family", range(len(FAMILIES)))
def test_random_degenerate_data(family):
    seeds = range(30 + family, 42, len(FAMILIES))
    assert all(check_degenerate(seed, is_traced=False) == "solved" for seed in seeds)
