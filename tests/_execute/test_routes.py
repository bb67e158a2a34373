"""A model too large for a lane takes the same steps on every route."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._execute import choice, portable, routes
from flowopt._loops import routine
from flowopt._model.compiled import Compiled

STAGES = 60
GUESS, NOW = {"s": np.zeros((STAGES + 1, 2)), "u": np.zeros(STAGES)}, np.array([1.0, 0.5])


def swing(s, u):
    return s + 0.1 * jnp.array([s[1], u - jnp.sin(s[0])])


def cost(z, now):
    return jnp.sum(z["s"] ** 2) + jnp.sum(z["u"] ** 2)


def motion(z, now):
    return z["s"][0] - now, z["s"][1:] - jax.vmap(swing)(z["s"][:-1], z["u"])


PENDULUM = fo.Problem(cost, motion, lambda z, now: z["u"] ** 2 - 0.25)


def solve(now=NOW, **options):
    return fo.solve(PENDULUM, GUESS, args=(now,), **options)


def assert_same_run(found, right):
    assert (found.status, found.steps) == (right.status, right.steps)
    for pair in zip(*(jax.tree.leaves((s.x, s.multipliers)) for s in (found, right)), strict=True):
        assert_allclose(*pair, atol=1e-6)


@pytest.fixture
def machines(monkeypatch):
    """Grows with each run in loops of a whole solve, or of the host's steps."""
    seen, start, call = [], routine.Resident.__init__, routine.InTurn._one
    monkeypatch.setattr(routine.Resident, "__init__", lambda *a: seen.append(a) or start(*a))
    monkeypatch.setattr(routine.InTurn, "_one", lambda *a: seen.append(a) or call(*a))
    return seen


def test_the_host_finds_what_shooting_with_scipy_does():
    @jax.jit
    @jax.value_and_grad
    def shot(u):
        states = jax.lax.scan(lambda s, u: (swing(s, u),) * 2, NOW, u)[1]
        return cost({"s": states, "u": u}, NOW) + NOW @ NOW

    options = {"bounds": [(-0.5, 0.5)] * STAGES, "jac": True, "tol": 1e-14}
    right, sol = scipy.optimize.minimize(shot, GUESS["u"], **options), solve(compile=False)
    assert sol.success
    assert_allclose(sol.x["u"], right.x, atol=1e-5)


@pytest.mark.parametrize("way", ["compile", "jit", "vmap", "batch"])
def test_the_compiled_routes_take_the_hosts_steps_in_loops(way, machines):
    starts = np.array([NOW, -2 * NOW, np.nan * NOW])
    if way == "batch":
        found = fo.solve_batch(PENDULUM, GUESS, args=(starts,), in_axes=(None, 0))
    elif way == "vmap":
        found = jax.jit(jax.vmap(solve))(starts)
    else:
        one = jax.jit(solve) if way == "jit" else lambda now: solve(now, compile=True)
        found = [*map(one, starts)]
    for k, now in enumerate(starts[:2]):
        assert_same_run(found[k], solve(now, compile=False))
    assert found[2].status is fo.Status.BAD_START
    assert len(machines) == len(starts)


def test_without_loops_xla_takes_the_same_steps(monkeypatch, machines):
    monkeypatch.setattr(routes, "routine_for", lambda jaxpr: "it is refused")
    assert_same_run(solve(compile=True, max_steps=99), solve(compile=False))
    assert not machines


def test_the_derivative_of_a_control_is_its_finite_difference():
    def control(now):
        return solve(now).x["u"][30]

    differences = [
        (solve(NOW + move, compile=False).x["u"][30] - solve(NOW - move, compile=False).x["u"][30])
        for move in 1e-4 * np.eye(2)
    ]
    assert_allclose(jax.jit(jax.grad(control))(NOW), np.array(differences) / 2e-4, rtol=1e-3)


def test_a_repeated_problem_gets_a_compiled_step_that_can_still_be_watched(machines, monkeypatch):
    monkeypatch.setattr(portable, "_NOTICEABLE", 0)
    options, runs = {"max_steps": 77, "save": True}, []
    right, seen = solve(compile=False, **options), []
    for _ in range(3):
        found = solve(callback=seen.append, **options)
        runs.append(len(machines))
        assert_same_run(found, right)
        assert_allclose(found.trajectory.objective, right.trajectory.objective, rtol=1e-6)
    assert runs == [0, 0, 1]
    assert_allclose([now.objective for now in seen], np.tile(right.trajectory.objective[1:], 3))
    assert solve(callback=lambda now: now.steps == 2, **options).status is fo.Status.STOPPED


def test_a_long_run_moves_to_its_compiled_step_midway(machines, monkeypatch):
    monkeypatch.setattr(portable, "_REPAYS_COMPILING", 2)
    assert_same_run(solve(max_steps=78), solve(compile=False))
    assert len(machines) == 1


@pytest.mark.parametrize(("terms", "is_compiled"), [(1, True), (60, False)])
def test_only_short_functions_are_compiled_whole_unasked(terms, is_compiled, monkeypatch):
    monkeypatch.setattr(choice, "_REPAYS_A_LANE", 1)
    problem = fo.Problem(lambda x: sum(jnp.sum(jnp.cosh(x - k / 60)) for k in range(terms)))
    fo.solve(problem, np.ones(30))
    calls, on_host = [], choice.solve_on_host
    monkeypatch.setattr(choice, "solve_on_host", lambda *a: calls.append(a) or on_host(*a))
    assert_allclose(fo.solve(problem, np.ones(30)).x, (terms - 1) / 120, atol=1e-7)
    assert (not calls) == is_compiled


def test_a_warm_step_evaluates_the_functions_once_and_their_derivatives_once(monkeypatch):
    warm, calls, run = solve(compile=False), [], Compiled._run
    monkeypatch.setattr(Compiled, "_run", lambda *a: calls.append(a[1].__name__) or run(*a))
    steps = int(solve(1.01 * NOW, warm_start=warm, compile=False).steps)
    # The others find the units and the start, and test the end.
    assert calls.count("_evaluation") <= steps + 8
    assert calls.count("_compressed") == steps + 2
