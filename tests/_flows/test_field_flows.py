"""Flows given by their fields, against their invariants and closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from convex import seeds
from hypothesis import given
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._linalg.projection import project

TIGHT, TIMES = fo.Adaptive(rtol=1e-9), np.linspace(0, 6, 25)
HS71 = fo.examples.hs71._replace(x0=np.array([1.5, 4.5, 4.5, 1.5]))


def along(function, sol):
    return np.asarray(jax.vmap(function)(sol.trajectory.x)).reshape(len(sol.trajectory.t), -1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flow", [fo.BarrierProjectionFlow(), fo.SafeGradientFlow()], ids=lambda f: type(f).__name__
)
@pytest.mark.parametrize("example", [HS71, fo.examples.rosen_suzuki], ids=["hs71", "suzuki"])
def test_the_limit_is_the_solution(flow, example):
    sol = fo.solve(example.problem, example.x0, flow)
    assert sol.success
    assert_allclose(sol.x, example.x, atol=1e-6)
    assert_allclose(sol.multipliers.ineq, example.ineq_multipliers, atol=1e-6)


@pytest.mark.parametrize("power", [1, 2])
def test_barrier_projection_draws_equalities_in_and_stays_inside(power):
    flow = fo.BarrierProjectionFlow(0.7, power)
    sol = fo.solve(HS71.problem, HS71.x0, flow, TIGHT, save=TIMES)
    g = along(HS71.problem.eq, sol)[:, 0]
    assert_allclose(g, g[0] * np.exp(-0.7 * TIMES), atol=1e-6)
    assert np.all((sol.trajectory.x >= 1) & (sol.trajectory.x <= 5))


def test_barrier_projection_on_the_simplex():
    c, x0 = np.array([1.0, 0.5, 2.0]), np.array([0.2, 0.3, 0.5])
    problem = fo.Problem(lambda x: c @ x, lambda x: x.sum() - 1, bounds=(0, None))
    sol = fo.solve(problem, x0, fo.BarrierProjectionFlow(), TIGHT, save=TIMES)
    weights = x0 * np.exp(-np.outer(TIMES, c))
    assert_allclose(sol.trajectory.x, weights / weights.sum(1, keepdims=True), atol=1e-7)
    edge = fo.solve(problem, np.array([0, 0.5, 0.5]), fo.BarrierProjectionFlow(), TIGHT, save=TIMES)
    assert edge.status is fo.Status.BAD_START


def test_safe_gradient_undoes_a_violation_and_then_descends():
    problem, flow = fo.examples.rosen_suzuki.problem, fo.SafeGradientFlow(2.0)
    for x0 in (np.full(4, 3.0), np.zeros(4)):
        sol = fo.solve(problem, x0, flow, TIGHT, save=TIMES)
        h = along(lambda x: jnp.asarray(problem.ineq(x)), sol)
        assert np.all(h <= h[0] * np.exp(-2 * TIMES)[:, None] + 1e-6)
    assert np.all(np.diff(sol.trajectory.objective) < 0)


_project = jax.jit(project, static_argnums=3)


@given(seeds)
def test_the_projection_meets_its_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    rows, inside, point = rng.normal(size=(9, 4)), rng.normal(size=4), 5 * rng.normal(size=4)
    rows[8] = rows[7]
    limits = rows @ inside + np.append(0, rng.uniform(0, 1, 8))
    v, y = map(np.asarray, _project(point, rows, limits, 1))
    assert_allclose(v + y @ rows, point, atol=1e-9)
    assert_allclose(np.append(y * (rows @ v - limits), rows[0] @ v - limits[0]), 0, atol=1e-7)
    assert np.all(rows @ v <= limits + 1e-8) and np.all(y[1:] >= -1e-9)


@pytest.mark.parametrize("solver", [None, diffrax.Tsit5()])
def test_the_accelerated_flow_of_a_parabola_is_a_bessel_function(solver):
    problem, stepping = fo.Problem(lambda x: 9 * x**2 / 2), fo.Adaptive(solver, 1e-9)
    path = fo.solve(problem, 2.0, fo.AcceleratedFlow(), stepping, save=TIMES[1:]).trajectory
    assert_allclose(path.x, 4 * scipy.special.j1(3 * path.t) / (3 * path.t), atol=1e-6)
    assert np.all(path.objective <= 2 * 2.0**2 / path.t**2)


def test_a_restart_brings_the_accelerated_flow_to_its_limit():
    flow, scales = fo.AcceleratedFlow(restart=True), np.array([1, 0.01])
    sol = fo.solve(fo.Problem(lambda x: scales @ (x - 1) ** 2), np.zeros(2), flow)
    assert sol.success and sol.parameters["began"] > 0
    assert_allclose(sol.x, 1, atol=1e-4)

    disc = fo.examples.disc
    sol = fo.solve(disc.problem, disc.x0, flow)
    rest = scipy.optimize.minimize(
        lambda x: disc.problem.objective(x) + 50 * max(x @ x - 1, 0) ** 2, disc.x
    )
    assert sol.status is fo.Status.PENALTY_LIMIT
    assert_allclose(sol.x, rest.x, atol=1e-5)


def test_an_implicit_solver_serves_a_flow_that_restarts_and_is_sampled():
    """Until the speed first falls, a restart changes nothing."""
    flow, stepping = fo.AcceleratedFlow(restart=True), fo.Adaptive(diffrax.Kvaerno3(), 1e-8)
    path = fo.solve(fo.Problem(lambda x: x**2 / 2), 2.0, flow, stepping, save=[0.5, 1]).trajectory
    t = np.asarray(path.t)
    assert_allclose(path.x, 4 * scipy.special.j1(t) / t, atol=1e-5)


class SaddlePoint(fo.FieldFlow):
    def start(self, at):
        return {"y": jnp.zeros_like(at.g)}

    def velocity(self, t, at, state):
        return -at.gradient - state["y"] @ at.jacobian, {"y": at.g}


def test_an_own_field_gets_steppings_batches_and_derivatives():
    problem = fo.Problem(lambda x, a: x @ x, lambda x, a: x.sum() - a)
    sol = fo.solve(problem, np.zeros(2), SaddlePoint(), fo.Euler(0.1), args=(1.0,))
    assert sol.success and set(sol.parameters) == {"y"}
    assert_allclose([*sol.x, sol.multipliers.eq], [0.5, 0.5, -1], atol=1e-7)

    def firsts(a):
        return fo.solve_batch(problem, np.zeros(2), SaddlePoint(), args=(a,), in_axes=(None, 0)).x

    assert_allclose(jax.grad(lambda a: firsts(a)[:, 0].sum())(jnp.array([1.0, 2.0])), 0.5)


def test_a_flow_at_rest_short_of_a_solution_says_so():
    class Careless(fo.FieldFlow):
        def velocity(self, t, at, state):
            return 3 - at.x, {}

    sol = fo.solve(fo.Problem(lambda x: x**2), 0.5, Careless())
    assert sol.status is fo.Status.STALLED and "come to rest" in sol.message


@pytest.mark.parametrize(
    ("result", "words"),
    [(lambda x: -x, "return x_dot"), (lambda x: (-x, {"y": x}), "'y'"), (lambda x: (1, {}), "'x'")],
)
def test_a_wrong_velocity_is_explained(result, words):
    class Wrong(fo.FieldFlow):
        def velocity(self, t, at, state):
            return result(at.x)

    with pytest.raises((TypeError, ValueError), match=words):
        fo.solve(fo.Problem(lambda x: x @ x), np.ones(2), Wrong())
