"""The interface between an executor and the ways of advancing a flow.

A `Stepping` holds the user's options. For each solve it makes a `Stepper`, which can start a run,
advance it, and observe a point of it.
"""

import abc
import dataclasses
import enum
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx

from .._backend import FALSE, Array
from .._flows.base import Flow, State
from .._linalg.arrays import without_derivatives
from .._model.model import Duals
from .._model.problem import Problem
from .._termination.status import Ending
from .clock import Clock, set_clock
from .recorder import Recorder
from .run import InteriorValues, Observation, Run, StepSummary
from .sampler import Sampler

# The state that a stepper advances.
Y = TypeVar("Y")
# A problem and its `args`, as the user stated them.
Statement = tuple[Problem, tuple[object, ...]]


class Limits(NamedTuple):
    """Where a run ends at the latest, and the step after which it pauses. `None` means never."""

    max_steps: int | Array
    t1: Array | None = None
    pause: Array | int | None = None

    def allow(self, now: "Progress[Y]") -> Array:
        """Tell whether the run may take another step, having neither ended nor paused."""
        running = now.ending == Ending.RUNNING
        return running if self.pause is None else running & (now.steps < self.pause)


class Saving(NamedTuple):
    """What a run keeps.

    Attributes:
        capacity: The most steps in its record.
        keeps_between: Whether each step also leaves its values at some interior times.
        crossings: The most crossings that are kept of each event.
    """

    capacity: int = 0
    keeps_between: bool = False
    crossings: int = 0


class Crossings(NamedTuple):
    """The record of one event, whose row k holds crossing k, with their number and the last."""

    recorder: Recorder
    number: Array
    last: Observation


class Progress(NamedTuple, Generic[Y]):
    """A run so far. It can be resumed from this, and then takes the steps that it would have.

    Attributes:
        attempts: The steps, counting those that were rejected.
        memory: What the stepper keeps beside `y`, such as the next step size.
        recorder, sampler: The records of the accepted steps, and of the run's given `times`.
        summary: Of the last step, if the stopping tests are left to the host.
        was_feasible: Whether any point so far was feasible.
        between: The interior values of the last step, if they are kept.
        retries: If a record is kept, the attempts that were rejected since the last step.
        crossings: The record of each event, by name.
    """

    t: Array
    y: Y
    steps: Array
    attempts: Array
    ending: Array
    clock: Clock
    memory: Any = None
    recorder: Recorder | None = None
    sampler: Sampler | None = None
    summary: StepSummary | None = None
    was_feasible: Array = FALSE
    between: InteriorValues | None = None
    crossings: dict[str, Crossings] | None = None
    retries: Array | None = None


class View(enum.Enum):
    """Why a state is observed: it is the present one, a saved step, or between two steps."""

    PRESENT = enum.auto()
    SAVED = enum.auto()
    INTERPOLATED = enum.auto()


class Stepper(eqx.Module, Generic[Y]):
    """A way of advancing one kind of flow, on problems of one size.

    Attributes:
        is_dense: Whether each step factors a matrix that is dense unless it `uses_structure`.
        uses_structure: Whether it needs the derivatives in their best form, such as a sparse one.
    """

    is_dense: bool = eqx.field(static=True)
    uses_structure: bool = eqx.field(static=True)

    @abc.abstractmethod
    def start(self, run: Run, x: Array, warm: Duals | None, saving: Saving) -> Progress[Y]:
        """Return a run that has taken no step. Its ending says if it cannot take one."""

    @abc.abstractmethod
    def advance(self, run: Run, now: Progress[Y], limits: Limits) -> Progress[Y]:
        """Go on until the run ends, or until it pauses with the ending `RUNNING`."""

    @abc.abstractmethod
    def observe(self, run: Run, t: Array, y: Y, view: View) -> Observation:
        """Return what is reported of a state."""

    @abc.abstractmethod
    def count_evaluations(self, run: Run, now: Progress[Y]) -> Array:
        """Return how often the field, or the merit with its gradient, has been evaluated."""

    def interior_fractions(self, run: Run) -> tuple[float, ...]:
        """Return the fractions of a step at which values are saved for the dense output."""
        return ()

    def observe_interior(self, run: Run, t: Array, y: Y) -> InteriorValues:
        """Return the values to save for the dense output at one of the `interior_fractions`."""
        raise NotImplementedError

    def observe_best(self, run: Run, now: Progress[Y]) -> Observation | None:
        """Return the best point so far, if a failed run should report that and not its last."""
        return None


class StageStepper(Stepper[Y]):
    """A stepper that can also run a stage of `Staged`. Its state has the attribute `x`."""

    @abc.abstractmethod
    def count_hessians(self, run: Run, now: Progress[Y]) -> Array:
        """Return how often the merit's Hessian has been evaluated."""


class SteppingTraits(NamedTuple):
    """What must be known of a stepping before there is a model.

    Attributes:
        max_steps: The default limit on its steps.
        length: The number of steps that it has, if that is finite.
        is_planned: Whether it takes all its steps even without `t1`, and seeks no solution.
        follows_flow: Whether its steps follow the trajectory, and so can be differentiated.
        is_default_solver: Whether they are those of `_newton`, which also run in NumPy and apply
            the whole test of optimality themselves.
        resamples: Whether each step draws new `args`, and so needs the problem as it was stated.
    """

    max_steps: int = 100_000
    length: int | None = None
    is_planned: bool = False
    follows_flow: bool = True
    is_default_solver: bool = False
    resamples: bool = False


class Stepping(eqx.Module):
    """The user's choice of how a flow is advanced."""

    @abc.abstractmethod
    def _traits(self, is_primal_dual: bool = False) -> SteppingTraits:
        """Return its traits with the primal-dual flow, or with any other."""

    @abc.abstractmethod
    def _stepper(self, flow: Flow, size: int, statement: Statement) -> Stepper[Any]:
        """Return the stepper for a flow on this many variables."""


def traits_of(stepping: Stepping, flow: Flow) -> SteppingTraits:
    """Return the traits of a stepping with this flow."""
    # Equinox builds a module for each bound method, which takes as long as a small solve.
    return type(stepping)._traits(stepping, flow._traits.is_primal_dual)


def start_flow(
    run: Run, x: Array, warm: Duals | None, may_pause: bool = False
) -> tuple[Run, State, Array]:
    """Return the run with its clock set, the flow's first state, and an ending.

    The ending is `RUNNING` unless the run cannot start from that state.
    """
    state, t = run.flow._start(run.model, x, warm), run.first_time
    given = without_derivatives((run.model, run.flow, state.x, run.tol))
    run = dataclasses.replace(run, clock=set_clock(*given, run.open_ended, may_pause))
    return (
        run,
        state,
        Run.check_start(*without_derivatives((run, state.x, run.parameters(t, state)))),
    )
