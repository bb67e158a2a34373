"""Small problems with known solutions, to try flows on. Each is an `Example`.

Attributes:
    rosen_suzuki: Rosen and Suzuki's convex problem, number 43 of Hock and Schittkowski.
    hs71: Number 71 of Hock and Schittkowski, with an equality, an inequality and bounds.
    disc: The point of the unit disc nearest to (2, 1).
    circle: A linear objective on a circle.
    rosenbrock_disc: Rosenbrock's valley, cut off by the unit disc.
    himmelblau: Himmelblau's function in a disc, with four local minima.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._model.problem import Problem

__all__ = ["Example", "circle", "disc", "himmelblau", "hs71", "rosen_suzuki", "rosenbrock_disc"]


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


def _example(
    problem: Problem,
    x0: list[float],
    x: list[float],
    objective: float,
    eq: list[float],
    ineq: list[float],
) -> Example:
    start, solution, *multipliers = (np.array(v, float) for v in (x0, x, eq, ineq))
    return Example(problem, start, solution, objective, *multipliers)


def _rosen_suzuki_objective(x: Array) -> Array:
    a, b, c, d = x
    return a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d


def _rosen_suzuki_constraints(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack([
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    ])  # fmt: skip


#: Rosen and Suzuki's convex problem, number 43 of Hock and Schittkowski. The start is interior.
rosen_suzuki = _example(
    Problem(_rosen_suzuki_objective, ineq=_rosen_suzuki_constraints),
    x0=[0, 0, 0, 0],
    x=[0, 1, 2, -1],
    objective=-44.0,
    eq=[],
    ineq=[1, 0, 2],
)

#: Number 71 of Hock and Schittkowski: nonconvex, with an equality, an inequality and bounds.
hs71 = _example(
    Problem(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        eq=lambda x: [jnp.sum(x**2) - 40],
        ineq=lambda x: [25 - x[0] * x[1] * x[2] * x[3]],
        bounds=(1, 5),
    ),
    x0=[1, 5, 5, 1],
    x=[1, 4.74299964, 3.82114998, 1.37940829],
    objective=17.01401729,
    eq=[0.16146857],
    ineq=[0.55229366],
)

#: The point of the unit disc nearest to (2, 1). The start is interior.
disc = _example(
    Problem(lambda x: ((x[0] - 2) ** 2 + (x[1] - 1) ** 2) / 2, ineq=lambda x: [jnp.sum(x**2) - 1]),
    x0=[-0.5, -0.6],
    x=[2 / 5**0.5, 1 / 5**0.5],
    objective=(5**0.5 - 1) ** 2 / 2,
    eq=[],
    ineq=[(5**0.5 - 1) / 2],
)

#: A linear objective on a circle. The start is on it.
circle = _example(
    Problem(lambda x: x[0] + x[1], eq=lambda x: [jnp.sum(x**2) - 2]),
    x0=[0.2, 1.4],
    x=[-1, -1],
    objective=-2.0,
    eq=[0.5],
    ineq=[],
)

#: Rosenbrock's valley, cut off by the unit disc. The start is interior.
rosenbrock_disc = _example(
    Problem(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        ineq=lambda x: [jnp.sum(x**2) - 1],
    ),
    x0=[-0.7, 0.3],
    x=[0.78641515, 0.61769831],
    objective=0.04567481,
    eq=[],
    ineq=[0.12149656],
)

#: Himmelblau's function in a disc that holds one of its four minima, and leaves three local ones.
himmelblau = _example(
    Problem(
        lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2,
        ineq=lambda x: [jnp.sum(x**2) - 15],
        bounds=(-5, 5),
    ),
    x0=[1, 1],
    x=[3, 2],
    objective=0.0,
    eq=[],
    ineq=[0],
)
