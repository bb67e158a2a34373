"""A flow on a model, and the reasons for which its run may end."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Array, if_needed, only_if, traced_once, xp
from .._flows.base import Flow, Parameters, State
from .._linalg.arrays import all_finite, largest, ratio, without_derivatives
from .._model.model import Duals, Model
from .._model.scale import objective_curvature, objective_slopes
from .._termination.certificate import find_certificate
from .._termination.estimates import residuals_at, tested
from .._termination.infeasibility import seems_least_violation
from .._termination.optimality import Residuals, violation, within
from .._termination.site import Site
from .._termination.status import Ending, first_ending
from .._termination.unboundedness import falls_without_limit, is_far
from .clock import Clock


class Observation(NamedTuple):
    """All that is reported about one point."""

    t: Array
    x: Array
    f: Array
    duals: Duals
    residuals: Residuals
    parameters: Parameters
    lower_bound: Array
    upper_bound: Array
    merit: Array | None = None


class Signs(NamedTuple):
    """What a step cheaply shows. With the model, it is all that the examination needs.

    Attributes:
        last: The point before the step.
        special: An ending that only the flow can recognise.
        final: Whether the parameters have stopped changing.
        still: Whether `x` has.
        due: Whether the optimality check could pass, or be needed.
        stuck: Whether `x` is slow and infeasible.
    """

    t: Array
    x: Array
    last: Array
    duals: Duals
    special: Array
    final: Array
    still: Array
    due: Array
    stuck: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """What stays fixed during one integration. It is the `args` of `diffeqsolve`.

    Attributes:
        start: The first `x`.
        rest_tol: In a stage, the relative gradient at which the stage is over.
        open_ended: Whether the run looks for a solution, and not for the state at a given time.
        differentiable: Whether derivatives are being taken through the steps.
        in_slices: Whether the host resumes the run, so that it may pause before it is told to.
    """

    model: Model
    flow: Flow
    start: Array
    tol: Array
    clock: Clock
    rest_tol: Array | None = None
    open_ended: bool = dataclasses.field(default=True, metadata={"static": True})
    differentiable: bool = dataclasses.field(default=False, metadata={"static": True})
    in_slices: bool = dataclasses.field(default=False, metadata={"static": True})

    def parameters(self, t: Array, state: State) -> Parameters:
        return self.flow._parameters(self.clock.read(t), state)

    @eqx.filter_jit
    def field(self, t: Array, state: State) -> State:
        return self.flow._field(self.model, t, state, self.clock.read)

    def multipliers(self, x: Array, p: Parameters) -> Duals:
        return self.flow._multipliers(self.model, x, p)

    def admits(self, t: Array, state: State) -> Array:
        inside = self.flow._admits(self.model, state.x, self.parameters(t, state))
        return inside & all_finite((state, self.model.functions(state.x)))

    @traced_once
    def observe(self, t: Array, x: Array, p: Parameters, rested: Array) -> Observation:
        """Report a point, with the flow's own multipliers. `rested` marks the end of a stage."""
        model, duals = self.model, self.multipliers(x, p)
        values = model.values(x)
        residuals = residuals_at(*without_derivatives((model, x, duals, self.tol)))
        rested |= (residuals.stationarity <= model.eps**0.3) & ~self._is_level(x)
        lower, upper = self.flow._bracket(values, p, rested)
        upper = xp.where(violation(values) <= 0, xp.minimum(upper, values.f), upper)
        lower, upper = (xp.asarray(bound, x.dtype) for bound in (lower, upper))
        shown, merit = self.flow._shown(p), self.flow._descended(values, p)
        return Observation(t, x, values.f, duals, residuals, shown, lower, upper, merit)

    @traced_once
    def opening(self, x: Array, p: Parameters) -> Array:
        """The ending of a run that cannot start."""
        model = self.model
        f, c, *gradients = model.functions.evaluate(x, np.ones(model.count, x.dtype))
        smooth = all_finite(xp.where(model.is_free, xp.add(*gradients), 0))
        return first_ending(
            (~xp.all(model.lower <= model.upper), Ending.EMPTY_BOX),
            (~all_finite((x, f, c)), Ending.VALUE_NOT_FINITE),
            (~smooth, Ending.GRADIENT_NOT_FINITE),
            (~self.flow._admits(model, x, p), Ending.NOT_INTERIOR),
        )

    @eqx.filter_jit
    def review(self, t: Array, state: State, last: Array, speed: Array) -> Array:
        """The ending called for after a step from `last`, at a `speed` per unit of log t."""
        if self.rest_tol is None:
            return self.examine(self.signs(t, state, last, speed))
        model, x = self.model, state.x
        # After so long, what still moves is rounding, which a large penalty magnifies.
        least = jnp.where(t > 1 / model.eps, model.eps**0.5, 4 * model.eps)
        stopped = jnp.all(speed <= least * model.size(x))
        resting = stopped | self._is_stationary(x, self.parameters(t, state), self.rest_tol)
        unbounded = self._is_unbounded(last, x, self.multipliers(x, self.parameters(t, state)))
        return first_ending((unbounded, Ending.UNBOUNDED), (resting, Ending.OPTIMAL))

    @eqx.filter_jit
    def signs(self, t: Array, state: State, last: Array, speed: Array) -> Signs:
        model, x, p = self.model, state.x, self.parameters(t, state)
        values, final, size = model.values(x), self._is_final(t, state, p), model.size(x)
        feasible = violation(values) <= self.tol
        return Signs(
            t,
            x,
            last,
            self.multipliers(x, p),
            jnp.asarray(self.flow._ending(values, p, self._aim)),
            final,
            still=jnp.all(speed <= jnp.maximum(self.tol / 100, 4 * model.eps) * size),
            due=feasible | final | self.clock.is_paused,
            stuck=jnp.all(speed <= size / 100) & ~feasible,
        )

    def wants_examining(self, signs: Signs) -> Array:
        return signs.due | signs.stuck | is_far(self.model, signs.last, signs.x)

    @traced_once
    def examine(self, signs: Signs) -> Array:
        """Each check costs several gradients, so it waits for a sign that it could pass."""
        model, x, duals, aim = self.model, signs.x, signs.duals, self._aim
        must_solve = self.flow._traits.by_field and self.flow._traits.exact

        def check() -> Array:
            residuals = tested(model, x, duals, aim)[1]
            # Under a large penalty, rounding keeps the gradient from vanishing at rest.
            at_rest = residuals.stationarity <= xp.where(signs.still, 0.01, self.tol / 100)
            at_rest &= signs.still | ~self._is_level(x)
            return first_ending(
                (within(residuals, aim), Ending.OPTIMAL),
                ((signs.special != Ending.RUNNING) & (residuals.stationarity > 0), signs.special),
                (self.clock.should_toggle(signs.t, residuals, aim), Ending.TOGGLE_CLOCK),
                (signs.final & signs.still & must_solve, Ending.AT_REST),
                (signs.final & at_rest & (not must_solve), Ending.PENALTY_LIMIT),
            )

        return first_ending(
            (self._is_unbounded(signs.last, x, duals), Ending.UNBOUNDED),
            (only_if(signs.stuck, lambda: self._is_infeasible(x, duals)), Ending.INFEASIBLE),
            (np.True_, if_needed(signs.due, check, first_ending())),
        )

    @property
    def _aim(self) -> Array:
        # Aiming below `tol` keeps rounding in the final check from undoing the verdict.
        return self.tol / 2

    def _is_level(self, x: Array) -> Array:
        """The test then needs no multipliers, so its stationarity says nothing of the merit's."""
        return xp.all(self.model.objective_gradient(x) == 0)

    def _is_stationary(self, x: Array, p: Parameters, tol: Array) -> Array:
        model, flow = self.model, self.flow
        slopes = objective_slopes(model.objective_gradient(x), objective_curvature(model, x))
        size = model.size(x)
        gradient = ratio(largest(size * flow._gradient(model, x, p)), largest(size * slopes))
        return gradient <= tol * flow._slopes(model.values(x), p).f

    def _is_final(self, t: Array, state: State, p: Parameters) -> Array:
        """Whether the parameters have stopped changing."""
        if self.flow._traits.by_field:
            # What has inertia may be still for a moment, so the whole field must vanish.
            pairs = zip(*map(jax.tree.leaves, (self.field(t, state), state)), strict=True)
            rates = (rate / jnp.maximum(jnp.abs(value), 1) for rate, value in pairs)
            return largest(*rates) <= jnp.maximum(self.tol / 100, 100 * self.model.eps)
        values, later = self.model.values(state.x), self.parameters(2 * t + 100, state)
        if "Adaptive" in self.flow._traits.steppings:
            changes = {name: rate * (1 + t) for name, rate in self.flow.rates(*values, p).items()}
        else:
            changes = {name: new - p[name] for name, new in self.flow.update(*values, p).items()}
        share = max(4 * self.model.eps, self.model.eps**0.6)
        final = jnp.array(bool(p) and self.flow._traits.estimates)
        for name, value in p.items():
            final &= jnp.all(later[name] == value)
            final &= jnp.all(jnp.abs(changes.get(name, 0)) <= share * jnp.abs(value))
        return final

    def _is_infeasible(self, x: Array, duals: Duals) -> Array:
        site = Site.at(self.model, x, duals)
        seems_so, _ = seems_least_violation(self.model, site)
        return only_if(seems_so, lambda: find_certificate(self.model, x, site.y)[1])

    def _is_unbounded(self, last: Array, x: Array, duals: Duals) -> Array:
        model = self.model
        return only_if(
            falls_without_limit(model, last, x, x, model.stated(duals), self.tol),
            lambda: residuals_at(model, x, duals, self.tol).feasibility <= self.tol,
        )
