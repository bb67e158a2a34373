"""Whole solves and their derivatives on degenerate data, against references that use no flowopt.

The data have zero, tiny and huge weights, ties, straight and steep stretches, and infinities. The
long run, from the folder `tests`: python -m fuzzing.degenerate [COUNT [FIRST_SEED]]
"""

import collections
import functools
import itertools
import sys
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from numpy.testing import assert_allclose

import flowopt as fo

SIZE, KNOTS, ROWS = 2, 6, 4
# Where a piece is active without a multiplier, a solution is accurate only to about √tol.
NEAR = 3e-4
# The tolerance is relative to the objective. Above this it no longer places the variables.
LARGE = 1e6


def _weights(rng, shape, extremes=(1e-7, 1e6, 1e11, 1e15)):
    plain = rng.integers(1, 9, shape) / 2
    odd = rng.choice([0, 0, 0, 1e-13, *extremes], shape)
    return np.where(rng.random(shape) < 0.4, odd, plain)


def _grid(rng, low, high, shape=SIZE):
    """Draw halves, which often tie, and now and then some other number."""
    halves = rng.integers(2 * low, 2 * high + 1, shape) / 2
    return np.where(rng.random(shape) < 0.6, halves, rng.uniform(low, high, shape))


def _table(rng, is_convex):
    """Draw knots and values, and the first and last knots of the finite part."""
    widths = rng.choice([0, 0.5, 1, 1, 1.5, 0.7], KNOTS - 1)
    widths[[0, 2, -1]] = 1
    slopes = rng.integers(-3, 4, KNOTS - 1) * rng.choice([1, 1, 0.1])
    rises = widths * (np.sort(slopes) if is_convex else slopes)
    knots, values = (np.append(0, np.cumsum(v)) for v in (widths, rises))
    for place in (0, -1):
        values[place] += rng.choice([0, 0, 0, 1e6, 1e15, np.inf])
    if not is_convex and widths[1:4].all() and rng.random() < 0.3:
        values[3] += rng.choice([1e6, 1e15])
    return knots, values, knots[np.isfinite(values)][[0, -1]]


def _separable(x, d):
    tables = jax.vmap(jnp.interp)(x, d["knots"], d["values"])
    hinges = jnp.maximum(x - d["b"] + d["shift"], d["shift"]) - d["shift"]
    kinks = d["abs"] * jnp.abs(x - d["a"]) + d["max"] * hinges
    return jnp.sum(tables + kinks + (x - d["aim"]) ** 2)


def _switched(x, d):
    pieces = (
        jnp.where(x < d["a"], x - d["a"], 0),
        jnp.select([x > d["b"]], [d["b"] - x]),
        (x < d["c"]) * (x - d["c"]),
        -jax.lax.map(jnp.abs, x - d["e"]),
    )
    kinks = d["abs"] * jnp.abs(x - d["b"]) + jnp.sum(d["bends"] * jnp.stack(pieces, 1), 1)
    return jnp.sum(kinks + (x - d["aim"]) ** 2)


def _draw_separable(rng):
    is_convex = rng.random() < 0.7
    tables = [_table(rng, is_convex) for _ in range(SIZE)]
    knots, values, ends = map(np.array, zip(*tables, strict=True))
    data = {"knots": knots, "values": values, "aim": _grid(rng, -1, 6)}
    data |= {name: _weights(rng, SIZE) for name in ("abs", "max")}
    data |= {name: rng.choice([1.25, 1.5, 2, 1.9], SIZE) for name in "ab"}
    data["shift"] = rng.choice([0.0, 0, 2], SIZE)
    x0 = ends[:, 0] + rng.choice([0.1, 0.5, 0.77, 0.9], SIZE) * (ends[:, 1] - ends[:, 0])
    return data, x0, (knots[:, 0], knots[:, -1]), is_convex


def _draw_switched(rng):
    data = {name: rng.integers(-2, 3, SIZE) / 2 for name in ("a", "b", "c", "e", "aim")}
    bends = rng.choice([0, 0, 1e-2, 1, 3], (SIZE, 4))
    data |= {"bends": bends, "abs": _weights(rng, SIZE, (1e-7, 1e6)) * (rng.random(SIZE) < 0.3)}
    return data, _grid(rng, -2, 2), (np.full(SIZE, -9.0), np.full(SIZE, 9.0)), False


def _exact_separable(x, d):
    pairs = itertools.pairwise(zip(d["knots"], d["values"], strict=True))
    (left, low), (right, high) = next(p for p in pairs if p[0][0] <= x <= p[1][0] > p[0][0])
    table = low + (x - left) / (right - left) * (high - low)
    return table + d["abs"] * abs(x - d["a"]) + d["max"] * max(x - d["b"], 0)


def _exact_switched(x, d):
    pieces = min(x - d["a"], 0), min(d["b"] - x, 0), min(x - d["c"], 0), -abs(x - d["e"])
    return d["abs"] * abs(x - d["b"]) + sum(d["bends"] * np.array(pieces))


def _local_minima(broken_line, d):
    """List each `(x, f)` of one variable's term exactly, from its slopes between the corners."""
    low, high = d["knots"][[0, -1]] if "knots" in d else (Fraction(-9), Fraction(9))
    corners = {low, high, *d.get("knots", ()), *(d[name] for name in "abce" if name in d)}
    corners = sorted(corner for corner in corners if low <= corner <= high)
    found, arrives_falling = [], True
    for left, right in itertools.pairwise(corners):
        slope = (broken_line(right, d) - broken_line(left, d)) / (right - left)
        rest = d["aim"] - slope / 2
        found += [left] * (arrives_falling and rest <= left) + [rest] * (left < rest < right)
        arrives_falling = rest >= right
    found += [high] * arrives_falling
    return [(x, broken_line(x, d) + (x - d["aim"]) ** 2) for x in found]


def _exact_solution(broken_line, near, data, direction, step):
    """Return the local minimum that is nearest to a point, and its objective, in fractions."""
    exact = np.vectorize(lambda v: Fraction(min(v, 1e100)), [object])
    moved = {name: exact(data[name]) + step * exact(direction[name]) for name in data}
    minima = (_local_minima(broken_line, {n: v[k] for n, v in moved.items()}) for k in range(SIZE))
    best = [min(own, key=lambda p: abs(p[0] - x)) for own, x in zip(minima, near, strict=True)]
    return np.array([*(x for x, _ in best), sum(f for _, f in best)])


def _coupled(x, d):
    misfit = d["A"] @ x - d["b"]
    worst = d["worst"] * jnp.max(jnp.abs(misfit))
    return d["abs"] @ jnp.abs(misfit) + worst + jnp.sum((x - d["aim"]) ** 2)


def _budget(x, d):
    return d["prices"] @ jnp.abs(x) - d["limit"]


def _draw_coupled(rng):
    data = {"A": rng.integers(-2, 3, (ROWS, SIZE)) * 1.0, "b": _grid(rng, -2, 2, ROWS)}
    # SLSQP and its differences cannot resolve the more extreme weights.
    data |= {"abs": _weights(rng, ROWS, ()), "worst": _weights(rng, (), ())}
    data |= {"prices": _weights(rng, SIZE, ()), "limit": _grid(rng, 1, 9, ())}
    data["aim"] = _grid(rng, -4, 4)
    return data, _grid(rng, -2, 2), (np.full(SIZE, -9.0), np.full(SIZE, 9.0)), True


def _peer_solution(near, data, direction, step):
    """Return SLSQP's solution of the quadratic program, and its objective."""
    d = {name: data[name] + step * direction[name] for name in data}
    eye = np.eye(2 * SIZE + ROWS + 1)
    x, sizes, misfits, worst = np.split(eye, np.cumsum([SIZE, SIZE, ROWS]))
    rows = [sizes - x, sizes + x, misfits - d["A"] @ x, misfits + d["A"] @ x, worst - misfits]
    rows = np.vstack([*rows, -d["prices"] @ sizes])
    shifts = np.hstack([np.zeros(2 * SIZE), d["b"], -d["b"], np.zeros(ROWS), d["limit"]])
    costs = d["abs"] @ misfits + d["worst"] * worst[0]
    found = scipy.optimize.minimize(
        lambda z: costs @ z + np.sum((x @ z - d["aim"]) ** 2),
        np.zeros(len(eye)),
        jac=lambda z: costs + 2 * (x @ z - d["aim"]) @ x,
        constraints={"type": "ineq", "fun": lambda z: rows @ z + shifts, "jac": lambda z: rows},
        method="SLSQP",
        tol=1e-15,
    ).x[:SIZE]
    misfit = np.abs(d["A"] @ found - d["b"])
    value = d["abs"] @ misfit + d["worst"] * misfit.max() + np.sum((found - d["aim"]) ** 2)
    return np.append(found, value)


Family = collections.namedtuple("Family", "objective ineq draw reference step")
_TINY = Fraction(1, 10**150)
FAMILIES = (
    Family(
        _separable, None, _draw_separable,
        functools.partial(_exact_solution, _exact_separable), _TINY,
    ),
    Family(
        _switched, None, _draw_switched, functools.partial(_exact_solution, _exact_switched), _TINY
    ),
    Family(_coupled, _budget, _draw_coupled, _peer_solution, 1e-4),
)  # fmt: skip


def _solve(family, data, x0, bounds, **options):
    problem = fo.Problem(family.objective, ineq=family.ineq, bounds=bounds)
    return fo.solve(problem, x0, args=(data,), **options)


@functools.partial(jax.jit, static_argnums=0)
def _solve_with_derivative(family, data, x0, bounds, direction):
    def answer(data):
        sol = _solve(family, data, x0, bounds)
        return jnp.append(sol.x, sol.objective), sol

    return jax.jvp(answer, (data,), (direction,), has_aux=True)[1:]


def _check_solution(family, sol, data, direction):
    """Return the reference's solution if the solve succeeded."""
    assert sol.status not in (fo.Status.UNBOUNDED, fo.Status.INFEASIBLE, fo.Status.BAD_START)
    if not sol.success:
        return None
    right = family.reference(np.asarray(sol.x), data, direction, 0)
    if abs(right[-1]) < LARGE:
        near = NEAR * max(1, abs(float(right[-1])) ** 0.5 / 100)
        assert_allclose(sol.x, right[:-1].astype(float), atol=near, err_msg="x")
    # One rounding of x shows in the objective, if that has a steep kink there.
    atol = 1e-6 + min(1e-15 * data["abs"].max(), 1e-3)
    assert_allclose(sol.objective, float(right[-1]), rtol=1e-6, atol=atol, err_msg="objective")
    return right


def _direction(rng, data):
    direction = {name: rng.normal(size=np.shape(value)) for name, value in data.items()}
    if "knots" in data:
        # A knot that is given twice stays so, and the first and the last are also the bounds.
        knots, shifts = data["knots"], direction["knots"]
        direction["knots"] = np.sin(5 * knots + shifts[:, :1]) * (knots % knots[:, -1:] > 0)
        direction["values"] = np.sin(5 * knots + shifts[:, 1:2])
        # The shift cancels, and beside the largest weight its rounding alone is about 0.1.
        direction["shift"] *= data["max"] < 1e15 / 2
    return direction


def check_degenerate(seed, is_traced=True):
    """Solve one random problem on the host and, if `is_traced`, with its derivative under `jit`.

    A wrong answer raises. The result says whether the solves succeeded, and whether the reference
    had a derivative to compare.
    """
    family, rng = FAMILIES[seed % len(FAMILIES)], np.random.default_rng(seed)
    data, x0, bounds, is_convex = family.draw(rng)
    direction = _direction(rng, data)
    sol = _solve(family, data, x0, bounds, compile=False)
    if _check_solution(family, sol, data, direction) is None:
        return "unsolved, convex" if is_convex else "unsolved"
    if not is_traced:
        return "solved"
    if family.step != _TINY:
        # The reference needs weights that stay positive, so these move only upwards.
        small = {name: data[name] < 1e-3 for name in ("abs", "worst", "prices")}
        upwards = {name: np.zeros_like(value) for name, value in direction.items()}
        upwards |= {name: np.abs(direction[name]) * small[name] for name in ("abs", "worst")}
        direction |= {name: direction[name] * ~small[name] for name in small}
        slope = _solve_with_derivative(family, data, x0, bounds, upwards)[0][-1]
        ends = [family.reference(x0, data, upwards, s)[-1] for s in (0, family.step / 10)]
        assert_allclose(slope, (ends[1] - ends[0]) / (family.step / 10), atol=1e-2, rtol=1e-2)
    slopes, sol = _solve_with_derivative(family, data, x0, bounds, direction)
    if (right := _check_solution(family, sol, data, direction)) is None:
        return "unsolved, convex" if is_convex else "unsolved"
    if abs(right[-1]) >= LARGE:
        return "solved"
    ahead, behind, *wide = (
        ((family.reference(right[:-1], data, direction, step) - right) / step).astype(float)
        for size in (family.step, type(family.step)(1e-3))
        for step in (size, -size)
    )
    # Kinks that tie, or a piece that is weak or nearly so, leave the solution with no derivative.
    is_smooth = all(np.allclose(ahead, other, rtol=2e-2, atol=2e-2) for other in wide)
    # Where three pieces tie, x is their median, whose slopes agree both ways but do not add up.
    parts = ({n: v * ((n == "a") == own) for n, v in direction.items()} for own in (True, False))
    total = sum(family.reference(right[:-1], data, part, family.step) - right for part in parts)
    is_smooth &= np.allclose(ahead, (total / family.step).astype(float), rtol=2e-2, atol=2e-2)
    if not (is_smooth and np.allclose(ahead, behind, rtol=1e-14, atol=2e-3)):
        sides = np.array([ahead[-1], behind[-1], *(other[-1] for other in wide)])
        between = np.clip(slopes[-1], sides.min(), sides.max())
        assert_allclose(slopes[-1], between, rtol=1e-2, atol=1e-2, err_msg="one-sided derivatives")
        return "solved"
    assert_allclose(slopes, (ahead + behind) / 2, rtol=5e-3, atol=5e-3, err_msg="derivative")
    return "differentiated"


if __name__ == "__main__":
    import conftest  # noqa: F401  (It sets XLA's flags, for quick compiling.)

    jax.config.update("jax_enable_x64", True)
    count, first = [*map(int, sys.argv[1:]), *(3000, 0)[len(sys.argv) - 1 :]]
    tally = collections.Counter()
    for seed in range(first, first + count):
        try:
            result = check_degenerate(seed)
        except AssertionError as error:
            result = "wrong"
            print(f"Seed {seed}: {error}", flush=True)
        tally[FAMILIES[seed % len(FAMILIES)].objective.__name__.strip("_"), result] += 1
    print(*(f"{name}, {result}: {n}" for (name, result), n in sorted(tally.items())), sep="\n")
    sys.exit(any(result == "wrong" for _, result in tally))
