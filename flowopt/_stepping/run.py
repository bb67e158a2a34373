"""A flow on a model, and the reasons for which its run may end."""

import dataclasses
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._backend import TRUE, Array, if_needed, only_if, trace_once, xp
from .._flows.base import Flow, Parameters, State
from .._linalg.arrays import all_finite, inf_norm, ratio, without_derivatives
from .._model.model import Duals, Model
from .._model.scale import objective_curvature, objective_slopes
from .._termination.certificate import find_certificate
from .._termination.estimates import multipliers_and_residuals, residuals_at
from .._termination.infeasibility import seems_least_violation
from .._termination.optimality import Residuals, meets_tolerance, violation
from .._termination.point import EvaluatedPoint
from .._termination.status import Ending, first_ending
from .._termination.unboundedness import falls_without_limit, is_far
from .clock import Clock
from .events import BoundEvent


class InteriorValues(NamedTuple):
    """The fields of an `Observation` that are smooth in time, and cheap to have within a step."""

    x: Array
    f: Array
    duals: Duals
    parameters: Parameters
    merit: Array | None
    kkt_error: Array | None


class Observation(NamedTuple):
    """All that is reported about one point.

    Attributes:
        work: At the end of a stage, its steps, and its evaluations of the merit and the Hessian.
        kkt_error, evaluations: Only a point of a trajectory has these.
        between: The values at the stepper's `interior_fractions` of the step that ends here.
    """

    t: Array
    x: Array
    f: Array
    duals: Duals
    residuals: Residuals
    parameters: Parameters
    lower_bound: Array
    upper_bound: Array
    merit: Array | None = None
    work: Array | None = None
    kkt_error: Array | None = None
    evaluations: Array | None = None
    between: InteriorValues | None = None


class StepSummary(NamedTuple):
    """What is cheap to find out about a step. The stopping tests need only this and the model.

    Attributes:
        last: The point before the step.
        flow_ending: An ending that only the flow can recognise.
        is_final: Whether the flow's parameters have stopped changing.
        is_still: Whether `x` has stopped changing.
        is_due: Whether to run the test of optimality: `x` is feasible, the parameters are final, or
            the schedule is paused.
        is_stuck: Whether `x` is slow and infeasible.
    """

    t: Array
    x: Array
    last: Array
    duals: Duals
    flow_ending: Array
    is_final: Array
    is_still: Array
    is_due: Array
    is_stuck: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """What stays fixed during one integration. It is the `args` of `diffeqsolve`.

    Attributes:
        start: The first `x`.
        rest_tol: In a stage, the relative gradient at which the stage is over.
        open_ended: Whether the run looks for a solution, and not for the state at a given time.
        differentiable: Whether derivatives are being taken through the steps.
        may_pause_early: Whether the host resumes the run, so that it may pause before it must.
        t0: The first time, unless that is zero.
        times: Those at which the path is saved.
    """

    model: Model
    flow: Flow
    start: Array
    tol: Array
    clock: Clock
    rest_tol: Array | None = None
    open_ended: bool = dataclasses.field(default=True, metadata={"static": True})
    differentiable: bool = dataclasses.field(default=False, metadata={"static": True})
    may_pause_early: bool = dataclasses.field(default=False, metadata={"static": True})
    t0: Array | None = None
    events: tuple[BoundEvent, ...] = ()
    times: Array | None = None

    @property
    def first_time(self) -> Array:
        return xp.zeros_like(self.tol) if self.t0 is None else self.t0

    def parameters(self, t: Array, state: State) -> Parameters:
        return self.flow._parameters(self.clock.read(t), state)

    @eqx.filter_jit
    def field(self, t: Array, state: State) -> State:
        return self.flow._field(self.model, t, state, self.clock.read)

    def multipliers(self, x: Array, p: Parameters) -> Duals:
        return self.flow._multipliers(self.model, x, p)

    def is_feasible(self, x: Array) -> Array:
        return violation(self.model.values(x)) <= self.tol

    def admits(self, t: Array, state: State) -> Array:
        """Tell whether a state is finite and within the flow's domain."""
        inside = self.flow._admits(self.model, state.x, self.parameters(t, state))
        return inside & all_finite((state, self.model.functions(state.x)))

    @trace_once
    def observe(self, t: Array, x: Array, p: Parameters, rested: Array) -> Observation:
        """Report a point, with the flow's own multipliers. `rested` marks the end of a stage."""
        model, duals = self.model, self.multipliers(x, p)
        values = model.values(x)
        residuals = residuals_at(*without_derivatives((model, x, duals, self.tol)))
        rested |= (residuals.stationarity <= model.eps**0.3) & ~self._has_zero_gradient(x)
        lower, upper = self.flow._optimal_value_bounds(values, p, rested)
        upper = xp.where(violation(values) <= 0, xp.minimum(upper, values.f), upper)
        lower, upper = (xp.asarray(bound, x.dtype) for bound in (lower, upper))
        shown, merit = self.flow._shown(p), self.flow._recorded_merit(values, p)
        return Observation(t, x, values.f, duals, residuals, shown, lower, upper, merit)

    @trace_once
    def check_start(self, x: Array, p: Parameters) -> Array:
        """Return the ending of a run that cannot start from here, or else `RUNNING`."""
        return check_start(self.model, x, self.flow._admits(self.model, x, p))

    @eqx.filter_jit
    def check_step(self, t: Array, state: State, last: Array, speed: Array) -> Array:
        """Apply the stopping tests after a step from `last`, and return an ending or `RUNNING`.

        `speed` is each variable's change per unit of log t. Within a stage of `Staged`,
        `OPTIMAL` means only that the stage has come to rest.
        """
        if self.rest_tol is None:
            return self.check_termination(self.summarise(t, state, last, speed))
        model, x = self.model, state.x
        # After so long, what still moves is rounding, which a large penalty magnifies.
        least = jnp.where(t > 1 / model.eps, model.eps**0.5, 4 * model.eps)
        stopped = jnp.all(speed <= least * model.size(x))
        resting = stopped | self._is_stationary(x, self.parameters(t, state), self.rest_tol)
        unbounded = self._is_unbounded(last, x, self.multipliers(x, self.parameters(t, state)))
        return first_ending((unbounded, Ending.UNBOUNDED), (resting, Ending.OPTIMAL))

    @eqx.filter_jit
    def summarise(self, t: Array, state: State, last: Array, speed: Array) -> StepSummary:
        """Return the summary of a step. The arguments are those of `check_step`."""
        model, x, p = self.model, state.x, self.parameters(t, state)
        values, final, size = model.values(x), self._is_final(t, state, p), model.size(x)
        feasible = violation(values) <= self.tol
        # On its way to zero, x is soon slow beside its size, but the optimality test asks for more.
        way = jnp.clip(inf_norm(model.offset(x) / size), self.tol, 1)
        slow = jnp.maximum(self.tol / 100, 4 * model.eps) * size
        slow = jnp.clip(4 * model.eps * jnp.abs(x), way * slow, slow)
        return StepSummary(
            t,
            x,
            last,
            self.multipliers(x, p),
            jnp.asarray(self.flow._ending(values, p, self._stopping_tol)),
            final,
            is_still=jnp.all(speed <= slow),
            is_due=feasible | final | self.clock.is_paused,
            is_stuck=jnp.all(speed <= size / 100) & ~feasible,
        )

    def needs_check(self, step: StepSummary) -> Array:
        """Tell whether `check_termination` could end the run after this step."""
        return step.is_due | step.is_stuck | is_far(self.model, step.last, step.x)

    @trace_once
    def check_termination(self, step: StepSummary) -> Array:
        """Apply the stopping tests to a step's summary, and return an ending or `RUNNING`.

        `TOGGLE_CLOCK` asks the caller to pause or resume the schedule and go on. Each test
        costs several gradients, so it waits until the summary shows that it could pass.
        """
        model, x, duals, aim = self.model, step.x, step.duals, self._stopping_tol
        must_solve = self.flow._traits.by_field and self.flow._traits.exact

        def check() -> Array:
            residuals = multipliers_and_residuals(model, x, duals, aim)[1]
            # Under a large penalty, rounding keeps the gradient from vanishing at rest.
            at_rest = residuals.stationarity <= xp.where(step.is_still, 0.01, self.tol / 100)
            at_rest &= step.is_still | ~self._has_zero_gradient(x)
            return first_ending(
                (meets_tolerance(residuals, aim), Ending.OPTIMAL),
                (
                    (step.flow_ending != Ending.RUNNING) & (residuals.stationarity > 0),
                    step.flow_ending,
                ),
                (self.clock.should_toggle(step.t, residuals, aim), Ending.TOGGLE_CLOCK),
                (step.is_final & step.is_still & must_solve, Ending.AT_REST),
                (step.is_final & at_rest & (not must_solve), Ending.PENALTY_LIMIT),
            )

        return first_ending(
            (self._is_unbounded(step.last, x, duals), Ending.UNBOUNDED),
            (only_if(step.is_stuck, lambda: self._is_infeasible(x, duals)), Ending.INFEASIBLE),
            (TRUE, if_needed(step.is_due, check, first_ending())),
        )

    @property
    def _stopping_tol(self) -> Array:
        # Aiming below `tol` keeps rounding in the final check from undoing the verdict.
        return self.tol / 2

    def _has_zero_gradient(self, x: Array) -> Array:
        """Tell whether the objective's gradient is exactly zero at `x`.

        The residual of stationarity then says nothing of the merit.
        """
        return xp.all(self.model.objective_gradient(x) == 0)

    def _is_stationary(self, x: Array, p: Parameters, tol: Array) -> Array:
        """Tell whether the merit's gradient is below `tol`, relative to the objective's."""
        model, flow = self.model, self.flow
        slopes = objective_slopes(model.objective_gradient(x), objective_curvature(model, x))
        size = model.size(x)
        gradient = ratio(inf_norm(size * flow._gradient(model, x, p)), inf_norm(size * slopes))
        return gradient <= tol * flow._slopes(model.values(x), p).f

    def _is_final(self, t: Array, state: State, p: Parameters) -> Array:
        """Tell whether the parameters have stopped changing."""
        if self.flow._traits.by_field:
            # What has inertia may be still for a moment, so the whole field must vanish.
            pairs = zip(*map(jax.tree.leaves, (self.field(t, state), state)), strict=True)
            rates = (rate / jnp.maximum(jnp.abs(value), 1) for rate, value in pairs)
            return inf_norm(*rates) <= jnp.maximum(self.tol / 100, 100 * self.model.eps)
        values, later = self.model.values(state.x), self.parameters(2 * t + 100, state)
        if "Adaptive" in self.flow._traits.steppings:
            changes = {name: rate * (1 + t) for name, rate in self.flow.rates(*values, p).items()}
        else:
            changes = {name: new - p[name] for name, new in self.flow.update(*values, p).items()}
        fraction = max(4 * self.model.eps, self.model.eps**0.6)
        final = jnp.array(bool(p) and self.flow._traits.estimates)
        for name, value in p.items():
            final &= jnp.all(later[name] == value)
            final &= jnp.all(jnp.abs(changes.get(name, 0)) <= fraction * jnp.abs(value))
        return final

    def _is_infeasible(self, x: Array, duals: Duals) -> Array:
        here = EvaluatedPoint.at(self.model, x, duals)
        seems_so, _ = seems_least_violation(self.model, here)
        return only_if(seems_so, lambda: find_certificate(self.model, x, here.y)[1])

    def _is_unbounded(self, last: Array, x: Array, duals: Duals) -> Array:
        model = self.model
        return only_if(
            falls_without_limit(model, last, x, x, model.constraint_multipliers(duals), self.tol),
            lambda: residuals_at(model, x, duals, self.tol).feasibility <= self.tol,
        )


@trace_once
def check_start(model: Model, x: Array, is_in_domain: Array) -> Array:
    """Return the ending of a run that cannot start from `x`, or else `RUNNING`."""
    f, c, *gradients = model.functions.evaluate(x, cast(Array, np.ones(model.count, x.dtype)))
    is_smooth = all_finite(xp.where(model.is_free, xp.add(*gradients), 0))
    return first_ending(
        (~xp.all(model.lower <= model.upper), Ending.EMPTY_BOX),
        (~all_finite((x, f, c)), Ending.VALUE_NOT_FINITE),
        (~is_smooth, Ending.GRADIENT_NOT_FINITE),
        (~is_in_domain, Ending.NOT_INTERIOR),
    )
