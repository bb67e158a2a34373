"""Outside models beside IPOPT: python -m benchmarks.corpus FOLDER

The folder holds models in AMPL's .nl format, at any depth. Integer variables are taken as
continuous. Both solvers get CasADi's sparse derivatives, so nothing is compiled; flowopt is reached
through `minimize`, with its default options, and IPOPT runs without bound relaxation.
"""

import argparse
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.optimize
import scipy.sparse

import flowopt as fo

from .timing import cores, print_setting, print_table

SECONDS = 20
_VIOLATION = 1e-6
# A success is false if IPOPT can lower the objective by this share, within this share of x.
_LOWER_NEARBY, _NEARBY = 1e-3, 1e-2
_IPOPT_SUCCESSES = "Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found"


class Run(NamedTuple):
    status: str
    steps: int
    seconds: float
    objective: float
    is_true: bool


class Model:
    """Minimise f, with `low` ≤ g ≤ `high` and `lower` ≤ x ≤ `upper`."""

    def __init__(self, path: Path) -> None:
        source = casadi.NlpBuilder()
        source.import_nl(str(path))
        self.x = casadi.SX.sym("x", len(source.x))
        stated = [casadi.vertcat(*source.x)], [source.f, casadi.vertcat(*source.g)]
        f, g = casadi.Function("model", *stated)(self.x)
        self.f = casadi.densify(f) if f.numel() else casadi.SX(0)
        self.g = casadi.densify(g).reshape((-1, 1))
        numbers = source.x_lb, source.x_ub, source.g_lb, source.g_ub, source.x_init
        self.lower, self.upper, self.low, self.high, self.x0 = (np.array(v, float) for v in numbers)
        self.value, self.rows = _vector(self.f, self.x), _vector(self.g, self.x)

    def violation(self, x: np.ndarray) -> float:
        excess = self.lower - x, x - self.upper, self.low - self.rows(x), self.rows(x) - self.high
        return np.concatenate(excess).max(initial=0)

    def flowopt(self) -> Callable[..., tuple[np.ndarray, str, int]]:
        x, f, g, y = self.x, self.f, self.g, casadi.SX.sym("y", self.g.numel())
        given: dict[str, Any] = {
            "jac": _vector(casadi.gradient(f, x), x),
            "hess": _matrix(casadi.hessian(f, x)[0], x),
            "bounds": scipy.optimize.Bounds(self.lower, self.upper),
        }
        if g.numel():
            jacobian = _matrix(casadi.jacobian(g, x), x)
            hessian = _matrix(casadi.hessian(casadi.dot(y, g), x)[0], x, y)
            given["constraints"] = scipy.optimize.NonlinearConstraint(
                self.rows, self.low, self.high, jacobian, hessian
            )

        def solve(**more: Any) -> tuple[np.ndarray, str, int]:
            deadline = time.process_time() + SECONDS

            def watch(_: np.ndarray) -> None:
                if time.process_time() > deadline:
                    raise StopIteration

            result = fo.minimize(
                lambda x: self.value(x)[0], self.x0, callback=watch, **given | more
            )
            return result.x, result.solution.status.name, result.nit

        return solve

    def ipopt(
        self, weight: float = 1, **options: Any
    ) -> Callable[..., tuple[np.ndarray, str, int]]:
        options = {"print_level": 0, "sb": "yes", "max_cpu_time": SECONDS} | options
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        solver = casadi.nlpsol(
            "peer",
            "ipopt",
            {"x": self.x, "f": weight * self.f, "g": self.g},
            {"ipopt": options | {"bound_relax_factor": 0}} | quiet,
        )

        def solve(**changed: np.ndarray) -> tuple[np.ndarray, str, int]:
            given = {"x0": self.x0, "lbx": self.lower, "ubx": self.upper} | changed
            x = solver(lbg=self.low, ubg=self.high, **given)["x"].full().ravel()
            status, steps = (solver.stats()[name] for name in ("return_status", "iter_count"))
            return x, "OPTIMAL" if status in _IPOPT_SUCCESSES else status, steps

        return solve

    def is_lower_nearby(self, x: np.ndarray) -> bool:
        reach, size = _NEARBY * np.maximum(np.abs(x), 1), max(1, abs(self.value(x)[0]))
        box = {"lbx": np.maximum(self.lower, x - reach), "ubx": np.minimum(self.upper, x + reach)}
        other, _, _ = self.ipopt(1 / size, max_iter=100, max_cpu_time=2.0)(x0=x, **box)
        is_feasible = self.violation(other) <= max(1e-10, self.violation(x))
        return is_feasible and self.value(x)[0] - self.value(other)[0] > _LOWER_NEARBY * size


def _entries(output: Any, *inputs: Any) -> Callable[..., np.ndarray]:
    """The stored entries of an expression, through buffers, which spare CasADi's conversions."""
    function = casadi.Function("entries", list(inputs), [output])
    buffer, evaluate = function.buffer()
    *arguments, result = (np.zeros(part.nnz()) for part in (*inputs, output))
    for index, argument in enumerate(arguments):
        buffer.set_arg(index, memoryview(argument))
    buffer.set_res(0, memoryview(result))

    def call(*values: np.ndarray, _alive: Any = (function, buffer)) -> np.ndarray:
        for argument, value in zip(arguments, values, strict=True):
            argument[:] = value
        evaluate()
        return result.copy()

    return call


def _vector(output: Any, *inputs: Any) -> Callable[..., np.ndarray]:
    return _entries(casadi.densify(output), *inputs)


def _matrix(output: Any, *inputs: Any) -> Callable[..., Any]:
    entries = _entries(output.T, *inputs)
    pattern = np.array(output.T.row(), np.int32), np.array(output.T.colind(), np.int32)
    return lambda *values: scipy.sparse.csr_array((entries(*values), *pattern), output.shape)


def compare(path: Path) -> tuple[Run, Run]:
    warnings.simplefilter("ignore")
    model = Model(path)

    def run(solve: Callable[[], tuple[np.ndarray, str, int]], is_doubted: bool) -> Run:
        began = time.process_time()
        x, status, steps = solve()
        seconds, is_true = time.process_time() - began, status == "OPTIMAL"
        is_true = is_true and model.violation(x) <= _VIOLATION
        is_true = is_true and not (is_doubted and model.is_lower_nearby(x))
        return Run(status, int(steps), seconds, model.value(x)[0], is_true)

    return run(model.flowopt(), is_doubted=True), run(model.ipopt(), is_doubted=False)


def _is_false(ours: Run, theirs: Run) -> bool:
    """A success that fails the check, or a claim that IPOPT's solution contradicts."""
    if ours.status == "OPTIMAL":
        return not ours.is_true
    return ours.status in ("INFEASIBLE", "UNBOUNDED") and theirs.is_true


def report(names: list[str], runs: list[tuple[Run, Run]]) -> None:
    rows = [
        [f"`{name}`", *(f"{run.status}, {run.steps} steps, {run.objective:.6g}" for run in pair)]
        for name, pair in zip(names, runs, strict=True)
        if not all(run.is_true for run in pair)
    ]
    print_table("corpus.failures", ["model", "flowopt", "IPOPT"], rows)
    both = [pair for pair in runs if all(run.is_true for run in pair)]
    steps = np.log([[max(run.steps, 1) for run in pair] for pair in both]).mean(axis=0)
    seconds = np.sum([[run.seconds for run in pair] for pair in both], axis=0)
    summary = [len(runs), *np.sum([[run.is_true for run in pair] for pair in runs], axis=0)]
    summary += [sum(_is_false(*pair) for pair in runs), f"{np.exp(steps[0] - steps[1]):.2f}"]
    header = "models|flowopt solves|IPOPT solves|false statuses"
    header += "|steps over IPOPT's, geometric mean|total time over IPOPT's"
    print_table("corpus.summary", header.split("|"), [[*summary, f"{seconds[0] / seconds[1]:.1f}"]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if not (paths := sorted(folder.rglob("*.nl"))):
        parser.error("the folder holds no .nl file")
    print_setting()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(cores()) as pool:
        runs = pool.map(compare, paths, chunksize=1)
    report([str(path.relative_to(folder).with_suffix("")) for path in paths], runs)


if __name__ == "__main__":
    main()
