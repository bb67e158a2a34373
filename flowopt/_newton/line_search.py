"""The length of a damped primal-dual step."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, choose, if_needed, while_loop, xp
from .._linalg.arrays import largest, ratio
from .._model.model import Model
from . import merit
from .boundary import Direction, share_left
from .direction import Newton
from .kkt import KKT, Linearisation, Path, Point, Residual, sized

# The longest step is taken if it cuts ‖R‖ by this factor. Far from the path that need not mean a
# better point, so ‖R‖ must be small too.
_CONTRACTION, _SMALL_RESIDUAL = 0.9, 0.3
# The share of the predicted decrease that Armijo's test asks for.
_ARMIJO = 1e-4
# The merit is known to within this many of its roundings (Wächter and Biegler, 2006, section 3.10).
ROUNDINGS = 10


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


class LastStep(NamedTuple):
    """What a step showed, for the updates of μ and σ.

    Attributes:
        primal, dual: Its lengths.
        largest: The primal length that the boundaries allowed.
        left: The share of the violation that a whole step would have left, to first order.
        cost: What that is worth to the objective.
        violation: The largest entry of c + s before the step.
    """

    primal: Array
    dual: Array
    largest: Array
    left: Array
    cost: Array
    violation: Array


class LineSearch:
    """The steps along one direction, and the three tests of which any accepts one.

    They are a fall in a small ‖R‖; in the penalty-barrier function; or in the barrier function
    alone, while the violation stays within a funnel that narrows.
    """

    def __init__(
        self,
        kkt: KKT,
        point: Point,
        path: Path,
        at: Linearisation,
        newton: Newton,
        direction: Direction,
        longest: Array,
    ) -> None:
        self.kkt, self.point, self.path, self.at, self.newton = kkt, point, path, at, newton
        self.direction, self.change, self.left = direction, direction.change, share_left(kkt, path)
        self.primal = xp.minimum(direction.primal, longest)
        self.dual = xp.minimum(direction.dual, longest)
        self.damping = path.mu * at.damping
        self.norm = largest(*newton.residual)
        self.violation = xp.sum(xp.abs(at.c + point.s))

    def run(self, funnel: Array) -> tuple[Trial, Array]:
        """The accepted trial, whose step is zero if there is none, and the funnel after it.

        A `funnel` of zero is opened anew.
        """
        funnel = xp.where(funnel > 0, funnel, xp.maximum(self.violation, 1))
        first = self._attempt(self.primal, self.primal * self.change.x, self.primal * self.change.s)
        found = if_needed(~self._contracts(first), lambda: self._backtrack(first, funnel), first)
        after = xp.sum(xp.abs(found.c + found.point.s))
        narrower = xp.minimum(funnel, (funnel + after) / 2)
        return found, xp.where(after < self.violation, narrower, funnel)

    def summary(self, found: Trial) -> LastStep:
        y = self.point.y + self.change.y
        left = self.path.sigma * xp.abs(y - self.path.estimate)
        share = ratio(xp.sum(left), self.violation)
        cost, before = xp.sum(xp.abs(y) * left), largest(self.at.c + self.point.s)
        return LastStep(found.step, self.dual, self.primal, share, cost, before)

    def _attempt(self, step: Array, dx: Array, ds: Array) -> Trial:
        kkt, point, at, change = self.kkt, self.point, self.at, self.change
        x = _within(kkt.model, point.x + dx, point.x, self.left)
        s = xp.maximum(point.s + ds, self.left * point.s)
        # An equality's multiplier would grow wild if it ran ahead of a point that is blocked.
        dual = xp.where(kkt.has_slack, self.dual, xp.minimum(self.primal, self.dual))
        y = point.y + dual * change.y
        f, c, gradient = kkt.evaluate(x, y)
        trial = Point(x, _reset_slacks(kkt, self.path, c, s), y, point.z + self.dual * change.z)
        there = at._replace(distance=kkt.distance(x), c=c)
        r = kkt.residual(trial, self.path, there, sized(at.size, gradient + self.damping))
        norm = xp.where(xp.isfinite(f), largest(*r), np.inf)
        return Trial(trial, step, step == self.primal, f, c, there.distance, norm)

    def _contracts(self, trial: Trial) -> Array:
        reference = xp.where(self.newton.is_escaping, 0, xp.minimum(self.norm, _SMALL_RESIDUAL))
        return trial.was_longest & (trial.norm <= _CONTRACTION * reference)

    def _merit(self, point: Point, f: Array, c: Array, distance: Array) -> tuple[Array, Array]:
        """The barrier function, with its damping, and the penalty."""
        damped = f + xp.sum(self.damping * (point.x - self.point.x))
        barrier = merit.barrier_function(self.kkt, self.path, damped, point.s, distance)
        return barrier, xp.sum(merit.penalty(self.path, c + point.s))

    def _backtrack(self, first: Trial, funnel: Array) -> Trial:
        kkt, point, path, at = self.kkt, self.point, self.path, self.at
        barrier_slope, penalty_slope = merit.slopes(kkt, point, path, at, self.direction)
        slope = xp.minimum(barrier_slope + penalty_slope, 0)
        barrier, penalty = self._merit(point, at.f, at.c, at.distance)
        multipliers = merit.first_order_multipliers(point, path, at)
        noise = kkt.model.eps * (xp.abs(at.f) + xp.abs(barrier + penalty))
        noise += at.rounding * (xp.sum(xp.abs(multipliers)) + largest(at.gradient))
        # An escape from a saddle must gain more than rounding could.
        noise *= xp.where(self.newton.is_escaping, -ROUNDINGS, ROUNDINGS).astype(noise.dtype)
        has_funnel = (barrier_slope < 0) & ~self.newton.is_escaping

        length = self.newton.length + largest(self.newton.downward)
        # No test can tell whether a step of mere rounding is good (Wächter and Biegler, 3.9).
        is_tiny = length <= ROUNDINGS * kkt.model.eps

        def descends(trial: Trial) -> Array:
            lower, owed = self._merit(trial.point, trial.f, trial.c, trial.distance)
            asked = _ARMIJO * trial.step
            by_merit = lower + owed <= barrier + penalty + noise + asked * slope
            inside = has_funnel & (xp.sum(xp.abs(trial.c + trial.point.s)) <= funnel)
            by_funnel = inside & (lower <= barrier + asked * barrier_slope)
            return xp.isfinite(trial.norm) & (by_merit | by_funnel | is_tiny)

        def shorten() -> Trial:
            correction, is_usable = self._second_order_correction(first, length)

            def again(last: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
                step, change = last[2], self.change
                share = (step / self.primal) ** 2
                dx, ds = (
                    step * change.x + share * correction.x,
                    step * change.s + share * correction.s,
                )
                trial = self._attempt(step, dx, ds)
                return trial, self._contracts(trial) | descends(trial), step / 2

            def unfinished(last: tuple[Trial, Array, Array]) -> Array:
                return ~last[1] & (last[2] * length > kkt.model.eps) & xp.isfinite(length)

            start = first, np.False_, xp.where(is_usable, self.primal, self.primal / 2)
            found, accepted, _ = while_loop(unfinished, again, start)
            zero = xp.zeros_like(length)
            stay = Trial(point, zero, np.False_, at.f, at.c, at.distance, self.norm)
            return choose(accepted, found, stay)

        return if_needed(~descends(first), shorten, first)

    def _second_order_correction(self, first: Trial, length: Array) -> tuple[Point, Array]:
        """What undoes the constraints' curvature over the first trial, if it is short enough."""
        kkt, point, at = self.kkt, self.point, self.at
        linear = self.primal * at.derivatives.jacobian_times(self.direction.move)
        r = Residual(*map(xp.zeros_like, self.newton.residual))
        r = r._replace(primal=first.c - at.c - linear)
        move, dy = self.newton.solve(*kkt.reduced(point, at, r))
        is_usable = largest(move) <= self.primal * length
        whole = kkt.expand(point, at, r, move, dy)
        return choose(is_usable, whole, Point(*map(xp.zeros_like, whole))), is_usable


def _reset_slacks(kkt: KKT, path: Path, c: Array, s: Array) -> Array:
    """Let an inequality that holds take its own slack, if that lowers the merit."""
    count = kkt.equalities
    own, given = -c[count:], s[count:]
    penalty = merit.penalty(path._replace(estimate=path.estimate[count:]), given - own)
    better = penalty > path.mu * xp.log(given / own)
    return xp.concatenate([s[:count], xp.where(better, own, given)])


def _within(model: Model, trial: Array, x: Array, left: Array) -> Array:
    """Keep a trial point within the bounds, whatever a correction and rounding do to it."""
    for side, limit in zip(model.sides, model.limits, strict=True):
        # An infinite limit gives NaN here, which these two pass over.
        nearest = limit + left * (x - limit)
        trial = (xp.fmax if side < 0 else xp.fmin)(trial, nearest)
    return xp.where(xp.isfinite(trial), trial, x)
