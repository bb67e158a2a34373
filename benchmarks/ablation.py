"""The default solver without each of its safeguards: python -m benchmarks.ablation FOLDER

The folder holds the corpus. The part `small` tries every safeguard on small and easy problems. The
part `hard` tries those that gain little there on larger models, longer runs and fine meshes. All
run on the host, where a changed constant takes effect at once.
"""

import argparse
import contextlib
import functools
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.optimize

import flowopt as fo
from flowopt._backend import xp
from flowopt._linalg import inertia
from flowopt._newton import barrier, feasibility, penalty, start, step

from . import corpus, hock_schittkowski, models, singular_arcs
from .timing import cores, print_setting, print_table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from fuzzing import planted  # noqa: E402

# Each part leaves out a problem that the whole solver does not solve within this many steps, and
# gives the others twice as many. Beyond the first limit, rounding alone can decide the outcome.
SMALL_STEPS, HARD_STEPS = 50, 300
# A small model of the corpus has at most this many variables and constraints.
LARGEST_MODEL = 200
# Each problem is solved many times, so one warm solve must take at most this long.
MOST_SECONDS = 1
SMALL_SEEDS, HARD_SEEDS, MESHES = range(3), range(3, 13), (100, 200, 400, 800, 1600, 3200)
# An objective is as good as the whole solver's if it is higher by less than this share.
_SAME = 1e-4
INF, NEVER = np.inf, 10**9
_SEARCH = "line_search.LineSearch."
_QUASI_SEARCH = "limited_memory.line_search.QuasiNewtonSearch."


def _no(*_: Any) -> Any:
    return np.False_


def _lower_mu_gently(kkt: Any, mu: Any, now: Any, *rest: Any, whole: Any = barrier.lower_mu) -> Any:
    return whole(kkt, mu, now._replace(unmet=INF), *rest)


def _solve_loosely(*given: Any, most_tightened: float) -> Any:
    return inertia.bounded_solve(*given)


def _keep_first_weights(model: Any, here: Any, now: Any, whole: Any = step._rescale) -> Any:
    """Renew no weight before the feasibility phase, which works by a new weight itself."""
    with switch_off({"scaling._MISSCALED": INF} if now.phase == feasibility.Phase.FIRST else {}):
        return whole(model, here, now)


# The name of each safeguard, and the attributes of `flowopt._newton` that switch it off.
EXACT: dict[str, dict[str, Any]] = {
    "linear damping": {"kkt._DAMPING_DISTANCE": INF},
    "a first μ by the count of barriers": {"start._FEW_BARRIERS": INF},
    "a first σ by the count of constraints": {"start._FEW_CONSTRAINTS": INF},
    "spreading the start": {"start._spread_from_bounds": lambda kkt, x0, x, at: x},
    "new weights": {"step._rescale": _keep_first_weights},
    "dropping a stale λ": {"scaling._LARGE_SHIFT": INF},
    "a steep fall of μ": {"barrier.lower_mu": _lower_mu_gently},
    "a higher μ after short steps": {"barrier._SHORT_STEP": 0},
    "a higher μ in a corner": {"barrier._USUAL_TINY_STEPS": NEVER},
    "a higher μ on a singular arc": {"barrier._CONVEXIFYING": 0},
    "higher multipliers on a singular arc": {
        "barrier.raise_multipliers": lambda _, point, *__: point
    },
    "a μ that waits for long steps": {"barrier._LONG_MOVE": INF},
    "a later fall of an early μ": {"barrier._EARLY": INF},
    "a gap below the objective": {"barrier._largest_mu": lambda kkt, at: INF + at.f * 0},
    "a lower σ when it is to blame": {"penalty._TELLING_STEP": INF},
    "a σ that waits if nonconvex": {"penalty._BEYOND_BARRIERS": penalty._WORTH_STIFFENING},
    "a λ that waits beside large multipliers": {"penalty._LARGE": INF},
    "a lower σ when running away": {"penalty.has_gone_far": _no},
    "a higher σ again": {"penalty.LONG_STEP": INF},
    "a resting σ": {"penalty.are_constraints_met": _no},
    "the trust radius": {"direction._RADIUS": 1e12},
    "a tight inertia correction": {"direction.bounded_solve": _solve_loosely},
    "negative curvature": {
        "direction._negative_curvature": lambda system, factor, delta, at, move: (
            0 * move,
            0 * delta,
        )
    },
    "stopping short when blocked": {"boundary._LEFT_IF_BLOCKED": 0},
    "both correctors": {"correctors._CORRECTIONS": 0},
    "Gondzio's corrector": {"correctors._LEAST_GAIN": INF},
    "haste for falling pairs": {"correctors._HASTE": 0},
    "the test on ‖R‖": {"line_search._CONTRACTION": 0},
    "the funnel": {_SEARCH + "passes_filter": _no},
    "the second-order correction": {
        _SEARCH + "_second_order_correction": lambda self, first, length: (
            type(first.point)(*map(xp.zeros_like, first.point)),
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
    "interpolation": {_QUASI_SEARCH + "shorter_step": lambda self, trial, merit: trial.step / 2},
    "Newton's steps after slow progress": {"limited_memory.truncated._SETTLED": -1},
}
# These gain too little on the small problems to be judged by them.
DOUBTFUL = (
    "spreading the start", "dropping a stale λ", "a steep fall of μ",
    "a higher μ after short steps", "a higher μ in a corner", "a higher μ on a singular arc",
    "a later fall of an early μ", "a lower σ when running away", "a higher σ again",
    "haste for falling pairs", "the test on ‖R‖", "the funnel", "the second-order correction",
    "a second start away from the bounds", "restarts", "other starts before `INFEASIBLE`",
    "interpolation", "Newton's steps after slow progress", "higher multipliers on a singular arc",
    "a μ that waits for long steps", "a σ that waits if nonconvex",
    "a λ that waits beside large multipliers", "a tight inertia correction",
)  # fmt: skip
# This changes nothing that matters, so its row shows what chance does to long runs.
CHANCE = {"nothing, but with the first μ moved by 0.1%": {"start.FIRST_MU": 1.001 * start.FIRST_MU}}


class Result(NamedTuple):
    """Whether a run reached a verdict that is right, its steps, and its objective."""

    is_right: bool
    steps: int
    objective: float = 0.0


# Solves one problem within this many steps, with this option for the Hessian.
Case = Callable[[int, str], Result]
# A function that makes cases, and its arguments.
Source = tuple[Callable[..., list[Case]], tuple[Any, ...]]


def switch_off(changes: dict[str, Any]) -> contextlib.ExitStack:
    stack = contextlib.ExitStack()
    for name, value in changes.items():
        stack.enter_context(mock.patch(f"flowopt._newton.{name}", value))
    return stack


def _solve(problem: fo.Problem, x0: Any, args: Any, steps: int, hessian: str) -> fo.Solution:
    flow = fo.PrimalDualFlow(hessian)
    return fo.solve(problem, x0, flow, args=args, max_steps=steps, compile=False)


def corpus_cases(path: Path, is_hard: bool) -> list[Case]:
    model = corpus.Model(path)
    is_large = model.x0.size + model.low.size > LARGEST_MODEL
    if is_large and not is_hard:
        return []
    solve = model.flowopt()

    def run(steps: int, **more: Any) -> Result:
        x, status, taken = solve(options={"maxiter": steps}, **more)
        return Result(status == "OPTIMAL" and model.violation(x) <= 1e-6, taken, model.value(x)[0])

    is_left_out = is_hard and (is_large or not run(SMALL_STEPS).is_right)

    def case(steps: int, hessian: str) -> Result:
        if hessian == "exact":
            return run(steps) if is_left_out or not is_hard else Result(False, 0)
        return run(steps, hess=scipy.optimize.BFGS()) if is_hard else Result(False, 0)

    return [case]


def hock_schittkowski_cases(number: int) -> list[Case]:
    problem, x0, smooth = hock_schittkowski.stated(number)
    moved = x0 + 2 * np.maximum(1, np.abs(x0)) * np.random.default_rng(number).normal(size=x0.size)

    def case(first: np.ndarray, steps: int, hessian: str) -> Result:
        sol = _solve(problem, first, (np.ones(smooth.count + 1),), steps, hessian)
        return Result(bool(sol.success), int(sol.steps), float(sol.objective))

    return [functools.partial(case, first) for first in (x0, moved)]


def nonconvex_root(rng: np.random.Generator) -> planted.Case:
    """Plant a root in a system that is not monotone, so that its violation has other minima."""
    data, x0, truth = planted.root(rng)
    data |= {"A": rng.normal(size=data["A"].shape), "b": 0.0}
    at_root = planted.monotone(rng.normal(size=x0.size), data | {"rows": 1.0})
    return planted.Case(data | {"b": np.asarray(at_root)}, x0, truth)


FAMILIES = planted.FAMILIES | {"nonconvex_root": planted.Family(nonconvex_root, planted.SYSTEM)}


def planted_cases(name: str, seeds: range) -> list[Case]:
    draw, problem, _ = FAMILIES[name]

    def case(seed: int, steps: int, hessian: str) -> Result:
        if hessian != "exact":
            return Result(False, 0)
        data, x0, truth = draw(np.random.default_rng([0, seed]))
        sol = _solve(problem, x0, (data,), steps, hessian)
        outcome = planted.outcome(sol.status, sol.objective, truth, 1e-3)
        return Result(outcome == "right", int(sol.steps))

    return [functools.partial(case, seed) for seed in seeds]


def mesh_cases(problem: Callable[[int], models.Model], mesh: int) -> list[Case]:
    solve = models.with_flowopt(problem(mesh))

    def case(steps: int, hessian: str) -> Result:
        if hessian != "exact":
            return Result(False, 0)
        sol = solve(max_steps=steps, compile=False)
        return Result(bool(sol.success), int(sol.steps), float(sol.objective))

    return [case]


def run_source(names: list[str], steps: int, source: Source) -> list[tuple[str, Result, Result]]:
    """Return each safeguard's name, with the results of a case with it and without it."""
    warnings.simplefilter("ignore")
    pairs = []
    for case in source[0](*source[1]):
        for hessian, safeguards in (("exact", CHANCE | EXACT), ("limited-memory", LIMITED_MEMORY)):
            case(1, hessian)  # This compiles the derivatives, which is not to be timed.
            began = time.process_time()
            if not (whole := case(steps, hessian)).is_right:
                continue
            if time.process_time() - began > MOST_SECONDS:
                continue
            for name in filter(safeguards.__contains__, names):
                with switch_off(safeguards[name]):
                    pairs.append((name, whole, case(2 * steps, hessian)))
    return pairs


def _row(name: str, pairs: list[tuple[Result, Result]]) -> list[Any]:
    both = [(whole, other) for whole, other in pairs if other.is_right]
    gaps = np.array([(b.objective - a.objective) / max(1, abs(a.objective)) for a, b in both])
    steps = np.log([[max(result.steps, 1) for result in pair] for pair in both]).mean(axis=0)
    minima = f"{np.sum(gaps > _SAME)}, {np.sum(gaps < -_SAME)}"
    return [
        name,
        len(pairs),
        sum(whole != other for whole, other in pairs),
        len(pairs) - len(both),
        minima,
        f"{np.expm1(steps[1] - steps[0]):+.1%}",
    ]


def compare(table: str, names: list[str], steps: int, sources: list[Source]) -> None:
    found: dict[str, list[Any]] = {name: [] for name in names}
    run = functools.partial(run_source, names, steps)
    with multiprocessing.get_context("spawn").Pool(cores()) as pool:
        for done, pairs in enumerate(pool.imap_unordered(run, sources), 1):
            print(f"{done} of {len(sources)}", end="\r", file=sys.stderr)
            for name, *pair in pairs:
                found[name].append(pair)
    header = ["without", "problems", "changed", "lost", "higher, lower minima", "steps"]
    print_table(table, header, (_row(*item) for item in found.items()))


def small(paths: list[Path]) -> None:
    sources: list[Source] = [(planted_cases, (name, SMALL_SEEDS)) for name in planted.FAMILIES]
    sources += [(corpus_cases, (path, False)) for path in paths]
    sources += [(hock_schittkowski_cases, (number,)) for number in hock_schittkowski.NUMBERS]
    compare("ablation.safeguards", [*EXACT, *LIMITED_MEMORY], SMALL_STEPS, sources)


def hard(paths: list[Path]) -> None:
    sources: list[Source] = [(planted_cases, (name, HARD_SEEDS)) for name in FAMILIES]
    controls = *singular_arcs.PROBLEMS, models.robot, models.beam
    sources += [(mesh_cases, (problem, mesh)) for problem in controls for mesh in MESHES]
    sources += [(corpus_cases, (path, True)) for path in paths]
    compare("ablation.hard", [*CHANCE, *DOUBTFUL], HARD_STEPS, sources)


def main() -> None:
    parts = {"small": small, "hard": hard}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    if not (paths := sorted(options.folder.rglob("*.nl"))):
        parser.error("the folder holds no .nl file")
    print_setting()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for name in options.parts:
        parts[name](paths)


if __name__ == "__main__":
    main()
