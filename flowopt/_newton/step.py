"""One damped step of the primal-dual flow, as the list of its ingredients."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, choose, if_needed, only_if, traced_once, xp
from .._linalg.arrays import all_finite, largest
from .._model.model import Duals, Model
from .._model.perturbation import perturbed
from .._termination.certificate import ROUNDINGS, find_certificate, has_certificate
from .._termination.infeasibility import seems_least_violation
from .._termination.optimality import Optimality, Residuals, is_better, violation, within
from .._termination.site import Site
from .._termination.status import Ending, first_ending
from .._termination.unboundedness import falls_without_limit, is_far
from . import adaptive, barrier, feasibility, penalty, progress, projection, quasi_newton, scaling
from .correctors import search_direction
from .direction import Newton, Trust, newton_direction
from .feasibility import Phase
from .kkt import KKT, Linearisation, Path, Point, Weights
from .line_search import LastStep, LineSearch, Trial
from .progress import Watchdog
from .truncated import ExactSystem

# The violation may be at a minimum only if the Newton step would leave this share of it.
_UNMOVED = 0.1
# A quasi-Newton step may lie on a ray only if it is this share of the point's distance from zero.
_RAY_SHARE = 0.3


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
        has_certificate: Whether `best` is a certified minimum of the violation. Then only a lower
            such minimum replaces it, or a feasible point.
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
    has_certificate: Array
    ending: Array


def start(model: Model, point: Point, path: Path, weights: Weights) -> Iterate:
    zero, values = xp.zeros_like(path.mu), model.values(point.x)
    unknown = Residuals(*[zero + np.inf] * 3)
    duals = Duals(xp.zeros_like(values.g), xp.zeros_like(values.h))
    none = Tested(point.x, values.f, duals, unknown, _shown(path, zero))
    first = none._replace(residuals=unknown._replace(feasibility=violation(values)))
    return Iterate(
        point=point,
        path=path,
        weights=weights,
        memory=Memory.blank(zero),
        secants=quasi_newton.Secants.first(model, point.x, weights.objective),
        phase=np.int32(Phase.FIRST),
        restarts=np.int32(0),
        is_fresh=np.False_,
        origin=point.x,
        current=first,
        best=none,
        has_certificate=np.False_,
        ending=np.int32(Ending.RUNNING),
    )


@traced_once
def advance(model: Model, tol: Array, now: Iterate, longest: Array) -> Iterate:
    """Test `now.point`, and step on from it by at most `longest`."""
    site, test = _examined(model, tol, now)
    may_pass, secants = within(test.residuals, tol), now.secants

    kkt, point, path, at, memory = _scaled(model, site, now)
    path, memory = _with_new_parameters(kkt, point, path, at, memory, test, now.phase)
    is_new_mu = path.mu != now.path.mu
    trust = choose(may_pass, memory.trust.complete(), memory.trust)
    newton = newton_direction(kkt, point, path, at, trust)
    if secants is None:
        residuals = if_needed(may_pass, lambda: _completed(kkt, at, newton, test), test.residuals)
    else:
        exact = ExactSystem(kkt, point, at, site, newton)
        residuals, newton, schedule = exact.consulted(test, secants.schedule)

    def searched() -> tuple[Trial, Array, LastStep]:
        direction = search_direction(kkt, point, path, at, newton)
        if secants is not None:
            direction = projection.projected(kkt, point, path, at, direction)
        search = LineSearch(kkt, point, path, at, newton, direction, longest)
        found, funnel = search.run(xp.where(is_new_mu, 0, memory.funnel))
        return found, funnel, search.summary(found)

    norm, evaluated = largest(*newton.residual), secants and secants.evaluated
    stay = Trial(point, 0 * tol, np.False_, at.f, at.c, at.distance, norm, evaluated)
    goes_on = ~within(residuals, tol) | newton.is_escaping
    found, funnel, last = if_needed(goes_on, searched, (stay, memory.funnel, memory.last))
    # What a step along negative curvature gains is part of the distance from the optimum.
    gain = xp.where(may_pass, -newton.curvature * found.step**2 / kkt.weights.objective, 0)
    residuals = choose(gain > 0, test.including(gain, residuals), residuals)
    new = _recorded(now, site, test, residuals)

    has_changed = is_new_mu | progress.has_changed(at, newton, stay, found)
    standing = progress.standing(kkt, path, at, new.current.residuals, tol)
    least_fall = xp.where(now.phase == Phase.FEASIBILITY, np.inf, tol * test.scale)
    watchdog, has_stalled = memory.watchdog.after(standing, has_changed, least_fall)

    trust = memory.trust.after(newton, found.step, found.was_longest)
    new = new._replace(
        point=found.point,
        path=path,
        weights=kkt.weights,
        memory=memory._replace(last=last, trust=trust, funnel=funnel, watchdog=watchdog),
    )
    if secants is not None:
        schedule = schedule.after(last, newton.length)
        new = new._replace(secants=quasi_newton.remembered(kkt, site, found, schedule))
    return _reviewed(model, tol, new, site, newton, has_stalled)


def _examined(model: Model, tol: Array, now: Iterate) -> tuple[Site, Optimality]:
    """The site of `now.point`, and the part of the test that needs no linear solve."""
    kkt, last = KKT(model, now.weights), now.secants

    def tested(site: Site) -> tuple[Site, Optimality]:
        return site, Optimality(model, site.without_idle_multipliers(), tol)

    if last is None:
        return tested(kkt.site(now.point))
    site, test = tested(quasi_newton.estimated(kkt, now.point, last, now.is_fresh))
    if not model.functions.is_rough:
        return site, test
    is_due = within(test.residuals, tol) | last.schedule.is_due
    return if_needed(
        is_due, lambda: tested(quasi_newton.sharpened(kkt, now.point, site)), (site, test)
    )


def _scaled(
    model: Model, site: Site, now: Iterate
) -> tuple[KKT, Point, Path, Linearisation, Memory]:
    """Everything under weights that suit the site, and on a new path if one is due."""
    slope = feasibility.objective_slope(model, now.phase)
    weights, point, path, is_rescaled = scaling.renewed(
        KKT(model, now.weights), site, now.point, now.path, slope
    )
    kkt = KKT(model, weights)
    at = kkt.linearise(site)
    point, path = if_needed(
        now.is_fresh, lambda: feasibility.new_path(kkt, site.x, at.c, now.restarts), (point, path)
    )
    # What was remembered of the violation is in the old units.
    kept = {name: getattr(now.memory, name) for name in ("last", "trust", "watchdog")}
    blank = Memory.blank(xp.zeros_like(path.mu))._replace(**kept)
    return kkt, point, path, at, choose(is_rescaled, blank, now.memory)


def _with_new_parameters(
    kkt: KKT,
    point: Point,
    path: Path,
    at: Linearisation,
    memory: Memory,
    test: Optimality,
    phase: Array,
) -> tuple[Path, Memory]:
    """The barrier update, and then the penalty's."""
    last, needed_gap = memory.last, test.needed_gap(kkt.barriers) * kkt.weights.objective
    is_adaptive = kkt.model.functions.is_first_order
    now = (adaptive if is_adaptive else barrier).centrality(kkt, point, path, at, last)
    lower = adaptive.lowered(kkt, point, at, last, needed_gap) if is_adaptive else None
    mu, tiny = barrier.updated(
        kkt, point, path.mu, at, now, last, memory.tiny_steps, needed_gap, lower
    )
    is_met = test.constraint_error <= test.tol / 2
    is_met &= penalty.is_worthless(point, at, now, needed_gap)
    path = path._replace(mu=mu)
    if is_adaptive:
        path = adaptive.penalised(kkt, point, path, at, last, test, is_met)
        return path, memory._replace(tiny_steps=tiny)
    path, on_path = penalty.updated(
        kkt, point, path, at, now, last, memory.on_path, is_met, phase == Phase.FEASIBILITY
    )
    return path, memory._replace(on_path=on_path, tiny_steps=tiny)


def _completed(kkt: KKT, at: Linearisation, newton: Newton, test: Optimality) -> Residuals:
    """The residuals with the Newton decrement."""
    return test.including(newton.decrement(kkt, at, test.gradient), test.residuals)


def _recorded(now: Iterate, site: Site, test: Optimality, residuals: Residuals) -> Iterate:
    """With the tested point as the current one, if it is finite, and perhaps as the best."""
    # The test may drop the multipliers, but at an infeasible point they show what is in conflict.
    duals = choose(
        residuals.feasibility <= test.tol, *(s.duals(test.model) for s in (test.site, site))
    )
    current = Tested(site.x, site.f, duals, residuals, _shown(now.path, now.memory.last.primal))
    current = choose(all_finite((site.f, site.c)), current, now.current)
    own, other = ((point.f, point.residuals.feasibility) for point in (current, now.best))
    stays = now.has_certificate & ~(current.residuals.feasibility <= test.tol)
    best = choose(is_better(own, other, test.tol) & ~stays, current, now.best)
    return now._replace(current=current, best=best, has_certificate=stays)


def _reviewed(
    model: Model, tol: Array, new: Iterate, site: Site, newton: Newton, has_stalled: Array
) -> Iterate:
    """End the run, or begin its next phase, if the point calls for that."""
    memory, x = new.memory, new.point.x
    is_feasible, was_feasible = (p.residuals.feasibility <= tol for p in (new.current, new.best))
    may_be_ray = _may_be_ray(model, site.x, x) & (new.phase != Phase.FEASIBILITY)
    may_be_least = (
        ~is_feasible & (memory.last.left > _UNMOVED) & ~new.is_fresh & ~newton.is_escaping
    )
    base, neither = choose(was_feasible, new.best.x, site.x), (np.False_, np.False_, site.x)

    def tested() -> tuple[Array, Array, Array]:
        ray = only_if(may_be_ray, lambda: falls_without_limit(model, site.x, x, base, site.y, tol))
        least = if_needed(may_be_least, lambda: seems_least_violation(model, site), neither[1:])
        return ray, *least

    has_ray, seems_least, lowest = if_needed(may_be_ray | may_be_least, tested, neither)
    is_least = only_if(
        seems_least & (new.phase != Phase.FIRST), lambda: _is_proved(model, new, site)
    )
    # No derivative leads off a flat saddle of the violation, or off a singular point.
    x = choose(xp.any(lowest != site.x) & (newton.length <= model.eps**0.4), lowest, x)
    x = if_needed(
        ~xp.isfinite(newton.length),
        lambda: perturbed(model, new.current.x, memory.watchdog.idle - 1),
        x,
    )

    is_stuck = seems_least | (has_ray | penalty.is_exhausted(new.path, memory.last)) & ~was_feasible
    phase = feasibility.next_phase(new.phase, is_feasible, is_stuck)
    may_be_local = only_if(
        is_least, lambda: feasibility.may_be_nonconvex(model, site, memory.trust.delta)
    )
    retries = has_stalled | may_be_local | is_least & feasibility.has_run_away(new.origin, site.x)
    retries &= new.restarts < feasibility.MOST_RESTARTS
    restarts = retries | (phase != new.phase)
    is_over = (is_least | has_stalled) & ~restarts
    new = if_needed(
        (may_be_local | is_over & new.has_certificate) & ~was_feasible,
        lambda: _keep_least_violation(new, is_least, is_over),
        new,
    )
    ending = first_ending(
        (within(new.current.residuals, tol), Ending.OPTIMAL),
        (has_ray & was_feasible, Ending.UNBOUNDED),
        (restarts, Ending.RUNNING),
        (is_least | is_over & new.has_certificate, Ending.INFEASIBLE),
        (has_stalled & (new.phase == Phase.FEASIBILITY), Ending.NO_FEASIBLE_POINT),
        (has_stalled, Ending.STALLED),
    )

    def restart() -> tuple[Point, Memory]:
        x = feasibility.next_start(model, is_stuck & (new.phase == Phase.FIRST), new.origin, site)
        x = choose(may_be_local, feasibility.other_start(model, new.origin, new.restarts), x)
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


def _keep_least_violation(now: Iterate, is_least: Array, is_over: Array) -> Iterate:
    """Keep the lowest certified minimum of the violation, and end there if no retry is left."""
    is_lower = now.current.residuals.feasibility < now.best.residuals.feasibility
    best = choose(is_least & (is_lower | ~now.has_certificate), now.current, now.best)
    current = choose(is_over, best, now.current)
    return now._replace(current=current, best=best, has_certificate=np.True_)


def _is_proved(model: Model, now: Iterate, site: Site) -> Array:
    """Tell whether the search for a feasible point has converged, at a point that is not."""
    if model.functions.is_first_order:
        return find_certificate(model, site.x, site.y)[1]
    # Until σ is as small as rounding, it may be σ that holds the steps back.
    return (now.path.sigma <= ROUNDINGS * model.eps) & has_certificate(model, site)


def _may_be_ray(model: Model, last: Array, x: Array) -> Array:
    if not model.functions.is_first_order:
        return is_far(model, last, x)
    # The test costs as much as several quasi-Newton steps, and along a ray those grow quickly.
    return largest(x - last) > _RAY_SHARE * largest(last)


def _shown(path: Path, step: Array) -> dict[str, Array]:
    return {"mu": path.mu, "sigma": path.sigma, "step": step}
