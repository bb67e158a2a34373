"""The length of a damped primal-dual step."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, choose, if_needed, while_loop, xp
from .._linalg.arrays import largest, ratio
from .._model.model import Model
from .boundary import head, kept_share, slopes
from .conditions import Conditions, Linearisation, Path, Point, Residual, sized
from .direction import Newton

# The longest step is taken if it cuts ‖R‖ by this factor. Far from the path that need not mean a
# better point, so ‖R‖ must be small too.
_CONTRACTION, _SMALL_RESIDUAL = 0.9, 0.3
# The share of the predicted decrease that Armijo's test asks for.
_ARMIJO = 1e-4
_ROUNDINGS = 10
# The funnel serves below this σ, where the penalty would refuse good steps along a curve.
_STIFF = 1e-5


class Trial(NamedTuple):
    """A point and the step that led to it.

    Attributes:
        was_longest: Whether only the boundaries cut the step.
        f, c, distance, norm: The objective, the constraints, the distances to the bounds and ‖R‖.
    """

    point: Point
    step: Array
    was_longest: Array
    f: Array
    c: Array
    distance: Array
    norm: Array


class Stride(NamedTuple):
    """What the last step showed.

    Attributes:
        primal, dual: Its lengths.
        room: The primal length that the boundaries allowed.
        left: The share of the violation that a whole step would have left, to first order.
        cost: What that is worth to the objective.
        gain: How far the objective fell, if the step was shifted and so hides what is left.
    """

    primal: Array
    dual: Array
    room: Array
    left: Array
    cost: Array
    gain: Array


class Search:
    """The steps along one Newton direction, and the three tests of which any accepts one.

    They are a fall in a small ‖R‖; in the penalty-barrier function; or in the barrier function
    alone, while the violation stays within a funnel that narrows.
    """

    def __init__(
        self,
        kkt: Conditions,
        point: Point,
        path: Path,
        at: Linearisation,
        newton: Newton,
        longest: Array,
    ) -> None:
        self.kkt, self.point, self.path, self.at, self.newton = kkt, point, path, at, newton
        self.heading = heading = head(kkt, point, path, at, newton)
        self.move, self.keep = heading.change, kept_share(kkt, path)
        self.primal, self.dual = (
            xp.minimum(heading.primal, longest),
            xp.minimum(heading.dual, longest),
        )
        self.tether = path.mu * at.tether
        self.norm = largest(*newton.residual)
        self.violation = xp.sum(xp.abs(at.c + point.s))

    def run(self, funnel: Array) -> tuple[Trial, Array]:
        """The accepted trial, whose step is zero if there is none, and the funnel after it.

        A `funnel` of zero is opened anew.
        """
        funnel = xp.where(funnel > 0, funnel, xp.maximum(self.violation, 1))
        first = self._attempt(self.primal, self.primal * self.move.x, self.primal * self.move.s)
        found = if_needed(~self._contracts(first), lambda: self._backtrack(first, funnel), first)
        after = xp.sum(xp.abs(found.c + found.point.s))
        return found, xp.where(
            after < self.violation, xp.minimum(funnel, (funnel + after) / 2), funnel
        )

    def stride(self, found: Trial) -> Stride:
        y = self.point.y + self.move.y
        left = self.path.sigma * xp.abs(y - self.path.shift)
        share = ratio(xp.sum(left), self.violation)
        gain = xp.where(self.newton.shift > 0, self.at.f - found.f, 0)
        return Stride(found.step, self.dual, self.primal, share, xp.sum(xp.abs(y) * left), gain)

    def _attempt(self, step: Array, dx: Array, ds: Array) -> Trial:
        kkt, point, at, move = self.kkt, self.point, self.at, self.move
        x = _within(kkt.model, point.x + dx, point.x, self.keep)
        s = xp.maximum(point.s + ds, self.keep * point.s)
        # An equality's multiplier would grow wild if it ran ahead of a point that is blocked.
        y = (
            point.y
            + xp.where(kkt.has_slack, self.dual, xp.minimum(self.primal, self.dual)) * move.y
        )
        f, c, pull = kkt.evaluate(x, y)
        trial = Point(x, _better_slack(kkt, self.path, c, s), y, point.z + self.dual * move.z)
        pull = sized(at.size, pull + self.tether)
        there = at._replace(distance=kkt.distance(x), c=c, pull=pull)
        norm = xp.where(xp.isfinite(f), largest(*kkt.residual(trial, self.path, there)), np.inf)
        return Trial(trial, step, step == self.primal, f, c, there.distance, norm)

    def _contracts(self, trial: Trial) -> Array:
        reference = xp.where(self.newton.escaping, 0, xp.minimum(self.norm, _SMALL_RESIDUAL))
        return trial.was_longest & (trial.norm <= _CONTRACTION * reference)

    def _heights(self, point: Point, f: Array, c: Array, distance: Array) -> tuple[Array, Array]:
        """The barrier function, and the penalty that makes the Newton step a descent direction."""
        path, excess = self.path, c + point.s
        gaps = xp.concatenate([point.s[self.kkt.equalities :], distance.ravel()])
        drift = xp.sum(self.tether * (point.x - self.point.x))
        penalty = xp.sum(excess * (path.shift + excess / (2 * path.sigma)))
        return f + drift - path.mu * xp.sum(xp.log(gaps)), penalty

    def _backtrack(self, first: Trial, funnel: Array) -> Trial:
        kkt, point, path, at, move = self.kkt, self.point, self.path, self.at, self.move
        barrier_slope, penalty_slope = slopes(kkt, point, path, at, self.heading)
        slope, estimate = barrier_slope + penalty_slope, path.shift + (at.c + point.s) / path.sigma
        barrier, penalty = self._heights(point, at.f, at.c, at.distance)
        terms = xp.abs(at.f) + xp.abs(barrier + penalty) + xp.sum(xp.abs(estimate))
        # A way out of a saddle must gain more than rounding could.
        noise = _ROUNDINGS * kkt.model.eps * xp.where(self.newton.escaping, -terms, terms)
        has_funnel = (path.sigma < _STIFF) & (barrier_slope < 0) & ~self.newton.escaping

        def descends(trial: Trial) -> Array:
            lower, owed = self._heights(trial.point, trial.f, trial.c, trial.distance)
            asked = _ARMIJO * trial.step
            by_merit = lower + owed <= barrier + penalty + noise + asked * xp.minimum(slope, 0)
            inside = has_funnel & (xp.sum(xp.abs(trial.c + trial.point.s)) <= funnel)
            by_funnel = inside & (lower <= barrier + asked * barrier_slope)
            return xp.isfinite(trial.norm) & (by_merit | by_funnel)

        def shorten() -> Trial:
            # The first trial shows the constraints' curvature, and later ones bend to follow it.
            length, none = (
                self.newton.length + largest(self.newton.way_out),
                Residual(*map(xp.zeros_like, self.newton.residual)),
            )
            curvature = none._replace(
                primal=first.c - at.c - self.primal * at.derivatives.change(self.heading.move)
            )
            correction, dy = self.newton.solve(*kkt.reduced(point, at, curvature))
            usable = largest(correction) <= self.primal * length
            bend = kkt.expand(point, at, curvature, correction, dy)
            bend_x, bend_s = xp.where(usable, bend.x, 0), xp.where(usable, bend.s, 0)

            def again(last: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
                step = last[2]
                curve = (step / self.primal) ** 2
                trial = self._attempt(
                    step, step * move.x + curve * bend_x, step * move.s + curve * bend_s
                )
                return trial, self._contracts(trial) | descends(trial), step / 2

            def unfinished(last: tuple[Trial, Array, Array]) -> Array:
                return ~last[1] & (last[2] * length > kkt.model.eps) & xp.isfinite(length)

            start = first, np.False_, xp.where(usable, self.primal, self.primal / 2)
            found, accepted, _ = while_loop(unfinished, again, start)
            stay = Trial(
                point, xp.zeros_like(length), np.False_, at.f, at.c, at.distance, self.norm
            )
            return choose(accepted, found, stay)

        return if_needed(~descends(first), shorten, first)


def _better_slack(kkt: Conditions, path: Path, c: Array, s: Array) -> Array:
    """Let a constraint that holds take its own slack, if that lowers the merit."""
    count = kkt.equalities
    own, given, shift = -c[count:], s[count:], path.shift[count:]
    penalty = (given - own) * (shift + (given - own) / (2 * path.sigma))
    better = penalty > path.mu * xp.log(given / own)
    return xp.concatenate([s[:count], xp.where(better, own, given)])


def _within(model: Model, trial: Array, x: Array, keep: Array) -> Array:
    """Keep a trial point within the bounds, whatever the bend and rounding do to it."""
    for side, limit in zip(model.sides, model.limits, strict=True):
        # An infinite limit gives NaN here, which these two pass over.
        nearest = limit + keep * (x - limit)
        trial = (xp.fmax if side < 0 else xp.fmin)(trial, nearest)
    return xp.where(xp.isfinite(trial), trial, x)
