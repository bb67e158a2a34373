"""The GPU's kernel beside `vmap` and the CPU: python -m benchmarks.gpu [--parts ...]

It needs an NVIDIA GPU. Each case has a process of its own. As many compile at once as there are
cores, and then they are timed one after another.
"""

import argparse
import multiprocessing
import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

import flowopt as fo
from flowopt._compiler.threads import kernel
from flowopt._execute.plan import Backend, Plan
from flowopt._execute.planner import using_plan

from .timing import best_time, cores, print_setting, print_table, timed
from .workloads import control_of, hs71, portfolio_of, problem_of, rosen_suzuki, sample

FAMILIES = {
    "Rosen–Suzuki": lambda _: rosen_suzuki,
    "HS71": lambda _: hs71,
    "portfolio": portfolio_of,
    "control": lambda variables: control_of(variables // 3),
}
PLANS = {"kernel": Plan((Backend.THREADS,)), "vmap": Plan((Backend.VMAP,)), "CPU": None}


class Case(NamedTuple):
    """A batch and a way to solve it, which is a key of `PLANS`."""

    family: str
    variables: int = 4
    dtype: str = "float64"
    follows_flow: bool = False
    instances: int = 2**17
    way: str = "kernel"
    is_jitted: bool = True

    @property
    def title(self) -> str:
        return self.family + ", `ExteriorFlow`" * self.follows_flow + f", {self.dtype}"


class Result(NamedTuple):
    """The seconds of a first and of a warm call, and the objectives, with NaN for a failure."""

    first: float
    warm: float
    objectives: np.ndarray

    def microseconds(self) -> str:
        return f"{self.warm / np.isfinite(self.objectives).sum() * 1e6:.3g}"


def _measure(case: Case, compiled: Any, alone: Any) -> Result:
    jax.config.update("jax_enable_x64", case.dtype == "float64")
    # The benchmark looks beyond the limit, in order to set it.
    kernel.MOST_OPERATIONS *= 10
    workload = FAMILIES[case.family](case.variables)
    problem, x0 = problem_of(workload), workload.x0.astype(case.dtype)
    flow, p = fo.ExteriorFlow() if case.follows_flow else None, sample(workload, case.instances)
    devices = jax.devices("cpu" if case.way == "CPU" else None)[:1]
    options: dict[str, Any] = {"in_axes": (None, 0), "devices": devices, "progress": False}

    def in_a_batch(p: Any) -> fo.Solution:
        return fo.solve_batch(problem, x0, flow, args=(p,), **options)

    mapped = jax.jit(jax.vmap(lambda p: fo.solve(problem, x0, flow, args=(p,))))
    solve, p = mapped if case.is_jitted else in_a_batch, jax.device_put(p, devices[0])
    with using_plan(PLANS[case.way]):
        try:
            first, _ = timed(lambda: solve(p))
        finally:
            compiled.wait()
        with alone:
            warm, sols = best_time(lambda: solve(p), repeats=3 if case.way == "CPU" else 5)
    return Result(first, warm, np.where(sols.success, sols.objective, np.nan))


def measure(cases: Iterable[Case]) -> dict[Case, Result]:
    waiting, results, context = list(cases), {}, multiprocessing.get_context("spawn")
    while waiting:
        group, waiting = waiting[: cores()], waiting[cores() :]
        with context.Manager() as manager, context.Pool(len(group)) as pool:
            shared = manager.Barrier(len(group)), manager.Lock()
            found = pool.starmap(_measure, [(case, *shared) for case in group], chunksize=1)
        results |= dict(zip(group, found, strict=True))
    return results


def _agreement(ours: Result, theirs: Result) -> str:
    """Return the percentage of instances that both solve, to the same objective."""
    tolerance = np.finfo(ours.objectives.dtype).eps ** (1 / 3)
    return f"{np.isclose(ours.objectives, theirs.objectives, tolerance).mean():.3%}"


def small() -> None:
    cases = [Case("Rosen–Suzuki"), Case("HS71"), Case("HS71", dtype="float32")]
    cases.append(Case("Rosen–Suzuki", follows_flow=True))
    ways = [("kernel", True), ("vmap", True), ("kernel", False), ("CPU", False)]
    table = [[case._replace(way=way, is_jitted=jit) for way, jit in ways] for case in cases]
    results, rows = measure(case for row in table for case in row), []
    for row in table:
        ours, mapped, batch, cpu = map(results.__getitem__, row)
        ratios = f"{mapped.warm / ours.warm:.1f}", f"{cpu.warm / batch.warm:.1f}"
        rows.append([row[0].title, ours.microseconds(), ratios[0], batch.microseconds(), ratios[1]])
        rows[-1] += [_agreement(batch, cpu), f"{ours.first:.0f}, {mapped.first:.0f}"]
    header = (
        f"workload|under `jit`, µs a solve|× `vmap`|`solve_batch`, µs a solve|× {cores()} cores"
    )
    header += "|same as the CPU's|first call, s: kernel, `vmap`"
    print_table("gpu.small", header.split("|"), rows)


def sizes() -> None:
    cases = [Case("portfolio", size, instances=2**16) for size in (10, 20, 30)]
    cases += [Case("control", size, instances=2**16) for size in (15, 30, 60)]
    results, rows = measure(cases + [case._replace(way="vmap") for case in cases]), []
    for case in cases:
        ours, mapped = results[case], results[case._replace(way="vmap")]
        ratio, first = f"{mapped.warm / ours.warm:.1f}", f"{ours.first:.0f}, {mapped.first:.0f}"
        row = [ours.microseconds(), ratio, _agreement(ours, mapped), first]
        rows.append([case.family, case.variables, *row])
    header = "workload|variables|µs a solve|× `vmap`|same as `vmap`'s|first call, s: kernel, `vmap`"
    print_table("gpu.sizes", header.split("|"), rows)


def main() -> None:
    parts = {part.__name__: part for part in (small, sizes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    # The processes share the card, and a first call is to include the driver's compiling.
    os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "CUDA_CACHE_DISABLE": "1"}
    if jax.default_backend() != "gpu":
        parser.error("JAX sees no GPU")
    print_setting()
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
