"""Solutions as labelled paths, and the look that all the pictures share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.layout_engine import PlaceHolderLayoutEngine

from .._checks import require_instance
from .._solution import Solution, Trajectory

# Okabe and Ito's palette for the colour-blind, without its yellow. Dashes tell lines apart in grey.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_DASHES = "-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1))


class Path(NamedTuple):
    """One run, with its points as the rows of `x`. The runs of a batch share a `group`.

    Attributes:
        counts: Whether its clock counts steps or stages.
    """

    label: str | None
    group: int
    trajectory: Trajectory
    x: np.ndarray
    counts: bool

    @property
    def steps(self) -> Any:
        """Those taken before each point; `None` at given times, where they are not known."""
        return self.trajectory.t if self.counts else self.trajectory._steps


def read_paths(solutions: Any) -> list[Path]:
    """The runs of a solution or a batch, or of a list or a dict of them, without their padding."""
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
            paths.append(Path(name, group, run, rows(run.x), counts and not solution._is_tracked))
    if not paths:
        raise ValueError("`solutions` is empty. Give at least one.")
    return paths


def rows(tree: Any) -> np.ndarray:
    """A pytree with a leading axis, as a matrix."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    return np.hstack([leaf.reshape(len(leaf), leaf[:1].size) for leaf in leaves])


def first_point(path: Path) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], path.trajectory.x)


def names(name: str, tree: Any) -> list[str]:
    """A label for each column of `rows(tree)`, as the user would index it."""
    return [
        name + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf)[1:])
    ]


def line(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def axes(ax: Axes | None) -> Axes:
    # Beside axes of a fixed aspect, the constrained layout lets labels run off the figure.
    return plt.subplots(figsize=(6, 4), layout="compressed")[1] if ax is None else ax


def legend_beside(ax: Axes) -> None:
    """A legend with each label once. It goes inside if the figure would make no room for it."""
    entries = dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))
    figure = ax.get_figure(root=True)
    if not entries or figure is None:
        return
    place: dict[str, Any] = {"loc": "best"}
    if (engine := figure.get_layout_engine()) and not isinstance(engine, PlaceHolderLayoutEngine):
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
        place["frameon"] = False
    ax.legend(entries.values(), entries, fontsize="small", **place)
