"""Twenty-two problems from Hock and Schittkowski, Test Examples for Nonlinear Programming Codes.

Each has its standard start and its published optimum. benchmarks/hock_schittkowski.py runs 94.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import exp, log, sin
from numpy.testing import assert_allclose

import flowopt as fo

INF, ROOT2 = np.inf, 2**0.5


def case(x0, optimum, objective, eq=None, ineq=None, bounds=None):
    """The functions take the variables one by one, and an inequality is at least zero."""
    problem = fo.Problem(
        lambda x: objective(*x),
        eq and (lambda x: eq(*x)),
        ineq and (lambda x: -jnp.array(ineq(*x))),
        bounds and tuple(side and np.array(side, float) for side in bounds),
    )
    return problem, np.array(x0, float), optimum


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def wood(a, b, c, d):
    coupling = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return rosenbrock(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling


def hs100(a, b, c, d, e, f, g):
    squares = (a - 10) ** 2 + 5 * (b - 12) ** 2 + 3 * (d - 11) ** 2 + 7 * f**2
    return squares + c**4 + 10 * e**6 + g**4 - 4 * f * g - 10 * f - 8 * g


# fmt: off
CASES = {
    1: case([-2, 1], 0, rosenbrock, bounds=([-INF, -1.5], None)),
    5: case([0, 0], -(3**0.5) / 2 - np.pi / 3,
            lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
            bounds=([-1.5, -3], [4, 3])),
    6: case([-1.2, 1], 0, lambda a, b: (1 - a) ** 2, lambda a, b: 10 * (b - a**2)),
    7: case([2, 2], -(3**0.5), lambda a, b: log(1 + a**2) - b,
            lambda a, b: (1 + a**2) ** 2 + b**2 - 4),
    10: case([-10, 10], -1, lambda a, b: a - b, ineq=lambda a, b: 1 - 3 * a**2 + 2 * a * b - b**2),
    12: case([0, 0], -30, lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
             ineq=lambda a, b: 25 - 4 * a**2 - b**2),
    14: case([2, 2], 9 - 2.875 * 7**0.5, lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
             lambda a, b: a - 2 * b + 1, lambda a, b: 1 - a**2 / 4 - b**2),
    18: case([2, 2], 5, lambda a, b: a**2 / 100 + b**2,
             ineq=lambda a, b: [a * b - 25, a**2 + b**2 - 25], bounds=([2, 0], [50, 50])),
    19: case([20.1, 5.84], -6961.81388, lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
             ineq=lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100,
                                82.81 - (b - 5) ** 2 - (a - 6) ** 2],
             bounds=([13, 0], [100, 100])),
    26: case([-2.6, 2, 2], 0, lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
             lambda a, b, c: (1 + b**2) * a + c**4 - 3),
    27: case([2, 2, 2], 0.04, lambda a, b, c: (a - 1) ** 2 / 100 + (b - a**2) ** 2,
             lambda a, b, c: a + c**2 + 1),
    29: case([1, 1, 1], -16 * ROOT2, lambda a, b, c: -a * b * c,
             ineq=lambda a, b, c: 48 - a**2 - 2 * b**2 - 4 * c**2),
    32: case([0.1, 0.7, 0.2], 1, lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2,
             lambda a, b, c: 1 - a - b - c, lambda a, b, c: 6 * b + 4 * c - a**3 - 3, (0, None)),
    34: case([0, 1.05, 2.9], -np.log(np.log(10)), lambda a, b, c: -a,
             ineq=lambda a, b, c: [b - exp(a), c - exp(b)], bounds=(0, [100, 100, 10])),
    37: case([10, 10, 10], -3456, lambda a, b, c: -a * b * c,
             ineq=lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], bounds=(0, 42)),
    38: case([-3, -1, -3, -1], 0, wood, bounds=(-10, 10)),
    39: case([2, 2, 2, 2], -1, lambda a, b, c, d: -a,
             lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: case([0.8] * 4, -0.25, lambda a, b, c, d: -a * b * c * d,
             lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    64: case([1, 1, 1], 6299.842428,
             lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
             ineq=lambda a, b, c: 1 - 4 / a - 32 / b - 120 / c, bounds=(1e-5, None)),
    77: case([2] * 5, 0.24150513,
             lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4
             + (e - 1) ** 6,
             lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * ROOT2,
                                    b + c**4 * d**2 - 8 - ROOT2]),
    78: case([-2, 1.5, 2, -1, -1], -2.91970041, lambda a, b, c, d, e: a * b * c * d * e,
             lambda a, b, c, d, e: [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e,
                                    a**3 + b**3 + 1]),
    100: case([1, 2, 0, 4, 0, 1, 1], 680.6300573, hs100,
              ineq=lambda a, b, c, d, e, f, g: [
                  127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
                  282 - 7 * a - 3 * b - 10 * c**2 - d + e,
                  196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
                  3 * a * b - 4 * a**2 - b**2 - 2 * c**2 - 5 * f + 11 * g]),
}
# fmt: on


@pytest.mark.parametrize("number", CASES)
def test_the_default_solver_finds_the_published_optimum(number):
    problem, x0, optimum = CASES[number]
    sol = fo.solve(problem, x0)
    assert sol.success
    assert_allclose(sol.objective, optimum, rtol=1e-7, atol=1e-7)
