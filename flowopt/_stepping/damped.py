"""Newton steps that are as long as is safe: the default solver's, and those on a merit function."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._backend import FALSE, Array, if_needed, int32, xp
from .._flows.base import Flow
from .._flows.size import MAX_DENSE_FLOW_SIZE
from .._linalg.arrays import without_derivatives
from .._model.model import Duals
from .._newton import step
from .._newton.start import first_point
from .._newton.state import Iterate, TestedPoint
from .._termination.estimates import residuals_at
from .._termination.status import Ending
from . import merit_newton
from .base import (
    Limits,
    Progress,
    Saving,
    StageStepper,
    Statement,
    Stepper,
    Stepping,
    SteppingTraits,
    View,
    start_flow,
)
from .iteration import iterate
from .merit_newton import MeritIterate
from .run import Observation, Run, check_start
from .saving import first_progress

# The default solver's limit is IPOPT's. A run that makes no progress ends long before either.
_MAX_PRIMAL_DUAL_STEPS, _MAX_MERIT_STEPS = 3000, 500

_State = TypeVar("_State", Iterate, MeritIterate)


class Damped(Stepping):
    """Euler steps of the flow's Newton system, of length up to 1 and as long as is safe.

    The parameters move on whenever the point is near their path, so only the limit is the flow's.
    The time `t` counts the steps, and the trajectory's parameter `"step"` is their length. With
    `PrimalDualFlow` this is the default solver.

    Example:
        >>> disc = fo.examples.disc
        >>> print(fo.solve(disc.problem, disc.x0, stepping=fo.Damped()).status)
        OPTIMAL
    """

    def _traits(self, is_primal_dual: bool = False) -> SteppingTraits:
        most = _MAX_PRIMAL_DUAL_STEPS if is_primal_dual else _MAX_MERIT_STEPS
        return SteppingTraits(most, follows_flow=False, is_default_solver=is_primal_dual)

    def _stepper(
        self, flow: Flow, size: int, statement: Statement
    ) -> "DefaultSolver | MeritStepper":
        if flow._traits.is_primal_dual:
            return DefaultSolver(is_dense=False, uses_structure=True)
        return MeritStepper(is_dense=True, uses_structure=size > MAX_DENSE_FLOW_SIZE)


class DefaultSolver(Stepper[Iterate]):
    """The primal-dual interior-point method of `_newton`.

    The derivatives that test a point also give the next one, so it looks one step ahead. Its first
    iteration tests the start, and counts as no step.
    """

    def start(self, run: Run, x: Array, warm: Duals | None, saving: Saving) -> Progress[Iterate]:
        point, path, weights = first_point(run.model, x, warm)
        model, first = without_derivatives((run.model, point))
        ending = check_start(model, first.x, first.is_interior(model))
        y = step.start(run.model, point, path, weights)
        now = first_progress(self, run, y, ending, FALSE, saving)
        lead = (ending == Ending.RUNNING).astype(np.int32)
        return now._replace(t=now.t - lead.astype(now.t.dtype), steps=now.steps - lead)

    def advance(self, run: Run, now: Progress[Iterate], limits: Limits) -> Progress[Iterate]:
        def take_step(t: Array, longest: Array, y: Iterate) -> tuple[Iterate, Array, Array]:
            y, ending = _step_or_wait(run, y, lambda: step.advance(run.model, run.tol, y, longest))
            return y, ending, y.current.residuals.feasibility <= run.tol

        return iterate(self, run, now, limits, take_step, looks_ahead=True)

    def observe(self, run: Run, t: Array, y: Iterate, view: View) -> Observation:
        point = y.current
        if view is View.INTERPOLATED:
            residuals = residuals_at(run.model, point.x, point.duals, run.tol)
            point = point._replace(f=run.model.functions(point.x).f, residuals=residuals)
        return _as_observation(run, t, point)

    def count_evaluations(self, run: Run, now: Progress[Iterate]) -> Array:
        return now.steps + 1

    def observe_best(self, run: Run, now: Progress[Iterate]) -> Observation | None:
        return _as_observation(run, now.t, now.y.best) if run.open_ended else None


class MeritStepper(StageStepper[MeritIterate]):
    """Newton's method on the merit function of any other flow."""

    def start(
        self, run: Run, x: Array, warm: Duals | None, saving: Saving
    ) -> Progress[MeritIterate]:
        run, state, ending = start_flow(run, x, warm)
        y = merit_newton.start(state)
        return first_progress(self, run, y, ending, run.is_feasible(y.x), saving)

    def advance(
        self, run: Run, now: Progress[MeritIterate], limits: Limits
    ) -> Progress[MeritIterate]:
        def take_step(
            t: Array, longest: Array, y: MeritIterate
        ) -> tuple[MeritIterate, Array, Array]:
            y, ending = _step_or_wait(run, y, lambda: merit_newton.advance(run, y, longest))
            return y, ending, run.is_feasible(y.x)

        return iterate(self, run, now, limits, take_step)

    def observe(self, run: Run, t: Array, y: MeritIterate, view: View) -> Observation:
        return run.observe(t, y.x, run.parameters(y.clock, y.state) | {"step": y.step}, FALSE)

    def count_evaluations(self, run: Run, now: Progress[MeritIterate]) -> Array:
        return now.y.evaluations

    def count_hessians(self, run: Run, now: Progress[MeritIterate]) -> Array:
        return now.attempts


def _step_or_wait(run: Run, y: _State, take_step: Callable[[], _State]) -> tuple[_State, Array]:
    """Take a step, and return the new state and its ending.

    A run to a fixed time that has converged keeps its state and reports `RUNNING`, so that
    it goes on to that time.
    """
    if run.open_ended:
        return (new := take_step()), new.ending
    new = if_needed(y.ending == Ending.RUNNING, take_step, y)
    return new, xp.where(new.ending == Ending.OPTIMAL, int32(Ending.RUNNING), new.ending)


def _as_observation(run: Run, t: Array, point: TestedPoint) -> Observation:
    x, f, duals, residuals, parameters = point
    upper = xp.where(residuals.feasibility <= 0, f, np.inf)
    duals, lower = run.model.balance_fixed_variables(x, duals), xp.full_like(f, -np.inf)
    return Observation(t, x, f, duals, residuals, parameters, lower, upper)
