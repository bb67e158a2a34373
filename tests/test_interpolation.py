"""`Trajectory.evaluate`, against closed forms and runs that are saved at the same times."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import flowopt as fo

DISC, START, *_ = fo.examples.disc
BOWL = fo.Problem(lambda x, rate: rate * (x["a"] ** 2 + x["b"] @ x["b"]) / 2)
FLOW, TIMES = fo.ExteriorFlow(), np.linspace(0, 4, 23)


def start(a):
    return {"a": a, "b": jnp.stack([a, -2 * a], axis=-1)}


@pytest.mark.parametrize(
    "stepping",
    [
        fo.Adaptive(),
        pytest.param(fo.Adaptive(diffrax.Dopri8()), marks=pytest.mark.slow),
        pytest.param(fo.Euler(0.01), marks=pytest.mark.slow),
    ],
)
def test_it_gives_what_saving_at_those_times_does(stepping):
    path = fo.solve(DISC, START, FLOW, stepping, t1=4.0, save=True).trajectory
    found = pickle.loads(pickle.dumps(path)).evaluate(TIMES)
    saved = fo.solve(DISC, START, FLOW, stepping, save=TIMES).trajectory
    assert_allclose(found.x, saved.x, atol=1e-12)
    assert_array_equal([found.t, found.evaluations], [TIMES, saved.evaluations])
    for name in ("objective", "merit", "parameters", "multipliers"):
        for ours, theirs in zip(*(jax.tree.leaves(getattr(p, name)) for p in (found, saved))):  # noqa: B905
            assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)
    assert_allclose(found.kkt_error, saved.kkt_error, rtol=0.1)
    assert_array_equal(path.evaluate(path.t).x, path.x)
    assert path.evaluate(1.0).x.shape == (2,)


def test_a_batch_is_nan_where_an_instance_has_ended():
    rates = np.array([1.0, 0.5, 100.0])
    paths = fo.solve_batch(BOWL, start(np.ones(3)), FLOW, args=(rates,), save=True).trajectory
    found, exact = paths.evaluate(TIMES[::-1]), np.exp(-rates[:, None] * TIMES[::-1])
    exact[2, TIMES[::-1] > paths.t[2, -1]] = np.nan
    assert np.isnan(exact).any()
    assert_allclose(found.x["b"], start(exact)["b"], rtol=1e-5, atol=1e-9)
    assert_allclose(found.objective, 3 * rates[:, None] * exact**2, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_it_has_derivatives_under_jit():
    def place(rate, t):
        sol = fo.solve(BOWL, start(1.0), FLOW, args=(rate,), t1=2.0, save=True, max_steps=60)
        return sol.trajectory.evaluate(t).x["a"]

    slopes = jax.jit(jax.grad(place, (0, 1)))(0.5, 1.3)
    assert_allclose(slopes, -np.array([1.3, 0.5]) * np.exp(-0.65), rtol=1e-4)


def test_a_state_that_jumps_is_interpolated_from_after_its_jump():
    class Stopwatch(fo.FieldFlow):
        def start(self, at):
            return {"lap": 0.0}

        def velocity(self, t, at, state):
            return -at.gradient, {"lap": 1.0}

        def reset(self, t, at, state):
            return {"lap": 0.0}

    path = fo.solve(DISC, START, Stopwatch(), fo.Euler(0.25), t1=1.0, save=True).trajectory
    assert_allclose(path.evaluate([0.3, 0.5, 0.9]).parameters["lap"], [0.05, 0.25, 0.15])


def test_newtons_steps_are_joined_by_lines_and_what_is_unknown_is_refused():
    path = fo.solve(DISC, START, save=True).trajectory
    assert_allclose(path.evaluate(1.25).x, 0.75 * path.x[1] + 0.25 * path.x[2])
    with pytest.raises(ValueError, match="For a longer run"):
        path.evaluate([1.0, 99.0])
    with pytest.raises(ValueError, match="Solve with `save=True`"):
        path.evaluate([1.0]).evaluate([1.0])
    thinned = fo.solve(DISC, START, FLOW, fo.Euler(1e-4), t1=1.0, save=True).trajectory
    with pytest.raises(ValueError, match="thinned"):
        thinned.evaluate(0.12345)
