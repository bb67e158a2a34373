"""Tracking, and a large stiff trajectory, on one core: python -m benchmarks.following"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.sparse

import flowopt as fo

from .timing import best_time, print_setting, print_table, timed, use_one_core

jax.config.update("jax_enable_x64", True)


def frontier(assets: int = 30, points: int = 200) -> None:
    """The long-only portfolios of least risk for each expected return."""
    rng = np.random.default_rng(0)
    loadings, returns = rng.normal(size=(assets, 4)) / 10, rng.uniform(0.02, 0.15, assets)
    risk = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, assets))
    problem = fo.Problem(
        lambda x, t: x @ risk @ x, lambda x, t: [x.sum() - 1, returns @ x - t], bounds=(0, None)
    )
    x0, times = np.full(assets, 1 / assets), np.linspace(0.08, 0.14, points)
    path, last, steps = fo.track(problem, x0, times), None, 0
    for t, x in zip(times, np.asarray(path.trajectory.x), strict=True):
        last = fo.solve(problem, x0, args=(t,), warm_start=last)
        assert last.success and np.allclose(last.x, x, atol=1e-4)
        steps += int(last.steps)
    row = [int(path.steps), steps, f"{int(path.steps) / steps:.2f}"]
    print_table(
        "following.frontier", ["Newton steps of `track`", "of warm-started solves", "ratio"], [row]
    )


def obstacle(side: int = 142, end: float = 12.0, error: float = 1e-3) -> None:
    """A loaded membrane sinks onto a floor, by the exterior flow with τ = exp(t)."""
    floor, load, size = -0.02, 1.0, side**2
    tension = (side + 1) ** 2 / 100

    def energy(u: Any) -> Any:
        padded = jnp.pad(u.reshape(side, side), 1)
        stretch = sum(jnp.sum(jnp.diff(padded, axis=axis) ** 2) for axis in (0, 1))
        return tension * stretch / 2 + load * u.sum() / 10

    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    stiffness = tension * scipy.sparse.kronsum(line, line, format="csc")

    def field(t: float, u: np.ndarray) -> np.ndarray:
        return np.exp(t) * np.maximum(floor - u, 0) - stiffness @ u - load / 10

    def jacobian(t: float, u: np.ndarray) -> Any:
        return -(stiffness + scipy.sparse.diags_array(np.exp(t) * (u < floor))).tocsc()

    problem, u0 = fo.Problem(energy, bounds=(floor, None)), np.zeros(size)
    flow, times = fo.ExteriorFlow(fo.schedules.Exponential()), np.linspace(0, end, 13)

    def ours(rtol: float) -> np.ndarray:
        sol = fo.solve(problem, u0, flow, fo.Adaptive(rtol=rtol), save=times, progress=False)
        return np.asarray(sol.trajectory.x)

    def bdf(rtol: float) -> np.ndarray:
        options: dict[str, Any] = {"jac": jacobian, "rtol": rtol, "atol": rtol / 100}
        return scipy.integrate.solve_ivp(field, (0, end), u0, "BDF", times, **options).y.T

    reference, rows = bdf(1e-6), []
    for name, run in (("flowopt", ours), ("SciPy's BDF", bdf)):
        for rtol in 10 ** -np.arange(2, 7, 0.5):
            _, path = timed(functools.partial(run, rtol))
            if (found := np.abs(path - reference).max() / -floor) <= error:
                break
        seconds, _ = best_time(functools.partial(run, rtol), repeats=1)
        rows.append([name, f"{rtol:.0e}", f"{found:.0e}", f"{seconds:.1f}"])
    print_table(
        "following.obstacle", [f"obstacle of {size:,} variables", "rtol", "error", "s"], rows
    )


if __name__ == "__main__":
    use_one_core()
    print_setting()
    frontier()
    obstacle()
