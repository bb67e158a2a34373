"""The Hock-Schittkowski problems that each flow solves: python -m benchmarks.flows"""

import argparse
import multiprocessing
import sys
from typing import NamedTuple

import jax
import numpy as np

import flowopt as fo

from .hock_schittkowski import NUMBERS, TOL, stated
from .timing import cores, print_setting, print_table

FLOWS = (
    fo.PrimalDualFlow,
    fo.SafeGradientFlow,
    fo.MultiplierFlow,
    fo.MorrisonFlow,
    fo.ExteriorFlow,
    fo.BarrierProjectionFlow,
    fo.ProjectedFlow,
    fo.ExponentialFlow,
    fo.MaxMinFlow,
    fo.NewtonFlow,
    fo.AcceleratedFlow,
)
MAX_STEPS = 10_000
ROUGH = 1e-3


class Run(NamedTuple):
    """`near` says that it is feasible, and as low as the default solver, to within `ROUGH`."""

    success: bool
    is_kkt: bool
    near: bool
    steps: int


def run_problem(number: int) -> list[Run | None]:
    """`None` for a flow that refuses the problem or its start."""
    problem, x0, smooth = stated(number)
    args = (np.ones(smooth.count + 1),)
    best = float(fo.solve(problem, x0, args=args).objective)
    scale, runs = max(1, abs(best)), list[Run | None]()
    for kind in FLOWS:
        flow = kind(best - scale) if kind is fo.MorrisonFlow else kind()
        most = None if kind in (fo.PrimalDualFlow, fo.MorrisonFlow) else MAX_STEPS
        try:
            sol = fo.solve(problem, x0, flow, args=args, max_steps=most)
        except ValueError:
            runs.append(None)
            continue
        objective, violation, error = smooth.check(np.array(sol.x))
        near = violation <= ROUGH and objective <= best + ROUGH * scale
        run = Run(bool(sol.success), max(violation, error) <= TOL, near, int(sol.steps))
        runs.append(None if sol.status is fo.Status.BAD_START else run)
    jax.clear_caches()
    print(f"HS{number}", file=sys.stderr)
    return runs


def row(name: str, every: tuple[Run | None, ...]) -> list[object]:
    runs = [run for run in every if run is not None]
    solved = [run for run in runs if run.success and run.is_kkt]
    steps = f"{np.median([run.steps for run in solved]):,.0f}" if solved else ""
    label = f"`{name}`"
    if name == "MorrisonFlow":
        label, steps = label + r", from a bound max(1, \|F\|) below the optimum", f"{steps} stages"
    return [label, len(runs), len(solved), sum(run.near for run in runs), steps]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--below", type=int, default=np.inf, help="only the lower numbers")
    below = parser.parse_args().below
    numbers = [number for number in NUMBERS if number < below]
    print_setting()
    with multiprocessing.get_context("spawn").Pool(cores()) as pool:
        results = pool.map(run_problem, numbers, chunksize=1)
    names = [kind.__name__ for kind in FLOWS]
    by_flow = dict(zip(names, zip(*results, strict=True), strict=True))
    header = ["flow", "can start", "solved", "near", "median steps when solved"]
    print_table("flows.solved", header, (row(name, runs) for name, runs in by_flow.items()))
    rows = [
        [f"`{name}`", sum(run.success and not run.is_kkt for run in runs if run)]
        for name, runs in by_flow.items()
    ]
    print_table("flows.unconfirmed", ["flow", "optimal, yet not solved"], rows)


if __name__ == "__main__":
    main()
