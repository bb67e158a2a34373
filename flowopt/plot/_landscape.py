"""The problem's contours and constraints behind a picture. Each axes holds one landscape."""

import weakref
from typing import NamedTuple, cast

import equinox as eqx
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from .._backend import Array
from .._model.problem import Problem, PyTree
from ._plane import Limits, Plane, PlaneChoice, mesh, read_limits
from ._runs import as_columns
from ._surface import draw_surfaces, frame_closed_surface

_MOST_CURVES = 40
# The axes have the same scale, unless that would leave a strip this many times longer than wide.
_NARROWEST = 10
# Contours lie above filled cells and below any line, in whatever order they are drawn.
_LAYER = 1.5


class _Drawn(NamedTuple):
    """The landscape that some axes hold.

    Attributes:
        framed: The places that its limits were chosen to show, or `None` if they must not grow.
    """

    view: Plane
    artists: "weakref.WeakSet[Artist]"
    limits: np.ndarray
    framed: np.ndarray | None


_DRAWN = weakref.WeakKeyDictionary[Axes, _Drawn]()


def plane_on(
    ax: Axes | None, problem: Problem, args: tuple[PyTree, ...], plane: PlaneChoice | None
) -> Plane | None:
    """Return the plane that the axes show already, if it is of this problem and suits `plane`."""
    if ax is None or (drawn := _drawn_on(ax)) is None:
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

    Without `limits`, axes keep those that have been set, and fresh axes frame the `places`. A frame
    that `may_grow` is widened by a later picture that may too.
    """
    letters, earlier, framed = "xyz"[: len(view.labels)], _drawn_on(ax), None
    present = np.array([getattr(ax, f"get_{letter}lim")() for letter in letters])
    is_set = not any(getattr(ax, f"get_autoscale{letter}_on")() for letter in letters)
    is_alike = earlier is None or earlier.view.labels == view.labels
    if earlier and earlier.framed is not None and np.array_equal(present, earlier.limits):
        framed = np.vstack([earlier.framed, places]) if may_grow and is_alike else None
    if limits is not None:
        shown, framed = read_limits(limits, len(letters)), None
    elif is_set and is_alike and framed is None:
        shown = present
    else:
        framed = places if framed is None else framed
        shown = view.frame(framed) if len(letters) == 2 else frame_closed_surface(view, framed)

    for artist in list(earlier.artists) if earlier else ():
        if artist.axes is not None:
            artist.remove()
    before, box = set(ax.get_children()), np.sort(shown, axis=1)
    if len(letters) == 3:
        draw_surfaces(ax, view, box)
    elif view.others:
        _draw_lagrangian(ax, view, box)
    else:
        _draw_problem(ax, view, box, contours, shade)
    added = weakref.WeakSet(set(ax.get_children()) - before)
    _DRAWN[ax] = _Drawn(view, added, shown, framed if may_grow else None)

    for letter, pair, label in zip(letters, shown, view.labels, strict=True):
        ax.set(**{f"{letter}lim": pair, f"{letter}label": label})
    extents = np.ptp(box, axis=1)
    if not view.others and extents.max() <= _NARROWEST * extents.min():
        ax.set_aspect("equal")
    elif earlier:
        ax.set_aspect("auto")
    return box


def even_levels(values: np.ndarray, count: int = 16, power: float = 1.5) -> np.ndarray:
    """Return up to `count` contour levels at quantiles of the values, denser at low ones.

    Equally spaced levels would all fall on a steep wall. A `power` of 1 spaces the quantiles
    evenly. The result is empty if there are not two distinct levels.
    """
    finite, shares = values[np.isfinite(values)], np.linspace(0, 1, count + 2)[1:-1] ** power
    levels = np.unique(np.quantile(finite, shares)) if finite.size else finite
    return levels if len(levels) > 1 else levels[:0]


def _drawn_on(ax: Axes) -> _Drawn | None:
    """Return the landscape on the axes, unless they have been cleared since it was drawn."""
    drawn = _DRAWN.get(ax)
    is_cleared = ax.get_autoscalex_on() and not ax.has_data()
    return None if is_cleared else drawn


def _draw_problem(ax: Axes, view: Plane, limits: np.ndarray, contours: bool, shade: bool) -> None:
    """Draw the objective's contours, the infeasible region and the constraints' curves."""
    nodes = mesh(limits)
    (u, v), (f, g, h) = np.moveaxis(nodes, -1, 0), view.evaluate(view.model.values, nodes)
    if contours:
        _draw_contours(ax, nodes, f, even_levels(f))
    # A variable that is held on its bound is feasible, whatever rounding says.
    h = h[..., np.ptp(h, axis=(0, 1)) != 0]
    worst = h.max(axis=-1, initial=-1e30)
    if shade and np.any(worst > 0):
        ax.contourf(u, v, worst, [0, np.inf], colors="0.3", alpha=0.14)
        ax.fill([], [], color="0.3", alpha=0.14, linewidth=0, label="infeasible")
    for values, label, style in ((h, "inequality = 0", "solid"), (g, "equality", "dashed")):
        crossing = np.any(values < 0, axis=(0, 1)) & np.any(values > 0, axis=(0, 1))
        for index in np.flatnonzero(crossing)[:_MOST_CURVES]:
            curve = values[..., index]
            ax.contour(
                u, v, curve, [0], colors="0.2", linewidths=0.9, linestyles=style, zorder=_LAYER
            )
        if crossing.any():
            ax.plot([], [], color="0.2", linewidth=0.9, linestyle=style, label=label)


def _draw_lagrangian(ax: Axes, view: Plane, limits: np.ndarray) -> None:
    """Draw the Lagrangian's contours, if each axis is a variable or a multiplier."""
    model, nodes = view.model, mesh(limits)
    layouts = {"eq": model.eq_layout, "ineq": model.ineq_layout}
    layouts |= {"lower" if side < 0 else "upper": model.x_layout for side in model.sides}
    names = [
        name
        for kind, layout in layouts.items()
        for name in as_columns({kind: layout.unflatten(cast(Array, np.zeros((1, layout.size))))})
    ]
    if not set(view.others.values()) <= set(names) <= view.held.keys():
        return
    f, g, h = view.evaluate(model.values, nodes)
    constraints = np.concatenate([g, h], axis=-1)
    lagrangian = f + constraints @ np.array([view.held[name] for name in names])
    for axis, name in view.others.items():
        lagrangian += (nodes[..., axis] - view.held[name]) * constraints[..., names.index(name)]
    _draw_contours(ax, nodes, lagrangian, even_levels(lagrangian, power=1))
    ax.plot([], [], color="0.7", linewidth=0.5, label="Lagrangian")


def _draw_contours(ax: Axes, nodes: np.ndarray, values: np.ndarray, levels: np.ndarray) -> None:
    if len(levels):
        u, v = np.moveaxis(nodes, -1, 0)
        ax.contour(
            u, v, values, levels, colors="0.7", linewidths=0.5, linestyles="solid", zorder=_LAYER
        )
