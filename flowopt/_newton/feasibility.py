"""The feasibility phase, and the restart of a run that has stalled.

The objective can lead a run into a local minimum of the violation. The run then starts again, with
almost no weight on the objective, so the phase needs no other matrix and no other step (Armand and
Tran, 2019). From a feasible point the run resumes. Only this phase can end it as infeasible.
"""

import enum

import numpy as np

from .._backend import Array, choose, xp
from .._linalg.arrays import inf_norm, probe_vector, quasirandom_vector
from .._model.model import Model
from .._model.perturbation import move_within_bounds
from .._termination.point import EvaluatedPoint
from .kkt import KKT, Path, Point
from .start import CLEARANCE, FIRST_SIGMA, cold_start_at, move_inside

# The phase starts this many units from the bounds that the objective favours, and from those at
# which the last run ended, lest it repeat that run.
_AWAY = 10
# A stall is often that of a σ or of multipliers gone wild, which a new path puts right.
MOST_RESTARTS = 3
# Any other new path starts this fraction of each size from the bounds, and so keeps the progress
# made.
_RESTART_CLEARANCE = 1e-3
# This many times further out than its start, a run has lost half the digits of a float64.
_FAR_AWAY = 2.0**26
# Bounds that are further apart than this many sizes say nothing of where a variable may lie.
_NARROW = 100
# Curvature below this power of the machine epsilon, beside the violation, may be rounding.
_CURVED_POWER = 1 / 4


class Phase(enum.IntEnum):
    """Whether a run has yet to seek feasibility alone, is doing so, or has done so."""

    FIRST = 0
    FEASIBILITY = 1
    RESUMED = 2


def objective_slope(model: Model, phase: Array) -> Array:
    """Return the slope to which the objective is scaled: 1, or √eps to seek feasibility.

    That small remainder keeps the solution of the feasibility phase unique.
    """
    return xp.where(phase == Phase.FEASIBILITY, model.eps**0.5, 1).astype(model.dtype)


def next_phase(phase: Array, is_feasible: Array, is_stuck: Array) -> Array:
    """Return the phase of the next step.

    The first phase ends if the run `is_stuck`, with no way to a feasible point. The
    feasibility phase ends at a feasible point.
    """
    ends = (phase == Phase.FIRST) & is_stuck | (phase == Phase.FEASIBILITY) & is_feasible
    return phase + ends.astype(np.int32)


def new_path(kkt: KKT, x: Array, c: Array, restarts: Array) -> tuple[Point, Path]:
    """Return the slacks, multipliers and path parameters with which to begin anew at `x`.

    Each restart has a smaller σ, and so keeps closer to the constraints, beside which the
    functions may be rough.
    """
    point, path = cold_start_at(kkt, x, c)
    stiffer = path.sigma * FIRST_SIGMA ** restarts.astype(x.dtype)
    return point, path._replace(
        sigma=xp.maximum(stiffer, xp.minimum(path.sigma, kkt.model.eps**0.6))
    )


def has_run_away(origin: Array, x: Array) -> Array:
    """Tell whether the run is so far out that what it finds says little of the problem."""
    return inf_norm(x) > _FAR_AWAY * xp.maximum(inf_norm(origin), 1)


def may_be_nonconvex(model: Model, here: EvaluatedPoint, was_indefinite: Array) -> Array:
    """Tell whether the violation may have a lower minimum elsewhere.

    The signs are a Hessian that `was_indefinite`, and curvature of the equalities.
    """
    if not model.eq_layout.size:
        return was_indefinite
    size, y = model.size(here.x), xp.where(model.is_equality, here.y, 0)
    _, bend = model.functions.products(here.x, xp.zeros_like(here.f), y, size * probe_vector(size))
    curvature, height = xp.sum(size * xp.abs(bend)), xp.abs(xp.sum(here.y * here.c))
    return was_indefinite | (curvature > model.eps**_CURVED_POWER * height)


def next_start(model: Model, begins_phase: Array, origin: Array, here: EvaluatedPoint) -> Array:
    """Return the `x` from which a run restarts.

    The feasibility phase begins at `origin`, moved away from the bounds that drew the run.
    Any other restart is at the present point, moved slightly inside its bounds, or at
    `origin` if the run has gone very far out.
    """
    gap = xp.minimum(_AWAY * model.unit, (model.upper - model.lower) / 2)
    clear = move_inside(model, here.x, _RESTART_CLEARANCE)
    up, down = (here.gradient > 0) | (clear > here.x), (here.gradient < 0) | (clear < here.x)
    away = xp.where(up, xp.maximum(origin, model.lower + gap), origin)
    away = xp.where(down, xp.minimum(away, model.upper - gap), away)
    again = choose(has_run_away(origin, here.x), origin, clear)
    return choose(begins_phase, away, again)


def other_start(model: Model, origin: Array, restarts: Array) -> Array:
    """Return a quasirandom start, from which to seek another minimum of the violation.

    A variable with narrow bounds goes anywhere between them. Any other moves from `origin`
    by about its size, doubled for each restart.
    """
    size, width = model.size(origin), model.upper - model.lower
    beside = move_within_bounds(
        model, origin, 2 ** restarts.astype(size.dtype) * size * probe_vector(size, restarts)
    )
    is_narrow, fraction = width <= _NARROW * size, (1 + quasirandom_vector(size, restarts)) / 2
    anywhere = model.lower + fraction * xp.where(is_narrow, width, 0)
    return move_inside(model, xp.where(is_narrow, anywhere, beside), CLEARANCE)
