"""When μ has run ahead of the point, and must rise again. Short steps are the sign."""

from .._backend import Array, xp
from .._linalg.arrays import largest
from .conditions import Conditions, Linearisation, Point
from .line_search import Stride

# After a step this short μ goes back to the mean of the products that should equal it, up to this.
_JAMMED, _MOST_RISE = 0.1, 1e-2
# If the boundaries cut both steps below this, the run creeps along them, freeing a variable or two
# a step. μ and its limit are then this many times higher, which lifts all of them off at once.
_CREEPING, _LIFT = 0.03, 10
# If the point only creeps and a violation above this keeps this share of itself, the constraints
# are dragging it into a corner. μ is lifted until it is this share of their pull, y·c.
_FAR_FROM_MET, _UNMOVED, _RESISTANCE = 1e-3, 0.9, 0.1
# A few such steps are usual at the start, and a lift would only bloat the multipliers.
_USUAL_DRAGS = 4


def was_dragged(last: Stride, violation: Array, violation_before: Array) -> Array:
    is_unmoved = violation > xp.maximum(_FAR_FROM_MET, _UNMOVED * violation_before)
    return (last.primal > 0) & (last.room < _CREEPING) & is_unmoved


def against_jams(kkt: Conditions, point: Point, at: Linearisation, last: Stride) -> Array:
    """The least μ after the last step; zero if that was long enough."""
    products = xp.sum(point.s * point.y) + xp.sum(at.distance * point.z)
    centred = xp.minimum(products / xp.maximum(kkt.barriers, 1), _MOST_RISE)
    jammed = (xp.minimum(last.primal, last.dual) < _JAMMED) & (last.dual > 0)
    creeps = xp.maximum(last.room, last.dual) < _CREEPING
    return xp.where(jammed, xp.where(creeps, _LIFT * centred, centred), 0)


def against_drags(point: Point, mu: Array, violation: Array, earlier_drags: Array) -> Array:
    """The least μ after a dragged step."""
    resistance = _RESISTANCE * xp.maximum(largest(point.y) * violation, 1)
    return xp.where(earlier_drags >= _USUAL_DRAGS, xp.minimum(_LIFT * mu, resistance), 0)
