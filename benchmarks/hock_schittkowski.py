"""Reliability on 94 Hock-Schittkowski problems: python -m benchmarks.hock_schittkowski"""

import argparse
import functools
import multiprocessing
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import flowopt as fo

from .smooth import Smooth
from .timing import cores, print_setting, print_table

jax.config.update("jax_enable_x64", True)

# Of those that sif2jax 0.0.8 ships: it misstates 64, 76, 83, 93, 101-104 and 108; 87 is
# discontinuous; 25 and 105 are very slow to compile.
_RANGES = (
    (1, 24), (26, 57), (60, 63), (65, 66), (68, 69), (71, 73), (77, 81), (86, 86), (88, 92),
    (95, 98), (100, 100), (106, 107), (110, 114), (116, 117), (119, 119), (268, 268),
)  # fmt: skip
NUMBERS = [number for first, last in _RANGES for number in range(first, last + 1)]
OURS = "flowopt", "flowopt, compiled", "flowopt, under jit", "flowopt, in lanes"
PEERS = "IPOPT", "IPOPT without bound relaxation", "SLSQP", "trust-constr"
SOLVERS = *OURS, *PEERS
TOL = 1e-6
# A variable near 1e7 is rounded by 1e-9, which a Hessian of 1e5 turns into this much gradient.
_MOVED_TOL = 1e-4
_MOVED = "moved", "with a constant"
_KINDS = {
    "standard": "standard starts",
    "perturbed": "starts perturbed by 0.1, 0.5 or 2 times their size",
    "rescaled": "with each function rescaled by up to 1e±6",
    "moved": "with one variable or all moved by 1e5 to 1e7",
    "with a constant": "with a constant of 1e5 to 1e9 in the objective",
}


class Result(NamedTuple):
    number: int
    kind: str
    solver: str
    success: bool
    steps: int
    objective: float
    violation: float
    kkt_error: float

    @property
    def is_kkt(self) -> bool:
        allowed = _MOVED_TOL if self.kind in _MOVED else TOL
        return self.violation <= TOL and self.kkt_error <= allowed


def stated(number: int) -> tuple[fo.Problem, np.ndarray, Smooth]:
    """The problem, whose `args` are a factor for each function; its start; and it for the peers."""
    import sif2jax

    source = getattr(sif2jax.cutest, f"HS{number}")()
    x0 = np.array(source.y0, float)
    bounds = getattr(source, "bounds", None) or (-np.inf, np.inf)
    lower, upper = (np.broadcast_to(np.array(side, float), x0.shape) for side in bounds)

    def constraints(x: Any) -> list[Any]:
        parts = source.constraint(x) if hasattr(source, "constraint") else (None, None)
        return [ravel_pytree(part)[0].astype(float) for part in parts]

    def values(x: Any) -> Any:
        eq, ineq = constraints(x)
        return jnp.concatenate([jnp.reshape(source.objective(x, source.args), 1), eq, -ineq])

    split = 1 + jax.eval_shape(constraints, x0)[0].size
    smooth = Smooth(values, split - 1, lower, upper)
    problem = fo.Problem(
        lambda x, factors: factors[0] * source.objective(x, source.args),
        lambda x, factors: factors[1:split] * constraints(x)[0],
        lambda x, factors: -factors[split:] * constraints(x)[1],
        (lower, upper),
    )
    return problem, x0, smooth


def run_problem(number: int) -> list[Result]:
    problem, x0, smooth = stated(number)

    def about_origin(function: Any, is_objective: bool = False) -> Any:
        return lambda x, factors, origin, constant: (
            function(x - origin, factors) + (constant if is_objective else 0)
        )

    functions = (
        about_origin(problem.objective, True),
        *map(about_origin, (problem.eq, problem.ineq)),
    )

    def solve(x0: Any, bounds: Any, args: Any, **options: Any) -> fo.Solution:
        return fo.solve(fo.Problem(*functions, bounds), x0, args=args, **options)

    jitted = jax.jit(solve)

    def flowopt(
        way: str, x0: np.ndarray, factors: np.ndarray, origin: Any = 0 * x0, constant: float = 0.0
    ) -> tuple[np.ndarray, bool, int]:
        bounds, args = (smooth.lower + origin, smooth.upper + origin), (factors, origin, constant)
        if way == "flowopt, in lanes":
            moved, starts = fo.Problem(*functions, bounds), (x0 + origin)[None]
            solution = fo.solve_batch(moved, starts, args=args, in_axes=(0, None))[0]
        elif way == "flowopt, under jit":
            solution = jitted(x0 + origin, bounds, args)
        else:
            solution = solve(x0 + origin, bounds, args, compile=way != "flowopt")
        return np.array(solution.x) - origin, bool(solution.success), int(solution.steps)

    rng, ones = np.random.default_rng(number), np.ones(smooth.count + 1)
    spread = np.maximum(1, np.abs(x0))
    cases = [("standard", x0, ones)]
    cases += [
        ("perturbed", x0 + s * spread * rng.normal(size=x0.size), ones) for s in (0.1, 0.5, 2) * 2
    ]
    cases += [("rescaled", x0, 10 ** rng.uniform(-6, 6, ones.size)) for _ in range(4)]
    ours = (functools.partial(flowopt, way) for way in OURS)
    solvers = *ours, smooth.ipopt({}), smooth.ipopt({"bound_relax_factor": 0})
    runs = [
        (kind, name, *solve(start, factors))
        for name, solve in zip(SOLVERS, solvers, strict=False)
        for kind, start, factors in cases
    ]
    origins = rng.choice([-1, 1], (4, x0.size)) * 10 ** rng.uniform(5, 7, (4, x0.size))
    origins[2:] *= np.eye(x0.size)[rng.integers(x0.size, size=2)]
    moves = [("moved", origin, 0.0) for origin in origins]
    moves += [("with a constant", 0 * x0, sign * 10 ** rng.uniform(5, 9)) for sign in (-1, 1)]
    runs += [(kind, way, *flowopt(way, x0, ones, *move)) for way in OURS for kind, *move in moves]
    runs += [("standard", method, *smooth.scipy(method, x0)) for method in SOLVERS[-2:]]
    results = [
        Result(number, kind, name, success, steps, *smooth.check(x))
        for kind, name, x, success, steps in runs
    ]
    jax.clear_caches()
    return results


def solved(results: list[Result]) -> list[Result]:
    """The standard runs that are feasible and reach the best strictly feasible value of any."""
    standard = [result for result in results if result.kind == "standard"]
    references = {}
    for number in {result.number for result in standard}:
        runs = [result for result in standard if result.number == number]
        least = max(min(run.violation for run in runs), 1e-9)
        references[number] = min(run.objective for run in runs if run.violation <= least)
    # HS13 has no multipliers, so the slightest violation undercuts its true optimum.
    references[13] = 1.0
    return [
        result
        for result in standard
        if result.violation <= TOL
        and result.objective - references[result.number]
        <= TOL * max(1, abs(references[result.number]))
    ]


def report_kkt_points(name: str, results: list[Result], solvers: tuple[str, ...]) -> None:
    """Print how many runs of each kind pass the KKT check, and how many successes fail it."""
    rows = []
    for kind, label in _KINDS.items():
        groups = [[r for r in results if (r.kind, r.solver) == (kind, s)] for s in solvers]
        rows.append([f"{len(groups[0])} {label}"])
        for runs in groups:
            passed = sum(run.is_kkt and (run.success or kind not in _MOVED) for run in runs)
            false = sum(run.success and not run.is_kkt for run in runs)
            rows[-1].append(f"{passed} ({false})" if runs else "")
    print_table(name, ["runs", *solvers], rows)


def report(results: list[Result]) -> None:
    good, numbers = solved(results), {result.number for result in results}
    counts, misses = [], []
    for solver in SOLVERS:
        mine = [result for result in good if result.solver == solver]
        missed = sorted(numbers - {result.number for result in mine})
        misses.append([solver, ", ".join(map(str, missed)) or "none"])
        if solver not in OURS[1:]:
            counts.append([solver, len(mine), f"{np.median([r.steps for r in mine]):g}"])
    print_table("hock_schittkowski.solved", ["solver", "solved", "median steps"], counts)
    print_table("hock_schittkowski.missed", ["solver", "the problems that it misses"], misses)
    report_kkt_points("hock_schittkowski.kkt", results, OURS[:1] + PEERS[:2])
    report_kkt_points("hock_schittkowski.compiled", results, OURS[1:])
    for run in results:
        if run.solver in OURS and not (run.is_kkt and run.success):
            print(run)


def report_units(seeds: int = 150) -> None:
    """Problems with known solutions, rescaled by up to 1e±9 or moved by up to 1e7."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from rescaled import solve_moved, solve_rescaled

    rows = []
    for kind, solve in (("rescaled", solve_rescaled), ("moved", solve_moved)):
        runs = [solve(seed, start) for seed in range(seeds) for start in (0, 1)]
        errors = np.array([error for solution, error in runs if solution.success])
        rows.append([kind, len(runs), np.sum(errors <= 1e-4), np.sum(errors > 1e-4)])
    print_table(
        "hock_schittkowski.units", ["known solutions", "runs", "solved", "false successes"], rows
    )


def draw_profile(results: list[Result], path: Path) -> None:
    """Dolan and Moré's performance profile, in steps: the peers' time here is mostly Python's."""
    import matplotlib.pyplot as plt

    good, total = solved(results), len({result.number for result in results})
    figure, ax = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
    drawn = OURS[:1] + PEERS
    colours = "#0072B2", "#D55E00", "#E69F00", "#009E73", "#CC79A7"
    for solver, colour, style in zip(drawn, colours, ("-", "--", ":", "-.", "--"), strict=True):
        ratios = sorted(
            max(mine.steps, 1) / max(min(r.steps for r in good if r.number == mine.number), 1)
            for mine in good
            if mine.solver == solver
        )
        shares = np.arange(1, len(ratios) + 1) / total
        ax.step(
            [*ratios, 1e4], [*shares, shares[-1]], style, where="post", color=colour, label=solver
        )
    ax.set_xscale("log", base=2)
    ax.set(xlim=(1, 64), ylim=(0, 1), ylabel="share of problems solved")
    ax.set_xlabel("steps, as a multiple of the fewest that any solver took")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", type=int, nargs="*", default=NUMBERS)
    parser.add_argument("--figure", type=Path, default=Path("profile.png"))
    options = parser.parse_args()
    print_setting()
    with multiprocessing.get_context("spawn").Pool(cores()) as pool:
        results = [r for part in pool.map(run_problem, options.numbers, chunksize=1) for r in part]
    report(results)
    report_units()
    draw_profile(results, options.figure)


if __name__ == "__main__":
    main()
