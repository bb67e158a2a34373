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
from ._landscape import draw_landscape, plane_on
from ._legend import add_legend
from ._plane import Limits, Plane, PlaneChoice, frame, is_within, names_an_axis, widen
from ._runs import (
    SavedRun,
    Solutions,
    ensure_axes,
    first_point,
    line_style,
    other_coordinates,
    read_paths,
)
from ._sweep import Sweep, sweep_colours

# More runs than this get thin lines and small marks.
_FEW = 12
# A run that may be unstable is framed until it is this share of the others' frame outside it.
_REACH = 0.5
# A run is taken to be unstable if its steps lengthen and its KKT error grows by this factor.
_GROWTH = 10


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
    paths = read_paths(solutions)
    is_stable = [not is_unstable(path) for path in paths]
    view = plane_of(problem, paths, is_stable, args, plane, ax, dimensions=(2, 3))
    ax, curves = ensure_axes(ax, len(view.labels)), [view.locate(p.trajectory) for p in paths]
    places = np.vstack([places_to_frame(curves, is_stable), locate_kkt_points(view, kkt_points)])
    box = draw_landscape(ax, view, limits, places, may_grow=True)
    curves = [c if stable else cut_off(c, box) for c, stable in zip(curves, is_stable, strict=True)]
    draw_paths(ax, paths, curves, sweep)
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
    exact = read_paths(continuous)[0]
    runs = read_paths({"Euler": discrete} if isinstance(discrete, Solution) else discrete)
    paths, is_trusted = [exact, *runs], [True] + [False] * len(runs)
    view = plane_of(problem, paths, is_trusted, args, plane, ax, dimensions=(2, 3))
    ax, curves = ensure_axes(ax, len(view.labels)), [view.locate(p.trajectory) for p in paths]
    box = draw_landscape(ax, view, limits, places_to_frame(curves, is_trusted), may_grow=True)
    ax.plot(*curves[0].T, color="black", linewidth=1.6, label="continuous", zorder=3)
    for run, curve in zip(runs, curves[1:], strict=True):
        look: dict[str, Any] = {
            "color": line_style(run.group)["color"],
            "marker": "os^Dv"[run.group % 5],
        }
        ax.plot(*cut_off(curve, box).T, linewidth=0.6, markersize=3, label=run.label, **look)
    _mark_ends(ax, curves[:1])
    add_legend(ax)
    return ax


def plane_of(
    problem: Problem,
    paths: list[SavedRun],
    is_trusted: list[bool],
    args: tuple[PyTree, ...],
    plane: PlaneChoice | None,
    ax: Axes | None,
    dimensions: tuple[int, ...] = (2,),
) -> Plane:
    """Return the plane that `ax` shows already, or else one through the first trusted run's end."""
    if shown := plane_on(ax, problem, args, plane):
        return shown
    first = paths[int(np.argmax(is_trusted))]
    columns = other_coordinates(first.trajectory) if names_an_axis(plane) else {}
    return Plane(
        problem,
        first_point(first),
        args,
        plane,
        points=places_to_frame([path.x for path in paths], is_trusted),
        anchor=first.x[-1],
        held={name: column[-1] for name, column in columns.items()},
        dimensions=dimensions,
    )


def places_to_frame(curves: list[np.ndarray], is_trusted: list[bool]) -> np.ndarray:
    """Return the trusted curves' points, and those of each other curve until it strays from them.

    If no curve is trusted, there is nothing to keep in sight, and all the points are returned.
    """
    if all(is_trusted) or not any(is_trusted):
        return np.vstack(curves)
    pairs = list(zip(curves, is_trusted, strict=True))
    near = widen(frame(np.vstack([c if trusted else c[:1] for c, trusted in pairs])), _REACH)
    return np.vstack(
        [c if trusted else c[np.logical_and.accumulate(is_within(c, near))] for c, trusted in pairs]
    )


def is_unstable(path: SavedRun) -> bool:
    """Tell whether a run ends by moving ever faster, and far less optimal than it began."""
    with np.errstate(all="ignore"):
        error, moves = path.kkt_error, np.abs(np.diff(path.x, axis=0)).max(axis=1)
    if error is None:
        error = np.abs(path.trajectory.objective)
    return len(moves) > 0 and not (error[-1] <= _GROWTH * error[0] or moves[-1] < moves[0])


def cut_off(curve: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """End a curve where it leaves the limits for good, lest its swings cross the picture."""
    last = np.flatnonzero(is_within(curve, limits)).max(initial=0)
    return curve[: last + 2]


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
        kind = Line3DCollection if ax.name == "3d" else LineCollection
        bundle = kind([curves[i] for i in members], colors=shades, label=label, **look)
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
