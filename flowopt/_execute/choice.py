"""Running a single solve as its plan says: on the host, or as one compiled program."""

from typing import Any

import jax

from .._checks import is_traced
from .._devices import on_cpu, require_own_process, single_solve_device
from .._kinks.lifting import kinks_of
from .._linalg.arrays import without_derivatives
from .._model.model import build_model
from .._solution import Solution
from .._tracing.arguments import Key, join, split
from . import compiling, single
from .confirmation import SearchResult
from .host import search_on_host, solve_on_host
from .manual_axes import on_each_device
from .native import has_own_backend
from .paths import read_paths_on_host
from .plan import Backend, choose_plan, is_worth_storing
from .planner import Planner, count_variables, graph_stats
from .program import report_found, solve_one, solve_unread
from .request import Request
from .watch import Monitor


def execute(request: Request, compile: bool | None, watch: Monitor) -> Solution:
    """Choose the plan of one solve, and run it."""
    require_own_process()
    key, dynamic = split((request,))
    if not compiling.is_eager() or is_traced(dynamic):
        watch.require_no_host_options("solve")
        found = _search_unless_traced(request, compile, watch)
        if found is None:
            return _solve_traced(request, watch)
        return compiling.inline(report_found, request, found)
    with single_solve_device(dynamic, count_variables(request)):
        context = request.context._replace(
            compile=compile, needs_host=bool(watch.host_options), on_cpu=on_cpu()
        )
        planner = Planner.of(request, key, dynamic, context)
        if (plan := planner.plan()).on_host and _is_stored(planner, key, dynamic):
            plan = Planner(planner.history, context._replace(is_stored=True)).plan()
        if not plan.on_host:
            # Only a trajectory has enough steps for optimised code to show beside Python's part.
            optimises = request.traits.follows_flow
            if run := single.compile_whole(solve_unread, plan, key, dynamic, optimises):
                return read_paths_on_host(run(*dynamic))._cut()
            if Backend.HOST not in plan.backends:
                found = compiling.call_split(solve_unread, key, dynamic, work="one solve")
                return read_paths_on_host(found)._cut()
        try:
            return jax.device_put(solve_on_host(request, watch, planner)._cut())
        except compiling.CapturedTracer:
            return _solve_traced(request, watch)


def _search_unless_traced(
    request: Request, compile: bool | None, watch: Monitor
) -> SearchResult | None:
    """Find a solution on the host, if a transformation only wants its derivatives.

    Outside `jit` and `vmap` the values are known, so the steps need not be compiled. Return `None`
    if they are not known, or if the plan is to compile the steps all the same.
    """
    is_plain = request.traits.is_default_solver and request.t1 is None and not request.records
    if not (is_plain and compiling.is_eager()):
        return None
    key, dynamic = split((request := without_derivatives(request),))
    if is_traced(dynamic):
        return None
    with single_solve_device(dynamic, count_variables(request)):
        if not on_cpu():
            return None
        model, _ = build_model(request.problem, request.x0, request.args)
        # Only a traced search finds out which kinks a derivative must lift.
        if (kinks := kinks_of(model)) is not None and kinks.size:
            return None
        planner = Planner.of(request, key, dynamic, request.context._replace(compile=compile))
        try:
            return search_on_host(request, watch, planner) if planner.plan().on_host else None
        except compiling.CapturedTracer:
            return None


def _is_stored(planner: Planner, key: Key, dynamic: list[Any]) -> bool:
    """Find out the `is_stored` of a solve's `Context`. Only the first such solve asks the disk."""
    context, stats = planner.context, planner.history.stats
    whole = choose_plan(stats, context._replace(compile=True))
    if not (context.leaves_choice and has_own_backend(whole)):
        return False
    if not (entry := single.whole_entry(solve_unread, whole, key, dynamic)).is_cacheable:
        return False
    if Planner not in entry.derived:
        entry.derived[Planner] = bool(entry.load(join(key, dynamic)[0], whole.target)) or (
            is_worth_storing(stats._replace(**graph_stats(entry.graph)), context)
            and entry.may_be_saved(whole.target)
        )
    return bool(entry.derived[Planner] or entry.derived.get(whole))


def _solve_traced(request: Request, watch: Monitor) -> Solution:
    watch.require_no_host_options("solve")
    is_jitted = not compiling.is_eager()
    return on_each_device(
        lambda given: compiling.inline(solve_one, given, None, is_jitted), request
    )._cut()
