"""Models with kinks, as written and reformulated by hand: python -m benchmarks.kinks"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import flowopt as fo

from .smooth import Smooth
from .timing import format_power, print_setting, print_table, timed

jax.config.update("jax_enable_x64", True)


class Case(NamedTuple):
    """A problem, and its smooth form in `(x, t)`, where `t` has `extra` entries."""

    name: str
    size: int
    written: fo.Problem
    extra: int
    by_hand: fo.Problem


def _smooth(objective: Callable, ineq: Callable, eq: Any = None, bounds: Any = None) -> fo.Problem:
    return fo.Problem(
        lambda z: objective(*z), eq and (lambda z: eq(z[0])), lambda z: ineq(*z), bounds
    )


def _both(u: Any, t: Any) -> list[Any]:
    return [u - t, -u - t]


def cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)
    A, b, held = rng.normal(size=(60, 10)), rng.normal(size=60), rng.dirichlet(np.ones(10))
    returns, mean = 0.01 + A / 20, rng.uniform(0, 0.1, 10)

    def misfit(x: Any) -> Any:
        return A @ x - b

    def budget(x: Any) -> Any:
        return x[:10].sum() - 1

    def shortfall(x: Any) -> Any:
        return -returns @ x[:10] - x[10]

    def utility(x: Any) -> Any:
        return jnp.mean((returns @ x) ** 2) - mean @ x

    def distance(x: Any) -> Any:
        return jnp.sum((x - np.array([0.5, 1, -2])) ** 2)

    yield Case(
        "least absolute deviations", 10, fo.Problem(lambda x: jnp.abs(misfit(x)).sum()),
        60, _smooth(lambda x, t: t.sum(), lambda x, t: _both(misfit(x), t)),
    )  # fmt: skip
    yield Case(
        "lasso", 10, fo.Problem(lambda x: jnp.sum(misfit(x) ** 2) + 15 * jnp.abs(x).sum()),
        10, _smooth(lambda x, t: jnp.sum(misfit(x) ** 2) + 15 * t.sum(), _both),
    )  # fmt: skip
    yield Case(
        "Chebyshev fit", 10, fo.Problem(lambda x: jnp.abs(misfit(x)).max()),
        1, _smooth(lambda x, t: t[0], lambda x, t: _both(misfit(x), t)),
    )  # fmt: skip
    yield Case(
        "conditional value at risk", 11,
        fo.Problem(lambda x: x[10] + 10 * jax.nn.relu(shortfall(x)).mean(), budget),
        60,
        _smooth(lambda x, t: x[10] + 10 * t.mean(), lambda x, t: [shortfall(x) - t, -t], budget),
    )  # fmt: skip
    yield Case(
        "turnover and exposure", 10,
        fo.Problem(utility, budget, lambda x: [abs(x - held).sum() - 1, abs(x).sum() - 1.3]),
        20, _smooth(
            lambda x, t: utility(x),
            lambda x, t: [
                _both(jnp.append(x - held, x), t), t[:10].sum() - 1, t[10:].sum() - 1.3
            ],
            budget,
        ),
    )  # fmt: skip
    yield Case(
        "apex of a cone", 3, fo.Problem(distance, ineq=lambda x: jnp.linalg.norm(x[:2]) - x[2]),
        1, _smooth(
            lambda x, t: distance(x), lambda x, t: [x[:2] @ x[:2] / t - t, t - x[2]], None,
            ((-np.inf, 0.0), None),
        ),
    )  # fmt: skip


def _peers(case: Case, x0: np.ndarray, best: float) -> list[str]:
    problem = case.written

    def rows(function: Any, x: Any) -> Any:
        return jnp.hstack([x[:0], *jax.tree.leaves(function and function(x))])

    def values(x: Any) -> Any:
        return jnp.hstack([problem.objective(x), rows(problem.eq, x), rows(problem.ineq, x)])

    free = np.full(case.size, np.inf)
    smooth = Smooth(values, rows(problem.eq, x0).size, -free, free)
    cells = []
    for x, success, steps in (
        smooth.ipopt({})(x0, np.ones(smooth.count + 1)),
        smooth.scipy("SLSQP", x0),
    ):
        error = max(abs(values(x)[0] - best) / max(1, abs(best)), smooth.check(x)[1])
        cells.append(f"{steps:,}, {'' if success else 'fails, '}{format_power(error)}")
    return cells


def main() -> None:
    print_setting()
    rows = []
    for case in cases():
        x0 = np.full(case.size, 0.1)
        ours, theirs = fo.solve(case.written, x0), fo.solve(case.by_hand, (x0, np.ones(case.extra)))
        assert ours.success and theirs.success and abs(ours.objective - theirs.objective) < 1e-6
        steps = int(ours.steps), int(theirs.steps)
        peers = _peers(case, x0, float(theirs.objective))
        rows.append([case.name, *steps, *peers])
    print_table("kinks.steps", ["model", "as written", "by hand", "IPOPT", "SLSQP"], rows)

    rng = np.random.default_rng(0)
    noisy = np.repeat(rng.normal(size=40), 500) + rng.normal(size=20_000) / 4
    problem = fo.Problem(lambda x: jnp.sum((x - noisy) ** 2) / 2 + 2 * jnp.abs(jnp.diff(x)).sum())
    # The check below adds up the errors of all the samples, which the default `tol` just misses.
    seconds, solution = timed(lambda: fo.solve(problem, noisy, tol=1e-9))
    # The running sums of the residual are the dual variables, which the weight must bound.
    duals = np.cumsum(np.asarray(solution.x) - noisy)[:-1]
    assert solution.success and np.abs(duals).max() <= 2 + 1e-6
    row = [int(solution.steps), f"{seconds:.1f}"]
    print_table(
        "kinks.denoising", ["total variation of 20,000 samples: steps", "first call, s"], [row]
    )


if __name__ == "__main__":
    main()
