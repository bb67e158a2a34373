"""A whole solve as one traced program."""

import functools
from typing import Any

import equinox as eqx
import jax
from jax import Array, lax

from .._linalg.arrays import with_derivative_of, without_derivatives
from .._model.layout import PyTree
from .._model.model import Duals, Model, build_model
from .._model.scale import with_units
from .._solution import Solution
from .._stepping.base import Progress, Y
from .._stepping.integration import Integrator
from .._termination.optimality import meets_tolerance
from .._termination.status import Ending, is_on_path
from .._tracing.building import with_build_settings
from .attempts import Restore, restore_outcome, solve_lifted
from .confirmation import SearchResult, check_of, confirm
from .derivatives import attach_derivatives, with_zeros, zero_unless
from .paths import read_paths
from .plan import Context, ProblemStats
from .planner import request_stats
from .report import Criteria, Outcome, Trace, blame_args, judge, make_solution, read_trace
from .request import Request
from .side_by_side import side_by_side
from .task import Task, prepare, starting_point


def solve_one(request: Request, pause: Array | None = None, is_jitted: bool = True) -> Solution:
    """Trace a whole solve, which ends as `MAX_STEPS` if it needs over `pause` steps.

    `is_jitted` says whether the solve is part of a larger program of the user's.
    """
    return read_paths(solve_unread(request, pause, is_jitted))


def solve_unread(request: Request, pause: Array | None = None, is_jitted: bool = True) -> Solution:
    """Trace all of `solve_one` but the reading of its records, which lanes cannot do."""
    model, x = build_model(request.problem, request.x0, request.args)
    stats, context = request_stats(request, x.size), request.context._replace(is_jitted=is_jitted)
    if request.t1 is not None:
        task = _task_to_time(request, model, x)
        return _report_path(request, task, _run_to_time(task, pause, stats, context))
    search = functools.partial(_search, request, model, x, pause)
    found = side_by_side(search, stats, context, check=check_of(request, model))
    return _report_search(request, model, found)


def take_steps(request: Request) -> PyTree:
    """Trace the part of `solve_unread` that a GPU's thread runs."""
    model, x = build_model(request.problem, request.x0, request.args)
    if request.t1 is None:
        return check_of(request, model).select(_search(request, model, x, None))
    return _run_task(_task_to_time(request, model, x), None, False)


def report_steps(request: Request, end: PyTree) -> Solution:
    """Trace the rest of `solve_unread`, given the result of `take_steps`."""
    model, x = build_model(request.problem, request.x0, request.args)
    if request.t1 is not None:
        return _report_path(request, _task_to_time(request, model, x), end)
    check = check_of(request, model)
    return _report_search(request, model, check.function(check.given, end))


def _search(request: Request, model: Model, x: Array, pause: Array | None) -> SearchResult:
    """Seek a solution, with no derivatives."""

    def run(model: Model, x: Array, warm: Duals | None, spent: Array, _: Restore) -> Outcome:
        task = prepare(request, *without_derivatives((model, x, warm)), spent)
        left = None if pause is None else jax.numpy.maximum(pause - spent, 0)
        return judge(
            Criteria.of(request, task.model), _run_task(without_derivatives(task), left, False)
        )

    measured = with_units(model)
    start = starting_point(request, model, x)
    outcome = solve_lifted(request, measured, *start, run)
    return SearchResult(measured.unit, blame_args(without_derivatives(request), outcome))


def _report_search(request: Request, model: Model, found: SearchResult) -> Solution:
    """Turn the result of `_search` into a `Solution` that has implicit derivatives."""
    model, finish = model.in_units(found.unit), functools.partial(_with_derivatives, request)
    return make_solution(request, model, restore_outcome(model, found.outcome, finish))


def _task_to_time(request: Request, model: Model, x: Array) -> Task:
    return prepare(request, with_units(model), *starting_point(request, model, x))


def _report_path(request: Request, task: Task, trace: Trace) -> Solution:
    """Judge the end of a run to the time `t1`, and return its `Solution`."""
    outcome = judge(criteria := Criteria.of(request, model := task.model), trace)
    # Any other run has just been tested afresh.
    if criteria.is_default_solver:
        outcome = confirm(criteria, request.flow._traits.hessian, outcome)
    duals = jax.tree.map(with_derivative_of, outcome.end.duals, trace.end.duals)
    outcome = outcome._replace(end=outcome.end._replace(duals=duals))
    return make_solution(request, model, blame_args(request, outcome))


def _with_derivatives(request: Request, model: Model, outcome: Outcome) -> Outcome:
    end = outcome.end
    x, f, duals = attach_derivatives(
        model,
        (end.x, end.f, end.duals),
        outcome.ending == Ending.OPTIMAL,
        request.flow._traits.hessian,
        request.context,
    )
    return outcome._replace(end=end._replace(x=x, f=f, duals=duals))


def _run_task(task: Task, pause: Array | None, differentiable: bool) -> Trace:
    """Take all the steps of a task, or the first `pause` of them."""
    start = task.start(differentiable)
    now = task.advance(start if differentiable else _as_mapped(start), pause, differentiable)
    ending = jax.numpy.where(now.ending == Ending.RUNNING, int(Ending.MAX_STEPS), now.ending)
    return read_trace(task, now._replace(ending=ending))


@jax.custom_batching.custom_vmap
def _as_mapped(state: Progress[Y]) -> Progress[Y]:
    """Return the state unchanged, but under `vmap` give every leaf the batch axis.

    Otherwise `vmap` goes through a loop's body again whenever more of it proves mapped.
    """
    return state


@_as_mapped.def_vmap
def _map_all(size: int, mapped: list[PyTree], state: Progress[Y]) -> tuple[Progress[Y], PyTree]:
    state = jax.tree.map(lambda v, has: v if has else lax.broadcast(v, [size]), state, mapped[0])
    return state, jax.tree.map(lambda _: True, state)


@eqx.filter_custom_jvp
def _run_to_time(task: Task, pause: Array | None, stats: ProblemStats, context: Context) -> Trace:
    """Run to the final time. Only a derivative of this pays for a loop that can be reversed."""
    return side_by_side(lambda: _run_task(task, pause, False), stats, context)


@_run_to_time.def_jvp
@with_build_settings
def _trajectory_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Trace, Trace]:
    if not isinstance(primals[0].stepper, Integrator):
        raise ValueError(
            "A run to `t1` cannot be differentiated with `Damped` or `Staged`, whose steps do not "
            "follow the trajectory. Use `Adaptive` or `Euler`, or leave `t1` out for the "
            "derivative of the solution."
        )
    # Masking both ends keeps a failed instance's NaN out of either mode of differentiation.
    end, ending, *_ = _run_to_time(*primals)
    has_arrived = ~is_on_path(ending) & meets_tolerance(end.residuals, primals[0].tol)
    sound = is_on_path(ending) | has_arrived
    trace, change = eqx.filter_jvp(
        lambda task: _run_task(task, primals[1], True),
        primals[:1],
        zero_unless(sound, tangents[:1]),
    )
    # `vmap` maps every result of `side_by_side`, and JAX needs this rule's to be mapped alike.
    # `where` would pass over an empty array.
    trace = jax.tree.map(lambda v: lax.select(lax.broadcast(sound, v.shape), v, v), trace)
    # A path that has arrived in finite time is no failure, but its last steps have no derivative.
    factor = jax.numpy.where(has_arrived, float("nan"), 1).astype(ending.dtype)
    change = jax.tree.map(lambda tangent: factor * tangent, change)
    return trace, zero_unless(sound, with_zeros(trace, change))
