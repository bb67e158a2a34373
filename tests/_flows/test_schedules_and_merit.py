"""Schedules of the user's own, and the merit along a run."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import flowopt as fo

DISC = fo.examples.disc


def test_an_own_exponential_ends_as_the_default_does():
    # The second variable is so slow that an unchecked τ would overflow before it arrived.
    slow = fo.Problem(lambda x: x[0] + 1e-3 * (x[1] - 1) ** 2, ineq=lambda x: -x[0])
    own, default = (
        fo.solve(slow, [1.0, 0.0], fo.ExteriorFlow(tau)) for tau in (lambda t: jnp.exp(t), None)
    )
    assert own.success
    assert own.t > 1000
    assert_allclose(own.parameters["tau"], default.parameters["tau"])
    assert_allclose(own.x, [0, 1], atol=1e-3)


@pytest.mark.parametrize(
    ("flow", "said"),
    [
        (fo.ExteriorFlow(lambda t: 1 / (1 + t)), "τ falls, which breaks condition (8)"),
        (fo.ProjectedFlow(lambda t: t), "τ(0) is not positive, which breaks condition (22)"),
    ],
    ids=["falls", "zero"],
)
def test_a_broken_condition_is_named(flow, said):
    assert said in fo.solve(DISC.problem, DISC.x0, flow, t1=1.0).message


@pytest.fixture(scope="module")
def exterior():
    return fo.solve(DISC.problem, DISC.x0, fo.ExteriorFlow(), save=True)


def test_the_merit_is_the_penalty_function_and_obeys_its_theorem(exterior):
    run = exterior.trajectory
    x, tau = np.asarray(run.x), np.exp(run.t)
    violation = np.maximum(np.sum(x**2, axis=1) - 1, 0)
    assert_allclose(run.merit, np.sum((x - [2, 1]) ** 2, axis=1) / 2 + tau * violation**2 / 2)
    assert np.all(run.merit >= DISC.objective - DISC.ineq_multipliers**2 / 2 / tau - 1e-12)
    assert "breaks" not in exterior.message
    assert fo.solve(DISC.problem, DISC.x0, save=True).trajectory.merit is None


def test_the_residuals_along_a_run_have_no_floor_from_the_integrator(exterior):
    """On the disc the true stationarity is the angle between x and the way to (2, 1)."""
    run = exterior.trajectory
    late = np.asarray(run.t) > 12
    assert np.abs(run.x[late] @ np.array([1, -2])).max() < 1e-8
    assert run.residuals.stationarity[late].max() < 1e-8


def test_a_level_objective_is_no_sign_of_rest():
    sol = fo.solve(fo.Problem(None, eq=lambda x: x), [1.0], fo.ExteriorFlow(2.0), save=True)
    assert sol.success
    assert np.all(sol.trajectory.lower_bound <= 0)
