"""The two or three axes of a picture, and the limits that show some points on them.

A *place* is a point's coordinates on those axes.
"""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral

import jax
import numpy as np

from .._checks import require_instance
from .._model.model import build_model, read_start
from .._model.names import named_entries
from .._model.problem import Problem, PyTree
from .._solution import Solution, Trajectory
from ._runs import as_rows, non_variable_coordinates

# An index into the flattened variables or a name for each axis, or "pca".
PlaneChoice = Sequence[int | str] | str
# ((left, right), (bottom, top)), and a third pair in 3-D.
Limits = Sequence[Sequence[float] | np.ndarray] | np.ndarray

# The nodes along each axis of the grid, by the number of axes.
_NODES = {2: 161, 3: 33}
# Limits leave this fraction of the points' extent on each side.
_MARGIN = 0.25
# Limits are widened until the picture is at most this many times longer than wide.
_NARROWEST = 1.8
# Variables are taken to have different units if their ranges differ by this factor, unless the
# smaller range is within the noise of a solve.
_OTHER_UNITS, _NOISE = 100, 1e-6
# This stands for -∞ as an inequality's value, since contours need finite ones.
_FAR_INSIDE = -1e30
# A list of names in a message is cut to this length.
_MOST_NAMES = 12


class Plane:
    """A plane, or a space of three dimensions, through the point `anchor`.

    An axis is a direction among the variables, or another coordinate such as a multiplier.

    Args:
        plane: The user's choice of axes, or `None` for the default.
        points: Flat variables in rows, from which the principal components are found.
        anchor: The flat variables at which those that no axis shows are held. By default `x0`.
        dimensions: The numbers of axes that the picture can have.

    Attributes:
        basis: A row for each axis, with its direction. The row of another coordinate is zero.
        labels: The name of each axis.
        other_axes: The names of the axes that are other coordinates, by the index of the axis.
        anchor_values: The value at the anchor of each coordinate that is no variable, by name.
    """

    def __init__(
        self,
        problem: Problem,
        x0: PyTree,
        args: tuple[PyTree, ...],
        plane: PlaneChoice | None,
        *,
        points: np.ndarray | None = None,
        anchor: np.ndarray | None = None,
        anchor_values: Mapping[str, float] | None = None,
        dimensions: tuple[int, ...] = (2,),
    ) -> None:
        require_instance("problem", problem, Problem, "flowopt.Problem(objective)")
        x0 = read_start(x0)
        self.problem, self.args, self.anchor_values = problem, args, anchor_values or {}
        self.model, self.start = build_model(problem, x0, args)
        size = self.start.size
        if size < 2 and not names_an_axis(plane):
            raise ValueError(
                "A plane needs two variables. For one, name another axis, as in "
                "`plane=(0, 'eq')`, or use `convergence` or `max_min_plane`."
            )
        self.anchor = np.asarray(self.start) if anchor is None else anchor
        points = self.anchor[None] if points is None else points[np.isfinite(points).all(axis=1)]
        if plane is None:
            plane = "pca" if size > 2 and len(points) > 2 else (0, 1)
        self.choice = plane
        self.other_axes: dict[int, str] = {}
        if isinstance(plane, str) and plane == "pca":
            # Fewer than two points give two directions only in the full decomposition.
            self.basis = np.linalg.svd(points - self.anchor, full_matrices=len(points) < 2).Vh[:2]
            self.labels = ["first principal component", "second principal component"]
        else:
            variables = list(named_entries("x", x0))
            self.labels = _read_axes(plane, variables, list(self.anchor_values), dimensions)
            self.basis = np.array([np.equal(variables, label) for label in self.labels], float)
            self.other_axes = {
                k: name for k, name in enumerate(self.labels) if name in self.anchor_values
            }
        self.origin = self.anchor - self.project(self.anchor) @ self.basis

    def project(self, points: np.ndarray) -> np.ndarray:
        """Return the place of each flat vector of variables. Other coordinates are left at zero."""
        with np.errstate(invalid="ignore", over="ignore"):
            return points @ self.basis.T

    def locate(self, points: Trajectory | Solution) -> np.ndarray:
        """Return the place of each point of a run, or of each solution of a batch."""
        places = self.project(as_rows(points.x))
        columns = non_variable_coordinates(points) if self.other_axes else {}
        for axis, name in self.other_axes.items():
            if name not in columns:
                raise ValueError(f"`plane` names {name!r}, which some of the points do not have.")
            places[:, axis] = columns[name]
        return places

    def variables_at(self, places: np.ndarray) -> np.ndarray:
        """Return the flat vector of all the variables at each place."""
        return (self.origin + places @ self.basis).astype(self.model.dtype)

    def evaluate(self, function: Callable[[jax.Array], PyTree], places: np.ndarray) -> PyTree:
        """Evaluate a function of the flat variables at each place."""
        return evaluate_on_grid(function, self.variables_at(places))

    def limits_around(self, places: np.ndarray) -> np.ndarray:
        """Return limits around the places, with a margin for each axis if their units differ."""
        ranges = np.ptp(_finite_rows(places), axis=0)
        if self.other_axes or np.any((ranges > _NOISE) & (_OTHER_UNITS * ranges < ranges.max())):
            return np.vstack([limits_around(column[:, None]) for column in places.T])
        return limits_around(places)


def names_an_axis(plane: PlaneChoice | None) -> bool:
    """Tell whether the user's `plane` gives some axis by its name."""
    return isinstance(plane, tuple | list) and any(isinstance(axis, str) for axis in plane)


def _read_axes(
    plane: PlaneChoice, variables: list[str], others: list[str], dimensions: tuple[int, ...]
) -> list[str]:
    """Return the full name of each axis that `plane` asks for."""
    names = {*variables, *others}

    def full_name(axis: object) -> str:
        if isinstance(axis, Integral):
            return variables[int(axis)] if 0 <= int(axis) < len(variables) else ""
        # A lone multiplier may be a scalar or a vector of one, and either spelling finds it.
        spellings = [axis, str(axis).removesuffix("[0]")]
        if f"{axis}[1]" not in names:
            spellings.append(f"{axis}[0]")
        return next((name for name in spellings if isinstance(name, str) and name in names), "")

    is_list = isinstance(plane, Sequence | np.ndarray) and not isinstance(plane, str)
    labels = [full_name(axis) for axis in plane] if is_list else []
    if len(labels) not in dimensions or not all(labels) or len(set(labels)) < len(labels):
        known = ", ".join(map(repr, others[:_MOST_NAMES]))
        if len(others) > _MOST_NAMES:
            known += ", …"
        raise ValueError(
            f"`plane` must be 'pca' or {' or '.join(map(str, dimensions))} different axes, but is "
            f"{plane!r}. An axis is an index below {len(variables)}"
            + (f", or one of {known}." if others else ".")
        )
    return labels


def evaluate_on_grid(function: Callable[[jax.Array], PyTree], grid: np.ndarray) -> PyTree:
    """Apply a function to each vector along the last axis of `grid`."""
    found = jax.jit(jax.vmap(function))(grid.reshape(-1, grid.shape[-1]))
    return jax.tree.map(lambda a: np.asarray(a).reshape(grid.shape[:-1] + a.shape[1:]), found)


def mesh(limits: np.ndarray) -> np.ndarray:
    """Return the nodes of a grid within these limits, with the coordinates along the last axis.

    As matplotlib expects, the first coordinate varies along the second axis.
    """
    ticks = [np.linspace(low, high, _NODES[len(limits)]) for low, high in limits]
    return np.stack(np.meshgrid(*ticks), axis=-1)


def largest_inequality(h: np.ndarray) -> np.ndarray:
    """Return the largest inequality at each node of a grid, where `h` has them on its last axis.

    One that is constant is left out: a variable that is held on its bound is feasible, whatever
    rounding says.
    """
    varies = np.ptp(h, axis=tuple(range(h.ndim - 1))) != 0
    return h[..., varies].max(axis=-1, initial=_FAR_INSIDE)


def changing_sign(values: np.ndarray) -> list[np.ndarray]:
    """Return the grid of each function on the last axis that takes both signs."""
    return [own for own in np.moveaxis(values, -1, 0) if np.any(own < 0) and np.any(own > 0)]


def read_limits(limits: Limits, dimensions: int = 2) -> np.ndarray:
    """Return the user's limits as an array, or raise if they are no pair for each axis."""
    try:
        array = np.array(limits, float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.shape != (dimensions, 2) or not np.all(np.isfinite(array) & (np.diff(array) > 0)):
        pairs = "((left, right), (bottom, top))" if dimensions == 2 else "three pairs (low, high)"
        raise ValueError(f"`limits` must be {pairs}, but is {limits!r}.")
    return array


def limits_around(places: np.ndarray) -> np.ndarray:
    """Return limits that leave the same margin around the places on each axis."""
    places = _finite_rows(places)
    low, high = places.min(axis=0), places.max(axis=0)
    widest = np.max(high - low)
    margin = _MARGIN * widest if widest > 0 else 2 * np.max(np.abs(high), initial=1)
    margin = np.maximum(margin, ((widest + 2 * margin) / _NARROWEST - (high - low)) / 2)
    return np.column_stack([low - margin, high + margin])


def is_within(places: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Tell for each place whether it is within the limits."""
    return np.all((limits[:, 0] <= places) & (places <= limits[:, 1]), axis=-1)


def widen(limits: np.ndarray, fraction: float) -> np.ndarray:
    """Return the limits with this fraction of their extent added on each side."""
    return limits + fraction * np.diff(limits) * [-1, 1]


def _finite_rows(places: np.ndarray) -> np.ndarray:
    """Return the places that are finite, or the origin if there are none."""
    finite = places[np.isfinite(places).all(axis=1)]
    return finite if len(finite) else np.zeros((1, places.shape[1]))
