"""`flowopt.linprog` beside HiGHS, on a folder of MPS files: python -m benchmarks.netlib FOLDER"""

import argparse
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.sparse

import flowopt as fo

from .timing import best_time, print_setting, print_table, timed


def read(path: Path) -> highspy.Highs:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    return highs


def as_arguments(lp: Any) -> dict[str, np.ndarray]:
    matrix = lp.a_matrix_
    entries = matrix.value_, matrix.index_, matrix.start_
    A = scipy.sparse.csc_array(entries, shape=(lp.num_row_, lp.num_col_)).toarray()
    low, high = np.array(lp.row_lower_), np.array(lp.row_upper_)
    equal = low == high
    above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    return {
        "c": np.array(lp.col_cost_),
        "A_ub": np.vstack([A[below], -A[above]]),
        "b_ub": np.concatenate([high[below], -low[above]]),
        "A_eq": A[equal],
        "b_eq": low[equal],
        "bounds": np.column_stack([lp.col_lower_, lp.col_upper_]),
    }


def compare(path: Path) -> list[Any]:
    copies = [read(path) for _ in range(5)]
    highs_time = min(timed(copy.run)[0] for copy in copies)
    highs, lp = copies[0], copies[0].getLp()
    arguments = as_arguments(lp)
    warm, result = best_time(lambda: fo.linprog(**arguments), repeats=3)
    ours = result.solution.status.name.lower()
    theirs = highs.modelStatusToString(highs.getModelStatus()).lower()
    if ours == theirs == "optimal":
        reference = highs.getInfo().objective_function_value
        error = f"{abs(result.fun + lp.offset_ - reference) / max(1, abs(reference)):.0e}"
    else:
        error = f"{ours}, as HiGHS says" if ours == theirs else f"{ours}, but HiGHS says {theirs}"
    return [
        path.stem,
        f"{lp.num_row_} × {lp.num_col_}",
        result.nit,
        error,
        f"{highs_time * 1e3:.1f}" if highs_time >= 1e-4 else "< 0.1",
        f"{warm * 1e3:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args().folder.glob("*.mps"))
    if not paths:
        parser.error("the folder holds no .mps file")
    print_setting()
    header = "problem|rows × columns|steps|relative error|HiGHS, ms|flowopt, ms"
    print_table("netlib.race", header.split("|"), map(compare, paths))


if __name__ == "__main__":
    main()
