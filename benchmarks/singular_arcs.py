"""Steps on control problems with singular arcs, on many meshes: python -m benchmarks.singular_arcs

On such an arc the control enters linearly and lies between its bounds. So the reduced Hessian is
nearly singular there, and the discrete control tends to chatter.
"""

import functools
import sys
from typing import NamedTuple

import jax
import numpy as np

from . import models
from .models import INF, Model, blocks, boxes
from .timing import print_table

jax.config.update("jax_enable_x64", True)

MESHES = 20, 35, 50, 75, 100, 150, 200, 250, 300, 400, 500, 600, 800, 1200, 1600, 2400, 4000, 6400
FEWER_MESHES = 30, 130, 430, 950, 2100


# Each rule takes the rates as a function of the states and the control, those at the nodes, and the
# length of an interval. It returns the mean rates over each interval.
def trapezoidal(rates, states, u, h):
    return [(rate[:-1] + rate[1:]) / 2 for rate in rates(*states, u)]


def midpoint(rates, states, u, h):
    return rates(*((state[:-1] + state[1:]) / 2 for state in states), u[:-1])


def hermite_simpson(rates, states, u, h):
    ends = rates(*states, u)
    middle = (
        (state[:-1] + state[1:]) / 2 + h / 8 * (rate[:-1] - rate[1:])
        for state, rate in zip(states, ends, strict=True)
    )
    pairs = zip(ends, rates(*middle, (u[:-1] + u[1:]) / 2), strict=True)
    return [(rate[:-1] + 4 * inner + rate[1:]) / 6 for rate, inner in pairs]


def euler(rates, states, u, h):
    return rates(*(state[:-1] for state in states), u[:-1])


def _control_problem(n, rule, horizon, rates, start, limits, cost, guess=0.0) -> Model:
    """Transcribe a problem with one control by a rule. `cost` is of the end."""
    sizes, h = [n + 1] * (len(start) + 1), horizon / n

    def eq(xp, x):
        *states, u = blocks(x, *sizes)
        pairs = zip(states, rule(functools.partial(rates, xp), states, u, h), strict=True)
        first = [state[0] - value for state, value in zip(states, start, strict=True)]
        # These rules hold the control constant over an interval, so the last one has no effect.
        last = [u[n] - u[n - 1]] if rule in (midpoint, euler) else []
        return xp.cat(*(state[1:] - state[:-1] - h * rate for state, rate in pairs), *first, *last)

    def objective(xp, x):
        return cost(*(state[n] for state in blocks(x, *sizes)[:-1]))

    parts = [(n + 1, -INF, INF, value) for value in start]
    return Model(objective, eq, None, *boxes(*parts, (n + 1, *limits, guess)))


def catalyst(n, rule=trapezoidal):
    """Gunn and Thomas's mixing of two catalysts along a reactor, as in the COPS set."""

    def rates(xp, a, b, u):
        return u * (10 * b - a), u * (a - 10 * b) - (1 - u) * b

    return _control_problem(n, rule, 1, rates, (1, 0), (0, 1), lambda a, b: a + b - 1)


def integrator(n, rule=trapezoidal):
    """Bring x to zero and hold it there, at the cost of x²."""
    return _control_problem(
        n, rule, 2, lambda xp, x, c, u: (u, x**2), (1, 0), (-1, 1), lambda x, c: c
    )


def double_integrator(n, rule=trapezoidal):
    def rates(xp, x, v, c, u):
        return v, u, x**2 + v**2

    return _control_problem(n, rule, 5, rates, (0, 1, 0), (-1, 1), lambda x, v, c: c)


def fuller(n, rule=trapezoidal):
    """Fuller's problem, whose control switches infinitely often before its arc."""

    def rates(xp, x, v, c, u):
        return v, u, x**2

    return _control_problem(n, rule, 5, rates, (0, 1, 0), (-1, 1), lambda x, v, c: c)


def aly_chan(n, rule=trapezoidal):
    """Aly and Chan's problem, which is singular throughout."""

    def rates(xp, x, v, c, u):
        return v, u, (v**2 - x**2) / 2

    return _control_problem(n, rule, np.pi / 2, rates, (0, 1, 0), (-1, 1), lambda x, v, c: c)


def van_der_pol(n, rule=trapezoidal):
    def rates(xp, x, v, c, u):
        return v, (1 - x**2) * v - x + u, (x**2 + v**2) / 2

    return _control_problem(n, rule, 4, rates, (0, 1, 0), (-1, 1), lambda x, v, c: c)


def fishery(n, rule=trapezoidal):
    """Clark's harvest of a stock that grows logistically."""

    def rates(xp, x, c, u):
        return x * (1 - x) - u * x, (0.2 - x) * u

    return _control_problem(n, rule, 10, rates, (0.9, 0), (0, 1), lambda x, c: c, guess=0.5)


def lotka_volterra(n, rule=trapezoidal):
    """Sager's fishing of a prey and its predator, with the control relaxed."""

    def rates(xp, a, b, c, u):
        return a * (1 - b - 0.4 * u), b * (a - 1 - 0.2 * u), (a - 1) ** 2 + (b - 1) ** 2

    return _control_problem(n, rule, 12, rates, (0.5, 0.7, 0), (0, 1), lambda a, b, c: c)


_BY_ANY_RULE = (
    catalyst, integrator, double_integrator, fuller, aly_chan, van_der_pol, fishery, lotka_volterra,
)  # fmt: skip
PROBLEMS = models.rocket, *_BY_ANY_RULE


class Run(NamedTuple):
    """Both solvers' steps, and IPOPT's with a tight tolerance if ours exceed the limit."""

    is_right: bool
    steps: int
    ipopt_steps: int
    tight_steps: int


def _limit(ipopt_steps: int) -> int:
    return 2 * ipopt_steps + 20


def _compare(name: str, model: Model) -> Run:
    solution, (found, stats) = models.with_flowopt(model)(), models.with_ipopt(model)()
    objective, violation = models.check(model, solution.x)
    is_low = objective <= float(found["f"]) + 1e-4 * max(1, abs(objective))
    is_right = bool(solution.success) and violation <= 1e-8 and is_low
    ours, theirs = int(solution.steps), stats["iter_count"]
    if ours > _limit(theirs):
        _, stats = models.with_ipopt(model, tol=1e-12, acceptable_iter=0)()
    run = Run(is_right, ours, theirs, stats["iter_count"])
    print(name, len(model.x0), run, objective, float(found["f"]), file=sys.stderr)
    return run


def _summary(runs: list[Run]) -> list[object]:
    ours, theirs = [run.steps for run in runs], [run.ipopt_steps for run in runs]
    within = sum(run.is_right and run.steps <= _limit(run.ipopt_steps) for run in runs)
    return [f"{min(ours)}–{max(ours)}", f"{min(theirs)}–{max(theirs)}", f"{within} of {len(runs)}"]


def _problem_row(problem) -> list[object]:
    runs = [_compare(problem.__name__, problem(size)) for size in MESHES]
    return [f"`{problem.__name__}`", *_summary(runs)]


def _rule_row(name: str, rule) -> list[object]:
    cases = ((problem, size) for problem in _BY_ANY_RULE for size in FEWER_MESHES)
    runs = [_compare(f"{problem.__name__}, {name}", problem(size, rule)) for problem, size in cases]
    tight = sum(run.is_right and run.steps <= _limit(run.tight_steps) for run in runs)
    return [name, *_summary(runs), tight, sum(run.is_right for run in runs)]


if __name__ == "__main__":
    header = ["steps", "IPOPT's steps", "right, within twice IPOPT's plus 20"]
    print_table("singular_arcs.steps", ["problem", *header], map(_problem_row, PROBLEMS))
    rules = {"midpoint": midpoint, "Hermite–Simpson": hermite_simpson, "explicit Euler": euler}
    header = ["rule", *header, "or within that at `tol=1e-12`", "right"]
    print_table("singular_arcs.rules", header, (_rule_row(*item) for item in rules.items()))
