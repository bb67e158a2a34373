"""The interface between the default solver's iteration and its model of the Hessian."""

import abc
from typing import ClassVar, Generic, TypeVar

from .._backend import Array
from .._model.model import Model
from .._termination.optimality import OptimalityTest, Residuals
from .._termination.point import EvaluatedPoint
from .direction import Newton, Trust, newton_direction
from .kkt import KKT, Linearisation, Path, Point
from .line_search import Evaluated, LastStep, LineSearch, Trial
from .state import History

# What a strategy keeps from one step to the next.
Memory = TypeVar("Memory")


class Strategy(abc.ABC, Generic[Memory]):
    """The parts of a step that depend on how the Hessian is had. `step.advance` calls them in turn.

    A strategy has no state of its own: all that it keeps is in its `Memory`.
    """

    # Whether the steps go on gaining digits long after the objective has settled.
    converges_slowly: ClassVar[bool] = False

    @abc.abstractmethod
    def first_memory(self, kkt: KKT, x: Array) -> Memory: ...

    def measure(self, model: Model, memory: Memory) -> Model:
        """Return the model with the units in which the next step measures the variables."""
        return model

    @abc.abstractmethod
    def evaluate(
        self, kkt: KKT, point: Point, memory: Memory, is_fresh: Array, tol: Array
    ) -> tuple[EvaluatedPoint, OptimalityTest]:
        """Return the derivatives at a point, and the part of its test that needs no linear solve.

        If a new path begins there, the point `is_fresh`.
        """

    @abc.abstractmethod
    def update_path(
        self,
        kkt: KKT,
        point: Point,
        path: Path,
        at: Linearisation,
        history: History,
        test: OptimalityTest,
        seeks_feasibility: Array,
    ) -> tuple[Path, History]:
        """Return the next μ, σ and λ."""

    def newton_step(
        self, kkt: KKT, point: Point, path: Path, at: Linearisation, trust: Trust, memory: Memory
    ) -> Newton:
        """Solve the Newton system, held back as far as the model of the Hessian needs."""
        return newton_direction(kkt, point, path, at, trust)

    @abc.abstractmethod
    def complete_test(
        self,
        kkt: KKT,
        point: Point,
        at: Linearisation,
        here: EvaluatedPoint,
        newton: Newton,
        test: OptimalityTest,
        memory: Memory,
    ) -> tuple[Residuals, Newton, Memory]:
        """Return the residuals with the Newton decrement, and the Newton step to go on with."""

    @abc.abstractmethod
    def line_search(
        self, kkt: KKT, point: Point, path: Path, at: Linearisation, newton: Newton, longest: Array
    ) -> LineSearch:
        """Make a search direction of the Newton step, and return the search along it."""

    def last_evaluation(self, memory: Memory) -> Evaluated | None:
        """Return what the last line search has evaluated, if the strategy keeps that."""
        return None

    def remember(
        self,
        kkt: KKT,
        here: EvaluatedPoint,
        newton: Newton,
        found: Trial,
        last: LastStep,
        memory: Memory,
    ) -> Memory:
        """Return the memory after the step from `here` to `found`."""
        return memory

    @abc.abstractmethod
    def may_be_ray(self, model: Model, last: Array, x: Array) -> Array:
        """Tell whether the step from `last` to `x` is worth a test of unboundedness."""

    @abc.abstractmethod
    def has_certificate(self, model: Model, here: EvaluatedPoint, path: Path) -> Array:
        """Tell whether the search for feasibility has converged to an infeasible point."""


def start_test(
    model: Model, here: EvaluatedPoint, tol: Array
) -> tuple[EvaluatedPoint, OptimalityTest]:
    """Return the point unchanged, and the optimality test without its Newton decrement.

    The test sees the point with its idle multipliers dropped.
    """
    return here, OptimalityTest(model, here.drop_idle_multipliers(), tol)
