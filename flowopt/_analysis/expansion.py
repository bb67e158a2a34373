"""A model's dense derivatives at many points, in NumPy and in the units of a box."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Array
from .._execute import compiling
from .._model.model import Model

# The derivatives are compiled for this many points at a time, whatever the number of starts.
_BLOCK = 64


class Expansion(NamedTuple):
    """Values and derivatives, with one point in each row.

    Attributes:
        gradient: The objective's gradient.
        c: The equalities, the inequalities and then the bounds, as in `Model.values`.
        jacobian: The Jacobian of `c`.
        hessian: The Hessian of the Lagrangian.
    """

    gradient: np.ndarray
    c: np.ndarray
    jacobian: np.ndarray
    hessian: np.ndarray


class WeightedModel(NamedTuple):
    """A model whose functions are multiplied by weights, and whose steps are fractions of a box.

    Attributes:
        lower, upper: The problem's bounds, which are not those of the box.
        widths: The box's width in each variable, or 0 for a variable that its bounds fix.
        objective_weight: The factor of the objective.
        weights: The factor of each entry of `Expansion.c`.
    """

    model: Model
    lower: np.ndarray
    upper: np.ndarray
    widths: np.ndarray
    objective_weight: float
    weights: np.ndarray

    @classmethod
    def of(cls, model: Model, widths: np.ndarray, starts: np.ndarray) -> "WeightedModel":
        """Weight each function so that its median slope over the starts is 1."""
        lower, upper = np.asarray(model.lower, float), np.asarray(model.upper, float)
        widths = np.where(lower < upper, np.where(widths > 0, widths, 1), 0)
        ones = np.ones(model.count + model.limits.size)
        unweighted = cls(model, lower, upper, widths, 1.0, ones)
        found = unweighted.expand(starts, np.zeros((len(starts), ones.size)))
        slopes = np.linalg.norm(np.hstack([found.gradient[:, None], found.jacobian]), axis=2)
        nonzero_slopes = (column[np.isfinite(column) & (column > 0)] for column in slopes.T)
        weights = np.array([1 / np.median(own) if own.size else 1 for own in nonzero_slopes])
        return unweighted._replace(objective_weight=weights[0], weights=weights[1:])

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.weights.size) < self.model.eq_layout.size

    def clip(self, x: np.ndarray) -> np.ndarray:
        """Move points within the bounds, and round them to the model's precision."""
        return np.clip(x, self.lower, self.upper).astype(self.model.dtype).astype(float)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Return max(|x|, 1) for each variable, as a fraction of the box's width and at most 1."""
        return np.minimum(np.maximum(np.abs(x), 1) / np.where(self.widths > 0, self.widths, 1), 1)

    def model_multipliers(self, y: np.ndarray) -> np.ndarray:
        """Convert the multipliers of the weighted functions to those of the model's own."""
        return y * self.weights / self.objective_weight

    def expand(self, x: np.ndarray, y: np.ndarray) -> Expansion:
        """Evaluate the weighted functions at the points `x`, with the multipliers `y`.

        The points are in the model's units, but the derivatives are with respect to `x / widths`.
        """
        model, widths, count = self.model, self.widths, len(x)
        # Padding the points to whole blocks lets one program serve every call.
        padded_count = math.ceil(count / _BLOCK) * _BLOCK
        blocks = np.arange(padded_count).reshape(-1, _BLOCK) % count
        points, multipliers = x.astype(model.dtype), self.model_multipliers(y).astype(model.dtype)
        found = [
            compiling.call(_derivatives, model, points[rows], multipliers[rows], work="few steps")
            for rows in blocks
        ]
        gradient, c, jacobian, hessian = (
            np.concatenate(parts)[:count] for parts in zip(*found, strict=True)
        )
        # A bound that is infinite, or that fixes its variable, stands as a slack constraint.
        is_free, limits = widths > 0, np.asarray(model.limits)
        is_present = np.isfinite(limits) & is_free
        signs = np.where(is_present, model.signs, 0)
        excess = np.where(is_present, signs * (x[:, None] - limits), -1).reshape(count, -1)
        normals = (signs[..., None] * np.eye(widths.size)).reshape(-1, widths.size)
        jacobian = np.hstack([jacobian, np.broadcast_to(normals, (count, *normals.shape))])
        scales = self.objective_weight * np.outer(widths, widths)
        return Expansion(
            np.where(is_free, self.objective_weight * widths * gradient, 0),
            self.weights * np.hstack([c, excess]),
            np.where(is_free, self.weights[:, None] * widths * jacobian, 0),
            np.where(scales > 0, scales * hessian, 0),
        )


def _derivatives(model: Model, points: Array, multipliers: Array) -> tuple[Array, ...]:
    """Return the parts of an `Expansion` in the model's own units, and without the bounds."""

    def at(x: Array, y: Array) -> tuple[Array, ...]:
        def products(move: Array) -> tuple[Array, Array]:
            return model.functions.products(x, jnp.ones((), x.dtype), y[: model.count], move)

        found = model.functions.evaluate(x)
        jacobian, hessian = jax.vmap(products, out_axes=1)(jnp.eye(x.size, dtype=x.dtype))
        return found.gradient, found.c, jacobian, hessian

    return jax.vmap(at)(points, multipliers)
