"""Starts that are spread over a box."""

from typing import NamedTuple

import numpy as np

from .._checks import require_count
from .._model.layout import flatten
from .._model.model import dtype_of, flat_bounds
from .._model.problem import Problem, PyTree
from .._termination.display import marked_variables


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
    lower, upper = map(np.asarray, flat_bounds(problem.bounds, x0, dtype))
    if box is not None:
        # Where the box leaves a key or a side out, the bounds serve.
        low, high = flat_bounds(Problem(None, bounds=box).bounds, x0, dtype, "box")
        lower, upper = np.where(low > -np.inf, low, lower), np.where(high < np.inf, high, upper)
    if (is_open := ~(np.isfinite(lower) & np.isfinite(upper) & (lower <= upper))).any():
        names = marked_variables(x0, is_open)
        raise ValueError(
            f"`{caller}` needs a finite box to sample, and has none for {names}. "
            "Pass `box=(lower, upper)`."
        )
    points = lower + (upper - lower) * qmc.LatinHypercube(lower.size, seed=seed).random(count)
    points[0] = flatten(x0, dtype)
    return Sample(points.astype(dtype), lower, upper)
