"""Parameters that vary over a batch or carry derivatives, on a flow with a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import flowopt as fo

# The exterior flow is ẋ = -τ(t)x, so log x(t) = -∫τ from x(0) = 1.
LINE = fo.Problem(None, eq=lambda x: x)
RATES = np.array([0.5, 1.0, 2.0])
SCHEDULES = {
    "built in": lambda rate: fo.schedules.Exponential(rate=rate),
    "lambda": lambda rate: lambda t: jnp.exp(rate * t),
}


@pytest.mark.parametrize("kind", SCHEDULES)
def test_a_rate_varies_over_a_batch(kind):
    sols = fo.solve_batch(LINE, [1.0], fo.ExteriorFlow(SCHEDULES[kind](RATES)), t1=1.0)
    assert_allclose(np.log(sols.x[:, 0]), -np.expm1(RATES) / RATES, rtol=1e-5)


def test_a_step_size_a_cap_and_an_exponent_vary_with_the_starts():
    starts, first, caps, powers = RATES[:, None], RATES / 10, RATES + 0.6, RATES + 1.5
    tau = fo.schedules.Capped(fo.schedules.Exponential(), caps)
    flow = fo.ExteriorFlow(tau, fo.penalties.Power(powers))
    sols = fo.solve_batch(LINE, starts, flow, fo.Euler(fo.step_sizes.Harmonic(first)), max_steps=6)
    x, t = starts[:, 0], 0
    for s in range(6):
        step = first / (1 + s)
        x, t = x - step * np.minimum(np.exp(t), caps) * x ** (powers - 1), t + step
    assert_allclose(sols.x[:, 0], x)


def test_the_derivative_reaches_what_a_lambda_closes_over():
    def by_flowopt(rate, size):
        flow, steps = fo.ExteriorFlow(SCHEDULES["lambda"](rate)), fo.Euler(lambda s: size)
        return fo.solve(LINE, 1.0, flow, steps, t1=1.0, max_steps=5).x

    def by_hand(rate, size):
        times = size * np.arange(4)
        return jnp.prod(1 - jnp.diff(times, append=1) * jnp.exp(rate * times))

    found, expected = (jax.grad(end, (0, 1))(0.7, 0.3) for end in (by_flowopt, by_hand))
    assert_allclose(found, expected)


def test_a_derivative_that_lacks_only_t1_says_so():
    def end(rate):
        return fo.solve(LINE, 1.0, fo.ExteriorFlow(SCHEDULES["lambda"](rate))).x

    with pytest.warns(UserWarning, match="Give `t1`"):
        jax.eval_shape(jax.grad(end), 1.0)


def test_a_sweep_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="`flow.T` has 3 values.*solve_batch"):
        fo.solve(LINE, [1.0], fo.MaxMinFlow(RATES))
    with pytest.raises(ValueError, match="sizes differ.*flow.T"):
        fo.solve_batch(LINE, np.ones((2, 1)), fo.MaxMinFlow(RATES))
