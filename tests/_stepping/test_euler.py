import convex
import numpy as np
import pytest
import scipy.integrate
from convex import GENERAL, INEQUALITIES, ORIGIN, random_case, seeds
from hypothesis import given
from numpy.testing import assert_allclose

import flowopt as fo


def descent(x, tau, case):
    return -convex.gradient(x, case.data) - tau * convex.penalty_gradient(x, case.data)


def exterior(case, sizes, schedule=None, **options):
    flow = fo.ExteriorFlow(tau=schedule or fo.schedules.Power(1.0, 2.0))
    return convex.on_host(
        fo.solve(GENERAL, ORIGIN, flow, fo.Euler(sizes), args=case.args, save=True, **options)
    )


@given(seeds)
def test_equation_3(seed):
    case = random_case(seed)
    sol = exterior(case, fo.step_sizes.Power(0.01), max_steps=50)
    xs, ts = [ORIGIN], [0.0]
    for s in range(50):
        alpha = 0.01 / np.sqrt(1 + s)
        xs.append(xs[-1] + alpha * descent(xs[-1], (1 + ts[-1]) ** 2, case))
        ts.append(ts[-1] + alpha)
    assert_allclose(sol.trajectory.x, xs, atol=1e-13)
    assert_allclose(sol.trajectory.t, ts, atol=1e-15)
    assert sol.status is fo.Status.MAX_STEPS


def own_sizes(s):
    return 0.01 / (1 + 0.01 * s)


@given(seeds)
def test_equation_21(seed):
    case, x, tau = random_case(seed), np.ones(4), 0.0
    sol = fo.solve(
        GENERAL, x, fo.MaxMinFlow(2.0), fo.Euler(own_sizes), args=case.args, max_steps=80
    )
    for s in range(80):
        rise = convex.penalty(x, case.data) * (2 - tau)
        x, tau = x + own_sizes(s) * descent(x, tau, case), tau + own_sizes(s) * rise
    assert_allclose(sol.x, x, atol=1e-12)
    assert_allclose(sol.parameters["tau"], tau, atol=1e-12)


def test_first_order_approach_to_the_trajectory():
    case = random_case(3)
    exact = scipy.integrate.solve_ivp(
        lambda t, x: descent(x, (1 + t) ** 2, case), (0, 0.5), ORIGIN, rtol=1e-11, atol=1e-12
    ).y[:, -1]
    errors = np.array(
        [np.linalg.norm(exterior(case, a, t1=0.5).x - exact) for a in (1e-3, 5e-4, 2.5e-4)]
    )
    assert_allclose(errors[:-1] / errors[1:], 2, rtol=0.1)


def test_long_runs_are_thinned_and_not_cut_short():
    for steps in (4094, 4095, 4096, 8189, 8190, 9001, 40_003):
        sol = exterior(random_case(3), 2.0**-17, t1=steps * 2.0**-17)
        kept = np.asarray(sol.trajectory.t) * 2**17
        assert (kept[0], kept[-1], sol.steps) == (0, steps, steps)
        assert 2047 < len(kept) <= 4096
        assert 1 <= np.diff(kept).min() <= np.diff(kept).max() <= 1 + steps / 2047
        assert_allclose(sol.trajectory.x[-1], sol.x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "schedule", [fo.schedules.Exponential(), fo.schedules.Power(1.0, 2.0)], ids=type
)
def test_matched_steps_converge(schedule):
    case = convex.rosen_suzuki()
    sol = exterior(case, fo.step_sizes.matched(schedule, 0.01), schedule)
    assert_allclose(sol.x, case.x, atol=5e-3)


@pytest.mark.slow
def test_steps_that_satisfy_4_may_overflow():
    sol = exterior(convex.rosen_suzuki(), fo.step_sizes.Power(0.04), fo.schedules.Exponential())
    assert sol.status is fo.Status.DIVERGED
    assert np.isfinite(sol.trajectory.x).all()
    assert_allclose(sol.trajectory.x[-1], sol.x)
    assert len(sol.trajectory.t) > 10


def test_a_step_out_of_the_interior_ends_the_run():
    case = convex.rosen_suzuki()
    sol = fo.solve(
        INEQUALITIES, ORIGIN, fo.ProjectedFlow(), fo.Euler(0.05), args=case.args, save=True
    )
    assert sol.status is fo.Status.DIVERGED
    assert np.all(convex.along(convex.ineq, sol.trajectory.x, case.data) < 0)


def on_the_disc(sizes, **options):
    return fo.solve(*fo.examples.disc[:2], fo.ExteriorFlow(1.0), fo.Euler(sizes), **options)


def test_an_array_gives_just_its_steps():
    sizes = np.array([0.1, 0.05, 0.2])
    sol = on_the_disc(sizes, save=True)
    assert_allclose(sol.trajectory.t, np.cumsum([0, *sizes]))
    assert_allclose(sol.x, [2, 1] + np.prod(1 - sizes) * (fo.examples.disc.x0 - [2, 1]))


def test_the_index_acts_as_a_number():
    def sizes(s):
        return (2**-s + (1 + s) ** -1 + (1 + s**9) ** (-1 / 9)) / 100

    assert_allclose(on_the_disc(sizes, max_steps=40).t, sum(map(sizes, range(40))))


def test_an_infinite_step_names_condition_4():
    sol = on_the_disc(lambda s: 1 / s, t1=1.0)
    assert (sol.status, sol.steps) == (fo.Status.DIVERGED, 0)
    assert "condition (4)" in sol.message
