"""`python -m flowopt check` solves batches on a GPU in both its ways, and on the CPU.

Each instance is the point of a ball that is nearest to a given one, so its answer is known.
"""

import importlib.metadata
import platform
import time
from typing import Any

import jax
import numpy as np
from jax import Device

from ._compiler import Unsupported
from ._compiler.llvm.ptx import find_libdevice
from ._devices import cores, cuda_devices, first_cpu
from ._drivers.batch import solve_batch
from ._execute.plan import Backend, Plan
from ._execute.planner import using_plan
from ._flows.base import Flow
from ._flows.exterior import ExteriorFlow
from ._model.problem import Problem

# The default solver runs on each of these numbers of variables, and a flow on the first.
SIZES = [4, 10, 20]
# Any device may lose an instance or two to rounding.
_LEAST_RIGHT = 0.99
# An objective is right to this power of the machine epsilon, which is far above the default `tol`.
_ACCURACY_POWER = 1 / 3
_BALL = Problem(lambda x, aim: (x - aim) @ (x - aim), ineq=lambda x, aim: x @ x - 1)
_ROW = "| {:<12} | {:>9} | {:<7} | {:<6} | {:>7} | {:>15} | {:>13} |".format
_HEADER = "method", "variables", "dtype", "runs", "right", "solves a second", "first call, s"


def check(instances: int) -> bool:
    """Print a report in Markdown, and return whether all the answers were right."""
    devices, cpu = jax.local_devices(), first_cpu()
    _print_setting(devices, instances)
    ways: dict[str, tuple[list[Device], Plan | None]] = {}
    if cuda_devices():
        ways["kernel"] = devices, Plan((Backend.THREADS,))
    if devices[0].platform != "cpu":
        ways["vmap"] = devices, Plan((Backend.VMAP,))
    if cpu is not None:
        ways["CPU"] = [cpu], None
    print(_ROW(*_HEADER), _ROW(*["---"] * len(_HEADER)), sep="\n")
    cases = [(None, size) for size in SIZES] + [(ExteriorFlow(), SIZES[0])]
    outcomes = [
        _check_case(flow, size, np.dtype(dtype), instances, name, *way)
        for flow, size in cases
        for dtype in ("float32", "float64")
        for name, way in ways.items()
    ]
    print("\nAll is well." if all(outcomes) else "\nSomething failed. Please report the above.")
    return all(outcomes)


def _print_setting(devices: list[Device], instances: int) -> None:
    """Print the versions and the devices, which a report of a failure needs."""
    names = {"flowopt": "flowopt", "JAX": "jax", "jaxlib": "jaxlib", "llvmlite": "llvmlite"}
    versions = ", ".join(f"{name} {_version(package)}" for name, package in names.items())
    print(f"- {versions}, Python {platform.python_version()}, {platform.platform()}")
    driver = " ".join(devices[0].client.platform_version.split())
    print(f"- {len(devices)} × {devices[0].device_kind} ({driver}), and {cores()} cores")
    if cuda_devices():
        print(f"- libdevice: {find_libdevice() or 'not found'}")
    elif devices[0].platform == "cpu":
        print("- JAX sees no accelerator, so only the CPU is checked")
    print(f"- {instances:,} instances in each batch\n")


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "of no known version"


def _check_case(
    flow: Flow | None,
    size: int,
    dtype: np.dtype,
    instances: int,
    name: str,
    devices: list[Device],
    plan: Plan | None,
) -> bool:
    """Solve one batch, print its row of the report, and return whether it passes."""
    aims = np.random.default_rng(0).uniform(-1, 1, (instances, size)).astype(dtype)
    aims[:, 0] += 3
    case = "default" if flow is None else type(flow).__name__, size, dtype.name, name
    try:
        with jax.enable_x64(dtype.itemsize == 8), using_plan(plan):
            objectives, first, warm = _timed(flow, aims, devices)
    except (Unsupported, jax.errors.JaxRuntimeError) as error:
        print(_ROW(*case, "failed", " ".join(str(error).split())[:200], ""), flush=True)
        return False
    right = (np.linalg.norm(aims, axis=1) - 1) ** 2
    fraction = np.isclose(objectives, right, np.finfo(dtype).eps ** _ACCURACY_POWER).mean()
    print(_ROW(*case, f"{fraction:.1%}", f"{instances / warm:,.0f}", f"{first:.1f}"), flush=True)
    return bool(fraction >= _LEAST_RIGHT)


def _timed(
    flow: Flow | None, aims: np.ndarray, devices: list[Device]
) -> tuple[np.ndarray, float, float]:
    """Return the objectives, with NaN for a failure, and the seconds of a first and a warm call."""
    x0, seconds = np.zeros_like(aims[0]), []
    options: dict[str, Any] = {"in_axes": (None, 0), "devices": devices, "progress": False}
    for _ in range(3):
        began = time.perf_counter()
        solved = jax.block_until_ready(solve_batch(_BALL, x0, flow, args=(aims,), **options))
        seconds.append(time.perf_counter() - began)
    return np.where(solved.success, solved.objective, np.nan), seconds[0], min(seconds[1:])
