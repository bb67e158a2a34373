"""The picture of which start reached which minimum."""

import colorsys
import dataclasses
from typing import Any, cast

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.typing import ColorType

from .._backend import Array
from .._drivers.multistart import cluster
from .._model.model import read_start
from .._model.problem import Problem, PyTree
from .._solution import Solution
from .._termination.status import Status
from ._landscape import draw_landscape
from ._legend import add_legend
from ._plane import Plane, PlaneChoice, mesh
from ._runs import COLOURS, as_rows, ensure_axes

_MARKERS = "*osD^vPX<>"
# A run that was cut short has arrived if its stationarity is below this.
_AT_REST = 1e-3
# In a label, what is below this fraction of its scale is rounding or the tolerance, and shows as
# zero.
_NEGLIGIBLE_VALUE, _NEGLIGIBLE_PLACE = 1e-8, 1e-4
# Hues that turn by the golden ratio stay far from all the earlier ones.
_GOLDEN = (5**0.5 - 1) / 2


def basins(
    problem: Problem,
    starts: PyTree,
    solutions: Solution,
    *,
    args: tuple[PyTree, ...] = (),
    plane: PlaneChoice = (0, 1),
    distinct: float = 1e-2,
    ax: Axes | None = None,
) -> Axes:
    """Colour each start of a batch by the point at which its run came to rest.

    That point is a solution or, under a finite penalty, the minimum of the penalised function.

    Args:
        problem: The problem that was solved.
        starts: The `x0` of the batch. A grid is drawn as cells, and other starts as dots.
        solutions: The batch. It needs no saved trajectories.
        args: The `args` that the runs shared.
        plane: Two indices into the flattened variables, or `"pca"` for the starts' principal
            components.
        distinct: Two ends are the same if each variable differs by less than this fraction of its
            spread over the starts.
        ax: The axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If `starts` does not match the batch, there is only one variable, or `plane` is
            not valid.

    Example:
        >>> problem, x0, *_ = fo.examples.himmelblau
        >>> found = fo.multistart(problem, x0)
        >>> ax = fo.plot.basins(problem, found.starts, found.runs)
    """
    starts = read_start(starts)
    points, ends = as_rows(starts), as_rows(solutions.x)
    if points.shape != ends.shape:
        raise ValueError("`starts` must be the `x0` that the batch `solutions` was solved from.")
    spread = np.ptp(points, axis=0)
    spread = np.where(spread > 0, spread, spread.max() or 1)
    rested = dataclasses.replace(solutions, success=cast(Array, _has_rested(solutions)))
    groups, best_runs = cluster(rested, ends / spread, distinct, problem.maximize)
    x0 = jax.tree.map(lambda leaf: leaf[0], starts)
    anchor = ends[best_runs[0]] if best_runs else None
    view = Plane(problem, x0, args, plane, points=points, anchor=anchor)
    ax, colours = ensure_axes(ax), _colours(len(best_runs))
    _colour_starts(ax, view.project(points), groups, colours)
    ax.update_datalim(view.project(ends[best_runs]))
    ax.autoscale_view()
    limits = np.sort([ax.get_xlim(), ax.get_ylim()])
    draw_landscape(ax, view, limits, view.project(points), contours=False, shade=False)

    values = np.asarray(solutions.objective)[best_runs]
    _mark_minima(ax, view, view.project(ends[best_runs]), values, colours, limits)
    codes, counts = np.unique(solutions.status[groups < 0], return_counts=True)
    for code, count in zip(codes, counts, strict=True):
        label = f"{Status(code).name}: {count:,}"
        ax.fill([], [], facecolor="white", edgecolor="0.6", label=label)
    add_legend(ax)
    return ax


def _mark_minima(
    ax: Axes,
    view: Plane,
    places: np.ndarray,
    values: np.ndarray,
    colours: list[ColorType],
    limits: np.ndarray,
) -> None:
    """Mark each point of rest in its basin's colour, and give the first few in the legend."""
    heights = np.abs(view.evaluate(view.model.functions, mesh(limits)).f)
    typical = np.median(heights[np.isfinite(heights)]) if np.isfinite(heights).any() else 0
    for index, (place, colour) in enumerate(zip(places, colours, strict=True)):
        style: dict[str, Any] = {"marker": "o", "markersize": 4}
        if index < len(_MARKERS):
            value = _format_number(values[index], _NEGLIGIBLE_VALUE * min(typical, 1), 4)
            u, v = map(_format_number, place, _NEGLIGIBLE_PLACE * np.ptp(limits, axis=1))
            # The legend shows a label once, and minima may differ only off the plane.
            label = f"{index + 1}: F = {value} at ({u}, {v})"
            style = {"marker": _MARKERS[index], "markersize": 8, "label": label}
        ax.plot(*place, linestyle="", color=colour, markeredgecolor="black", **style)
    if (more := len(places) - len(_MARKERS)) > 0:
        ax.plot([], [], "o", color="0.6", markeredgecolor="black", ms=4, label=f"{more} more")


def _has_rested(solutions: Solution) -> np.ndarray:
    """Tell for each run whether it ended at a point of rest.

    It did if it is `OPTIMAL` or `PENALTY_LIMIT`, or if it ran out of time or steps with
    a small stationarity residual.
    """
    is_cut_short = np.isin(solutions.status, [Status.TIME_REACHED, Status.MAX_STEPS])
    is_still = np.asarray(solutions.residuals.stationarity) <= _AT_REST
    has_converged = np.isin(solutions.status, [Status.OPTIMAL, Status.PENALTY_LIMIT])
    return has_converged | (is_cut_short & is_still)


def _colours(count: int) -> list[ColorType]:
    """Return `count` colours: the palette without its black, and then hues that never repeat."""
    hues = (colorsys.hsv_to_rgb(k * _GOLDEN % 1, 0.75, 0.9 - 0.2 * (k % 3)) for k in range(count))
    colours: list[ColorType] = [*COLOURS[:-1], *hues]
    return colours[:count]


def _colour_starts(
    ax: Axes, places: np.ndarray, groups: np.ndarray, colours: list[ColorType]
) -> None:
    """Colour the starts by their `groups`, or white for -1. A grid gets cells, and others dots."""
    scale = ListedColormap(["white", *colours])
    style: dict[str, Any] = {"cmap": scale, "vmin": -1.5, "vmax": len(colours) - 0.5}
    (us, column), (vs, row) = (np.unique(axis, return_inverse=True) for axis in places.T)
    if us.size * vs.size == len(places) and min(us.size, vs.size) > 1:
        image = np.full((vs.size, us.size), -1)
        image[row, column] = groups
        ax.pcolormesh(us, vs, image, alpha=0.55, rasterized=True, **style)
    else:
        size = np.clip(2e4 / len(places), 2, 30)
        ax.scatter(us[column], vs[row], c=groups, s=size, edgecolors="0.6", linewidths=0.2, **style)


def _format_number(value: float, negligible: float, digits: int = 3) -> str:
    """Format a number for a label, as zero if it is `negligible`."""
    return f"{value if abs(value) > negligible else 0:.{digits}g}".replace("-", "−")
