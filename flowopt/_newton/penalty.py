"""The update of the inverse penalty σ, and of the multiplier estimate λ."""

from .._backend import Array, choose, xp
from .._linalg.arrays import epsilon, inf_norm
from .._termination.optimality import OptimalityTest
from .._termination.unboundedness import has_gone_far
from .barrier import FALL, Centrality
from .boundary import LONG_STEP
from .kkt import KKT, Linearisation, Path, Point
from .line_search import ROUNDINGS, LastStep

# σ stays this many times below μ, and changes by this factor when it is too large or too small.
_STIFFENING = 10
# σ is too large if a Newton step would leave half the violation, and that is worth this fraction of
# the barriers' gap. A step shorter than the second says nothing of σ.
_WORTH_STIFFENING, _TELLING_STEP = 0.03, 0.3
# Where nonconvex constraints leave no interior, as x·y = 0 does, the barriers themselves cause a
# violation worth up to their gap, and a lower σ would only inflate the multipliers. So after an
# indefinite Hessian, σ is blamed only for a violation worth this many gaps.
_BEYOND_BARRIERS = 2
# σ is not what holds the violation up if a whole step would leave only this fraction of it.
_NOTHING_LEFT = 1e-3
# Scaled multipliers above this are taken for unbounded ones.
_MODERATE = 30
# Above the first of these they are often the barriers' work, and would fall with μ unless λ held
# them up. So λ follows them only if a whole step would leave the second fraction of the violation,
# or if the penalty alone would cost more than the barriers do.
_LARGE, _HELD_BACK = 1e3, 0.1


def are_constraints_met(
    point: Point, at: Linearisation, now: Centrality, test: OptimalityTest, needed_gap: Array
) -> Array:
    """Tell whether the violation passes the test, and costs no more than the barriers do."""
    cost = xp.sum(xp.maximum(-point.y * (at.c + point.s), 0))
    is_cheap = cost <= xp.maximum(needed_gap / (2 * FALL), now.gap)
    return (test.constraint_error <= test.tol / 2) & is_cheap


def is_exhausted(path: Path, last: LastStep) -> Array:
    """Tell whether σ has fallen to rounding, and a whole step would still leave the violation."""
    return (path.sigma <= epsilon(path.sigma)) & (last.left > 1 / 2)


def next_penalty(
    kkt: KKT,
    point: Point,
    path: Path,
    at: Linearisation,
    now: Centrality,
    last: LastStep,
    before: Array,
    is_met: Array,
    seeks_feasibility: Array,
    was_indefinite: Array,
) -> tuple[Path, Array]:
    """Return the path with the next σ and λ, and the new value of `before`.

    `before` is the violation when the point was last near the path. σ falls near the path
    or if the violation persists. Once the constraints are met (`is_met`), σ stops falling
    and a large λ stays fixed, since they would never settle where no multipliers exist.
    """
    eps, largest = kkt.model.eps, inf_norm(point.y)
    accurate = at.derivatives.least_regularisation(eps)
    along = xp.maximum(xp.minimum(path.sigma / FALL, path.mu / _STIFFENING), accurate)
    sigma = xp.where(now.is_near, xp.minimum(along, path.sigma), path.sigma)

    # Only a violation that will not fall justifies a σ at which the Newton system loses digits
    # (Nocedal and Wright, 2006, algorithm 17.4).
    is_rounding = now.violation <= ROUNDINGS**2 * at.rounding
    persists = now.is_near & (now.violation > before / 2) & (last.left > _NOTHING_LEFT)
    least_cost = xp.where(was_indefinite, _BEYOND_BARRIERS * now.gap, _WORTH_STIFFENING * now.gap)
    is_to_blame = (last.left > 1 / 2) & (last.cost > least_cost)
    # A search for the least violation must converge for each σ, or it never converges at all.
    is_to_blame &= (last.primal > _TELLING_STEP) & ~seeks_feasibility
    stiffens = (persists | is_to_blame) & ~is_rounding & ~is_met
    # Far out, a penalty that is too weak lets each step multiply both the point and its violation.
    # Then σ falls at once by the factor by which the violation grew.
    is_running_away = has_gone_far(kkt.model, point.x) & (last.violation > at.rounding**0.5)
    growth = xp.where(is_running_away, xp.clip(last.left, 1, 1 / eps**0.5), 1)
    sigma = xp.where(stiffens, xp.minimum(sigma, path.sigma / (_STIFFENING * growth)), sigma)
    sigma = xp.where(is_met, path.sigma, xp.maximum(sigma, eps**1.25))

    relaxes = (path.sigma < accurate / _STIFFENING) & ~stiffens
    relaxes &= (last.left < _NOTHING_LEFT) & (last.primal >= LONG_STEP)
    follows = now.is_near & (~is_met | (largest <= _MODERATE))
    is_costly = path.sigma * xp.sum(point.y**2) >= _BEYOND_BARRIERS * now.gap
    follows &= (largest <= _LARGE) | (last.left > _HELD_BACK) | is_costly | seeks_feasibility
    estimate = choose(follows | relaxes, point.y, path.estimate)
    new = Path(path.mu, xp.where(relaxes, _STIFFENING * path.sigma, sigma), estimate)
    return new, xp.where(now.is_near, now.violation, before)
