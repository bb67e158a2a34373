"""Calls of plain NumPy functions by `minimize` and by SLSQP: python -m benchmarks.calls"""

import argparse
import collections
import functools
import warnings
from typing import Any

import numpy as np
import scipy.optimize

import flowopt as fo

from .hock_schittkowski import NUMBERS, Result, solved, stated
from .smooth import Smooth
from .timing import print_setting, print_table

_SLSQP = functools.partial(scipy.optimize.minimize, method="SLSQP")
SOLVERS = {
    "flowopt": fo.minimize,
    "SLSQP": functools.partial(_SLSQP, options={"maxiter": 500}),
    "SLSQP, ftol=1e-10": functools.partial(_SLSQP, options={"maxiter": 500, "ftol": 1e-10}),
}


def counted(solver: Any, x0: np.ndarray, smooth: Smooth, has_jac: bool) -> tuple[Any, int]:
    """The result, and the calls of the objective and of its gradient."""
    calls = collections.Counter[int]()

    def part(rows: Any, sign: int) -> dict[str, Any]:
        def call(function: Any, x: Any) -> Any:
            # This refuses a tracer, as a simulation would.
            x = np.array(x, float)
            calls[sign] += 1
            return sign * function(x)[rows]

        functions = {"fun": smooth.values} | ({"jac": smooth.jacobian} if has_jac else {})
        return {name: functools.partial(call, function) for name, function in functions.items()}

    split = 1 + smooth.equalities
    kinds = {"eq": slice(1, split), "ineq": slice(split, 1 + smooth.count)}
    constraints = [
        {"type": k} | part(rows, -1) for k, rows in kinds.items() if rows.stop > rows.start
    ]
    bounds = scipy.optimize.Bounds(smooth.lower, smooth.upper)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return solver(x0=x0, bounds=bounds, constraints=constraints, **part(0, 1)), calls[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", type=int, nargs="*", default=NUMBERS)
    numbers, results, calls = parser.parse_args().numbers, [], collections.defaultdict(list)
    print_setting()
    for number in numbers:
        _, x0, smooth = stated(number)
        # A run with exact Hessians helps to set the reference.
        runs = [
            ("reference", *smooth.ipopt({"bound_relax_factor": 0})(x0, np.ones(smooth.count + 1)))
        ]
        for given in ("values", "values and gradients"):
            for name, solver in SOLVERS.items():
                found, count = counted(solver, x0, smooth, given != "values")
                runs.append(((given, name), found.x, found.success, found.nit))
                calls[given, name].append(count)
        results += [
            Result(number, "standard", key, *rest, *smooth.check(x)) for key, x, *rest in runs
        ]
    good = collections.Counter(result.solver for result in solved(results))
    means = {key: np.exp(np.mean(np.log(counts))) for key, counts in calls.items()}
    rows = (
        [*key, good[key], f"{mean:.1f}", f"{means[key[0], 'flowopt'] / mean:.2f}"]
        for key, mean in means.items()
    )
    header = "given", "solver", "solved", "calls", "flowopt's over these"
    print_table("calls.counts", header, rows)


if __name__ == "__main__":
    main()
