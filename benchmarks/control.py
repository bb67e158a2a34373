"""Control loops beside IPOPT and fatrop, on one core: python -m benchmarks.control [--parts ...]"""

import contextlib
import os
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import flowopt as fo

from . import vehicles
from .timing import in_new_process, print_table, run_parts, timed

jax.config.update("jax_enable_x64", True)

TICKS, LONG_RUN, FLEET, FLEET_TICKS = 100, 1200, 32, 10
VEHICLES = vehicles.Car, vehicles.Quadrotor
PEERS = "ipopt", "fatrop", "ipopt in C", "fatrop in C"
OURS = "compile=True", "jit", "no option", "no option, warm cache"
# The first of these fills a cache on disk, from which the second loads. The others have none.
WITH_CACHE = OURS[0], OURS[-1]
# At this level the functions already take half a minute to compile.
IN_C = {"jit": True, "jit_cleanup": False, "compiler": "shell"}
IN_C["jit_options"] = {"flags": ["-O1", "-march=native"], "cleanup": False}


def _by_casadi(v: Any, name: str) -> Iterator[Any]:
    """Is sent the state, and yields the control, the steps and whether it succeeded."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        solver, fixed = vehicles.in_casadi(v, name.split()[0], IN_C if name.endswith("C") else {})
        z, states, width = vehicles.guess(v), len(v.start), len(v.start) + len(v.rest)
        start, now = {"x0": np.r_[np.c_[z["s"][:-1], z["u"]].ravel(), z["s"][-1]]}, v.start
        while True:
            found = solver(p=now, **start, **fixed)
            x, bounds = (found[key].full().ravel() for key in ("x", "lam_x"))
            start = {"x0": np.r_[x[width:], x[-width:]]}
            if name.startswith("ipopt"):
                start |= {"lam_x0": np.r_[bounds[width:], bounds[-width:]]}
                start |= {"lam_g0": found["lam_g"]}
            now = yield (
                x[states:width],
                lambda: [solver.stats()[k] for k in ("iter_count", "success")],
            )


def _by_flowopt(v: Any, name: str) -> Iterator[Any]:
    problem, z, now, warm = vehicles.in_jax(v), vehicles.guess(v), v.start, None

    def solve(now: Any, warm: Any) -> fo.Solution:
        wish = True if name == "compile=True" else None
        return fo.solve(problem, z, args=(now,), warm_start=warm, compile=wish)

    run = jax.jit(solve) if name == "jit" else solve
    while True:
        found = jax.tree.map(np.asarray, run(now, warm))
        warm = vehicles.shifted(found)
        now = yield found.x["u"][0], lambda found=found: (found.steps, found.success)


def _closed_loop(
    v: Any, name: str, ticks: int, cache: str = "off"
) -> tuple[np.ndarray, np.ndarray]:
    """The seconds, steps and success of each tick, and the last state."""
    os.environ["FLOWOPT_CACHE"] = cache if name in WITH_CACHE else "off"
    controller, now, record = (_by_casadi if name in PEERS else _by_flowopt)(v, name), v.start, []
    for tick in range(ticks):
        began = time.perf_counter()
        control, outcome = controller.send(now if tick else None)
        record.append([time.perf_counter() - began, *outcome()])
        now = vehicles.plant(v, now, control)
    controller.close()
    return np.array(record, float).T, now


def ticks(names: Any = PEERS + OURS) -> None:
    for v in VEHICLES:
        with tempfile.TemporaryDirectory() as cache:
            runs = {name: in_new_process(_closed_loop, v, name, TICKS, cache) for name in names}
        medians = {name: np.median(record[0, 1:]) for name, (record, _) in runs.items()}
        quicker = min(medians["ipopt"], medians["fatrop"])
        rows = [
            [name, f"{seconds[0]:.1f}", f"{1e3 * medians[name]:.1f}",
             f"{quicker / medians[name]:.1f}", f"{steps[1:].mean():.1f}", int(solved.sum()),
             f"{np.abs(end - runs['ipopt'][1]).max():.0e}"]
            for name, ((seconds, steps, solved), end) in runs.items()
        ]  # fmt: skip
        header = "first call, s|median tick, ms|× the quicker peer|steps|solved|end, from IPOPT's"
        vehicle = v.__name__.lower()
        print_table(f"control.{vehicle}", [vehicle, *header.split("|")], rows)


def _fleet(v: Any) -> list[Any]:
    problem, z = vehicles.in_jax(v), vehicles.guess(v)

    def tick(carry: Any, _: Any) -> Any:
        now, warm = carry
        found = fo.solve(problem, z, args=(now,), warm_start=warm)
        later = vehicles.plant(v, now, found.x["u"][0], jnp)
        return (later, vehicles.shifted(found, jnp)), found.success

    def run(now: Any) -> Any:
        return jax.lax.scan(tick, (now, fo.solve(problem, z, args=(now,))), length=FLEET_TICKS)[1]

    starts = v.start + v.spread * np.random.default_rng(0).uniform(-1, 1, (FLEET, len(v.start)))
    compiling, program = timed(lambda: jax.jit(jax.vmap(run)).lower(starts).compile())
    running, solved = timed(lambda: program(starts))
    return [f"{compiling:.1f}", f"{running:.2f}", f"{solved.sum()} of {solved.size}"]


def fleets() -> None:
    rows = ([v.__name__.lower(), *in_new_process(_fleet, v)] for v in VEHICLES)
    print_table(
        "control.fleets",
        [f"{FLEET} vehicles, {FLEET_TICKS} ticks", "compiling, s", "running, s", "solved"],
        rows,
    )


def pauses() -> None:
    rows = []
    for v in VEHICLES:
        (seconds, _, solved), _ = in_new_process(_closed_loop, v, "no option", LONG_RUN)
        medians = (f"{1e3 * np.median(part):.1f}" for part in (seconds[:TICKS], seconds[-TICKS:]))
        rows.append([v.__name__.lower(), f"{seconds[1:].max():.1f}", *medians, int(solved.sum())])
    header = (
        f"{LONG_RUN:,} ticks with no option|longest after the first, s|early, ms|late, ms|solved"
    )
    print_table("control.pauses", header.split("|"), rows)


if __name__ == "__main__":
    run_parts(__doc__, ticks, fleets, pauses)
