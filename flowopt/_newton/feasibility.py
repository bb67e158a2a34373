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
from .start import CLEARANCE, FIRST_SIGMA, central_point, move_inside

# The phase starts this many units from the bounds that the objective favours, and from those at
# which the last run ended, lest it repeat that run.
_AWAY = 10
# A stall is often that of a σ or of multipliers gone wild, which a new path puts right.
MOST_RESTARTS = 3
# Any other new path starts this share of each size from the bounds, and so keeps the progress made.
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
    """Return the slope that the objective is scaled to. A little keeps the solution unique."""
    return xp.where(phase == Phase.FEASIBILITY, model.eps**0.5, 1).astype(model.dtype)


def next_phase(phase: Array, is_feasible: Array, is_stuck: Array) -> Array:
    """Return the next phase. A run `is_stuck` if it has no way to a feasible point."""
    ends = (phase == Phase.FIRST) & is_stuck | (phase == Phase.FEASIBILITY) & is_feasible
    return phase + ends.astype(np.int32)


def new_path(kkt: KKT, x: Array, c: Array, restarts: Array) -> tuple[Point, Path]:
    """Return the start of a new path at `x`.

    Each restart keeps closer to the constraints, beside which the functions may be rough.
    """
    point, path = central_point(kkt, x, c)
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
    """Return where the next path begins, for a run that has come from `origin` to `here`."""
    gap = xp.minimum(_AWAY * model.unit, (model.upper - model.lower) / 2)
    clear = move_inside(model, here.x, _RESTART_CLEARANCE)
    up, down = (here.gradient > 0) | (clear > here.x), (here.gradient < 0) | (clear < here.x)
    away = xp.where(up, xp.maximum(origin, model.lower + gap), origin)
    away = xp.where(down, xp.minimum(away, model.upper - gap), away)
    again = choose(has_run_away(origin, here.x), origin, clear)
    return choose(begins_phase, away, again)


def other_start(model: Model, origin: Array, restarts: Array) -> Array:
    """Return a start anywhere in a narrow box, or else about a size from `origin`, or further."""
    size, width = model.size(origin), model.upper - model.lower
    beside = move_within_bounds(
        model, origin, 2 ** restarts.astype(size.dtype) * size * probe_vector(size, restarts)
    )
    is_narrow, share = width <= _NARROW * size, (1 + quasirandom_vector(size, restarts)) / 2
    anywhere = model.lower + share * xp.where(is_narrow, width, 0)
    return move_inside(model, xp.where(is_narrow, anywhere, beside), CLEARANCE)
