"""Each plan beside the one that would replace it, on one core: python -m benchmarks.plans

A plan is worth its code only if it at least halves some time. Each time is from a new process.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import flowopt as fo
from flowopt._execute.plan import Backend, Plan
from flowopt._execute.planner import using_plan

from . import batch, vehicles, workloads
from .timing import best_time, in_new_process, print_setting, print_table, timed, use_one_core

jax.config.update("jax_enable_x64", True)
HOST, LANES, LOOPS, _, XLA, _ = Backend
HS71 = fo.examples.hs71


def hs71() -> Callable[[], Any]:
    return lambda: fo.solve(HS71.problem, HS71.x0)


def exterior_flow() -> Callable[[], Any]:
    return lambda: fo.solve(HS71.problem, HS71.x0, fo.ExteriorFlow())


def quadrotor() -> Callable[[], Any]:
    v = vehicles.Quadrotor
    return functools.partial(fo.solve, vehicles.in_jax(v), vehicles.guess(v), args=(v.start,))


def batch_of_hs71() -> Callable[[], Any]:
    solve, p = batch.batch_solver(workloads.hs71), batch.sample(workloads.hs71, 10_000)
    return lambda: solve(p)


def batch_of_cars() -> Callable[[], Any]:
    v = vehicles.Car
    starts = v.start + 0.1 * np.random.default_rng(0).normal(size=(16, len(v.start)))
    problem, options = vehicles.in_jax(v), {"in_axes": (None, 0), "progress": False}
    return lambda: fo.solve_batch(problem, vehicles.guess(v), args=(starts,), **options)


def host(*backends: Backend, **options: Any) -> Plan:
    return Plan(backends, on_host=True, **options)


WHOLE = {backend: Plan((backend,)) for backend in Backend}
STEP_IN_NUMPY, FLOW_IN_A_LANE = host(HOST, functions=LOOPS), host(LANES)
TESTS_IN_THE_LANE = dataclasses.replace(FLOW_IN_A_LANE, tests_on_host=False)
TESTS_BY_XLA = host(XLA, tests_on_host=False)
# What the plan adds, the work, whether its first call counts, the plan, and its replacement.
RACES = [
    ("the host, for one program", hs71, True, host(HOST), WHOLE[LANES]),
    ("the functions in loops, for XLA's", quadrotor, True, STEP_IN_NUMPY, host(HOST)),
    ("the host's step in loops, for NumPy", hs71, False, host(LOOPS), host(HOST)),
    ("a solve in a lane, for XLA's", hs71, True, WHOLE[LANES], WHOLE[XLA]),
    ("a solve in a lane, for loops", hs71, True, WHOLE[LANES], WHOLE[LOOPS]),
    ("a solve in loops, for XLA's", quadrotor, True, WHOLE[LOOPS], WHOLE[XLA]),
    ("a flow's steps in a lane, for XLA's", exterior_flow, True, FLOW_IN_A_LANE, host(XLA)),
    ("the same, with its tests", exterior_flow, True, TESTS_IN_THE_LANE, TESTS_BY_XLA),
    ("a flow's tests on the host", exterior_flow, True, host(XLA), TESTS_BY_XLA),
    ("a flow's tests in its program", exterior_flow, False, TESTS_IN_THE_LANE, FLOW_IN_A_LANE),
    ("a flow in one program, for the host", exterior_flow, False, WHOLE[LANES], TESTS_IN_THE_LANE),
    ("a batch in lanes, for XLA's", batch_of_hs71, False, WHOLE[LANES], WHOLE[XLA]),
    ("a batch in loops, for XLA's", batch_of_cars, False, WHOLE[LOOPS], WHOLE[XLA]),
]


def _seconds(work: Callable[[], Callable[[], Any]], plan: Plan) -> tuple[float, float]:
    """Return the times of the first call and of a warm one."""
    use_one_core()
    run = work()
    with using_plan(plan):
        first, sol = timed(run)
        assert np.all(sol.success)
        return first, best_time(run)[0]


def main() -> None:
    print_setting()
    rows, seconds = [], functools.cache(functools.partial(in_new_process, _seconds))
    for name, work, is_first, *plans in RACES:
        own, other = (seconds(work, plan)[not is_first] for plan in plans)
        task = f"{work.__name__.replace('_', ' ')}, {'first call' if is_first else 'warm'}"
        rows.append([name, task, f"{1e3 * own:,.1f}", f"{1e3 * other:,.1f}", f"{other / own:.1f}"])
    print_table("plans.gains", ["plan", "work", "ms", "without it, ms", "gain"], rows)


if __name__ == "__main__":
    main()
