"""A direction that is bent along the bounds, where a quasi-Newton step would be cut short.

Among thousands of variables, some always head for a bound too fast. Holding back only those lets
the others take a whole step, as in a projected search.
"""

from ..._backend import Array, choose, if_needed, repeat, xp
from ..._linalg.low_rank import LimitedMemory
from .. import merit
from ..boundary import Direction, least_fraction_left
from ..kkt import KKT, Linearisation, Path, Point
from .parameters import caution

# A variable or a multiplier keeps this fraction of its distance to the boundary, times the
# `caution`.
# An estimate is often wrong about which bounds hold, and the way back takes many steps.
_LEFT = 0.1
# What the bounds take from the constraints is made up this many times, each for less than the last.
_ROUNDS = 2


def bend_along_bounds(
    kkt: KKT, point: Point, path: Path, at: Linearisation, plain: Direction
) -> Direction:
    """Clip the step in x short of the bounds, and correct what that does to the constraints.

    The result replaces `plain` only if the merit's predicted fall is greater. Either way the
    bound multipliers' step is clipped, so that they stay positive.
    """
    model, derivatives = kkt.model, at.derivatives
    if not model.sides:
        return plain
    assert isinstance(derivatives, LimitedMemory)
    # Twice the usual fraction, at least, so that rounding cannot shorten the step.
    reach = 1 - xp.maximum(_LEFT * caution(kkt), 2 * least_fraction_left(kkt, path))
    change = plain.change._replace(z=xp.maximum(plain.change.z, -reach * point.z))
    plain = Direction.of(kkt, point, path, at, plain.move, change)

    def bend() -> Direction:
        size = xp.where(at.size > 0, at.size, 1)
        below, above = (model.lower - point.x) / size, (model.upper - point.x) / size

        def clipped(move: Array) -> Array:
            return xp.clip(move, reach * below, reach * above)

        def restore(_: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            """Undo the effect on c + s by the least change, which spares what is near a bound."""
            move, ds = now
            error = derivatives.jacobian_times(move - plain.move) + ds - change.s
            room = xp.fmin(xp.fmin(1 - move / below, 1 - move / above), 1)
            stiffness = derivatives.hessian_diagonal() + kkt.barrier_diagonal(point, at)
            give = point.s / xp.where(kkt.has_slack, point.y, 1)
            system = derivatives.linear.system(stiffness / room**2, path.sigma + give)
            more, dy = system.solve(system.factor(0 * path.mu), xp.zeros_like(move), -error)
            return clipped(move + more), ds - give * dy

        move, ds = clipped(plain.move), change.s
        if model.count:
            move, ds = repeat(_ROUNDS, restore, (move, ds))
        new = Direction.of(kkt, point, path, at, move, change._replace(x=at.size * move, s=ds))
        falls = [d.primal * xp.add(*merit.slopes(kkt, point, path, at, d)) for d in (new, plain)]
        return choose(falls[0] < falls[1], new, plain)

    return if_needed(plain.primal < 1, bend, plain)
