"""Running a single solve as its plan says: on the host, or as one compiled program."""

import jax

from .._checks import is_traced
from .._devices import on_cpu, require_own_process, single_solve_device
from .._solution import Solution
from .._tracing.arguments import shapes, split
from . import compiling, single
from .host import solve_on_host
from .manual_axes import on_each_device
from .plan import Backend
from .planner import Planner, history_of, request_stats
from .program import solve_one
from .request import Request
from .watch import Monitor


def execute(request: Request, compile: bool | None, watch: Monitor) -> Solution:
    """Choose the plan of one solve, and run it."""
    require_own_process()
    key, dynamic = split((request,))
    if not compiling.is_eager() or is_traced(dynamic):
        return _solve_traced(request, watch)
    size = sum(leaf.size for leaf in jax.tree.leaves(request.x0))
    with single_solve_device(dynamic, size):
        context = request.context._replace(
            compile=compile, needs_host=bool(watch.host_options), on_cpu=on_cpu()
        )
        planner = Planner(history_of(key, shapes(dynamic), request_stats(request, size)), context)
        if not (plan := planner.plan()).on_host:
            # Only a trajectory has enough steps for optimised code to show beside Python's part.
            optimises = request.traits.follows_flow
            if run := single.compile_whole(solve_one, plan, key, dynamic, optimises):
                return run(*dynamic)._cut()
            if Backend.HOST not in plan.backends:
                return compiling.call_split(solve_one, key, dynamic, work="one solve")._cut()
        try:
            return jax.device_put(solve_on_host(request, watch, planner)._cut())
        except compiling.CapturedTracer:
            return _solve_traced(request, watch)


def _solve_traced(request: Request, watch: Monitor) -> Solution:
    watch.require_no_host_options("solve")
    is_jitted = not compiling.is_eager()
    return on_each_device(
        lambda given: compiling.inline(solve_one, given, None, is_jitted), request
    )._cut()
