import re

import numpy as np
import pytest
from drawn import no_style_changes, texts  # noqa: F401
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt.plot._rates import fit_rate

T = np.linspace(0, 200, 801)


@given(st.floats(0.3, 2), st.integers(-14, -4), st.booleans())
def test_an_exponential_is_found_above_any_floor(rate, floor, is_noisy):
    noise = np.random.default_rng(0).random(T.size) if is_noisy else 1
    found = fit_rate(T, np.exp(-rate * T) + 10.0**floor * noise)
    assert not found.is_power
    assert_allclose(found.slope, -rate, rtol=0.03)


@given(st.floats(0.3, 3))
def test_a_power_law_is_found(power):
    t = np.append(0, np.geomspace(0.01, 1e5, 100))
    found = fit_rate(t, (1 + t) ** -power)
    assert found.is_power
    assert_allclose(found.slope, -power, rtol=0.02)


@pytest.mark.parametrize(
    "error", [np.exp(-3 * T) + 1e-5 * np.exp(-T / 20), np.exp(-T / 20) * np.abs(np.cos(T / 2))]
)
def test_the_slowest_mode_and_the_envelope_give_the_rate(error):
    assert_allclose(fit_rate(T, error).slope, -0.05, rtol=0.02)


@pytest.mark.parametrize(
    "error", [0.9 ** (2.0 ** np.arange(10)), np.ones(9), np.exp(T), np.zeros(3)]
)
def test_no_rate_is_invented(error):
    assert fit_rate(np.arange(len(error)), error) is None


@pytest.mark.slow
def test_a_label_gives_the_rate_in_time_and_in_steps():
    bowl = fo.Problem(lambda x: x @ (np.array([0.5, 4]) * x) / 2)
    sol = fo.solve(bowl, [1.0, 1.0], fo.ExteriorFlow(), fo.Euler(0.2), save=True)
    for ax, letter, rate in (
        (fo.plot.convergence(sol, fit=True).axes[0], "t", -np.log(0.9) / 0.2),
        (fo.plot.compare(sol, fit=True), "k", -np.log(0.9)),
    ):
        assert ax.get_xscale() == "linear"
        label = re.fullmatch(rf"exp\(−([\d.]+) {letter}\)", *texts(ax))
        assert_allclose(float(label[1]), rate, rtol=0.01)
