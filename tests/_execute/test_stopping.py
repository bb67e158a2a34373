"""Ctrl-C and `max_seconds` end work that would take hours, whatever runs it."""

import _thread
import os
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import flowopt as fo
from flowopt._execute.plan import Backend, Plan
from flowopt._execute.planner import using_plan


def slow_identity(turns):
    """Return zero after counting down. It never ends for a negative number."""
    return jax.lax.while_loop(lambda left: left != 0, lambda left: left - 1, turns)


# One step of these lasts for ever, or their steps are endless, according to the instance.
ENDLESS_STEP = fo.Problem(lambda x, turns: jnp.sum((x - 1 - slow_identity(turns)) ** 2))
PARABOLA = fo.Problem(lambda x: x @ x / 2)


def endless_step(is_endless, **options):
    turns = np.where(is_endless, -1, 3)
    return fo.solve_batch(ENDLESS_STEP, np.zeros(2), args=(turns,), in_axes=(None, 0), **options)


def endless_steps(is_endless, **options):
    method = (
        fo.ExteriorFlow(1.0),
        fo.Euler(fo.step_sizes.Power(np.where(is_endless, 1e-12, 0.25))),
    )
    starts = np.ones((len(is_endless), 2))
    return fo.solve_batch(PARABOLA, starts, *method, t1=1.0, max_steps=2**30, **options)


CASES = [
    (Backend.LANES, endless_step),
    (Backend.LOOPS, endless_step),
    (Backend.LANES, endless_steps),
    (Backend.XLA, endless_steps),
]
EACH_CASE = pytest.mark.parametrize(("backend", "solve"), CASES)


@pytest.mark.slow
@EACH_CASE
def test_max_seconds_ends_a_batch_inside_an_instance_and_keeps_those_that_are_done(backend, solve):
    is_endless = np.arange(40) >= 17
    with using_plan(Plan((backend,))):
        right = solve(np.zeros(40, bool))
        sols = solve(is_endless, max_seconds=1.0)
    assert_array_equal(sols.status, np.where(is_endless, fo.Status.MAX_SECONDS, right.status))
    assert_allclose(sols.x[:17], right.x[:17])
    assert np.isfinite(sols.x).all() and not sols.success[17:].any()
    assert "max_seconds" in sols[39].message and "MAX_SECONDS" in repr(sols)


@pytest.mark.slow
@pytest.mark.parametrize("backend", [Backend.LANES, Backend.XLA, Backend.VMAP])
def test_an_instance_that_was_never_begun_has_its_start_and_no_objective(backend):
    starts, saves = {"a": np.arange(3.0), "b": np.ones((3, 2))}, backend is Backend.XLA
    problem = fo.Problem(lambda v: jnp.abs(v["a"]) + v["b"] @ v["b"])
    with using_plan(Plan((backend,))):
        sols = fo.solve_batch(problem, starts, max_seconds=1e-9, save=saves, chunk_size=4)
    assert_array_equal(sols.status, [fo.Status.MAX_SECONDS] * 3)
    assert_array_equal(sols.x["a"], starts["a"])
    assert np.isnan(sols.objective).all() and not sols.steps.any()
    assert "max_seconds" in sols[1].message


def interrupt(work):
    """Send Ctrl-C to some work after a while, and check that it ends and leaves no thread."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threads, timer = set(threading.enumerate()), threading.Timer(0.7, _thread.interrupt_main)
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            work()
    finally:
        timer.join()
        signal.signal(signal.SIGINT, before)
    assert set(threading.enumerate()) <= threads


@EACH_CASE
def test_ctrl_c_ends_a_batch_inside_an_instance(backend, solve):
    with using_plan(Plan((backend,))):
        solve(np.zeros(400, bool))
        interrupt(lambda: solve(np.arange(400) >= 100))


def test_ctrl_c_ends_a_compiled_solve():
    assert fo.solve(ENDLESS_STEP, np.zeros(2), args=(3,), compile=True).success
    interrupt(lambda: fo.solve(ENDLESS_STEP, np.zeros(2), args=(-1,), compile=True))


def test_max_seconds_of_a_batch_is_checked_and_is_refused_under_jit():
    with pytest.raises(ValueError, match="max_seconds"):
        fo.solve_batch(PARABOLA, np.ones((2, 2)), max_seconds=-1)
    with pytest.raises(ValueError, match="`max_seconds`.*jit.*solve_batch"):
        jax.jit(lambda starts: fo.solve_batch(PARABOLA, starts, max_seconds=1))(np.ones((2, 2)))


SCRIPT = """
import signal, threading, jax, numpy as np, flowopt as fo
# A background job inherits an order to ignore the signal.
signal.signal(signal.SIGINT, signal.default_int_handler)
problem, method = fo.examples.disc.problem, (fo.ExteriorFlow(1.0), fo.Euler(1e-9))
def later():
    threading.main_thread().join()
    print(fo.solve_batch(problem, np.zeros((5000, 2)), progress=False).success.all())
threading.Thread(target=later).start()
try:
    fo.solve(problem, [0, 0], *method, t1=1, max_steps=10**9, progress=True)
except KeyboardInterrupt:
    raise SystemExit(42)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="It sends a signal to a process.")
def test_ctrl_c_stops_the_host_and_a_batch_works_in_a_thread_that_outlives_the_script():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", SCRIPT], **pipes) as child:
        try:
            shown = b""
            while shown.count(b"\r") < 3 and (byte := child.stderr.read(1)):
                shown += byte
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0] == b"True\n"
            assert child.returncode == 42
        finally:
            child.kill()
