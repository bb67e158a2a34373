"""From the end of a run to its solution."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._backend import Array, choose, each, if_needed, only_if, xp
from .._kinks.lifting import kinks_of
from .._linalg.arrays import without_derivatives
from .._model.model import Duals, Model
from .._model.perturbation import SHARE, both_ways
from .._solution import Multipliers, Solution, Stages, Trajectory
from .._stepping.base import Progress
from .._stepping.run import Observation
from .._termination.certificate import conflict, find_certificate
from .._termination.diagnosis import culprits, has_faded, holds_nan
from .._termination.estimates import tested
from .._termination.optimality import within
from .._termination.site import is_too_coarse
from .._termination.status import Ending, Status, first_ending
from .request import Request
from .task import Task


class Trace(NamedTuple):
    """What a run leaves. Counts are floats, so that the whole has a tangent."""

    end: Observation
    ending: Array
    steps: Array
    recorded: tuple[Observation, Any, Array] | None
    sampled: tuple[Observation, Array] | None
    best: Observation | None
    was_feasible: Array
    breach: Array | None = None


class Outcome(NamedTuple):
    """A run, with its judged end.

    Attributes:
        lifted: The shares of its kinks that a derivative must lift.
        relaxation: The shares that the run lifted, and the kinks' values at its start.
    """

    trace: Trace
    end: Observation
    ending: Array
    lifted: Array | None = None
    relaxation: tuple[Array, Array] | None = None


class Criteria(NamedTuple):
    """What the verdict on a run depends on.

    Attributes:
        is_default_solver: Whether the steps have themselves applied the whole test of optimality.
        has_planned_steps: Whether taking all the steps is the run's normal end.
    """

    model: Model
    tol: Array
    is_default_solver: bool
    has_planned_steps: bool

    @classmethod
    def of(cls, given: Task | Request, model: Model) -> "Criteria":
        tol = xp.asarray(given.tol).astype(model.dtype)
        return cls(model, tol, given.stepping._is_portable, given.stepping._is_planned)


def observe(task: Task, now: Progress) -> Observation:
    return task.stepping._observe(task.run(now.clock), now.t, now.y)


def read_record(now: Progress) -> tuple[Observation, Any, Array] | None:
    """The points, their steps and work, and their number."""
    if now.recorder is None:
        return None
    (points, work), steps, length = now.recorder.read(now.steps)
    return points, (steps.astype(now.t.dtype), work), length.astype(now.t.dtype)


def read_trace(task: Task, now: Progress) -> Trace:
    run, dtype, sampled = task.run(now.clock), task.model.dtype, None
    if now.sampler is not None:
        times, ys, length = now.sampler.read(now.t, now.y)
        points = each(lambda at: task.stepping._observe_between(run, *at), (times, ys), now.t)
        sampled = points, length.astype(dtype)
    counts = now.ending, task.spent + now.steps, now.was_feasible
    ending, steps, was_feasible = (xp.asarray(count).astype(dtype) for count in counts)
    best = task.stepping._best(run, now.t, now.y)
    breach = task.flow._breach(run.clock.read(now.t))
    breach = None if breach is None else breach.astype(dtype)
    end = observe(task, now)
    return Trace(end, ending, steps, read_record(now), sampled, best, was_feasible, breach)


def judged(criteria: Criteria, trace: Trace) -> Outcome:
    """The point to return and its status. Nothing else can grant `OPTIMAL`."""
    (model, tol, is_default_solver, has_planned_steps), end = (
        without_derivatives(criteria),
        trace.end,
    )
    x, duals, claimed = without_derivatives((end.x, end.duals, trace.ending.astype(np.int32)))
    if not is_default_solver:
        duals, residuals = tested(model, x, duals, tol)
        end = end._replace(duals=duals, residuals=residuals)
    passes, is_stuck = within(end.residuals, tol), claimed == Ending.INFEASIBLE
    has_stalled = (claimed == Ending.STALLED) | (claimed == Ending.OPTIMAL)
    is_in_doubt = claimed == Ending.NO_FEASIBLE_POINT
    ending = first_ending(
        ((claimed // 10 == Status.BAD_START) | (claimed == Ending.UNBOUNDED), claimed),
        (only_if(passes, lambda: has_faded(model, x)), Ending.PLATEAU),
        (only_if(passes, lambda: model.functions.hides_slopes(x, tol)), Ending.DIFFERENCES),
        (passes, Ending.OPTIMAL),
        (is_stuck & (trace.was_feasible > 0), Ending.LEFT_FEASIBLE_SET),
        ((has_stalled | is_stuck | is_in_doubt) & is_too_coarse(model, x, tol), Ending.ROUNDING),
        (has_stalled, Ending.STALLED),
        (has_planned_steps and claimed == Ending.MAX_STEPS, Ending.ALL_STEPS_TAKEN),
        (np.True_, claimed),
    )

    def in_conflict() -> Duals:
        y = model.stated(duals)
        is_exact = is_default_solver and not model.functions.is_first_order
        return conflict(model, x, y if is_exact else find_certificate(model, x, y)[0])

    duals = if_needed(ending == Ending.INFEASIBLE, in_conflict, duals)
    end = end._replace(duals=if_needed(_is_singular(ending), lambda: culprits(model, x), duals))
    if trace.best is not None:
        end = choose(_returns_best(ending, end, trace.best), trace.best, end)
    return Outcome(trace._replace(best=None), end, ending)


def _returns_best(ending: Array, end: Observation, best: Observation) -> Array:
    """Whether a failed run returns the best point that it saw, and not its last.

    The last stays if the status speaks of it. A callback may have stopped the run because the last
    was good enough, so that gives way only to one that is no worse in either respect.
    """
    status = ending // 10
    is_about_last = (status == Status.INFEASIBLE) | (status == Status.BAD_START)
    is_about_last |= (status == Status.OPTIMAL) | (ending == Ending.PLATEAU)
    is_no_worse = (best.f <= end.f) & (best.residuals.feasibility <= end.residuals.feasibility)
    return ~is_about_last & ((status != Status.STOPPED) | is_no_worse)


def blame_args(request: Request, outcome: Outcome) -> Outcome:
    """Return the outcome with another ending, if NaN in `args` kept the run from starting."""
    has_nan = only_if(_is_singular(outcome.ending), lambda: holds_nan(request.args))
    return outcome._replace(ending=choose(has_nan, np.int32(Ending.NAN_IN_ARGS), outcome.ending))


def _is_singular(ending: Array) -> Array:
    return (ending == Ending.VALUE_NOT_FINITE) | (ending == Ending.GRADIENT_NOT_FINITE)


def solution(request: Request, model: Model, outcome: Outcome) -> Solution:
    trace, end, ending, *_ = outcome
    trajectory = stages = None
    if trace.sampled is not None:
        points, length = trace.sampled
        trajectory = Trajectory(**_along(model, points), length=length.astype(np.int32))
    if trace.recorded is not None:
        points, (steps, work), length = trace.recorded
        steps, length = steps.astype(np.int32), length.astype(np.int32)
        if request.save_steps:
            trajectory = Trajectory(**_along(model, points), length=length, _steps=steps)
        if request.keep_stages:
            points, work = jax.tree.map(lambda leaf: leaf[1:], (points, work.astype(np.int32)))
            counts = dict(zip(("steps", "evaluations", "hessians"), work.T, strict=True))
            stages = Stages(**_along(model, points), length=length - 1, **counts)
    return Solution(
        **fields(model, end),
        success=ending == Ending.OPTIMAL,
        steps=trace.steps.astype(np.int32),
        trajectory=trajectory,
        stages=stages,
        _ending=ending,
        _breach=None if trace.breach is None else trace.breach.astype(np.int32),
        **_blame(model, trace.end.x[: end.x.size], ending, outcome.lifted),
    )


def _along(model: Model, points: Observation) -> dict[str, Any]:
    return fields(model, points) | {"merit": points.merit}


def _blame(model: Model, x: Array, ending: Array, lifted: Array | None) -> dict[str, Any]:
    """The kink at which a run failed, if it did."""
    kinks = kinks_of(model)
    if kinks is None or not kinks.all:
        return {}
    x, mask = without_derivatives(x), np.zeros(kinks.size, bool) if lifted is None else lifted

    def search() -> Array:
        plain = without_derivatives(model)
        return plain.functions.apply(kinks.nearest, x, both_ways(plain, x, SHARE), mask)

    failed = (ending == Ending.STALLED) | (ending == Ending.MAX_STEPS)
    names = tuple(kink.description for kink in kinks.all)
    return {"_kink": if_needed(failed, search, np.int32(-1)), "_kinks": names}


def fields(model: Model, point: Observation) -> dict[str, Any]:
    """An observation, or a stack of them, in the user's structure and sense."""
    count, size = model.ineq_layout.size, point.x.shape[-1]
    h = point.duals.h
    sides = {
        side: h[..., count + row * size : count + (row + 1) * size]
        for row, side in enumerate(model.sides)
    }
    lower, upper = (sides.get(side, xp.zeros_like(point.x)) for side in (-1, 1))
    sense = -1 if model.maximize else 1
    bounds = (sense * point.lower_bound, sense * point.upper_bound)[::sense]
    return {
        "t": point.t,
        "x": model.x_layout.unflatten(point.x),
        "objective": sense * point.f,
        "multipliers": Multipliers(
            model.eq_layout.unflatten(point.duals.g),
            model.ineq_layout.unflatten(h[..., :count]),
            model.x_layout.unflatten(lower),
            model.x_layout.unflatten(upper),
        ),
        "residuals": point.residuals,
        "parameters": point.parameters,
        "lower_bound": bounds[0],
        "upper_bound": bounds[1],
    }
