"""The papers' own experiments, repeated: python -m benchmarks.papers"""

import jax
import jax.numpy as jnp
import numpy as np

import flowopt as fo

from .timing import best_time, print_setting, print_table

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
        rows.append([p, printed, 1 + np.flatnonzero(slopes <= 1e-8)[0]])
    print_table(["p", "stages in the paper", "stages here"], rows)


def kort_and_bertsekas() -> None:
    """Evaluations until Rosen-Suzuki's value and constraints are right to six digits."""
    example, rows = fo.examples.rosen_suzuki, []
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
    print_table(["ε falls by", "with the update", "pure penalty", "saving"], rows)


def worked_example() -> None:
    problem = fo.Problem(lambda x: x, eq=lambda x: x)
    flow = fo.ExteriorFlow(tau=jnp.exp, penalty=fo.penalties.Power(4))
    path = fo.solve(problem, 1.0, flow, fo.Adaptive(rtol=1e-10), save=[1, 5, 10]).trajectory
    print_table(["t", "x(t)"], [[f"{t:g}", f"{x:.8f}"] for t, x in zip(path.t, path.x, strict=True)])


def linear_programs(T: float = 10.0) -> None:
    """The work for (31) to come within 1% of its limit, on random programs with n = 2m."""
    rows = []
    for size in (10, 100, 1000):
        runs = []
        for seed in range(3):
            rng = np.random.default_rng(seed)
            A, basic = rng.normal(size=(size // 2, size)) / size**0.5, np.arange(size) < size // 2
            b = A @ (rng.uniform(0.5, 2, size) * basic)
            c = A.T @ rng.normal(size=size // 2) + rng.uniform(0.5, 2, size) * ~basic
            # The largest curvature of P is T(‖A‖² + 1), so this step is stable.
            euler = fo.Euler(1 / (T * (np.linalg.norm(A, 2) ** 2 + 1)))

            def run(steps: int, program: tuple = (c, A, b), euler: fo.Euler = euler, **options: bool) -> fo.Solution:
                return fo.lp.primal(*program, stepping=euler, T=T, max_steps=steps, **options)

            path = run(40_000, save=True).trajectory
            errors = np.linalg.norm(path.x - path.x[-1], axis=1) / np.linalg.norm(path.x[-1])
            assert path.residuals.stationarity[-1] < 1e-3
            steps = int(path.t[np.flatnonzero(errors > 0.01)[-1]] / euler.step_sizes(0))
            runs.append((steps, steps * best_time(lambda: run(1000), repeats=2)[0] / 1000))
        steps, seconds = np.median(runs, axis=0)
        rows.append([size, f"{steps:,.0f}", f"{steps * 2 * size * size // 2:.0e}", f"{seconds:.3f}"])
    print_table(["variables", "Euler steps", "multiplications", "seconds"], rows)


if __name__ == "__main__":
    print_setting()
    for experiment in (grzegorski, kort_and_bertsekas, worked_example, linear_programs):
        experiment()
