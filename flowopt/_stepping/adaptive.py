"""The true trajectory of a flow, with error control."""

from typing import ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._backend import choose
from .._checks import require_instance
from .._flows.base import Flow, State
from .._flows.size import MAX_DENSE_FLOW_SIZE, is_sparse
from .._linalg.arrays import inf_norm, without_derivatives
from .._linalg.dense import MAX_ENTRYWISE_SIZE
from .._termination.estimates import kkt_error, refit_multipliers, residuals_at
from .base import Progress, View
from .error_control import ErrorControl
from .integration import Controller, Integrator
from .options import Adaptive
from .rosenbrock import CheckedRodas4, Rodas4
from .run import InteriorValues, Observation, Run
from .sparse_rosenbrock import SparseRodas4
from .switching import Mode, Switching

# A stiff step costs about this many explicit ones if it is sparse, and else this many a variable.
_SPARSE_COST, _DENSE_COST = 8.0, 0.2
# A given field has only a dense Jacobian. With more variables one stiff step would take seconds.
_LARGEST_STIFF_FIELD = 2000
# Fitted multipliers may raise the largest residual by this factor, so that a tie is not refused.
_FIT_ALLOWANCE = 1.1


def adaptive_stepper(options: Adaptive, flow: Flow, size: int) -> "AdaptiveStepper":
    """Return the stepper for a flow of this many variables."""
    is_too_large = flow._traits.by_field and size > _LARGEST_STIFF_FIELD
    given = diffrax.Tsit5() if options.solver is None and is_too_large else options.solver
    solver = _solver_for(flow, given)
    matrices = _is_implicit(solver), _uses_structure(flow, solver, size)
    return AdaptiveStepper(*matrices, given, options.rtol, options.atol, options.max_step)


class AdaptiveStepper(Integrator):
    """An integrator with error control. The attributes are the options of `Adaptive`."""

    given: diffrax.AbstractSolver | None = eqx.field(static=True)
    rtol: ArrayLike | None
    atol: ArrayLike | None
    max_step: ArrayLike | None
    pauses_schedule: ClassVar = True

    def solver(self, run: Run) -> diffrax.AbstractSolver:
        solver, cost = _solver_for(run.flow, self.given), _DENSE_COST * run.start.size
        if _uses_structure(run.flow, solver, run.start.size) and is_sparse(run.model):
            solver, cost = SparseRodas4(), _SPARSE_COST
        if self._switches(run):
            # Only a bounded loop over the stages serves both modes of differentiation.
            explicit = diffrax.Tsit5(scan_kind="bounded" if run.differentiable else "lax")
            return Switching(explicit, solver, cost)  # type: ignore[arg-type]
        if isinstance(solver, diffrax.AbstractAdaptiveSolver):
            return solver
        return diffrax.HalfSolver(solver)

    def controller(self, run: Run) -> Controller:
        is_stiff = _is_implicit(_solver_for(run.flow, self.given))
        return ErrorControl.of(run, self.rtol, self.atol, self.max_step, is_stiff)

    def first_solver_state(self, run: Run) -> Mode | None:
        return Mode.first(run.first_time) if self._switches(run) else None

    def observe(self, run: Run, t: Array, y: State, view: View) -> Observation:
        """Report a state, with residuals from fitted multipliers where those are better.

        Only saved and interpolated points are refitted, and the multipliers stay the flow's.
        """
        point = super().observe(run, t, y, view)
        if view is View.PRESENT or not _has_penalty(run.flow):
            return point
        # A penalty's multipliers magnify the integrator's error by τ, and x is not to blame.
        model, x, duals, tol = without_derivatives((run.model, point.x, point.duals, run.tol))
        own, better = point.residuals, refit_multipliers(model, x, duals)
        fitted = residuals_at(model, x, better, tol)
        error = jnp.fmin(kkt_error(model, x, duals), kkt_error(model, x, better))
        is_better = fitted.stationarity < own.stationarity
        is_better &= fitted.complementarity <= _FIT_ALLOWANCE * inf_norm(*own)
        return point._replace(residuals=choose(is_better, fitted, own), kkt_error=error)

    def observe_interior(self, run: Run, t: Array, y: State) -> InteriorValues:
        between = super().observe_interior(run, t, y)
        # Fitting the multipliers within each step too would cost more than the step.
        return between._replace(kkt_error=None) if _has_penalty(run.flow) else between

    def count_hessians(self, run: Run, now: Progress[State]) -> Array:
        if self._switches(run):
            return now.memory.solver.stiff_steps
        return now.attempts * _is_implicit(_solver_for(run.flow, self.given))

    def _switches(self, run: Run) -> bool:
        """Tell whether to switch between explicit and stiff steps.

        On a small problem a stiff step is cheap, and a second solver is not worth compiling.
        """
        is_open = self.given is None and not run.flow._traits.is_newton
        return is_open and run.start.size > MAX_ENTRYWISE_SIZE


def _has_penalty(flow: Flow) -> bool:
    return not (flow._traits.exact or flow._traits.by_field)


def _solver_for(flow: Flow, given: diffrax.AbstractSolver | None) -> diffrax.AbstractSolver:
    if given is not None:
        return given
    if flow._traits.is_newton:
        return diffrax.Tsit5()
    # Only a field of the user's can be driven in time by more than a schedule.
    return CheckedRodas4() if flow._traits.by_field else Rodas4()


def _is_implicit(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(solver, Rodas4 | diffrax.AbstractImplicitSolver)


def _uses_structure(flow: Flow, solver: diffrax.AbstractSolver, size: int) -> bool:
    """Tell whether `SparseRodas4` can stand in for the solver, if the model proves sparse."""
    descends = not (flow._traits.is_newton or flow._traits.by_field)
    return descends and size > MAX_DENSE_FLOW_SIZE and type(solver) is Rodas4


def require_suitable(solver: diffrax.AbstractSolver) -> None:
    """Refuse what is not a diffrax solver that can follow a flow."""
    require_instance("solver", solver, diffrax.AbstractSolver, "diffrax.Tsit5()")
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return require_suitable(solver.solver)
    if isinstance(solver, diffrax.LeapfrogMidpoint | diffrax.ReversibleHeun):
        reason = "is stable only on oscillations, and would crawl along a flow that decays"
    elif solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        reason = "is for an equation of several terms, and a flow has one"
    else:
        return None
    raise ValueError(
        f"`solver` {type(solver).__name__} {reason}. Use `flowopt.Rodas4()`, or `diffrax.Tsit5()` "
        "if the flow is not stiff."
    )
