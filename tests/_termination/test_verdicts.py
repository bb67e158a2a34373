"""`INFEASIBLE` and `UNBOUNDED` are claimed only where they are true, and the messages help."""

import collections
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from fuzzing import planted
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._model.model import build_model
from flowopt._model.traced import TracedFunctions
from flowopt._termination.unboundedness import falls_without_limit


def total(names, count, **options):
    return sum((planted.tally(name, count, **options) for name in names), collections.Counter())


def test_planted_problems_singly():
    assert planted.is_reliable(total(planted.FAMILIES, 4))


@pytest.mark.slow
def test_planted_problems_in_a_batch():
    assert planted.is_reliable(total(["near_parallel", "conflict", "ray"], 100, in_batch=True))


@pytest.mark.slow
def test_no_false_verdict_in_float32():
    counts = total(["chain"], 12, dtype=np.float32) + total(["conflict"], 4, dtype=np.float32)
    assert not counts["false"] and counts["right"] >= 12


@pytest.mark.slow
def test_no_false_verdict_from_a_penalty_flow():
    flow, names = fo.ExteriorFlow(), ["near_parallel", "conflict", "ray"]
    counts = total(names, 4, flow=flow, max_steps=planted.FLOW_STEPS)
    assert not counts["false"] and counts["right"] >= 6


def test_the_rows_in_conflict_are_infeasible_by_themselves():
    for seed in range(5):
        d, start, _ = planted.conflict(np.random.default_rng(seed))
        sol = fo.solve(planted.CONVEX, start, args=(d,))
        eq, ineq = np.asarray(sol.multipliers.eq) != 0, np.asarray(sol.multipliers.ineq) != 0
        rows = d["G"][ineq], d["h"][ineq], d["A"][eq], d["b"][eq]
        assert scipy.optimize.linprog(0 * start, *rows, bounds=(None, None)).status == 2
        assert not ineq.all()


def test_many_rows_in_conflict_do_not_hide_one_bound():
    """A hundred steps of at most 0.01 cannot reach 2."""
    problem = fo.Problem(
        None,
        eq=lambda v: {"dynamics": jnp.diff(v["x"]) - 0.01, "start": v["x"][0] - v["y"]},
        ineq=lambda v: {"goal": 2 - v["x"][-1]},
        bounds=(None, {"x": np.inf, "y": 0.5}),
    )
    message = fo.solve(problem, {"x": np.zeros(101), "y": 0.0}).message
    assert re.search(r"100 entries of eq\['dynamics'\].*goal.*upper\['y'\]", message)


def test_poissons_equation_is_feasible():
    n = 3000
    sol = fo.solve(fo.Problem(None, eq=lambda u: jnp.diff(jnp.pad(u, 1), 2) + 1), np.zeros(n))
    assert sol.success
    assert_allclose(sol.x.max(), n * (n + 2) / 8, rtol=1e-4)


def test_a_nonconvex_conflict_is_tried_from_other_starts():
    """The violation has a local minimum at 1, beside the start, and its only root is near -2.1."""
    sol = fo.solve(fo.Problem(None, eq=lambda x: x**3 - 3 * x + 3, bounds=(-4, 9)), 1.5)
    assert sol.success
    assert_allclose(sol.x, np.roots([1, 0, -3, 3]).real.min())


def test_a_motor_that_is_too_weak_to_swing_a_pole_up():
    def rate(x, u):
        s, c = jnp.sin(x[1]), jnp.cos(x[1])
        cart = (u + 0.3 * s * (0.5 * x[3] ** 2 + 9.81 * c)) / (1 + 0.3 * s * s)
        pole = (-u * c - 0.15 * x[3] ** 2 * c * s - 1.3 * 9.81 * s) / (0.5 + 0.15 * s * s)
        return jnp.array([x[2], x[3], cart, pole])

    h, goal, limit = 0.0625, np.array([1, np.pi, 0, 0]), np.array([2, np.inf, np.inf, np.inf])
    step = jax.vmap(lambda x, u: x + h * rate(x + h / 2 * rate(x, u), u))
    problem = fo.Problem(
        lambda v: h * v["u"] @ v["u"],
        lambda v: [v["x"][0], step(v["x"][:-1], v["u"]) - v["x"][1:], v["x"][-1] - goal],
        bounds=({"x": -limit, "u": -1.5}, {"x": limit, "u": 1.5}),
    )
    sol = fo.solve(problem, {"x": np.linspace(0, 1, 41)[:, None] * goal, "u": np.zeros(40)})
    assert sol.status is fo.Status.INFEASIBLE
    assert "['u']" in sol.message


def test_a_thin_wedge_is_bounded():
    problem = fo.Problem(lambda x: -x[0], ineq=lambda x: [x[0] - x[1] - 1, x[1] - 0.99999 * x[0]])
    sol = fo.solve(problem, np.zeros(2))
    assert sol.success
    assert_allclose(sol.x[0], 1e5, rtol=1e-4)


@pytest.mark.parametrize("far", [1e3, 1e21, 1e30])
@pytest.mark.parametrize("slope", [1, 0])
def test_a_ray_from_a_far_feasible_point_must_pass_the_origin(far, slope):
    """A run that has been far out on the feasible side is on its way back, to minimise x."""
    model, _ = build_model(
        fo.Problem(jnp.sum, ineq=lambda x: -slope * x - 1), np.zeros(1), (), TracedFunctions
    )
    last, x, base, y = (jnp.array([value]) for value in (2e3, 1e3, far, 0.0))
    assert falls_without_limit(model, last, x, base, y, jnp.array(1e-8)) == (slope == 0)


def test_an_overflow_is_no_sign_of_unboundedness():
    sol = fo.solve(fo.Problem(lambda x: x**2 / 1000 - jnp.log(1 + jnp.exp(x))), 0.0)
    assert sol.success
    assert_allclose(sol.x, 500)


ROD = fo.Problem(
    lambda v, least: v["d"] ** 2,
    eq=lambda v, least: v["I"] - np.pi * v["d"] ** 4 / 64,
    ineq=lambda v, least: least - v["I"],
    bounds=({"d": 1e-4, "I": 0}, {"d": 0.1, "I": np.inf}),
)


@pytest.mark.slow
@pytest.mark.parametrize("least", [1e-7, 1e-9, 1e-10, 1e-12])
def test_a_rod_in_metres_is_right_or_blames_its_scale(least):
    right = (64 * least / np.pi) ** 0.25
    sol = fo.solve(ROD, {"d": 2 * right, "I": 16 * least}, args=(least,))
    assert abs(sol.x["d"] / right - 1) < 1e-3 if sol.success else "scale" in sol.message


LEFT_OVER = fo.Problem(
    lambda x, total: (x[0] - 1) ** 2 + (x[1] - 1) ** 2 + (x[2] - 2) ** 2,
    eq=lambda x, total: x[0] + x[1] - total,
    bounds=(0, None),
)


@pytest.mark.parametrize("compile", [False, True], ids=["host", "program"])
def test_what_rounding_left_in_the_data_is_no_tiny_quantity(compile):
    """The first total is zero but for rounding. The second is as small, but was meant."""
    residue, typed = (
        fo.solve(LEFT_OVER, np.ones(3), args=(np.float64(total),), compile=compile)
        for total in (100.1 + 200.2 - 300.3, -5.7e-14)
    )
    assert residue.success and not typed.success
    assert_allclose(residue.x, [0, 0, 2], atol=1e-7)


def test_the_constraints_lead_to_where_the_objective_is_defined():
    sol = fo.solve(fo.Problem(lambda x: x - jnp.log(x - 1.1), ineq=lambda x: 1.6 - x), 1.0)
    assert sol.success
    assert_allclose(sol.x, 2.1, rtol=1e-6)


@pytest.mark.parametrize("compile", [False, True], ids=["host", "program"])
def test_nan_in_args_is_named(compile):
    problem = fo.Problem(lambda x, data: jnp.sum((x - data) ** 2))
    sol = fo.solve(problem, 0.0, args=(np.array([1, np.nan]),), compile=compile)
    assert sol.status is fo.Status.BAD_START
    assert "`args` holds NaN" in sol.message


CAPPED = fo.Problem(
    lambda x, cap: jnp.sum((x - 3) ** 2), ineq=lambda x, cap: [x[0] - cap, x[1] - 5]
)


@pytest.mark.parametrize("gap", [0.01, 1.0, 30.0])
@pytest.mark.parametrize("bound", [-100.0, -1.0, 0.3, 7.0])
def test_a_conflict_with_a_bound_away_from_zero_is_found(bound, gap):
    """The multipliers grow until the barrier asks for a distance that x cannot hold."""
    bounds = np.array([bound, -np.inf]), np.array([np.inf, 0.5])
    problem = fo.Problem(CAPPED.objective, ineq=CAPPED.ineq, bounds=bounds)
    sol = fo.solve(problem, np.zeros(2), args=(bound - gap,), compile=False)
    assert sol.status is fo.Status.INFEASIBLE and sol.steps < 80
    assert np.allclose([sol.multipliers.ineq[0], sol.multipliers.lower[0]], 1)
