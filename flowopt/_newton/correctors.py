"""Mehrotra's and Gondzio's correctors, which lengthen a step with the factor at hand."""

from .._backend import Array, choose, cond, if_needed, int32, only_if, while_loop, xp
from .._linalg.arrays import inf_norm
from . import merit
from .boundary import LONG_STEP, ComplementaryPairs, Direction
from .direction import Newton
from .kkt import KKT, Linearisation, Path, Point, Residual

# Corrections aim at a step 1.5 times as long, and 0.3 more (Colombo and Gondzio, 2008).
_STRETCH, _AMBITION = 1.5, 0.3
# A slack and its multiplier are central if their product is within this factor of μ.
_CENTRAL = 10
# Each costs one more solve, and a fourth seldom gains.
_CORRECTIONS = 3
# A correction must multiply the product of the two step lengths by this: Gondzio's, which is made
# for their sake, and Mehrotra's, which also brings the point nearer to the path.
_LEAST_GAIN, _MOST_LOSS = 1.01, 0.8
# A pair that falls together is sent this fraction of the rest of its way to zero.
_HASTE = 0.7

# The corrections so far, the residual that they have widened, and the direction that cancels it.
_State = tuple[Array, Residual, Direction]


def plain_direction(
    kkt: KKT, point: Point, path: Path, at: Linearisation, newton: Newton
) -> Direction:
    """Return the Newton direction, with any negative curvature added."""

    def escape() -> tuple[Array, Point]:
        # Along negative curvature a slack gives way, unless its constraint is active.
        give = point.s / (point.s + path.sigma * xp.abs(point.y) + kkt.model.eps**2)
        ds = plain.s - give * at.derivatives.jacobian_times(newton.downward)
        dx = plain.x + at.size * newton.downward
        return newton.move + newton.downward, plain._replace(x=dx, s=ds)

    plain = kkt.expand(point, at, newton.residual, newton.move, newton.dy)
    move, change = if_needed(newton.is_escaping, escape, (newton.move, plain))
    return Direction.of(kkt, point, path, at, move, change)


def search_direction(
    kkt: KKT, point: Point, path: Path, at: Linearisation, newton: Newton
) -> Direction:
    """Return the Newton direction, after up to three corrections by Mehrotra and Gondzio.

    One is kept only if the direction still descends and its step lengths are good enough.
    None is tried after an inertia correction.
    """
    most = int32(_CORRECTIONS)

    def wants_correcting(state: _State) -> Array:
        count, _, now = state

        def lags() -> Array:
            products = (pair.products(now.primal, now.dual) for pair in now.pairs(kkt, point, at))
            return inf_norm(*products) > _CENTRAL * path.mu

        return (count < most) & (_is_blocked(now) | only_if(count < most - 1, lags))

    def correct(state: _State) -> _State:
        count, r, now = state
        is_first, is_blocked = count == 0, _is_blocked(now)
        recentres = is_blocked & ~is_first
        primal, dual = (xp.minimum(_STRETCH * a + _AMBITION, 1) for a in (now.primal, now.dual))
        weight = xp.sqrt(primal * dual * now.primal * now.dual)

        def error(pair: ComplementaryPairs) -> Array:
            return cond(
                recentres,
                lambda: _centrality_error(pair, primal, dual, path.mu),
                lambda: _second_order_error(pair, is_first, weight, path.mu),
            )

        slack, bound = map(error, now.pairs(kkt, point, at))
        wider = r._replace(
            slack=xp.concatenate([r.slack[: kkt.equalities], r.slack[kkt.equalities :] + slack]),
            bound=r.bound + xp.where(kkt.has_barrier, bound, 0),
        )
        move, dy = newton.solve(*kkt.reduced_rhs(point, at, wider))
        new = Direction.of(kkt, point, path, at, move, kkt.expand(point, at, wider, move, dy))
        asked = xp.where(recentres, _LEAST_GAIN, _MOST_LOSS)
        better = new.primal * new.dual > asked * now.primal * now.dual
        better = only_if(better, lambda: xp.add(*merit.slopes(kkt, point, path, at, new)) < 0)
        count = xp.where(better | is_first & is_blocked, count + 1, most)
        return count, *choose(better, (wider, new), (r, now))

    first = plain_direction(kkt, point, path, at, newton)
    if not (kkt.model.sides or kkt.model.ineq_layout.size):
        return first
    # After an inertia correction, the model is too poor to be worth refining.
    count = xp.where(newton.delta == 0, int32(0), most)
    return while_loop(wants_correcting, correct, (count, newton.residual, first))[2]


def _second_order_error(
    pair: ComplementaryPairs, is_first: Array, weight: Array, mu: Array
) -> Array:
    """Return what the linear model leaves out of the products (Mehrotra, 1992).

    Where both factors fall, a Newton step only halves them, and a correction does less than it is
    asked. A fine mesh has many such pairs, so they are asked for more.
    """
    error = cond(
        is_first,
        lambda: weight * pair.gap_change * pair.multiplier_change,
        lambda: pair.products(1, 1) - mu,
    )
    rates = pair.rates()
    faster = xp.minimum(xp.minimum(*rates), -0.5)
    both_fall = (xp.maximum(*rates) < 0) & (error > 0)
    return xp.where(both_fall, xp.maximum(_HASTE / faster**2, 1) * error, error)


def _centrality_error(pair: ComplementaryPairs, primal: Array, dual: Array, mu: Array) -> Array:
    """Return how far steps of these lengths leave the products from central (Gondzio, 1996)."""
    products = pair.products(primal, dual)
    central = xp.clip(products, mu / _CENTRAL, mu * _CENTRAL)
    return xp.minimum(products - central, _CENTRAL * mu)


def _is_blocked(direction: Direction) -> Array:
    """Tell whether a boundary cuts the primal or the dual step to less than `LONG_STEP`."""
    return xp.minimum(direction.primal, direction.dual) < LONG_STEP
