"""The longest safe Newton steps."""

from typing import Any

import numpy as np

from .._backend import Array, if_needed, xp
from .._flows.base import Flow, Parameters, State
from .._flows.primal_dual import pack, unpack
from .._newton import step
from .._termination.estimates import residuals_at
from .._termination.status import Ending
from . import merit_newton
from .base import Progress
from .iteration import Iteration
from .run import Observation, Run

# The default solver's limit, as IPOPT's. A run that makes no progress ends long before.
_MAX_PRIMAL_DUAL_STEPS = 3000


class Damped(Iteration):
    """Euler steps of the flow's Newton system, of length up to 1 and as long as is safe.

    The parameters move on whenever the point is near their path, so only the limit is the flow's.
    The clock `t` counts the steps, and the trajectory's parameter `"step"` is their length.
    """

    def _for(self, flow: Flow) -> "Damped":
        return _PrimalDualSteps() if flow._traits.is_primal_dual else self

    def _is_dense(self, flow: Flow) -> bool:
        return True

    def _start(self, run: Run, state: State) -> Any:
        return merit_newton.start(run, state)

    def _read(self, run: Run, t: Array, y: Any) -> tuple[Array, Parameters]:
        x, p = merit_newton.read(run, y)
        return x, p | {"step": y.step}

    def _advanced(self, run: Run, y: Any, longest: Array) -> Any:
        return merit_newton.advance(run, y, longest)

    def _step(self, run: Run, t: Array, longest: Array, y: Any) -> tuple[Any, Array]:
        if run.open_ended:
            new = self._advanced(run, y, longest)
            return new, new.ending
        # A run to a fixed time waits at its solution.
        new = if_needed(y.ending == Ending.RUNNING, lambda: self._advanced(run, y, longest), y)
        return new, xp.where(new.ending == Ending.OPTIMAL, np.int32(Ending.RUNNING), new.ending)

    def _work(self, run: Run, now: Progress) -> tuple[Array, Array]:
        return now.y.evaluations, now.attempts


class _PrimalDualSteps(Damped):
    """The default solver. Each turn tests a point with the derivatives that give the next one."""

    _max_steps = _MAX_PRIMAL_DUAL_STEPS
    _is_portable = True
    _looks_ahead = True

    def _is_dense(self, flow: Flow) -> bool:
        return False

    def _start(self, run: Run, state: State) -> step.Iterate:
        return step.start(run.model, *unpack(*state))

    def _read(self, run: Run, t: Array, y: step.Iterate) -> tuple[Array, Parameters]:
        return pack(y.point, y.path, y.weights)

    def _advanced(self, run: Run, y: step.Iterate, longest: Array) -> step.Iterate:
        return step.advance(run.model, run.tol, y, longest)

    def _observe(self, run: Run, t: Array, y: step.Iterate) -> Observation:
        return _observed(run, t, y.current)

    def _observe_between(self, run: Run, t: Array, y: step.Iterate) -> Observation:
        x, _, duals, *_ = y.current
        f, residuals = run.model.functions(x).f, residuals_at(run.model, x, duals, run.tol)
        return _observed(run, t, y.current._replace(f=f, residuals=residuals))

    def _best(self, run: Run, t: Array, y: step.Iterate) -> Observation | None:
        return _observed(run, t, y.best) if run.open_ended else None

    def _is_feasible(self, run: Run, t: Array, y: step.Iterate) -> Array:
        return y.current.residuals.feasibility <= run.tol


def _observed(run: Run, t: Array, point: step.Tested) -> Observation:
    x, f, duals, residuals, parameters = point
    upper = xp.where(residuals.feasibility <= 0, f, np.inf)
    duals, lower = run.model.holding_fixed(x, duals), xp.full_like(f, -np.inf)
    return Observation(t, x, f, duals, residuals, parameters, lower, upper)
