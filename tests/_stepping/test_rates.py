"""The default integration keeps a path's true rate and time of arrival."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import flowopt as fo

BOWL = fo.Problem(lambda x, centre, rate: rate * jnp.sum((x - centre) ** 2) / 2)
AWAY = np.array([4.0, 3.0])


class Rescaled(fo.FieldFlow):
    """On a round bowl of rate 1 it arrives at the time distance**power / power."""

    power: float

    def velocity(self, t, at, state):
        return -at.gradient / jnp.linalg.norm(at.gradient) ** self.power, {}


def test_the_safe_gradient_flow_arrives_when_a_tight_run_does():
    problem, x0, *_ = fo.examples.disc
    usual, tight = (
        fo.solve(problem, x0, fo.SafeGradientFlow(), fo.Adaptive(rtol=r)) for r in (None, 1e-12)
    )
    assert usual.success and tight.success
    assert_allclose(usual.t, tight.t, rtol=0.1)


@given(st.sampled_from([0.0, 1.0, -30.0]), st.floats(-2, 2))
def test_a_decay_keeps_its_rate_to_the_end(centre, exponent):
    rate = 10.0**exponent
    sol = fo.solve(BOWL, centre + AWAY, Rescaled(0.0), args=(centre, rate), save=True)
    path = sol.trajectory
    assert sol.success
    assert_allclose(path.kkt_error, rate * np.abs(path.x - centre).max(axis=1), rtol=1e-12)
    assert_allclose(np.log(4 * rate / path.kkt_error), rate * path.t, rtol=0.1, atol=1e-6)


@pytest.mark.parametrize("t1", [None, 60.0])
@pytest.mark.parametrize("centre", [0.0, 1.0])
@pytest.mark.parametrize("power", [0.5, 0.9])
def test_a_flow_that_arrives_in_finite_time_ends_there(power, centre, t1):
    sol = fo.solve(BOWL, centre + AWAY, Rescaled(power), args=(centre, 1.0), t1=t1, save=True)
    assert sol.success and sol.steps < 300
    assert_allclose(sol.t, 5**power / power, rtol=1e-3)


@pytest.mark.slow
def test_a_path_has_a_derivative_until_it_arrives():
    def end(centre, t1):
        return fo.solve(BOWL, AWAY, Rescaled(0.5), args=(centre, 1.0), t1=t1, max_steps=500).x

    def exact(centre, t1):
        distance = jnp.linalg.norm(AWAY - centre)
        return centre + (AWAY - centre) * (distance**0.5 - t1 / 2) ** 2 / distance

    before, after = jax.jit(jax.vmap(jax.jacfwd(end), (None, 0)))(1.0, np.array([2.0, 60.0]))
    assert_allclose(before, jax.jacfwd(exact)(1.0, 2.0), rtol=1e-4)
    assert np.isnan(after).all()


def test_a_path_that_slides_along_a_kink_ends_soon_and_says_why():
    class Signs(fo.FieldFlow):
        def velocity(self, t, at, state):
            return -jnp.sign(at.gradient), {}

    sol = fo.solve(BOWL, AWAY, Signs(), args=(1.0, 1.0))
    assert not sol.success and sol.steps < 300
    assert_allclose([sol.t, *sol.x], [2, 2, 1], rtol=1e-6)


def test_a_penaltys_error_falls_below_the_noise_in_its_multipliers():
    problem, x0, *_ = fo.examples.disc
    path = fo.solve(problem, x0, fo.ExteriorFlow(), save=True).trajectory
    # The violation at which the penalty τh²/2 balances the multiplier.
    expected = path.multipliers.ineq[-1, 0] / path.parameters["tau"][-1]
    assert_allclose(path.kkt_error[-1], expected, rtol=0.05)
