"""The manual's NumPy formulas, run as they stand there, give the solver's own findings."""

import re
from pathlib import Path

import convex
import numpy as np
import pytest
from convex import GENERAL, ORIGIN, random_case, seeds
from hypothesis import given
from numpy.testing import assert_allclose

import flowopt as fo

MANUAL = {}
PAGE = Path(__file__).parents[2] / "docs" / "stopping.md"
exec("".join(re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)), MANUAL)


def rows(x, multipliers, data):
    c = np.concatenate([convex.eq(x, data), convex.ineq(x, data)])
    return c, np.vstack([data.A, convex.ineq_jacobian(x, data)]), np.concatenate(multipliers[:2])


def by_the_manual(point, x0, data, tol):
    x = point.x
    c, J, y = rows(x, point.multipliers, data)
    H = data.H + 2 * np.diag(y[1:] @ data.Q)
    F, dF = convex.objective(x, data), convex.gradient(x, data)
    return np.array(MANUAL["residuals"](x, x0, F, dF, c, J, y, H, 1, tol))


@given(seeds)
def test_the_first_point_that_passes_the_formula_ends_the_run(seed):
    case, x0, seen = random_case(seed), 3 * np.random.default_rng(seed).normal(size=4), []
    sol = fo.solve(GENERAL, x0, args=case.args, callback=seen.append)
    assert sol.success
    expected = np.array([by_the_manual(point, x0, case.data, 1e-8) for point in seen])
    found = np.array([point.residuals for point in seen])
    assert_allclose(found[:-1], expected[:-1], rtol=1e-3, atol=1e-11)
    assert_allclose(found[-1], expected[-1], rtol=1e-3, atol=1e-10)
    assert (expected.max(axis=1) <= 1e-8).tolist() == [False] * (len(seen) - 1) + [True]


@pytest.mark.parametrize("flow", [fo.ExteriorFlow(), fo.MultiplierFlow()], ids=type)
def test_the_other_flows_pass_the_same_formula(flow):
    case = random_case(1)
    sol = convex.on_host(fo.solve(GENERAL, ORIGIN, flow, args=case.args, tol=1e-6))
    assert sol.success
    assert by_the_manual(sol, ORIGIN, case.data, 1e-6).max() <= 1e-6


@pytest.mark.slow
@given(seeds)
def test_an_infeasible_problem_comes_with_a_certificate(seed):
    case = random_case(seed)
    for less, is_infeasible in ((0, False), (100, True)):
        data = case.data._replace(d=case.data.d - less)
        sol = convex.on_host(fo.solve(GENERAL, ORIGIN, args=(data,)))
        assert (sol.status is fo.Status.INFEASIBLE) == is_infeasible
        found = MANUAL["seems_infeasible"](sol.x, ORIGIN, *rows(sol.x, sol.multipliers, data))
        assert found == is_infeasible


@pytest.mark.parametrize(("limit", "is_unbounded"), [(np.inf, True), (1e9, False)])
def test_an_unbounded_problem_has_a_ray(limit, is_unbounded):
    def objective(x):
        return x[1] ** 2 - x[0]

    def violation(x):
        return max(x[1] - x[0], x[0] - limit, 0)

    problem = fo.Problem(objective, ineq=lambda x: x[1] - x[0], bounds=(None, [limit, np.inf]))
    sol = convex.on_host(fo.solve(problem, [1.0, 0.0], save=True))
    assert (sol.status is fo.Status.UNBOUNDED) == is_unbounded
    x, step = sol.trajectory.x[-1], np.diff(sol.trajectory.x, axis=0)[-1] * [1, 0]
    assert MANUAL["falls_without_limit"](objective, violation, x, step, 1e-8) == is_unbounded
