"""The fraction-to-the-boundary rule: how far a direction can go, and stay strictly inside."""

from typing import NamedTuple

from .._backend import Array, xp
from .._linalg.arrays import inf_norm, times_reciprocal
from .kkt import KKT, Linearisation, Path, Point

# A step leaves at least the fraction μ of each distance to a boundary, or else this fraction
# (Wächter and Biegler, 2006, equation 8).
_MOST_LEFT = 0.01
# One that a boundary cuts to nothing leaves this fraction, or the next would start in a corner.
_LEFT_IF_BLOCKED = 0.1
# A step of this length counts as not blocked.
LONG_STEP = 0.9


class ComplementaryPairs(NamedTuple):
    """Slacks or distances to bounds, and their multipliers, each with its change."""

    gap: Array
    gap_change: Array
    multiplier: Array
    multiplier_change: Array

    def rates(self) -> tuple[Array, Array]:
        """Return each change, relative to its value."""
        return times_reciprocal(self.gap_change, self.gap), times_reciprocal(
            self.multiplier_change, self.multiplier
        )

    def products(self, primal: Array | float, dual: Array | float) -> Array:
        """Return the products after steps of these lengths."""
        gap = self.gap + primal * self.gap_change
        return gap * (self.multiplier + dual * self.multiplier_change)


class Direction(NamedTuple):
    """A search direction, with the largest primal and dual steps along it.

    Attributes:
        move: The change in `x` per size.
        approach: The change in the distance to each bound.
    """

    move: Array
    change: Point
    approach: Array
    primal: Array
    dual: Array

    @classmethod
    def of(
        cls, kkt: KKT, point: Point, path: Path, at: Linearisation, move: Array, change: Point
    ) -> "Direction":
        approach = xp.where(kkt.has_barrier, -kkt.signs * change.x[None], 0)
        rates = (pair.rates() for pair in _pairs(kkt, point, at, change, approach))
        left = least_fraction_left(kkt, path)
        primal, dual = (largest_step(left, *both) for both in zip(*rates, strict=True))
        return cls(move, change, approach, primal, dual)

    def pairs(
        self, kkt: KKT, point: Point, at: Linearisation
    ) -> tuple[ComplementaryPairs, ComplementaryPairs]:
        """Return the pairs of the inequalities, and those of the bounds."""
        return _pairs(kkt, point, at, self.change, self.approach)


def least_fraction_left(kkt: KKT, path: Path) -> Array:
    """Return the fraction of each distance to a boundary that a step must leave."""
    return xp.clip(path.mu, 10 * kkt.model.eps, _MOST_LEFT)


def largest_step(left: Array, *rates: Array) -> Array:
    """Return the longest step, up to 1, after which each value keeps the fraction `left`.

    The `rates` are the values' changes over a whole step, relative to the values. A step
    that a boundary cuts very short leaves a larger fraction, up to `_LEFT_IF_BLOCKED`.
    """
    # A bound without a barrier has the rate 0/0, which this passes over.
    fall = inf_norm(*(xp.fmin(rate, 0) for rate in rates))
    left = xp.maximum(left, _LEFT_IF_BLOCKED * (1 - 1 / xp.maximum(fall, 1)))
    return (1 - left) / xp.maximum(fall, 1 - left)


def _pairs(
    kkt: KKT, point: Point, at: Linearisation, change: Point, approach: Array
) -> tuple[ComplementaryPairs, ComplementaryPairs]:
    slacks = (part[kkt.equalities :] for part in (point.s, change.s, point.y, change.y))
    return ComplementaryPairs(*slacks), ComplementaryPairs(at.distance, approach, point.z, change.z)
