"""Running a solve on the host: Python drives the run in pieces, and NumPy judges its end.

`NewtonRunner` takes the default solver's steps, and `FlowRunner` those of any other flow.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import jax
import numpy as np

from .._backend import Array, int32
from .._devices import on_cpu, require_own_process
from .._model.compiled import CompiledFunctions
from .._model.graph import ProblemGraph
from .._model.model import Duals, Model, build_model
from .._model.rescaling import with_scale
from .._model.scale import with_estimated_units
from .._solution import Solution
from .._stepping.base import Progress
from .._stepping.run import Observation
from .._termination.status import Ending
from . import compiling
from .attempts import Restore, restore_outcome, solve_lifted
from .confirmation import SearchResult
from .native import FunctionsInLoops
from .newton_runner import NewtonRunner
from .paths import read_paths, user_fields
from .plan import Backend, Plan
from .planner import Planner, UsageRecord, count_variables, graph_stats, request_stats
from .report import Criteria, Outcome, blame_args, judge, make_solution
from .request import Request
from .task import Task, prepare, require_affordable_method
from .warm_start import starting_point
from .watch import Monitor, next_piece_size, piece_seconds, progress_bar

if TYPE_CHECKING:
    from .flow_runner import FlowRunner

# Starting a run and judging its end cost the host about as much as this many steps.
_RUN_EFFORT = 4


class Runner(Protocol):
    """A run that the host advances. Making one starts it."""

    task: Task
    now: Progress[Any]

    def advance(self, pause: int) -> None:
        """Go on until the run ends, or has taken at most `pause` steps in all."""

    def observe(self) -> Observation:
        """Return the present point."""


def solve_on_host(request: Request, watch: Monitor, planner: Planner | None = None) -> Solution:
    """Return the solution in NumPy's arrays. Without a `planner`, no earlier use counts."""
    require_own_process()
    planner = _for_host(planner, request)
    return solve_model(request, *_compiled_model(request, planner), watch, planner)


def search_on_host(request: Request, watch: Monitor, planner: Planner) -> SearchResult:
    """Return the end of a solve, from which a traced program can make a `Solution`."""
    request, planner = _in_numpy(request), _for_host(planner, request)
    model, outcome = _search(request, *_compiled_model(request, planner), watch, planner)
    return jax.tree.map(np.asarray, SearchResult(model.unit, blame_args(request, outcome)))


def _compiled_model(request: Request, planner: Planner) -> tuple[Model, Array]:
    """Return the model and its start, with the user's functions compiled as the plan says."""

    def compiler_for(graph: ProblemGraph) -> FunctionsInLoops | None:
        plan = planner.plan(variables=graph.x.size, **graph_stats(graph))
        backends = plan.functions, Backend.XLA
        in_loops = plan.functions is Backend.LOOPS
        return FunctionsInLoops(Plan(backends, target=plan.target)) if in_loops else None

    def compile_functions(graph: ProblemGraph, data: list[Any]) -> CompiledFunctions:
        if graph.captured:
            raise compiling.CapturedTracer
        planner.learn(**graph_stats(graph))
        return CompiledFunctions(graph, data, compiler_for)

    return build_model(request.problem, request.x0, request.args, compile_functions)


def _for_host(planner: Planner | None, request: Request) -> Planner:
    """Return a planner that keeps the rest of this solve on the host."""
    if planner is not None:
        return Planner(planner.history, planner.context._replace(needs_host=True))
    stats = request_stats(request, count_variables(request))
    return Planner(UsageRecord(stats), request.context._replace(needs_host=True, on_cpu=on_cpu()))


def solve_model(
    request: Request, model: Model, x: Array, watch: Monitor, planner: Planner | None = None
) -> Solution:
    """Do the work of `solve_on_host`, for a model that has been built."""
    request = _in_numpy(request)
    model, outcome = _search(request, model, x, watch, _for_host(planner, request))
    with np.errstate(all="ignore"):
        outcome = blame_args(request, restore_outcome(model, outcome))
        return jax.tree.map(np.array, read_paths(make_solution(request, model, outcome)))


def _in_numpy(request: Request) -> Request:
    names = "warm", "tol", "t0", "t1", "times"
    return dataclasses.replace(request, **{n: jax.device_get(getattr(request, n)) for n in names})


def _search(
    request: Request, model: Model, x: Array, watch: Monitor, planner: Planner
) -> tuple[Model, Outcome]:
    """Make a solve's attempts, and return their outcome with the model in its units."""
    require_affordable_method(request, model)
    seconds = watch.seconds_left

    def run(
        solved: Model,
        x: Array,
        warm: Duals | None,
        steps: Array | int,
        restore: Restore,
        hessian: str | None = None,
    ) -> Outcome:
        task = prepare(request, solved, x, warm, steps, seconds, hessian)
        if request.traits.is_default_solver:
            runner: NewtonRunner | FlowRunner = NewtonRunner(task, planner)
        else:
            runner = _flow_runner(task, request, planner)
        if watch.verbose and not steps:
            print(
                f"The host runs the steps {runner.backend.value}, because {planner.plan().reason}."
            )
        ending = _drive(
            runner, watch, lambda point: user_fields(model, restore(point) if restore else point)
        )
        if ending == Ending.RUNNING:
            return run(solved, x, warm, steps + int(runner.now.steps), restore, "exact")
        planner.spend(_RUN_EFFORT)
        return judge(Criteria.of(request, task.model), runner.trace()._replace(ending=ending))

    # A trial point may overflow or leave a domain, and the solver looks for that itself.
    with np.errstate(all="ignore"):
        model, x = with_scale(model, x, request.problem.scale)
        model = with_estimated_units(model)
        outcome = solve_lifted(request, model, *starting_point(request, model, x), run)
    planner.finish_solve(int(outcome.trace.steps))
    return model, outcome


def _flow_runner(task: Task, request: Request, planner: Planner) -> "FlowRunner":
    """Start a flow's run. Only this imports diffrax, which the default solver does not need."""
    from .flow_runner import FlowRunner

    return FlowRunner(task, request, planner)


def _drive(run: Runner, watch: Monitor, shown: Callable[[Observation], dict[str, Any]]) -> Array:
    """Advance a run in pieces, showing its progress, and return its ending.

    The ending `RUNNING` asks the caller to start again with the exact Hessian.
    """
    start = time.perf_counter()
    model, earlier, steps, piece, quickest = run.task.model, int(run.task.spent), 0, 1, np.inf
    if watch.verbose and not earlier:
        watch.show_step(model, run.observe(), shown, 0)
    with progress_bar(watch.progress, unit="step") as bar:
        while (ending := int(run.now.ending)) == Ending.RUNNING:
            if watch.has_expired():
                return int32(Ending.MAX_SECONDS)
            began = time.perf_counter()
            if run.task.should_switch_to_exact_hessian(steps, began - start, watch.seconds_left):
                return int32(Ending.RUNNING)
            run.advance(steps + piece)
            taken = int(run.now.steps) - steps
            steps += taken
            if bar is not None:
                bar.update(taken)
            if not watch.sees_each_step:
                quickest = min(quickest, seconds := time.perf_counter() - began)
                allowed = min(piece_seconds(quickest), watch.seconds_left / 2)
                piece = next_piece_size(taken, seconds, allowed)
            elif (
                taken
                and watch.show_step(model, run.observe(), shown, earlier + steps) == Ending.STOPPED
            ):
                return int32(Ending.STOPPED)
    return int32(ending)
