"""What it costs to save a batch's steps: python -m benchmarks.saved_paths [--quick]

Each row is a new process, in which the exterior flow solves the Rosen-Suzuki problem from random
starts. The memory is what the batch adds to the peak of a process that has compiled it.
"""

import argparse
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import flowopt as fo

from .timing import best_time, in_new_process, peak_gigabytes, print_setting, print_table, timed

jax.config.update("jax_enable_x64", True)
_FEW, _MANY = 36, 512
_WAYS: dict[str, dict[str, Any]] = {
    "no": {},
    "`save=True`": {"save": True},
    "and `max_steps=10**6`": {"save": True, "max_steps": 10**6},
    "at 200 times up to t = 10": {"save": np.linspace(0, 10, 200)},
}


class Cost(NamedTuple):
    """The seconds to compile a batch and to run it, and the megabytes that a run takes."""

    compiling: float
    running: float
    megabytes: float


def measure(count: int, options: dict[str, Any]) -> Cost:
    example = fo.examples.rosen_suzuki
    starts = example.x0 + np.random.default_rng(0).normal(size=(count, 4))

    def solve(starts: np.ndarray) -> bool:
        sols = fo.solve_batch(example.problem, starts, fo.ExteriorFlow(), **options)
        return bool(np.all(sols.success | (sols.status == fo.Status.TIME_REACHED)))

    # Two runs compile nearly all that the batch needs, and take next to no time or memory.
    compiling, before = timed(lambda: solve(starts[:2]))[0], peak_gigabytes()
    first, has_succeeded = timed(lambda: solve(starts))
    running = best_time(lambda: solve(starts))[0]
    assert has_succeeded
    return Cost(compiling + first - running, running, 1000 * (peak_gigabytes() - before))


def rows(counts: list[int], ways: list[str]) -> Iterator[list[object]]:
    for count in counts:
        costs = {way: in_new_process(measure, count, _WAYS[way]) for way in ways}
        plain = costs["no"]
        for way, cost in costs.items():
            compiling = f"{cost.compiling:.1f} ({cost.compiling / plain.compiling:.1f}×)"
            running = f"{1000 * cost.running:.0f} ({cost.running / plain.running:.1f}×)"
            yield [count, way, compiling, running, f"{cost.megabytes:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="time only the main comparison")
    is_quick = parser.parse_args().quick
    os.environ["FLOWOPT_CACHE"] = "off"
    print_setting()
    header = "runs", "saved", "compiling, s", "running, ms", "peak memory, MB"
    found = rows([_MANY], [*_WAYS][:2]) if is_quick else rows([_FEW, _MANY], [*_WAYS])
    print_table("saved_paths.cost", header, found)


if __name__ == "__main__":
    main()
