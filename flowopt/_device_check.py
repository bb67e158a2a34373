"""`python -m flowopt check` solves batches on the default device and on the CPU, and compares."""

import time
from typing import Any

import jax
import numpy as np

from . import examples
from ._devices import first_cpu
from ._drivers.batch import solve_batch

# Both devices may lose an instance or two to rounding, and not the same ones.
_LEAST_AGREEING = 0.99
# Two solutions agree if their objectives do to this power of the machine epsilon.
_AGREEING_POWER = 1 / 3


def check(instances: int) -> bool:
    """Print a row for each problem and precision, and return whether the devices agree."""
    devices = jax.local_devices()
    if devices[0].platform == "cpu":
        print("JAX sees no accelerator, so this compares the CPU with itself.")
    print(
        f"{instances:,} instances on {len(devices)} × {devices[0].device_kind}, and on the CPU.\n"
    )
    row = "{:<14}{:>9}{:>16}{:>16}{:>16}".format
    print(row("problem", "dtype", "same answers", "device, a second", "CPU, a second"))
    agrees, rng = True, np.random.default_rng(0)
    for name, example in (("Rosen-Suzuki", examples.rosen_suzuki), ("HS71", examples.hs71)):
        starts = example.x0 + rng.uniform(-0.1, 0.1, (instances, len(example.x0)))
        for dtype in map(np.dtype, ("float32", "float64")):
            with jax.enable_x64(dtype.itemsize == 8):
                (theirs, speed), (ours, own_speed) = (
                    _timed(example.problem, starts.astype(dtype), where)
                    for where in (devices, [first_cpu()])
                )
            share = np.isclose(theirs, ours, np.finfo(dtype).eps ** _AGREEING_POWER).mean()
            figures = f"{share:.1%}", f"{speed:,.0f}", f"{own_speed:,.0f}"
            print(row(name, dtype.name, *figures), flush=True)
            agrees &= bool(share >= _LEAST_AGREEING)
    print("\nThe devices agree." if agrees else "\nThey differ. Solve on the CPU, and report this.")
    return agrees


def _timed(problem: Any, starts: np.ndarray, devices: list[Any]) -> tuple[np.ndarray, float]:
    """The objectives, with NaN for a failure, and the solves a second once it is compiled."""
    solve_batch(problem, starts, devices=devices, progress=False)
    began = time.perf_counter()
    solved = jax.device_get(solve_batch(problem, starts, devices=devices, progress=False))
    speed = len(starts) / (time.perf_counter() - began)
    return np.where(solved.success, solved.objective, np.nan), speed
