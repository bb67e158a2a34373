"""The function `multistart`, which searches a box for local solutions."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._checks import format_count, require_instance, require_positive
from .._flows.base import Flow
from .._model.layout import Layout
from .._model.model import read_start
from .._model.problem import Problem, PyTree
from .._solution import Solution
from .._stepping.base import Stepping
from .._termination.status import Status
from .batch import solve_batch
from .starts import sample_box


class Multistart(NamedTuple):
    """The result of `multistart`.

    Attributes:
        best: The best optimal run or, if there is none, the run nearest to feasible.
        local: A batch of the distinct optimal points, best first.
        runs: The batch of all the runs.
        starts: The start of each run, along a leading axis.
    """

    best: Solution
    local: Solution
    runs: Solution
    starts: PyTree

    def __repr__(self) -> str:
        return (
            f"{format_count(len(self.local), 'distinct solution')} from "
            f"{format_count(len(self.runs), 'start')}. Best: {self.best}"
        )


def multistart(
    problem: Problem,
    x0: PyTree,
    flow: Flow | None = None,
    stepping: Stepping | None = None,
    *,
    box: tuple[PyTree, PyTree] | None = None,
    count: int = 64,
    seed: int = 0,
    distinct: float = 1e-3,
    **options: Any,
) -> Multistart:
    """Solve from `x0` and from starts spread over a box, and collect the distinct solutions.

    Args:
        problem: The objective, the constraints and the bounds.
        x0: The first start, which also gives the variables' structure.
        flow: The method. By default `PrimalDualFlow()`.
        stepping: How the flow is advanced. By default the flow's own choice.
        box: `(lower, upper)`, finite and broadcast like bounds. By default the problem's bounds.
        count: The number of starts, which are a Latin hypercube sample.
        seed: The seed of that sample.
        distinct: Solutions are the same if no variable differs by more than this fraction of the
            box.
        **options: Arguments of `solve_batch`, such as `args`, which all the runs share.

    Returns:
        A named tuple. `best` is the best optimal run or, if there is none, the run nearest to
            feasible. `local` is a batch of the distinct optimal points, best first. `runs` is the
            batch of all the runs, and `starts` holds their starts.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If the box is not finite, `count` or `distinct` is not positive, or
            `solve_batch` refuses an argument.

    Example:
        >>> problem, x0, *_ = fo.examples.himmelblau
        >>> found = fo.multistart(problem, x0)
        >>> print(len(found.local), found.best.x.round(3))
        4 [3. 2.]
    """
    require_instance("problem", problem, Problem, "flowopt.Problem(objective, eq, ineq, bounds)")
    require_positive("distinct", distinct)
    x0 = read_start(x0)
    points, lower, upper = sample_box("multistart", problem, x0, box, count, seed)
    starts = Layout.of(x0).unflatten(points)  # type: ignore[arg-type]
    runs = solve_batch(problem, starts, flow, stepping, in_axes=(0, None), **options)

    ends = np.hstack(
        [np.reshape(np.asarray(leaf), (count, -1)) for leaf in jax.tree.leaves(runs.x)]
    )
    ends = ends / np.where(upper > lower, upper - lower, 1)
    _, kept = cluster(runs, ends, distinct, problem.maximize)
    started = runs.status != Status.BAD_START
    violations = np.where(started, runs.residuals.feasibility, np.inf)
    best = kept[0] if kept else np.argmin(np.nan_to_num(violations, nan=np.inf))
    return Multistart(runs[best], runs[np.array(kept, int)], runs, starts)


def cluster(
    runs: Solution, ends: np.ndarray, distinct: float, maximize: bool
) -> tuple[np.ndarray, list[int]]:
    """Group the successful runs by their end points.

    Return the group of each run, or -1 for a failure, and the index of each group's best run.
    """
    order = np.argsort(np.asarray(runs.objective) * (-1 if maximize else 1), kind="stable")
    remaining = order[np.asarray(runs.success)[order]]
    groups, leaders = np.full(len(ends), -1), list[int]()
    while remaining.size:
        same = np.abs(ends[remaining] - ends[remaining[0]]).max(axis=1) <= distinct
        groups[remaining[same]] = len(leaders)
        leaders.append(int(remaining[0]))
        remaining = remaining[~same]
    return groups, leaders
