"""The length of a damped primal-dual step."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, choose, if_needed, while_loop, xp
from .._linalg.arrays import largest, ratio, sized
from .._model.functions import Evaluation
from .._model.model import Model
from . import merit
from .boundary import Direction, share_left
from .direction import Newton
from .kkt import KKT, Linearisation, Path, Point, Residual

# The longest step is taken if it cuts ‖R‖ by this factor. Far from the path that need not mean a
# better point, so ‖R‖ must be small too.
_CONTRACTION, _SMALL_RESIDUAL = 0.9, 0.3
# The share of the predicted decrease that Armijo's test asks for.
_ARMIJO = 1e-4
# The merit is known to within this many of its roundings (Wächter and Biegler, 2006, section 3.10).
ROUNDINGS = 10
# Interpolation shortens a step to no less than this share (Dennis and Schnabel, 1983, section 6.3).
_SHORTEST_SHARE = 0.1
# A full row changes by the sum of its entries, though its weight goes by the largest. So the funnel
# of a quasi-Newton step is at least this share of those sums.
_NARROWEST_FUNNEL = 0.01


class Evaluated(NamedTuple):
    """The functions at `x`, in the user's units."""

    x: Array
    f: Array
    c: Array
    gradient: Array


class Trial(NamedTuple):
    """A point and the step that led to it.

    Attributes:
        was_longest: Whether only the boundaries cut the step.
        f, c, distance, norm: The objective, the constraints, the distances to the bounds and ‖R‖.
        evaluated: For a quasi-Newton step, whose cost lies in gradients, the last that it took.
    """

    point: Point
    step: Array
    was_longest: Array
    f: Array
    c: Array
    distance: Array
    norm: Array
    evaluated: Evaluated | None = None


class LastStep(NamedTuple):
    """What a step showed, for the updates of μ and σ.

    Attributes:
        primal, dual: Its lengths.
        largest: The primal length that the boundaries allowed.
        left: The share of the violation that a whole step would have left, to first order.
        cost: What that is worth to the objective.
        violation: The largest entry of c + s before the step.
        delta: Its inertia correction.
    """

    primal: Array
    dual: Array
    largest: Array
    left: Array
    cost: Array
    violation: Array
    delta: Array


class LineSearch:
    """The steps along one direction, and the three tests of which any accepts one.

    They are a fall in a small ‖R‖; in the penalty-barrier function; or in the barrier function
    alone, while the violation stays within a funnel that narrows. A quasi-Newton step has a
    fourth test, on the Lagrangian.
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
        if self.kkt.model.functions.is_first_order:
            terms = self.at.derivatives.absolute.jacobian_times(xp.ones_like(self.at.size))
            funnel = xp.maximum(funnel, _NARROWEST_FUNNEL * xp.sum(terms))
        first = self._attempt(self.primal, self.primal * self.change.x, self.primal * self.change.s)
        fails = ~self._contracts(first)
        found = if_needed(fails, lambda: self._backtrack(first, fails, funnel), first)
        after = xp.sum(xp.abs(found.c + found.point.s))
        narrower = xp.minimum(funnel, (funnel + after) / 2)
        return found, xp.where(after < self.violation, narrower, funnel)

    def summary(self, found: Trial) -> LastStep:
        y = self.point.y + self.change.y
        left = self.path.sigma * xp.abs(y - self.path.estimate)
        share = ratio(xp.sum(left), self.violation)
        cost, before = xp.sum(xp.abs(y) * left), largest(self.at.c + self.point.s)
        return LastStep(found.step, self.dual, self.primal, share, cost, before, self.newton.delta)

    def _attempt(self, step: Array, dx: Array, ds: Array) -> Trial:
        kkt, point, at, change = self.kkt, self.point, self.at, self.change
        x = _within(kkt.model, point.x + dx, point.x, self.left)
        s = xp.maximum(point.s + ds, self.left * point.s)
        # An equality's multiplier would grow wild if it ran ahead of a point that is blocked.
        dual = xp.where(kkt.has_slack, self.dual, xp.minimum(self.primal, self.dual))
        y = point.y + dual * change.y
        found, evaluated = self._evaluation(x, y)
        f, c, gradient = kkt.weighted(found)
        trial = Point(x, _reset_slacks(kkt, self.path, c, s), y, point.z + self.dual * change.z)
        there = at._replace(distance=kkt.distance(x), c=c)
        r = kkt.residual(trial, self.path, there, sized(at.size, gradient + self.damping))
        norm = xp.where(xp.isfinite(f), largest(*r), np.inf)
        if kkt.model.functions.is_rough:
            norm = xp.maximum(norm, self.norm)
        return Trial(trial, step, step == self.primal, f, c, there.distance, norm, evaluated)

    def _evaluation(self, x: Array, y: Array) -> tuple[Evaluation, Evaluated | None]:
        functions = self.kkt.model.functions
        if functions.is_rough:
            # Only the point that is accepted is worth a gradient by differences.
            (f, g, h), zero = functions(x), xp.zeros_like(x)
            return Evaluation(f, xp.concatenate([g, h]), zero, zero), None
        found = functions.evaluate(x, self.kkt.weights.constraints * y)
        return found, Evaluated(x, *found[:3]) if functions.is_first_order else None

    def _contracts(self, trial: Trial) -> Array:
        reference = xp.where(self.newton.is_escaping, 0, xp.minimum(self.norm, _SMALL_RESIDUAL))
        return trial.was_longest & (trial.norm <= _CONTRACTION * reference)

    def _merit(self, point: Point, f: Array, c: Array, distance: Array) -> tuple[Array, Array]:
        """The barrier function, with its damping, and the penalty."""
        damped = f + xp.sum(self.damping * (point.x - self.point.x))
        barrier = merit.barrier_function(self.kkt, self.path, damped, point.s, distance)
        return barrier, xp.sum(merit.penalty(self.path, c + point.s))

    def _backtrack(self, first: Trial, fails: Array, funnel: Array) -> Trial:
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
            if kkt.model.functions.is_first_order:
                by_funnel |= self._lowers_lagrangian(
                    trial, lower - barrier - noise, barrier_slope, funnel
                )
            return xp.isfinite(trial.norm) & (by_merit | by_funnel | is_tiny)

        def shorter(trial: Trial) -> Array:
            if not kkt.model.functions.is_first_order:
                return trial.step / 2
            # An estimate can be off by powers of ten, so go to the minimum of a parabola.
            rise = sum(self._merit(trial.point, trial.f, trial.c, trial.distance))
            rise -= barrier + penalty + trial.step * slope
            share = xp.fmax(-trial.step * slope / (2 * rise), _SHORTEST_SHARE)
            return trial.step * xp.minimum(share, 1 / 2)

        def shorten() -> Trial:
            correction, is_usable = self._second_order_correction(first, length)
            if kkt.model.functions.is_first_order:
                # The correction is worth an evaluation only if the penalty is to blame.
                lower, owed = self._merit(first.point, first.f, first.c, first.distance)
                is_usable &= owed - penalty > lower - barrier
                is_usable &= largest(correction.x) > 0

            def again(last: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
                step, change = last[2], self.change
                share = (step / self.primal) ** 2
                dx, ds = (
                    step * change.x + share * correction.x,
                    step * change.s + share * correction.s,
                )
                trial = self._attempt(step, dx, ds)
                return trial, self._contracts(trial) | descends(trial), shorter(trial)

            def unfinished(last: tuple[Trial, Array, Array]) -> Array:
                # A forward difference says nothing of a step that is shorter than its own.
                least = kkt.model.eps ** (1 / 2 if kkt.model.functions.is_rough else 1)
                return ~last[1] & (last[2] * length > least) & xp.isfinite(length)

            start = first, np.False_, xp.where(is_usable, self.primal, shorter(first))
            found, accepted, _ = while_loop(unfinished, again, start)
            zero = xp.zeros_like(length)
            stay = Trial(
                point, zero, np.False_, at.f, at.c, at.distance, self.norm, first.evaluated
            )
            return choose(accepted, found, stay)

        return if_needed(fails & ~descends(first), shorten, first)

    def _lowers_lagrangian(self, trial: Trial, rise: Array, slope: Array, funnel: Array) -> Array:
        """Armijo's test on the Lagrangian, given the barrier function's `rise` and `slope`.

        Unlike that function it falls along a curved constraint, with no correction (Ulbrich, 2004).
        """
        point, at, excess = self.point, self.at, trial.c + trial.point.s
        y, linear = point.y + self.change.y, at.derivatives.jacobian_times(self.direction.move)
        rise = rise + xp.sum(y * (excess - at.c - point.s))
        slope = slope + xp.sum(y * (linear + self.change.s))
        is_inside = (xp.sum(xp.abs(excess)) <= funnel) & ~self.newton.is_escaping
        return is_inside & (slope < 0) & (rise <= _ARMIJO * trial.step * slope)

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
    holds = own > 0
    better = holds & (penalty > path.mu * xp.log(given / xp.where(holds, own, given)))
    return xp.concatenate([s[:count], xp.where(better, own, given)])


def _within(model: Model, trial: Array, x: Array, left: Array) -> Array:
    """Keep a trial point within the bounds, whatever a correction and rounding do to it."""
    for side, limit in zip(model.sides, model.limits, strict=True):
        # An infinite limit gives NaN here, which these two pass over.
        nearest = limit + left * (x - limit)
        trial = (xp.fmax if side < 0 else xp.fmin)(trial, nearest)
    return xp.where(xp.isfinite(trial), trial, x)
