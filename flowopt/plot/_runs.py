"""Solutions as labelled paths, and the look that all the pictures share."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.layout_engine import PlaceHolderLayoutEngine

from .._checks import require_instance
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
        counts: Whether its time counts steps or stages.
    """

    label: str | None
    group: int
    trajectory: Trajectory
    x: np.ndarray
    counts: bool

    @property
    def steps(self) -> Any:
        """The steps taken before each point; `None` at given times, where they are not known."""
        return self.trajectory.t if self.counts else self.trajectory._steps


def read_paths(solutions: Solutions) -> list[SavedRun]:
    """Return the runs of a solution or a batch, or of a list or a dict of them."""
    if isinstance(solutions, Solution):
        solutions = [solutions]
    labelled = (
        solutions.items() if isinstance(solutions, Mapping) else ((None, s) for s in solutions)
    )
    paths = []
    for group, (label, solution) in enumerate(labelled):
        require_instance("solutions", solution, Solution, "flowopt.solve(problem, x0, save=True)")
        if solution.trajectory is None:
            raise ValueError("The solution has no trajectory to draw. Solve with `save=True`.")
        whole = jax.tree.map(np.asarray, solution.trajectory)
        for index in np.ndindex(whole.length.shape):
            run = jax.tree.map(lambda leaf, index=index: leaf[index], whole)
            end = max(run.length, 1)
            run = jax.tree.map(lambda leaf, end=end: leaf[:end] if leaf.ndim else leaf, run)
            name = None if label is None or any(index) else str(label)
            counts = solution.stages is not None or "step" in run.parameters
            paths.append(
                SavedRun(name, group, run, as_rows(run.x), counts and not solution._is_tracked)
            )
    if not paths:
        raise ValueError("`solutions` is empty. Give at least one.")
    return paths


def as_rows(tree: PyTree) -> np.ndarray:
    """Flatten a pytree with a leading axis into a matrix, with a row for each index."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    return np.hstack([leaf.reshape(len(leaf), leaf[:1].size) for leaf in leaves])


def first_point(path: SavedRun) -> PyTree:
    """Return a run's start, in the structure of `x0`."""
    return jax.tree.map(lambda leaf: leaf[0], path.trajectory.x)


def column_names(name: str, tree: PyTree) -> list[str]:
    """Return a label for each column of `as_rows(tree)`, as the user would index it."""
    return [
        name + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf)[1:])
    ]


def line_style(index: int) -> dict[str, Any]:
    """Return the colour and the dashes of the line with this index."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def ensure_axes(ax: Axes | None) -> Axes:
    """Return `ax`, or new axes if it is `None`."""
    # Beside axes of a fixed aspect, the constrained layout lets labels run off the figure.
    return plt.subplots(figsize=(6, 4), layout="compressed")[1] if ax is None else ax


def add_legend(ax: Axes) -> None:
    """Draw a legend with each label once, beside the axes if the figure makes room for it."""
    entries = dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))
    figure = ax.get_figure(root=True)
    if not entries or figure is None:
        return
    place: dict[str, Any] = {"loc": "best"}
    if (engine := figure.get_layout_engine()) and not isinstance(engine, PlaceHolderLayoutEngine):
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
        place["frameon"] = False
    ax.legend(entries.values(), entries, fontsize="small", **place)
