"""The problem's contours and constraints behind a picture. Each axes holds one landscape."""

import weakref
from typing import NamedTuple, cast

import equinox as eqx
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from .._backend import Array
from .._model.names import named_entries
from .._model.problem import Problem, PyTree
from ._plane import Limits, Plane, PlaneChoice, changing_sign, largest_inequality, mesh, read_limits
from ._surface import draw_surfaces, limits_around_surface

# At most this many inequalities, and as many equalities, are drawn as curves.
_MOST_CURVES = 40
# The axes have the same scale, unless that would leave a strip this many times longer than wide.
_NARROWEST = 10
# Contours lie above filled cells and below any line, in whatever order they are drawn.
_LAYER = 1.5


class _Landscape(NamedTuple):
    """The landscape that some axes hold.

    Attributes:
        places: Those that its limits were chosen to show, or `None` if the limits must not grow.
    """

    view: Plane
    artists: "weakref.WeakSet[Artist]"
    limits: np.ndarray
    places: np.ndarray | None


_LANDSCAPES = weakref.WeakKeyDictionary[Axes, _Landscape]()


def plane_shown_on(
    ax: Axes | None, problem: Problem, args: tuple[PyTree, ...], plane: PlaneChoice | None
) -> Plane | None:
    """Return the plane that the axes show already, if it is of this problem and suits `plane`."""
    if ax is None or (drawn := _landscape_on(ax)) is None:
        return None
    view = drawn.view
    is_same = view.problem is problem and eqx.tree_equal(view.args, args)
    return view if is_same and (plane is None or np.array_equal(plane, view.choice)) else None


def draw_landscape(
    ax: Axes,
    view: Plane,
    limits: Limits | None,
    places: np.ndarray,
    *,
    may_grow: bool = False,
    contours: bool = True,
    shade: bool = True,
) -> np.ndarray:
    """Draw the problem in place of any earlier landscape, and return the limits.

    Without `limits`, axes keep those that have been set, and fresh axes get some that show the
    `places`. Limits that `may_grow` are widened by a later picture whose limits may too.
    """
    letters, earlier = "xyz"[: len(view.labels)], _landscape_on(ax)
    if limits is None:
        shown, shown_places = _choose_limits(ax, view, places, may_grow)
    else:
        shown, shown_places = read_limits(limits, len(letters)), None

    for artist in list(earlier.artists) if earlier else ():
        if artist.axes is not None:
            artist.remove()
    before, box = set(ax.get_children()), np.sort(shown, axis=1)
    if len(letters) == 3:
        draw_surfaces(ax, view, box)
    elif view.other_axes:
        _draw_lagrangian(ax, view, box)
    else:
        _draw_problem(ax, view, box, contours, shade)
    added = weakref.WeakSet(set(ax.get_children()) - before)
    _LANDSCAPES[ax] = _Landscape(view, added, shown, shown_places if may_grow else None)

    for letter, pair, label in zip(letters, shown, view.labels, strict=True):
        ax.set(**{f"{letter}lim": pair, f"{letter}label": label})
    extents = np.ptp(box, axis=1)
    if not view.other_axes and extents.max() <= _NARROWEST * extents.min():
        ax.set_aspect("equal")
    elif earlier:
        ax.set_aspect("auto")
    return box


def quantile_levels(values: np.ndarray, count: int = 16, power: float = 1.5) -> np.ndarray:
    """Return up to `count` contour levels at quantiles of the values, denser at low ones.

    Equally spaced levels would all fall on a steep wall. A `power` of 1 spaces the quantiles
    evenly. The result is empty if there are not two distinct levels.
    """
    finite, fractions = values[np.isfinite(values)], np.linspace(0, 1, count + 2)[1:-1] ** power
    levels = np.unique(np.quantile(finite, fractions)) if finite.size else finite
    return levels if len(levels) > 1 else levels[:0]


def _choose_limits(
    ax: Axes, view: Plane, places: np.ndarray, may_grow: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the limits to draw in and, unless the axes keep their own, the places they show."""
    letters, earlier = "xyz"[: len(view.labels)], _landscape_on(ax)
    current = np.array([getattr(ax, f"get_{letter}lim")() for letter in letters])
    is_set = not any(getattr(ax, f"get_autoscale{letter}_on")() for letter in letters)
    if earlier is None or earlier.view.labels == view.labels:
        # Limits that differ from those of the earlier picture are the user's.
        is_ours = earlier is not None and np.array_equal(current, earlier.limits)
        if may_grow and earlier and is_ours and earlier.places is not None:
            places = np.vstack([earlier.places, places])
        elif is_set:
            return current, None
    if len(letters) == 3:
        return limits_around_surface(view, places), places
    return view.limits_around(places), places


def _landscape_on(ax: Axes) -> _Landscape | None:
    """Return the landscape on the axes, unless they have been cleared since it was drawn."""
    drawn = _LANDSCAPES.get(ax)
    is_cleared = ax.get_autoscalex_on() and not ax.has_data()
    return None if is_cleared else drawn


def _draw_problem(ax: Axes, view: Plane, limits: np.ndarray, contours: bool, shade: bool) -> None:
    """Draw the objective's contours, the infeasible region and the constraints' curves."""
    nodes = mesh(limits)
    (u, v), (f, g, h) = np.moveaxis(nodes, -1, 0), view.evaluate(view.model.values, nodes)
    if contours:
        _draw_contours(ax, nodes, f, quantile_levels(f))
    worst = largest_inequality(h)
    if shade and np.any(worst > 0):
        ax.contourf(u, v, worst, [0, np.inf], colors="0.3", alpha=0.14)
        ax.fill([], [], color="0.3", alpha=0.14, linewidth=0, label="infeasible")
    for values, label, style in ((h, "inequality = 0", "solid"), (g, "equality", "dashed")):
        curves = changing_sign(values)[:_MOST_CURVES]
        for curve in curves:
            ax.contour(
                u, v, curve, [0], colors="0.2", linewidths=0.9, linestyles=style, zorder=_LAYER
            )
        if curves:
            ax.plot([], [], color="0.2", linewidth=0.9, linestyle=style, label=label)


def _draw_lagrangian(ax: Axes, view: Plane, limits: np.ndarray) -> None:
    """Draw the Lagrangian's contours, if each axis is a variable or a multiplier."""
    model, nodes = view.model, mesh(limits)
    layouts = {"eq": model.eq_layout, "ineq": model.ineq_layout}
    layouts |= {"lower" if side < 0 else "upper": model.x_layout for side in model.sides}
    names = [
        name
        for kind, layout in layouts.items()
        for name in named_entries(kind, layout.unflatten(cast(Array, np.zeros(layout.size))))
    ]
    if not set(view.other_axes.values()) <= set(names) <= view.anchor_values.keys():
        return
    f, g, h = view.evaluate(model.values, nodes)
    constraints = np.concatenate([g, h], axis=-1)
    lagrangian = f + constraints @ np.array([view.anchor_values[name] for name in names])
    for axis, name in view.other_axes.items():
        lagrangian += (nodes[..., axis] - view.anchor_values[name]) * constraints[
            ..., names.index(name)
        ]
    _draw_contours(ax, nodes, lagrangian, quantile_levels(lagrangian, power=1))
    ax.plot([], [], color="0.7", linewidth=0.5, label="Lagrangian")


def _draw_contours(ax: Axes, nodes: np.ndarray, values: np.ndarray, levels: np.ndarray) -> None:
    if len(levels):
        u, v = np.moveaxis(nodes, -1, 0)
        ax.contour(
            u, v, values, levels, colors="0.7", linewidths=0.5, linestyles="solid", zorder=_LAYER
        )
