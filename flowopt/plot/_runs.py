"""Solutions as labelled runs, and the styles that all the pictures share."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._checks import require_instance
from .._model.names import named_entries
from .._model.problem import PyTree
from .._solution import Solution, Trajectory

Solutions = Solution | Sequence[Solution] | Mapping[str, Solution]

# Okabe and Ito's palette for the colour-blind, without its yellow. Dashes tell lines apart in grey.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_DASHES = "-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1))


class SavedRun(NamedTuple):
    """One saved run, ready to draw.

    Attributes:
        label: Its entry in the legend, which only the first run of a batch has.
        group: The index of the solution that it came from. The runs of a batch share one.
        trajectory: Its points, without padding.
        x: The flattened variables, with a row for each point.
        time_is_count: Whether its time counts steps or stages.
    """

    label: str | None
    group: int
    trajectory: Trajectory
    x: np.ndarray
    time_is_count: bool

    @property
    def steps(self) -> np.ndarray | None:
        """The steps taken before each point; `None` at given times, where they are not known."""
        steps = self.trajectory.t if self.time_is_count else self.trajectory._steps
        return cast("np.ndarray | None", steps)

    def first_points(self, count: int) -> "SavedRun":
        """Return the run with only this many of its points."""
        return self._replace(trajectory=_first_points(self.trajectory, count), x=self.x[:count])


def read_runs(solutions: Solutions) -> list[SavedRun]:
    """Return the runs of a solution or a batch, or of a list or a dict of them."""
    if isinstance(solutions, Solution | Trajectory):
        solutions = [solutions]
    labelled = (
        solutions.items() if isinstance(solutions, Mapping) else ((None, s) for s in solutions)
    )
    runs = []
    for group, (label, solution) in enumerate(labelled):
        require_instance("solutions", solution, Solution, "flowopt.solve(problem, x0, save=True)")
        if solution.trajectory is None:
            raise ValueError("The solution has no trajectory to draw. Solve with `save=True`.")
        whole = jax.tree.map(np.asarray, solution.trajectory)
        for index in np.ndindex(whole.length.shape):
            trajectory = jax.tree.map(lambda leaf, index=index: leaf[index], whole)
            trajectory = _first_points(trajectory, max(trajectory.length, 1))
            name = None if label is None or any(index) else str(label)
            # Only the runs whose time counts their steps have the parameter "step".
            is_discrete = solution.stages is not None or "step" in trajectory.parameters
            time_is_count = is_discrete and not solution._is_tracked
            runs.append(SavedRun(name, group, trajectory, as_rows(trajectory.x), time_is_count))
    if not runs:
        raise ValueError("`solutions` is empty. Give at least one.")
    return runs


def _first_points(trajectory: Trajectory, count: int) -> Trajectory:
    """Return this many of a trajectory's first points."""
    return jax.tree.map(lambda leaf: leaf[:count] if leaf.ndim else leaf, trajectory)


def as_rows(tree: PyTree) -> np.ndarray:
    """Flatten a pytree with a leading axis into a matrix, with a row for each index."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    return np.hstack([leaf.reshape(len(leaf), leaf[:1].size) for leaf in leaves])


def first_point(run: SavedRun) -> PyTree:
    """Return a run's start, in the structure of `x0`."""
    return jax.tree.map(lambda leaf: leaf[0], run.trajectory.x)


def named_columns(trees: Mapping[str, PyTree]) -> dict[str, np.ndarray]:
    """Return the columns of some named pytrees that have a leading axis, under their labels."""
    return {
        label: column
        for name, tree in trees.items()
        for label, column in named_entries(name, tree, batch_axes=1).items()
    }


def non_variable_coordinates(points: Trajectory | Solution) -> dict[str, np.ndarray]:
    """Return all that an axis can show of some points apart from their variables, by name."""
    eq, ineq, lower, upper = points.multipliers
    trees = {"eq": eq, "ineq": ineq, "objective": points.objective, "t": points.t}
    own = {name: value for name, value in points.parameters.items() if name not in trees}
    return named_columns(trees | own | {"lower": lower, "upper": upper})


def line_style(index: int) -> dict[str, Any]:
    """Return the colour and the dashes of the line with this index."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def ensure_axes(ax: Axes | None, dimensions: int = 2) -> Axes:
    """Return `ax`, or new axes of this many dimensions if it is `None`."""
    if ax is None and dimensions == 2:
        # Beside axes of a fixed aspect, the constrained layout lets labels run off the figure.
        return plt.subplots(figsize=(6, 4), layout="compressed")[1]
    if ax is None:
        # No layout engine sees the labels of 3-D axes.
        ax = plt.figure(figsize=(7, 4.8)).add_axes((0.03, 0.08, 0.95, 0.88), projection="3d")
        ax.grid(False)
    if (ax.name == "3d") != (dimensions == 3):
        raise ValueError(
            f"`plane` has {dimensions} axes, and `ax` has not. Three need axes that were made with "
            "`projection='3d'`."
        )
    if dimensions == 3:
        # Matplotlib sorts whole artists by depth, and would hide a path behind its own surface.
        ax.computed_zorder = False  # type: ignore[attr-defined]
        ax.locator_params(nbins=4)
    return ax
