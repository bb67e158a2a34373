"""Runs in a plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .._model.problem import Problem
from .._solution import Solution
from ._plane import Plane
from ._runs import Path, axes, first_point, legend_beside, line, read_paths
from ._sweep import sweep_colours

# More runs than this get thin lines and small marks.
_FEW = 12


def trajectories(
    problem: Problem,
    solutions: Any,
    *,
    args: tuple[Any, ...] = (),
    plane: Any = None,
    limits: Any = None,
    ax: Axes | None = None,
    sweep: Any = None,
) -> Axes:
    """Runs over the objective's contours, with the infeasible region shaded.

    `solutions` is a solution, a batch, or a dict of either by label. `sweep` colours a batch by a
    value for each run, as in `{"rate": rates}`.
    """
    paths, ax = read_paths(solutions), axes(ax)
    view = plane_of(problem, paths, args, plane, limits)
    view.draw(ax)
    draw_paths(ax, paths, [view.project(path.x) for path in paths], sweep)
    legend_beside(ax)
    return ax


def euler(
    problem: Problem,
    continuous: Solution,
    discrete: Any,
    *,
    args: tuple[Any, ...] = (),
    plane: Any = None,
    limits: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Euler's iterates, of one run or of a dict of runs by label, over the continuous path."""
    exact = read_paths(continuous)[0]
    runs = read_paths({"Euler": discrete} if isinstance(discrete, Solution) else discrete)
    view, ax = plane_of(problem, [exact, *runs], args, plane, limits), axes(ax)
    view.draw(ax)
    ax.plot(*view.project(exact.x).T, color="black", linewidth=1.6, label="continuous")
    for run in runs:
        look: dict[str, Any] = {"color": line(run.group)["color"], "marker": "os^Dv"[run.group % 5]}
        ax.plot(*view.project(run.x).T, linewidth=0.6, markersize=3, label=run.label, **look)
    _mark_ends(ax, [view.project(exact.x)])
    legend_beside(ax)
    return ax


def plane_of(problem: Problem, paths: list[Path], args: tuple, plane: Any, limits: Any) -> Plane:
    points = np.vstack([path.x for path in paths])
    return Plane(problem, first_point(paths[0]), args, points, plane, limits, paths[0].x[-1])


def draw_paths(ax: Axes, paths: list[Path], curves: list[np.ndarray], sweep: Any) -> None:
    colours = sweep_colours(ax, paths, sweep)
    for group in sorted({path.group for path in paths}):
        members = [index for index, path in enumerate(paths) if path.group == group]
        label, look = paths[members[0]].label, line(group)
        shades = [colours.get(index, look["color"]) for index in members]
        if len(members) == 1:
            ax.plot(
                *curves[members[0]].T, linewidth=1.7, label=label, **look | {"color": shades[0]}
            )
            continue
        look = {"linewidth": 1.4} if len(members) < _FEW else {"linewidth": 0.8, "alpha": 0.7}
        # A colour scale leaves only the dashes to tell batches apart.
        look["linestyle"] = line(group if colours else 0)["linestyle"]
        bundle = LineCollection([curves[i] for i in members], colors=shades, label=label, **look)
        ax.add_collection(bundle)
    _mark_ends(ax, curves)


def _mark_ends(ax: Axes, curves: list[np.ndarray]) -> None:
    look: dict[str, Any] = {
        "linestyle": "",
        "markeredgecolor": "black",
        "markeredgewidth": 0.7,
        "zorder": 4,
    }
    starts, ends = (np.array([curve[index] for curve in curves]) for index in (0, -1))
    ax.plot(
        *starts.T,
        marker="o",
        color="white",
        markersize=6 if len(curves) < _FEW else 3,
        label="start",
        **look,
    )
    ax.plot(
        *ends.T,
        marker="*",
        color="#F0E442",
        markersize=11 if len(curves) < _FEW else 8,
        label="end",
        **look,
    )
