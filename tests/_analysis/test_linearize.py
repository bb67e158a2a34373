import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import flowopt as fo

# One constraint is active and one is slack; one bound is slack and two are infinite.
PROBLEM = fo.Problem(
    lambda x: ((x[0] - 2) ** 2 + 3 * (x[1] - 1) ** 2 + 2 * x[2] ** 2) / 2,
    ineq=lambda x: [x[0] ** 2 + x[1] ** 2 - 1, x[0] - 3],
    bounds=([-2, None, None], None),
)
START = np.array([0.1, 0.2, 0.5])
BOWL = fo.Problem(lambda x, a: x @ a @ x / 2)


@functools.cache
def disc_solution():
    return fo.solve(*fo.examples.disc[:2])


class Descent(fo.FieldFlow):
    def velocity(self, t, at, state):
        return -at.gradient, {}


class SaddlePoint(fo.FieldFlow):
    def start(self, at):
        return {"y": jnp.zeros_like(at.g), "idle": 1.0}

    def velocity(self, t, at, state):
        return -at.gradient - state["y"] @ at.jacobian, {"y": at.g}


def at(x, **parameters):
    """Return a solution that is placed by hand, which saves compiling a run."""
    x, parameters = jax.tree.map(jnp.asarray, (x, parameters), is_leaf=lambda v: type(v) is list)
    return dataclasses.replace(disc_solution(), x=x, parameters=parameters)


def flat_field(problem, flow, sol, linear):
    state, restore = ravel_pytree(linear.state)
    field = flow.field(problem, sol.x)
    flat = jax.jit(lambda w: ravel_pytree(field(sol.t, restore(w), ()))[0])
    return lambda w: np.asarray(flat(w)), np.asarray(state)


def differences(field, state, step=1e-7):
    moves = step * np.eye(state.size)
    return np.transpose([field(state + move) - field(state - move) for move in moves]) / (2 * step)


FLOWS = {
    "exterior": (PROBLEM, fo.ExteriorFlow(5.0)),
    "max-min": (PROBLEM, fo.MaxMinFlow(T=1.0)),
    "projected": (fo.examples.hs14.problem, fo.ProjectedFlow(5.0)),
    "Newton": (PROBLEM, fo.NewtonFlow(5.0)),
    "feasibility": (fo.Problem(None, eq=fo.examples.circle.problem.eq), fo.FeasibilityFlow()),
    "multiplier": (PROBLEM, fo.MultiplierFlow(eps=1.0)),
    "exponential": (PROBLEM, fo.ExponentialFlow(4.0, 2.0)),
    "barrier-projection": (PROBLEM, fo.BarrierProjectionFlow()),
    "safe": (PROBLEM, fo.SafeGradientFlow()),
    "accelerated": (PROBLEM, fo.AcceleratedFlow(2.0, restart=True)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FLOWS)
def test_the_predictions_hold_for_each_flow(name):
    problem, flow = FLOWS[name]
    sol = fo.solve(problem, START if problem is PROBLEM else START[:2], flow)
    linear = fo.linearize(problem, flow, sol)
    field, state = flat_field(problem, flow, sol, linear)
    assert_allclose(linear.matrix, differences(field, state), atol=1e-6)
    assert len(linear.names) == state.size

    # Each run starts a little way off, and its speed measures what is left of that.
    start = state + 1e-4 * np.random.default_rng(0).uniform(0.5, 1, state.size)
    logarithms = np.char.startswith(linear.names, "log_lambda")
    start[logarithms] = np.maximum(start[logarithms], -9)

    def speed(w):
        return np.linalg.norm(field(w) * np.where(logarithms, np.exp(w), 1))

    times = np.linspace(5, 11, 25) / linear.rate
    options = {"t_eval": times, "rtol": 1e-13, "atol": 1e-14, "method": "LSODA"}
    path = solve_ivp(lambda t, w: field(w), (0, times[-1]), start, **options).y.T
    slope, _ = np.polyfit(times, np.log([speed(w) for w in path]), 1)
    assert_allclose(-slope, linear.rate, rtol=0.05)

    def growth(step):
        w, speeds = state + (start - state) / 100, []
        for _ in range(int(200 / (step * linear.rate)) if name == "accelerated" else 300):
            w = w + step * field(w)
            speeds.append(speed(w))
            if speeds[-1] > 100 * speeds[0]:
                break
        return speeds[-1] / speeds[0]

    margin = 0.1 if name == "accelerated" else 0.02
    assert growth((1 - margin) * linear.largest_euler_step) < 1
    assert growth((1 + margin) * linear.largest_euler_step) > 100


@pytest.mark.slow
def test_a_paused_penalty_is_frozen_where_it_stands():
    disc, x0, *_, (multiplier,) = fo.examples.disc
    problem = fo.Problem(lambda x: disc.objective(x) / 10, ineq=disc.ineq)
    sol = fo.solve(problem, x0, fo.ExteriorFlow())
    tau = sol.parameters["tau"]
    assert tau < np.exp(sol.t) / 2
    linear = fo.linearize(problem, fo.ExteriorFlow(), sol)
    assert_allclose(linear.rate, (1 + 2 * multiplier) / 10, rtol=1e-3)
    assert_allclose(linear.largest_euler_step, 2 / (4 * tau), rtol=1e-3)


@pytest.mark.slow
def test_the_default_flow_decays_at_the_rate_one():
    (problem, x0, x, *_), flow = fo.examples.disc, fo.PrimalDualFlow()
    linear = fo.linearize(problem, flow, disc_solution())
    assert_allclose([linear.rate, linear.largest_euler_step], [1, 2], rtol=1e-3)
    field, state = flat_field(problem, flow, disc_solution(), linear)
    assert_allclose(linear.matrix[:, :2], differences(field, state)[:, :2], atol=1e-3)
    path = fo.solve(problem, x0, flow, fo.Adaptive(), save=[8.0, 12.0]).trajectory
    early, late = np.linalg.norm(path.x - x[None], axis=1)
    assert_allclose(np.log(early / late) / 4, linear.rate, rtol=0.15)
    with pytest.raises(ValueError, match="only at an optimal point"):
        fo.linearize(problem, flow, fo.solve(problem, x0, max_steps=1))


@pytest.mark.parametrize(
    "diagonal, rate, step, neutral",
    [([2, 10], 2, 0.2, 0), ([-1, 3], -1, 0, 0), ([0, 4], 4, 0.5, 1), ([0, 0], 0, np.inf, 2)],
)
def test_a_minimum_a_saddle_and_a_line_of_minima(diagonal, rate, step, neutral):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    hessian = turn @ np.diag(diagonal) @ turn.T
    linear = fo.linearize(BOWL, Descent(), at([0.0, 0.0]), args=(hessian,))
    assert_allclose(linear.matrix, -hessian)
    assert_allclose(linear.eigenvalues, -np.array(diagonal), atol=1e-14)
    assert_allclose([linear.rate, linear.largest_euler_step, linear.neutral], [rate, step, neutral])
    assert ("unstable" in repr(linear)) == (rate < 0)


@pytest.mark.parametrize("curvature, rate, step", [(1.0, 0.5, 1.0), (0.0, 0, 0)])
def test_a_spiral_and_a_centre_in_the_state_of_a_users_flow(curvature, rate, step):
    line = fo.Problem(lambda v, k: -k * v["a"] ** 2 / 2, lambda v, k: v["a"], maximize=True)
    sol = at({"a": 0.0}, y=[0.0], idle=1.0)
    linear = fo.linearize(line, SaddlePoint(), sol, args=(curvature,))
    assert linear.names == ["x.a", "idle", "y[0]"]
    assert_allclose(linear.matrix, [[-curvature, 0, -1], [0, 0, 0], [1, 0, 0]])
    assert_allclose([linear.rate, linear.largest_euler_step, linear.neutral], [rate, step, 1])


@pytest.mark.parametrize("error", [1e-8, -1e-8, 1e-6])
def test_a_conserved_constraint_is_neutral_though_the_run_stopped_short(error):
    class Tangent(fo.FieldFlow):
        def velocity(self, t, at, state):
            normal = at.x / jnp.linalg.norm(at.x)
            return normal * (normal @ at.gradient) - at.gradient, {}

    sphere = fo.Problem(lambda x: x[0] + x[0] ** 3, eq=lambda x: x @ x - 1)
    linear = fo.linearize(sphere, Tangent(), at([-1.0, error]))
    assert_allclose([linear.rate, linear.largest_euler_step, linear.neutral], [4, 0.5, 1])


def test_a_ring_of_minima_is_neutral_and_a_flat_minimum_is_slow():
    hat = fo.Problem(lambda x: (x @ x - 1) ** 2)
    for radius in (1 - 1e-8, 1 + 1e-8):
        assert_allclose(
            fo.linearize(hat, Descent(), at([0.6 * radius, 0.8 * radius])).rate, 8, 1e-6
        )
    quartic = fo.Problem(lambda x: x[0] ** 4 + x[1] ** 2)
    for x in (1e-2, 1e-3, 1e-5):
        assert_allclose(fo.linearize(quartic, Descent(), at([x, 0.0])).rate, 12 * x**2)


def test_a_kink_is_linearised_on_the_side_of_the_solution():
    wall = fo.Problem(lambda x: x**2 / 2 + 9 * jnp.maximum(x - 1, 0) ** 2 / 2)
    assert_allclose([fo.linearize(wall, Descent(), at(1 + e)).rate for e in (-1e-9, 1e-9)], [1, 10])
    with pytest.raises(ValueError, match="exactly on a kink"):
        fo.linearize(wall, Descent(), at(1.0))


def test_float32_warns_when_stiffness_hides_the_slow_mode():
    line = fo.Problem(lambda x: x @ x, eq=lambda x: x[0] + x[1])
    mild, stiff = (at(np.zeros(2, np.float32), tau=tau) for tau in (1e3, 1e9))
    assert_allclose(fo.linearize(line, fo.ExteriorFlow(), mild).rate, 2, rtol=1e-3)
    with pytest.warns(UserWarning, match="rounding hides"):
        fo.linearize(line, fo.ExteriorFlow(), stiff)


def test_it_says_why_it_cannot():
    problem, sol = fo.examples.disc.problem, disc_solution()
    batch = jax.tree.map(lambda leaf: leaf[None], sol)
    for flow, given, reason in [
        (fo.MorrisonFlow(0.0), sol, "no field in time"),
        (fo.PrimalDualFlow("limited-memory"), sol, "no field in time"),
        (fo.MaxMinFlow(), sol, "does not hold this MaxMinFlow's 'tau'"),
        (fo.ExteriorFlow(), at([1.0, 1.0]), "does not hold this ExteriorFlow's 'tau'"),
        (fo.ProjectedFlow(1.0), at([1.0, 1.0]), "outside"),
        (Descent(), batch, "is a batch"),
    ]:
        with pytest.raises(ValueError, match=reason):
            fo.linearize(problem, flow, given)
    with pytest.raises(ValueError, match="not finite"):
        fo.linearize(fo.Problem(jnp.linalg.norm), Descent(), at([0.0, 0.0]))
    with pytest.raises(TypeError, match="`sol`"):
        fo.linearize(problem, Descent(), sol.x)
    with pytest.raises(TypeError, match="under `jit`"):
        jax.jit(lambda sol: fo.linearize(problem, Descent(), sol).rate)(sol)


@pytest.mark.slow
def test_a_scaled_problem_has_the_same_spectrum_and_a_matrix_in_the_users_units():
    scale, flow = np.array([1e-6, 1e3]), fo.SafeGradientFlow(3.0)
    disc, x0, x, *_ = fo.examples.disc
    problem = fo.Problem(
        lambda v: disc.objective(v / scale), ineq=lambda v: disc.ineq(v / scale), scale=scale
    )
    (sol,) = fo.kkt_points(problem, x0 * scale, box=(-scale, scale)).solutions
    assert_allclose(sol.x, x * scale)
    assert_allclose(sol.multipliers.ineq, fo.examples.disc.ineq_multipliers)
    linear = fo.linearize(problem, flow, sol)
    assert_allclose(linear.eigenvalues, [-(5**0.5), -3])
    assert_allclose(linear.state, sol.x)
    assert_allclose(linear.matrix @ sol.x, -3 * sol.x)
