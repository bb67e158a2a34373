"""Bounds as SciPy states them."""

from typing import Any

import numpy as np


def read_bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds, from a `Bounds`, a pair for each variable, or one for all."""
    try:
        if hasattr(bounds, "lb"):
            bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
        lower, upper = np.broadcast_to(np.array(bounds, np.float64, ndmin=2), (size, 2)).T
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` must be a `Bounds`, or a `(min, max)` pair for each of the {size} "
            "variables, with None for no bound."
        ) from error
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def finite_sides(lower: np.ndarray, upper: np.ndarray) -> tuple[Any, Any]:
    """The bounds for a `Problem`, without a side that bounds nothing."""
    return (None if np.all(lower == -np.inf) else lower), (
        None if np.all(upper == np.inf) else upper
    )
