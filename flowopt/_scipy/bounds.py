"""Bounds as SciPy states them."""

from typing import Any

import numpy as np

from .oracle import dense


def read_bounds(
    bounds: Any, size: int, allows_column: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper bounds, from a `Bounds` or a pair for each variable.

    One pair holds for all the variables. SciPy's `linprog`, but not its `minimize`, takes that as a
    column too.
    """
    wanted = (
        f"`bounds` must be a `Bounds`, or a `(min, max)` pair of real numbers for each of the "
        f"{size} variables, with None for no bound."
    )
    try:
        if hasattr(bounds, "lb"):
            bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
        pairs = np.atleast_2d(dense(_as_lists(bounds), "`bounds`"))
    except TypeError as error:
        raise ValueError(f"{wanted} {error}") from error
    except ValueError as error:
        raise ValueError(wanted) from error
    if allows_column and pairs.shape == (2, 1):
        pairs = pairs.T
    if pairs.shape not in ((size, 2), (1, 2)):
        remedy = " Transpose it." * (pairs.shape == (2, size))
        raise ValueError(f"{wanted} Its shape is {pairs.shape}.{remedy}")
    lower, upper = np.broadcast_to(pairs, (size, 2)).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def _as_lists(bounds: Any) -> Any:
    """Return the bounds with lists for iterators, and numbers for arrays of one entry."""
    if hasattr(bounds, "shape"):
        return np.asarray(bounds).item() if np.size(bounds) == 1 else bounds
    is_nested = hasattr(bounds, "__iter__") and not isinstance(bounds, str)
    return [_as_lists(part) for part in bounds] if is_nested else bounds


def finite_sides(
    lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the bounds for a `Problem`, with `None` for a side that bounds nothing."""
    return (None if np.all(lower == -np.inf) else lower), (
        None if np.all(upper == np.inf) else upper
    )
