"""Penalties, schedules and step sizes meet the conditions that they say they meet."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from flowopt import penalties, schedules, step_sizes


def derivatives(function, points):
    slope = jax.grad(function)
    all_three = jax.jit(jax.vmap(lambda v: [function(v), slope(v), jax.grad(slope)(v)]))
    return jax.device_get(all_three(np.array(points, float)))


@pytest.mark.parametrize(
    "psi",
    [penalties.Quadratic(), penalties.Cosh(), penalties.Power(2), penalties.Power(2.5)],
    ids=repr,
)
def test_condition_5(psi):
    value, slope, curvature = derivatives(psi, [0, 1e-3, 1, 30, 1e3])
    assert psi.satisfies(5) == (value[0] == slope[0] == 0 and curvature.min() > 0.1)
    assert np.isfinite([value, slope, curvature]).all()


@pytest.mark.parametrize(
    "phi",
    [penalties.Inverse(), penalties.Inverse(2), penalties.Inverse(0.5), penalties.Logarithmic()],
    ids=repr,
)
def test_condition_22_for_barriers(phi):
    y = -np.geomspace(1e-6, 10, 20)
    value, slope, _ = derivatives(phi, y)
    assert phi.satisfies(22) == np.all((value > 0) & (value <= -y * slope * (1 + 1e-12)))


@pytest.mark.parametrize(
    "phi",
    [penalties.QuadraticReciprocal(), penalties.Exponential(), penalties.QuadraticInverseSquare()],
    ids=repr,
)
def test_kort_and_bertsekas_properties(phi):
    t = np.array([-1e9, -3, -1e-9, 0, 2, 19.999999, 20.000001, 1e6])
    value, slope, curvature = derivatives(phi, t)
    assert_allclose([value[0], value[3], slope[3]], [-1, 0, 1], atol=1e-8)
    assert np.all(curvature[1:] > 0)
    assert 1e5 < slope[-1] < np.inf
    assert_allclose(
        [slope[2], curvature[2], slope[5]], [slope[3], curvature[3], slope[6]], rtol=1e-5
    )
    assert_allclose(phi._conjugate(jnp.array(slope[3:])), (slope * t - value)[3:], rtol=1e-9)


@pytest.mark.parametrize(
    "tau",
    [
        schedules.Exponential(), schedules.Exponential(3.0, 2.0), schedules.Exponential(rate=0.5),
        schedules.Exponential(rate=-1.0), schedules.Power(), schedules.Constant(2.0),
        schedules.Capped(schedules.Exponential(), 10.0),
    ],
)  # fmt: skip
def test_conditions_8_and_22_for_schedules(tau):
    value, slope, _ = derivatives(tau, np.linspace(0, 50, 11))
    assert tau.satisfies(8) == np.all((value > 0) & (value <= slope * (1 + 1e-12)))
    assert tau.satisfies(22) == np.all((value > 0) & (slope > 0))


def test_values():
    assert_allclose(schedules.Power(2.0, 3.0)(1.0), 16)
    assert_allclose(
        derivatives(schedules.Capped(jnp.exp, 5.0), [1, 1e3])[:2], [[np.e, 5], [np.e, 0]]
    )
    assert_allclose(step_sizes.Harmonic(0.6)(np.arange(3)), [0.6, 0.3, 0.2])
    assert step_sizes.Power(1.0, 0.5)(3) == 0.5
    assert step_sizes.Harmonic(0.6).satisfies(4)


@pytest.mark.parametrize("tau", [schedules.Exponential(2.0, 3.0), schedules.Power(2.0, 3.0)])
def test_matched_steps_keep_their_product_with_tau(tau):
    alpha = step_sizes.matched(tau, 0.01)(np.arange(100_000))
    assert_allclose(alpha * tau(np.cumsum(alpha) - alpha), 0.02, rtol=0.03)


@pytest.mark.parametrize(
    "arguments", [(0.0, 0.5), (-1.0, 0.5), (1.0, 0.0), (1.0, 1.1), (np.nan, 0.5)]
)
def test_step_sizes_that_break_4_are_refused(arguments):
    with pytest.raises(ValueError, match="`first`|condition \\(4\\)"):
        step_sizes.Power(*arguments)


def test_a_condition_that_does_not_apply_is_refused():
    with pytest.raises(ValueError, match="Ask for 8 or 22"):
        schedules.Power().satisfies(4)
