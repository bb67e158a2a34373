"""A large dense problem beside IPOPT, and explicit steps at scale: python -m benchmarks.large"""

import multiprocessing

import casadi
import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import flowopt as fo

from .peers import IPOPT
from .timing import best_time, peak_gigabytes, print_setting, print_table, timed

jax.config.update("jax_enable_x64", True)


def dense(size: int = 1000, count: int = 500) -> None:
    """A convex quadratic program, with half of its constraints equalities."""
    rng = np.random.default_rng(0)
    root, A = rng.normal(size=(size, size)), rng.normal(size=(count, size)) / size**0.5
    H, c, half = root @ root.T / size + np.eye(size), rng.normal(size=size), count // 2
    b = A @ rng.normal(size=size) + np.repeat([0, 0.1], half)
    problem = fo.Problem(
        lambda x, H, c, A, b: x @ H @ x / 2 + c @ x,
        lambda x, H, c, A, b: A[:half] @ x - b[:half],
        lambda x, H, c, A, b: A[half:] @ x - b[half:],
    )
    first, _ = timed(lambda: fo.solve(problem, np.zeros(size), args=(H, c, A, b)))
    ours, sol = best_time(lambda: fo.solve(problem, np.zeros(size), args=(H, c, A, b)), repeats=2)
    rows = [["flowopt", int(sol.steps), f"{ours:.2f}", "1", f"{first:.1f}"]]

    x, p, weight, y = (casadi.MX.sym("v", n) for n in (size, 0, 1, count))
    f, g = casadi.bilin(casadi.DM(H), x, x) / 2 + casadi.dot(c, x), casadi.mtimes(A, x)
    constants = {
        "hess_lag": casadi.Function("hess_lag", [x, p, weight, y], [weight * casadi.triu(H)]),
        "jac_g": casadi.Function("jac_g", [x, p], [g, casadi.MX(casadi.DM(A))]),
    }
    once = dict.fromkeys(("hessian_constant", "jac_c_constant", "jac_d_constant"), "yes")
    for name, extra in (
        ("IPOPT", {}),
        ("IPOPT with Mehrotra's steps", {"mehrotra_algorithm": "yes"}),
    ):
        options = constants | {"ipopt": IPOPT | once | extra, "print_time": False}
        solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "f": f, "g": g}, options)
        low = np.concatenate([b[:half], np.full(half, -np.inf)])
        theirs, found = best_time(lambda s=solver, low=low: s(x0=0, lbg=low, ubg=b), repeats=1)
        assert sol.success and np.isclose(float(found["f"]), sol.objective, rtol=1e-6)
        rows.append(
            [name, solver.stats()["iter_count"], f"{theirs:.2f}", f"{theirs / ours:.1f}", ""]
        )
    print_table("large.dense", ["solver", "steps", "warm, s", "time ratio", "first call, s"], rows)


_EXPLICIT = {
    "exterior, Euler": (fo.ExteriorFlow(), fo.Euler(0.01)),
    "max-min, Tsit5": (fo.MaxMinFlow(10.0), fo.Adaptive(diffrax.Tsit5(), rtol=1e-3)),
    "feasibility, Euler": (fo.FeasibilityFlow(), fo.Euler(0.01)),
}


def _explicit(name: str, size: int) -> tuple[float, float]:
    problem = fo.Problem(lambda x: jnp.sum((x - 1) ** 2), ineq=lambda x: x**2 + jnp.roll(x, 1) - 1)
    x0 = jnp.asarray(np.random.default_rng(0).normal(size=size))
    seconds, sol = best_time(
        lambda: fo.solve(problem, x0, *_EXPLICIT[name], max_steps=30), repeats=2
    )
    assert sol.steps == 30
    return seconds / 30, peak_gigabytes()


def explicit() -> None:
    rows = []
    for name in _EXPLICIT:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            (small, _), (large, memory) = pool.starmap(_explicit, [(name, 10**5), (name, 10**6)])
        rows.append([name, f"{large * 1e3:.0f}", f"{large / small:.0f}", f"{memory:.1f}"])
    print_table(
        "large.explicit",
        ["flow and stepping", "ms a step", "over 100,000 variables", "peak GB"],
        rows,
    )


if __name__ == "__main__":
    print_setting()
    dense()
    explicit()
