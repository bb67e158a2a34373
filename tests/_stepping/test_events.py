"""Events, start times and counts of evaluations, against closed forms and SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import flowopt as fo

FLOW = fo.ExteriorFlow()
BOWL = fo.Problem(lambda x, rate, level: rate * jnp.sum(x**2) / 2)
ARGS = 1.0, 0.5
LEVELS = {
    "level": fo.Event(lambda t, x, rate, level: x[0] - level, terminal=True),
    "early": lambda t, x, *_: t - 0.25,
    "late": lambda t, x, *_: t - 0.6932,
}


class Ball(fo.FieldFlow):
    """A heavy ball with little friction, which swings through the minimum many times."""

    def start(self, at):
        return {"v": jnp.zeros_like(at.x)}

    def velocity(self, t, at, state):
        return state["v"], {"v": -at.gradient - 0.05 * state["v"]}


def test_a_terminal_event_ends_the_run_at_its_crossing():
    sol = fo.solve(BOWL, [1.0], FLOW, args=ARGS, events=LEVELS, save=True)
    assert sol.status is fo.Status.EVENT and not sol.success
    assert "'level'" in sol.message and "early" not in sol.message
    assert_allclose([sol.t, sol.trajectory.t[-1], *sol.events["level"].t], np.log(2), rtol=1e-6)
    assert_allclose([sol.x, sol.trajectory.x[-1]], 0.5, rtol=1e-12)
    assert_allclose(sol.events["early"].objective, [np.exp(-0.5) / 2], rtol=1e-5)
    # This one crosses in the same step, but after the end.
    assert sol.events["late"].t.shape == (0,)
    assert_allclose(sol.trajectory.evaluate(0.69).x, np.exp(-0.69), rtol=1e-5)


@pytest.mark.slow
def test_crossings_are_scipys_in_each_direction_until_there_is_no_room():
    def place(t, x):
        return x[0]

    well = fo.Problem(lambda x: x[0] ** 2 / 2 + x[0] ** 4 / 4)
    events = {"any": place, "up": fo.Event(place, 1), "third": fo.Event(place, -1, terminal=3)}
    sol = fo.solve(well, [1.0], Ball(), fo.Adaptive(rtol=1e-9), events=events)

    def field(t, y):
        return y[1], -y[0] - y[0] ** 3 - 0.05 * y[1]

    peer = solve_ivp(field, (0, 20), [1, 0], events=place, rtol=1e-12, atol=1e-12).t_events[0]
    assert_allclose(sol.events["any"].t, peer[:5], rtol=1e-7)
    assert_allclose(sol.events["up"].t, peer[1:5:2], rtol=1e-7)
    assert_allclose(sol.events["third"].t, peer[:5:2], rtol=1e-7)
    ticks = {"tick": lambda t, x: jnp.cos(np.pi * t)}
    full = fo.solve(well, [1.0], FLOW, fo.Euler(0.5), t1=300.0, events=ticks, t0=0.25)
    assert "as often as" in full.message and full.status is fo.Status.MAX_STEPS
    assert_allclose(full.events["tick"].t, 0.5 + np.arange(256))


def test_each_instance_of_a_batch_has_its_own_crossings():
    rates, levels = np.array([1.0, 2, 4, 1]), np.array([0.5, 0.25, 0.5, 2])
    sols = fo.solve_batch(BOWL, [1.0], FLOW, args=(rates, levels), in_axes=(None, 0), events=LEVELS)
    assert_array_equal(sols.status, [fo.Status.EVENT] * 3 + [fo.Status.OPTIMAL])
    assert_array_equal(sols.events["level"].length, [1, 1, 1, 0])
    assert_array_equal(sols.events["early"].length, [1, 1, 0, 1])
    assert_allclose(sols.events["level"].t[:, 0], [*-np.log(levels[:3]) / rates[:3], np.nan], 1e-5)
    assert sols[3].events["level"].x.shape == (0, 1)


@pytest.mark.slow
def test_the_time_of_an_event_has_its_derivatives_under_jit_and_vmap():
    def arrival(given):
        x0, rate, level, t0 = given
        options = {"args": (rate, level), "t0": t0, "t1": 9.0, "events": {"level": LEVELS["level"]}}
        sol = fo.solve(BOWL, x0[None], FLOW, **options)
        return (sol.t + sol.events["level"].t[0]) / 2

    def exact(given):
        x0, rate, level, t0 = given
        return t0 + jnp.log(x0 / level) / rate

    rows = np.array([[1.0, 1, 0.5, 0.1], [3, 2, 0.1, 1]])
    ours, theirs = (jax.jit(jax.vmap(jax.value_and_grad(f)))(rows) for f in (arrival, exact))
    assert_allclose(ours[0], theirs[0], rtol=1e-5)
    assert_allclose(ours[1], theirs[1], rtol=1e-4)


def test_a_derivative_without_a_final_time_warns():
    def arrival(level):
        return fo.solve(BOWL, [1.0], FLOW, args=(1.0, level), events=LEVELS).t

    with pytest.warns(UserWarning, match="derivatives of `events`"):
        jax.eval_shape(jax.grad(arrival), 0.5)


def test_a_stiff_field_that_is_driven_in_time_is_accurate_between_its_steps():
    class Driven(fo.FieldFlow):
        def velocity(self, t, at, state):
            return 1e6 * (jnp.sin(t) - at.x), {}

    events = {"zero": lambda t, x, *_: x[0], "fast": lambda t, x, *_: jnp.cos(100 * np.pi * t)}
    options = {"args": ARGS, "t1": 7.0, "save": True, "events": events, "max_steps": 5000}
    for longest in (99.0, 0.009):
        sol = fo.solve(BOWL, [0.0], Driven(), fo.Adaptive(max_step=longest), **options)
        times = np.linspace(0.1, 7, 200)
        assert_allclose(sol.trajectory.evaluate(times).x[:, 0], np.sin(times - 1e-6), atol=3e-6)
        assert_allclose(sol.events["zero"].t, [np.pi, 2 * np.pi], atol=3e-6)
    assert_allclose(sol.events["fast"].t, (0.5 + np.arange(700)) / 100)


def test_a_first_time_that_is_too_late_for_float32_draws_a_warning():
    with pytest.warns(UserWarning, match="rounded by 1e-03"):
        fo.solve(BOWL, np.float32([1]), FLOW, fo.Euler(0.5), args=ARGS, t0=1e4, max_steps=1)


class Singular(fo.FieldFlow):
    def velocity(self, t, at, state):
        return -at.gradient / t, {}


def test_a_field_that_is_singular_at_zero_says_so_and_runs_from_a_later_time():
    sol = fo.solve(BOWL, [1.0], Singular(), args=ARGS, t0=np.float64(0), save=np.array([0.0, 1, 2]))
    assert sol.status is fo.Status.BAD_START and "field is not finite" in sol.message
    sol = fo.solve(BOWL, [1.0], Singular(), args=ARGS, t0=2.0, save=np.array([2.0, 4, 8]))
    assert_allclose(sol.trajectory.x[:, 0], [1, 0.5, 0.25], rtol=1e-5)
    assert sol.trajectory.evaluations[0] == 0 and sol.trajectory.evaluations[-1] == sol.evaluations


def test_a_schedule_is_judged_from_the_first_time():
    flow = fo.ExteriorFlow(tau=lambda t: t)
    sol = fo.solve(BOWL, [1.0], flow, fo.Euler(0.5), args=ARGS, t0=1.0, t1=2.0)
    assert sol.x == 0.25 and sol.parameters["tau"] == 2 and "not positive" not in sol.message


@pytest.mark.parametrize(
    ("stepping", "to_start"),
    [(fo.Euler(0.1), 1), pytest.param(fo.Adaptive(diffrax.Tsit5()), 3, marks=pytest.mark.slow)],
)
def test_the_evaluations_are_the_calls_of_the_field(stepping, to_start):
    calls = []

    class Counted(fo.FieldFlow):
        def velocity(self, t, at, state):
            jax.debug.callback(calls.append, t)
            return -at.gradient, {}

    sol = fo.solve(BOWL, [1.0], Counted(), stepping, args=ARGS, t1=2.0, compile=True)
    jax.effects_barrier()
    assert 0 <= len(calls) - sol.evaluations <= to_start


def test_newtons_steps_and_stages_count_their_evaluations():
    problem, x0, *_ = fo.examples.disc
    default = fo.solve(problem, x0, save=True)
    assert_array_equal(default.trajectory.evaluations, 1 + np.arange(default.steps + 1))
    assert default.evaluations == default.steps + 1
    staged = fo.solve(problem, x0, fo.MultiplierFlow(), fo.Staged(), save=True)
    assert_array_equal(np.diff(staged.trajectory.evaluations), staged.stages.evaluations)
    assert staged.evaluations == staged.stages.evaluations.sum()


def test_a_callback_sees_the_time_and_the_parameters():
    seen = []
    problem, x0, *_ = fo.examples.disc
    fo.solve(problem, x0, FLOW, callback=seen.append, max_steps=5)
    assert_allclose([now.parameters["tau"] for now in seen], np.exp([now.t for now in seen]))
    assert seen[-1].t > seen[0].t > 0 and len(seen[0]) == 5


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"events": [lambda t, x: t]}, TypeError, "dict that names"),
        ({"events": {"a": 1}}, TypeError, r"events\['a'\]"),
        ({"events": {"a": lambda t, x, *_: x[0] > 0}}, ValueError, "return `a - b`"),
        ({"events": {"a": lambda t, x, *_: jnp.ones(2)}}, ValueError, "one real number"),
        ({"events": {"a": lambda x: x}}, TypeError, r"f\(t, x, \*args\)"),
        ({"events": LEVELS, "stepping": fo.Staged()}, ValueError, "only counts its steps"),
        ({"t0": 1.0, "stepping": fo.Staged()}, ValueError, "`t0` needs a trajectory"),
        ({"t0": 2.0, "t1": 1.0}, ValueError, "before `t0`"),
        ({"t0": -1.0}, ValueError, "at least 0"),
    ],
)
def test_misuse_is_explained(options, error, words):
    with pytest.raises(error, match=words):
        fo.solve(BOWL, [1.0], FLOW, args=ARGS, **options)
