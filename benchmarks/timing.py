"""Timing and printing, for all the benchmarks."""

import argparse
import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def best_time(function: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The least of several warm times in seconds, and the result."""
    _, result = timed(function)
    return min(timed(function)[0] for _ in range(repeats)), result


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_one_core() -> None:
    """For this process, before JAX starts its threads, and for those that it starts."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def print_setting() -> None:
    device = jax.devices()[0].device_kind
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {device}, {cores()} cores\n")


def print_table(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    header = list(header)
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Those that the command line names, or else all, on one core."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--parts", nargs="+", choices=named, default=list(named))
    options = parser.parse_args()
    use_one_core()
    print_setting()
    for name in options.parts:
        named[name]()
