"""Problems of Hock and Schittkowski, under their numbers and with their starts."""

from math import sqrt

import jax.numpy as jnp
from jax import Array

from .._model.problem import Problem
from ._example import make_example

#: Rosenbrock's valley as an equality.
hs6 = make_example(
    Problem(lambda x: (1 - x[0]) ** 2, eq=lambda x: [10 * (x[1] - x[0] ** 2)]),
    x0=[-1.2, 1],
    x=[1, 1],
    objective=0,
    eq=[0],
)

#: A logarithm on a closed curve.
hs7 = make_example(
    Problem(
        lambda x: jnp.log(1 + x[0] ** 2) - x[1], eq=lambda x: [(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4]
    ),
    x0=[2, 2],
    x=[0, sqrt(3)],
    objective=-sqrt(3),
    eq=[1 / sqrt(12)],
)

#: A linear objective in an ellipse, from far outside it.
hs10 = make_example(
    Problem(
        lambda x: x[0] - x[1], ineq=lambda x: [3 * x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2 - 1]
    ),
    x0=[-10, 10],
    x=[0, 1],
    objective=-1,
    ineq=[0.5],
)

#: The point above a parabola that is nearest to (5, 0).
hs11 = make_example(
    Problem(lambda x: (x[0] - 5) ** 2 + x[1] ** 2 - 25, ineq=lambda x: [x[0] ** 2 - x[1]]),
    x0=[4.9, 0.1],
    x=[1.234772825, 1.524663929],
    objective=-8.498464223,
    ineq=[3.049327859],
)

#: A convex quadratic in an ellipse.
hs12 = make_example(
    Problem(
        lambda x: x[0] ** 2 / 2 + x[1] ** 2 - x[0] * x[1] - 7 * x[0] - 7 * x[1],
        ineq=lambda x: [4 * x[0] ** 2 + x[1] ** 2 - 25],
    ),
    x0=[0, 0],
    x=[2, 3],
    objective=-30,
    ineq=[0.5],
)

#: The nearest point of a line within an ellipse.
hs14 = make_example(
    Problem(
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        eq=lambda x: [x[0] - 2 * x[1] + 1],
        ineq=lambda x: [x[0] ** 2 / 4 + x[1] ** 2 - 1],
    ),
    x0=[2, 2],
    x=[(sqrt(7) - 1) / 2, (sqrt(7) + 1) / 4],
    objective=9 - 23 * sqrt(7) / 8,
    eq=[1.5 + 1 / sqrt(112)],
    ineq=[11.5 / sqrt(7) - 2.5],
)

#: A solution at the corner of a line and a parabola.
hs22 = make_example(
    Problem(
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        ineq=lambda x: [x[0] + x[1] - 2, x[0] ** 2 - x[1]],
    ),
    x0=[2, 2],
    x=[1, 1],
    objective=1,
    ineq=[2 / 3, 2 / 3],
)

#: A nonconvex polynomial in a triangle.
hs24 = make_example(
    Problem(
        lambda x: ((x[0] - 3) ** 2 - 9) * x[1] ** 3 / (27 * sqrt(3)),
        ineq=lambda x: [x[1] - x[0] / sqrt(3), -x[0] - sqrt(3) * x[1], x[0] + sqrt(3) * x[1] - 6],
        bounds=(0, None),
    ),
    x0=[1, 0.5],
    x=[3, sqrt(3)],
    objective=-1,
    ineq=[sqrt(3) / 2, 0, 0.5],
)

#: A shallow curved valley, with an equality.
hs27 = make_example(
    Problem(
        lambda x: (x[0] - 1) ** 2 / 100 + (x[1] - x[0] ** 2) ** 2,
        eq=lambda x: [x[0] + x[2] ** 2 + 1],
    ),
    x0=[2, 2, 2],
    x=[-1, 1, 0],
    objective=0.04,
    eq=[0.04],
)

#: A singular quadratic on a plane.
hs28 = make_example(
    Problem(
        lambda x: (x[0] + x[1]) ** 2 + (x[1] + x[2]) ** 2,
        eq=lambda x: [x[0] + 2 * x[1] + 3 * x[2] - 1],
    ),
    x0=[-4, 1, 1],
    x=[0.5, -0.5, 0.5],
    objective=0,
    eq=[0],
)

#: The largest box in an ellipsoid. A change of two signs gives another solution.
hs29 = make_example(
    Problem(
        lambda x: -x[0] * x[1] * x[2],
        ineq=lambda x: [x[0] ** 2 + 2 * x[1] ** 2 + 4 * x[2] ** 2 - 48],
    ),
    x0=[1, 1, 1],
    x=[4, sqrt(8), 2],
    objective=-16 * sqrt(2),
    ineq=[1 / sqrt(2)],
)

#: Evtushenko's problem on a simplex, with a weakly active bound.
hs32 = make_example(
    Problem(
        lambda x: (x[0] + 3 * x[1] + x[2]) ** 2 + 4 * (x[0] - x[1]) ** 2,
        eq=lambda x: [1 - jnp.sum(x)],
        ineq=lambda x: [x[0] ** 3 - 6 * x[1] - 4 * x[2] + 3],
        bounds=(0, None),
    ),
    x0=[0.1, 0.7, 0.2],
    x=[0, 0, 1],
    objective=1,
    eq=[2],
    ineq=[0],
)

#: A convex quadratic program.
hs35 = make_example(
    Problem(
        lambda x: 9 + x[0] * (2 * jnp.sum(x) - 8) + x[1] * (2 * x[1] - 6) + x[2] * (x[2] - 4),
        ineq=lambda x: [x[0] + x[1] + 2 * x[2] - 3],
        bounds=(0, None),
    ),
    x0=[0.5, 0.5, 0.5],
    x=[4 / 3, 7 / 9, 4 / 9],
    objective=1 / 9,
    ineq=[2 / 9],
)

#: Two coupled valleys in a box.
hs38 = make_example(
    Problem(
        lambda x: (
            100 * (x[1] - x[0] ** 2) ** 2
            + (1 - x[0]) ** 2
            + 90 * (x[3] - x[2] ** 2) ** 2
            + (1 - x[2]) ** 2
            + 10.1 * ((x[1] - 1) ** 2 + (x[3] - 1) ** 2)
            + 19.8 * (x[1] - 1) * (x[3] - 1)
        ),
        bounds=(-10, 10),
    ),
    x0=[-3, -1, -3, -1],
    x=[1, 1, 1, 1],
    objective=0,
)

#: A linear objective with two curved equalities.
hs39 = make_example(
    Problem(
        lambda x: -x[0], eq=lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2]
    ),
    x0=[2, 2, 2, 2],
    x=[1, 1, 0, 0],
    objective=-1,
    eq=[-1, -1],
)

#: A product on a curve. A change of the last two signs gives another solution.
hs40 = make_example(
    Problem(
        lambda x: -x[0] * x[1] * x[2] * x[3],
        eq=lambda x: [x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]],
    ),
    x0=[0.8, 0.8, 0.8, 0.8],
    x=[2 ** (-1 / 3), 2 ** (-1 / 2), 2 ** (-11 / 12), 2 ** (-1 / 4)],
    objective=-0.25,
    eq=[0.5, -(2 ** (-13 / 12)), 1 / sqrt(8)],
)

#: The nearest point of a cylinder.
hs42 = make_example(
    Problem(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + (x[2] - 3) ** 2 + (x[3] - 4) ** 2,
        eq=lambda x: [x[0] - 2, x[2] ** 2 + x[3] ** 2 - 2],
    ),
    x0=[1, 1, 1, 1],
    x=[2, 2, 0.6 * sqrt(2), 0.8 * sqrt(2)],
    objective=28 - 10 * sqrt(2),
    eq=[-2, 5 / sqrt(2) - 1],
)

#: A singular quadratic with two linear equalities.
hs48 = make_example(
    Problem(
        lambda x: (x[0] - 1) ** 2 + (x[1] - x[2]) ** 2 + (x[3] - x[4]) ** 2,
        eq=lambda x: [jnp.sum(x) - 5, x[2] - 2 * (x[3] + x[4]) + 3],
    ),
    x0=[3, 5, -3, 2, -2],
    x=[1, 1, 1, 1, 1],
    objective=0,
    eq=[0, 0],
)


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
rosen_suzuki = make_example(
    Problem(_rosen_suzuki_objective, ineq=_rosen_suzuki_constraints),
    x0=[0, 0, 0, 0],
    x=[0, 1, 2, -1],
    objective=-44.0,
    ineq=[1, 0, 2],
)

#: Number 71 of Hock and Schittkowski: nonconvex, with an equality, an inequality and bounds.
hs71 = make_example(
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
