"""Choosing how a solve runs. `choose_plan` is a pure function, and holds every such rule.

Every plan runs one definition of the step, so plans differ in speed and in rounding alone.
"""

import dataclasses
import enum
import math
from typing import NamedTuple

import jax

from .._compiler import GpuTarget, Target

# No problem of more variables is short enough for lanes: in a batch, and by itself.
_MOST_IN_LANES, _MOST_IN_ONE_LANE = 150, 24
# A GPU's thread takes this many variables. With twice as many, its kernel compiles for minutes and
# gains far less on `vmap` (`benchmarks.gpu`).
_MOST_IN_A_THREAD = 32
# Up to a state of this many numbers, a flow's steps compile sooner in a lane than by XLA.
_LARGEST_STATE_IN_A_LANE = 20
# With more variables, XLA evaluates the user's functions faster than loops do, by its threads.
_MOST_IN_LOOPS = 100_000

# Effort is the host's overhead, counted in steps of the default solver on a tiny problem. A step's
# overhead doubles at this many variables and constraints.
DOUBLING_SIZE = 1500
# Compiling a whole solve takes about as long as this much effort, and so does compiling one step.
_REPAYS_A_SOLVE, _REPAYS_A_STEP = 800, 1000
# A problem that has been solved twice will be solved often. From this effort on, that is noticed.
_FEW_SOLVES, _NOTICEABLE = 2, 50
# After this effort a flow's stopping tests are worth compiling with its steps: in a lane, by XLA.
_REPAYS_TESTS_IN_A_LANE, _REPAYS_TESTS_BY_XLA = 600, 2000
# Unless it is asked for, a solve is compiled whole only if that takes about three seconds: up to
# this many operations in its functions in a lane, and in loops up to these two sizes.
_OPERATIONS_IN_A_LANE, _OPERATIONS_IN_LOOPS, _LARGEST_UNASKED = 400, 80, 300
# A run of this many steps times variables stays on the host, which can show a progress bar.
_LONG_RUN = 200_000


class Backend(enum.Enum):
    """What runs the steps. The value completes the sentence "It runs ..."."""

    HOST = "in NumPy"
    LANES = "in vector lanes"
    LOOPS = "in compiled loops"
    THREADS = "in one kernel, with a thread for each instance"
    XLA = "by XLA"
    VMAP = "side by side, by XLA"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """How a solve or a batch runs.

    Attributes:
        backends: The first of these that can take the program runs the steps.
        on_host: Whether Python advances the run piece by piece. Otherwise it is one program.
        functions: What compiles the user's functions for the host, if it can: `LOOPS` or `XLA`.
        tests_on_host: Whether the host applies a flow's stopping tests, which halves its program.
        target: The processor to compile for, or `None` for this one.
        reason: Why it is not a faster plan, as a clause.
    """

    backends: tuple[Backend, ...]
    on_host: bool = False
    functions: Backend = Backend.XLA
    tests_on_host: bool = True
    target: Target | GpuTarget | None = None
    reason: str = dataclasses.field(default="it was asked for", compare=False)


class ProblemStats(NamedTuple):
    """What a plan depends on in the problem and the method. The host fills in the last five.

    Attributes:
        is_default_solver: Whether the steps are those of the default solver, or its derivatives.
        operations: The number of primitives in the user's functions.
        has_narrow_arrays: Whether those functions hold only little data, in arrays of few columns.
        is_long_fit: Whether it is a fit of few parameters to many points.
        is_first_order: Whether the steps use limited memory.
        state_size: The numbers in a flow's state.
    """

    variables: int
    is_default_solver: bool = True
    operations: int = 0
    has_narrow_arrays: bool = False
    is_long_fit: bool = False
    is_first_order: bool = False
    state_size: int = 0


@jax.tree_util.register_static
class Context(NamedTuple):
    """What a plan depends on in the call.

    Attributes:
        compiler_obstacle: Why flowopt's own compiler is not to be used, if it is not.
        requested: A plan that overrules the choice.
        compile: The argument of `solve`. It is true under any of JAX's transformations.
        needs_host: Whether Python must run between the steps.
        on_cuda: Whether the device is one of NVIDIA's GPUs.
        is_jitted: Whether the solve is part of a program of the user's.
        is_sharded: Whether a batch is split among devices, and not among a CPU's cores.
        is_stored: Whether the whole solve's code is in the cache on disk, or is to be put there.
    """

    compiler_obstacle: str = ""
    requested: Plan | None = None
    compile: bool | None = True
    needs_host: bool = False
    on_cpu: bool = True
    on_cuda: bool = False
    is_batch: bool = False
    is_jitted: bool = False
    is_sharded: bool = False
    is_stored: bool = False

    @property
    def leaves_choice(self) -> bool:
        """Whether a solve may run either on the host or as one program."""
        return self.compile is None and not self.needs_host and self.requested is None


class Usage(NamedTuple):
    """The host's work so far on requests that would share a program.

    Attributes:
        effort: The time spent in Python, in units of one step of the default solver on a tiny
            problem.
        most_steps: The steps of the longest run.
    """

    solves: int = 0
    effort: float = 0
    most_steps: int = 0


def choose_plan(stats: ProblemStats, context: Context, usage: Usage = Usage()) -> Plan:  # noqa: B008
    """Return the plan for a solve or a batch."""
    if context.requested is not None:
        return context.requested
    if context.is_batch:
        return _plan_batch(stats, context)
    if context.compile and not context.needs_host:
        compilers, reason = _compilers(stats, context)
        return Plan((*compilers, Backend.XLA), reason=reason)
    if compilers := _repaid_compilers(stats, context, usage):
        return Plan((*compilers, Backend.HOST), reason="it has been solved often")
    if context.leaves_choice and context.is_stored and (compilers := _compilers(stats, context)[0]):
        return Plan((*compilers, Backend.HOST), reason="its code is kept on disk")
    return _plan_host(stats, context, usage)


def is_worth_storing(stats: ProblemStats, context: Context) -> bool:
    """Tell whether a first solve is to be compiled whole, for the sake of later processes.

    That is so for a flow that would be compiled whole once it had been solved often. The host
    would compile over half as much for it, and could store none of that.
    """
    is_small_flow = not stats.is_default_solver and stats.has_narrow_arrays
    return is_small_flow and bool(_repaid_compilers(stats, context, Usage(effort=math.inf)))


def _plan_batch(stats: ProblemStats, context: Context) -> Plan:
    if context.on_cuda:
        obstacle = context.compiler_obstacle
        if stats.variables > _MOST_IN_A_THREAD:
            obstacle = obstacle or f"it has over {_MOST_IN_A_THREAD} variables"
        backends = (Backend.THREADS,) * (not obstacle) + (Backend.VMAP,)
        return Plan(backends, reason=obstacle or "it is small")
    if not context.on_cpu:
        return Plan((Backend.VMAP,), reason="it is on an accelerator")
    if context.is_sharded:
        return Plan((Backend.VMAP,), reason="it is split among devices")
    compilers, reason = _compilers(stats, context)
    return Plan((*compilers, Backend.VMAP if context.is_jitted else Backend.XLA), reason=reason)


def _compilers(stats: ProblemStats, context: Context) -> tuple[tuple[Backend, ...], str]:
    """Return those of our back ends that suit a whole solve, and the plan's `reason`."""
    most = _MOST_IN_LANES if context.is_batch else _MOST_IN_ONE_LANE
    if obstacle := _obstacle(context):
        return (), obstacle
    # A callback would keep the user's program from being cached, and XLA does well with so little.
    if context.is_jitted and not context.is_batch and stats.variables <= most:
        return (), "it is a small part of a larger program"
    # The other flows' matrices are dense, and XLA does better with those.
    loops = (Backend.LOOPS,) * stats.is_default_solver
    if stats.variables > most:
        return loops, f"it has over {most} variables"
    return (Backend.LANES, *loops), "it is small"


def _repaid_compilers(stats: ProblemStats, context: Context, usage: Usage) -> tuple[Backend, ...]:
    """List our back ends that are now worth using unasked to compile a whole solve.

    The host must have spent enough effort on the problem, its runs must be short, and it
    must be small enough to compile in a few seconds.
    """
    is_due = context.leaves_choice and usage.effort >= _REPAYS_A_SOLVE
    is_short = usage.most_steps * stats.variables <= _LONG_RUN
    if not (is_due and is_short and stats.variables <= _LARGEST_UNASKED):
        return ()
    most = {Backend.LANES: _OPERATIONS_IN_A_LANE, Backend.LOOPS: _OPERATIONS_IN_LOOPS}
    return tuple(own for own in _compilers(stats, context)[0] if stats.operations <= most[own])


def _plan_host(stats: ProblemStats, context: Context, usage: Usage) -> Plan:
    """Return the plan for a run that Python drives, compiling more as its usage grows."""
    may_compile, is_small = not _obstacle(context), stats.variables <= _MOST_IN_ONE_LANE
    in_loops = may_compile and (stats.has_narrow_arrays and not is_small or stats.is_long_fit)
    functions = Backend.LOOPS if in_loops and stats.variables <= _MOST_IN_LOOPS else Backend.XLA
    reason = "Python must run between them" if context.needs_host else "that answers soonest"
    if not stats.is_default_solver:
        in_lane = may_compile and stats.state_size <= _LARGEST_STATE_IN_A_LANE
        repays = _REPAYS_TESTS_IN_A_LANE if in_lane else _REPAYS_TESTS_BY_XLA
        backends = (Backend.LANES,) * in_lane + (Backend.XLA,)
        return Plan(backends, True, functions, usage.effort <= repays, reason=reason)
    # Limited memory takes many steps, each of which is mostly passes over long vectors.
    is_due = (
        usage.effort >= _REPAYS_A_STEP or stats.is_first_order and stats.variables > DOUBLING_SIZE
    )
    # A small problem that is repeated will soon be compiled whole.
    is_due |= usage.solves >= _FEW_SOLVES and usage.effort >= _NOTICEABLE and not is_small
    in_loops = is_due and may_compile and context.compile is not False
    return Plan((Backend.LOOPS,) * in_loops + (Backend.HOST,), True, functions, reason=reason)


def _obstacle(context: Context) -> str:
    """Return why our compiler for CPUs cannot be used, or an empty string if it can."""
    return context.compiler_obstacle or ("" if context.on_cpu else "it is on an accelerator")
