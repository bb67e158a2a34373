"""The papers' own experiments, repeated: python -m benchmarks.papers"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import flowopt as fo

from .timing import best_time, format_power, print_setting, print_table

jax.config.update("jax_enable_x64", True)


def grzegorski() -> None:
    """Stages until the next stage's gradient, at the last point, is below 1e-8."""
    problem = fo.Problem(
        lambda x: x @ x - x[:-1] @ x[1:],
        eq=lambda x: jnp.array([x[0] - x[2] + x[3] + 3, x[1] - x[2] - x[3]]),
    )
    rows = []
    for p, printed in ((1.0, 45), (0.1, 14), (0.01, 6), (0.001, 4)):
        flow = fo.MorrisonFlow(lower_bound=0.0, p=p)
        stages = fo.solve(problem, np.zeros(4), flow, tol=1e-11).stages

        def merit(x: jax.Array, M: jax.Array, flow: fo.Flow = flow) -> jax.Array:
            return flow.merit(problem.objective(x), problem.eq(x), jnp.zeros(0), {"M": M})

        slopes = np.linalg.norm(jax.vmap(jax.grad(merit))(stages.x, stages.lower_bound), axis=1)
        rows.append([f"{p:g}", printed, 1 + np.flatnonzero(slopes <= 1e-8)[0]])
    print_table("papers.grzegorski", ["p", "the paper", "flowopt"], rows)


def kort_and_bertsekas() -> None:
    """Evaluations until Rosen-Suzuki's value and constraints are right to six digits."""
    example = fo.examples.rosen_suzuki
    rows = [["the paper, over various runs", "about 150", "about 380", "50–70%"]]
    for factor in (2, 5, 10):
        counts = []
        for update in (True, False):
            eps = fo.schedules.Exponential(rate=-np.log(factor))
            flow = fo.MultiplierFlow(eps=eps, update_multipliers=update)
            stages = fo.solve(example.problem, example.x0, flow, fo.Staged(), tol=1e-8).stages
            errors = np.maximum(np.abs(stages.objective + 44), stages.residuals.feasibility)
            last = np.flatnonzero(errors <= 5e-5)[0]
            counts.append(int(stages.evaluations[: last + 1].sum()))
        rows.append([factor, *counts, f"{1 - counts[0] / counts[1]:.0%}"])
    header = ["ε falls each stage by", "with the multiplier update", "pure penalty", "saving"]
    print_table("papers.kort_and_bertsekas", header, rows)


def worked_example() -> None:
    problem = fo.Problem(lambda x: x, eq=lambda x: x)
    flow = fo.ExteriorFlow(tau=jnp.exp, penalty=fo.penalties.Power(4))
    path = fo.solve(problem, 1.0, flow, fo.Adaptive(rtol=1e-10), save=[1, 5, 10]).trajectory
    row = ["x(t)", *(f"{x:.8f}".replace("-", "−") for x in path.x)]
    print_table("papers.worked_example", ["t", *(f"{t:g}" for t in path.t)], [row])


def _work_of_the_primal_flow(size: int, seed: int, T: float = 50.0) -> tuple[float, float]:
    """Euler steps and seconds until the objective and the constraints stay right to 5%."""
    rng, basic = np.random.default_rng(seed), np.arange(size) < size // 2
    A = rng.normal(size=(size // 2, size)) / size**0.5
    x = rng.uniform(0.5, 2, size) * basic
    b, c = A @ x, A.T @ rng.normal(size=size // 2) + rng.uniform(0.5, 2, size) * ~basic
    # The largest curvature of P is T(‖A‖² + 1), so this step is stable.
    step = 1 / (T * (np.linalg.norm(A, 2) ** 2 + 1))
    run = functools.partial(fo.lp.primal, c, A, b, stepping=fo.Euler(step), T=T)
    path = run(t1=20_000 * step, save=True).trajectory
    violation = np.hypot(
        np.linalg.norm(path.x @ A.T - b, axis=1), np.linalg.norm(np.minimum(path.x, 0), axis=1)
    )
    errors = np.maximum(np.abs(path.objective - c @ x) / np.linalg.norm(c), violation)
    wrong = errors > 0.05 * np.linalg.norm(x)
    assert not wrong[-1]
    t1 = float(path.t[np.flatnonzero(wrong)[-1] + 1])
    return t1 / step, best_time(lambda: run(t1=t1), repeats=2)[0]


def linear_programs() -> None:
    """The median work of (31) on three random dense programs with half as many equalities."""
    rows = []
    for size in (10, 100, 1000):
        steps, seconds = np.median([_work_of_the_primal_flow(size, s) for s in range(3)], axis=0)
        products = format_power(steps * size**2)
        rows.append([f"{size:,}", f"{steps:,.0f}", products, f"{seconds * 1e3:.1f}"])
    print_table(
        "papers.linear_programs", ["variables", "Euler steps", "multiplications", "ms"], rows
    )


if __name__ == "__main__":
    print_setting()
    for experiment in (grzegorski, kort_and_bertsekas, worked_example, linear_programs):
        experiment()
