"""Steps on control problems with singular arcs, on many meshes: python -m benchmarks.singular_arcs

On such an arc the control enters linearly and lies between its bounds. So the reduced Hessian is
nearly singular there, and the discrete control tends to chatter.
"""

import sys
from collections.abc import Callable

import jax
import numpy as np

from . import models
from .models import INF, Model, blocks, boxes, trapezoid
from .timing import print_table

jax.config.update("jax_enable_x64", True)

MESHES = 20, 35, 50, 75, 100, 150, 200, 300, 400, 600, 800, 1200, 1600, 2400


def _control_problem(n, horizon, rates, start, limits, cost, guess=0.0, end=None) -> Model:
    """Transcribe a problem with one control by the trapezoidal rule. `cost` is of the end."""
    sizes = [n + 1] * (len(start) + 1)

    def eq(xp, x):
        *states, u = blocks(x, *sizes)
        pairs = zip(states, rates(xp, *states, u), strict=True)
        first = (state[0] - value for state, value in zip(states, start, strict=True))
        last = (states[k][n] - value for k, value in (end or {}).items())
        return xp.cat(*(trapezoid(*pair, horizon / n) for pair in pairs), *first, *last)

    def objective(xp, x):
        return cost(*(state[n] for state in blocks(x, *sizes)[:-1]))

    parts = [(n + 1, -INF, INF, value) for value in start]
    return Model(objective, eq, None, *boxes(*parts, (n + 1, *limits, guess)))


def catalyst(n):
    """Gunn and Thomas's mixing of two catalysts along a reactor, as in the COPS set."""

    def rates(xp, a, b, u):
        return u * (10 * b - a), u * (a - 10 * b) - (1 - u) * b

    return _control_problem(n, 1, rates, (1, 0), (0, 1), lambda a, b: a + b - 1)


def integrator(n):
    """Bring x to zero and hold it there, at the cost of x²."""
    return _control_problem(n, 2, lambda xp, x, c, u: (u, x**2), (1, 0), (-1, 1), lambda x, c: c)


def double_integrator(n):
    def rates(xp, x, v, c, u):
        return v, u, x**2 + v**2

    return _control_problem(n, 5, rates, (0, 1, 0), (-1, 1), lambda x, v, c: c)


def fuller(n):
    """Fuller's problem, whose control switches infinitely often before its arc."""

    def rates(xp, x, v, c, u):
        return v, u, x**2

    return _control_problem(n, 5, rates, (0, 1, 0), (-1, 1), lambda x, v, c: c)


def aly_chan(n):
    """Aly and Chan's problem, which is singular throughout."""

    def rates(xp, x, v, c, u):
        return v, u, (v**2 - x**2) / 2

    return _control_problem(n, np.pi / 2, rates, (0, 1, 0), (-1, 1), lambda x, v, c: c)


def van_der_pol(n):
    def rates(xp, x, v, c, u):
        return v, (1 - x**2) * v - x + u, (x**2 + v**2) / 2

    return _control_problem(n, 4, rates, (0, 1, 0), (-1, 1), lambda x, v, c: c)


def fishery(n):
    """Clark's harvest of a stock that grows logistically."""

    def rates(xp, x, c, u):
        return x * (1 - x) - u * x, (0.2 - x) * u

    return _control_problem(n, 10, rates, (0.9, 0), (0, 1), lambda x, c: c, guess=0.5)


def lotka_volterra(n):
    """Sager's fishing of a prey and its predator, with the control relaxed."""

    def rates(xp, a, b, c, u):
        return a * (1 - b - 0.4 * u), b * (a - 1 - 0.2 * u), (a - 1) ** 2 + (b - 1) ** 2

    return _control_problem(n, 12, rates, (0.5, 0.7, 0), (0, 1), lambda a, b, c: c)


PROBLEMS = (
    models.rocket, catalyst, integrator, double_integrator, fuller, aly_chan, van_der_pol, fishery,
    lotka_volterra,
)  # fmt: skip


def _row(problem: Callable[[int], Model]) -> list[object]:
    steps, within = [], 0
    for size in MESHES:
        model = problem(size)
        solution, (found, stats) = models.with_flowopt(model)(), models.with_ipopt(model)()
        objective, violation = models.check(model, solution.x)
        is_low = objective <= float(found["f"]) + 1e-4 * max(1, abs(objective))
        is_right = bool(solution.success) and violation <= 1e-8 and is_low
        steps.append((int(solution.steps), stats["iter_count"]))
        within += is_right and steps[-1][0] <= 2 * steps[-1][1] + 20
        print(problem.__name__, size, *steps[-1], "" if is_right else "wrong", file=sys.stderr)
    ranges = (f"{min(counts)}–{max(counts)}" for counts in zip(*steps, strict=True))
    return [f"`{problem.__name__}`", *ranges, f"{within} of {len(MESHES)}"]


if __name__ == "__main__":
    header = ["problem", "steps", "IPOPT's steps", "right, within twice IPOPT's plus 20"]
    print_table("singular_arcs.steps", header, map(_row, PROBLEMS))
