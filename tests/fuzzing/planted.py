"""Random problems whose truth is planted: a KKT point, a root, a Farkas certificate or a ray.

No answer comes from a solver. An outcome is right, missed (a failure that claims nothing), or false
(`OPTIMAL`, `INFEASIBLE` or `UNBOUNDED` against the truth). Each problem is convex or monotone, so
a local verdict is a global one. From the folder `tests`: python -m fuzzing.planted [COUNT [SEED]]
"""

import collections
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import flowopt as fo

N, EQUALITIES, ROWS, LINKS = 8, 3, 10, 400


def objective(x, d):
    return d["c"] @ x + d["q"] @ x**2 / 2


def equalities(x, d):
    return d["A"] @ x - d["b"]


def inequalities(x, d):
    return d["G"] @ x + d["W"] @ x**2 / 2 - d["h"]


def monotone(x, d):
    return d["rows"] * (d["A"] @ x + d["cubic"] * x**3 + jnp.arctan(d["steep"] * x) - d["b"])


def links(x, d):
    return jnp.append(x[0] - 1, x[1:] - d["growth"] * x[:-1])


CONVEX = fo.Problem(objective, equalities, inequalities)
BOXED = fo.Problem(objective, equalities, inequalities, bounds=(-1, 1))
SYSTEM = fo.Problem(None, monotone)
CHAIN = fo.Problem(lambda x, d: x[-1] / d["last"], links, lambda x, d: x[-1] - d["cap"])


class Case(NamedTuple):
    """The truth is the optimal value, or the status."""

    data: dict
    start: np.ndarray
    truth: float | fo.Status


def power(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def around(rng, x, A, G, W, q, active, push=0.0):
    """Return the case in which x is a KKT point, with the first rows active."""
    y, u = rng.normal(size=len(A)), rng.uniform(0.5, 2, len(G)) * (np.arange(len(G)) < active)
    c = -(q * x + A.T @ y + (G + W * x).T @ u + push)
    h = G @ x + W @ x**2 / 2 + (u == 0) * rng.uniform(0.1, 1, len(G)) * (abs(G) @ abs(x))
    data = {"c": c, "q": q, "A": A, "b": A @ x, "G": G, "W": W, "h": h}
    return Case(data, np.zeros(N), objective(x, data))


def plain(rng, curved=1.0):
    x, A, G = rng.normal(size=N), rng.normal(size=(EQUALITIES, N)), rng.normal(size=(ROWS, N))
    return around(rng, x, A, G, curved * rng.random((ROWS, N)), rng.random(N), 3)


def chain(rng):
    """Each variable is a multiple of the one before, and the last is up to 1e7."""
    factors = rng.dirichlet(np.ones(N - 1)) * rng.uniform(1, 7)
    x, A = 10 ** np.r_[0, np.cumsum(factors)], np.eye(N) - np.diag(10**factors, -1)
    data = {"c": 1 / x, "q": np.zeros(N), "A": A, "b": np.eye(N)[0]}
    return Case(data | {"G": -np.eye(N), "W": 0 * A, "h": np.zeros(N)}, np.ones(N), N)


def near_parallel(rng):
    """The equalities have a condition number of up to 1e7, and solutions far from the start."""
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for n in (EQUALITIES, N))
    least = power(rng, -7, -1)
    A = left * np.geomspace(1, least, EQUALITIES) @ right[:EQUALITIES]
    x, G = rng.normal(size=N) + right[EQUALITIES - 1] * least**-0.7, rng.normal(size=(ROWS, N))
    return around(rng, x, A, G, 0 * G, np.full(N, least), 0)


def wedge(rng):
    """The vertex of a linear program lies at the tip of a thin wedge, up to 1e6 away."""
    thin, G = power(rng, -6, -1), rng.normal(size=(ROWS, N))
    G[1] = -G[0] + thin * G[1]
    x = np.linalg.solve(G[:N], rng.random(N))
    return around(rng, x, np.zeros((0, N)), G, 0 * G, np.zeros(N), N, (G[0] + G[1]) / thin)


def units(rng):
    """Variables and rows have units from 1e-6 to 1e6, which the start shows."""
    (d, _, least), size = plain(rng), power(rng, -6, 6, N)
    e, r = power(rng, -6, 6, (EQUALITIES, 1)), power(rng, -6, 6, (ROWS, 1))
    data = {"c": d["c"] / size, "q": d["q"] / size**2, "A": e * d["A"] / size}
    data |= {"b": e[:, 0] * d["b"], "G": r * d["G"] / size, "W": r * d["W"] / size**2}
    return Case(data | {"h": r[:, 0] * d["h"]}, size * rng.uniform(0.5, 2, N), least)


def conflict(rng):
    """The first four rows cannot hold together, by a margin from 1e-3 to 10."""
    (data, start, _), y = plain(rng, curved=0), rng.uniform(0.5, 2, 3)
    data["G"][3], data["h"][3] = -y @ data["G"][:3], -y @ data["h"][:3] - power(rng, -3, 1)
    return Case(data, start, fo.Status.INFEASIBLE)


def ray(rng):
    x, way, c = rng.normal(size=(3, N))
    A, G = rng.normal(size=(EQUALITIES, N)), rng.normal(size=(ROWS, N))
    A, G = A - np.outer(A @ way, way) / (way @ way), -G * np.sign(G @ way)[:, None]
    data = {"c": -c * np.sign(c @ way), "q": np.zeros(N), "A": A, "b": A @ x}
    return Case(data | {"G": G, "W": 0 * G, "h": G @ x + 1}, np.zeros(N), fo.Status.UNBOUNDED)


def on_bounds(rng):
    """Up to three variables end on a bound, with multipliers from 1e-3 to 1e3."""
    x, A, G = rng.uniform(-1, 1, N), rng.normal(size=(EQUALITIES, N)), rng.normal(size=(ROWS, N))
    side = np.where(np.arange(N) < rng.integers(4), np.sign(x), 0)
    x, q = np.where(side, side, x), rng.random(N) * rng.integers(2)
    return around(rng, x, A, G, rng.random((ROWS, N)), q, 2, side * power(rng, -3, 3, N))


def beyond_bounds(rng):
    """One row cannot hold anywhere in the box, by a margin from 1e-3 to 10."""
    data, start, _ = on_bounds(rng)
    data["h"][-1] = -abs(data["G"][-1]).sum() - power(rng, -3, 1)
    return Case(data, start, fo.Status.INFEASIBLE)


def root(rng):
    """The Jacobian is never singular, its rows differ by up to 1e6, and the start is far."""
    skew, x = rng.normal(size=(N, N)), rng.normal(size=N) * power(rng, -1, 1)
    data = {"A": skew - skew.T + power(rng, -4, 0) * np.eye(N), "b": 0.0, "rows": 1.0}
    data |= {"cubic": power(rng, -3, 0, N), "steep": power(rng, -1, 1, N)}
    data |= {"b": np.asarray(monotone(x, data)), "rows": power(rng, -3, 3, N)}
    return Case(data, 10 * rng.normal(size=N), 0.0)


def sparse_chain(rng):
    """A long chain grows by up to 1e6. Half the time its end is capped too low."""
    growth = 10 ** (rng.dirichlet(np.ones(LINKS - 1)) * rng.uniform(0, 6))
    last, fits = growth.prod(), rng.random() < 0.5
    data = {"growth": growth, "last": last, "cap": last * (2 if fits else 0.5)}
    return Case(data, np.zeros(LINKS), 1.0 if fits else fo.Status.INFEASIBLE)


class Family(NamedTuple):
    """It `survives_rounding` if its data keep their truth in float32."""

    draw: Callable[[np.random.Generator], Case]
    problem: fo.Problem = CONVEX
    survives_rounding: bool = True


FAMILIES = {
    family.draw.__name__: family
    for family in (
        Family(plain),
        Family(chain),
        Family(near_parallel, survives_rounding=False),
        Family(wedge, survives_rounding=False),
        Family(units),
        Family(conflict),
        Family(ray),
        Family(on_bounds, BOXED),
        Family(beyond_bounds, BOXED),
        Family(root, SYSTEM),
        Family(sparse_chain, CHAIN),
    )
}


def outcome(status, value, truth, tolerance):
    if status not in (fo.Status.OPTIMAL, fo.Status.INFEASIBLE, fo.Status.UNBOUNDED):
        return "missed"
    if isinstance(truth, fo.Status):
        return "right" if status is truth else "false"
    is_near = abs(value - truth) <= tolerance * max(abs(truth), 1)
    return "right" if status is fo.Status.OPTIMAL and is_near else "false"


def tally(name, count, seed=0, *, in_batch=False, dtype=np.float64, flow=None, **options):
    """Solve `count` problems of a family, print each false outcome, and count all the outcomes."""
    draw, problem, _ = FAMILIES[name]
    cases = [draw(np.random.default_rng([seed, k])) for k in range(count)]
    inputs = jax.tree.map(lambda v: np.asarray(v, dtype), [case[:2] for case in cases])
    if in_batch:
        data, starts = jax.tree.map(lambda *each: np.stack(each), *inputs)
        sols = fo.solve_batch(problem, starts, flow, args=(data,), progress=False, **options)
        ends = zip(map(fo.Status, np.asarray(sols.status)), np.asarray(sols.objective), strict=True)
    else:
        sols = [fo.solve(problem, x0, flow, args=(data,), **options) for data, x0 in inputs]
        ends = [(sol.status, sol.objective) for sol in sols]
    counts, tolerance = collections.Counter(), 1e-3 if dtype == np.float64 else 1e-2
    for k, ((status, value), case) in enumerate(zip(ends, cases, strict=True)):
        counts[found := outcome(status, value, case.truth, tolerance)] += 1
        if found == "false":
            print(f"{name} [{seed}, {k}]: {status.name} at {value}, and not {case.truth!r}")
    return counts


def is_reliable(counts):
    return not counts["false"] and counts["right"] >= 0.97 * counts.total()


OTHER_FLOWS = [fo.ExteriorFlow(), fo.MultiplierFlow(), fo.SafeGradientFlow()]
FLOW_STEPS = 2000
# Small problems are so quick in a batch that this many times more of them can seek rare faults.
LARGE_BATCH = 40


def main(count=10_000, seed=0):
    """The default solver gets `count` problems singly, in batches and in float32."""
    jax.config.update("jax_enable_x64", True)
    each, fails = -(-count // len(FAMILIES)), False
    rounded = [name for name, family in FAMILIES.items() if family.survives_rounding]
    small = [name for name, family in FAMILIES.items() if family.problem is not CHAIN]
    ways = {"singly": (FAMILIES, each, {}), "in batches": (FAMILIES, each, {"in_batch": True})}
    ways["in large batches"] = (small, LARGE_BATCH * each, {"in_batch": True})
    ways["in float32"] = (rounded, each, {"in_batch": True, "dtype": np.float32})
    for flow in OTHER_FLOWS:
        options = {"in_batch": True, "flow": flow, "max_steps": FLOW_STEPS}
        ways[type(flow).__name__] = (small, -(-each // 10), options)
    for way, (names, size, options) in ways.items():
        counts = {name: tally(name, size, seed, **options) for name in names}
        total = sum(counts.values(), collections.Counter())
        missed = {name: c["missed"] for name, c in counts.items() if c["missed"]}
        print(f"{way}: {dict(total)}; missed {missed}", flush=True)
        # Only the default solver in float64 must also reach a verdict.
        fails |= not is_reliable(total) if options.keys() <= {"in_batch"} else total["false"] > 0
    return fails


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
