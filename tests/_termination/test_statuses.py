"""`OPTIMAL` and `INFEASIBLE` are true, whatever the units and the start."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from convex import seeds
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from rescaled import solve_moved, solve_rescaled

import flowopt as fo

INF = np.inf
executors = pytest.mark.parametrize("compile", [False, True], ids=["host", "program"])


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(("a", "b"), [(1e8, 1), (1e13, 1e-9), (1e-9, 1e6)])
def test_a_unit_that_the_start_does_not_show(a, b, start):
    sol = fo.solve(fo.Problem(_miss, bounds=(0, None)), start, args=(a, b))
    assert sol.success
    assert_allclose(sol.x, 1 / a, rtol=1e-6)


def _miss(x, a, b):
    return b * (a * x - 1) ** 2


@executors
def test_the_coefficients_of_a_polynomial(compile):
    t = np.linspace(0, 4000, 41)
    powers, data = t[:, None] ** np.arange(4), 50 + 900 * np.sqrt(t / 4000)
    problem = fo.Problem(lambda c: jnp.sum((powers @ c - data) ** 2), bounds=(0, None))
    sol = fo.solve(problem, np.zeros(4), compile=compile)
    assert sol.success
    assert_allclose(
        sol.objective, scipy.optimize.nnls(powers / powers[-1], data)[1] ** 2, rtol=1e-8
    )


def test_a_resistance_and_a_capacitance():
    omega = np.geomspace(1e3, 1e6, 16)
    G, B = 5e-7, 4.7e-11 * omega

    def misfit(x):
        return jnp.sum(((1 / x[0] - G) ** 2 + (omega * x[1] - B) ** 2) / (G**2 + B**2))

    sol = fo.solve(fo.Problem(misfit, bounds=(0, None)), [1, 0])
    assert sol.success
    assert_allclose(sol.x, [2e6, 4.7e-11], rtol=1e-6)


def test_a_large_variable_that_only_a_constraint_sees():
    problem = fo.Problem(
        lambda x: x[0], ineq=lambda x: 2 - x[0] - 1e-10 * x[1], bounds=(0, [INF, 1e10])
    )
    sol = fo.solve(problem, [0, 0])
    assert sol.success
    assert_allclose(sol.x, [1, 1e10], rtol=1e-6)


@pytest.mark.slow
@given(seeds, st.sampled_from([0, 1]))
@settings(max_examples=60)
def test_no_units_give_a_false_success(seed, start):
    sol, error = solve_rescaled(seed, start, max_steps=150, compile=False)
    assert not sol.success or error < 1e-4
    assert sol.status not in (fo.Status.INFEASIBLE, fo.Status.UNBOUNDED)


@given(seeds, st.sampled_from([0, 1]))
@settings(max_examples=60)
def test_no_origin_and_no_constant_changes_the_status(seed, start):
    sol, error = solve_moved(seed, start, compile=False)
    assert sol.success
    assert error < 1e-4


def _valley(x, origin):
    u = x - origin
    return 100 * (u[1] - u[0] ** 2) ** 2 + (1 - u[0]) ** 2


@executors
@pytest.mark.parametrize("origin", [(1e6, 1e6), (0, -1e7), (1e7, 1e5)])
def test_a_valley_far_from_zero(origin, compile):
    origin = np.array(origin, float)
    sol = fo.solve(fo.Problem(_valley), origin + [-1.2, 1], args=(origin,), compile=compile)
    assert sol.success
    assert_allclose(sol.x - origin, 1, atol=1e-4)


def test_where_rounding_hides_the_answer_the_status_says_so():
    sol = fo.solve(fo.Problem(lambda x: _valley(x - 1e15, 0.03)), [1e15 - 1.25, 1e15 + 1])
    assert sol.status is fo.Status.STALLED
    assert "Rounding hides the answer" in sol.message


def test_beacons_on_a_map():
    corner = np.array([448_000, 5_411_000])
    beacons, place = np.array([[0.0, 0], [60, 5], [10, 70], [55, 65]]) + corner, corner + [21, 33]
    squares = np.sum((beacons - place) ** 2, 1)
    problem = fo.Problem(lambda x: jnp.sum((jnp.sum((beacons - x[None]) ** 2, 1) - squares) ** 2))
    sol = fo.solve(problem, place + [30.0, -25])
    assert sol.success
    assert_allclose(sol.x, place, rtol=0, atol=1e-4)


def test_a_peak_at_a_timestamp():
    t, truth = 1.7e9 + np.linspace(0, 600, 61), np.array([3, 1.7e9 + 250, 80])

    def peak(x):
        return x[0] * jnp.exp(-(((t - x[1]) / x[2]) ** 2))

    seen = np.asarray(peak(truth))
    sol = fo.solve(fo.Problem(lambda x: jnp.sum((peak(x) - seen) ** 2)), [2, 1.7e9 + 300, 100])
    assert sol.success
    assert_allclose(sol.x, truth, rtol=0, atol=1e-4)


def test_a_trend_in_years():
    years = np.arange(2000.0, 2025)
    basis, data = np.vander(years, 3), 0.01 * (years - 2005) ** 2 + 2
    sol = fo.solve(fo.Problem(lambda c: jnp.sum((basis @ c - data) ** 2)), np.zeros(3))
    assert sol.success
    assert sol.objective < 1e-8


@pytest.mark.parametrize(
    ("problem", "x0", "optimum"),
    [
        pytest.param(fo.Problem(lambda x: (x[0] + x[1] - 1) ** 2), [3, 4], 0, id="a face at zero"),
        pytest.param(
            fo.Problem(lambda x: x[0], ineq=lambda x: x[1:] - x[1:].mean() - x[0]),
            [9, 1, 2, 3],
            0,
            id="a line of solutions",
        ),
        pytest.param(
            fo.Problem(lambda x: x.sum(), eq=lambda x: x[0] * x[1], bounds=(0, None)),
            [1, 2],
            0,
            id="unbounded multipliers",
        ),
    ],
)
def test_a_degenerate_solution_ends_the_run(problem, x0, optimum):
    sol = fo.solve(problem, x0)
    assert sol.success
    assert sol.steps < 200
    assert_allclose(sol.objective, optimum, atol=1e-7)


def test_choices_by_equalities_end_at_a_choice_or_as_infeasible():
    works = np.array([[0.90, 0.82, 0.86], [0.96, 0.78, 0.88], [0.97, 0.93, 0.85]])
    problem = fo.Problem(
        lambda x: -jnp.prod(jnp.sum(works * x, 1)),
        lambda x: (x.sum(1) - 1, x * (x - 1)),
        lambda x: jnp.sum(np.array([[5, 2, 3], [6, 2, 4], [7, 4, 2]]) * x) - 13,
        (0, 1),
    )
    sol = fo.solve(problem, np.full((3, 3), 1 / 3))
    is_choice = sol.success and np.allclose(sol.x, np.round(sol.x), atol=1e-6)
    assert is_choice or sol.status is fo.Status.INFEASIBLE


def test_a_power_from_zero():
    problem = fo.Problem(
        lambda x: (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2,
        eq=lambda x: x[0] + x[1] ** 1.5 - 10,
        bounds=(np.array([0, -INF]), None),
    )
    sol = fo.solve(problem, np.zeros(2))
    assert sol.success
    assert_allclose(sol.objective, 0.99946760742, rtol=1e-7)


def test_one_budget_serves_all_the_attempts_at_a_kink():
    seen = []
    problem = fo.Problem(lambda x: (jnp.abs(x[0]) - 1) ** 2 + (x[0] - 0.2) ** 2 + (x[1] - 1) ** 4)
    sol = fo.solve(problem, [3.0, 3.0], max_steps=20, callback=seen.append)
    assert len(seen) == sol.steps <= 20


@pytest.mark.slow
def test_a_run_that_is_cut_short_returns_the_least_violated_point_that_it_saw():
    problem = fo.Problem(lambda x: x[0] + 2 * x[1], ineq=lambda x: [x.sum() - 1, 2 - x.sum()])
    for budget in range(3, 25):
        sol = fo.solve(problem, [0.0, 0.0], max_steps=budget, save=True, compile=False)
        if sol.status is fo.Status.MAX_STEPS:
            assert sol.residuals.feasibility == np.min(sol.trajectory.residuals.feasibility)
        assert sol.residuals.feasibility <= 2


@pytest.mark.slow
@pytest.mark.parametrize("lower", [None, 0.5])
@pytest.mark.parametrize("tail", [lambda x: jnp.exp(-x), jnp.reciprocal, lambda x: -jnp.tanh(x)])
def test_a_plateau_is_not_optimal(tail, lower):
    problem = fo.Problem(lambda x: (x[0] - 1) ** 2 + tail(x[1]), bounds=(lower, None))
    assert not fo.solve(problem, [3.0, 1.0]).success


def test_the_level_ground_beyond_a_hinge_is_optimal():
    problem = fo.Problem(
        lambda x: (x[0] - 1) ** 2 + jnp.where(x[1] < 5, 5 - x[1], 0) ** 3, bounds=(0, None)
    )
    assert fo.solve(problem, [3.0, 1.0]).success


@pytest.mark.parametrize("power", [2, 4, 6])
@pytest.mark.parametrize("lower", [None, 0])
def test_a_solution_at_zero_needs_no_scale(power, lower):
    problem = fo.Problem(lambda x: x[0] ** 2 + x[1] ** power, bounds=(lower, None))
    sol = fo.solve(problem, [1.0, 2.0])
    assert sol.success
    assert sol.objective < 1e-9


@pytest.mark.slow
@executors
def test_a_free_final_time(compile):
    problem = fo.Problem(
        lambda x: x[0],
        eq=lambda x: [x[0] ** 2 * (3 * x[1] + x[2]) / 8 - 300, x[0] * (x[1] + x[2]) / 2],
        bounds=([0, -1, -1], [INF, 1, 1]),
    )
    sol = fo.solve(problem, [1, 0, 0], compile=compile)
    assert sol.success
    assert_allclose(sol.x, [1200**0.5, 1, -1], rtol=1e-7)


def test_a_free_final_time_on_a_mesh():
    def dynamics(z):
        q, v, h = z["q"], z["v"], z["T"] / 30
        ends = q[0] - 1, v[0] - 2, q[-1], v[-1]
        return jnp.diff(q) - h * (v[1:] + v[:-1]) / 2, jnp.diff(v) - h * z["u"], *ends

    bounds = {"T": 0, "q": 0, "v": -2, "u": -1}, {"T": INF, "q": 5, "v": 3, "u": 1}
    start = {"T": 0.1, "q": np.full(31, 0.1), "v": np.full(31, 0.1), "u": np.full(30, 0.1)}
    sol = fo.solve(fo.Problem(lambda z: z["T"], dynamics, bounds=bounds), start)
    assert sol.success
    assert_allclose(sol.objective, 5.4688909, rtol=1e-7)


def _eigenvalue_misfit(x):
    matrix = jnp.array([[x[0], x[2]], [x[2], x[1]]])
    return jnp.sum((jnp.linalg.eigvalsh(matrix) - jnp.array([1.0, 3.0])) ** 2)


def _cone(x):
    return jnp.sqrt(x[0] ** 2 + x[1] ** 2) - x[2] / 2


@pytest.mark.parametrize(
    ("problem", "x0", "optimum"),
    [
        (fo.Problem(lambda x: (x - 1) ** 2 + (x**2) ** 0.75), 0, 0.602953659),
        (fo.Problem(lambda x: (x - 1) ** 2 + jnp.abs(x) ** 1.5), 0, 0.602953659),
        (fo.Problem(_eigenvalue_misfit), [1, 1, 0], 0),
        (fo.Problem(lambda x: jnp.sum((x - np.arange(3, 6)) ** 2), ineq=_cone), [0, 0, 0], 5),
        (fo.Problem(lambda x: jnp.sum(x * jnp.log(x))), [0, 0, 0], -3 / np.e),
    ],
)
def test_one_singular_point_does_not_end_the_run(problem, x0, optimum):
    sol = fo.solve(problem, x0)
    assert sol.success
    assert_allclose(sol.objective, optimum, atol=1e-8)


def test_a_penalty_flow_steps_off_a_singular_start():
    problem = fo.Problem(lambda x: jnp.sum((x - np.arange(3, 6)) ** 2), ineq=_cone)
    assert_allclose(fo.solve(problem, np.zeros(3), fo.ExteriorFlow()).objective, 5, rtol=1e-5)


@pytest.mark.parametrize(
    ("problem", "named"),
    [
        (fo.Problem(lambda x: jnp.log(x[0] - 5)), "around it: objective."),
        (fo.Problem(None, ineq=lambda x: {"a": jnp.log(x - np.array([0, 5]))}), ": ineq['a'][1]."),
        (fo.Problem(None, eq=lambda x: [x[0], jnp.sqrt(0 * x[1])]), "gradient.*for: eq\\[1\\]."),
    ],
)
def test_a_bad_start_names_the_function_and_the_entry(problem, named):
    sol = fo.solve(problem, [1.0, 1.0])
    assert sol.status is fo.Status.BAD_START
    assert named in sol.message or re.search(named, sol.message)


WELL = fo.Problem(
    lambda x: -jnp.exp(-jnp.sum(((x - 1) / np.array([1, 1, 0.05])) ** 2) / 2),
    eq=lambda x: x[0] + 4 * x[1] - 8,
    bounds=([0, -10, 0], [20, 10, 2]),
)


@pytest.mark.slow
def test_slopes_that_swing_by_a_hundred_powers_of_ten_do_not_blow_up_the_multipliers():
    for start in np.random.default_rng(0).normal(size=(40, 3)) * [4, 4, 2]:
        sol = fo.solve(WELL, start, compile=False, max_steps=300)
        assert sol.success
        assert_allclose(sol.x, [1 + 3 / 17, 1 + 12 / 17, 1], atol=1e-6)
