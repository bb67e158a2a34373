"""Which constraints and bounds are active at the end of a run, whatever their units."""

import enum

import numpy as np

from .._backend import Array, map_and_stack, xp
from .._linalg.arrays import probe_vector
from .._model.model import Duals, Model
from .._model.perturbation import PERTURBATION, move_within_bounds

# A function's change is the larger of those along this many moves, lest the terms of one cancel.
_MOVES = 2
# A variable's size is raised until `tol` times it covers this many roundings of its value.
_ROUNDINGS = 100


class Activity(enum.IntEnum):
    """The state of a constraint, or of a variable's bounds. `UNKNOWN` is that of a blank result."""

    UNKNOWN = 0
    INACTIVE = 1
    ACTIVE = 2
    AT_LOWER = 3
    AT_UPPER = 4
    VIOLATED = 5


def classify(
    model: Model, x: Array, f: Array, c: Array, duals: Duals, tol: Array, success: Array
) -> Array:
    """Return the `Activity` of each constraint and then, if there are bounds, of each variable.

    A barrier leaves every slack and every multiplier positive. So an inequality is active if its
    slack is within `tol`, or if it is within √tol and below its multiplier. Both are measured
    against the functions' changes over the variables' sizes.
    """
    size = xp.maximum(model.size(x), _ROUNDINGS * model.eps / tol * xp.abs(x))
    changes = xp.ones_like(values := xp.concatenate([f[None], c]))
    if model.sides or model.ineq_layout.size:
        changes = _estimate_changes(model, x, values, size)
    f_change, c_change = changes[0], changes[1:]

    def is_active(value: Array, y: Array, change: Array) -> Array:
        outweighs_slack = y * change > -value / change * f_change
        return -value <= xp.where(outweighs_slack, xp.sqrt(tol), tol) * change

    def is_violated(excess: Array, change: Array) -> Array:
        # The double negative counts NaN as violated.
        return ~success & ~(excess <= tol * xp.where(change > 0, xp.minimum(change, 1), 1))

    def mark(where: Array, state: Activity, otherwise: Array | Activity) -> Array:
        return xp.where(where, np.int32(state), xp.asarray(otherwise, np.int32))

    binds = model.is_equality | is_active(c, model.constraint_multipliers(duals), c_change)
    states = mark(binds, Activity.ACTIVE, Activity.INACTIVE)
    excess = xp.where(model.is_equality, xp.abs(c), c)
    states = mark(is_violated(excess, c_change), Activity.VIOLATED, states)
    if not model.sides:
        return states

    # Each of these has a row for each side that has bounds.
    excess, z = model.bound_values(x), model.split(duals.h)[1]
    binds = xp.isfinite(model.limits) & is_active(excess, z, size[None])
    bounds: Array | Activity = Activity.INACTIVE
    for row, side in enumerate(model.sides):
        # If both bounds are active, as for a fixed variable, the larger multiplier decides.
        is_chosen = binds[row] & ((bounds == Activity.INACTIVE) | (z[row] > z[0]))
        bounds = mark(is_chosen, Activity.AT_LOWER if side < 0 else Activity.AT_UPPER, bounds)
    is_outside = xp.any(is_violated(excess, size[None]), axis=0)
    return xp.concatenate([states, mark(is_outside, Activity.VIOLATED, bounds)])


def _estimate_changes(model: Model, x: Array, values: Array, size: Array) -> Array:
    """Estimate how much the objective and each constraint change over the variables' sizes."""

    def change(seed: Array) -> Array:
        move = PERTURBATION * size * probe_vector(x, seed)
        f, g, h = model.functions(move_within_bounds(model, x, move))
        found = xp.abs(xp.concatenate([f[None], g, h]) - values) / PERTURBATION
        return xp.where(found < np.inf, found, 0)

    return map_and_stack(change, np.arange(_MOVES, dtype=np.int32), x).max(axis=0)
