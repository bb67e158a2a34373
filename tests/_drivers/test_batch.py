import os
import socket
import subprocess
import sys
from pathlib import Path

import convex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex import GENERAL, ORIGIN, mixed, random_case, stack
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._drivers.solve import read_request
from flowopt._execute import chunks, compiling, device_batch, side_by_side
from flowopt._execute.axes import split_batch
from flowopt._execute.plan import Backend, Plan
from flowopt._execute.planner import using_plan
from flowopt._tracing.arguments import join, split


def solve_all(data, **options):
    return fo.solve_batch(GENERAL, ORIGIN, args=(data,), in_axes=(None, 0), save=True, **options)


@pytest.mark.slow
def test_each_instance_agrees_with_its_run_alone():
    data = mixed(23)
    sols = solve_all(data)
    assert (len(sols), len(sols[3:6]), len(sols[sols.success])) == (23, 3, 20)
    assert all(
        word in repr(sols) for word in ("23 solutions", "OPTIMAL", "INFEASIBLE", "BAD_START")
    )
    assert "In conflict" in sols.message[5]
    for index, together in enumerate(sols):
        alone = fo.solve(GENERAL, ORIGIN, args=(convex.Data(*(v[index] for v in data)),), save=True)
        assert (together.status, together.steps) == (alone.status, alone.steps)
        assert_allclose(together.trajectory.x, alone.trajectory.x, atol=1e-7)
        assert_allclose(sols.trajectory.x[index, -1], together.x)
    with pytest.raises(IndexError):
        sols[23]


@pytest.mark.usefixtures("on_cpu")
def test_another_size_compiles_nothing_and_shows_progress(compilations, capsys):
    solve_all(mixed(7))
    compilations.clear()
    assert capsys.readouterr().err == ""
    assert len(solve_all(mixed(301), progress=True)[-1].trajectory.t) > 1
    assert not compilations
    assert "301/301" in capsys.readouterr().err


@pytest.mark.slow
def test_the_accelerator_path_puts_off_stragglers_and_gives_the_same_results(monkeypatch):
    data, budgets, run_sharded = mixed(70), [], device_batch.run_sharded
    data.d[15::20] += 100
    data.b[40::20] = 1e9
    data.c[31::20] *= 1e8
    data.d[31::20] *= 1e12
    expected = solve_all(data)

    def spy(devices, batch, budget):
        budgets.append(budget)
        return run_sharded(devices, batch, budget)

    monkeypatch.setattr(device_batch, "run_sharded", spy)
    with using_plan(Plan((Backend.VMAP,))):
        sols = solve_all(data, chunk_size=4)
    assert min(budgets) < max(expected.steps) < budgets[-1]
    assert np.array_equal(sols.status, expected.status)
    assert np.array_equal(sols.steps[sols.success], expected.steps[sols.success])
    assert_allclose(sols.x, expected.x, atol=1e-6)


def test_a_start_that_was_meant_to_be_shared_gets_a_hint():
    problem = fo.Problem(lambda x, aim: (x[0] - aim) ** 2 + x[1] ** 2)
    with pytest.raises(IndexError, match=r"in_axes=\(None, 0\)"):
        fo.solve_batch(problem, np.zeros(2), args=(np.ones(2),))


def test_axes_bounds_and_warm_starts():
    def distance(v, target, weight):
        return weight * jnp.sum((v["p"] - target) ** 2)

    upper, targets = np.linspace(0, 1, 10).reshape(5, 2), np.linspace(1, 0, 10).reshape(2, 5)
    problem = fo.Problem(distance, bounds=(-1, {"p": upper}))
    options = {"args": (targets, 2.0), "in_axes": (None, (1, None)), "chunk_size": 2}
    sols = fo.solve_batch(problem, {"p": np.zeros(2)}, **options)
    assert_allclose(sols.x["p"], np.minimum(upper, targets.T), atol=1e-4)
    warm = fo.solve_batch(problem, {"p": np.zeros(2)}, warm_start=sols, **options)
    assert np.all(warm.success & (warm.steps < sols.steps))


def test_multistart_finds_each_local_solution_once():
    example = fo.examples.himmelblau
    found = fo.multistart(fo.Problem(example.problem.objective, bounds=(-5, 5)), example.x0)
    minima = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    assert_allclose(sorted(found.local.x.tolist()), minima, atol=1e-5)
    found = fo.multistart(
        fo.Problem(example.problem.objective, bounds=(-3, 3.1)), [-1, -1], count=30, box=(-3, 3)
    )
    assert_allclose(found.best.x, [3, 2], atol=1e-6)
    assert np.all(np.diff(found.local.objective) > 0)
    assert (len(found.local), len(found.runs)) == (4, 30)


# No test solves it on the CPU, whose traces would then serve.
FOR_CUDA = fo.Problem(lambda x, p: convex.objective(x, p), ineq=convex.ineq)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "stepping", "save"),
    [
        (None, None, True),
        (fo.ExteriorFlow(), None, [0.5, 1.0]),
        (fo.MaxMinFlow(), fo.Euler(0.01), False),
        (fo.ProjectedFlow(), None, False),
        (fo.NewtonFlow(), None, False),
        (fo.FeasibilityFlow(newton=True), fo.Damped(), False),
        (fo.MultiplierFlow(), None, False),
        (fo.ExponentialFlow(), None, False),
        (fo.MorrisonFlow(-100.0), None, True),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_flows_chunk_lowers_for_cuda_without_callbacks(flow, stepping, save, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    args = random_case(0).args
    request = read_request(
        FOR_CUDA, np.zeros((3, 4)), flow, stepping, args, None, None, None, save, None
    )
    key, dynamic = split((split_batch(request, (0, None)), np.int32(9)))
    program = jax.jit(
        lambda dynamic: jax.tree.leaves(chunks.solve_in_lockstep(*join(key, dynamic)))
    )
    text = program.trace(dynamic).lower(lowering_platforms=("cuda",)).as_text()
    assert "gpu.ptx" in text
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "lapack" not in text


@pytest.mark.slow
@pytest.mark.usefixtures("on_cpu")
def test_small_programs_become_one_kernel(monkeypatch):
    """The hint that speeds up what does not run in lanes is still taken up by this JAX."""
    used, find = set(), compiling._programs_of
    monkeypatch.setattr(compiling, "_programs_of", lambda *a: used.add(find(*a)) or find(*a))
    with using_plan(Plan((Backend.XLA,))):
        solve_all(mixed(7))
    problem = fo.Problem(lambda x, p: convex.objective(x, p), convex.eq, convex.ineq)
    with using_plan(Plan((Backend.XLA,), on_host=True)):
        fo.solve(problem, ORIGIN, fo.ExteriorFlow(), args=random_case(0).args, save=True)
    assert [compiled.is_refused for compiled in used if compiled.kernels] == [False, False]


@pytest.mark.slow
def test_two_hosts_with_two_devices_each_give_the_results_of_one_device():
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment["JAX_PLATFORMS"] = "cpu"
    # The port stays bound, so that no other test's process is given it in the meantime.
    with socket.socket() as held:
        for option in (socket.SO_REUSEADDR, socket.SO_REUSEPORT):
            held.setsockopt(socket.SOL_SOCKET, option, 1)
        held.bind(("127.0.0.1", 0))
        script = Path(__file__).with_name("distributed_worker.py")
        command = [sys.executable, str(script), str(held.getsockname()[1])]
        workers = [subprocess.Popen([*command, str(rank)], env=environment) for rank in range(2)]
        try:
            assert [worker.wait(timeout=300) for worker in workers] == [0, 0]
        finally:
            for worker in workers:
                worker.kill()


TABLE = np.arange(4.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "route"),
    [
        (lambda p: (p > 0) @ (p > 0) * jnp.ones(3), "vector lanes"),
        (lambda p: jnp.interp(p, TABLE, TABLE**2) + jnp.searchsorted(TABLE, p), "vector lanes"),
        (lambda p: jnp.linalg.solve(jnp.diag(p) + 5, jnp.sort(p)), "vector lanes"),
        (lambda p: jax.lax.switch((p[0] > 1).astype(int), [jnp.sin, jnp.exp], p), "vector lanes"),
        (lambda p: jnp.convolve(p, p, "same"), "not in lanes, because it uses `conv"),
    ],
)
@pytest.mark.usefixtures("on_cpu")
def test_a_batch_says_which_route_it_takes(target, route, capsys):
    p = np.random.default_rng(0).uniform(0.1, 3, (5, 3))
    problem = fo.Problem(lambda x, p: jnp.sum((x - target(p)) ** 2))
    sols = fo.solve_batch(problem, np.zeros(3), args=(p,), in_axes=(None, 0), verbose=True)
    assert route in capsys.readouterr().out
    assert_allclose(sols.x, jax.vmap(target)(p), atol=1e-7)


@pytest.mark.usefixtures("on_cpu")
def test_a_jitted_batch_keeps_to_its_chunk_size(monkeypatch):
    sizes, run_batch = [], side_by_side.run_batch
    monkeypatch.setattr(
        side_by_side,
        "run_batch",
        lambda *given: (sizes.append(len(given[2][0])), run_batch(*given)),
    )
    data = stack([random_case(seed).data for seed in range(10)])
    options = {"in_axes": (None, 0), "chunk_size": 4}
    sols = jax.jit(lambda data: fo.solve_batch(GENERAL, ORIGIN, args=(data,), **options))(data)
    assert_allclose(sols.x, [random_case(seed).x for seed in range(10)], atol=1e-6)
    assert sizes == [4] * 3
