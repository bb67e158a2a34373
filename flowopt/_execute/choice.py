"""Whether the host runs a single solve, or a compiled program does."""

import dataclasses
import functools

import jax
import numpy as np

from .._checks import is_traced
from .._devices import for_one_solve, require_own_process
from .._model.graph import KEPT_PROBLEMS, trace
from .._model.layout import Layout
from .._model.model import dtype_of
from .._solution import Solution
from .._tracing.arguments import Key, shapes, split
from .._tracing.jaxprs import equations
from . import compiling, single
from .host import solve_on_host
from .manual_axes import on_each_device
from .program import solve_one
from .request import Request
from .routes import Demand, demand_of, has_code
from .watch import Watch

# The host's overhead on this many steps of the default solver is about the time to compile it.
_REPAYS_A_LANE = 800
# Unless it is asked for, a solve is compiled whole only if that takes about three seconds: up to
# this many operations in its functions in a lane, and in loops up to these two sizes.
_OPERATIONS_IN_A_LANE, _OPERATIONS_IN_LOOPS, _LARGEST_PROGRAM = 400, 80, 300
# A program cannot be interrupted, so it hands back a run that is this many times longer than any
# that the host has seen.
_UNUSUALLY_LONG = 10
# For the same reason it is not made if the host has seen a run of this many steps times variables.
_LONG_RUN = 200_000


@dataclasses.dataclass
class _Usage:
    """What the host has done for requests that would share one program."""

    steps: int = 0
    longest: int = 0
    operations: int = 0


@functools.lru_cache(16 * KEPT_PROBLEMS)
def _usage(key: Key, _: Key) -> _Usage:
    return _Usage()


def execute(request: Request, compile: bool | None, watch: Watch) -> Solution:
    require_own_process()
    key, dynamic = split((request,))
    if not compiling.is_eager() or is_traced(dynamic):
        return _traced(request, watch)
    size = sum(leaf.size for leaf in jax.tree.leaves(request.x0))
    with for_one_solve(dynamic, size):
        return _at_once(request, key, dynamic, size, compile, watch)


def _at_once(
    request: Request, key: Key, dynamic: list, size: int, compile: bool | None, watch: Watch
) -> Solution:
    usage, demand = _usage(key, shapes(dynamic)), demand_of(request, size)
    if compile and not watch.demands:
        return _by_program(request, demand, key, dynamic, request.max_steps)
    is_due = usage.steps >= _REPAYS_A_LANE and usage.longest * size <= _LONG_RUN
    if compile is None and not watch.demands and is_due:
        budget = min(_UNUSUALLY_LONG * usage.longest, request.max_steps)
        quick = _quick(request, demand, usage)
        if quick is not None and _lane(request, quick, key, dynamic):
            result = _by_program(request, quick, key, dynamic, budget)
            if budget == request.max_steps or np.asarray(result.steps) < budget:
                return result
    try:
        result, effort = solve_on_host(request, watch, usage.steps, compile is not False)
    except compiling.Captured:
        return _traced(request, watch)
    usage.steps += effort
    usage.longest = max(usage.longest, int(result.steps), 1)
    return jax.device_put(result._cut())


def _quick(request: Request, demand: Demand, usage: _Usage) -> Demand | None:
    """The demand for a program that is ready within a few seconds, if there is one."""
    if not usage.operations:
        graph, _ = trace(request.problem, Layout.of(request.x0), dtype_of(request.x0), request.args)
        usage.operations = sum(1 for part in graph.jaxprs for _ in equations(part.jaxpr))
    if usage.operations > _OPERATIONS_IN_A_LANE or demand.variables > _LARGEST_PROGRAM:
        return None
    return demand._replace(may_loop=demand.may_loop and usage.operations <= _OPERATIONS_IN_LOOPS)


def _lane(request: Request, demand: Demand, key: Key, dynamic: list) -> single.Lane | None:
    if not has_code(demand):
        return None
    # Only a trajectory has enough steps for optimised code to show beside Python's part in a call.
    is_optimised = request.stepping._traces
    return single.lane_for(solve_one, demand, key, dynamic, np.int32(0), is_optimised=is_optimised)


def _by_program(request: Request, demand: Demand, key: Key, dynamic: list, budget: int) -> Solution:
    if lane := _lane(request, demand, key, dynamic):
        return lane(*dynamic, np.int32(budget))._cut()
    return compiling.call_split(solve_one, key, dynamic, np.int32(budget), work="one solve")._cut()


def _traced(request: Request, watch: Watch) -> Solution:
    if watch.demands:
        raise ValueError(
            f"`{watch.demands[0]}` needs Python between the steps, so it cannot work under `jit`, "
            "`vmap` or `grad`. Leave it out, or call `solve` outside them. `save=True` and "
            "`max_steps` work everywhere."
        )
    is_jitted = not compiling.is_eager()
    return on_each_device(
        lambda given: compiling.inline(solve_one, given, None, is_jitted), request
    )._cut()
