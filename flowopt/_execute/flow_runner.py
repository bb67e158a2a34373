"""A flow's steps on the host, by a compiled program that pauses and can be resumed."""

import time
from typing import Any, cast

import numpy as np

from .._backend import Array
from .._stepping.base import Progress
from .._stepping.integration import apply_toggle, takes_stiff_steps
from .._stepping.recorder import Recorder, join_tables, split_tables
from .._stepping.run import Observation, StepSummary
from .._termination.estimates import residuals_at
from .._termination.status import Ending
from .._tracing.arguments import split
from . import compiling
from .flow_program import FlowInputs, FlowProgram, state_size
from .packing import pack, unpack, zeros
from .plan import Backend, Plan
from .planner import Planner
from .report import Trace, close_records
from .request import Request
from .task import Task
from .watch import PIECE_SECONDS

# The host's overhead on a stopping test and on a saved point, in steps of the default solver.
_TEST_EFFORT, _RECORD_EFFORT = 1, 0.03


class FlowRunner:
    """A flow's run that can be advanced and observed.

    Attributes:
        now: The run so far, without the tables of its recorders.
    """

    now: Progress[Any]
    _summary: StepSummary

    def __init__(self, task: Task, request: Request, planner: Planner) -> None:
        self.task, self._inputs, self._planner = task, FlowInputs.of(task, request), planner
        if not planner.history.stats.state_size:
            planner.learn(state_size=state_size(self._inputs))
        self._tables: list[np.ndarray] = []
        self._adopt(planner.plan())
        self.now = zeros(self._state_shapes)
        self._recorder: Recorder | None = None
        if (saved := self._program.shapes.saved) is not None:
            self._recorder = Recorder.blank(zeros(saved), task.saving.capacity, task.model.dtype)
        self._was_slow = False
        self._call(0)

    def advance(self, pause: int) -> None:
        """Go on for at most `pause` steps in all, then apply any stopping tests that are due.

        If the run goes on after those tests and the plan has changed, it changes programs.
        """
        # The `pause` was chosen by the time that the last steps took.
        was_slow, self._was_slow = self._was_slow, takes_stiff_steps(self.now)
        if not self._call(int(self.now.steps) + 1 if self._was_slow > was_slow else pause):
            return
        self._planner.spend(_TEST_EFFORT)
        if (
            verdict := self.task.run(self.now.clock).check_termination(self._summary)
        ) != Ending.RUNNING:
            self.now = apply_toggle(self.now._replace(ending=verdict))
        if self.now.ending == Ending.RUNNING and (plan := self._planner.plan()) != self._plan:
            self._adopt(plan)

    def observe(self) -> Observation:
        end = self._trace.end
        return end._replace(
            residuals=residuals_at(self.task.model, end.x, end.duals, self.task.tol)
        )

    def trace(self) -> Trace:
        now = join_tables(self.now, self._tables)
        recorded, crossings = close_records(now._replace(recorder=self._recorder or now.recorder))
        sampled = now.sampler and now.sampler.close()
        return self._trace._replace(recorded=recorded, crossings=crossings, sampled=sampled)

    @property
    def backend(self) -> Backend:
        return Backend.XLA if self._program.kernel is None else Backend.LANES

    def _adopt(self, plan: Plan) -> None:
        """Compile the program of a plan, and use it from now on."""
        self._plan, self._program = (
            plan,
            compiling.build_once(FlowProgram, *split((self._inputs, plan))),
        )
        self._state_shapes, blanks = split_tables(self._program.shapes.now)
        self._tables = self._tables or [np.empty(like.shape, like.dtype) for like in blanks]
        self._run = self._program.bind(self._inputs, self._tables)

    def _call(self, pause: int) -> bool:
        """Call the program until the step `pause` at most, and update `now` and the records.

        It may return sooner, to keep a piece of work short. A `pause` of 0 starts the run.
        Return whether the host must apply the stopping tests to the last step.
        """
        recorder, state = self._recorder, pack(self.now)
        steps, deadline = int(self.now.steps) if pause else -1, time.perf_counter() + PIECE_SECONDS
        while True:
            stop = min(recorder.next_wanted(steps), pause) if recorder else pause
            outputs = self._run(*state, np.int32(stop))
            *after, floats, others, saved, news = outputs[len(self._tables) :]
            reached, ending, is_due = news.tolist()
            has_moved, steps, state = reached > steps, reached, cast("list[Array]", after)
            if recorder and has_moved:
                recorder = recorder.write_row(steps, cast(Array, saved))
                self._planner.spend(_RECORD_EFFORT)
            is_over = is_due or ending != Ending.RUNNING or steps >= pause
            if is_over or not recorder or time.perf_counter() > deadline:
                break
        self.now, self._recorder = unpack(self._state_shapes, state), recorder
        self._tables = outputs[: len(self._tables)]
        self._summary, self._trace = unpack(self._program.shapes.end, (floats, others))
        return is_due and has_moved
