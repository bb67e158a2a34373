"""Solve examples by each flow and in batches.

`check` compares an accelerator with the CPU, and `cache` shows the cache of compiled code.
"""

import argparse
import sys
import time
from collections.abc import Sequence

import jax
import numpy as np

import flowopt as fo

from ._cache import default_store
from ._checks import format_count
from ._device_check import check

_INSTANCES = 10_000
# Beside a constraint that is barely active, the error in x is the root of that in the objective.
_LARGEST_ERROR = 1e-3


def main(arguments: Sequence[str] = ()) -> int:
    """Run the command line, and return its exit status."""
    parser = argparse.ArgumentParser("python -m flowopt", description=__doc__)
    parser.add_argument("command", nargs="?", choices=["cache", "check"])
    parser.add_argument("action", nargs="?", choices=["clear"], help="empties the cache")
    parser.add_argument("--clear", action="store_true", help="the same")
    parser.add_argument("--instances", type=int, default=2**17, help="in each batch of the check")
    options = parser.parse_args(arguments)
    clears = options.clear or options.action == "clear"
    if options.command == "cache":
        return _show_cache(clears)
    if clears:
        parser.error("only `cache` can be cleared")
    return _demonstrate() if options.command is None else int(not check(options.instances))


def _show_cache(clears: bool) -> int:
    """Print what the cache holds, after emptying it if asked. Return 1 if it was not emptied."""
    if (store := default_store()) is None:
        print("The cache is off. Set FLOWOPT_CACHE to a folder to use one.")
        return 0
    if clears:
        store.clear()
    files = store.files()
    sizes = f"{sum(file.size for file in files) / 2**20:,.1f} MiB of {store.limit / 2**20:,.0f} MiB"
    print(f"The cache is in {store.folder}. It has {format_count(len(files), 'file')}, in {sizes}.")
    if obstacle := store.obstacle():
        print(f"Nothing can be stored there: {obstacle}. Set FLOWOPT_CACHE to another folder.")
    if files and not clears:
        print("`python -m flowopt cache --clear` empties it.")
    return int(clears and bool(files))


def _demonstrate() -> int:
    """Solve an example by each flow, and return 0 if every run ends as it should."""
    jax.config.update("jax_enable_x64", True)
    suzuki, hs71 = fo.examples.rosen_suzuki, fo.examples.hs71
    feasible = fo.Problem(None, hs71.problem.eq, hs71.problem.ineq, hs71.problem.bounds)
    runs = [
        ("HS71", hs71, fo.PrimalDualFlow()),
        ("Rosen-Suzuki", suzuki, fo.ExteriorFlow()),
        ("Rosen-Suzuki", suzuki, fo.MaxMinFlow()),
        ("circle", fo.examples.circle, fo.ProjectedFlow()),
        ("Rosen-Suzuki", suzuki, fo.NewtonFlow()),
        (
            "HS71, no objective",
            hs71._replace(problem=feasible, objective=0.0),
            fo.FeasibilityFlow(),
        ),
        ("HS71", hs71, fo.MultiplierFlow()),
        ("disc", fo.examples.disc, fo.ExponentialFlow()),
        ("Rosen-Suzuki", suzuki, fo.MorrisonFlow(lower_bound=-100)),
    ]
    row = "{:<19} {:<16} {:<14} {:>6} {:>13} {:>9} {:>10}".format
    print("The flows that diffrax integrates each compile for a second or two.\n")
    print(row("problem", "flow", "status", "steps", "objective", "error", "violation"))
    as_promised = True
    for name, example, flow in runs:
        sol = fo.solve(example.problem, example.x0, flow)
        error, violation = np.abs(sol.objective - example.objective), sol.residuals.feasibility
        figures = f"{sol.objective:.8f}", f"{error:.1e}", f"{violation:.1e}"
        print(row(name, type(flow).__name__, sol.status.name, int(sol.steps), *figures), flush=True)
        promised = fo.Status.PENALTY_LIMIT if isinstance(flow, fo.MaxMinFlow) else fo.Status.OPTIMAL
        as_promised &= sol.status is promised
    print("\nMaxMinFlow stops by design at the minimiser of its penalty function, O(1/T) away.")
    as_promised &= _demonstrate_batches()
    return 0 if as_promised else 1


def _demonstrate_batches() -> bool:
    """Project many points on a ball, and return whether all the answers are the known ones."""
    problem = fo.Problem(lambda x, aim: (x - aim) @ (x - aim), ineq=lambda x, aim: x @ x - 1)
    aims = np.random.default_rng(0).normal(size=(_INSTANCES, 3))
    nearest = aims / np.maximum(np.linalg.norm(aims, axis=1, keepdims=True), 1)
    row, all_right = "{:<16} {:>8} {:>14} {:>24}".format, True
    print(f"\nA batch finds the nearest point of a ball to each of {_INSTANCES:,} points.\n")
    print(row("flow", "right", "largest error", "seconds, with compiling"))
    for flow in (fo.PrimalDualFlow(), fo.ExteriorFlow()):
        began = time.perf_counter()
        sols = fo.solve_batch(problem, np.zeros(3), flow, args=(aims,), in_axes=(None, 0))
        errors, seconds = np.abs(np.asarray(sols.x) - nearest).max(1), time.perf_counter() - began
        right = np.count_nonzero(np.asarray(sols.success) & (errors < _LARGEST_ERROR))
        print(row(type(flow).__name__, f"{right:,}", f"{errors.max():.1e}", f"{seconds:.1f}"))
        all_right &= bool(right == _INSTANCES)
    return all_right


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
