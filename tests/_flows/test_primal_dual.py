"""The default flow, against problems whose solutions are known by construction."""

import convex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex import GENERAL, ORIGIN, along, random_case, seeds
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import flowopt as fo

HS71 = fo.examples.hs71


@given(seeds, st.integers(-12, 12), st.integers(-6, 4), st.sampled_from([0, 1, 100]))
def test_any_start_and_any_scale(seed, objective_power, constraint_power, distance):
    case, a, b = random_case(seed), 10.0**objective_power, 10.0**constraint_power
    data = convex.Data(*(a * v for v in case.data[:2]), *(b * v for v in case.data[2:]))
    sol = fo.solve(GENERAL, distance * np.random.default_rng(seed).normal(size=4), args=(data,))
    assert sol.status is fo.Status.OPTIMAL
    assert_allclose(sol.x, case.x, atol=1e-6)
    assert_allclose(sol.multipliers.eq * b / a, case.eq, atol=1e-5)
    assert_allclose(sol.multipliers.ineq * b / a, case.ineq, atol=1e-5)


def test_a_warm_start_halves_the_steps():
    """With few exceptions, such as a new active set. After a gross change it still works."""
    halved = []
    for seed in range(60):
        case, rng = random_case(seed), np.random.default_rng(seed)
        first = fo.solve(GENERAL, ORIGIN, args=case.args)
        near = convex.Data(*(v * (1 + 0.01 * rng.choice([-1, 1], v.shape)) for v in case.data))
        for data in (random_case(seed + 1).data, near):
            cold, warm = (
                fo.solve(GENERAL, ORIGIN, args=(data,), warm_start=w) for w in (None, first)
            )
            assert warm.success
            assert warm.steps <= 4 * cold.steps
            assert_allclose(warm.x, cold.x, atol=1e-6)
        halved.append(2 * warm.steps <= cold.steps)
    assert np.mean(halved) >= 0.9


@pytest.mark.slow
def test_the_residual_decays_exponentially_along_the_traced_flow():
    for seed in range(5):
        case, tight = random_case(seed), fo.Adaptive(rtol=1e-10)
        sol = fo.solve(GENERAL, ORIGIN + 1, stepping=tight, args=case.args, save=True)
        path = convex.on_host(sol.trajectory)
        dual = along(convex.gradient, path.x, case.data) + path.multipliers.eq @ case.data.A
        dual += np.einsum(
            "tij,ti->tj", along(convex.ineq_jacobian, path.x, case.data), path.multipliers.ineq
        )
        assert_allclose(dual, np.outer(np.exp(-path.t), dual[0]), atol=1e-6)
        assert sol.success
        assert_allclose(sol.x, case.x, atol=1e-6)


def test_every_block_of_the_residual_decays_along_the_field():
    flow = fo.PrimalDualFlow()

    def residual(state):
        x, p = state
        weights = p["constraint_weights"]

        def constraints(x):
            return weights * jnp.array(HS71.problem.eq(x) + HS71.problem.ineq(x))

        pull = jax.grad(
            lambda x: p["objective_weight"] * HS71.problem.objective(x) + p["y"] @ constraints(x)
        )(x)
        primal = constraints(x) + p["s"] + p["sigma"] * (p["shift"] - p["y"])
        products = jnp.hstack([p["s"][1] * p["y"][1], (x - 1) * p["z"][0], (5 - x) * p["z"][1]])
        return jnp.hstack([pull - p["z"][0] + p["z"][1], primal, products - p["mu"]])

    @jax.jit
    def residual_and_rate():
        x, p = flow.init(HS71.problem, HS71.x)
        state = x, p | {"z": 30 * p["z"], "shift": p["y"] + 0.1}
        return jax.jvp(residual, (state,), (flow.field(HS71.problem, HS71.x)(0.0, state, ()),))

    value, rate = residual_and_rate()
    assert_allclose(rate, -value, atol=1e-10)


def test_functions_are_never_evaluated_outside_the_bounds():
    seen = []

    def objective(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return HS71.problem.objective(x)

    problem = fo.Problem(objective, HS71.problem.eq, HS71.problem.ineq, (1, np.full(4, 5.0)))
    for upper, status in ((5.0, fo.Status.OPTIMAL), (2.0, fo.Status.INFEASIBLE)):
        for x0 in np.random.default_rng(0).uniform(-5, 10, (5, 4)):
            seen.clear()
            sol = fo.solve(
                fo.Problem(objective, problem.eq, problem.ineq, (1, np.full(4, upper))), x0
            )
            assert sol.status is status
            assert 1 <= np.min(seen) <= np.max(seen) <= upper


def test_float32_with_constraints():
    with jax.enable_x64(False):
        for case in (convex.rosen_suzuki(), *map(random_case, range(20))):
            sol = fo.solve(GENERAL, ORIGIN, args=case.args)
            assert sol.x.dtype == np.float32
            assert sol.success
            assert_allclose(np.asarray(sol.x), case.x, atol=2e-3)
