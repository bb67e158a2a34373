"""Small problems of the kinds that trip solvers up, under default options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import flowopt as fo

INF = np.inf


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def quadratic(x, H, c, A, b, Q, d):
    return x @ H @ x / 2 + c @ x


def linear_equalities(x, H, c, A, b, Q, d):
    return A @ x - b


def quadratic_inequalities(x, H, c, A, b, Q, d):
    return Q @ jnp.concatenate([x, x**2]) - d


def solve_plane(x0, H=(0, 0), c=(0, 0), eq=(), ineq=(), bounds=(-INF, INF), dtype=float):
    """Problems in two variables that share one compiled program.

    A row of `eq` is (a1, a2, b) for a·x = b, and one of `ineq` is (a1, a2, q1, q2, d) for
    a·x + q·x² ≤ d.
    """
    eq = np.array([*eq, *[(0, 0, 0)] * (2 - len(eq))], float)
    ineq = np.array([*ineq, *[(0, 0, 0, 0, 1)] * (2 - len(ineq))], float)
    H = np.array(H, float) if np.ndim(H) == 2 else np.diag(np.array(H, float))
    args = H, np.array(c, float), eq[:, :2], eq[:, 2], ineq[:, :4], ineq[:, 4]
    bounds = tuple(np.broadcast_to(np.array(side, float), 2) for side in bounds)
    problem = fo.Problem(quadratic, linear_equalities, quadratic_inequalities, bounds)
    return fo.solve(problem, np.array(x0, dtype), args=args)


@pytest.mark.parametrize(
    ("case", "conflict"),
    [
        ({"x0": (0.3, 0.7), "ineq": [(-1, 0, 0, 0, -1), (1, 0, 0, 0, 0)]}, "ineq[0], ineq[1]."),
        ({"x0": (0.5, 0), "eq": [(1, 0, 0)], "ineq": [(-1, 0, 0, 0, -1)]}, "eq[0], ineq[0]."),
        ({"x0": (0.5, 0), "eq": [(1, 0, 0)], "bounds": ([1, -INF], INF)}, "eq[0], lower[0]."),
        ({"x0": (3, 4), "eq": [(1, 1, 1), (2, 2, 2.001)]}, "eq[0], eq[1]."),
        ({"x0": (3, 4), "ineq": [(0, 1, 0, 0, 50), (0, 0, 1, 1, -1)]}, ": ineq[1]."),
        ({"x0": (0, 0), "eq": [(1, 1, 3)], "ineq": [(0, 0, 1, 1, 1)]}, "eq[0], ineq[0]."),
        ({"x0": (0, 0), "eq": [(1, 1, 3)], "bounds": (0, 1)}, "eq[0], upper[0], upper[1]."),
        ({"x0": (1, 1), "eq": [(1, 0, 0), (0, 0, 1)]}, ": eq[1]."),
    ],
)
def test_infeasible_problems_name_their_conflict(case, conflict):
    sol = solve_plane(H=(1, 1), **case)
    assert sol.status is fo.Status.INFEASIBLE
    assert sol.steps <= 100
    assert conflict in sol.message


@pytest.mark.parametrize(
    "case",
    [
        {"c": (-1, 0), "eq": [(1, -1, 0)]},
        {"c": (-1, 0), "H": [[2, -2], [-2, 2]]},
        {"H": (-1, 1)},
        {"c": (-1, -2), "ineq": [(1, -1, 0, 0, 1)], "bounds": (0, INF)},
        {"c": (0, -1e-9), "ineq": [(0, -1, 1, 0, 0)]},
    ],
)
def test_unbounded(case):
    sol = solve_plane((0, 0), **case)
    assert sol.status is fo.Status.UNBOUNDED
    assert sol.steps <= 100


@pytest.mark.parametrize(
    ("case", "answer", "atol"),
    [
        pytest.param(
            {"x0": (0, 0.5), "H": (2, 2), "bounds": (0, 1)}, (0, 0), 1e-4, id="on a bound"
        ),
        pytest.param(
            {"x0": (0.5, 0.5), "H": (2, 2), "c": (-2, 4)}, (1, -2), 1e-8, id="empty equality"
        ),
        pytest.param(
            {"x0": (0, 0), "H": (0, 1), "c": (-1e8, 0), "bounds": ([-1, 0], [1, 0])},
            (1, 0),
            1e-8,
            id="steep",
        ),
        pytest.param(
            {"x0": (0, 0), "H": (-2, 0), "ineq": [(0, 0, 1, 1, 1)]}, (1, 0), 1e-7, id="saddle"
        ),
        pytest.param({"x0": (0, 0), "H": (-2, -2), "bounds": (-1, 1)}, (1, 1), 1e-7, id="maximum"),
        pytest.param(
            {"x0": (0, 1), "H": (2, 4), "ineq": [(0, 0, -1, -1, -1)]},
            (1, 0),
            1e-7,
            id="symmetric approach to a saddle",
        ),
        pytest.param(
            {"x0": (0, 0), "H": (0, 1), "c": (-1, 0), "ineq": [(1, 0, 0, 0, 1e12)]},
            (1e12, 0),
            1e4,
            id="far but bounded",
        ),
        pytest.param(
            {"x0": (0, 0), "H": (1, 1), "ineq": [(-1, 0, 0, 0, -1e7)]},
            (1e7, 0),
            0.1,
            id="far but feasible",
        ),
        pytest.param(
            {"x0": (0, 0), "H": (1, 1), "eq": [(1, 1, 2), (2, 2, 4)]}, (1, 1), 1e-8, id="redundant"
        ),
        pytest.param(
            {"x0": (0, 0), "H": (1, 1), "eq": [(1e-12, 1e-12, 2e-12)]},
            (1, 1),
            1e-7,
            id="tiny constraint",
        ),
        pytest.param(
            {"x0": (5, 1), "H": (1, 1), "ineq": [(1, 0, 0, 0, 1), (-1, 0, 0, 0, -1)]},
            (1, 0),
            1e-7,
            id="no interior",
        ),
    ],
)
def test_plane_problems(case, answer, atol):
    sol = solve_plane(**case)
    assert sol.status is fo.Status.OPTIMAL
    assert_allclose(np.abs(sol.x), np.abs(answer), atol=atol)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("case", "answer"),
    [
        ({"x0": (0, 0), "c": (-1, -2), "bounds": (0, 1000)}, (1000, 1000)),
        ({"x0": (1, 1), "H": (1, 1), "c": (-1e9, -1)}, (1e9, 1)),
        ({"x0": (1, 1), "H": (1, 1), "c": (0, -1), "eq": [(1, 0, 1e4)]}, (1e4, 1)),
        ({"x0": (6e-17, 1), "H": (1, 1), "c": (0, -1), "ineq": [(-1, 0, 0, 0, -1)]}, (1, 1)),
        (
            {"x0": (1e-10, 1e-15), "H": (1, 1), "c": (0, -1), "ineq": [(-1, 0, 0, 0, -1e5)]},
            (1e5, 1),
        ),
        ({"x0": (3, 1e3), "H": (1, 1), "c": (-1, -1e3), "bounds": (0, INF)}, (1, 1e3)),
    ],
)
def test_solutions_far_from_the_scale_of_the_start(case, answer, dtype):
    sol = solve_plane(**case, dtype=dtype)
    assert sol.status is fo.Status.OPTIMAL
    assert_allclose(sol.x, answer, rtol=1e-5 if dtype is np.float64 else 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "answer"),
    [
        ({"H": (1, 1), "c": (-5e4, -1), "bounds": (0, [6e4, INF])}, (5e4, 1)),
        ({"c": (-1, 0), "eq": [(1, -1, 0)], "ineq": [(1, -0.9995, 0, 0, 1)]}, (2e3, 2e3)),
    ],
)
def test_bounded_problems_beyond_the_accuracy_of_float32_are_not_misjudged_in_it(case, answer):
    sol = solve_plane((0, 0), **case)
    assert sol.success
    assert_allclose(sol.x, answer, rtol=1e-5)
    rough = solve_plane((0, 0), **case, dtype=np.float32)
    assert rough.status not in (fo.Status.UNBOUNDED, fo.Status.INFEASIBLE)
    assert not rough.success or np.allclose(rough.x, answer, rtol=0.05)


def test_a_linear_program_whose_solution_is_far_from_the_bounds_where_it_starts():
    problem = fo.Problem(lambda x, c, A, b: c @ x, lambda x, c, A, b: A @ x - b, bounds=(0, None))
    for seed in range(3):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(20, 50))
        b, c = A @ rng.random(50), A.T @ rng.normal(size=20) + rng.random(50)
        sol = fo.solve(problem, np.zeros(50), args=(c, A, 1e6 * b), max_steps=100, compile=False)
        assert sol.success
        least = scipy.optimize.linprog(c, A_eq=A, b_eq=b).fun
        assert_allclose(sol.objective, 1e6 * least, rtol=1e-6)


def test_an_objective_whose_terms_cancel():
    """Rounding in the expanded square hides the last gains from the merit, but not from ‖R‖."""
    rng = np.random.default_rng(0)
    A, centre = rng.normal(size=(30, 5)), 100 * rng.normal(size=5)
    b = A @ centre + rng.normal(size=30)

    def objective(x):
        return x @ (A.T @ A) @ x - 2 * (b @ A) @ x + b @ b + jnp.sum(jnp.cosh((x - centre) / 3))

    problem = fo.Problem(objective)
    for x0 in centre + 3 * rng.normal(size=(20, 5)):
        sol = fo.solve(problem, x0, max_steps=10, compile=False)
        assert sol.success
        assert_allclose(jax.grad(objective)(sol.x), 0, atol=1e-5)


def test_a_large_variable_does_not_hide_a_small_one():
    sol = solve_plane((3, 1e8), H=(1, 1), c=(-1, -1e8), bounds=(0, INF))
    assert sol.success
    assert_allclose(sol.x, (1, 1e8), rtol=1e-4)


@pytest.mark.parametrize(("dtype", "cost"), [(np.float32, 1e5), (np.float32, 1e7), (float, 1e15)])
def test_a_huge_cost_on_an_unused_variable_does_not_hide_the_others(dtype, cost):
    for x0 in ((0, 0), (3, 3)):
        sol = solve_plane(x0, c=(1, cost), ineq=[(-1, -1, 0, 0, -1)], bounds=(0, INF), dtype=dtype)
        assert sol.success
        assert_allclose(sol.objective, 1, atol=5e-3 if dtype is np.float32 else 1e-7)


def test_a_ray_of_an_infeasible_problem_is_not_unboundedness():
    sol = solve_plane((0, 0), c=(-1, -1), ineq=[(-1, 1, 0, 0, -1), (1, -1, 0, 0, 0)])
    assert sol.status is fo.Status.INFEASIBLE


def test_an_overflowing_constraint_and_an_infinite_slope_at_a_fixed_variable():
    problem = fo.Problem(
        lambda x: jnp.sqrt(x[0]) - x[1],
        ineq=lambda x: jnp.exp(x[1] / 1000) - 2,
        bounds=(0, [0, INF]),
    )
    sol = fo.solve(problem, [0, 0])
    assert sol.success
    assert_allclose(sol.x, [0, 1000 * np.log(2)])


def test_unused_variable():
    sol = solve_plane((1, 0), c=(-1, 0), bounds=(-1, 1))
    assert sol.success
    assert_allclose(sol.objective, -1, atol=1e-8)


def test_tiny_box():
    sol = solve_plane((1e-12, 0), c=(1e12, 0), bounds=([5e-13, 0], [1.5e-12, 0]))
    assert sol.success
    assert_allclose(sol.objective, 0.5, rtol=1e-7)


def test_a_magnified_constraint_is_met_in_its_own_units():
    row = 1e10 * np.array([1 / 3, 1 / 7, 0.9])
    sol = solve_plane((0, 0), H=(1, 1), eq=[row])
    assert_allclose(sol.x, row[:2] * row[2] / (row[:2] @ row[:2]), rtol=1e-7)
    assert sol.success == (sol.residuals.feasibility <= 1e-8)
    sol = solve_plane((0, 0), H=(1, 1), ineq=[(-1e10, 0, 0, 0, -1e10)])
    assert sol.success
    assert 1e10 * (1 - sol.x[0]) <= 1e-8


def test_unbounded_at_a_finite_point_is_no_success():
    problem = fo.Problem(lambda x: jnp.log(x[0] - 3), ineq=lambda x: 3 - x)
    assert not fo.solve(problem, [3.1]).success


def test_undeclared_domain():
    problem = fo.Problem(
        lambda x: jnp.sum(x * jnp.log(x)),
        eq=lambda x: [jnp.sum(x) - 1, jnp.arange(1, 7) @ x - 4.5],
    )
    # From the second start the first Newton step leaves the domain, and must be shortened.
    for x0 in ([0.04, 0.08, 0.1, 0.15, 0.25, 0.35], [5.0, 1, 0.1, 0.1, 1, 0.1]):
        sol = fo.solve(problem, x0)
        assert sol.success
        assert_allclose(sol.objective, -1.613581098, atol=1e-8)
    sol = fo.solve(problem, [-1.0] * 6)
    assert sol.status is fo.Status.BAD_START
    assert_allclose(sol.x, -1)


def test_more_equalities_than_variables():
    def eq(x):
        return [x[1] - 1, 2 * x[0] + 3 * x[1] - 1, 4 * x[0] + 5 * x[1] - 1]

    sol = fo.solve(fo.Problem(rosenbrock, eq), [1.0, 1.0])
    assert sol.success
    assert_allclose(sol.x, [-1, 1], atol=1e-7)


def test_fixed_variable():
    sol = fo.solve(fo.Problem(rosenbrock, bounds=([0, 0, 2], [10, 10, 2])), [2, 2, 2])
    assert sol.success
    assert sol.x[2] == 2
    assert_allclose(sol.objective, 0.2070047115, atol=1e-9)
    pressure = sol.multipliers.lower - sol.multipliers.upper
    assert_allclose(pressure, scipy.optimize.rosen_der(np.asarray(sol.x)), atol=1e-6)


def test_flat_objective():
    problem = fo.Problem(
        lambda x: -0.05 * x[0] ** 0.64 - 0.4 * x[1] ** 0.36,
        eq=lambda x: x[0] + x[1] - 5000,
        bounds=(0, 5000),
    )
    sol = fo.solve(problem, [2500, 2500])
    assert sol.success
    assert_allclose(sol.x[0], 3901.6915, atol=1e-3)


def test_tiny_objective():
    t = np.linspace(1, 2, 100)

    def peak(x):
        return x[0] * jnp.exp(-((t - x[1]) ** 2) / (2 * x[2] ** 2))

    truth = np.array([1.2e-8, 1.4, 0.11])
    data = peak(truth)
    sol = fo.solve(fo.Problem(lambda x: jnp.sum((peak(x) - data) ** 2)), [1.5e-8, 1.6, 0.2])
    assert sol.success
    assert_allclose(np.abs(sol.x), truth, rtol=1e-6)


def test_scale_unseen_at_the_start():
    sol = fo.solve(fo.Problem(lambda x: x**5, ineq=lambda x: 1000 - x), 0)
    assert sol.success
    assert_allclose(sol.x, 1000, rtol=1e-8)


def test_saddles_of_the_violation_are_not_called_infeasible():
    def eq(x, cubic):
        return jnp.where(cubic, x[0] * x[1] ** 2 - 2, x[1] ** 2 / 16 - x[0] ** 2 / 9 - 1)

    problem = fo.Problem(lambda x, cubic: x @ x, eq)
    for cubic, answer in ((0, [0, 4]), (1, [1, 2**0.5])):
        sol = fo.solve(problem, [0.0, 0.0], args=(cubic,))
        assert sol.success
        assert_allclose(np.abs(sol.x), answer, atol=1e-6)


@pytest.mark.parametrize("x64", [False, True])
def test_float32(x64):
    with jax.enable_x64(x64):
        sol = fo.solve(fo.Problem(rosenbrock), np.array([1.3, 0.7, 0.8, 1.9, 1.2], np.float32))
    assert sol.success
    assert {leaf.dtype.name for leaf in jax.tree.leaves(sol)} == {"float32", "int32", "bool"}
    assert_allclose(np.asarray(sol.x), 1, atol=1e-4)


def test_a_start_far_out_in_the_tail_of_a_bell():
    """HS54. One step needs a shift of 1e64, which must not freeze the later ones."""

    def bell(x):
        x1, x2, x3, x4, x5, x6 = x
        pair = (x1 - 1e4) ** 2 / 6.4e7 + (x1 - 1e4) * (x2 - 1) / 2e4 + (x2 - 1) ** 2
        h = pair / 0.96 + (x3 - 2e6) ** 2 / 4.9e13 + (x4 - 10) ** 2 / 2.5e3
        return -jnp.exp(-(h + (x5 - 1e-3) ** 2 / 2.5e-3 + (x6 - 1e8) ** 2 / 2.5e17) / 2)

    bounds = [0, -10, 0, 0, -1, 0], [2e4, 10, 1e7, 20, 1, 2e8]
    problem = fo.Problem(bell, eq=lambda x: x[0] + 4e3 * x[1] - 1.76e4, bounds=bounds)
    x0 = np.array([6e3, 1.5, 4e6, 2, 3e-3, 5e7])
    x0 += 0.1 * np.maximum(1, x0) * np.random.default_rng(54).normal(size=6)
    sol = fo.solve(problem, x0)
    assert sol.success
    assert_allclose(sol.objective, -np.exp(-27 / 280), rtol=1e-7)


def solve_catalyst(intervals, is_explicit=False):
    """Gunn and Thomas's mixing of catalysts, by the trapezoidal rule or by Euler's."""

    def dynamics(v):
        (a, b), u = v["x"].T, v["u"]
        rates = jnp.stack([u * (10 * b - a), u * (a - 10 * b) - (1 - u) * b], axis=1)
        mean = rates[:-1] if is_explicit else (rates[1:] + rates[:-1]) / 2
        return jnp.diff(v["x"], axis=0) - mean / intervals, v["x"][0] - np.array([1, 0])

    bounds = {"x": -np.inf, "u": 0}, {"x": np.inf, "u": 1}
    start = {"x": np.tile([1.0, 0], (intervals + 1, 1)), "u": np.zeros(intervals + 1)}
    return fo.solve(fo.Problem(lambda v: v["x"][-1].sum() - 1, dynamics, bounds=bounds), start)


@pytest.mark.parametrize("intervals", [250, 1700, pytest.param(4000, marks=pytest.mark.slow)])
def test_a_singular_arc_takes_few_steps_on_any_mesh(intervals):
    """IPOPT takes at least 14 steps."""
    sol = solve_catalyst(intervals)
    assert sol.success and sol.steps <= 2 * 14 + 20
    assert_allclose(sol.objective, -0.048056, rtol=1e-4)


@pytest.mark.slow
def test_a_control_that_switches_hundreds_of_times_settles():
    """Euler's rule makes the arc a saddle, so the minima switch between the bounds all along it."""
    sol = solve_catalyst(1500, is_explicit=True)
    assert sol.success and np.mean(np.abs(sol.x["u"] - 0.5) > 0.49) > 0.99
    assert_allclose(sol.objective, -0.048056, rtol=2e-3)
