"""The papers' flows on a large chain, and on a flow that is not stiff: python -m benchmarks.scale

Each run on the chain is the first call in a new process, so its time includes compiling.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate

import flowopt as fo

from .timing import format_power, in_new_process, print_setting, print_table, timed, use_one_core

jax.config.update("jax_enable_x64", True)

METHODS = {
    "default": (None, None),
    "`ProjectedFlow`": (fo.ProjectedFlow(), None),
    "`NewtonFlow`": (fo.NewtonFlow(), None),
    "`ExteriorFlow`, `Staged`": (fo.ExteriorFlow(), fo.Staged()),
    "`MultiplierFlow`, `Staged`": (fo.MultiplierFlow(), fo.Staged()),
    "`ExponentialFlow`, `Staged`": (fo.ExponentialFlow(), fo.Staged()),
    "`MorrisonFlow`": (fo.MorrisonFlow(0.0), None),
    "`ExteriorFlow`": (fo.ExteriorFlow(), None),
    "`ExponentialFlow`": (fo.ExponentialFlow(), None),
    "`MultiplierFlow`": (fo.MultiplierFlow(), None),
    "`MaxMinFlow`": (fo.MaxMinFlow(), None),
}
SECONDS, ROUNDS = 60, 10
ROWS, COLUMNS, END = 30, 6, 5.0


def chain(size: int) -> fo.Problem:
    """Each variable is drawn to a wave and to its neighbours, and shares a disc with the next."""
    wave = 1.5 * np.sin(np.arange(size) / 7)
    return fo.Problem(
        lambda x: jnp.sum((x - wave) ** 2) / 2 + jnp.sum(jnp.diff(x) ** 2) / 2,
        ineq=lambda x: x**2 + jnp.append(x[1:], 0) ** 2 - 1,
    )


def on_the_chain(name: str, size: int) -> tuple[float, str, int, float, np.ndarray]:
    method, problem = METHODS[name], chain(size)
    seconds, sol = timed(lambda: fo.solve(problem, np.zeros(size), *method, max_seconds=SECONDS))
    return seconds, sol.status.name, int(sol.steps), float(sol.objective), np.asarray(sol.x)


def chain_table(size: int) -> None:
    runs = {name: in_new_process(on_the_chain, name, size) for name in METHODS}
    default, *_, optimum, best = runs["default"]
    rows = []
    for name, (seconds, status, steps, objective, x) in runs.items():
        errors = abs(objective / optimum - 1), np.abs(x - best).max()
        row = [name, f"`{status}`", f"{steps:,}", f"{seconds:.1f}", f"{seconds / default:.0f}"]
        rows.append(row + ["" if name == "default" else format_power(error) for error in errors])
    header = "flow|status|steps|s|× the default|error in F|error in x"
    print_table("scale.chain", header.split("|"), rows)


def cpu_timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = jax.block_until_ready(function())
    return time.process_time() - start, result


def brockett_table() -> None:
    """Minimise trace(XᵀAXN)/2 over XᵀX = I, beside RK45 on the same field in NumPy."""
    random = np.random.default_rng(0)
    A = random.normal(size=(ROWS, ROWS))
    A, N = (A + A.T) / 2, np.arange(1.0, COLUMNS + 1)[None]
    start, upper = np.linalg.qr(random.normal(size=(ROWS, COLUMNS)))[0], np.triu_indices(COLUMNS)
    problem = fo.Problem(
        lambda X: jnp.sum(X * (A @ X) * N) / 2, eq=lambda X: (X.T @ X - np.eye(COLUMNS))[upper]
    )

    def field(t: float, flat: np.ndarray) -> np.ndarray:
        X = flat.reshape(start.shape)
        gradient = A @ X * N
        inner = X.T @ gradient
        return (X @ (inner + inner.T) / 2 - gradient).ravel()

    def by_scipy(rtol: float) -> np.ndarray:
        path = scipy.integrate.solve_ivp(field, (0, END), start.ravel(), rtol=rtol, atol=rtol / 100)
        return path.y[:, -1].reshape(start.shape)

    def by_flowopt(solver: Any) -> Any:
        return lambda: fo.solve(problem, start, fo.ProjectedFlow(), fo.Adaptive(solver), t1=END).x

    runs = {
        "SciPy's RK45": lambda: by_scipy(1e-6),
        "default": by_flowopt(None),
        "`Tsit5`": by_flowopt(diffrax.Tsit5()),
        "`Rodas4`": by_flowopt(fo.Rodas4()),
    }
    # In turns, so that a busy spell of the machine slows them all alike.
    rounds = [{name: cpu_timed(run) for name, run in runs.items()} for _ in range(ROUNDS)]
    found = {name: min((turn[name] for turn in rounds), key=lambda r: r[0]) for name in runs}
    reference = by_scipy(1e-11)
    peer = found["SciPy's RK45"][0]
    rows = [
        [
            name,
            f"{seconds * 1e3:.1f}",
            f"{seconds / peer:.1f}",
            format_power(np.abs(x - reference).max()),
        ]
        for name, (seconds, x) in found.items()
    ]
    print_table("scale.brockett", ["Brockett's flow", "ms", "× RK45", "error"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=20_000, help="of the chain")
    size = parser.parse_args().size
    print_setting()
    chain_table(size)
    # Importing this module starts JAX's threads, so the new process must inherit the one core.
    use_one_core()
    in_new_process(brockett_table)


if __name__ == "__main__":
    main()
