"""One step of the default solver, as the list of its ingredients."""

from typing import Any

import numpy as np

from .._backend import FALSE, Array, choose, if_needed, int32, trace_once, xp
from .._linalg.arrays import all_finite, inf_norm
from .._model.model import Duals, Model
from .._termination.optimality import (
    OptimalityTest,
    Residuals,
    is_better,
    meets_tolerance,
    violation,
)
from .._termination.point import EvaluatedPoint
from .._termination.status import Ending
from . import barrier, feasibility, scaling, stall
from .exact import ExactNewton
from .feasibility import Phase
from .gauss_newton import GaussNewton
from .kkt import KKT, Linearisation, Path, Point, Weights
from .limited_memory.strategy import QuasiNewton
from .line_search import LastStep, Trial
from .state import History, Iterate, TestedPoint
from .strategy import Strategy
from .verdict import end_or_restart


def strategy_for(model: Model) -> Strategy[Any]:
    """Return the strategy that suits the derivatives which the model gives."""
    if model.functions.is_first_order:
        return QuasiNewton()
    return GaussNewton() if model.functions.is_fit else ExactNewton()


def start(model: Model, point: Point, path: Path, weights: Weights) -> Iterate:
    """Return the state of a run that has yet to test its first point."""
    zero, values = xp.zeros_like(path.mu), model.values(point.x)
    unknown = Residuals(*[zero + np.inf] * 3)
    duals = Duals(xp.zeros_like(values.g), xp.zeros_like(values.h))
    untested = TestedPoint(point.x, values.f, duals, unknown, _parameters(path, zero))
    return Iterate(
        point=point,
        path=path,
        weights=weights,
        history=History.blank(zero),
        memory=strategy_for(model).first_memory(KKT(model, weights), point.x),
        phase=int32(Phase.FIRST),
        restarts=int32(0),
        is_fresh=FALSE,
        origin=point.x,
        current=untested._replace(residuals=unknown._replace(feasibility=violation(values))),
        best=untested,
        has_certificate=FALSE,
        ending=int32(Ending.RUNNING),
    )


@trace_once
def advance(model: Model, tol: Array, now: Iterate, longest: Array) -> Iterate:
    """Test `now.point`, and step on from it by at most `longest`."""
    strategy, seeks_feasibility = strategy_for(model), now.phase == Phase.FEASIBILITY
    model = strategy.measure(model, now.memory)
    here, test = strategy.evaluate(
        KKT(model, now.weights), now.point, now.memory, now.is_fresh, tol
    )
    may_pass = meets_tolerance(test.residuals, tol)

    kkt, point, path, at, history = _rescale(model, here, now)
    path, history = strategy.update_path(kkt, point, path, at, history, test, seeks_feasibility)
    is_new_mu = path.mu != now.path.mu
    # The test's decrement must be of the multipliers that were tested.
    raises = barrier.was_barely_indefinite(kkt, history.last) & ~may_pass
    point = if_needed(raises, lambda: barrier.raise_multipliers(kkt, point, path.mu, at), point)
    trust = choose(may_pass, history.trust.for_test(), history.trust)
    newton = strategy.newton_step(kkt, point, path, at, trust, now.memory)
    residuals, newton, memory = strategy.complete_test(
        kkt, point, at, here, newton, test, now.memory
    )

    def search() -> tuple[Trial, Array, LastStep]:
        line = strategy.line_search(kkt, point, path, at, newton, longest)
        found, funnel = line.run(xp.where(is_new_mu, 0, history.funnel))
        return found, funnel, line.summary(found)

    no_step = Trial.at_rest(point, at, inf_norm(*newton.residual), strategy.last_evaluation(memory))
    goes_on = ~meets_tolerance(residuals, tol) | newton.is_escaping
    found, funnel, last = if_needed(goes_on, search, (no_step, history.funnel, history.last))
    # What a step along negative curvature gains is part of the distance from the optimum.
    gain = xp.where(may_pass, -newton.curvature * found.step**2 / kkt.weights.objective, 0)
    new = _record(now, here, test, choose(gain > 0, test.add_decrement(gain, residuals), residuals))

    has_changed = is_new_mu | stall.has_changed(at, newton, no_step, found)
    measures = stall.measures(kkt, path, at, new.current.residuals, tol, strategy.converges_slowly)
    least_fall = xp.where(seeks_feasibility, np.inf, tol * test.scale)
    watchdog, has_stalled = history.watchdog.after_step(measures, has_changed, least_fall)

    trust = history.trust.after_step(newton, found.step, found.was_longest)
    new = new._replace(
        point=found.point,
        path=path,
        weights=kkt.weights,
        history=history._replace(last=last, trust=trust, funnel=funnel, watchdog=watchdog),
        memory=strategy.remember(kkt, here, newton, found, last, memory),
    )
    return end_or_restart(strategy, model, tol, new, here, newton, has_stalled)


def _rescale(
    model: Model, here: EvaluatedPoint, now: Iterate
) -> tuple[KKT, Point, Path, Linearisation, History]:
    """Renew the scaling weights at the evaluated point, and convert the state to them.

    If `now.is_fresh`, the point and the path are replaced by those that begin a new path.
    """
    slope = feasibility.objective_slope(model, now.phase)
    weights, point, path, is_rescaled = scaling.renew_weights(
        KKT(model, now.weights), here, now.point, now.path, slope
    )
    kkt = KKT(model, weights)
    at = kkt.linearise(here)
    point, path = if_needed(
        now.is_fresh, lambda: feasibility.new_path(kkt, here.x, at.c, now.restarts), (point, path)
    )
    # What was remembered of the violation is in the old units.
    kept = {name: getattr(now.history, name) for name in ("last", "trust", "watchdog")}
    blank = History.blank(xp.zeros_like(path.mu))._replace(**kept)
    return kkt, point, path, at, choose(is_rescaled, blank, now.history)


def _record(
    now: Iterate, here: EvaluatedPoint, test: OptimalityTest, residuals: Residuals
) -> Iterate:
    """Store the tested point as `current` if it is finite, and as `best` if it is better.

    An infeasible point does not replace a `best` that is a certified least violation.
    """
    # The test may drop the multipliers, but at an infeasible point they show what is in conflict.
    duals = choose(
        residuals.feasibility <= test.tol, *(s.duals(test.model) for s in (test.here, here))
    )
    current = TestedPoint(
        here.x, here.f, duals, residuals, _parameters(now.path, now.history.last.primal)
    )
    current = choose(all_finite((here.f, here.c)), current, now.current)
    own, other = ((point.f, point.residuals.feasibility) for point in (current, now.best))
    stays = now.has_certificate & ~(current.residuals.feasibility <= test.tol)
    best = choose(is_better(own, other, test.tol) & ~stays, current, now.best)
    return now._replace(current=current, best=best, has_certificate=stays)


def _parameters(path: Path, step: Array) -> dict[str, Array]:
    return {"mu": path.mu, "sigma": path.sigma, "step": step}
