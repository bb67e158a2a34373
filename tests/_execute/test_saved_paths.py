"""Saved steps, stages and crossings by every route, against closed forms and the host."""

import tracemalloc

import convex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import IN_THREADS, needs_ptx_runner, target_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import flowopt as fo
from flowopt._execute.plan import Backend, Plan
from flowopt._execute.planner import using_plan
from flowopt._stepping.recorder import Recorder

BOWL = fo.Problem(lambda x, rate: rate * (x @ x) / 2)
STEP = 2.0**-7
EULER = fo.ExteriorFlow(1.0), fo.Euler(STEP)
HALVED = {"halved": lambda t, x, rate: x[0] - 0.5}
LANES = Plan((Backend.LANES,), target=target_of())


def record_of(last, capacity):
    """The record of a run whose row is the number of its step."""
    recorder = Recorder.start(np.zeros(1), capacity, np.dtype(np.float32))
    recorder.rows[1:] = np.nan
    for step in range(1, last + 1):
        recorder = recorder.write(np.int32(step), np.full(1, step))
    return recorder.close(np.int32(last))


@given(st.lists(st.integers(0, 300), min_size=1, max_size=4), st.integers(3, 40))
def test_a_batch_of_records_reads_as_each_does_alone(lasts, capacity):
    records = [record_of(last, capacity) for last in lasts]
    rows, steps, lengths = jax.tree.map(lambda *v: np.stack(v), *records).trim().read()
    assert_array_equal(rows[..., 0], steps)
    for k, (last, record) in enumerate(zip(lasts, records, strict=True)):
        doubled, own, length = record.map(lambda row: 2 * row).read()
        assert_array_equal(doubled[:, 0], 2 * own)
        assert length == lengths[k] == len(own) and length > min(last, capacity // 2)
        assert own[0] == 0 and own[-1] == last and np.all(np.diff(own) > 0)
        assert_array_equal(steps[k], np.pad(own, (0, lengths.max() - length), "edge"))


def decays(rates, dtype=np.float64, **options):
    options = {"args": (rates,), "in_axes": (None, 0), "save": True, "events": HALVED} | options
    return fo.solve_batch(BOWL, np.array([1, -2], dtype), *EULER, **options)


def assert_decays(sols, rates, rtol=1e-9):
    """Euler's steps are powers. The record is thinned if there are over a thousand."""
    path, steps = convex.on_host(sols.trajectory), np.asarray(sols.steps)
    taken = path.t / STEP
    assert_allclose(path.x, (1 - STEP * rates[:, None, None]) ** taken[..., None] * [1, -2], rtol)
    for own, length, last in zip(taken, path.length, steps, strict=True):
        assert (
            own[0] == 0 and np.all(np.diff(own[:length]) > 0) and np.all(own[length - 1 :] == last)
        )
        assert length == last + 1 if last < 1023 else 512 < length <= 1024
    halved = convex.on_host(sols.events["halved"])
    assert_array_equal(halved.length, 1)
    assert_allclose(halved.x[:, 0], np.tile([0.5, -1], (len(rates), 1)), 10 * rtol)


# The slow runs are thinned once or twice, and hold up the others.
RATES = np.where(np.arange(70) % 23 == 5, np.linspace(0.8, 2, 70), np.linspace(20, 60, 70))


@pytest.mark.parametrize(
    "plan",
    [LANES, pytest.param(IN_THREADS, marks=[needs_ptx_runner, pytest.mark.slow])],
    ids=["lanes", "threads"],
)
def test_a_batch_keeps_the_steps_and_crossings_of_unequal_runs(plan):
    with using_plan(plan):
        sols = decays(RATES, chunk_size=32)
    assert sols.success.all() and sols.steps.max() > 2046 and sols.steps.min() < 100
    assert sols.trajectory.t.shape[1] == sols.trajectory.length.max()
    assert_decays(sols, RATES)


@pytest.mark.usefixtures("on_cpu")
def test_so_does_a_jitted_batch_in_float32():
    rates = RATES.astype(np.float32)
    with using_plan(LANES), jax.enable_x64(False):
        sols = jax.jit(lambda rates: decays(rates, np.float32, tol=1e-6))(rates)
    assert sols.trajectory.x.dtype == np.float32 and sols.trajectory.t.shape == (70, 1024)
    assert_decays(sols, rates, 1e-3)


@pytest.mark.slow
def test_memory_grows_with_the_steps_taken_and_a_batch_may_run_out_of_time():
    rates, options = np.linspace(20, 60, 400), {"max_steps": 5000, "events": None}
    with using_plan(LANES):
        late = decays(rates, max_seconds=1e-9, **options)
        tracemalloc.start()
        sols = decays(rates, **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert np.all(late.status == fo.Status.MAX_SECONDS) and not late.trajectory.length.any()
    row_bytes = sum(v[0, 0].nbytes for v in jax.tree.leaves(sols.trajectory) if v.ndim > 1)
    assert sols.success.all() and peak < 400 * 5000 * row_bytes / 4


DISC = fo.Problem(
    lambda v, aim: -((v["a"] - aim) ** 2) - v["b"] @ v["b"],
    ineq=lambda v, aim: v["a"] ** 2 + (v["b"][0] - 1) ** 2 - 1,
    bounds=(-3, None),
    maximize=True,
)
START, AIMS = {"a": 0.1, "b": np.array([0.9, 0.2])}, np.array([2.0, np.nan, -0.5, 30.0, 1.0])


def assert_same_paths(found, right):
    for name in ("trajectory", "stages"):
        assert jax.tree.structure(getattr(found, name)) == jax.tree.structure(getattr(right, name))
        for pair in zip(*(jax.tree.leaves(getattr(s, name)) for s in (found, right)), strict=True):
            assert pair[0].dtype == pair[1].dtype and isinstance(pair[0], jax.Array)
            assert_allclose(*pair, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "method",
    [(), pytest.param((fo.MultiplierFlow(), fo.Staged()), marks=pytest.mark.slow)],
    ids=["default", "staged"],
)
def test_every_field_is_the_hosts_in_a_batch_and_in_one_lane(method):
    def alone(aim, plan):
        with using_plan(plan):
            return fo.solve(DISC, START, *method, args=(aim,), save=True)

    with using_plan(LANES):
        sols = fo.solve_batch(DISC, START, *method, args=(AIMS,), in_axes=(None, 0), save=True)
    # A later call must not change the path of an earlier one, whose table it reuses.
    singles = [alone(aim, LANES) for aim in AIMS]
    host = Plan((Backend.XLA if method else Backend.HOST,), on_host=True)
    assert list(sols.success) == [True, False, True, True, True]
    for k in np.flatnonzero(sols.success):
        assert_same_paths(sols[k], right := alone(AIMS[k], host))
        assert_same_paths(singles[k], right)
    assert len(sols[1].trajectory.t) == len(singles[1].trajectory.t) == 1


@pytest.mark.slow
@pytest.mark.usefixtures("on_cpu")
def test_a_path_with_kinks_leaves_lanes_and_is_still_the_hosts(capsys):
    problem, aims = fo.Problem(lambda x, aim: (x - aim) ** 2 / 2 + jnp.abs(x)), np.array([3, 0.5])
    sols = fo.solve_batch(problem, 1.0, args=(aims,), in_axes=(None, 0), save=True, verbose=True)
    assert "in compiled loops" in capsys.readouterr().out
    for sol, aim in zip(sols, aims, strict=True):
        assert_same_paths(sol, fo.solve(problem, 1.0, args=(aim,), save=True, compile=False))


@pytest.mark.slow
def test_each_path_of_a_batch_is_converted_by_its_own_scale():
    """The flow follows the gradient times the squared scale."""
    scales, x0 = np.array([[2, 0.5], [1, 1], [0.25, 3]]), np.array([1.0, -2])
    problem = fo.Problem(lambda x: x @ x / 2, scale=scales)
    with using_plan(LANES):
        sols = fo.solve_batch(problem, np.tile(x0, (3, 1)), *EULER, t1=0.25, save=True)
    path, halfway = convex.on_host(sols.trajectory), sols.trajectory.evaluate(STEP / 2)
    factors = 1 - STEP * scales**2
    assert_allclose(path.x, x0[None, None] * factors[:, None] ** (path.t / STEP)[..., None])
    assert_allclose(path.objective, np.sum(path.x**2, axis=-1) / 2)
    assert_allclose(halfway.x, x0[None] * (1 + factors) / 2)


def sampled_decays(rates, times, **options):
    options |= {"args": (rates,), "in_axes": (None, 0), "save": times, "max_steps": 200}
    return fo.solve_batch(BOWL, np.array([1.0, -2]), *EULER, **options)


def euler_decay(rates, t):
    """Between its steps Euler's path is straight."""
    whole, share = np.divmod(t / STEP, 1)
    return (1 - STEP * rates[:, None]) ** whole * (1 - share * STEP * rates[:, None])


@pytest.mark.usefixtures("on_cpu")
def test_lanes_keep_hundreds_of_given_times_and_pad_them_with_the_end():
    # There are several in a step, some twice, and the last are beyond `max_steps`.
    rates, times = np.linspace(1, 9, 11), np.sort(np.r_[0, 0, 0.3, 0.3, np.linspace(0, 2, 896)])
    with using_plan(LANES):
        path = convex.on_host(sampled_decays(rates, times).trajectory)
        padded = convex.on_host(jax.jit(sampled_decays)(rates, times).trajectory)
        unmoved = convex.on_host(sampled_decays(rates, 0 * times).trajectory)
    reached = np.minimum(times, 200 * STEP)
    assert_array_equal([path.length, padded.length], np.sum(times == reached))
    assert_array_equal(padded.t[0], reached)
    assert_allclose(padded.x[..., 0], euler_decay(rates, reached), 1e-12)
    assert_allclose(padded.objective, rates[:, None] * 2.5 * padded.x[..., 0] ** 2, 1e-12)
    assert_array_equal(path.x, padded.x[:, : path.length[0]])
    assert_array_equal(path.evaluations[0], np.ceil(path.t[0] / STEP))
    assert np.all(unmoved.length == len(times)) and np.all(unmoved.x == [1, -2])


@pytest.mark.slow
def test_a_reversed_loop_differentiates_the_points_at_given_times():
    x0, times = np.linspace(1, 2, 20), np.array([0, 0.01, 0.01, 0.012, 0.1, 0.5])
    weights = np.arange(1.0, 7)

    def loss(x0):
        path = fo.solve(BOWL, x0, *EULER, args=(3.0,), save=times, max_steps=32).trajectory
        return weights @ path.objective

    factors = euler_decay(np.array([3.0]), np.minimum(times, 32 * STEP))[0]
    assert_allclose(jax.jit(jax.grad(loss))(x0), 3 * x0 * (weights @ factors**2), 1e-12)
