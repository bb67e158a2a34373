"""Noise, against Gibbs's density and a constrained least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from numpy.testing import assert_allclose

import flowopt as fo

# Each variable is a chain of its own, in a tilted double well with a wall at 1.
WELLS = fo.Problem(lambda x: jnp.sum((x**2 - 1) ** 2 + x / 2), ineq=lambda x: x - 1)
BOWL = fo.Problem(lambda x: x @ x / 2)
CHAINS, TAU = 4000, 20.0


def chains(temperature, t1=12.0, seed=0, **options):
    stepping = fo.Stochastic(0.004, temperature, seed=seed)
    return fo.solve(WELLS, np.zeros(CHAINS), fo.ExteriorFlow(TAU), stepping, t1=t1, **options)


@pytest.mark.slow
def test_the_density_tends_to_that_of_gibbs():
    x = np.linspace(-3, 3, 6001)
    merit = (x**2 - 1) ** 2 + x / 2 + TAU * np.maximum(x - 1, 0) ** 2 / 2
    ends = np.asarray(chains(0.7).x)

    def distance(temperature):
        mass = scipy.integrate.cumulative_trapezoid(np.exp(-merit / temperature), x, initial=0)
        return scipy.stats.kstest(ends, lambda v: np.interp(v, x, mass / mass[-1])).statistic

    # Kolmogorov's 99% bound for this many samples is 0.026.
    assert distance(0.7) < 0.026 < min(distance(0.5), distance(1.0))


def test_the_seed_alone_sets_the_noise():
    first = chains(0.7, 0.1).x
    assert np.array_equal(first, chains(0.7, 0.1, callback=lambda now: False).x)
    assert np.array_equal(first, chains(0.7, 0.1, seed=jax.random.key(0)).x)
    assert abs(np.corrcoef(first, chains(0.7, 0.1, seed=1).x)[0, 1]) < 0.06


@pytest.mark.slow
def test_each_instance_has_its_temperature_and_its_own_stream():
    temperatures, step = np.array([0, 0.5, 0.5, 2]), 0.5
    stepping = fo.Stochastic(np.full(60, step), temperatures)
    ends = np.asarray(fo.solve_batch(BOWL, np.ones(CHAINS), fo.ExteriorFlow(1.0), stepping).x)
    assert_allclose(ends.var(axis=1), temperatures / (1 - step / 2), rtol=0.08, atol=1e-20)
    assert abs(np.corrcoef(ends[1], ends[2])[0, 1]) < 0.06


def minibatch(key, A, b):
    rows = jax.random.randint(key, (8,), 0, len(b))
    return A[rows], b[rows]


def test_minibatches_under_condition_4_reach_a_constrained_least_squares():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 3))
    b = A @ [1, 2, -1] + rng.normal(size=200)
    kkt = np.block([[A.T @ A, np.ones((3, 1))], [np.ones(3), 0]])
    best = np.linalg.solve(kkt, np.append(A.T @ b, 1))[:3]
    fit = fo.Problem(lambda x, A, b: jnp.mean((A @ x - b) ** 2) / 2, eq=lambda x, *_: x.sum() - 1)
    stepping = fo.Stochastic(fo.step_sizes.Harmonic(0.2, delay=10), sample=minibatch)
    early, late = (
        fo.solve(fit, np.zeros(3), fo.ProjectedFlow(), stepping, args=(A, b), t1=t1)
        for t1 in (6.0, 16.0)
    )
    # The full gradient would have come within exp(-t).
    assert 1e-5 < np.abs(late.x - best).max() < 0.01 < np.abs(early.x - best).max()
    assert_allclose(late.objective, np.mean((A @ late.x - b) ** 2) / 2)


def test_a_bad_temperature_or_sample_is_named():
    sol = fo.solve(BOWL, [1.0], fo.ExteriorFlow(), fo.Stochastic(0.25, lambda t: 0.6 - t))
    assert (sol.status, sol.t) == (fo.Status.DIVERGED, 0.75)
    assert "temperature is negative" in sol.message
    with pytest.raises(TypeError, match="`sample` must return a tuple like `args`"):
        fo.solve(BOWL, [1.0], fo.ExteriorFlow(), fo.Stochastic(0.1, sample=lambda key: key))
