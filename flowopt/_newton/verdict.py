"""What follows a step of the default solver: the next one, a restart, or the end of the run."""

from typing import Any

from .._backend import FALSE, TRUE, Array, choose, if_needed, only_if, xp
from .._model.model import Model
from .._model.perturbation import perturb
from .._termination.infeasibility import seems_least_violation
from .._termination.optimality import meets_tolerance
from .._termination.point import EvaluatedPoint
from .._termination.status import Ending, first_ending
from .._termination.unboundedness import falls_without_limit
from . import feasibility, penalty
from .direction import Newton
from .feasibility import Phase
from .kkt import Point
from .state import History, Iterate
from .strategy import Strategy

# The violation may be at a minimum only if the Newton step would leave this fraction of it.
_UNMOVED = 0.1


def end_or_restart(
    strategy: Strategy[Any],
    model: Model,
    tol: Array,
    new: Iterate,
    here: EvaluatedPoint,
    newton: Newton,
    has_stalled: Array,
) -> Iterate:
    """Decide whether the run ends, restarts or goes on, and return the state for that.

    A run restarts when its phase changes, and a few times after a stall or at a minimum of
    the violation that may be only local. The next point is also moved off a flat saddle of
    the violation, or off a point whose derivatives are not finite.
    """
    history, x = new.history, new.point.x
    is_feasible, was_feasible = (p.residuals.feasibility <= tol for p in (new.current, new.best))
    may_be_ray = strategy.may_be_ray(model, here.x, x) & (new.phase != Phase.FEASIBILITY)
    may_be_least = (
        ~is_feasible & (history.last.left > _UNMOVED) & ~new.is_fresh & ~newton.is_escaping
    )
    base, neither = choose(was_feasible, new.best.x, here.x), (FALSE, FALSE, here.x)

    def examine() -> tuple[Array, Array, Array]:
        ray = only_if(may_be_ray, lambda: falls_without_limit(model, here.x, x, base, here.y, tol))
        least = if_needed(may_be_least, lambda: seems_least_violation(model, here), neither[1:])
        return ray, *least

    has_ray, seems_least, lowest = if_needed(may_be_ray | may_be_least, examine, neither)
    is_least = only_if(
        seems_least & (new.phase != Phase.FIRST),
        lambda: strategy.has_certificate(model, here, new.path),
    )
    # No derivative leads off a flat saddle of the violation, or off a singular point.
    x = choose(xp.any(lowest != here.x) & (newton.length <= model.eps**0.4), lowest, x)
    x = if_needed(
        ~xp.isfinite(newton.length),
        lambda: perturb(model, new.current.x, history.watchdog.idle - 1),
        x,
    )

    is_stuck = (
        seems_least | (has_ray | penalty.is_exhausted(new.path, history.last)) & ~was_feasible
    )
    phase = feasibility.next_phase(new.phase, is_feasible, is_stuck)
    may_be_local = only_if(
        is_least, lambda: feasibility.may_be_nonconvex(model, here, history.trust.was_indefinite)
    )
    retries = has_stalled | may_be_local | is_least & feasibility.has_run_away(new.origin, here.x)
    retries &= new.restarts < feasibility.MOST_RESTARTS
    restarts = retries | (phase != new.phase)
    is_over = (is_least | has_stalled) & ~restarts
    new = if_needed(
        (may_be_local | is_over & new.has_certificate) & ~was_feasible,
        lambda: _keep_least_violation(new, is_least, is_over),
        new,
    )
    ending = first_ending(
        (meets_tolerance(new.current.residuals, tol), Ending.OPTIMAL),
        (has_ray & was_feasible, Ending.UNBOUNDED),
        (restarts, Ending.RUNNING),
        (is_least | is_over & new.has_certificate, Ending.INFEASIBLE),
        (has_stalled & (new.phase == Phase.FEASIBILITY), Ending.NO_FEASIBLE_POINT),
        (has_stalled, Ending.STALLED),
    )

    def restart() -> tuple[Point, History]:
        x = feasibility.next_start(model, is_stuck & (new.phase == Phase.FIRST), new.origin, here)
        x = choose(may_be_local, feasibility.other_start(model, new.origin, new.restarts), x)
        return new.point._replace(x=x, y=0 * here.y), History.blank(xp.zeros_like(tol))

    point, history = if_needed(restarts, restart, (new.point._replace(x=x), history))
    return new._replace(
        point=point,
        history=history,
        phase=phase,
        restarts=new.restarts + retries,
        is_fresh=restarts,
        ending=ending,
    )


def _keep_least_violation(now: Iterate, is_least: Array, is_over: Array) -> Iterate:
    """Keep the lowest certified minimum of the violation as the `best` point.

    If the run `is_over`, that point becomes the `current` one too, so that it is reported.
    """
    is_lower = now.current.residuals.feasibility < now.best.residuals.feasibility
    best = choose(is_least & (is_lower | ~now.has_certificate), now.current, now.best)
    current = choose(is_over, best, now.current)
    return now._replace(current=current, best=best, has_certificate=TRUE)
