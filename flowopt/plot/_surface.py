"""The constraints' surfaces in a picture of three variables."""

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.stats import rankdata

from ._plane import Plane, changing_sign, largest_inequality, mesh, widen

# More translucent surfaces than this would hide each other.
_MOST_SURFACES = 3
# A closed surface is sought within a cube of this many times the runs' limits.
_SEARCH_WIDTH = 4
# Limits leave this fraction of a closed surface's extent on each side.
_MARGIN = 0.08
_OPACITY = 0.5
_GREY = to_rgba("0.45", 0.2)


def draw_surfaces(ax: Axes, view: Plane, limits: np.ndarray) -> None:
    """Draw the surface of each equality or, if there is none, the edge of the feasible set.

    A surface is darker where the objective is higher, and grey where an inequality fails.
    """
    if view.other_axes:
        return
    nodes = mesh(limits)
    f, g, h = view.evaluate(view.model.values, nodes)
    worst, equalities = largest_inequality(h), changing_sign(g)[:_MOST_SURFACES]
    node_data = np.concatenate([nodes, np.stack([f, worst], axis=-1)], axis=-1)
    faces = np.vstack([zero_surface(values, node_data) for values in equalities or [worst]])
    if not len(faces):
        return
    heights, excess = faces[..., 3:].mean(axis=1).T
    shades = matplotlib.colormaps["Purples"]
    colours = shades(0.3 + 0.65 * rankdata(heights, nan_policy="omit") / len(heights), _OPACITY)
    is_infeasible = (excess > 0) & bool(equalities)
    colours[is_infeasible] = _GREY
    ax.add_collection(Poly3DCollection(faces[..., :3], facecolors=colours, linewidths=0))
    keys = {"equality" if equalities else "inequality = 0": shades(0.6, 0.6)}
    if is_infeasible.any():
        keys["infeasible"] = _GREY
    for label, colour in keys.items():
        ax.plot([], [], [], "s", color=colour, markeredgewidth=0, markersize=9, label=label)


def limits_around_surface(view: Plane, places: np.ndarray) -> np.ndarray:
    """Return limits that show the places, and the whole of a closed equality that lies near."""
    limits = view.limits_around(places)
    if view.other_axes or not view.model.eq_layout.size:
        return limits
    half_width = _SEARCH_WIDTH * np.ptp(limits, axis=1).max() / 2
    nodes = mesh(limits.mean(axis=1, keepdims=True) + np.array([-half_width, half_width]))
    values = view.evaluate(view.model.values, nodes).g[..., 0]
    walls = np.stack([values.take([0, -1], axis).ravel() for axis in range(3)])
    corners = zero_surface(values, nodes).reshape(-1, 3)
    if not len(corners) or not (np.all(walls > 0) or np.all(walls < 0)):
        return limits
    shown = np.vstack([corners, places])
    return widen(np.column_stack([np.nanmin(shown, axis=0), np.nanmax(shown, axis=0)]), _MARGIN)


def zero_surface(values: np.ndarray, node_data: np.ndarray) -> np.ndarray:
    """Return the quadrilaterals on which a function on a 3-D grid is zero, by surface nets.

    Each cell gets a vertex at the mean of the zeros on its edges, and the four cells around an edge
    that has a zero make a face. The vertices interpolate the vectors in `node_data`.
    """
    cells = np.subtract(values.shape, 1)
    totals, counts = np.zeros((*cells, node_data.shape[-1])), np.zeros(cells)
    faces = []
    for axis, step in enumerate(np.eye(3, dtype=int)):
        first, second = np.delete(values, -1, axis), np.delete(values, 0, axis)
        is_cut = ((first > 0) != (second > 0)) & np.isfinite(first) & np.isfinite(second)
        edges = np.argwhere(is_cut)
        fraction = (first[is_cut] / (first[is_cut] - second[is_cut]))[:, None]
        zeros = (1 - fraction) * node_data[*edges.T] + fraction * node_data[*(edges + step).T]
        across, up = np.delete(np.eye(3, dtype=int), axis, axis=0)
        around = edges[:, None] - np.array([0 * up, across, across + up, up])
        exists = np.all((around >= 0) & (around < cells), axis=-1)
        np.add.at(totals, tuple(around[exists].T), zeros[np.nonzero(exists)[0]])
        np.add.at(counts, tuple(around[exists].T), 1)
        faces.append(around[exists.all(axis=1)])
    vertices = totals / np.maximum(counts, 1)[..., None]
    return vertices[*np.moveaxis(np.vstack(faces), -1, 0)]
