"""The host executor: Python drives the run in pieces, and NumPy judges its end.

The default solver's steps are in `portable`. Those of the other flows are compiled, in `slices`.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._backend import Array
from .._devices import require_own_process
from .._model.compiled import Compiled
from .._model.graph import Graph
from .._model.model import Duals, Model, build_model
from .._model.scale import with_units
from .._solution import Solution
from .._stepping.run import Observation
from .._termination.status import Ending
from . import compiling
from .attempts import solve_lifted, unlifted
from .portable import OnHost
from .report import Outcome, fields, judged, solution
from .request import Request
from .slices import InSlices
from .task import prepare, require_room, starting_point
from .watch import Watch, next_piece, piece_seconds, progress_bar

# Starting a run and judging its end cost the host about as much as this many steps.
_RUN_EFFORT = 4


def solve_on_host(
    request: Request, watch: Watch, spent: int = 0, may_compile: bool = True
) -> tuple[Solution, int]:
    require_own_process()
    model, x = build_model(request.problem, request.x0, request.args, _compiled)
    return solve_model(request, model, x, watch, spent, may_compile)


def _compiled(graph: Graph, data: list[Any]) -> Compiled:
    if graph.captured:
        raise compiling.Captured
    return Compiled(graph, data)


def solve_model(
    request: Request, model: Model, x: Array, watch: Watch, spent: int = 0, may_compile: bool = True
) -> tuple[Solution, int]:
    """The solution in NumPy's arrays, and the host's effort in steps of the default solver.

    `spent` is its effort on earlier requests that would share a program.
    """
    require_room(request.flow, request.stepping, model)
    names, efforts = ("warm", "tol", "t1", "times"), []
    seconds = watch.seconds_left
    request = dataclasses.replace(
        request, **{n: jax.device_get(getattr(request, n)) for n in names}
    )

    def run(
        solved: Model, x: Array, warm: Duals | None, steps: int, restore: Any, hessian: Any = None
    ) -> Outcome:
        task = prepare(request, solved, x, warm, steps, seconds, hessian)
        portable = request.stepping._is_portable
        runner = OnHost(task, may_compile) if portable else InSlices(task, request, spent)
        ending = _drive(
            runner, watch, lambda point: fields(model, restore(point) if restore else point)
        )
        if ending == Ending.RUNNING:
            return run(solved, x, warm, steps + int(runner.now.steps), restore, "exact")
        efforts.append(_RUN_EFFORT + int(runner.effort))
        return judged(task, runner.trace()._replace(ending=ending))

    # A trial point may overflow or leave a domain, and the solver looks for that itself.
    with np.errstate(all="ignore"):
        model = with_units(model)
        outcome = solve_lifted(request, model, *starting_point(request, model, x), run)
        return jax.tree.map(np.array, solution(request, model, unlifted(model, outcome))), sum(
            efforts
        )


def _drive(run: OnHost | InSlices, watch: Watch, shown: Callable[[Observation], Any]) -> Array:
    """Advance a run until it ends or is stopped, and say why. `RUNNING` asks for a restart."""
    start = time.perf_counter()
    model, earlier, steps, piece, quickest = run.task.model, int(run.task.spent), 0, 1, np.inf
    if watch.verbose and not earlier:
        watch.see(model, run.observe(), shown, 0)
    with progress_bar(watch.progress, unit="step") as bar:
        while (ending := int(run.now.ending)) == Ending.RUNNING:
            if watch.seconds_left <= 0:
                return np.int32(Ending.MAX_SECONDS)
            began = time.perf_counter()
            if run.task.should_restart_exactly(steps, began - start, watch.seconds_left):
                return np.int32(Ending.RUNNING)
            run.advance(steps + piece)
            taken = int(run.now.steps) - steps
            steps += taken
            if bar is not None:
                bar.update(taken)
            if not watch.sees_each_step:
                quickest = min(quickest, seconds := time.perf_counter() - began)
                allowed = min(piece_seconds(quickest), watch.seconds_left / 2)
                piece = next_piece(taken, seconds, allowed)
            elif (
                taken and watch.see(model, run.observe(), shown, earlier + steps) == Ending.STOPPED
            ):
                return np.int32(Ending.STOPPED)
    return np.int32(ending)
