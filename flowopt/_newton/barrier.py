"""The update of the barrier parameter μ: it falls near the path, and rises after short steps."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, int32, xp
from .._linalg.arrays import inf_norm, ratio
from .._termination.optimality import OptimalityTest
from .boundary import LONG_STEP
from .kkt import KKT, Linearisation, Path, Point
from .line_search import LastStep
from .stall import FALLEN
from .start import FIRST_MU

# A point is near the path if ‖R‖ is below this many μ, or below √μ, which one step squares.
_NEAR = 30.0
# A step with an inertia correction is held back, and on a fine mesh leaves a small R with the
# objective far from settled. So only the first limit holds after it, and above this μ, μ itself.
_EARLY = 1 / _NEAR**2
# Nearness needs dual steps this long. On a fine mesh a small R says nothing after a shorter one.
_LONG_DUAL_STEP = 0.5
# Near the path μ falls to μ^1.5, and at least by the first factor (Wächter and Biegler, 2006,
# equation 7); by up to the second after a step that left the other conditions nearly exact.
FALL, _STEEPEST_FALL = 5, 100
# After a step this short μ goes back to the mean of the products that should equal it (Nocedal,
# Wächter and Waltz, 2009).
_SHORT_STEP = 0.1
# If the boundaries cut a step below this, the run frees only a variable or two at a time. μ is then
# this many times higher, which lifts all of them off at once.
_TINY_STEP, _LIFT = 0.03, 10
# A few tiny steps that leave the violation as it was are usual at the start.
_USUAL_TINY_STEPS = 4
# An inertia correction below this power of the machine epsilon shows a Hessian that is barely
# indefinite, as on a singular arc. A barrier of this fraction of it is about enough to make up for
# it.
_SLIGHT_POWER, _CONVEXIFYING = 0.4, 1e-2
# Each such rise undoes some of the progress, so that without a limit they could go on for ever.
_MOST_CONVEXIFYING_RISES = 3
# After a move of this many sizes, a violation is owed to the constraints' curvature, and not to μ.
_LONG_MOVE = 0.03


class Centrality(NamedTuple):
    """How near a point is to the path.

    Attributes:
        violation: The largest entry of c + s.
        unmet: What a whole step has left of the conditions that do not involve μ.
        gap: The barriers' part in the objective's distance from the optimum.
    """

    violation: Array
    unmet: Array
    is_near: Array
    gap: Array


class Counts(NamedTuple):
    """The counts, along one path, of what may make μ rise.

    Attributes:
        tiny_steps: The tiny steps that have left the violation as it was.
        convexifying_rises: How often a barely indefinite Hessian has asked for twice μ or more.
    """

    tiny_steps: Array = int32(0)
    convexifying_rises: Array = int32(0)


def centrality(kkt: KKT, point: Point, path: Path, at: Linearisation, last: LastStep) -> Centrality:
    """Measure how near a point is to the path, after the `last` step."""
    r = kkt.residual(point, path, at, at.lagrangian_gradient(point.y))
    terms = inf_norm(at.derivatives.absolute.transpose_times(xp.abs(point.y)))
    unmet = xp.maximum(inf_norm(r.dual) / xp.maximum(terms, 1), inf_norm(r.primal))
    was_long = (last.primal >= LONG_STEP) & (last.dual >= _LONG_DUAL_STEP)
    corrected = xp.where(path.mu > _EARLY, path.mu, _NEAR * path.mu)
    reach = xp.where(last.delta > 0, corrected, xp.maximum(_NEAR * path.mu, xp.sqrt(path.mu)))
    reach = xp.where(was_long, reach, 0)
    # No distance to a bound is finer than the rounding of x, which a huge multiplier magnifies.
    rounding = kkt.model.eps * xp.abs(point.x)[None] * point.z
    error = xp.maximum(unmet, inf_norm(r.slack, xp.maximum(xp.abs(r.bound) - rounding, 0)))
    # Or else it is below the power 3/5 of the rounding, in whole powers since those are quicker.
    is_near = (error <= reach) | (error**5 <= at.rounding**3)
    return Centrality(
        inf_norm(at.c + point.s),
        xp.where((last.primal == 1) & (last.dual == 1), unmet, np.inf),
        is_near,
        xp.maximum(kkt.barriers, 1) * path.mu,
    )


def needed_gap(kkt: KKT, test: OptimalityTest) -> Array:
    """Return the largest gap that passes the test of optimality, in the scaled units."""
    return test.needed_gap(kkt.barriers) * kkt.weights.objective


def next_mu(
    kkt: KKT,
    point: Point,
    mu: Array,
    at: Linearisation,
    now: Centrality,
    last: LastStep,
    counts: Counts,
    lower: Array,
) -> tuple[Array, Counts]:
    """Return the next μ and the new counts. Near the path μ falls to `lower`."""
    least, counts = _least_mu(kkt, point, mu, at, last, counts)
    mu = xp.maximum(xp.where(now.is_near, lower, mu), least)
    return xp.minimum(mu, _largest_mu(kkt, at)), counts


def _largest_mu(kkt: KKT, at: Linearisation) -> Array:
    """Return the upper limit on μ, which is infinite unless the point is nearly feasible.

    A larger μ would let the barriers push a feasible point uphill, perhaps for ever.
    """
    most = xp.maximum(xp.abs(at.f), kkt.weights.objective) / (2 * xp.maximum(kkt.barriers, 1))
    return xp.where(inf_norm(kkt.excess(at.c)) <= at.rounding**0.5, most, np.inf)


def lower_mu(
    kkt: KKT, mu: Array, now: Centrality, last: LastStep, needed_gap: Array, is_met: Array
) -> Array:
    """Return the μ to use if the point is near the path.

    μ falls superlinearly until it is a little below what the optimality test needs. If the
    test still fails it goes on falling, unless something else may be to blame: negative
    curvature, or a long move after which the constraints no longer pass (`is_met`).
    """
    needed = mu * needed_gap / (2 * FALL * now.gap)
    waits = (last.delta > 0) | (last.move > _LONG_MOVE) & ~is_met
    enough = xp.minimum(needed, xp.where(waits, mu, mu / (2 * FALL)))
    fall = xp.clip(_STEEPEST_FALL * now.unmet / mu, 1 / _STEEPEST_FALL, 1 / FALL)
    return xp.maximum(mu * xp.minimum(xp.sqrt(mu), fall), xp.maximum(enough, kkt.model.eps**3))


def was_barely_indefinite(kkt: KKT, last: LastStep) -> Array:
    """Tell whether the `last` step had a slight inertia correction, as on a singular arc."""
    return (last.delta > 0) & (last.delta < kkt.model.eps**_SLIGHT_POWER)


def raise_multipliers(kkt: KKT, point: Point, mu: Array, at: Linearisation) -> Point:
    """Raise each multiplier whose product with its slack or distance is below μ.

    The Newton matrix then holds at least the barrier's own curvature. Where the Hessian has almost
    none, less would give steps so long that the boundaries cut each to nothing.
    """
    y = xp.where(kkt.has_slack, xp.maximum(point.y, ratio(mu, point.s)), point.y)
    z = xp.where(kkt.has_barrier, xp.maximum(point.z, mu / at.distance), point.z)
    return point._replace(y=y, z=z)


def mean_product(kkt: KKT, point: Point, at: Linearisation) -> Array:
    """Return the mean of the complementary products, each of which should equal μ."""
    products = xp.sum(point.s * point.y) + xp.sum(at.distance * point.z)
    return products / xp.maximum(kkt.barriers, 1)


def _least_mu(
    kkt: KKT, point: Point, mu: Array, at: Linearisation, last: LastStep, counts: Counts
) -> tuple[Array, Counts]:
    """Return a lower limit on the next μ, and the new counts.

    The limit is zero unless the last step was short, which shows that μ fell too soon.
    """
    mean = xp.minimum(mean_product(kkt, point, at), FIRST_MU)
    was_short = (xp.minimum(last.primal, last.dual) < _SHORT_STEP) & (last.dual > 0)
    was_tiny, violation = last.largest < _TINY_STEP, inf_norm(at.c + point.s)
    centred = xp.where(was_tiny & (last.dual < _TINY_STEP), _LIFT * mean, mean)
    centred = xp.where(was_short, centred, 0)

    # Along slight negative curvature, a weak barrier lets each step take one variable to its bound.
    convex = xp.minimum(_STEEPEST_FALL * xp.maximum(mu, mean), _CONVEXIFYING * last.delta)
    is_blocked = was_barely_indefinite(kkt, last) & (last.largest < LONG_STEP)
    rises = counts.convexifying_rises + (is_blocked & (convex > 2 * mu))
    is_blocked &= rises <= _MOST_CONVEXIFYING_RISES
    centred = xp.maximum(centred, xp.where(is_blocked, convex, 0))

    # Unmet constraints can drag the point into a corner. μ rises until it matches their pull, y·c.
    is_unmoved = violation > xp.maximum(FIRST_MU / _LIFT, FALLEN * last.violation)
    is_dragged = was_tiny & (last.primal > 0) & is_unmoved
    lifted = xp.minimum(_LIFT * mu, xp.maximum(inf_norm(point.y) * violation, 1) / _LIFT)
    lifted = xp.where(is_dragged & (counts.tiny_steps >= _USUAL_TINY_STEPS), lifted, 0)
    return xp.maximum(centred, lifted), Counts(counts.tiny_steps + is_dragged, rises)
