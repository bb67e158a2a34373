"""Starts that are spread over a box."""

from typing import NamedTuple

import numpy as np

from .._checks import require_count
from .._model.layout import flatten
from .._model.model import broadcast_bound, dtype_of
from .._model.problem import Problem, PyTree


class Sample(NamedTuple):
    """Flat starts, one in each row, and the corners of the box that they were drawn from."""

    points: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def sample_box(
    caller: str,
    problem: Problem,
    x0: PyTree,
    box: tuple[PyTree, PyTree] | None,
    count: int,
    seed: int,
) -> Sample:
    """Draw a Latin hypercube sample from `box`, or else from the bounds. Its first point is `x0`.

    Raise `ValueError`, in the name of the function `caller`, if the box is not finite.
    """
    from scipy.stats import qmc

    require_count("count", count)
    dtype = dtype_of(x0)
    sides = problem.bounds if box is None else Problem(None, bounds=box).bounds
    lower, upper = (
        np.asarray(np.inf if side is None else broadcast_bound(side, x0, dtype)) for side in sides
    )
    if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
        raise ValueError(f"`{caller}` needs a finite box to sample. Pass `box=(lower, upper)`.")
    points = lower + (upper - lower) * qmc.LatinHypercube(lower.size, seed=seed).random(count)
    points[0] = flatten(x0, dtype)
    return Sample(points.astype(dtype), lower, upper)
