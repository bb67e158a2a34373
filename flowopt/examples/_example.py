"""The type of an example."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._model.problem import Problem


class Example(NamedTuple):
    """A problem with a start and its known solution.

    Attributes:
        problem: The problem.
        x0: A start.
        x: The solution.
        objective: The objective at `x`.
        eq_multipliers: The equalities' multipliers at `x`.
        ineq_multipliers: The inequalities' multipliers at `x`.

    Example:
        >>> disc = fo.examples.disc
        >>> np.allclose(fo.solve(disc.problem, disc.x0).x, disc.x)
        True
    """

    problem: Problem
    x0: np.ndarray
    x: np.ndarray
    objective: float
    eq_multipliers: np.ndarray
    ineq_multipliers: np.ndarray


# A pickle names a class by its module, and only the public one is there to stay.
Example.__module__ = __package__


def make_example(
    problem: Problem,
    x0: Sequence[float],
    x: Sequence[float],
    objective: float,
    eq: Sequence[float] = (),
    ineq: Sequence[float] = (),
) -> Example:
    """Return an example whose vectors are arrays of floats."""
    start, solution, *multipliers = (np.array(v, float) for v in (x0, x, eq, ineq))
    return Example(problem, start, solution, float(objective), *multipliers)
