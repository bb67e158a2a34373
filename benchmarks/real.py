"""Models of real size beside IPOPT, on one core: python -m benchmarks.real [--parts ...]"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import flowopt as fo

from . import models
from .timing import (
    best_time,
    in_new_process,
    peak_gigabytes,
    print_table,
    run_parts,
    timed,
)

jax.config.update("jax_enable_x64", True)

SIZES = {
    "chain": 12800, "rocket": 3200, "robot": 1600, "cam": 1600, "beam": 1000, "torsion": 200,
    "heating": 100, "portfolio": 5000, "grid": 1354, "electrons": 50, "surface": 100,
}  # fmt: skip
MESHES = 100, 200, 400, 800, 1600, 3200


def _is_right(model: Any, solution: fo.Solution, reference: float) -> bool:
    """Feasible, and no worse than IPOPT's answer or, at another local solution, close to it."""
    objective, violation = models.check(model, solution.x)
    close = objective <= reference + 1e-4 * max(1, abs(reference))
    return bool(solution.success) and violation <= 1e-8 and close


def _race(name: str) -> list[Any]:
    model = getattr(models, name)(SIZES[name])
    solve = models.with_flowopt(model)
    first, _ = timed(solve)
    warm, solution = best_time(solve, repeats=3)
    built, ipopt = timed(lambda: models.with_ipopt(model))
    theirs, (found, stats) = best_time(ipopt, repeats=3)
    assert stats["success"] and _is_right(model, solution, float(found["f"]))
    steps = int(solution.steps), stats["iter_count"]
    return [len(model.x0), *steps, warm, theirs, first, built + theirs]


def speed() -> None:
    rows, ratios = [], []
    for name, size in SIZES.items():
        variables, steps, iterations, *seconds = in_new_process(_race, name)
        ratios.append([seconds[1] / seconds[0], seconds[3] / seconds[2]])
        figures = [f"{value:.2f}" for value in seconds], [f"{value:.1f}" for value in ratios[-1]]
        rows.append([
            f"`{name}({size})`", f"{variables:,}", f"{steps} ({iterations})",
            "{} ({})".format(*figures[0][:2]), figures[1][0],
            "{} ({})".format(*figures[0][2:]), figures[1][1],
        ])  # fmt: skip
    warm, first = np.exp(np.mean(np.log(ratios), axis=0))
    rows.append(["geometric mean", "", "", "", f"{warm:.2f}", "", f"{first:.2f}"])
    header = "model|variables|steps (IPOPT)|warm s (IPOPT)|× IPOPT|first call s (IPOPT)|× IPOPT"
    print_table("real.speed", header.split("|"), rows)


def meshes() -> None:
    def steps(name: str, size: int) -> str:
        model = getattr(models, name)(size)
        solution, (found, stats) = models.with_flowopt(model)(), models.with_ipopt(model)()
        assert _is_right(model, solution, float(found["f"]))
        return f"{int(solution.steps)} ({stats['iter_count']})"

    names = "chain", "cam", "robot", "rocket"
    rows = ([f"`{name}`", *(steps(name, size) for size in MESHES)] for name in names)
    print_table("real.meshes", ["steps (IPOPT) at size", *MESHES], rows)


def _brake(intervals: int) -> tuple[fo.Problem, dict[str, np.ndarray]]:
    """Bryson and Denham's problem: turn a mass back within a given `room`, for the least effort.

    For a room of at most 1/6 the least effort is 4/(9 room).
    """

    def dynamics(z: dict[str, Any], room: Any) -> tuple[Any, ...]:
        q, v, h = z["q"], z["v"], 1 / intervals
        ends = jnp.stack([q[0], q[-1], v[0] - 1, v[-1] + 1])
        return jnp.diff(q) - h * (v[1:] + v[:-1]) / 2, jnp.diff(v) - h * z["u"], ends

    problem = fo.Problem(
        lambda z, room: jnp.mean(z["u"] ** 2) / 2, dynamics, lambda z, room: z["q"] - room
    )
    return problem, {name: np.zeros(intervals + (name != "u")) for name in "qvu"}


def _grown(intervals: int) -> list[Any]:
    solve = functools.partial(fo.solve, *_brake(intervals), args=(1 / 9,))
    seconds, solution = best_time(solve, repeats=2)
    assert solution.success
    error = abs(float(solution.objective) / 4 - 1)
    return [int(solution.steps), seconds / int(solution.steps), peak_gigabytes(), error]


def growth() -> None:
    sizes = 1_000, 10_000, 100_000
    runs = [in_new_process(_grown, intervals) for intervals in sizes]
    rows = [
        [f"{3 * n + 2:,}", steps, f"{step * 1e3:.1f}", f"{step / runs[1][1]:.1f}",
         f"{peak:.2f}", f"{error:.0e}"]
        for n, (steps, step, peak, error) in zip(sizes, runs, strict=True)
    ]  # fmt: skip
    header = "variables|steps|ms a step|over that of 30,002|peak GB|error in the objective"
    print_table("real.growth", header.split("|"), rows)


def gradient() -> None:
    problem, x0 = _brake(6_666)

    def effort(room: Any) -> Any:
        return jnp.mean(fo.solve(problem, x0, args=(room,)).x["u"] ** 2) / 2

    seconds = []
    for function in (effort, jax.jit(effort), jax.jit(jax.grad(effort))):
        least, slope = best_time(functools.partial(function, 1 / 9), repeats=3)
        seconds.append(least)
    row = [*(f"{value:.2f}" for value in seconds), f"{abs(slope / -36 - 1):.0e}"]
    header = "20,000 variables: solve, s|under `jit`|with its gradient|error in the gradient"
    print_table("real.gradient", header.split("|"), [row])


if __name__ == "__main__":
    # A new process inherits the peak memory of this one, so those that measure it come early.
    run_parts(__doc__, speed, growth, meshes, gradient)
