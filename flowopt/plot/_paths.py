"""Pictures of runs in a plane or in space."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from .._analysis.kkt_points import KKTPoints
from .._model.problem import Problem, PyTree
from .._solution import Solution
from ._equilibria import locate_kkt_points, mark_kkt_points
from ._landscape import draw_landscape, plane_shown_on
from ._legend import add_legend
from ._plane import Limits, Plane, PlaneChoice, is_within, limits_around, names_an_axis, widen
from ._runs import (
    SavedRun,
    Solutions,
    ensure_axes,
    first_point,
    line_style,
    non_variable_coordinates,
    read_runs,
)
from ._sweep import Sweep, sweep_colours

# This many runs or more get thin lines and small marks.
_FEW = 12
# A run that may be unstable is shown until it is this fraction of the others' limits outside them.
_REACH = 0.5
# A run is taken to be unstable if its steps lengthen and its KKT error grows by this factor.
_GROWTH = 10
_MARKERS = "os^Dv"


def trajectories(
    problem: Problem,
    solutions: Solutions,
    *,
    args: tuple[PyTree, ...] = (),
    plane: PlaneChoice | None = None,
    limits: Limits | None = None,
    ax: Axes | None = None,
    sweep: Sweep | None = None,
    kkt_points: KKTPoints | None = None,
) -> Axes:
    """Draw runs over the objective's contours, with the infeasible region shaded.

    In three dimensions they are drawn over the surface of an equality, which is darker where the
    objective is worse. In the plane of a variable and a multiplier the contours are the
    Lagrangian's.

    Args:
        problem: The problem that was solved.
        solutions: A run, a batch, or a dict of either by label, made with `save`.
        args: The `args` of the solve.
        plane: Two or three axes, as in `(0, 1, 2)` or `(0, "ineq[0]")`. An axis is an index into
            the flattened variables, or the name of a multiplier, of a flow's parameter,
            `"objective"` or `"t"`. `"pca"` gives the runs' principal components, and is the
            default for more than two variables.
        limits: `(low, high)` for each axis. By default those that `ax` has been given, or else a
            margin around the runs, which one that blows up may leave.
        ax: The axes to draw on. By default new ones.
        sweep: A value for each run of a batch, to colour it by, as in `{"rate": rates}`.
        kkt_points: What `flowopt.kkt_points` returned. Each point is marked by its kind.

    Returns:
        The axes.

    Raises:
        TypeError: If `problem` is no `Problem`, `solutions` holds anything but solutions, or
            `kkt_points` has the wrong type.
        ValueError: If a run was not saved or has one variable, or `plane`, `limits` or `sweep` is
            not valid.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> ax = fo.plot.trajectories(problem, fo.solve(problem, x0, fo.ExteriorFlow(), save=True))
    """
    runs = read_runs(solutions)
    is_stable = [not is_unstable(run) for run in runs]
    view = choose_plane(problem, runs, is_stable, args, plane, ax, dimensions=(2, 3))
    ax, curves = ensure_axes(ax, len(view.labels)), [view.locate(run.trajectory) for run in runs]
    places = np.vstack([points_to_show(curves, is_stable), locate_kkt_points(view, kkt_points)])
    box = draw_landscape(ax, view, limits, places, may_grow=True)
    curves = [c if stable else cut_off(c, box) for c, stable in zip(curves, is_stable, strict=True)]
    draw_runs(ax, runs, curves, sweep)
    mark_kkt_points(ax, view, kkt_points)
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
        plane: Two or three axes, or `"pca"`, as in `trajectories`.
        limits: `(low, high)` for each axis. By default those that `ax` has been given, or else a
            margin around the continuous path and the iterates that stay near it.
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
    iterates = read_runs({"Euler": discrete} if isinstance(discrete, Solution) else discrete)
    # Euler's iterates may diverge, so they are shown only while they are near the continuous path.
    runs, is_stable = [read_runs(continuous)[0], *iterates], [True] + [False] * len(iterates)
    view = choose_plane(problem, runs, is_stable, args, plane, ax, dimensions=(2, 3))
    ax, curves = ensure_axes(ax, len(view.labels)), [view.locate(run.trajectory) for run in runs]
    box = draw_landscape(ax, view, limits, points_to_show(curves, is_stable), may_grow=True)
    ax.plot(*curves[0].T, color="black", linewidth=1.6, label="continuous", zorder=3)
    for run, curve in zip(runs[1:], curves[1:], strict=True):
        colour, marker = line_style(run.group)["color"], _MARKERS[run.group % len(_MARKERS)]
        shown = cut_off(curve, box).T
        ax.plot(*shown, color=colour, marker=marker, linewidth=0.6, markersize=3, label=run.label)
    _mark_ends(ax, curves[:1])
    add_legend(ax)
    return ax


def choose_plane(
    problem: Problem,
    runs: list[SavedRun],
    is_stable: list[bool],
    args: tuple[PyTree, ...],
    plane: PlaneChoice | None,
    ax: Axes | None,
    dimensions: tuple[int, ...] = (2,),
) -> Plane:
    """Return the plane that `ax` shows already, or else one through the first stable run's end."""
    if shown := plane_shown_on(ax, problem, args, plane):
        return shown
    first = runs[int(np.argmax(is_stable))]
    columns = non_variable_coordinates(first.trajectory) if names_an_axis(plane) else {}
    return Plane(
        problem,
        first_point(first),
        args,
        plane,
        points=points_to_show([run.x for run in runs], is_stable),
        anchor=first.x[-1],
        anchor_values={name: column[-1] for name, column in columns.items()},
        dimensions=dimensions,
    )


def points_to_show(curves: list[np.ndarray], is_stable: list[bool]) -> np.ndarray:
    """Return the stable curves' points, and those of each other curve until it strays from them.

    If no curve is stable, there is nothing to keep in sight, and all the points are returned.
    """
    if all(is_stable) or not any(is_stable):
        return np.vstack(curves)
    pairs = list(zip(curves, is_stable, strict=True))
    always_shown = np.vstack([curve if stable else curve[:1] for curve, stable in pairs])
    near = widen(limits_around(always_shown), _REACH)

    def until_it_strays(curve: np.ndarray) -> np.ndarray:
        return curve[np.logical_and.accumulate(is_within(curve, near))]

    return np.vstack([curve if stable else until_it_strays(curve) for curve, stable in pairs])


def is_unstable(run: SavedRun) -> bool:
    """Tell whether a run ends by moving ever faster, and far less optimal than it began."""
    with np.errstate(all="ignore"):
        moves = np.abs(np.diff(run.x, axis=0)).max(axis=1)
    # A run that an older release pickled has no KKT error.
    kkt_error = run.trajectory.kkt_error
    error = np.abs(run.trajectory.objective if kkt_error is None else kkt_error)
    return len(moves) > 0 and not (error[-1] <= _GROWTH * error[0] or moves[-1] < moves[0])


def cut_off(curve: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """End a curve where it leaves the limits for good, lest its swings cross the picture."""
    last = np.flatnonzero(is_within(curve, limits)).max(initial=0)
    return curve[: last + 2]


def draw_runs(
    ax: Axes, runs: list[SavedRun], curves: list[np.ndarray], sweep: Sweep | None
) -> None:
    """Draw each run's curve in the style of its group, and mark the starts and the ends."""
    colours = sweep_colours(ax, runs, sweep)
    for group in sorted({run.group for run in runs}):
        members = [index for index, run in enumerate(runs) if run.group == group]
        label, style = runs[members[0]].label, line_style(group)
        shades = [colours.get(index, style["color"]) for index in members]
        if len(members) == 1:
            style["color"] = shades[0]
            ax.plot(*curves[members[0]].T, linewidth=1.7, label=label, **style)
            continue
        style = {"linewidth": 1.4} if len(members) < _FEW else {"linewidth": 0.8, "alpha": 0.7}
        # A colour scale leaves only the dashes to tell batches apart.
        style["linestyle"] = line_style(group if colours else 0)["linestyle"]
        kind = Line3DCollection if ax.name == "3d" else LineCollection
        bundle = kind([curves[i] for i in members], colors=shades, label=label, **style)
        ax.add_collection(bundle)
    _mark_ends(ax, curves)


def _mark_ends(ax: Axes, curves: list[np.ndarray]) -> None:
    """Mark the first point of each curve with a circle, and the last with a star."""
    start_size, end_size = (6, 11) if len(curves) < _FEW else (3, 8)
    style: dict[str, Any] = {"linestyle": "", "mec": "black", "mew": 0.7, "zorder": 4}
    starts, ends = (np.array([curve[index] for curve in curves]) for index in (0, -1))
    ax.plot(*starts.T, marker="o", color="white", markersize=start_size, label="start", **style)
    ax.plot(*ends.T, marker="*", color="#F0E442", markersize=end_size, label="end", **style)
