"""When a damped primal-dual run lowers μ and σ, and lets λ follow y."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, choose, xp
from .._linalg.arrays import largest
from . import rise
from .conditions import Conditions, Linearisation, Path, Point
from .line_search import Stride
from .start import MOST_MU

# A point is near the path if ‖R‖ is below this many μ, or below √μ, which one step squares.
_NEAR = 30.0
# After a shorter step it is held by a boundary, and on a fine mesh R says nothing of the way left.
_LONG_STEP, _LONG_DUAL_STEP = 0.9, 0.5
# Near the path μ and σ fall by at least this factor (Wächter and Biegler, 2006, equation 7).
_FALL = 5
# μ falls by up to this factor after a whole step that left the other conditions nearly exact.
_STEEPEST_FALL = 100
# σ stays this many times below μ, and falls by this factor when it is what keeps up the violation.
_STIFFENING = 10
# A violation above this that has grown means that the objective is pulling the run away.
_STRAYED, _STRAYED_FALL = 0.01, 4
# σ is to blame if the Newton step would leave this share of the violation, and that is worth at
# least the first share of the barriers' gap. μ waits for σ if it is worth the second.
_LEFT_OVER, _WORTH_STIFFENING, _WORTH_WAITING = 0.5, 0.03, 3
# A shorter step than this says nothing of σ.
_TELLING_STEP = 0.3
# σ rises again if it has cost digits, is worth less than this, and R is mostly in the gradient.
_WORTH_NOTHING, _MOSTLY = 1e-3, 100
# It does so too if a long Newton step would have left less than this share of the violation.
_NOTHING_LEFT = 1e-3
# A violation or a gap of this many roundings is none. Long sums leave a larger violation, which is
# none too if `tol` is this many times more.
_ROUNDINGS = 100
# The gap that is aimed at holds for the sum over this many barriers for each unit of slope.
_BARRIERS_A_SLOPE = 100
# μ falls to this share of that gap, and on from there if that is not enough.
_MARGIN = 10

# Above this μ the objective no longer counts, and a fall in σ would only undo the lift.
_OBJECTIVE_LOST = 1e3


class History(NamedTuple):
    """The violation when last near the path, and before the last step; and the dragged steps."""

    on_path: Array
    latest: Array
    drags: Array

    @classmethod
    def blank(cls, like: Array) -> "History":
        unknown = xp.full_like(like, np.inf)
        return cls(unknown, unknown, np.int32(0))


class _Standing(NamedTuple):
    """How a point lies to the path. `waits` says that σ must fall before μ may.

    `unmet` is what a whole step left of the conditions that do not involve μ.
    """

    violation: Array
    is_met: Array
    dual: Array
    norm: Array
    unmet: Array
    near: Array
    waits: Array
    gap: Array


def move_on(
    kkt: Conditions,
    point: Point,
    path: Path,
    at: Linearisation,
    history: History,
    last: Stride,
    tol: Array,
) -> tuple[Path, History]:
    eps, now = kkt.model.eps, _standing(kkt, point, path, at, last, tol)
    is_dragged = rise.was_dragged(last, now.violation, history.latest)
    least = xp.maximum(
        rise.against_jams(kkt, point, at, last),
        xp.where(is_dragged, rise.against_drags(point, path.mu, now.violation, history.drags), 0),
    )
    mu = xp.maximum(_lowered_mu(kkt, path, at, now, last, tol), least)
    fell = (now.violation <= history.on_path / 2) | now.is_met

    accurate = at.derivatives.least_compliance(eps)
    strayed = (now.violation > _STRAYED) & (now.violation > history.latest)
    sigma = xp.where(strayed, path.sigma / _STRAYED_FALL, path.sigma)
    sigma = xp.where(now.near, xp.minimum(path.sigma / _FALL, mu / _STIFFENING), sigma)
    sigma = xp.maximum(sigma, xp.minimum(path.sigma, accurate))
    # Only a violation that will not fall justifies a σ at which the Newton system loses digits.
    to_blame = (last.left > _LEFT_OVER) & (last.cost > _WORTH_STIFFENING * now.gap)
    stiffens = now.waits | to_blame & _is_telling(now.is_met, last)
    stiffens |= (now.near | (now.norm <= path.mu)) & ~fell
    stiffer = xp.maximum(xp.minimum(sigma, path.sigma / _STIFFENING), eps**1.25)
    is_cheap = (last.cost < _WORTH_NOTHING * now.gap) | now.is_met
    idles = ~now.near & (now.violation < now.dual / _MOSTLY) & is_cheap
    overdone = (last.left < _NOTHING_LEFT) & (last.primal >= _LONG_STEP) & (last.gain == 0)
    relaxes = (path.sigma < accurate / _STIFFENING) & ~stiffens & (idles | overdone)
    sigma = xp.where(relaxes, _STIFFENING * path.sigma, xp.where(stiffens, stiffer, sigma))
    sigma = xp.where(mu > _OBJECTIVE_LOST, path.sigma, sigma)
    path = Path(mu, sigma, choose(now.near & fell | relaxes, point.y, path.shift))
    on_path = xp.where(now.near, now.violation, history.on_path)
    return path, History(on_path, now.violation, history.drags + is_dragged)


def _standing(
    kkt: Conditions, point: Point, path: Path, at: Linearisation, last: Stride, tol: Array
) -> _Standing:
    eps, r = kkt.model.eps, kkt.residual(point, path, at)
    violation = largest(at.c + point.s)
    is_met = violation <= xp.clip(
        tol / _ROUNDINGS, _ROUNDINGS * eps, max(eps**0.75, _ROUNDINGS * eps)
    )
    force = xp.maximum(1, largest(at.derivatives.force(point.y, gross=True)))
    gradient, primal = largest(r.dual) / force, largest(r.primal)
    dual = xp.maximum(gradient, largest(r.slack, r.bound))
    norm = xp.maximum(dual, primal)
    unmet = xp.where((last.primal == 1) & (last.dual == 1), xp.maximum(gradient, primal), np.inf)
    was_long = (last.primal >= _LONG_STEP) & (last.dual >= _LONG_DUAL_STEP)
    reach = xp.where(was_long, xp.maximum(_NEAR * path.mu, xp.sqrt(path.mu)), 0)
    gap = xp.maximum(kkt.barriers, 1) * path.mu
    waits = _is_telling(is_met, last) & (last.cost > _WORTH_WAITING * gap) & (path.mu <= MOST_MU)
    near = norm <= xp.maximum(reach, eps**0.6)
    return _Standing(violation, is_met, dual, norm, unmet, near, waits, gap)


def _is_telling(is_met: Array, last: Stride) -> Array:
    return ~is_met & (last.primal > _TELLING_STEP)


def _lowered_mu(
    kkt: Conditions, path: Path, at: Linearisation, now: _Standing, last: Stride, tol: Array
) -> Array:
    """Near the path μ falls superlinearly to what `tol` needs, but not below what steps gain."""
    enough = xp.maximum(xp.minimum(gap_aim(kkt, at, tol), path.mu) / _MARGIN, kkt.model.eps**1.5)
    fall = xp.clip(_STEEPEST_FALL * now.unmet / path.mu, 1 / _STEEPEST_FALL, 1 / _FALL)
    share = xp.maximum(xp.minimum(xp.sqrt(path.mu), fall), last.gain / now.gap)
    return xp.where(
        now.near & ~now.waits, xp.minimum(xp.maximum(share * path.mu, enough), path.mu), path.mu
    )


def gap_aim(kkt: Conditions, at: Linearisation, tol: Array) -> Array:
    """The scaled complementarity to reach: also near `tol` in the user's units, within reason.

    The error in the objective is the sum over the barriers, so it is less if they are many.
    """
    least = xp.maximum(tol / 1e4, xp.minimum(_ROUNDINGS * kkt.model.eps, tol))
    slopes = _BARRIERS_A_SLOPE * xp.maximum(xp.sum(xp.abs(at.gradient)), 1)
    share = xp.minimum(10 * kkt.weights.objective, 0.1) * slopes / xp.maximum(kkt.barriers, slopes)
    return xp.maximum(least, tol * share)
