"""The true trajectory of a flow, with error control."""

from typing import ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._backend import choose
from .._checks import number_field, require_instance, require_parameter
from .._flows.base import Flow, State
from .._flows.size import MAX_DENSE_FLOW_SIZE, is_sparse
from .._linalg.arrays import inf_norm, without_derivatives
from .._linalg.dense import MAX_ENTRYWISE_SIZE
from .._termination.estimates import kkt_error, refit_multipliers, residuals_at
from .base import Progress, Statement, Stepping, SteppingTraits, View
from .error_control import ErrorControl
from .integration import Controller, Integrator
from .rosenbrock import Rodas4
from .run import Between, Observation, Run
from .sparse_rosenbrock import SparseRodas4
from .switching import Mode, Switching

# A stiff step costs about this many explicit ones if it is sparse, and else this many a variable.
_SPARSE_COST, _DENSE_COST = 8.0, 0.2
# A given field has only a dense Jacobian. With more variables one stiff step would take seconds.
_LARGEST_STIFF_FIELD = 2000
# Fitted multipliers may raise the largest residual by this factor, so that a tie is not refused.
_FIT_ALLOWANCE = 1.1


class Adaptive(Stepping):
    """Follow the trajectory with a diffrax solver, rejecting steps that leave the flow's domain.

    Args:
        solver: A diffrax solver for an ODE of one term. Step doubling gives an error estimate to
            one that has none. By default Newton flows, which are not stiff, take `diffrax.Tsit5()`.
            The others take `Rodas4()` for up to 24 variables, and for more switch between the two
            by stiffness. A `FieldFlow` of over 2,000 variables keeps to `diffrax.Tsit5()`.
        rtol: The relative tolerance of each step. By default 1e-6, or 1e-4 in float32, and
            then a step's error is also kept small beside its move, until that is far below `tol`.
            So a path keeps its true rate and times all the way to its limit.
        atol: The absolute tolerance. By default `rtol / 100`.

    Raises:
        TypeError: If `solver` is not one of diffrax's.
        ValueError: If it does not suit a flow, or a tolerance is out of range.

    Example:
        >>> bowl, flow = fo.Problem(lambda x: x**2 / 2), fo.ExteriorFlow()
        >>> sol = fo.solve(bowl, 1.0, flow, fo.Adaptive(rtol=1e-8), t1=1.0)
        >>> print(f"{sol.x:.6f} {np.exp(-1):.6f}")
        0.367879 0.367879
    """

    solver: diffrax.AbstractSolver | None = eqx.field(static=True, default=None)
    rtol: ArrayLike | None = number_field(default=None)
    atol: ArrayLike | None = number_field(default=None)

    def __check_init__(self) -> None:
        if self.solver is not None:
            require_instance("solver", self.solver, diffrax.AbstractSolver, "diffrax.Tsit5()")
            _require_suitable(self.solver)
        if self.rtol is not None:
            require_parameter("rtol", self.rtol)
        if self.atol is not None:
            require_parameter("atol", self.atol, "a finite number, at least 0", lambda a: a >= 0)

    def _traits(self, is_primal_dual: bool = False) -> SteppingTraits:
        return SteppingTraits()

    def _stepper(self, flow: Flow, size: int, statement: Statement) -> "AdaptiveStepper":
        is_too_large = flow._traits.by_field and size > _LARGEST_STIFF_FIELD
        given = diffrax.Tsit5() if self.solver is None and is_too_large else self.solver
        solver = _solver_for(flow, given)
        matrices = _is_implicit(solver), _uses_structure(flow, solver, size)
        return AdaptiveStepper(*matrices, given, self.rtol, self.atol)


class AdaptiveStepper(Integrator):
    """An integrator with error control. The attributes are the options of `Adaptive`."""

    given: diffrax.AbstractSolver | None = eqx.field(static=True)
    rtol: ArrayLike | None
    atol: ArrayLike | None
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
        return ErrorControl.of(run, self.rtol, self.atol, is_stiff)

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

    def observe_between(self, run: Run, t: Array, y: State) -> Between:
        between = super().observe_between(run, t, y)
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
    return diffrax.Tsit5() if flow._traits.is_newton else Rodas4()


def _is_implicit(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(solver, Rodas4 | diffrax.AbstractImplicitSolver)


def _uses_structure(flow: Flow, solver: diffrax.AbstractSolver, size: int) -> bool:
    """Tell whether `SparseRodas4` can stand in for the solver, if the model proves sparse."""
    descends = not (flow._traits.is_newton or flow._traits.by_field)
    return descends and size > MAX_DENSE_FLOW_SIZE and type(solver) is Rodas4


def _require_suitable(solver: diffrax.AbstractSolver) -> None:
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return _require_suitable(solver.solver)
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
