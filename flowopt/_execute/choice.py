"""Which executor runs a single solve."""

import dataclasses
import functools

import jax
import numpy as np

from .._checks import is_traced
from .._linalg.dense import LOOPED_SIZE
from .._linalg.resources import blas_threads
from .._model.graph import KEPT_PROBLEMS
from .._solution import Solution
from .._tracing.arguments import Key, shapes, split
from . import compiling, one_lane
from .host import solve_on_host
from .lanes import Kernels
from .program import solve_one
from .request import Request
from .watch import Watch

# The host's overhead on this many steps of the default solver is about the time to compile it:
# in a lane, or by XLA.
_REPAYS_A_LANE, _REPAYS_XLA = 800, 4000
# With more variables than this the arithmetic outweighs the host's overhead.
_LARGEST_PROGRAM = 300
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


@functools.lru_cache(16 * KEPT_PROBLEMS)
def _usage(key: Key, _: Key) -> _Usage:
    return _Usage()


def execute(request: Request, compile: bool | None, watch: Watch) -> Solution:
    key, dynamic = split((request,))
    if not compiling.is_eager() or is_traced(dynamic):
        return _traced(request, watch)
    usage, size = _usage(key, shapes(dynamic)), sum(v.size for v in jax.tree.leaves(request.x0))
    if compile and not watch.demands:
        return _by_program(request, key, dynamic, request.max_steps, size, "one solve")
    if compile is None and not watch.demands and usage.longest * size <= _LONG_RUN:
        budget = min(_UNUSUALLY_LONG * usage.longest, request.max_steps)
        if _is_repaid(usage, request, key, dynamic, size):
            # This pause was not asked for, and is kept short.
            work: compiling.Work = "one solve" if request.stepping._traces else "few steps"
            result = _by_program(request, key, dynamic, budget, size, work)
            if budget == request.max_steps or np.asarray(result.steps) < budget:
                return result
    try:
        result, effort = solve_on_host(request, watch, usage.steps)
    except compiling.Captured:
        return _traced(request, watch)
    usage.steps += effort
    usage.longest = max(usage.longest, int(result.steps), 1)
    return jax.device_put(result._cut())


def _is_repaid(usage: _Usage, request: Request, key: Key, dynamic: list, size: int) -> bool:
    if usage.steps >= _REPAYS_XLA:
        return size <= _LARGEST_PROGRAM
    return usage.steps >= _REPAYS_A_LANE and _lane(request, key, dynamic, size) is not None


def _lane(request: Request, key: Key, dynamic: list, size: int) -> one_lane.Lane | None:
    if not Kernels.of(size, request.records).alone:
        return None
    # Only a trajectory has enough steps for optimised code to show beside Python's part in a call.
    is_optimised = request.stepping._traces
    return one_lane.lane_for(solve_one, key, dynamic, np.int32(0), is_optimised=is_optimised)


def _by_program(
    request: Request, key: Key, dynamic: list, budget: int, size: int, work: compiling.Work
) -> Solution:
    if lane := _lane(request, key, dynamic, size):
        return lane(*dynamic, np.int32(budget))._cut()
    arguments = solve_one, key, dynamic, np.int32(budget)
    if size > LOOPED_SIZE:
        with blas_threads(size):
            return jax.block_until_ready(compiling.call_split(*arguments, work=work))._cut()
    return compiling.call_split(*arguments, work=work)._cut()


def _traced(request: Request, watch: Watch) -> Solution:
    if watch.demands:
        raise ValueError(
            f"`{watch.demands[0]}` needs Python between the steps, so it cannot work under `jit`, "
            "`vmap` or `grad`. Leave it out, or call `solve` outside them. `save=True` and "
            "`max_steps` work everywhere."
        )
    return compiling.inline(solve_one, request, None, not compiling.is_eager())._cut()
