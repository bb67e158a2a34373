"""The default solver without each of its safeguards: python -m benchmarks.ablation FOLDER

The folder holds the corpus. The other problems are Hock and Schittkowski's, from their standard
starts and from perturbed ones, and those of tests/fuzzing/planted.py. Limited memory runs only on
Hock and Schittkowski's. All run on the host, where a changed constant takes effect at once.
"""

import argparse
import contextlib
import functools
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import flowopt as fo

from . import corpus, hock_schittkowski
from .timing import cores, print_setting, print_table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from fuzzing import planted  # noqa: E402

# On a longer run, rounding alone can decide the outcome. So a problem that the whole solver does
# not solve within this many steps is left out, and the others get twice as many.
MOST_STEPS = 50
# Each problem is solved some thirty times, so the corpus's models must have at most this many
# variables and constraints.
LARGEST_MODEL = 200
PLANTED_A_FAMILY = 3
# An objective is as good as the whole solver's if it is higher by less than this share.
_SAME = 1e-4
INF, NEVER = np.inf, 10**9
_SEARCH = "line_search.LineSearch."
_QUASI_SEARCH = "limited_memory.line_search.QuasiNewtonSearch."


def _no(*_: Any) -> Any:
    return np.False_


# The name of each safeguard, and the attributes of `flowopt._newton` that switch it off.
EXACT: dict[str, dict[str, Any]] = {
    "linear damping": {"kkt._DAMPING_DISTANCE": INF},
    "a first μ by the count of barriers": {"start._FEW_BARRIERS": INF},
    "a first σ by the count of constraints": {"start._FEW_CONSTRAINTS": INF},
    "spreading the start": {"start._spread_from_bounds": lambda kkt, x0, x, at: x},
    "new weights": {"scaling._MISSCALED": INF},
    "dropping a stale λ": {"scaling._LARGE_SHIFT": INF},
    "a steep fall of μ": {"barrier._STEEPEST_FALL": 5},
    "a higher μ after short steps": {"barrier._SHORT_STEP": 0},
    "a higher μ in a corner": {"barrier._USUAL_TINY_STEPS": NEVER},
    "a higher μ on a singular arc": {"barrier._CONVEXIFYING": 0},
    "a later fall of an early μ": {"barrier._EARLY": INF},
    "a gap below the objective": {"barrier._largest_mu": lambda kkt, at: INF + at.f * 0},
    "a lower σ when it is to blame": {"penalty._WORTH_STIFFENING": INF},
    "a lower σ when running away": {"penalty.has_gone_far": _no},
    "a higher σ again": {"penalty.LONG_STEP": INF},
    "a resting σ": {"penalty.are_constraints_met": _no},
    "the trust radius": {"direction._RADIUS": 1e12},
    "negative curvature": {
        "direction._negative_curvature": lambda system, factor, delta, at, move: (
            0 * move,
            0 * delta,
        )
    },
    "stopping short when blocked": {"boundary._LEFT_IF_BLOCKED": 0},
    "Mehrotra's corrector": {"correctors._CORRECTIONS": 0},
    "Gondzio's corrector": {"correctors._LEAST_GAIN": INF},
    "haste for falling pairs": {"correctors._HASTE": 0},
    "the test on ‖R‖": {"line_search._CONTRACTION": 0},
    "the funnel": {_SEARCH + "passes_filter": _no},
    "the second-order correction": {
        _SEARCH + "_second_order_correction": lambda self, first, length: (
            type(first.point)(*map(np.zeros_like, first.point)),
            np.False_,
        )
    },
    "resetting slacks": {"line_search._reset_slacks": lambda kkt, path, c, s: s},
    "a second start away from the bounds": {"feasibility._AWAY": 0},
    "restarts": {"feasibility.MOST_RESTARTS": 0},
    "other starts before `INFEASIBLE`": {"feasibility.may_be_nonconvex": _no},
}
LIMITED_MEMORY: dict[str, dict[str, Any]] = {
    "Powell's damping": {"limited_memory.bfgs._LEAST_CURVATURE": -INF},
    "the learnt diagonal": {"limited_memory.bfgs._LEARNING_RATE": 0},
    "bending along the bounds": {
        "limited_memory.strategy.bend_along_bounds": lambda *given: given[-1]
    },
    "the test on the Lagrangian": {_QUASI_SEARCH + "lowers_lagrangian": _no},
    "interpolation": {_QUASI_SEARCH + "shorter_step": lambda self, trial, merit: trial.step / 2},
    "Newton's steps for the last digits": {"limited_memory.truncated._SETTLED": -1},
}


class Result(NamedTuple):
    """Whether a run reached a verdict that is right, its steps, and its objective."""

    is_right: bool
    steps: int
    objective: float = 0.0


# Solves one problem within this many steps, with this option for the Hessian.
Case = Callable[[int, str], Result]


def switch_off(changes: dict[str, Any]) -> contextlib.ExitStack:
    stack = contextlib.ExitStack()
    for name, value in changes.items():
        stack.enter_context(mock.patch(f"flowopt._newton.{name}", value))
    return stack


def _solve(problem: fo.Problem, x0: Any, args: Any, steps: int, hessian: str) -> fo.Solution:
    flow = fo.PrimalDualFlow(hessian)
    return fo.solve(problem, x0, flow, args=args, max_steps=steps, compile=False)


def corpus_cases(path: Path) -> list[Case]:
    model = corpus.Model(path)
    if model.x0.size + model.low.size > LARGEST_MODEL:
        return []
    solve = model.flowopt()

    def case(steps: int, hessian: str) -> Result:
        if hessian != "exact":
            return Result(False, 0)
        x, status, taken = solve(options={"maxiter": steps})
        return Result(status == "OPTIMAL" and model.violation(x) <= 1e-6, taken, model.value(x)[0])

    return [case]


def hock_schittkowski_cases(number: int) -> list[Case]:
    problem, x0, smooth = hock_schittkowski.stated(number)
    moved = x0 + 2 * np.maximum(1, np.abs(x0)) * np.random.default_rng(number).normal(size=x0.size)

    def case(start: np.ndarray, steps: int, hessian: str) -> Result:
        sol = _solve(problem, start, (np.ones(smooth.count + 1),), steps, hessian)
        return Result(bool(sol.success), int(sol.steps), float(sol.objective))

    return [functools.partial(case, start) for start in (x0, moved)]


def planted_cases(name: str) -> list[Case]:
    draw, problem, _ = planted.FAMILIES[name]

    def case(seed: int, steps: int, hessian: str) -> Result:
        if hessian != "exact":
            return Result(False, 0)
        data, x0, truth = draw(np.random.default_rng([0, seed]))
        sol = _solve(problem, x0, (data,), steps, hessian)
        outcome = planted.outcome(sol.status, sol.objective, truth, 1e-3)
        return Result(outcome == "right", int(sol.steps))

    return [functools.partial(case, seed) for seed in range(PLANTED_A_FAMILY)]


def run_source(source: tuple[Callable[[Any], list[Case]], Any]) -> list[tuple[str, Result, Result]]:
    """Return each safeguard's name, with the results of a case with it and without it."""
    warnings.simplefilter("ignore")
    pairs = []
    for case in source[0](source[1]):
        for hessian, safeguards in (("exact", EXACT), ("limited-memory", LIMITED_MEMORY)):
            if not (whole := case(MOST_STEPS, hessian)).is_right:
                continue
            for name, changes in safeguards.items():
                with switch_off(changes):
                    pairs.append((name, whole, case(2 * MOST_STEPS, hessian)))
    return pairs


def _row(name: str, pairs: list[tuple[Result, Result]]) -> list[Any]:
    both = [(whole, other) for whole, other in pairs if other.is_right]
    gaps = np.array([(b.objective - a.objective) / max(1, abs(a.objective)) for a, b in both])
    steps = np.log([[max(result.steps, 1) for result in pair] for pair in both]).mean(axis=0)
    minima = f"{np.sum(gaps > _SAME)}, {np.sum(gaps < -_SAME)}"
    return [
        name,
        len(pairs),
        len(pairs) - len(both),
        minima,
        f"{np.expm1(steps[1] - steps[0]):+.1%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    sources: list[tuple[Any, Any]] = [(planted_cases, name) for name in planted.FAMILIES]
    sources += [(corpus_cases, path) for path in sorted(parser.parse_args().folder.rglob("*.nl"))]
    sources += [(hock_schittkowski_cases, number) for number in hock_schittkowski.NUMBERS]
    print_setting()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    found: dict[str, list[Any]] = {name: [] for name in EXACT | LIMITED_MEMORY}
    with multiprocessing.get_context("spawn").Pool(cores()) as pool:
        for done, pairs in enumerate(pool.imap_unordered(run_source, sources), 1):
            print(f"{done} of {len(sources)}", end="\r", file=sys.stderr)
            for name, *pair in pairs:
                found[name].append(pair)
    header = ["without", "problems", "lost", "higher, lower minima", "steps"]
    print_table("ablation.safeguards", header, (_row(*item) for item in found.items()))


if __name__ == "__main__":
    main()
