"""How far a direction can go before a boundary, and bending it so that it goes further."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, choose, cond, if_needed, only_if, while_loop, xp
from .._linalg.arrays import largest
from .conditions import Conditions, Linearisation, Path, Point, Residual
from .direction import Newton

# A step leaves at least the share μ of each distance to a boundary, or else this share.
_MOST_KEPT = 0.01
# One that a boundary cuts to nothing leaves this share, or the next would start in a corner.
_KEPT_IF_BLOCKED = 0.1
_ROUNDINGS = 10
# A step shorter than this is blocked, and corrections aim at one 1.5 times as long and 0.3 more.
_BLOCKED, _STRETCH, _AMBITION = 0.9, 1.5, 0.3
# A slack and its multiplier are central if their product is within this factor of μ.
_CENTRAL = 10
# Each correction costs a solve with the factor at hand. With fewer variables than the last number
# that is not much less than a step, and fewer are made.
_CORRECTIONS, _FEWER_CORRECTIONS, _FEW_VARIABLES = 3, 2, 100
# A correction must multiply the product of the two step lengths by this: Gondzio's, which is made
# for their sake, and Mehrotra's, which also brings the point nearer to the path.
_LEAST_GAIN, _MOST_LOSS = 1.01, 0.8
# A pair that falls together is sent this share of the rest of its way to zero.
_HASTE = 0.7


class Heading(NamedTuple):
    """A direction, with the longest primal and dual steps along it.

    Attributes:
        move: The change in `x` per size.
        approach: The change in the distance to each bound.
    """

    move: Array
    change: Point
    approach: Array
    primal: Array
    dual: Array


def kept_share(kkt: Conditions, path: Path) -> Array:
    return xp.clip(path.mu, _ROUNDINGS * kkt.model.eps, _MOST_KEPT)


def slopes(
    kkt: Conditions, point: Point, path: Path, at: Linearisation, heading: Heading
) -> tuple[Array, Array]:
    """Of the barrier function and of the penalty."""
    ds = heading.change.s
    relief = xp.sum(ds / xp.where(kkt.has_slack, point.s, 1)) + xp.sum(
        heading.approach / at.distance
    )
    pulls = at.gradient + path.mu * at.size * at.tether
    estimate = path.shift + (at.c + point.s) / path.sigma
    penalty = xp.sum(estimate * (at.derivatives.change(heading.move) + ds))
    return xp.sum(pulls * heading.move) - path.mu * relief, penalty


def head(kkt: Conditions, point: Point, path: Path, at: Linearisation, newton: Newton) -> Heading:
    """The Newton direction, with its way out of a saddle, or else corrected for the boundaries."""
    keep = kept_share(kkt, path)
    most = np.int32(_CORRECTIONS if point.x.size >= _FEW_VARIABLES else _FEWER_CORRECTIONS)

    def pairs(change: Point, approach: Array) -> tuple[_Pairs, _Pairs]:
        slacks = (part[kkt.equalities :] for part in (point.s, change.s, point.y, change.y))
        return _Pairs(*slacks), _Pairs(at.distance, approach, point.z, change.z)

    def along(move: Array, change: Point) -> Heading:
        approach = xp.where(kkt.has_barrier, -kkt.signs * change.x[None], 0)
        slacks, _ = pairs(change, approach)
        primal = _reach(keep, slacks.gap_change / slacks.gap, approach / at.distance)
        dual = _reach(keep, slacks.force_change / slacks.force, change.z / point.z)
        return Heading(move, change, approach, primal, dual)

    def escape() -> tuple[Array, Point]:
        # Along negative curvature a slack gives way, unless its constraint is active.
        give = point.s / (point.s + path.sigma * xp.abs(point.y) + kkt.model.eps**2)
        ds = plain.s - give * at.derivatives.change(newton.way_out)
        return newton.move + newton.way_out, plain._replace(
            x=plain.x + at.size * newton.way_out, s=ds
        )

    def wants_correcting(state: tuple[Array, Residual, Heading]) -> Array:
        count, _, now = state

        def lags() -> Array:
            products = (
                pair.products(now.primal, now.dual) for pair in pairs(now.change, now.approach)
            )
            return largest(*products) > _CENTRAL * path.mu

        return (count < most) & (_is_blocked(now) | only_if(count < most - 1, lags))

    def correct(state: tuple[Array, Residual, Heading]) -> tuple[Array, Residual, Heading]:
        count, r, now = state
        is_first, is_blocked = count == 0, _is_blocked(now)
        recentres = is_blocked & ~is_first
        primal, dual = (xp.minimum(_STRETCH * a + _AMBITION, 1) for a in (now.primal, now.dual))
        weight = xp.sqrt(primal * dual * now.primal * now.dual)

        def error(pair: _Pairs) -> Array:
            return cond(
                recentres,
                lambda: pair.outlying(primal, dual, path.mu),
                lambda: pair.second_order(is_first, weight, path.mu),
            )

        slack, bound = map(error, pairs(now.change, now.approach))
        wider = r._replace(
            slack=xp.concatenate([r.slack[: kkt.equalities], r.slack[kkt.equalities :] + slack]),
            bound=r.bound + xp.where(kkt.has_barrier, bound, 0),
        )
        move, dy = newton.solve(*kkt.reduced(point, at, wider))
        new = along(move, kkt.expand(point, at, wider, move, dy))
        asked = xp.where(recentres, _LEAST_GAIN, _MOST_LOSS)
        better = new.primal * new.dual > asked * now.primal * now.dual
        better = only_if(better, lambda: xp.add(*slopes(kkt, point, path, at, new)) < 0)
        count = xp.where(better | is_first & is_blocked, count + 1, most)
        return count, *choose(better, (wider, new), (r, now))

    plain = kkt.expand(point, at, newton.residual, newton.move, newton.dy)
    first = along(*if_needed(newton.escaping, escape, (newton.move, plain)))
    if not (kkt.model.sides or kkt.model.ineq_layout.size):
        return first
    # A shifted system is too poor a model to be worth refining.
    count = xp.where(newton.shift == 0, np.int32(0), most)
    return while_loop(wants_correcting, correct, (count, newton.residual, first))[2]


class _Pairs(NamedTuple):
    """Slacks or distances to bounds, and their multipliers, each with its change."""

    gap: Array
    gap_change: Array
    force: Array
    force_change: Array

    def products(self, primal: Array, dual: Array) -> Array:
        return (self.gap + primal * self.gap_change) * (self.force + dual * self.force_change)

    def second_order(self, is_first: Array, weight: Array, mu: Array) -> Array:
        """What the linear model leaves out of the products (Mehrotra, 1992).

        Where both factors fall, a Newton step only halves them, and a correction does less than it
        is asked. A fine mesh has many such pairs, so they are asked for more.
        """
        error = cond(
            is_first,
            lambda: weight * self.gap_change * self.force_change,
            lambda: self.products(1, 1) - mu,
        )
        rates = self.gap_change / self.gap, self.force_change / self.force
        faster = xp.minimum(xp.minimum(*rates), -0.5)
        both_fall = (xp.maximum(*rates) < 0) & (error > 0)
        return xp.where(both_fall, xp.maximum(_HASTE / faster**2, 1) * error, error)

    def outlying(self, primal: Array, dual: Array, mu: Array) -> Array:
        """How far steps of these lengths leave the products from central (Gondzio, 1996)."""
        products = self.products(primal, dual)
        central = xp.clip(products, mu / _CENTRAL, mu * _CENTRAL)
        return xp.minimum(products - central, _CENTRAL * mu)


def _is_blocked(heading: Heading) -> Array:
    return xp.minimum(heading.primal, heading.dual) < _BLOCKED


def _reach(keep: Array, *rates: Array) -> Array:
    """The longest step up to 1 that leaves a share `keep` of values that change at these rates."""
    # A bound without a barrier has the rate 0/0, which this passes over.
    fall = largest(*(xp.fmin(rate, 0) for rate in rates))
    keep = xp.maximum(keep, _KEPT_IF_BLOCKED * (1 - 1 / xp.maximum(fall, 1)))
    return (1 - keep) / xp.maximum(fall, 1 - keep)
