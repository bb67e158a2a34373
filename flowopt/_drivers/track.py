"""The function `track`, which follows a solution while the problem changes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Array, choose, if_needed, int32, put_row, while_loop, xp
from .._checks import is_traced, require
from .._execute.choice import execute
from .._execute.request import Request
from .._execute.watch import Monitor
from .._linalg.arrays import inf_norm, with_derivative_of, without_derivatives
from .._model.graph import trace
from .._model.layout import Layout, flatten
from .._model.model import dtype_of, read_start
from .._model.problem import Problem, PyTree
from .._solution import Solution, Trajectory
from .._termination.status import Ending, first_ending
from ..schedules import Number
from .continuity import Correction, examine_correction
from .solve import read_args, read_request

# A step is halved if the correction moves x by more than this fraction of its largest entry.
_MISS = 0.05
# That depends on the origin. So a correction is also examined if it moves some variable by more
# than this fraction of the furthest that it has been from its first value.
_SUSPECT = 1e-3
# The shortest step, as a fraction of the way between two of the times.
_RESOLUTION = 2.0**-14
# Across that step x may jump, as in a linear program, unless the objective does so too: by this
# fraction of all that it has been seen to change, and by more than this many of its errors.
_JUMP, _NOISE = 1e-3, 100
# The solver ignores gains of some ten roundings, so a solution may be off by a few times that.
_ROUNDINGS = 50
# If a parabola leaves more Newton steps than this, the path has a corner and its past is no guide.
_SMOOTH = 2
_FIELDS = [f.name for f in dataclasses.fields(Trajectory) if f.name != "length" and not f.kw_only]
# These describe a point too, but a trajectory does not keep them.
_FINAL_FIELDS = "constraints", "_activity"


class _TrackState(NamedTuple):
    """The state of the predictor-corrector loop.

    Attributes:
        now: The last solution.
        recent: The last three solutions that needed correction, the newest first.
        known: How many of `recent` serve the prediction.
        rows: The solutions at the requested times, by field.
        length: How many of those times have been reached.
        stride: The length of the next step.
        swing: The furthest that the objective has been from its first value.
        reach: The furthest that each variable has been from its first value.
        gain: The most by which an accepted correction has changed the objective.
        steps: The Newton steps of all the corrections.
        failure: A solution whose status says why the last refused step was refused.
        has_ended: Whether the path cannot be continued.
    """

    now: Solution
    recent: tuple[Solution, Solution, Solution]
    known: Array
    rows: dict[str, PyTree]
    length: Array
    stride: Array
    swing: Array
    reach: Array
    gain: Array
    steps: Array
    failure: Solution
    has_ended: Array


def track(
    problem: Problem,
    x0: PyTree,
    times: Sequence[float] | np.ndarray | jax.Array,
    *,
    args: tuple[PyTree, ...] = (),
    tol: Number | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Solve at the first of `times`, and follow that solution through the others.

    Each step predicts the point and the multipliers from the last three, and corrects them by the
    primal-dual flow if they fail the optimality test. So a close grid takes one Newton step a
    point, or fewer. If the minimum turns into a maximum, the path goes on from a minimum nearby, or
    ends. The function works under `jit`, `vmap` and `grad`.

    Args:
        problem: A problem whose functions are called as `f(x, t, *args)`.
        x0: The start of the first solve.
        times: The values of `t`, increasing or decreasing.
        args: A tuple, passed to each function of the problem after `t`.
        tol: The bound on the KKT residuals at each time, with the default of `solve`.
        max_steps: The limit on the steps of each correction, with the default of `solve`.

    Returns:
        The solution at the last time. Its `trajectory` has an optimal point at each of `times`, and
            its `steps` counts all the Newton steps. If the path folds or the problem becomes
            infeasible, `t` and `message` say where, and `trajectory` stops short.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace a function.
        ValueError: If `times` is not a finite, strictly monotone vector, or `solve` would refuse
            an argument.

    Example:
        >>> problem = fo.Problem(lambda x, t: (x[0] - t) ** 2, bounds=(None, 1))
        >>> sol = fo.track(problem, [0.0], [0.25, 0.75, 1.25])
        >>> print(sol.trajectory.x[:, 0].round(3))
        [0.25 0.75 1.  ]
    """
    x0, args = read_start(x0), read_args(args)
    given = _read_times(times, dtype_of(x0))

    def request_at(t: Array, guess: Solution | None) -> Request:
        return read_request(problem, x0, None, None, (t, *args), tol, None, max_steps, False, guess)

    def correct(t: Array, guess: Solution | None) -> Solution:
        """Solve the problem at the time `t`, starting from `guess` if there is one."""
        found = execute(request_at(t, guess), None, Monitor(None, False, None, None))
        return dataclasses.replace(found if is_traced(found) else jax.device_get(found), t=t)

    def correct_without_derivatives(t: Array, guess: Solution | None = None) -> Solution:
        return without_derivatives(correct(t, guess))

    first = correct(given[0], None)
    # The first solution may be traced for what the functions close over.
    is_in_program, first = is_traced(first), without_derivatives(first)
    times = without_derivatives(jnp.asarray(given)) if is_in_program else given

    def scaled(point: PyTree) -> Array:
        """Return a point as a flat vector, in the units of the problem's `scale`."""
        flat = flatten(point, times.dtype)
        return flat if first._scale is None else flat / first._scale[0]

    start, zero = inf_norm(scaled(without_derivatives(x0))), xp.zeros_like(first.objective)
    unit, last = xp.where(start > 0, xp.minimum(start, 1), 1), len(times) - 1
    origin, eps = scaled(first.x), np.finfo(times.dtype).eps
    accuracy = without_derivatives(request_at(given[0], None).tol)

    def examine(solutions: tuple[Solution, Solution, Solution], is_suspect: Array) -> Correction:
        graph, data = trace(problem, Layout.of(x0), dtype_of(x0), (solutions[-1].t, *args))
        return examine_correction(graph, data, solutions, is_suspect, accuracy)

    def advance(path: _TrackState) -> _TrackState:
        """Try one step towards the next requested time, and halve the stride if it is refused."""
        now, goal = path.now, times[xp.minimum(path.length, last)]
        interval = xp.abs(goal - times[xp.minimum(path.length, last) - 1])
        arrives = xp.abs(goal - now.t) <= 1.5 * path.stride
        t = xp.where(arrives, goal, now.t + xp.sign(goal - now.t) * path.stride)
        guess, step = _predict(path, t), xp.abs(t - now.t)
        found = correct_without_derivatives(t, guess)

        x, expected = scaled(found.x), scaled(guess.x)
        miss = xp.abs(x - expected)
        is_near = inf_norm(miss) <= _MISS * xp.maximum(inf_norm(x), unit)
        is_suspect = miss > _SUSPECT * path.reach + accuracy * unit + _ROUNDINGS * eps * xp.abs(x)
        correction = if_needed(
            found.success & (xp.any(is_suspect) | ~is_near),
            lambda: examine((now, guess, found), is_suspect),
            Correction(xp.asarray(True), zero, xp.zeros_like(x)),
        )
        least = xp.maximum(_RESOLUTION * interval, 4 * eps * xp.abs(t))
        change = xp.where(found.success, xp.abs(found.objective - first.objective), 0)
        swing, gain = xp.maximum(path.swing, change), xp.maximum(path.gain, correction.gain)
        noise = _objective_error(
            now.objective, correction.slopes, x, xp.maximum(path.reach, unit), gain
        )
        is_level = xp.abs(found.objective - now.objective) <= _JUMP * swing + noise
        accepted = found.success & (is_near & correction.is_continuous | (step <= least) & is_level)

        # Predictions from predictions would magnify their errors.
        is_news, is_smooth = (
            accepted & (found.steps > 0),
            is_near & ((found.steps <= _SMOOTH) | (path.known < 3)),
        )
        return _TrackState(
            choose(accepted, found, now),
            choose(is_news, (found, *path.recent[:2]), path.recent),
            xp.where(is_news, xp.where(is_smooth, xp.minimum(path.known + 1, 3), 1), path.known),
            _with_row(path.rows, path.length, choose(accepted, found, now)),
            path.length + (accepted & arrives),
            xp.where(accepted, xp.maximum(2 * step, path.stride), step / 2),
            swing,
            xp.where(accepted, xp.maximum(path.reach, xp.abs(x - origin)), path.reach),
            xp.where(accepted, gain, path.gain),
            path.steps + found.steps,
            choose(accepted, path.failure, _failure(path.failure, now, found, goal)),
            ~accepted & (step <= least),
        )

    rows = jax.tree.map(lambda leaf: xp.asarray(leaf)[None].repeat(len(times), 0), _row(first))
    one, length = int32(1), first.success.astype(np.int32)
    path = _TrackState(
        first,
        (first,) * 3,
        one,
        rows,
        length,
        zero + np.inf,
        zero,
        xp.zeros_like(origin),
        zero,
        first.steps,
        first,
        ~first.success,
    )
    path = while_loop(lambda path: ~path.has_ended & (path.length <= last), advance, path)
    return (
        _with_derivatives(_result(path), given, correct)
        if is_in_program
        else _result_on_device(path)
    )


def _read_times(times: Sequence[float] | np.ndarray | jax.Array, dtype: np.dtype) -> Array:
    times = jnp.asarray(times, dtype) if is_traced(times) else np.asarray(times, dtype)
    if times.ndim != 1 or not times.size:
        raise ValueError(f"`times` must be a 1-D array of times, but has the shape {times.shape}.")

    def is_monotone(t: np.ndarray) -> np.bool_:
        return (t[1:] > t[:-1]).all() | (t[1:] < t[:-1]).all()

    require("times", times, "finite, and increasing or decreasing", is_monotone, scalar=False)
    return cast(Array, times)


def _objective_error(value: Array, slopes: Array, x: Array, sizes: Array, gain: Array) -> Array:
    """Return a bound on the error that the solver and rounding leave in the objective.

    `slopes` holds the gradient's absolute entries, and `sizes` the variables' scales. A
    constant in the objective adds only its rounding. Where the slopes vanish, the scale
    comes from `gain`, the most by which a correction has changed the objective.
    """
    eps = np.finfo(x.dtype).eps
    fraction = _NOISE * eps**0.5
    solver = (
        fraction * xp.minimum(xp.abs(value), xp.sum(slopes * sizes)) + min(fraction, _JUMP) * gain
    )
    return solver + _ROUNDINGS * eps * (xp.abs(value) + xp.sum(slopes * xp.abs(x)))


def _predict(path: _TrackState, t: Array) -> Solution:
    """Predict the solution at `t` by the polynomial through the recent ones, in Newton's form."""
    (t0, t1, t2), known = (solution.t for solution in path.recent), path.known

    def slope(rise: Array, run: Array, order: int) -> Array:
        return xp.where(known > order, rise / xp.where(known > order, run, 1), 0)

    def extrapolate(w0: Array, w1: Array, w2: Array) -> Array:
        first = slope(w0 - w1, t0 - t1, 1)
        second = slope(first - slope(w1 - w2, t1 - t2, 2), t0 - t2, 2)
        return w0 + (t - t0) * (first + (t - t1) * second)

    x, found = jax.tree.map(extrapolate, *((one.x, one.multipliers) for one in path.recent))
    signed = jax.tree.map(lambda y: xp.maximum(y, 0), found)._replace(eq=found.eq)
    return dataclasses.replace(path.recent[0], x=x, multipliers=signed)


def _failure(before: Solution, now: Solution, found: Solution, goal: Array) -> Solution:
    """Return the failed solution to report if the path cannot go on from `now`.

    It is the refused solve `found`, or `now` marked `FOLD` if that solve succeeded. But
    the earlier failure `before` is kept if it lies ahead and is `INFEASIBLE` or
    `UNBOUNDED`, since just past the path's end the solver can prove little.
    """
    is_ahead = (before.t - now.t) * (goal - now.t) > 0
    stands = is_ahead & (
        (before._ending == Ending.INFEASIBLE) | (before._ending == Ending.UNBOUNDED)
    )
    fold = dataclasses.replace(
        now, success=xp.asarray(False), _ending=first_ending((True, Ending.FOLD))
    )
    return choose(stands, before, choose(found.success, fold, found))


def _row(solution: Solution | Trajectory) -> dict[str, PyTree]:
    """Return by name the fields that a trajectory stores for each of its points."""
    return {name: getattr(solution, name) for name in _FIELDS}


def _with_row(rows: dict[str, PyTree], index: Array, solution: Solution) -> dict[str, PyTree]:
    """Return `rows` with the solution written at `index`. NumPy arrays change in place."""
    return jax.tree.map(lambda part, row: put_row(part, index, row), rows, _row(solution))


def _result(path: _TrackState) -> Solution:
    """Return the last solution, with the path as its trajectory and the status of any failure."""
    now, failure = path.now, path.failure
    # The multipliers of an infeasible problem name the conflict.
    conflict = choose(failure._ending == Ending.INFEASIBLE, failure.multipliers, now.multipliers)
    at_point = _row(now) | {name: getattr(now, name) for name in _FINAL_FIELDS}
    failed = dataclasses.replace(dataclasses.replace(failure, **at_point), multipliers=conflict)
    count = len(path.rows["t"])
    real = xp.minimum(np.arange(count), xp.maximum(path.length - 1, 0))
    return dataclasses.replace(
        choose(path.has_ended, failed, now),
        steps=path.steps,
        evaluations=None,
        trajectory=Trajectory(**jax.tree.map(lambda v: v[real], path.rows), length=path.length),
        _is_tracked=True,
    )


def _result_on_device(path: _TrackState) -> Solution:
    return jax.device_put(_result(path)._cut())


def _with_derivatives(
    result: Solution, times: Array, correct: Callable[[Array, Solution], Solution]
) -> Solution:
    """Give each point of the path the derivatives of a solve that starts there.

    The loop that found the points cannot be differentiated in reverse.
    """
    points = result.trajectory
    assert points is not None

    def solve_again(row: tuple[Array, dict[str, PyTree]]) -> tuple[dict[str, PyTree], PyTree]:
        t, point = row
        start = dataclasses.replace(result, **point, success=xp.asarray(True), trajectory=None)
        found = correct(t, start)
        return _row(found), found.constraints

    real = np.arange(len(times)) < points.length
    times, rows = jnp.where(real, times, points.t), _row(points)
    again, values = jax.lax.map(solve_again, (times, rows))
    rows = jax.tree.map(with_derivative_of, rows, again)
    end, values = jax.tree.map(lambda v: v[-1], (rows, values))
    end["constraints"] = jax.tree.map(with_derivative_of, result.constraints, values)
    # The derivatives of a failed run are zero.
    end = choose(result.success, end, _row(result) | {"constraints": result.constraints})
    return dataclasses.replace(result, **end, trajectory=dataclasses.replace(points, **rows))
