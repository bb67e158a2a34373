"""One damped step of the primal-dual flow, as the list of its ingredients."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, choose, if_needed, traced_once, xp
from .._linalg.arrays import all_finite, largest
from .._model.model import Duals, Model
from .._model.perturbation import perturbed
from .._termination.estimates import by_products
from .._termination.infeasibility import is_least_violation
from .._termination.optimality import Optimality, Residuals, is_better, violation, within
from .._termination.site import Site
from .._termination.status import Ending, first_ending
from .._termination.unboundedness import falls_without_limit
from . import barrier, feasibility, penalty, quasi_newton, scaling
from .correctors import search_direction
from .direction import Newton, Trust, newton_direction
from .feasibility import Phase
from .kkt import KKT, Path, Point, Weights
from .line_search import LastStep, LineSearch, Trial
from .progress import FALLEN, Standing, Watchdog

# The violation may be at a minimum only if the Newton step would leave this share of it.
_UNMOVED = 0.1


class Tested(NamedTuple):
    """A point as it is reported, in the user's units."""

    x: Array
    f: Array
    duals: Duals
    residuals: Residuals
    parameters: dict[str, Array]


class Memory(NamedTuple):
    """What the ingredients remember along one path.

    Attributes:
        on_path: The violation when the point was last near the path.
    """

    on_path: Array
    tiny_steps: Array
    last: LastStep
    trust: Trust
    funnel: Array
    watchdog: Watchdog

    @classmethod
    def blank(cls, zero: Array) -> "Memory":
        last = LastStep(*[zero] * len(LastStep._fields))
        return cls(zero + np.inf, np.int32(0), last, Trust.first(zero), zero, Watchdog.first(zero))


class Iterate(NamedTuple):
    """The state of a run. The derivatives that test a point also give the next one.

    Attributes:
        point: The next point.
        is_fresh: Whether a new path is to begin there.
        current, best: The point that was tested last, and the best so far.
    """

    point: Point
    path: Path
    weights: Weights
    memory: Memory
    secants: quasi_newton.Secants | None
    phase: Array
    restarts: Array
    is_fresh: Array
    origin: Array
    current: Tested
    best: Tested
    ending: Array


def start(model: Model, point: Point, path: Path, weights: Weights) -> Iterate:
    zero, values = xp.zeros_like(path.mu), model.values(point.x)
    unknown = Residuals(*[zero + np.inf] * 3)
    duals = Duals(xp.zeros_like(values.g), xp.zeros_like(values.h))
    none = Tested(point.x, values.f, duals, unknown, _shown(path, zero))
    first = none._replace(residuals=unknown._replace(feasibility=violation(values)))
    phase, running = np.int32(Phase.FIRST), np.int32(Ending.RUNNING)
    memory, secants = (
        Memory.blank(zero),
        quasi_newton.Secants.first(model, point.x, weights.objective),
    )
    return Iterate(
        point,
        path,
        weights,
        memory,
        secants,
        phase,
        np.int32(0),
        np.False_,
        point.x,
        first,
        none,
        running,
    )


@traced_once
def advance(model: Model, tol: Array, now: Iterate, longest: Array) -> Iterate:
    """Test `now.point`, and step on from it by at most `longest`."""
    memory, kkt = now.memory, KKT(model, now.weights)
    site, pairs = quasi_newton.estimated(model, kkt.site(now.point), now.secants)
    test = Optimality(model, site.without_idle_multipliers(), tol)
    may_pass = within(test.residuals, tol)

    slope = feasibility.objective_slope(model, now.phase)
    weights, point, path, is_rescaled = scaling.renewed(kkt, site, now.point, now.path, slope)
    kkt = KKT(model, weights)
    at = kkt.linearise(site)
    point, path = if_needed(
        now.is_fresh, lambda: feasibility.new_path(kkt, site.x, at.c, now.restarts), (point, path)
    )

    last, needed_gap = memory.last, test.needed_gap(kkt.barriers) * weights.objective
    on_path, tiny_steps = choose(is_rescaled, Memory.blank(0 * tol)[:2], memory[:2])
    centrality = barrier.centrality(kkt, point, path, at, last)
    mu, tiny_steps = barrier.updated(
        kkt, point, path.mu, at, centrality, last, tiny_steps, needed_gap
    )
    is_met = test.constraint_error <= tol / 2
    is_met &= penalty.is_worthless(point, at, centrality, needed_gap)
    path, on_path = penalty.updated(
        kkt, point, path._replace(mu=mu), at, centrality, last, on_path, is_met
    )

    trust = choose(may_pass, memory.trust.complete(), memory.trust)
    newton = newton_direction(kkt, point, path, at, trust)
    is_new_mu = path.mu != now.path.mu

    def completed() -> Residuals:
        if pairs is not None:
            return by_products(model, site.x, site.duals(model), tol)[1]
        return test.including(newton.decrement(kkt, at, test.gradient), test.residuals)

    residuals = if_needed(may_pass, completed, test.residuals)

    def searched() -> tuple[Trial, Array, LastStep]:
        direction = search_direction(kkt, point, path, at, newton)
        search = LineSearch(kkt, point, path, at, newton, direction, longest)
        found, funnel = search.run(xp.where(is_rescaled | is_new_mu, 0, memory.funnel))
        return found, funnel, search.summary(found)

    norm = largest(*newton.residual)
    stay = Trial(point, 0 * tol, np.False_, at.f, at.c, at.distance, norm), memory.funnel, last
    found, funnel, summary = if_needed(~within(residuals, tol) | newton.is_escaping, searched, stay)
    # What a step along negative curvature gains is part of the distance from the optimum.
    gain = xp.where(may_pass, -newton.curvature * found.step**2 / weights.objective, 0)
    residuals = choose(gain > 0, test.including(gain, residuals), residuals)
    shown = _shown(now.path, last.primal)
    current = Tested(site.x, site.f, test.site.duals(model), residuals, shown)
    current = choose(all_finite((site.f, site.c)), current, now.current)
    ranks = [(tested.f, tested.residuals.feasibility) for tested in (current, now.best)]
    best = choose(is_better(ranks[0], ranks[1], tol), current, now.best)

    length = found.step * xp.where(newton.is_escaping, 1, newton.length)
    has_moved = length > xp.maximum(model.eps**0.75, at.rounding)
    has_changed = has_moved | (found.norm < FALLEN * norm) | is_new_mu
    excess = xp.sum(xp.abs(kkt.excess(at.c))) * (residuals.feasibility > tol)
    least_fall = xp.where(now.phase == Phase.FEASIBILITY, np.inf, tol * test.scale)
    # Quasi-Newton steps go on gaining digits long after the objective has settled.
    error = residuals.stationarity * (pairs is not None)
    standing = Standing(site.f, excess, path.mu / weights.objective, error)
    watchdog, has_stalled = memory.watchdog.after(standing, has_changed, least_fall)

    trust = memory.trust.after(newton, found.step, found.was_longest)
    memory = Memory(on_path, tiny_steps, summary, trust, funnel, watchdog)
    new = now._replace(
        point=found.point, path=path, weights=weights, memory=memory, current=current, best=best
    )
    y = found.point.y * (weights.constraints / weights.objective)
    new = new._replace(secants=quasi_newton.remembered(site, pairs, y))
    return _reviewed(model, tol, new, site, newton, has_stalled)


def _reviewed(
    model: Model, tol: Array, new: Iterate, site: Site, newton: Newton, has_stalled: Array
) -> Iterate:
    """End the run, or begin its next phase, if the point calls for that."""
    memory, x = new.memory, new.point.x
    is_feasible, was_feasible = (p.residuals.feasibility <= tol for p in (new.current, new.best))
    has_ray = falls_without_limit(model, site.x, x, site.y, tol) & (new.phase != Phase.FEASIBILITY)
    may_be_least = (
        ~is_feasible & (memory.last.left > _UNMOVED) & ~new.is_fresh & ~newton.is_escaping
    )
    is_least, lowest = if_needed(
        may_be_least, lambda: is_least_violation(model, site), (np.False_, site.x)
    )
    # No derivative leads off a flat saddle of the violation, or off a singular point.
    x = choose(xp.any(lowest != site.x) & (newton.length <= model.eps**0.4), lowest, x)
    x = if_needed(
        ~xp.isfinite(newton.length),
        lambda: perturbed(model, new.current.x, memory.watchdog.idle - 1),
        x,
    )

    is_stuck = is_least | has_ray & ~was_feasible
    phase = feasibility.next_phase(new.phase, is_feasible, is_stuck)
    retries = has_stalled | is_least & feasibility.has_run_away(model, new.origin, site.x)
    retries &= new.restarts < feasibility.MOST_RESTARTS
    restarts = retries | (phase != new.phase)
    ending = first_ending(
        (within(new.current.residuals, tol), Ending.OPTIMAL),
        (has_ray & was_feasible, Ending.UNBOUNDED),
        (restarts, Ending.RUNNING),
        (is_least, Ending.INFEASIBLE),
        (has_stalled, Ending.STALLED),
    )

    def restart() -> tuple[Point, Memory]:
        x = feasibility.next_start(model, is_stuck & (new.phase == Phase.FIRST), new.origin, site)
        return new.point._replace(x=x, y=0 * site.y), Memory.blank(xp.zeros_like(tol))

    point, memory = if_needed(restarts, restart, (new.point._replace(x=x), memory))
    return new._replace(
        point=point,
        memory=memory,
        phase=phase,
        restarts=new.restarts + retries,
        is_fresh=restarts,
        ending=ending,
    )


def _shown(path: Path, step: Array) -> dict[str, Array]:
    return {"mu": path.mu, "sigma": path.sigma, "step": step}
