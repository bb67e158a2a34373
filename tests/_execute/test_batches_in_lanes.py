"""Batches in vector lanes, on every kind of processor, against closed forms and the host."""

import functools
import threading

import convex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import PROCESSORS, target_of
from convex import GENERAL, ORIGIN, mixed
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import flowopt as fo
from flowopt._compiler import Kernel
from flowopt._compiler.cache import MOST_VARIANTS
from flowopt._execute.cores import share_out
from flowopt._execute.plan import Backend, Plan
from flowopt._execute.planner import using_plan
from flowopt._execute.watch import Monitor

DISC = fo.Problem(lambda x, aim: (x - aim) @ (x - aim), ineq=lambda x, aim: x @ x - 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("flow", [None, fo.ExteriorFlow()], ids=["default", "exterior"])
def test_a_batch_of_unequal_runs_is_right_on_every_kind_of_processor(flow, dtype):
    """A run takes longer the further its aim is, and one whose aim is NaN ends at once."""
    rng = np.random.default_rng(0)
    aims = (rng.normal(size=(203, 2)) * 10 ** rng.uniform(-1, 1, (203, 1))).astype(dtype)
    aims[rng.random(203) < 0.2] = np.nan
    # Whole groups end at once too, beside neighbours that go on.
    aims[np.arange(203) % 64 < 16] = np.nan
    nearest, runs = aims / np.maximum(np.linalg.norm(aims, axis=1, keepdims=True), 1), []
    # Both of the narrow processors have four lanes of float64.
    for processor in PROCESSORS[dtype == np.float64 :]:
        for interleave in (1, 2):
            plan = Plan((Backend.LANES,), target=target_of(*processor, interleave))
            with using_plan(plan):
                sols = fo.solve_batch(
                    DISC, np.zeros(2, dtype), flow, args=(aims,), in_axes=(None, 0)
                )
            runs.append(convex.on_host(sols))
    is_sound = ~np.isnan(aims[:, 0])
    assert len(set(runs[0].steps)) > 3
    for sols in runs:
        assert_array_equal(sols.status, np.where(is_sound, fo.Status.OPTIMAL, fo.Status.BAD_START))
        assert_allclose(sols.x[is_sound], nearest[is_sound], atol=np.finfo(dtype).eps ** 0.28)


@pytest.fixture
def kernels(monkeypatch):
    """The kernels that are run."""
    seen, run = set(), Kernel.run
    monkeypatch.setattr(Kernel, "run", lambda k, *a, **o: seen.add(k) or run(k, *a, **o))
    return seen


def solve_all(data, **options):
    return fo.solve_batch(GENERAL, ORIGIN, args=(data,), in_axes=(None, 0), **options)


def solve_one(data, **options):
    return fo.solve(GENERAL, ORIGIN, args=(data,), **options)


def assert_as_alone(sols, solve, data):
    for index, together in enumerate(sols):
        alone = solve(jax.tree.map(lambda leaf: leaf[index], data), compile=False)  # noqa: B023
        assert together.status == alone.status
        if alone.success:
            assert together.steps == alone.steps
            assert_allclose(together.x, alone.x, atol=1e-7)


@pytest.mark.slow
def test_each_instance_gets_the_answer_of_its_run_alone_whatever_its_neighbours(kernels):
    data = mixed(45)
    sols = solve_all(data)
    assert len(kernels) == 1
    assert {fo.Status.OPTIMAL, fo.Status.INFEASIBLE, fo.Status.BAD_START} == set(sols.status)
    assert_as_alone(sols, solve_one, data)
    order = np.random.default_rng(0).permutation(45)[:29]
    shuffled = solve_all(jax.tree.map(lambda leaf: leaf[order], data), chunk_size=3)
    assert_array_equal(shuffled.x, sols.x[order])
    assert len(kernels) == 1


@pytest.mark.slow
def test_traced_batches_run_in_lanes_too(kernels):
    data = mixed(12)
    expected, grid = solve_all(data), jax.tree.map(lambda v: v.reshape(3, 4, *v.shape[1:]), data)
    for function, argument in [
        (jax.jit(solve_all), data),
        (jax.vmap(solve_one), data),
        (jax.jit(jax.vmap(jax.vmap(solve_one))), grid),
        (functools.partial(lax.map, solve_all), grid),
    ]:
        kernels.clear()
        sols = jax.block_until_ready(function(argument))
        assert kernels
        assert_array_equal(np.ravel(sols.status), expected.status)
        assert_allclose(sols.x.reshape(12, -1)[expected.success], expected.x[expected.success])


BALL = fo.Problem(lambda x, p, r: (x - p) @ (x - p), ineq=lambda x, p, r: x @ x - r**2)


def nearest(p, radius):
    return fo.solve(BALL, np.zeros(3), args=(p, radius)).x


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_lanes_under_any_nesting(mode, kernels):
    points, radii = 2 + np.random.default_rng(0).random((5, 3)), np.array([1.0, 2.0])

    def nestings(f):
        over_points = jax.vmap(f, (0, None))
        each = jax.vmap(jax.vmap(mode(f), (0, None)), (None, 0))
        return each(points, radii), mode(over_points)(points, radii[0])

    expected = jax.jit(lambda: nestings(lambda p, radius: radius * p / jnp.linalg.norm(p)))()
    for found, right in zip(nestings(nearest), expected, strict=True):
        assert_allclose(found, right, atol=1e-6)
    assert len(kernels) >= 2


@pytest.mark.slow
def test_bounds_may_change_which_of_them_are_infinite(kernels):
    targets = np.random.default_rng(0).normal(size=(9, 3))
    for pattern in [*np.ndindex(2, 2, 2), (0, 0, 1)]:
        upper = np.where(pattern, np.inf, 0.25)
        problem = fo.Problem(BALL.objective, bounds=(None, upper))
        sols = fo.solve_batch(problem, np.zeros(3), args=(targets, 1.0), in_axes=(None, (0, None)))
        assert_allclose(sols.x, np.minimum(targets, upper), atol=1e-6)
    assert len(kernels) <= MOST_VARIANTS + 1


@pytest.mark.slow
def test_a_program_that_does_not_suit_lanes_runs_without_them(kernels):
    problem = fo.Problem(lambda x, p: jnp.sum((jnp.linalg.eigvalsh(jnp.diag(x)) - p) ** 2))
    targets = np.sort(np.random.default_rng(0).normal(size=(5, 2)))

    def solve(p):
        return fo.solve_batch(problem, np.array([0.0, 1.0]), args=(p,), in_axes=(None, 0)).x

    assert_allclose(np.sort(solve(targets)), targets, atol=1e-6)
    assert_allclose(np.sort(jax.jit(solve)(targets)), targets, atol=1e-6)
    assert not kernels


@pytest.mark.slow
@pytest.mark.parametrize("flow", [fo.ExteriorFlow(), fo.MultiplierFlow()], ids=type)
def test_other_flows_run_in_lanes(flow, kernels):
    cases = [convex.random_case(seed) for seed in range(9)]
    data = jax.tree.map(lambda *leaves: np.stack(leaves), *(case.data for case in cases))
    sols = solve_all(data, flow=flow, tol=1e-6)
    assert kernels
    assert_allclose(sols.x, solve_all(data).x, atol=1e-4)


@pytest.mark.slow
def test_the_newton_flow_runs_in_lanes(kernels):
    cases = [convex.random_case(seed, equality=False) for seed in range(9)]
    data = jax.tree.map(lambda *leaves: np.stack(leaves), *(case.data for case in cases))
    sols = fo.solve_batch(
        convex.INEQUALITIES, ORIGIN, fo.NewtonFlow(), args=(data,), in_axes=(None, 0)
    )
    assert kernels
    assert_allclose(sols.x, [case.x for case in cases], atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A batch on the GPU.*exported")
def test_a_mapped_solve_exports_without_callbacks_and_bands_serve_accelerators(monkeypatch):
    def exported(platform):
        # A new function, so that no trace for the other platform serves.
        chain = fo.Problem(lambda x, p: jnp.sum(jnp.diff(x) ** 4) + jnp.sum((x - p) ** 2))
        solve = jax.jit(jax.vmap(lambda p: fo.solve(chain, np.zeros(40), args=(p,)).x))
        return jax.export.export(solve, platforms=[platform])(np.ones((3, 40))).mlir_module()

    assert "callback" not in exported("cpu")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert "40x40" not in exported("cuda")


def test_work_is_shared_out_once_and_a_failure_ends_it():
    done, reports, threads = [], [], set()

    def work(rows):
        threads.add(threading.get_ident())
        # The first piece is slow, and the later ones wait for help.
        if len(threads) > 1:
            is_shared.set()
        is_shared.wait(60 if rows.start else 0.002)
        done.extend(range(rows.start, rows.stop))
        if limit in range(rows.start, rows.stop):
            raise ZeroDivisionError
        return rows.stop - rows.start

    limit, is_shared = -1, threading.Event()
    share_out(work, 1001, (4, 32), 3, reports.append, Monitor())
    assert (sorted(done), sum(reports)) == (list(range(1001)), 1001)
    assert len(threads) > 1
    limit = 300
    with pytest.raises(ZeroDivisionError):
        share_out(work, 10**9, (4, 32), 3, reports.append, Monitor())
