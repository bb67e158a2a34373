"""Running a single solve as its plan says: on the host, or as one compiled program."""

import dataclasses
import math
from typing import Any

import jax

from .._checks import is_traced
from .._devices import on_cpu, require_own_process, single_solve_device
from .._kinks.lifting import kinks_of
from .._linalg.arrays import without_derivatives
from .._model.model import build_model
from .._solution import Solution
from .._tracing.arguments import Key, join, shapes, split
from . import compiling, single
from .confirmation import SearchResult
from .host import search_on_host, solve_on_host
from .manual_axes import on_each_device
from .native import has_own_backend
from .paths import read_paths_on_host
from .plan import Backend, Context, Plan, ProblemStats, Usage, choose_plan
from .planner import Planner, graph_stats, history_of, request_stats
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
    size = sum(leaf.size for leaf in jax.tree.leaves(request.x0))
    with single_solve_device(dynamic, size):
        context = request.context._replace(
            compile=compile, needs_host=bool(watch.host_options), on_cpu=on_cpu()
        )
        planner = Planner(history_of(key, shapes(dynamic), request_stats(request, size)), context)
        if (plan := planner.plan()).on_host:
            plan = _plan_with_cache(planner, plan, key, dynamic)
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
    if not (is_plain and compiling.is_eager() and on_cpu()):
        return None
    key, dynamic = split((request := without_derivatives(request),))
    if is_traced(dynamic):
        return None
    model, x = build_model(request.problem, request.x0, request.args)
    # Only a traced search finds out which kinks a derivative must lift.
    if (kinks := kinks_of(model)) is not None and kinks.size:
        return None
    stats = request_stats(request, x.size)
    context = request.context._replace(compile=compile)
    planner = Planner(history_of(key, shapes(dynamic), stats), context)
    try:
        return search_on_host(request, watch, planner) if planner.plan().on_host else None
    except compiling.CapturedTracer:
        return None


def _plan_with_cache(planner: Planner, on_host: Plan, key: Key, dynamic: list[Any]) -> Plan:
    """Return a plan for the whole solve in place of the host's, if the disk's cache favours it."""
    context, stats = planner.context, planner.history.stats
    if context.compile is False or context.needs_host or context.requested is not None:
        return on_host
    whole = choose_plan(stats, context._replace(compile=True))
    if not has_own_backend(whole):
        return on_host
    if not (entry := single.whole_entry(solve_unread, whole, key, dynamic)).is_cacheable:
        return on_host
    # Only the first solve asks the disk.
    if Planner not in entry.derived:
        entry.derived[Planner] = bool(entry.load(join(key, dynamic)[0], whole.target)) or (
            _is_worth_storing(stats._replace(**graph_stats(entry.graph)), context)
            and entry.may_be_saved(whole.target)
        )
    if not (entry.derived[Planner] or entry.derived.get(whole)):
        return on_host
    return dataclasses.replace(whole, backends=(*whole.backends[:-1], Backend.HOST))


def _is_worth_storing(stats: ProblemStats, context: Context) -> bool:
    """Tell whether a first solve is to be compiled whole, for the sake of later processes.

    That is so for a flow that would be compiled whole once it had been solved often. The host
    would compile over half as much for it, and could store none of that.
    """
    is_small_flow = not stats.is_default_solver and stats.has_narrow_arrays
    return is_small_flow and not choose_plan(stats, context, Usage(effort=math.inf)).on_host


def _solve_traced(request: Request, watch: Monitor) -> Solution:
    watch.require_no_host_options("solve")
    is_jitted = not compiling.is_eager()
    return on_each_device(
        lambda given: compiling.inline(solve_one, given, None, is_jitted), request
    )._cut()
