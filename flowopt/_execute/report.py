"""Judging the end of a run, and making its solution."""

from typing import Any, NamedTuple

import numpy as np

from .._backend import TRUE, Array, choose, if_needed, int32, only_if, xp
from .._interpolation import InteriorFractions
from .._kinks.lifting import kinks_of
from .._linalg.arrays import without_derivatives
from .._model.model import Duals, Model
from .._model.perturbation import PERTURBATION, two_sided_move
from .._solution import Solution
from .._stepping.base import Progress, Y
from .._stepping.recorder import Record
from .._stepping.run import Observation
from .._stepping.saving import collect_samples
from .._termination.certificate import find_certificate, normalise_certificate
from .._termination.diagnosis import has_faded, holds_nan, mark_nonfinite_constraints
from .._termination.estimates import multipliers_and_residuals
from .._termination.optimality import meets_tolerance
from .._termination.point import is_too_coarse
from .._termination.status import Ending, Status, first_ending
from .answers import constraint_fields, renormalise_certificate
from .paths import UnreadPath, user_fields
from .request import Request
from .task import Task


class Trace(NamedTuple):
    """What a run leaves. Its counts are floats, so that the whole has a tangent.

    Attributes:
        recorded: The saved steps.
        sampled: The points at given times, followed by the end.
        breach: The condition that a given schedule has broken, as a `Breach`.
        crossings: Each event's record.
        fractions: Where the values between the saved points lie within their steps.
    """

    end: Observation
    ending: Array
    steps: Array
    recorded: Record | None
    sampled: Record | None
    best: Observation | None
    was_feasible: Array
    breach: Array | None
    evaluations: Array
    crossings: dict[str, Record]
    fractions: InteriorFractions


class Outcome(NamedTuple):
    """A run, with the verdict on its end.

    Attributes:
        lifted: The fractions of its kinks that a derivative must lift.
        relaxation: The fractions that the run lifted, and the kinks' values at its start.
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
    def of(cls, request: Request, model: Model) -> "Criteria":
        tol, traits = xp.asarray(request.tol).astype(model.dtype), request.traits
        return cls(model, tol, traits.is_default_solver, traits.is_planned)


def close_records(now: Progress[Y]) -> tuple[Record | None, dict[str, Record]]:
    """Return the record of a run's steps, and those of its events."""
    events = (now.crossings or {}).items()
    crossings = {name: recorder.close(count) for name, (recorder, count, _) in events}
    return None if now.recorder is None else now.recorder.close(now.steps), crossings


def read_trace(task: Task, now: Progress[Y]) -> Trace:
    """Return what a run leaves, if it ends now."""
    run, dtype = task.run(now.clock), task.model.dtype
    evaluations = xp.asarray(task.stepper.count_evaluations(run, now) + task.spent).astype(dtype)
    sampled = collect_samples(task.stepper, run, now)
    counts = now.ending, task.spent + now.steps, now.was_feasible
    ending, steps, was_feasible = (xp.asarray(count).astype(dtype) for count in counts)
    best = task.stepper.observe_best(run, now)
    breach = task.flow._breach(xp.minimum(run.first_time, run.clock.latest), run.clock.read(now.t))
    breach = None if breach is None else breach.astype(dtype)
    recorded, crossings = close_records(now)
    fractions = InteriorFractions(
        () if now.between is None else task.stepper.interior_fractions(run)
    )
    end, records = task.observe(now), (recorded, sampled, best)
    return Trace(
        end, ending, steps, *records, was_feasible, breach, evaluations, crossings, fractions
    )


def judge(criteria: Criteria, trace: Trace) -> Outcome:
    """Decide how a run ended and which point to report, and return both as an `Outcome`.

    The residuals at the last point overrule the ending that the run claims, and nothing
    else can grant `OPTIMAL`. A failed run may report its best point instead of its last.
    """
    (model, tol, is_default_solver, has_planned_steps), end = (
        without_derivatives(criteria),
        trace.end,
    )
    x, duals, claimed = without_derivatives((end.x, end.duals, trace.ending.astype(np.int32)))
    if not is_default_solver:
        duals, residuals = multipliers_and_residuals(model, x, duals, tol)
        end = end._replace(duals=duals, residuals=residuals)
    passes, is_stuck = meets_tolerance(end.residuals, tol), claimed == Ending.INFEASIBLE
    has_stalled = (claimed == Ending.STALLED) | (claimed == Ending.OPTIMAL)
    is_in_doubt = claimed == Ending.NO_FEASIBLE_POINT
    # A field may well be undefined at a solution.
    is_bad_start = (claimed // 10 == Status.BAD_START) & (claimed != Ending.FIELD_NOT_FINITE)
    is_by_event = (claimed == Ending.EVENT) | (claimed == Ending.TOO_MANY_CROSSINGS)
    ending = first_ending(
        (is_bad_start | is_by_event | (claimed == Ending.UNBOUNDED), claimed),
        (only_if(passes, lambda: has_faded(model, x)), Ending.PLATEAU),
        (only_if(passes, lambda: model.functions.hides_slopes(x, tol)), Ending.DIFFERENCES),
        (passes, Ending.OPTIMAL),
        (is_stuck & (trace.was_feasible > 0), Ending.LEFT_FEASIBLE_SET),
        ((has_stalled | is_stuck | is_in_doubt) & is_too_coarse(model, x, tol), Ending.ROUNDING),
        (has_stalled, Ending.STALLED),
        (has_planned_steps and claimed == Ending.MAX_STEPS, Ending.ALL_STEPS_TAKEN),
        (TRUE, claimed),
    )

    def in_conflict() -> Duals:
        y = model.constraint_multipliers(duals)
        is_exact = is_default_solver and not model.functions.is_first_order
        return normalise_certificate(model, x, y if is_exact else find_certificate(model, x, y)[0])

    duals = if_needed(ending == Ending.INFEASIBLE, in_conflict, duals)
    end = end._replace(
        duals=if_needed(_is_not_finite(ending), lambda: mark_nonfinite_constraints(model, x), duals)
    )
    if trace.best is not None:
        end = choose(_returns_best(ending, end, trace.best), trace.best, end)
    return Outcome(trace._replace(best=None), end, ending)


def _returns_best(ending: Array, end: Observation, best: Observation) -> Array:
    """Tell whether a failed run reports the best point that it saw instead of its last.

    It reports the last if the ending describes that point, as `INFEASIBLE` does. If a
    callback stopped the run, the last may have been good enough, so the best replaces it
    only if neither its objective nor its violation is higher.
    """
    status = ending // 10
    is_about_last = (status == Status.INFEASIBLE) | (status == Status.BAD_START)
    is_about_last |= (status == Status.OPTIMAL) | (ending == Ending.PLATEAU)
    is_no_worse = (best.f <= end.f) & (best.residuals.feasibility <= end.residuals.feasibility)
    return ~is_about_last & ((status != Status.STOPPED) | is_no_worse)


def blame_args(request: Request, outcome: Outcome) -> Outcome:
    """Change the ending to `NAN_IN_ARGS` if the start was not finite and `args` hold NaN."""
    trace, blamed = outcome.trace, int32(Ending.NAN_IN_ARGS)
    has_nan = only_if(_is_not_finite(trace.ending), lambda: holds_nan(request.args))
    trace = trace._replace(ending=choose(has_nan, blamed.astype(trace.ending.dtype), trace.ending))
    return outcome._replace(trace=trace, ending=choose(has_nan, blamed, outcome.ending))


def _is_not_finite(ending: Array) -> Array:
    """Tell whether a run could not start because a value or a gradient was not finite."""
    is_value = (ending == Ending.VALUE_NOT_FINITE) | (ending == Ending.NAN_IN_ARGS)
    return is_value | (ending == Ending.GRADIENT_NOT_FINITE)


def make_solution(request: Request, model: Model, outcome: Outcome) -> Solution:
    """Return an outcome as the user's `Solution`, whose records are yet for `read_paths`."""
    trace, end, ending, *_ = outcome
    trajectory: Any = None
    stages: Any = None
    if trace.sampled is not None and request.times is not None:
        trajectory = UnreadPath.of(trace.sampled, model, "samples", most=len(request.times))
    if trace.recorded is not None and request.save_steps:
        trajectory = UnreadPath.of(trace.recorded, model, "steps", tuple(trace.fractions))
    if trace.recorded is not None and request.keep_stages:
        stages = UnreadPath.of(trace.recorded, model, "stages")
    events: Any = {
        name: UnreadPath.of(record, model, "crossings") for name, record in trace.crossings.items()
    }
    return Solution(
        **user_fields(model, renormalise_certificate(model, end, ending)),
        **constraint_fields(request, model, end, ending, trace.ending),
        success=ending == Ending.OPTIMAL,
        steps=trace.steps.astype(np.int32),
        trajectory=trajectory,
        stages=stages,
        events=events or None,
        evaluations=trace.evaluations.astype(np.int32),
        _ending=ending,
        _breach=None if trace.breach is None else trace.breach.astype(np.int32),
        **_blame_kink(model, trace.end.x[: end.x.size], ending, outcome.lifted),
    )


def _blame_kink(model: Model, x: Array, ending: Array, lifted: Array | None) -> dict[str, Any]:
    """Return the fields that name the kink at which a run failed, if it did."""
    kinks = kinks_of(model)
    if kinks is None or not kinks.all:
        return {}
    x, mask = without_derivatives(x), np.zeros(kinks.size, bool) if lifted is None else lifted

    def search() -> Array:
        plain = without_derivatives(model)
        return plain.functions.apply(kinks.nearest, x, two_sided_move(plain, x, PERTURBATION), mask)

    failed = (ending == Ending.STALLED) | (ending == Ending.MAX_STEPS)
    names = tuple(kink.description for kink in kinks.all)
    return {"_kink": if_needed(failed, search, int32(-1)), "_kinks": names}
