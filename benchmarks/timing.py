"""Timing and printing, for all the benchmarks."""

import os
import platform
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


def print_setting() -> None:
    device = jax.devices()[0].device_kind
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {device}, {cores()} cores\n")


def print_table(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    header = list(header)
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
