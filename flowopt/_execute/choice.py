"""Whether the host runs a single solve, or a compiled program does."""

import dataclasses
import functools

import jax
import numpy as np

from .._checks import is_traced
from .._linalg.dense import LOOPED_SIZE
from .._linalg.resources import blas_threads
from .._model.graph import KEPT_PROBLEMS, trace
from .._model.layout import Layout
from .._model.model import dtype_of
from .._solution import Solution
from .._tracing.arguments import Key, shapes, split
from .._tracing.jaxprs import equations
from . import compiling, one_lane
from .host import solve_on_host
from .program import solve_one
from .request import Request
from .routes import Demand, demand_of, has_code
from .watch import Watch

# The host's overhead on this many steps of the default solver is about the time to compile it.
_REPAYS_A_LANE = 800
# Unless it is asked for, a solve is compiled to loops only up to this many variables, and this many
# operations in its functions. That takes about three seconds.
_LARGEST_PROGRAM, _FEW_OPERATIONS = 300, 80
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
    unasked: Demand | None = None


@functools.lru_cache(16 * KEPT_PROBLEMS)
def _usage(key: Key, _: Key) -> _Usage:
    return _Usage()


def execute(request: Request, compile: bool | None, watch: Watch) -> Solution:
    key, dynamic = split((request,))
    if not compiling.is_eager() or is_traced(dynamic):
        return _traced(request, watch)
    usage, size = _usage(key, shapes(dynamic)), sum(v.size for v in jax.tree.leaves(request.x0))
    demand = demand_of(request, size)
    if compile and not watch.demands:
        return _by_program(request, demand, key, dynamic, request.max_steps)
    is_due = usage.steps >= _REPAYS_A_LANE and usage.longest * size <= _LONG_RUN
    if compile is None and not watch.demands and is_due:
        usage.unasked = usage.unasked or _unasked(request, demand)
        budget = min(_UNUSUALLY_LONG * usage.longest, request.max_steps)
        if _lane(request, usage.unasked, key, dynamic):
            result = _by_program(request, usage.unasked, key, dynamic, budget)
            if budget == request.max_steps or np.asarray(result.steps) < budget:
                return result
    try:
        result, effort = solve_on_host(request, watch, usage.steps, compile is not False)
    except compiling.Captured:
        return _traced(request, watch)
    usage.steps += effort
    usage.longest = max(usage.longest, int(result.steps), 1)
    return jax.device_put(result._cut())


def _unasked(request: Request, demand: Demand) -> Demand:
    """The demand for a program that is ready within a few seconds."""
    graph, _ = trace(request.problem, Layout.of(request.x0), dtype_of(request.x0), request.args)
    operations = sum(1 for part in graph.jaxprs for _ in equations(part.jaxpr))
    is_quick = demand.variables <= _LARGEST_PROGRAM and operations <= _FEW_OPERATIONS
    return demand._replace(may_loop=demand.may_loop and is_quick)


def _lane(request: Request, demand: Demand, key: Key, dynamic: list) -> one_lane.Lane | None:
    if not has_code(demand):
        return None
    # Only a trajectory has enough steps for optimised code to show beside Python's part in a call.
    is_optimised = request.stepping._traces
    return one_lane.lane_for(
        solve_one, demand, key, dynamic, np.int32(0), is_optimised=is_optimised
    )


def _by_program(request: Request, demand: Demand, key: Key, dynamic: list, budget: int) -> Solution:
    lane, pause = _lane(request, demand, key, dynamic), np.int32(budget)

    def run() -> Solution:
        if lane:
            return lane(*dynamic, pause)
        return compiling.call_split(solve_one, key, dynamic, pause, work="one solve")

    if demand.variables <= LOOPED_SIZE:
        return run()._cut()
    with blas_threads(demand.variables):
        return jax.block_until_ready(run())._cut()


def _traced(request: Request, watch: Watch) -> Solution:
    if watch.demands:
        raise ValueError(
            f"`{watch.demands[0]}` needs Python between the steps, so it cannot work under `jit`, "
            "`vmap` or `grad`. Leave it out, or call `solve` outside them. `save=True` and "
            "`max_steps` work everywhere."
        )
    return compiling.inline(solve_one, request, None, not compiling.is_eager())._cut()
