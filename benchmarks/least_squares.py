"""Fits by `LeastSquares`, against SciPy's `least_squares` with JAX's Jacobian.

    python -m benchmarks.least_squares [--parts large many memory]

SciPy gets compiled residuals and Jacobians, and the faster of its dense methods that reach the
minimum, at its default tolerances, which are looser than flowopt's. With `QUICK=1` every part is a
tenth of the size.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import flowopt as fo

from .timing import best_time, in_new_process, peak_gigabytes, print_table, run_parts, timed

jax.config.update("jax_enable_x64", True)

SHRINK = 10 if os.environ.get("QUICK") == "1" else 1
POINTS, FITS, PEAKS = 50_000 // SHRINK, 10_000 // SHRINK, 6
# SciPy is timed on this many of the small fits.
SAMPLE = 200
METHODS = "trf", "lm"
# A method that has strayed into another valley would crawl along it for minutes.
MOST_EVALUATIONS = 40


def peaks_by_axis(p, t, y):
    height, centre, width = p.reshape(PEAKS, 3).T
    return jnp.sum(height * jnp.exp(-(((t[:, None] - centre) / width) ** 2) / 2), axis=1) - y


def peaks_in_turn(p, t, y):
    """Return the same residuals, in the form for which XLA's Jacobian is quickest."""
    peaks = (p[k : k + 3] for k in range(0, 3 * PEAKS, 3))
    return sum(q[0] * jnp.exp(-(((t - q[1]) / q[2]) ** 2) / 2) for q in peaks) - y


def spectrum(points):
    """Return a start within a tenth of the truth, and the data."""
    rng, t = np.random.default_rng(0), np.linspace(0, 10, points)
    columns = rng.uniform(1, 3, PEAKS), np.linspace(1, 9, PEAKS), rng.uniform(0.3, 0.6, PEAKS)
    truth = np.column_stack(columns).ravel()
    y = peaks_in_turn(truth, t, 0) + 0.05 * rng.normal(size=points)
    return truth * rng.uniform(0.9, 1.1, truth.size), (jnp.asarray(t), y)


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y


def peer(residuals, method):
    """Return SciPy's solver, as a function of the start and the data."""
    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    return lambda x0, args: scipy.optimize.least_squares(
        lambda x: np.array(values(x, *args)),
        x0,
        lambda x: np.array(jacobian(x, *args)),
        method=method,
        x_scale="jac",
        max_nfev=MOST_EVALUATIONS,
    )


def large():
    x0, args = spectrum(POINTS)

    def row(name, residuals):
        problem = fo.Problem(fo.LeastSquares(residuals))
        first, _ = timed(lambda: fo.solve(problem, x0, args=args))
        ours, sol = best_time(lambda: fo.solve(problem, x0, args=args), 3)
        solvers = {method: peer(residuals, method) for method in METHODS}
        times = {m: best_time(lambda s=s: s(x0, args).cost, 2) for m, s in solvers.items()}
        arrived = [m for m, (_, cost) in times.items() if cost <= sol.objective * (1 + 1e-6)]
        method = min(arrived, key=lambda method: times[method][0])
        theirs, cost = times[method]
        assert sol.success and sol.objective <= cost * (1 + 1e-9)
        seconds = f"{first:.1f}", f"{ours:.3f}", f"{theirs:.3f} ({method})"
        return name, int(sol.steps), *seconds, f"{theirs / ours:.1f}"

    models = {"summed along an axis": peaks_by_axis, "added in turn": peaks_in_turn}
    header = f"{PEAKS} peaks, {POINTS:,} points", "steps", "first, s", "warm, s", "SciPy, s"
    print_table(
        "least_squares.large", (*header, "speed-up"), (row(*pair) for pair in models.items())
    )


def many():
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 40)
    truths, x0 = rng.uniform([1, 0.5, 0], [3, 2, 1], (FITS, 3)), np.array([1.0, 1.0, 0.0])
    ys = np.array(jax.vmap(decay, (0, None, None))(truths, t, 0))
    ys += 0.02 * rng.normal(size=ys.shape)
    problem, axes = fo.Problem(fo.LeastSquares(decay)), (None, (None, 0))
    first, _ = timed(lambda: fo.solve_batch(problem, x0, args=(t, ys), in_axes=axes))
    ours, sols = best_time(lambda: fo.solve_batch(problem, x0, args=(t, ys), in_axes=axes), 3)
    sample = [jax.device_put((t, y)) for y in ys[:SAMPLE]]
    solvers = [peer(decay, method) for method in METHODS]
    runs = [best_time(lambda s=s: [s(x0, args).cost for args in sample], 2) for s in solvers]
    theirs, costs = min(runs)
    assert np.all(sols.objective[:SAMPLE] <= np.array(costs) * (1 + 1e-9))
    rates = FITS / ours, SAMPLE / theirs
    row = f"{FITS:,}", f"{int(sols.success.sum()):,}", f"{first:.1f}"
    header = "fits of 3 parameters to 40 points", "solved", "first, s", "a second", "SciPy's"
    figures = *(f"{rate:,.0f}" for rate in rates), f"{rates[0] / rates[1]:.0f}"
    print_table("least_squares.many", (*header, "speed-up"), [(*row, *figures)])


def measure_memory(points):
    """Return the peak of a process that makes one fit, in gigabytes."""
    x0, args = spectrum(points)
    assert fo.solve(fo.Problem(fo.LeastSquares(peaks_by_axis)), x0, args=args).success
    return peak_gigabytes()


def memory():
    """Show that each further point takes the same memory, beyond what Python and compiling take."""
    sizes = [factor * POINTS for factor in (10, 20, 40)]
    peaks = [in_new_process(measure_memory, size) for size in sizes]
    slopes = ["", *(f"{slope:.0f}" for slope in 1e9 * np.diff(peaks) / np.diff(sizes))]
    rows = zip((f"{n:,}" for n in sizes), (f"{peak:.2f}" for peak in peaks), slopes, strict=True)
    header = "points", "the process's peak, GB", "bytes for each further point"
    print_table("least_squares.memory", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, large, many, memory)
