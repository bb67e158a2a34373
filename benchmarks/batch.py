"""Batch throughput beside CasADi and SciPy: python -m benchmarks.batch [--parts ...]

It uses JAX's default device, so it runs unchanged on a GPU. The race is on one core; it needs gcc.
"""

import argparse
import dataclasses
import functools
import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import flowopt as fo
from flowopt._compiler import host_target
from flowopt._execute.plan import Backend, Plan
from flowopt._execute.planner import using_plan

from . import peers
from .timing import (
    best_time,
    cores,
    in_new_process,
    peak_gigabytes,
    print_setting,
    print_table,
    timed,
    use_one_core,
)
from .workloads import WORKLOADS, Workload, hs71, problem_of, sample

jax.config.update("jax_enable_x64", True)


def batch_solver(workload: Workload) -> Callable[[np.ndarray], fo.Solution]:
    problem = problem_of(workload)
    options: dict[str, Any] = {"in_axes": (None, 0), "tol": peers.TOL, "progress": False}
    return lambda p: fo.solve_batch(problem, workload.x0, args=(p,), **options)


def break_even(compilation: float, saving: float) -> str:
    return f"{compilation / saving:,.0f}" if saving > 0 else "never"


class Race(NamedTuple):
    """A workload's rows in three tables, and the fastest peer's seconds for each right answer."""

    summary: list[str]
    answers: list[str]
    details: list[list[str]]
    fastest: float


def _race(index: int) -> Race:
    use_one_core()
    workload = WORKLOADS[index]
    solve, p, symbolic = batch_solver(workload), sample(workload), peers.Symbolic(workload)
    first, _ = timed(lambda: solve(p))
    seconds, sols = best_time(lambda: solve(p))
    right = np.asarray(sols.success) & symbolic.is_kkt_point(
        np.asarray(sols.x), p, sols.multipliers
    )
    ours, theirs, details = seconds / right.sum(), {}, []
    some = p[: workload.count // 100]
    best = np.asarray(sols.objective)[: len(some)]
    for name in peers.peers_of(workload):
        peer = peers.peer(name, symbolic, len(some))
        least, x = best_time(functools.partial(peer, some), repeats=9 if " in C" in name else 1)
        value, violation = symbolic.value_and_violation(x, some)
        good = (violation <= 1e-6) & (value <= best + 1e-6 * np.maximum(1, np.abs(best)))
        theirs[name] = least / max(good.sum(), 1)
        details.append([workload.name, name, f"{theirs[name] * 1e6:.0f}", f"{good.mean():.1%}"])
    fastest = min(theirs, key=theirs.__getitem__)
    ipopt = min(seconds for name, seconds in theirs.items() if "IPOPT" in name)
    summary = [
        workload.name, f"{ours * 1e6:.1f}", f"{ipopt / ours:,.0f}", f"{theirs[fastest] / ours:.1f}",
        f"{first - seconds:.1f}", break_even(first - seconds, ipopt - ours),
    ]  # fmt: skip
    answers = [workload.name, f"{right.mean():.3%}", fastest, f"{theirs[fastest] * 1e6:,.0f}"]
    return Race(summary, answers, details, theirs[fastest])


def throughput() -> None:
    races = [in_new_process(_race, k) for k in range(len(WORKLOADS))]
    header = ["workload", "peer", "µs a right answer", "right"]
    print_table("batch.details", header, (row for race in races for row in race.details))
    header = [f"with {host_target().lanes(8)} lanes", "µs a solve", "× IPOPT", "× the fastest peer"]
    header += ["compiling, s", "with compiling, beats IPOPT from"]
    print_table("batch.race", header, (race.summary for race in races))
    header = ["workload", "flowopt's right answers", "the fastest peer", "its µs a right answer"]
    print_table("batch.answers", header, (race.answers for race in races))
    if host_target().has_mask_registers:
        times = [in_new_process(_time_in_four_lanes, k) for k in range(len(WORKLOADS))]
        rows = [
            [workload.name, f"{own * 1e6:.1f}", f"{race.fastest / own:.1f}"]
            for workload, race, own in zip(WORKLOADS, races, times, strict=True)
        ]
        print_table("batch.four_lanes", ["with 4 lanes", "µs a solve", "× the fastest peer"], rows)


def _time_in_four_lanes(index: int) -> float:
    """Time the code that a processor with AVX2 and no AVX-512 would run."""
    use_one_core()
    features = re.sub(r"\+(avx512|avx10|evex)", r"-\1", host_target().features)
    narrow = dataclasses.replace(
        host_target(), features=features, vector_bytes=32, has_mask_registers=False
    )
    solve, p = batch_solver(WORKLOADS[index]), sample(WORKLOADS[index])
    with using_plan(Plan((Backend.LANES,), target=narrow)):
        seconds, sols = best_time(lambda: solve(p))
    return seconds / int(np.sum(sols.success))


def _time_on_cores(count: int) -> float:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    return best_time(functools.partial(batch_solver(hs71), sample(hs71)), repeats=9)[0]


def _time_and_memory(count: int) -> tuple[float, float]:
    solve, p = batch_solver(hs71), sample(hs71, count)
    solve(p[:1])
    seconds = min(timed(lambda: solve(p).success.all())[0] for _ in range(3))
    return seconds / count, peak_gigabytes()


def scaling() -> None:
    rows = []
    if hasattr(os, "sched_setaffinity") and cores() > 1:
        one, two = (in_new_process(_time_on_cores, count) for count in (1, 2))
        rows.append(["throughput of two cores, over one", f"{one / two:.2f}"])
    (small, _), (large, memory) = (in_new_process(_time_and_memory, n) for n in (10**5, 10**6))
    rows.append(
        ["time for each of 1,000,000 instances, over each of 100,000", f"{large / small:.2f}"]
    )
    rows.append(["peak memory for 1,000,000", f"{memory:.2f} GB"])
    solve, p = batch_solver(hs71), sample(hs71)
    clean, _ = best_time(lambda: solve(p))
    # No point of the box has a product above 625.
    p[::100, 1] = 700
    spoiled, sols = best_time(lambda: solve(p))
    assert np.all(sols.status[::100] == fo.Status.INFEASIBLE)
    rows.append(["time with 1% infeasible, over none", f"{spoiled / clean:.2f}"])
    print_table("batch.hs71", ["on HS71", "measured"], rows + in_new_process(_single))


def _single() -> list[list[str]]:
    problem, p = problem_of(hs71), np.array([40.0, 25.0])
    slsqp = peers.peer("SLSQP", peers.Symbolic(hs71), 1)
    solve = functools.partial(fo.solve, problem, hs71.x0, args=(p,), compile=True)
    first, sol = timed(lambda: solve())
    ours, _ = best_time(lambda: np.asarray(solve().x), repeats=2000)
    theirs, x = best_time(lambda: slsqp(p[None]), repeats=2000)
    assert sol.success and np.allclose(sol.x, x, atol=1e-5)
    warm = f"{ours * 1e6:.0f} µs, {theirs / ours:.1f} times as fast as SLSQP"
    return [["one warm `solve` with `compile=True`", warm], ["its first call", f"{first:.1f} s"]]


def main() -> None:
    parts = {part.__name__: part for part in (throughput, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    print_setting()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
