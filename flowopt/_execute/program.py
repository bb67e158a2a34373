"""A whole solve as one traced program."""

import functools

import jax
from jax import Array

from .._linalg.arrays import with_derivative_of, without_derivatives
from .._model.layout import PyTree
from .._model.model import Duals, Model, build_model
from .._model.rescaling import with_scale
from .._model.scale import with_estimated_units
from .._solution import Solution
from .._termination.status import Ending
from .attempts import Restore, restore_outcome, solve_lifted
from .confirmation import SearchResult, check_of, confirm
from .derivatives import attach_derivatives
from .paths import read_paths
from .planner import request_stats
from .report import Criteria, Outcome, Trace, blame_args, judge, make_solution
from .request import Request
from .side_by_side import side_by_side
from .steps import run_task, run_to_time
from .task import Task, prepare
from .warm_start import starting_point


def solve_one(request: Request, pause: Array | None = None, is_jitted: bool = True) -> Solution:
    """Trace a whole solve, which ends as `MAX_STEPS` if it needs over `pause` steps.

    `is_jitted` says whether the solve is part of a larger program of the user's.
    """
    return read_paths(solve_unread(request, pause, is_jitted))


def solve_unread(request: Request, pause: Array | None = None, is_jitted: bool = True) -> Solution:
    """Trace all of `solve_one` but the reading of its records, which lanes cannot do."""
    model, x = _scaled_model(request)
    stats, context = request_stats(request, x.size), request.context._replace(is_jitted=is_jitted)
    if request.t1 is not None:
        task = _task_to_time(request, model, x)
        return _report_path(request, task, run_to_time(task, pause, stats, context, ()))
    search = functools.partial(_search, request, model, x, pause)
    found = side_by_side(search, stats, context, check=check_of(request, model))
    return _report_search(request, model, found, is_jitted)


def take_steps(request: Request) -> PyTree:
    """Trace the part of `solve_unread` that a GPU's thread runs."""
    model, x = _scaled_model(request)
    if request.t1 is None:
        return check_of(request, model).select(_search(request, model, x, None))
    return run_task(_task_to_time(request, model, x), None)


def report_steps(request: Request, end: PyTree) -> Solution:
    """Trace the rest of `solve_unread`, given the result of `take_steps`."""
    model, x = _scaled_model(request)
    if request.t1 is not None:
        return _report_path(request, _task_to_time(request, model, x), end)
    check = check_of(request, model)
    return _report_search(request, model, check.function(check.given, end), True)


def report_found(request: Request, found: SearchResult) -> Solution:
    """Trace the `Solution` of a search that the host has made, with its derivatives."""
    return _report_search(request, _scaled_model(request)[0], found, False)


def _scaled_model(request: Request) -> tuple[Model, Array]:
    model, x = build_model(request.problem, request.x0, request.args)
    return with_scale(model, x, request.problem.scale)


def _search(request: Request, model: Model, x: Array, pause: Array | None) -> SearchResult:
    """Seek a solution, with no derivatives."""

    def run(model: Model, x: Array, warm: Duals | None, spent: Array, _: Restore) -> Outcome:
        task = prepare(request, *without_derivatives((model, x, warm)), spent)
        left = None if pause is None else jax.numpy.maximum(pause - spent, 0)
        return judge(Criteria.of(request, task.model), run_task(without_derivatives(task), left))

    measured = with_estimated_units(model)
    start = starting_point(request, model, x)
    outcome = solve_lifted(request, measured, *start, run)
    return SearchResult(measured.unit, blame_args(without_derivatives(request), outcome))


def _report_search(
    request: Request, model: Model, found: SearchResult, is_jitted: bool
) -> Solution:
    """Turn the result of `_search` into a `Solution` that has implicit derivatives."""
    model = model.with_unit(found.unit)
    finish = functools.partial(_with_derivatives, request, is_jitted)
    return make_solution(request, model, restore_outcome(model, found.outcome, finish))


def _task_to_time(request: Request, model: Model, x: Array) -> Task:
    return prepare(request, with_estimated_units(model), *starting_point(request, model, x))


def _report_path(request: Request, task: Task, trace: Trace) -> Solution:
    """Judge the end of a run to the time `t1`, and return its `Solution`."""
    outcome = judge(criteria := Criteria.of(request, model := task.model), trace)
    # Any other run has just been tested afresh.
    if criteria.is_default_solver:
        outcome = confirm(criteria, request.flow._traits.hessian, outcome)
    duals = jax.tree.map(with_derivative_of, outcome.end.duals, trace.end.duals)
    outcome = outcome._replace(end=outcome.end._replace(duals=duals))
    return make_solution(request, model, blame_args(request, outcome))


def _with_derivatives(request: Request, is_jitted: bool, model: Model, outcome: Outcome) -> Outcome:
    end = outcome.end
    x, f, duals = attach_derivatives(
        model,
        (end.x, end.f, end.duals),
        outcome.ending == Ending.OPTIMAL,
        request.flow._traits.hessian,
        request.context._replace(is_jitted=is_jitted),
    )
    return outcome._replace(end=end._replace(x=x, f=f, duals=duals))
