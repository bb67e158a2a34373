"""Batches on a GPU, from `solve_batch` to the launch and back.

The PTX runs on the CPU, and also on a GPU if there is one. `test_plans` has failing instances.
"""

import os
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import ptx_on_cpu
import pytest
from backends import IN_THREADS, needs_ptx_runner
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._compiler import GpuTarget
from flowopt._devices import cuda_devices
from flowopt._execute import batch_choice, gpu_kernels, side_by_side
from flowopt._execute.plan import Backend, Plan
from flowopt._execute.planner import using_plan

pytestmark = needs_ptx_runner
NEAREST = fo.Problem(lambda x, aim: (x - aim) @ (x - aim), ineq=lambda x, aim: x @ x - 1)
AIMS = np.random.default_rng(0).uniform(1, 2, (70, 2))
POINTS = AIMS / np.linalg.norm(AIMS, axis=1, keepdims=True)
BOWL = fo.Problem(lambda x: x @ x / 2)


@pytest.fixture(params=["emulated", "real"])
def in_threads(request):
    if request.param == "real" and not cuda_devices():
        pytest.skip("It needs a GPU.")
    with using_plan(IN_THREADS if request.param == "emulated" else Plan((Backend.THREADS,))):
        yield request.param


@pytest.fixture
def untold(monkeypatch):
    monkeypatch.setattr(gpu_kernels, "_told", set())


def nearest(flow=None, **options):
    return fo.solve_batch(NEAREST, np.zeros(2), flow, args=(AIMS,), in_axes=(None, 0), **options)


def test_hs71_takes_the_steps_of_the_lanes_in_one_launch_for_each_chunk(in_threads, capsys):
    example = fo.examples.hs71
    starts = jnp.asarray(example.x0 + np.random.default_rng(0).uniform(-0.3, 0.3, (150, 4)))
    found = fo.solve_batch(example.problem, starts, chunk_size=70, verbose=True)
    assert "a thread for each instance" in capsys.readouterr().out
    with using_plan(None):
        right = fo.solve_batch(example.problem, starts, devices=jax.devices("cpu"))
    assert found.success.all() and np.array_equal(found.steps, right.steps)
    assert_allclose(found.objective, example.objective)
    for pair in zip(*(jax.tree.leaves((s.x, s.multipliers)) for s in (found, right)), strict=True):
        assert_allclose(*pair, atol=1e-9)
    ptx_on_cpu.launches.clear()
    fo.solve_batch(example.problem, starts, chunk_size=70)
    assert ptx_on_cpu.launches == [2, 2, 2] * (in_threads == "emulated")


def test_eulers_path_is_saved_in_float32_and_a_long_run_can_be_stopped(in_threads):
    starts, times, step = np.float32([[1, 2], [3, -4], [5, 6]]), np.float32([0, 0.5, 1]), 2.0**-8

    def follow(t1, **options):
        options |= {"t1": t1, "save": times, "max_steps": 10**9}
        return fo.solve_batch(BOWL, starts, fo.ExteriorFlow(), fo.Euler(step), **options)

    with jax.enable_x64(False):
        found = follow(1.0)
        stopped = follow(6e4, max_seconds=0.3)
    decay = (1 - step) ** (times / step)
    assert found.trajectory.x.dtype == np.float32
    assert_allclose(found.trajectory.x, starts[:, None] * decay[None, :, None], rtol=1e-4)
    assert np.all(stopped.status == fo.Status.MAX_SECONDS) and np.array_equal(stopped.x, starts)


def test_a_sweep_follows_its_closed_form_under_jit_in_several_chunks(in_threads, monkeypatch):
    """With a constant penalty τ on x = 0 and no objective, the path decays exponentially."""
    monkeypatch.setattr(side_by_side, "_SAVED_BYTES", 2000)
    problem, taus = fo.Problem(None, eq=lambda x: x), np.linspace(0.5, 2, 11)

    def end(tau):
        return fo.solve(problem, 1.0, fo.ExteriorFlow(tau), t1=1.0).x

    assert_allclose(jax.jit(jax.vmap(end))(taus), np.exp(-taus), rtol=1e-4)


def test_a_solution_with_a_kink_and_its_derivative_are_those_of_soft_thresholding(in_threads):
    problem = fo.Problem(lambda x, aim: (x - aim) ** 2 / 2 + jnp.abs(x))
    aims = np.array([-3, -0.5, 0.2, 1.5])

    def solve(aim):
        sol = fo.solve(problem, 1.0, args=(aim,))
        return sol.x, sol.success

    (x, success), slopes = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))(aims)
    assert success.all()
    assert_allclose([x, slopes], [[-2, 0, 0, 0.5], [1, 0, 0, 1]], atol=1e-6)


def _misleading(*given):
    """Move the numbers of the second thread of each block, and leave its status as it is."""
    found = ptx_on_cpu.launch(*given)
    is_end = (v.dtype == np.float64 for v in found)
    moved = (jnp.where(v == jnp.round(v), v, 1.01 * v) for v in found)
    return [
        v.at[..., 1].set(w[..., 1]) if is_float else v
        for v, w, is_float in zip(found, moved, is_end, strict=True)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("way", ["batch", "vmap", "flow"])
def test_a_kernel_that_errs_cannot_give_a_success(way):
    with using_plan(Plan((Backend.THREADS,), target=GpuTarget(_misleading))):
        if way == "vmap":
            found = jax.jit(jax.vmap(lambda aim: fo.solve(NEAREST, np.zeros(2), args=(aim,))))(AIMS)
        else:
            found = nearest(fo.ExteriorFlow() if way == "flow" else None)
    assert list(np.flatnonzero(~found.success)) == [1, 65]
    assert way == "flow" or "GPU's kernel" in found[1].message
    assert_allclose(found.x[found.success], POINTS[found.success], atol=1e-4)


@pytest.mark.slow
def test_if_the_launch_fails_vmap_serves_and_the_reason_is_told_once(untold):
    # On a CPU, XLA does not know the real launch.
    plan = Plan((Backend.THREADS, Backend.VMAP), target=GpuTarget())
    with using_plan(plan), warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        found = [nearest(devices=jax.devices("cpu")) for _ in range(2)]
    assert ["because a trial kernel raised" in str(warning.message) for warning in told] == [True]
    assert_allclose(found[1].x, POINTS, atol=1e-6)


def test_if_the_device_has_no_room_for_the_kernel_vmap_serves(untold, monkeypatch):
    def fail(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Underlying backend ran out of memory")

    monkeypatch.setattr(batch_choice, "run_in_threads", fail)
    plan = Plan((Backend.THREADS, Backend.VMAP), target=IN_THREADS.target)
    with using_plan(plan), pytest.warns(UserWarning, match="runs by `vmap`.*no room"):
        assert_allclose(nearest().x, POINTS, atol=1e-6)


def lowered_for_cuda(problem, shape, **options):
    solve = jax.jit(jax.vmap(lambda x0: fo.solve(problem, x0, **options).x))
    return solve.trace(np.ones(shape)).lower(lowering_platforms=("cuda",)).as_text()


def test_a_program_that_is_only_compiled_holds_one_launch():
    assert lowered_for_cuda(BOWL, (1000, 1)).count("gpu.ptx") == 1


@pytest.mark.parametrize(
    ("problem", "size", "reason"),
    [(BOWL, 33, "over 32 variables"), (fo.Problem(lambda x: jnp.convolve(x, x).sum()), 2, "conv")],
)
def test_a_program_that_does_not_suit_says_why(problem, size, reason, untold):
    with pytest.warns(UserWarning, match=f"runs by `vmap`.*{reason}"):
        assert "gpu.ptx" not in lowered_for_cuda(problem, (8, size))


@pytest.mark.slow
def test_several_devices_share_a_batch():
    script = """
        import jax, numpy as np, flowopt as fo, ptx_on_cpu
        from backends import IN_THREADS
        from flowopt._execute.planner import using_plan

        problem, aims = fo.Problem(lambda x, aim: (x - aim) ** 2), np.linspace(1, 2, 301)
        with using_plan(IN_THREADS):
            options = dict(in_axes=(None, 0), devices=jax.devices(), chunk_size=100)
            found = fo.solve_batch(problem, 0.0, args=(aims,), **options)
        assert found.success.all() and np.allclose(found.x, aims)
        # After each device's probe, there are two chunks.
        assert len(ptx_on_cpu.launches) == 2 * 4 + 2 * 2, ptx_on_cpu.launches
    """
    changes = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    tests = Path(__file__).parents[1]
    command = [sys.executable, "-c", textwrap.dedent(script)]
    subprocess.run(command, env=os.environ | changes, cwd=tests, check=True)
