"""Gathering the facts that `choose_plan` takes, and keeping those that outlast a solve."""

import contextlib
import contextvars
import dataclasses
import functools
import math
import os
from collections.abc import Iterator
from typing import Any

import jax

from .._model.gauss_newton import is_long_fit
from .._model.graph import KEPT_PROBLEMS, ProblemGraph
from .._tracing.arguments import Key, shapes
from .._tracing.jaxprs import equations, shape_of
from .plan import Context, Plan, ProblemStats, Usage, choose_plan
from .request import Request

# With more columns, as in a grid or a matrix of data, XLA is ready sooner than loops and faster.
_FEW_COLUMNS = 16
# Loops copy their data at each call. That costs little up to this many entries, and these for each
# row of the Newton matrix.
_SMALL_ARRAY, _ENTRIES_A_ROW = 4096, 8

SWITCHED_OFF = "FLOWOPT_COMPILER is off"

_requested = contextvars.ContextVar[Plan | None]("plan", default=None)


@contextlib.contextmanager
def using_plan(plan: Plan | None) -> Iterator[None]:
    """Make every solve that starts in this block follow a plan. This is for tests and benchmarks.

    If none of its back ends takes the program, the solve raises `Unsupported`.
    """
    token = _requested.set(plan)
    try:
        yield
    finally:
        _requested.reset(token)


def ambient_context() -> Context:
    """Return the context that `FLOWOPT_COMPILER`, the system and `using_plan` set."""
    setting = os.environ.get("FLOWOPT_COMPILER", "").lower()
    if setting not in ("", "on", "off"):
        raise ValueError(f"FLOWOPT_COMPILER is {setting!r}. Set it to `off`, or leave it unset.")
    obstacle = SWITCHED_OFF if setting == "off" else ""
    if os.name != "posix":
        obstacle = "flowopt's compiler has not been tried on this system"
    return Context(obstacle, _requested.get())


def count_variables(request: Request) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(request.x0))


def request_stats(request: Request, variables: int) -> ProblemStats:
    return ProblemStats(variables, request.traits.is_default_solver)


def graph_stats(graph: ProblemGraph) -> dict[str, Any]:
    """Return the fields of `ProblemStats` that describe the user's functions."""
    if ProblemStats not in graph.derived:
        primitives = [equation for part in graph.jaxprs for equation in equations(part.jaxpr)]
        shapes = (sorted(shape_of(v)) for equation in primitives for v in equation.invars)
        most = _SMALL_ARRAY + _ENTRIES_A_ROW * (graph.x.size + graph.count)
        is_narrow = all(array.size <= most for array in graph.data) and all(
            math.prod(shape[:-1]) <= _FEW_COLUMNS for shape in shapes
        )
        graph.derived[ProblemStats] = {
            "operations": len(primitives),
            "has_narrow_arrays": is_narrow,
            "is_long_fit": is_long_fit(graph),
        }
    return graph.derived[ProblemStats]


@dataclasses.dataclass
class UsageRecord:
    """What is known of the requests that would share one program.

    Attributes:
        quick_steps: How many of a batch's steps XLA takes in a fraction of a second, if measured.
    """

    stats: ProblemStats
    usage: Usage = Usage()
    quick_steps: int = 0


@functools.lru_cache(16 * KEPT_PROBLEMS)
def history_of(key: Key, shapes: Key, stats: ProblemStats) -> UsageRecord:
    """Return the mutable record that all requests of this structure and shape share."""
    return UsageRecord(stats)


@dataclasses.dataclass
class Planner:
    """Chooses the plan of one solve, and chooses again as the host learns more and works longer."""

    history: UsageRecord
    context: Context

    @classmethod
    def of(cls, request: Request, key: Key, dynamic: list[Any], context: Context) -> "Planner":
        """Return the planner of a request that was `split` into `key` and `dynamic`."""
        stats = request_stats(request, count_variables(request))
        return cls(history_of(key, shapes(dynamic), stats), context)

    def plan(self, **stats: Any) -> Plan:
        """Return the plan for the usage so far, with `stats` overridden for this call only."""
        known = self.history.stats
        return choose_plan(
            known._replace(**stats) if stats else known, self.context, self.history.usage
        )

    def learn(self, **stats: Any) -> None:
        """Store these fields of `ProblemStats`, for this solve and later ones like it."""
        self.history.stats = self.history.stats._replace(**stats)

    def spend(self, effort: float) -> None:
        """Add to the host's recorded effort, which decides when compiling is worth its cost."""
        solves, spent, most_steps = self.history.usage
        self.history.usage = Usage(solves, spent + effort, most_steps)

    def finish_solve(self, steps: int) -> None:
        solves, effort, most_steps = self.history.usage
        self.history.usage = Usage(solves + 1, effort, max(most_steps, steps))
