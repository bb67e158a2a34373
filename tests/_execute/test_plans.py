"""The choice of a plan, and that every plan takes the same steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from backends import IN_THREADS, RUNS_PTX
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._compiler import Kernel, Unsupported
from flowopt._compiler.llvm import engine
from flowopt._compiler.loops import routine
from flowopt._execute import planner
from flowopt._execute.plan import Backend, Context, Plan, ProblemStats, Usage, choose_plan
from flowopt._execute.planner import using_plan
from flowopt._model.compiled import CompiledFunctions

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


HOST, LANES, LOOPS, THREADS, XLA, VMAP = Backend
# Each plan for one solve, and then each for a batch.
SINGLE_PLANS = [
    Plan((HOST,), on_host=True),
    Plan((HOST,), on_host=True, functions=LOOPS),
    Plan((LOOPS,), on_host=True),
    *(Plan((backend,)) for backend in (LANES, LOOPS, XLA)),
]
SINGLE_FLOW_PLANS = [
    *(Plan((b,), on_host=True, tests_on_host=here) for b in (LANES, XLA) for here in (True, False)),
    *(Plan((backend,)) for backend in (LANES, XLA)),
]
BATCH_PLANS = [Plan((backend,)) for backend in (LANES, LOOPS, XLA, VMAP)] + [IN_THREADS] * RUNS_PTX
BATCH_FLOW_PLANS = [Plan((backend,)) for backend in (LANES, XLA, VMAP)] + [IN_THREADS] * RUNS_PTX
SEGMENT = fo.Problem(
    lambda x, aim, area: (x - aim) @ (x - aim),
    ineq=lambda x, aim, area: x @ x - area,
    bounds=(np.array([0.5, -np.inf]), None),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "single_plans", "batch_plans"),
    [(None, SINGLE_PLANS, BATCH_PLANS), (fo.ExteriorFlow(), SINGLE_FLOW_PLANS, BATCH_FLOW_PLANS)],
    ids=["default", "exterior"],
)
def test_every_plan_gives_the_same_runs(flow, single_plans, batch_plans):
    """The solutions are inside, on the circle and on the bound. Then come two failures."""
    aims = np.array([[0.7, 0.1], [3, 4], [-1, 0.3], [1, 1], [np.nan, 0]])
    areas, x0, runs = np.array([1.0, 1, 1, -1, 1]), np.array([0.9, 0.2]), {}
    for plan in single_plans:
        with using_plan(plan):
            runs["one", plan] = [
                fo.solve(SEGMENT, x0, flow, args=a) for a in zip(aims, areas, strict=True)
            ]
    for plan in batch_plans:
        with using_plan(plan):
            runs["batch", plan] = fo.solve_batch(
                SEGMENT, x0, flow, args=(aims, areas), in_axes=(None, 0)
            )
    first = next(iter(runs.values()))
    statuses = [fo.Status.OPTIMAL] * 3 + [fo.Status.INFEASIBLE, fo.Status.BAD_START]
    assert_allclose([sol.x for sol in first[:3]], [[0.7, 0.1], [0.6, 0.8], [0.5, 0.3]], atol=1e-5)
    for plan, sols in runs.items():
        assert [sol.status for sol in sols] == statuses, plan
        for sol, right in zip(sols[:3], first[:3], strict=True):
            assert_same_run(sol, right)


def test_a_plan_that_cannot_be_followed_is_not_quietly_replaced():
    problem = fo.Problem(lambda x: jnp.sum(jnp.convolve(x, x, "same") ** 2))
    with using_plan(Plan((LANES,))), pytest.raises(Unsupported, match="conv"):
        fo.solve_batch(problem, np.ones((2, 3)))


SMALL, LARGE, FLOW = ProblemStats(4), ProblemStats(500), ProblemStats(4, False, state_size=4)
PLAIN, BATCH, OFTEN = Context(compile=None), Context(is_batch=True), Usage(100, 900, 9)
CUDA = BATCH._replace(on_cpu=False, on_cuda=True)


@pytest.mark.parametrize(
    ("stats", "context", "usage", "on_host", "backends"),
    [
        (SMALL, PLAIN, Usage(), True, [HOST]),
        (SMALL, PLAIN, OFTEN, False, [LANES, LOOPS, HOST]),
        (SMALL, PLAIN, OFTEN._replace(most_steps=10**5), True, [HOST]),
        (SMALL._replace(operations=100), PLAIN, OFTEN, False, [LANES, HOST]),
        (SMALL._replace(operations=500), PLAIN, OFTEN, True, [HOST]),
        (SMALL, PLAIN._replace(needs_host=True), Usage(0, 2000), True, [LOOPS, HOST]),
        (SMALL, Context(compile=False), Usage(99, 10**6), True, [HOST]),
        (SMALL, PLAIN._replace(is_stored=True), Usage(), False, [LANES, LOOPS, HOST]),
        (SMALL, Context(compile=False, is_stored=True), Usage(), True, [HOST]),
        (SMALL, Context(), Usage(), False, [LANES, LOOPS, XLA]),
        (SMALL, Context(is_jitted=True), Usage(), False, [XLA]),
        (SMALL, Context(on_cpu=False), Usage(), False, [XLA]),
        (LARGE, Context(is_jitted=True), Usage(), False, [LOOPS, XLA]),
        (LARGE, PLAIN, Usage(1, 60), True, [HOST]),
        (LARGE, PLAIN, Usage(2, 60), True, [LOOPS, HOST]),
        (ProblemStats(2000, is_first_order=True), PLAIN, Usage(), True, [LOOPS, HOST]),
        (FLOW, PLAIN, Usage(), True, [LANES, XLA]),
        (FLOW._replace(state_size=99), PLAIN, Usage(), True, [XLA]),
        (SMALL, BATCH, Usage(), False, [LANES, LOOPS, XLA]),
        (LARGE, BATCH, Usage(), False, [LOOPS, XLA]),
        (FLOW, BATCH._replace(is_jitted=True), Usage(), False, [LANES, VMAP]),
        (SMALL, BATCH._replace(is_sharded=True), Usage(), False, [VMAP]),
        (SMALL, BATCH._replace(on_cpu=False), Usage(), False, [VMAP]),
        (SMALL, CUDA, Usage(), False, [THREADS, VMAP]),
        (FLOW, CUDA, Usage(), False, [THREADS, VMAP]),
        (LARGE, CUDA, Usage(), False, [VMAP]),
    ],
)
def test_the_plan_follows_the_table_in_the_manual(stats, context, usage, on_host, backends):
    plan = choose_plan(stats, context, usage)
    assert (plan.on_host, list(plan.backends)) == (on_host, backends)
    off = choose_plan(
        stats._replace(has_narrow_arrays=True), context._replace(compiler_obstacle="off"), usage
    )
    assert not {LANES, LOOPS, THREADS} & {*off.backends, off.functions}


@pytest.mark.slow
def test_with_the_compiler_off_xla_does_everything(monkeypatch, capsys):
    def solves():
        options = {"args": (aims[0], 1.0)}
        yield fo.solve(SEGMENT, x0, compile=True, **options).x
        yield fo.solve(SEGMENT, x0, fo.ExteriorFlow(), **options).x
        yield fo.solve_batch(
            SEGMENT, x0, args=(aims, 1.0), in_axes=(None, (0, None)), verbose=True
        ).x[0]
        yield jax.vmap(lambda aim: fo.solve(SEGMENT, x0, args=(aim, 1.0)).x)(aims)[0]

    aims, x0 = np.array([[3.0, 4], [1, 1]]), np.array([0.9, 0.2])
    # What has been compiled before the switch must not serve after it.
    assert fo.solve(SEGMENT, x0, args=(aims[0], 1.0), compile=True).success
    monkeypatch.setenv("FLOWOPT_COMPILER", "off")
    for owner, name in (
        (engine, "bindings"),
        (Kernel, "_prepare"),
        (routine.Routine, "borrow_machine"),
    ):
        monkeypatch.setattr(owner, name, None)
    assert_allclose(list(solves()), [[0.6, 0.8]] * 4, atol=1e-5)
    assert "because FLOWOPT_COMPILER is off" in capsys.readouterr().out
    assert solve().success
    monkeypatch.setenv("FLOWOPT_COMPILER", "no")
    with pytest.raises(ValueError, match="FLOWOPT_COMPILER.*`off`"):
        solve()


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


@pytest.mark.slow
@pytest.mark.parametrize("way", ["compile", "jit", "vmap", "batch"])
@using_plan(Plan((LOOPS,)))
def test_a_model_too_large_for_a_lane_takes_the_hosts_steps_in_loops(way):
    starts = np.array([NOW, -2 * NOW, np.nan * NOW])
    if way == "batch":
        found = fo.solve_batch(PENDULUM, GUESS, args=(starts,), in_axes=(None, 0))
    elif way == "vmap":
        found = jax.jit(jax.vmap(solve))(starts)
    else:
        one = jax.jit(solve) if way == "jit" else lambda now: solve(now, compile=True)
        found = [*map(one, starts)]
    for k, now in enumerate(starts[:2]):
        with using_plan(None):
            assert_same_run(found[k], solve(now, compile=False))
    assert found[2].status is fo.Status.BAD_START


@pytest.mark.slow
def test_without_loops_xla_takes_the_same_steps():
    with using_plan(Plan((XLA,))):
        found = solve()
    assert_same_run(found, solve(compile=False))


def test_the_derivative_of_a_control_is_its_finite_difference():
    def control(now):
        return solve(now).x["u"][30]

    differences = [
        (solve(NOW + move, compile=False).x["u"][30] - solve(NOW - move, compile=False).x["u"][30])
        for move in 1e-4 * np.eye(2)
    ]
    assert_allclose(jax.jit(jax.grad(control))(NOW), np.array(differences) / 2e-4, rtol=1e-3)


def test_a_repeated_problem_gets_a_compiled_step_that_can_still_be_watched(capsys):
    options, seen = {"max_steps": 77, "save": True}, []
    right = solve(compile=False, **options)
    for _ in range(6):
        found = solve(callback=seen.append, verbose=True, **options)
        assert_same_run(found, right)
        assert_allclose(found.trajectory.objective, right.trajectory.objective, rtol=1e-6)
    told = [line for line in capsys.readouterr().out.splitlines() if "runs the steps" in line]
    assert "in NumPy" in told[0] and "in compiled loops" in told[-1]
    assert_allclose([now.objective for now in seen], np.tile(right.trajectory.objective[1:], 6))
    assert solve(callback=lambda now: now.steps == 2, **options).status is fo.Status.STOPPED


def test_a_long_run_moves_to_its_compiled_step_midway(monkeypatch):
    def plan(stats, context, usage):
        backends.append(LOOPS if usage.effort > 2 else HOST)
        return Plan((backends[-1],), on_host=True)

    right, backends = solve(compile=False), []
    monkeypatch.setattr(planner, "choose_plan", plan)
    assert_same_run(solve(max_steps=78, callback=lambda now: False), right)
    assert backends[-2:] == [HOST, LOOPS]


def test_a_warm_step_evaluates_the_functions_once_and_their_derivatives_once(monkeypatch):
    warm, calls, run = solve(compile=False), [], CompiledFunctions._run
    monkeypatch.setattr(
        CompiledFunctions, "_run", lambda *a: calls.append(a[1].__name__) or run(*a)
    )
    steps = int(solve(1.01 * NOW, warm_start=warm, compile=False).steps)
    # The others find the units and the start, and test the end.
    assert calls.count("_evaluation") <= steps + 8
    assert calls.count("_compressed_products") == steps + 2
