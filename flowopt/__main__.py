"""Solve the example problems by each flow, or `check` an accelerator against the CPU."""

import argparse
import sys
from collections.abc import Sequence

import jax
import numpy as np

import flowopt as fo

from ._device_check import check


def main(arguments: Sequence[str] = ()) -> int:
    parser = argparse.ArgumentParser("python -m flowopt", description=__doc__)
    parser.add_argument("command", nargs="?", choices=["check"])
    parser.add_argument("--instances", type=int, default=2**15, help="in each batch of the check")
    options = parser.parse_args(arguments)
    return _demonstrate() if options.command is None else int(not check(options.instances))


def _demonstrate() -> int:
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
    return 0 if as_promised else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
