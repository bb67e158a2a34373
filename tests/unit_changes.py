"""Problems in natural units, and their twins with every variable and function in another unit."""

from typing import NamedTuple

import convex
import jax.numpy as jnp
import numpy as np

import flowopt as fo


class Units(NamedTuple):
    """A twin's variables and functions are the natural ones times these."""

    x: np.ndarray
    objective: np.ndarray
    eq: np.ndarray
    ineq: np.ndarray


class Natural(NamedTuple):
    """A problem with its start, its known solution, and the numbers of its constraints."""

    problem: fo.Problem
    x0: np.ndarray
    x: np.ndarray
    counts: tuple[int, int]

    def draw(self, seed, *batch):
        """Variables and constraints get units from 1e-12 to 1e9, the objective 1e-20 to 1e12."""
        rng = np.random.default_rng(seed)
        x, eq, ineq = (10 ** rng.uniform(-12, 9, (*batch, n)) for n in (len(self.x), *self.counts))
        return Units(x, 10 ** rng.uniform(-20, 12, batch), eq, ineq)


class Twin:
    """A natural problem in the `Units` that are its argument. All units share one program."""

    def __init__(self, natural):
        def convert(name):
            function = getattr(natural.problem, name)
            return function and (lambda x, units: getattr(units, name) * function(x / units.x))

        self.natural, self.functions = natural, [*map(convert, Units._fields[1:])]

    def problem(self, units, scale=None):
        bounds = self.natural.problem.bounds
        bounds = [None if side is None else np.array(side * units.x) for side in bounds]
        scale = units.x if scale is None else scale
        return fo.Problem(*self.functions, tuple(bounds), self.natural.problem.maximize, scale)

    def solve(self, units, *method, scale=None, **options):
        solve = fo.solve_batch if np.ndim(units.objective) else fo.solve
        x0 = (self.natural.x0 * units.x).astype(units.x.dtype)
        return solve(self.problem(units, scale), x0, *method, args=(units,), **options)

    def errors(self, sol, units):
        return np.abs(np.asarray(sol.x) / units.x - self.natural.x).max(axis=-1)


CASE = convex.random_case(3)
NATURAL = {
    "convex": Natural(
        fo.Problem(
            *(lambda x, f=f: f(x, CASE.data) for f in (convex.objective, convex.eq, convex.ineq))
        ),
        convex.ORIGIN,
        CASE.x,
        (1, 3),
    ),
    "hs71": Natural(
        fo.Problem(
            lambda x: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
            lambda x: jnp.array([x @ x - 40]),
            lambda x: jnp.array([25 - jnp.prod(x)]),
            (1, 5),
        ),
        np.array([1.0, 5, 5, 1]),
        np.array([1, 4.74299963, 3.82114998, 1.37940829]),
        (1, 1),
    ),
    # The objective vanishes at the solution, so it shows no size of its own there.
    "rosenbrock": Natural(
        fo.Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2),
        np.array([-1.2, 1]),
        np.ones(2),
        (0, 0),
    ),
    # Every slope vanishes at the start.
    "box": Natural(
        fo.Problem(
            jnp.prod, ineq=lambda x: jnp.array([x @ x - 3]), bounds=(0, None), maximize=True
        ),
        np.zeros(3),
        np.ones(3),
        (0, 1),
    ),
}
