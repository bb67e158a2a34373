"""Examples from textbooks, and small ones that are easy to draw."""

import jax.numpy as jnp
import numpy as np

from .._model.problem import Problem
from ._example import make_example

#: The point of the unit disc nearest to (2, 1). The start is interior.
disc = make_example(
    Problem(lambda x: ((x[0] - 2) ** 2 + (x[1] - 1) ** 2) / 2, ineq=lambda x: [jnp.sum(x**2) - 1]),
    x0=[-0.5, -0.6],
    x=[2 / 5**0.5, 1 / 5**0.5],
    objective=(5**0.5 - 1) ** 2 / 2,
    ineq=[(5**0.5 - 1) / 2],
)

#: A linear objective on a circle. The start is on it.
circle = make_example(
    Problem(lambda x: x[0] + x[1], eq=lambda x: [jnp.sum(x**2) - 2]),
    x0=[0.2, 1.4],
    x=[-1, -1],
    objective=-2.0,
    eq=[0.5],
)

#: Rosenbrock's valley, cut off by the unit disc. The start is interior.
rosenbrock_disc = make_example(
    Problem(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        ineq=lambda x: [jnp.sum(x**2) - 1],
    ),
    x0=[-0.7, 0.3],
    x=[0.78641515, 0.61769831],
    objective=0.04567481,
    ineq=[0.12149656],
)

#: Himmelblau's function in a disc that holds one of its four minima, and leaves three local ones.
himmelblau = make_example(
    Problem(
        lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2,
        ineq=lambda x: [jnp.sum(x**2) - 15],
        bounds=(-5, 5),
    ),
    x0=[1, 1],
    x=[3, 2],
    objective=0.0,
    ineq=[0],
)

#: Rosenbrock's valley with no constraint, number 1 of Moré, Garbow and Hillstrom.
rosenbrock = make_example(
    Problem(rosenbrock_disc.problem.objective), x0=[-1.2, 1], x=[1, 1], objective=0
)

#: Beale's function with no constraint, number 5 of Moré, Garbow and Hillstrom.
beale = make_example(
    Problem(
        lambda x: sum(
            (aim - x[0] * (1 - x[1] ** power)) ** 2
            for power, aim in ((1, 1.5), (2, 2.25), (3, 2.625))
        )
    ),
    x0=[1, 1],
    x=[3, 0.5],
    objective=0,
)

#: Example 15.4 of Nocedal and Wright, on which a merit function refuses good steps.
maratos = make_example(
    Problem(lambda x: 2 * (jnp.sum(x**2) - 1) - x[0], eq=lambda x: [jnp.sum(x**2) - 1]),
    x0=[0.6, 0.8],
    x=[1, 0],
    objective=-1,
    eq=[-1.5],
)

#: Example 16.2 of Nocedal and Wright, a convex quadratic program with two equalities.
equality_qp = make_example(
    Problem(
        lambda x: x @ np.array([[6, 2, 1], [2, 5, 2], [1, 2, 4]]) @ x / 2 - x @ np.array([8, 3, 3]),
        eq=lambda x: [x[0] + x[2] - 3, x[1] + x[2]],
    ),
    x0=[0, 0, 0],
    x=[2, -1, 1],
    objective=-3.5,
    eq=[-3, 2],
)

#: Example 16.4 of Nocedal and Wright: the point of a pentagon that is nearest to (1, 2.5).
pentagon = make_example(
    Problem(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2,
        ineq=lambda x: [2 * x[1] - x[0] - 2, x[0] + 2 * x[1] - 6, x[0] - 2 * x[1] - 2],
        bounds=(0, None),
    ),
    x0=[2, 0],
    x=[1.4, 1.7],
    objective=0.8,
    ineq=[0.8, 0, 0],
)

#: Hillier and Lieberman's linear program of the Wyndor Glass Company, as a minimisation.
wyndor = make_example(
    Problem(
        lambda x: -3 * x[0] - 5 * x[1],
        ineq=lambda x: [x[0] - 4, 2 * x[1] - 12, 3 * x[0] + 2 * x[1] - 18],
        bounds=(0, None),
    ),
    x0=[1, 1],
    x=[2, 6],
    objective=-36,
    ineq=[0, 1.5, 1],
)
