"""The penalty-barrier function, for which the Newton step is a direction of descent.

It is the barrier function f - μ Σ log(slacks and distances), plus the penalty λ·e + ‖e‖²/2σ on
e = c + s.
"""

from .._backend import Array, xp
from .._linalg.arrays import times_reciprocal
from .boundary import Direction
from .kkt import KKT, Linearisation, Path, Point


def barrier_function(kkt: KKT, path: Path, f: Array, s: Array, distance: Array) -> Array:
    return f - path.mu * xp.sum(xp.log(xp.concatenate([s[kkt.equalities :], distance.ravel()])))


def penalty(path: Path, excess: Array) -> Array:
    """Return each constraint's penalty."""
    return excess * (path.estimate + excess / (2 * path.sigma))


def first_order_multipliers(point: Point, path: Path, at: Linearisation) -> Array:
    """Return the penalty's derivatives."""
    return path.estimate + (at.c + point.s) / path.sigma


def slopes(
    kkt: KKT, point: Point, path: Path, at: Linearisation, direction: Direction
) -> tuple[Array, Array]:
    """Return the slopes along a direction of the damped barrier function and of the penalty."""
    move, ds = direction.move, direction.change.s
    logs = xp.sum(times_reciprocal(ds, xp.where(kkt.has_slack, point.s, 1)))
    logs += xp.sum(times_reciprocal(direction.approach, at.distance))
    gradient = at.gradient + path.mu * at.size * at.damping
    changes = at.derivatives.jacobian_times(move) + ds
    return (
        xp.sum(gradient * move) - path.mu * logs,
        xp.sum(first_order_multipliers(point, path, at) * changes),
    )
