"""The host and the program, the move between them, and runs that are watched."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import convex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex import GENERAL, ORIGIN, random_case
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._backend import repeat
from flowopt._compiler.lanes import kernel
from flowopt._execute import compiling, flow_runner, planner, watch
from flowopt._execute.plan import Backend, Plan
from flowopt._model.graph import KEPT_PROBLEMS, trace
from flowopt._model.layout import Layout

HS71, PARABOLA = fo.examples.hs71, fo.Problem(lambda x: x**2 / 2)
flows = pytest.mark.parametrize("flow", [None, fo.ExteriorFlow()], ids=["default", "exterior"])


def assert_same_run(problem, x0, *method, save=True, **options):
    host, program = (
        fo.solve(problem, x0, *method, save=save, compile=c, **options) for c in (False, True)
    )
    assert (host.status, host.steps) == (program.status, program.steps)
    (t, x), (own_t, own_x) = (
        map(np.asarray, (s.trajectory.t, s.trajectory.x)) for s in (host, program)
    )
    # Rounding in an error estimate moves an adaptive step slightly along the path.
    assert_allclose(t, own_t, rtol=1e-4)
    if not np.array_equal(t, own_t):
        x = x + (np.gradient(x, t, axis=0).T * (own_t - t)).T
    assert_allclose(x, own_x, rtol=1e-5, atol=1e-6)
    kinds = [[(v.shape, v.dtype, type(v)) for v in jax.tree.leaves(sol)] for sol in (host, program)]
    assert kinds[0] == kinds[1]
    return host


@pytest.mark.slow
@flows
def test_both_take_the_same_steps(flow):
    for seed in range(10):
        # The case's own seed would give its solution, which lies on a kink that rounding decides.
        x0 = np.random.default_rng([seed, 1]).normal(size=4)
        assert assert_same_run(GENERAL, x0, flow, args=random_case(seed).args).success
    data = random_case(0).data
    sol = assert_same_run(GENERAL, ORIGIN, flow, args=(data._replace(d=data.d - 100),))
    assert sol.status is fo.Status.INFEASIBLE


def test_both_take_the_same_steps_within_bounds_and_to_a_fraction_of_a_step():
    assert assert_same_run(HS71.problem, HS71.x0).success
    assert assert_same_run(HS71.problem, HS71.x0, save=[0, 1, 2, 2.5]).t == 2.5


def test_damped_steps_are_sampled_along_straight_lines():
    steps = np.asarray(fo.solve(HS71.problem, HS71.x0, save=True).trajectory.x)
    sampled = fo.solve(HS71.problem, HS71.x0, save=[1, 1.25, 2]).trajectory.x
    assert_allclose(sampled, [steps[1], 0.75 * steps[1] + 0.25 * steps[2], steps[2]])


@pytest.mark.slow
def test_a_problem_moves_to_its_program_once(compilations):
    problem, compiled = fo.Problem(lambda x, a: jnp.cosh(x - a), bounds=(0, 9)), []
    for a in np.linspace(1, 2, 120):
        compilations.clear()
        assert_allclose(fo.solve(problem, 5.0, args=(a,)).x, a, atol=1e-6)
        compiled.append(bool(compilations))
    first, move = np.flatnonzero(compiled)
    assert first == 0 and 50 < move < 100
    assert fo.solve(problem, 9.0, args=(-30.0,)).success


@pytest.mark.slow
@pytest.mark.parametrize("backend", [Backend.LANES, Backend.XLA])
def test_a_long_run_goes_on_unchanged_when_its_stopping_tests_move_into_the_program(
    backend, monkeypatch
):
    """This run pauses its clock several times, which starts the integration afresh."""

    def run(step_of_move):
        seen, method = [], (fo.ExteriorFlow(), fo.Adaptive(rtol=1e-3))

        def stops(now):
            seen.append(now.steps)
            return now.steps == 100

        def plan(*_):
            has_moved = len(seen) >= step_of_move
            plans.append(
                Plan((backend if has_moved else Backend.LANES,), True, tests_on_host=not has_moved)
            )
            return plans[-1]

        monkeypatch.setattr(planner, "choose_plan", plan)
        args = convex.rosen_suzuki(0.01).args
        sol = fo.solve(GENERAL, ORIGIN, *method, args=args, save=True, callback=stops)
        assert seen == list(range(1, 101))
        return sol.trajectory.x

    plans = []
    expected = run(np.inf)
    assert_allclose(run(20), expected, atol=1e-5)
    assert not plans[-1].tests_on_host


def test_the_host_thins_a_long_record():
    """Euler steps of x' = -x are powers, and the record has room for 4,095 of them."""
    method = fo.ExteriorFlow(1.0), fo.Euler(2.0**-13)
    path = convex.on_host(fo.solve(PARABOLA, 1.0, *method, t1=2.5, save=True).trajectory)
    steps = path.t * 2**13
    assert set(np.diff(steps)) == {4, 8}
    assert (steps[0], steps[-1], len(steps)) == (0, 20_480, 4095)
    assert_allclose(path.x, (1 - 2.0**-13) ** steps)


@given(
    st.lists(st.integers(0, 600), min_size=1, max_size=40).map(sorted),
    st.integers(0, 100),
    st.sampled_from([1000, 70]),
)
@example([0, 0, 1, 2, 3, 4, 4, 600], 0, 1000)
@example([69, 69], 0, 1000)
@example([500], 0, 70)
def test_the_host_samples_many_times_in_a_step_and_one_in_many(quarters, more, max_steps):
    """Euler steps of x' = -x are powers, joined by straight lines."""
    times, ends = np.array(quarters) / 256, np.arange(200)
    options = {"save": times, "t1": times[-1] + more / 256, "max_steps": max_steps}
    sol = fo.solve(PARABOLA, 1.0, fo.ExteriorFlow(1.0), fo.Euler(1 / 64), **options)
    path = convex.on_host(sol.trajectory)
    assert sol.t == min(options["t1"], max_steps / 64)
    assert path.t.tolist() == times[times <= float(sol.t)].tolist()
    assert sol.steps == min(np.ceil(64 * options["t1"]), max_steps)
    assert_allclose(path.x, np.interp(64 * path.t, ends, (63 / 64) ** ends))
    assert_allclose(path.objective, path.x**2 / 2)


@pytest.mark.slow
def test_stages_and_samples_are_kept_together():
    method = fo.MultiplierFlow(), fo.Staged()
    sol = convex.on_host(fo.solve(HS71.problem, HS71.x0, *method, save=[0, 1, 1, 3]))
    assert len(sol.stages.t) == 3
    assert_allclose(sol.trajectory.x, [HS71.x0, *sol.stages.x[[0, 0, 2]]])


@pytest.mark.slow
@pytest.mark.parametrize("way", ["compile", "jvp"])
def test_a_small_program_takes_a_lane_and_no_later_branch_makes_it_pause(way, monkeypatch):
    def compiled(data):
        return fo.solve(GENERAL, ORIGIN, args=(data,), compile=True)

    def solve(data):
        return jax.jvp(compiled, (data,), (data,))[0] if way == "jvp" else compiled(data)

    data = random_case(0).data
    assert solve(data).success
    runs, prepared = [], kernel.Kernel._prepare
    monkeypatch.setattr(kernel.Kernel, "_prepare", lambda *a: runs.append(a) or prepared(*a))
    monkeypatch.setattr(kernel, "PieceWriter", None)
    cases = [random_case(seed).data for seed in range(6)]
    cases += [data._replace(d=data.d - 100), data._replace(c=np.nan * data.c)]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(solve, cases))
    for case, sol in zip(cases, found, strict=True):
        host = fo.solve(GENERAL, ORIGIN, args=(case,), compile=False)
        assert (sol.status, sol.steps) == (host.status, host.steps)
        assert_allclose(sol.x, host.x, atol=1e-7)
        assert jax.tree.map(jax.typeof, sol.multipliers) == jax.tree.map(
            jax.typeof, host.multipliers
        )
    assert runs


def test_a_jitted_solve_has_no_callback_and_so_can_be_cached_and_serialised():
    program = jax.jit(lambda x0: fo.solve(fo.examples.disc.problem, x0).x).lower(np.zeros(2))
    assert "callback" not in program.as_text()


def test_a_counted_loop_gives_an_array_for_its_index_with_jit_disabled():
    with jax.disable_jit():
        assert repeat(4, lambda index, total: total + index.astype(float), jnp.zeros(())) == 6


def test_without_the_low_level_jaxpr_the_ordinary_program_runs(monkeypatch):
    kind = type(jax.jit(jnp.sin).trace(1.0))
    monkeypatch.delattr(kind, "lojax")
    assert compiling.low_level_jaxpr(jax.jit(jnp.sin).trace(1.0)) is None
    assert compiling.call(lambda x: 2 * x, np.ones(2)).tolist() == [2, 2]


def test_a_kernel_may_have_no_use_for_an_argument():
    def ignoring(x, unused):
        return jax.lax.while_loop(lambda c: c[0] < 9, lambda c: (2 * c[0], c[1]), (x, unused))[0]

    assert compiling.call(ignoring, 1.0, 2.0) == 16


@flows
def test_a_callback_sees_each_step_and_can_stop_the_run(flow):
    seen, options = [], {"args": random_case(0).args, "save": True}
    whole = fo.solve(GENERAL, ORIGIN, flow, callback=seen.append, **options)
    assert whole.success
    assert [now.steps for now in seen] == list(range(1, int(whole.steps) + 1))
    path = convex.on_host(fo.solve(GENERAL, ORIGIN, flow, **options).trajectory)
    assert_allclose([now.x for now in seen], path.x[1:], atol=1e-12)
    assert_allclose([now.objective for now in seen], path.objective[1:], atol=1e-12)
    assert_allclose([now.multipliers.ineq for now in seen], path.multipliers.ineq[1:], atol=1e-9)
    assert_allclose(
        [now.residuals.feasibility for now in seen], path.residuals.feasibility[1:], atol=1e-12
    )
    cut = fo.solve(GENERAL, ORIGIN, flow, callback=lambda now: now.steps == 3, **options)
    assert (cut.status, cut.steps, len(cut.trajectory.t)) == (fo.Status.STOPPED, 3, 4)
    assert_allclose(cut.x, path.x[3])


@flows
def test_max_seconds_keeps_the_best_point_or_a_flows_last(flow, monkeypatch):
    options = {"args": random_case(0).args, "save": True}
    path = fo.solve(GENERAL, ORIGIN, flow, **options).trajectory
    ticks = itertools.count()
    monkeypatch.setattr(watch.time, "perf_counter", lambda: float(next(ticks)))
    sol = fo.solve(GENERAL, ORIGIN, flow, max_seconds=10, **options)
    assert sol.status is fo.Status.MAX_SECONDS
    assert 0 < sol.steps < len(path.t) - 1
    seen = convex.on_host(path)
    ranks = list(zip(np.maximum(seen.residuals.feasibility, 1e-8), seen.objective, strict=True))
    best = ranks.index(min(ranks[: int(sol.steps) + 1])) if flow is None else int(sol.steps)
    assert_allclose(sol.x, seen.x[best])
    assert "max_seconds" in sol.message


@pytest.mark.parametrize("pause", [0.001, 0.19, 0.3])
def test_pauses_are_a_small_part_of_a_run_and_come_each_second(pause, monkeypatch):
    """On a clock at which each step takes 10 ms."""
    now, lengths, advance = [0.0], [], flow_runner.FlowRunner.advance

    def timed(run, until):
        before = int(run.now.steps)
        advance(run, until)
        lengths.append(pause + 0.01 * (int(run.now.steps) - before))
        now[0] += lengths[-1]

    monkeypatch.setattr(flow_runner.FlowRunner, "advance", timed)
    monkeypatch.setattr(watch.time, "perf_counter", lambda: now[0])
    method = fo.ExteriorFlow(1.0), fo.Euler(2.0**-10)
    assert fo.solve(PARABOLA, 1.0, *method, t1=1.0, save=True).steps == 1024
    assert max(lengths) <= 1.01
    assert sum(lengths) < 1.6 * 10.24


@flows
def test_rows_and_a_bar(flow, capsys):
    sol = fo.solve(GENERAL, ORIGIN, flow, args=random_case(0).args, verbose=True, progress=True)
    printed, bar = capsys.readouterr()
    rows = [line.split() for line in printed.splitlines() if line.split()[0].isdigit()][1:]
    assert [int(row[0]) for row in rows] == list(range(int(sol.steps) + 1))
    assert_allclose(float(rows[-1][1]), sol.objective, rtol=1e-8)
    assert max(map(len, printed.splitlines())) <= 80
    assert f"{int(sol.steps)}step" in bar


@pytest.mark.parametrize("option", [{"verbose": True}, {"callback": print}, {"max_seconds": 1}])
def test_watching_is_refused_under_a_transformation(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}`.*jit"):
        jax.jit(lambda x0: fo.solve(HS71.problem, x0, **option))(HS71.x0)
    with pytest.raises(ValueError, match="grad"):
        jax.grad(lambda a: fo.solve(fo.Problem(lambda x: (x - a) ** 2), 0.0, **option).x)(1.0)


def test_the_programs_of_old_shapes_are_let_go():
    problem = fo.Problem(lambda x: jnp.sum((x - 1) ** 2))

    def graph_of(size):
        return trace(problem, Layout.of(np.zeros(size)), np.dtype(float), ())[0]

    assert fo.solve(problem, np.zeros(1)).success
    first = graph_of(1)
    assert first.derived
    for size in range(2, KEPT_PROBLEMS + 2):
        graph_of(size)
    assert not first.derived
    assert fo.solve(problem, np.zeros(1)).success
