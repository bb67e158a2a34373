"""Problems with known solutions, in units and from origins that no start shows."""

from typing import NamedTuple

import convex
import jax.numpy as jnp
import numpy as np

import flowopt as fo


class Units(NamedTuple):
    """The user's variables are `x` times `variables` plus `origin`, and the functions likewise."""

    variables: np.ndarray
    objective: float
    eq: np.ndarray
    ineq: np.ndarray
    origin: np.ndarray = np.zeros(4)
    constant: float = 0.0

    def original(self, v):
        return (v - self.origin) / self.variables


def objective(v, data, units, centre, bend):
    x = units.original(v)
    value = convex.objective(x, data) + bend * jnp.sum((x - centre) ** 4)
    return units.objective * value + units.constant


def eq(v, data, units, *_):
    return units.eq * convex.eq(units.original(v), data)


def ineq(v, data, units, *_):
    return units.ineq * convex.ineq(units.original(v), data)


def solve_rescaled(seed, start, **options):
    """Each variable and function is rescaled by up to 1e±9."""
    rng = np.random.default_rng(seed)
    powers = 10.0 ** rng.uniform(-9, 9, 9)
    return _solve(seed, Units(powers[:4], powers[4], powers[5:6], powers[6:]), start, rng, options)


def solve_moved(seed, start, **options):
    """One variable or all are moved by up to 1e7, and the objective by up to 1e9."""
    rng = np.random.default_rng(seed)
    origin = rng.choice([-1, 1], 4) * 10 ** rng.uniform(3, 7, 4)
    origin *= np.eye(4)[rng.integers(4)] if seed % 2 else 1
    constant = rng.choice([-1, 0, 1]) * 10 ** rng.uniform(3, 9)
    units = Units(np.ones(4), 10 ** rng.uniform(-2, 2), np.ones(1), np.ones(3), origin, constant)
    return _solve(seed, units, start, rng, options)


def _solve(seed, units, start, rng, options):
    """A solution, and its error in the original units. Seeds take turns among three kinds."""
    case, kind = convex.random_case(seed), seed % 3
    data = case.data
    if kind == 0:
        problem, answer = fo.Problem(objective, eq, ineq), case.x
    else:
        # With the bounds x ≥ 0, of which about half are active, or with none.
        answer = np.maximum(case.x, 0) if kind == 1 else case.x
        data = data._replace(c=answer - case.x - data.H @ answer)
        problem = fo.Problem(objective, bounds=(units.origin, None) if kind == 1 else None)
    args = data, units, answer, float(rng.integers(2))
    sol = fo.solve(problem, units.origin + start, args=args, **options)
    return sol, np.abs(units.original(np.asarray(sol.x)) - answer).max()
