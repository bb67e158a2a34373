"""Pictures of runs in a plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .._model.problem import Problem, PyTree
from .._solution import Solution
from ._plane import Limits, Plane, PlaneChoice
from ._runs import SavedRun, Solutions, add_legend, ensure_axes, first_point, line_style, read_paths
from ._sweep import Sweep, sweep_colours

# More runs than this get thin lines and small marks.
_FEW = 12


def trajectories(
    problem: Problem,
    solutions: Solutions,
    *,
    args: tuple[PyTree, ...] = (),
    plane: PlaneChoice | None = None,
    limits: Limits | None = None,
    ax: Axes | None = None,
    sweep: Sweep | None = None,
) -> Axes:
    """Draw runs over the objective's contours, with the infeasible region shaded.

    Args:
        problem: The problem that was solved.
        solutions: A run, a batch, or a dict of either by label, made with `save`.
        args: The `args` of the solve.
        plane: Two indices into the flattened variables, or `"pca"` for the runs' principal
            components, which is the default for more than two variables.
        limits: `((left, right), (bottom, top))`. By default they leave a margin around the runs.
        ax: The axes to draw on. By default new ones.
        sweep: A value for each run of a batch, to colour it by, as in `{"rate": rates}`.

    Returns:
        The axes.

    Raises:
        TypeError: If `problem` is no `Problem`, or `solutions` holds anything but solutions.
        ValueError: If a run was not saved or has one variable, or `plane`, `limits` or `sweep` is
            not valid.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> ax = fo.plot.trajectories(problem, fo.solve(problem, x0, fo.ExteriorFlow(), save=True))
    """
    paths, ax = read_paths(solutions), ensure_axes(ax)
    view = plane_of(problem, paths, args, plane, limits)
    view.draw(ax)
    draw_paths(ax, paths, [view.project(path.x) for path in paths], sweep)
    add_legend(ax)
    return ax


def euler(
    problem: Problem,
    continuous: Solution,
    discrete: Solutions,
    *,
    args: tuple[PyTree, ...] = (),
    plane: PlaneChoice | None = None,
    limits: Limits | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw Euler's iterates over the continuous path.

    Args:
        problem: The problem that was solved.
        continuous: An accurate run of the flow, made with `save`.
        discrete: A run with `Euler`, or a dict of them by label, made with `save`.
        args: The `args` of the solves.
        plane: Two indices into the flattened variables, or `"pca"` for the runs' principal
            components, which is the default for more than two variables.
        limits: `((left, right), (bottom, top))`. By default they leave a margin around the runs.
        ax: The axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        TypeError: If `problem` is no `Problem`, or a run is no `Solution`.
        ValueError: If a run was not saved or has one variable, or `plane` or `limits` is not valid.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> continuous = fo.solve(problem, x0, fo.ExteriorFlow(), save=True)
        >>> discrete = fo.solve(problem, x0, fo.ExteriorFlow(), fo.Euler(0.1), t1=1.0, save=True)
        >>> ax = fo.plot.euler(problem, continuous, discrete)
    """
    exact = read_paths(continuous)[0]
    runs = read_paths({"Euler": discrete} if isinstance(discrete, Solution) else discrete)
    view, ax = plane_of(problem, [exact, *runs], args, plane, limits), ensure_axes(ax)
    view.draw(ax)
    ax.plot(*view.project(exact.x).T, color="black", linewidth=1.6, label="continuous")
    for run in runs:
        look: dict[str, Any] = {
            "color": line_style(run.group)["color"],
            "marker": "os^Dv"[run.group % 5],
        }
        ax.plot(*view.project(run.x).T, linewidth=0.6, markersize=3, label=run.label, **look)
    _mark_ends(ax, [view.project(exact.x)])
    add_legend(ax)
    return ax


def plane_of(
    problem: Problem,
    paths: list[SavedRun],
    args: tuple[PyTree, ...],
    plane: PlaneChoice | None,
    limits: Limits | None,
) -> Plane:
    """Return the plane through the first run's end that shows all the runs."""
    points = np.vstack([path.x for path in paths])
    return Plane(problem, first_point(paths[0]), args, points, plane, limits, paths[0].x[-1])


def draw_paths(
    ax: Axes, paths: list[SavedRun], curves: list[np.ndarray], sweep: Sweep | None
) -> None:
    """Draw each run's curve in the style of its group, and mark the starts and the ends."""
    colours = sweep_colours(ax, paths, sweep)
    for group in sorted({path.group for path in paths}):
        members = [index for index, path in enumerate(paths) if path.group == group]
        label, look = paths[members[0]].label, line_style(group)
        shades = [colours.get(index, look["color"]) for index in members]
        if len(members) == 1:
            ax.plot(
                *curves[members[0]].T, linewidth=1.7, label=label, **look | {"color": shades[0]}
            )
            continue
        look = {"linewidth": 1.4} if len(members) < _FEW else {"linewidth": 0.8, "alpha": 0.7}
        # A colour scale leaves only the dashes to tell batches apart.
        look["linestyle"] = line_style(group if colours else 0)["linestyle"]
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
