"""What an executor asks of a stepping."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from .._backend import Array, xp
from .._flows.base import Flow, Parameters, State
from .._flows.size import LARGEST_DENSE
from .._linalg.arrays import without_derivatives
from .._model.problem import Problem
from .._termination.optimality import violation
from .._termination.status import Ending
from .clock import Clock
from .recorder import Recorder, Sampler
from .run import Observation, Run, Signs


class Limits(NamedTuple):
    """Where a run ends at the latest, and the step after which it pauses; `None` for never."""

    max_steps: int | Array
    t1: Array | None = None
    pause: Array | None = None

    def allow(self, now: "Progress") -> Array:
        """Whether the run has neither ended nor come to its pause."""
        running = now.ending == Ending.RUNNING
        return running if self.pause is None else running & (now.steps < self.pause)


class Progress(NamedTuple):
    """A run so far. It can be resumed from this, and then takes the steps that it would have.

    Attributes:
        y: The stepping's state.
        pace: What a step-size controller remembers.
        signs: If examinations are left to the host, those of the last step.
        was_feasible: Whether any point so far was.
    """

    t: Array
    y: Any
    steps: Array
    attempts: Array
    ending: Array
    clock: Clock
    pace: Any
    recorder: Recorder | None
    sampler: Sampler | None
    signs: Signs | None = None
    was_feasible: Array = np.False_


class Stepping(eqx.Module):
    """A way to advance a flow, with the way to read its state `y`."""

    _max_steps: ClassVar[int] = 100_000
    # Whether the steps follow the trajectory, so that they can be differentiated.
    _traces: ClassVar[bool] = True
    # Whether it may pause a default schedule; see `Clock`.
    _pauses: ClassVar[bool] = False
    # Whether the steps are written for every executor, and not for JAX alone. Such a stepping has
    # the matrices for the optimality test, and applies it to each point that it reports.
    _is_portable: ClassVar[bool] = False
    # Whether it works out a step one turn before it reports it. Its first turn then counts as none.
    _looks_ahead: ClassVar[bool] = False

    def _for(self, flow: Flow) -> "Stepping":
        """This stepping, in the form that it takes for a flow."""
        return self

    def _at_size(self, flow: Flow, size: int) -> "Stepping":
        """This stepping, in the form that it takes for this many variables."""
        return self

    def _on(self, problem: Problem, args: tuple[Any, ...]) -> "Stepping":
        """This stepping, with what it needs of the problem as that was stated."""
        return self

    @property
    def _count(self) -> int | None:
        """The number of steps that it has, if that is finite."""
        return None

    @property
    def _is_planned(self) -> bool:
        """Whether it takes all its steps even without `t1`, and looks for no solution meanwhile."""
        return self._count is not None

    @abc.abstractmethod
    def _advance(self, run: Run, now: Progress, limits: Limits) -> Progress:
        """Go on until the run ends, or until it pauses with the ending `RUNNING`."""

    @abc.abstractmethod
    def _is_dense(self, flow: Flow) -> bool:
        """Whether each step factors a dense matrix."""

    def _uses_structure(self, flow: Flow, size: int) -> bool:
        """Whether the steps factor the derivatives in their best form, and so need it found."""
        return self._is_portable or size > LARGEST_DENSE and self._is_dense(flow)

    def _is_slow(self, now: Progress) -> Array:
        """Whether it has gone over to steps that take far longer."""
        return np.False_

    def _begin(self, run: Run, state: State, capacity: int = 0, times: Array = None) -> Progress:
        """The start of a run that keeps up to `capacity` steps, or the states at `times`."""
        t, y, none = xp.zeros_like(run.tol), self._start(run, state), np.int32(0)
        recorder = Recorder.start(self._entry(run, t, y), capacity, t.dtype) if capacity else None
        sampler = None if times is None else Sampler.start(times, y)
        ending = Run.opening(*without_derivatives((run, *self._read(run, t, y))))
        pace = self._first_pace(run, t)
        now = Progress(t, y, none, none, ending, run.clock, pace, recorder, sampler)
        if not self._looks_ahead:
            return now._replace(was_feasible=self._is_feasible(run, t, y))
        lead = (ending == Ending.RUNNING).astype(np.int32)
        return now._replace(t=t - lead.astype(t.dtype), steps=none - lead)

    def _start(self, run: Run, state: State) -> Any:
        return state

    def _first_pace(self, run: Run, t: Array) -> Any:
        return None

    def _read(self, run: Run, t: Array, y: Any) -> tuple[Array, Parameters]:
        """The point and parameters that `y` stands for."""
        return y.x, run.parameters(t, y)

    def _observe(self, run: Run, t: Array, y: Any) -> Observation:
        return run.observe(t, *self._read(run, t, y), np.False_)

    def _observe_between(self, run: Run, t: Array, y: Any) -> Observation:
        """For a state that was interpolated."""
        return self._observe(run, t, y)

    def _best(self, run: Run, t: Array, y: Any) -> Observation | None:
        """The best point so far, if the run's last one is not the one to return."""
        return None

    def _is_feasible(self, run: Run, t: Array, y: Any) -> Array:
        return violation(run.model.values(self._read(run, t, y)[0])) <= run.tol

    def _entry(self, run: Run, t: Array, y: Any) -> tuple[Observation, Any]:
        """What is recorded of a step: the point, and any counts of work."""
        return self._observe(run, t, y), ()

    def _work(self, run: Run, now: Progress) -> tuple[Array, Array]:
        """How many times the merit, with its gradient, and the Hessian were evaluated."""
        return now.attempts, now.attempts * run.flow._traits.is_newton
