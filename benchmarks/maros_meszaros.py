"""Convex quadratic programs beside PIQP: python -m benchmarks.maros_meszaros FOLDER

The folder has Maros and Mészáros's problems as MAT files, each with P, q, r, A, l and u. The last
rows of A are the bounds. PIQP's answer at a tolerance of 1e-9 is the reference.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np
import piqp
import scipy.io
import scipy.sparse
from jax.experimental.sparse import BCOO

import flowopt as fo

from .timing import best_time, print_setting, print_table, timed, use_one_core

jax.config.update("jax_enable_x64", True)
_NO_BOUND = 9e19


def compare(path: Path) -> list[Any]:
    data = scipy.io.loadmat(path)
    P, rows = (scipy.sparse.csr_array(data[name].astype(float)) for name in "PA")
    q, low, high = (data[name].astype(float).ravel() for name in "qlu")
    low, high = np.where(low < -_NO_BOUND, -np.inf, low), np.where(high > _NO_BOUND, np.inf, high)
    size, constant = q.size, float(data["r"].item())
    (low, lower), (high, upper), rows = (
        np.split(low, [-size]),
        np.split(high, [-size]),
        rows[:-size],
    )
    tied = low == high
    above, below = ~tied & (low > -np.inf), ~tied & (high < np.inf)
    G, h = scipy.sparse.vstack([rows[below], -rows[above]]), np.append(high[below], -low[above])

    def affine(matrix: Any, offset: np.ndarray) -> Any:
        product = BCOO.from_scipy_sparse(matrix)
        return (lambda x: product @ x - offset) if offset.size else None

    slope = affine(P / 2, -q)
    problem = fo.Problem(
        lambda x: x @ slope(x) + constant,
        affine(rows[tied], low[tied]),
        affine(G, h),
        (lower, upper),
    )
    first, _ = timed(lambda: fo.solve(problem, np.zeros(size)))
    ours, solution = timed(lambda: fo.solve(problem, np.zeros(size)))

    def by_piqp(tol: float) -> np.ndarray:
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_rel = tol
        solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = tol
        P_, A, C = (scipy.sparse.csc_matrix(m) for m in (P, rows[tied], rows[~tied]))
        solver.setup(P_, q, A, low[tied], C, low[~tied], high[~tied], lower, upper)
        solver.solve()
        return np.array(solver.result.x)

    def value(x: np.ndarray) -> float:
        return x @ (P @ x) / 2 + q @ x + constant

    theirs, _ = best_time(lambda: by_piqp(1e-8), repeats=1)
    x, reference = np.asarray(solution.x), value(by_piqp(1e-9))
    violation = np.concatenate([rows @ x - high, low - rows @ x, x - upper, lower - x]).max()
    right = violation <= 1e-6 and value(x) <= reference + 1e-5 * max(1, abs(reference))
    return [path.stem, size, solution.status, right, int(solution.steps), first, ours, theirs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args().folder.glob("*.mat"))
    if not paths:
        parser.error("the folder holds no .mat file")
    use_one_core()
    print_setting()
    runs = [compare(path) for path in paths]
    rows = [[*run[:5], *(f"{1e3 * seconds:.1f}" for seconds in run[5:])] for run in runs]
    header = "problem|variables|status|right|steps|first ms|warm ms|PIQP ms"
    print_table("maros_meszaros.problems", header.split("|"), rows)
    claimed = [run[3] for run in runs if run[2] is fo.Status.OPTIMAL]
    steps, _, ours, theirs = np.array([run[4:] for run in runs]).T
    means = (f"{1e3 * np.exp(np.mean(np.log(seconds))):.1f}" for seconds in (ours, theirs))
    summary = [len(runs), sum(claimed), len(claimed) - sum(claimed), f"{np.median(steps):g}"]
    header = "problems|solved|false successes|median steps|ms, geometric mean|PIQP's ms"
    print_table("maros_meszaros.summary", header.split("|"), [[*summary, *means]])


if __name__ == "__main__":
    main()
