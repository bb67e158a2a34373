"""Timing and printing, for all the benchmarks.

With `RECORD_FIGURES=1` in the environment, each table that is printed is also stored in
`figures.json`, from which `benchmarks.manual` makes the manual's tables.
"""

import argparse
import multiprocessing
import os
import platform
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax

from .manual import Table, format_row, record_table

# A first call is to include its compiling. A benchmark of the cache names a folder of its own.
os.environ.setdefault("FLOWOPT_CACHE", "off")


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def best_time(function: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """Return the least of several warm times in seconds, and the result."""
    _, result = timed(function)
    return min(timed(function)[0] for _ in range(repeats)), result


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_one_core() -> None:
    """Confine this process and its children to one core. Call it before JAX starts its threads."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def peak_gigabytes() -> float:
    # On Linux, `getrusage` would give a new process the peak of its parent.
    if (status := Path("/proc/self/status")).exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def processor_name() -> str:
    """Return the model of the CPU, and of JAX's default device if that is an accelerator."""
    name, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if sys.platform == "darwin":
        name = subprocess.check_output(["sysctl", "-n", "machdep.cpu.brand_string"], text=True)
    elif info.exists() and (found := re.search(r"model name\s*:(.+)", info.read_text())):
        name = found[1]
    name, device = " ".join(name.split()), jax.devices()[0]
    return name if device.platform == "cpu" else f"{name} and {device.device_kind}"


def print_setting() -> None:
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    print(f"{versions}, {processor_name()}, {cores()} cores\n")


def format_power(number: float) -> str:
    """Return a number to one digit, with the shortest exponent, as in 3e-7."""
    return re.sub(r"e\+?(-?)0?(?=\d)", r"e\1", f"{number:.0e}")


def print_table(name: str, header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    """Print a table in Markdown, row by row, and record it under its name if that is asked for."""
    titles, printed = list(map(str, header)), []
    print(format_row(titles), format_row(["---"] * len(titles)), sep="\n", flush=True)
    for row in rows:
        printed.append(list(map(str, row)))
        print(format_row(printed[-1]), flush=True)
    print()
    if os.environ.get("RECORD_FIGURES") == "1":
        table = Table(
            processor=processor_name(),
            python=platform.python_version(),
            jax=jax.__version__,
            header=titles,
            rows=printed,
        )
        record_table(name, table)


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or else all of them, on one core."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--parts", nargs="+", choices=named, default=list(named))
    options = parser.parse_args()
    use_one_core()
    print_setting()
    for name in options.parts:
        named[name]()
