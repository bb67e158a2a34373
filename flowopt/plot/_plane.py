"""A plane through the variables, and the problem's landscape on it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from .._checks import require_instance
from .._model.model import build_model, read_start
from .._model.problem import Problem, PyTree
from ._runs import column_names

# Two indices into the flattened variables, or "pca".
PlaneChoice = Sequence[int] | str
# ((left, right), (bottom, top)).
Limits = Sequence[Sequence[float] | np.ndarray] | np.ndarray

_MOST_CURVES = 40
# Both axes have the same scale, unless the limits would then leave a strip this many times longer
# than wide. Limits of our own are widened to the second ratio.
_NARROWEST, _OWN_NARROWEST = 10, 1.8


class Plane:
    """A grid on a plane through the point `anchor`, with limits that show `points`."""

    def __init__(
        self,
        problem: Problem,
        x0: PyTree,
        args: tuple[PyTree, ...],
        points: np.ndarray | None,
        plane: Any,
        limits: Limits | None,
        anchor: np.ndarray | None = None,
    ) -> None:
        require_instance("problem", problem, Problem, "flowopt.Problem(objective)")
        x0 = read_start(x0)
        self.model, self.start = build_model(problem, x0, args)
        size = self.start.size
        if size < 2:
            raise ValueError(
                "A plane needs two variables. For one, use `convergence` or `max_min_plane`."
            )
        anchor = np.asarray(self.start) if anchor is None else anchor
        points = anchor[None] if points is None else points[np.isfinite(points).all(axis=1)]
        if plane is None:
            plane = "pca" if size > 2 and len(points) > 2 else (0, 1)
        if isinstance(plane, str) and plane == "pca":
            self.basis = np.linalg.svd(points - anchor, full_matrices=len(points) < 2)[2][:2]
            self.labels = ["first principal component", "second principal component"]
        else:
            if np.shape(plane) != (2,) or len(set(plane) & set(range(size))) != 2:
                raise ValueError(
                    f"`plane` must be 'pca' or two indices below {size}, but is {plane!r}."
                )
            self.basis = np.array([np.arange(size) == index for index in plane], float)
            every = column_names("x", jax.tree.map(lambda leaf: leaf[None], x0))
            self.labels = [every[index] for index in plane]
        self.origin = anchor - self.project(anchor) @ self.basis
        self.look_at(read_limits(limits, self.project(points)))

    def look_at(self, limits: np.ndarray) -> None:
        """Set the plane's limits, and rebuild its grid `u`, `v` to cover them."""
        self.limits = limits
        self.u, self.v = mesh(limits)

    def project(self, points: np.ndarray) -> np.ndarray:
        """Return the two coordinates in the plane of each point."""
        return points @ self.basis.T

    @property
    def grid(self) -> np.ndarray:
        """The flat vector of all the variables at each node of the grid."""
        return (self.origin + np.stack([self.u, self.v], axis=-1) @ self.basis).astype(
            self.model.dtype
        )

    def evaluate(self, function: Callable[[jax.Array], PyTree]) -> PyTree:
        """Evaluate a function of the flat variables at each node of the grid."""
        return jax.tree.map(np.asarray, jax.jit(jax.vmap(jax.vmap(function)))(self.grid))

    def draw(self, ax: Axes, contours: bool = True, shade: bool = True) -> None:
        """Draw the objective's contours, the infeasible region and the constraints' curves."""
        f, g, h = self.evaluate(self.model.values)
        if contours and len(levels := even_levels(f)):
            ax.contour(self.u, self.v, f, levels, colors="0.7", linewidths=0.5, linestyles="solid")
        # A variable that is held on its bound is feasible, whatever rounding says.
        h = h[..., np.ptp(h, axis=(0, 1)) != 0]
        worst = h.max(axis=-1, initial=-1e30)
        if shade and np.any(worst > 0):
            ax.contourf(self.u, self.v, worst, [0, np.inf], colors="0.3", alpha=0.14)
            ax.fill([], [], color="0.3", alpha=0.14, linewidth=0, label="infeasible")
        for values, label, style in ((h, "inequality = 0", "solid"), (g, "equality", "dashed")):
            crossing = np.any(values < 0, axis=(0, 1)) & np.any(values > 0, axis=(0, 1))
            for index in np.flatnonzero(crossing)[:_MOST_CURVES]:
                curve = values[..., index]
                ax.contour(
                    self.u, self.v, curve, [0], colors="0.2", linewidths=0.9, linestyles=style
                )
            if crossing.any():
                ax.plot([], [], color="0.2", linewidth=0.9, linestyle=style, label=label)
        ax.set(
            xlim=self.limits[0], ylim=self.limits[1], xlabel=self.labels[0], ylabel=self.labels[1]
        )
        if 1 / _NARROWEST <= np.divide(*np.ptp(self.limits, axis=1)) <= _NARROWEST:
            ax.set_aspect("equal")


def mesh(limits: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the two coordinates of each node of a grid within these limits."""
    return np.meshgrid(*(np.linspace(low, high, 161) for low, high in limits))


def read_limits(limits: Any, points: np.ndarray) -> np.ndarray:
    """Return the user's limits, checked, or else ones that leave a margin around the points."""
    if limits is not None:
        if np.shape(limits) != (2, 2) or not np.all(np.diff(limits) > 0):
            raise ValueError(f"`limits` must be ((left, right), (bottom, top)), but is {limits!r}.")
        return np.array(limits, float)
    low, high = points.min(axis=0), points.max(axis=0)
    widest = np.max(high - low)
    margin = 0.25 * widest if widest > 0 else 2 * np.max(np.abs(high), initial=1)
    margin = np.maximum(margin, ((widest + 2 * margin) / _OWN_NARROWEST - (high - low)) / 2)
    return np.column_stack([low - margin, high + margin])


def even_levels(values: np.ndarray, count: int = 16) -> np.ndarray:
    """Return up to `count` contour levels at quantiles of the values, denser at low ones.

    Equally spaced levels would all fall on a steep wall. The result is empty if there are
    not two distinct levels.
    """
    finite = values[np.isfinite(values)]
    levels = (
        np.unique(np.quantile(finite, np.linspace(0, 1, count + 2)[1:-1] ** 1.5))
        if finite.size
        else finite
    )
    return levels if len(levels) > 1 else levels[:0]
