"""The length of a damped primal-dual step."""

from typing import NamedTuple

import numpy as np

from .._backend import FALSE, TRUE, Array, choose, if_needed, while_loop, xp
from .._linalg.arrays import inf_norm, ratio, scale_by_size
from .._model.functions import Evaluation
from .._model.model import Model
from .boundary import Direction, least_fraction_left
from .direction import Newton
from .kkt import KKT, Linearisation, Path, Point, Residual
from .merit import barrier_function, first_order_multipliers, penalty, slopes

# The longest step is taken if it cuts ‖R‖ by this factor. Far from the path that need not mean a
# better point, so ‖R‖ must be small too.
_CONTRACTION, _SMALL_RESIDUAL = 0.9, 0.3
# The fraction of the predicted decrease that Armijo's test asks for.
ARMIJO = 1e-4
# The merit is known to within this many of its roundings (Wächter and Biegler, 2006, section 3.10).
ROUNDINGS = 10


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

    @classmethod
    def at_rest(
        cls, point: Point, at: Linearisation, norm: Array, evaluated: Evaluated | None
    ) -> "Trial":
        """Return the trial that takes no step."""
        return cls(point, xp.zeros_like(norm), FALSE, at.f, at.c, at.distance, norm, evaluated)


class Merit(NamedTuple):
    """The penalty-barrier function at the start of a step.

    Attributes:
        barrier, penalty: Its two parts.
        slope, barrier_slope: Its slope along the direction, and that of the first part.
        noise: The rise that rounding excuses.
    """

    barrier: Array
    penalty: Array
    slope: Array
    barrier_slope: Array
    noise: Array


class LastStep(NamedTuple):
    """What a step showed, for the updates of μ and σ.

    Attributes:
        primal, dual: Its lengths.
        largest: The primal length that the boundaries allowed.
        left: The fraction of the violation that a whole step would have left, to first order.
        cost: What that is worth to the objective.
        violation: The largest entry of c + s before the step.
        delta: Its inertia correction.
        move: Its length times the Newton step's largest entry, in sizes of the variables.
    """

    primal: Array
    dual: Array
    largest: Array
    left: Array
    cost: Array
    violation: Array
    delta: Array
    move: Array


class LineSearch:
    """A backtracking search along one direction that accepts a step by any of three tests.

    The step may lower an already small ‖R‖, or lower the penalty-barrier function, or lower
    the barrier function alone while the violation stays below a shrinking limit, which is
    called the funnel.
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
        self.direction, self.change, self.left = (
            direction,
            direction.change,
            least_fraction_left(kkt, path),
        )
        self.primal = xp.minimum(direction.primal, longest)
        self.dual = xp.minimum(direction.dual, longest)
        self.damping = path.mu * at.damping
        self.norm = inf_norm(*newton.residual)
        self.violation = xp.sum(xp.abs(at.c + point.s))

    def run(self, funnel: Array) -> tuple[Trial, Array]:
        """Return the accepted trial, whose step is zero if there is none, and the next funnel."""
        funnel = self.open_funnel(funnel)
        first = self.attempt(self.primal, self.primal * self.change.x, self.primal * self.change.s)
        found = if_needed(~self._contracts(first), lambda: self._backtrack(first, funnel), first)
        after = xp.sum(xp.abs(found.c + found.point.s))
        narrower = xp.minimum(funnel, (funnel + after) / 2)
        return found, xp.where(after < self.violation, narrower, funnel)

    def summary(self, found: Trial) -> LastStep:
        """Return what the step to `found` has shown."""
        y = self.point.y + self.change.y
        left = self.path.sigma * xp.abs(y - self.path.estimate)
        fraction = ratio(xp.sum(left), self.violation)
        cost, before = xp.sum(xp.abs(y) * left), inf_norm(self.at.c + self.point.s)
        delta, move = self.newton.delta, found.step * self.newton.length
        return LastStep(found.step, self.dual, self.primal, fraction, cost, before, delta, move)

    def open_funnel(self, funnel: Array) -> Array:
        """Return the limit on the violation. A `funnel` of zero is opened anew."""
        return xp.where(funnel > 0, funnel, xp.maximum(self.violation, 1))

    def attempt(self, step: Array, dx: Array, ds: Array) -> Trial:
        """Evaluate the point that a step of this length and these changes leads to."""
        kkt, point, at, change = self.kkt, self.point, self.at, self.change
        x = _keep_within_bounds(kkt.model, point.x + dx, point.x, self.left)
        s = xp.maximum(point.s + ds, self.left * point.s)
        # An equality's multiplier would grow wild if it ran ahead of a point that is blocked.
        dual = xp.where(kkt.has_slack, self.dual, xp.minimum(self.primal, self.dual))
        y = point.y + dual * change.y
        found, evaluated = self.evaluate(x, y)
        f, c, gradient = kkt.apply_weights(found)
        trial = Point(x, _reset_slacks(kkt, self.path, c, s), y, point.z + self.dual * change.z)
        there = at._replace(distance=kkt.distance(x), c=c)
        r = kkt.residual(trial, self.path, there, scale_by_size(at.size, gradient + self.damping))
        norm = xp.where(xp.isfinite(f), inf_norm(*r), np.inf)
        return Trial(trial, step, step == self.primal, f, c, there.distance, norm, evaluated)

    def evaluate(self, x: Array, y: Array) -> tuple[Evaluation, Evaluated | None]:
        """Return the functions at a trial point, and what the next step is to keep of them."""
        return self.kkt.model.functions.evaluate(x, self.kkt.weights.constraints * y), None

    def merit_at(self, trial: Trial) -> tuple[Array, Array]:
        """Return the barrier function, with its damping, and the penalty."""
        point = trial.point
        damped = trial.f + xp.sum(self.damping * (point.x - self.point.x))
        barrier = barrier_function(self.kkt, self.path, damped, point.s, trial.distance)
        return barrier, xp.sum(penalty(self.path, trial.c + point.s))

    def passes_filter(self, trial: Trial, barrier: Array, merit: Merit, funnel: Array) -> Array:
        """Tell whether a trial lowers the `barrier` function enough, and stays in the funnel."""
        is_inside = xp.sum(xp.abs(trial.c + trial.point.s)) <= funnel
        is_lower = barrier <= merit.barrier + ARMIJO * trial.step * merit.barrier_slope
        return (merit.barrier_slope < 0) & ~self.newton.is_escaping & is_inside & is_lower

    def shorter_step(self, trial: Trial, merit: Merit) -> Array:
        """Return the length to try after one that was refused."""
        return trial.step / 2

    def is_worth_trying(self, correction: Point, first: Trial, merit: Merit) -> Array:
        """Tell whether to try the whole step again with its second-order correction."""
        return TRUE

    def shortest_move(self) -> float:
        """Return the move, in sizes of the variables, at which the search gives up."""
        return self.kkt.model.eps

    def _contracts(self, trial: Trial) -> Array:
        """Tell whether a trial is the longest step, and lowers a small ‖R‖ enough."""
        reference = xp.where(self.newton.is_escaping, 0, xp.minimum(self.norm, _SMALL_RESIDUAL))
        return trial.was_longest & (trial.norm <= _CONTRACTION * reference)

    def _first_merit(self, here: Trial) -> Merit:
        """Return the merit at the start of the step, with its slopes and its rounding error."""
        kkt, point, path, at = self.kkt, self.point, self.path, self.at
        barrier_slope, penalty_slope = slopes(kkt, point, path, at, self.direction)
        barrier, owed = self.merit_at(here)
        multipliers = first_order_multipliers(point, path, at)
        noise = kkt.model.eps * (xp.abs(at.f) + xp.abs(barrier + owed))
        noise += at.rounding * (xp.sum(xp.abs(multipliers)) + inf_norm(at.gradient))
        # An escape from a saddle must gain more than rounding could.
        noise *= xp.where(self.newton.is_escaping, -ROUNDINGS, ROUNDINGS).astype(noise.dtype)
        slope = xp.minimum(barrier_slope + penalty_slope, 0)
        return Merit(barrier, owed, slope, barrier_slope, noise)

    def _backtrack(self, first: Trial, funnel: Array) -> Trial:
        """Return the first trial if the merit accepts it, or else a shorter one or none."""
        here = Trial.at_rest(self.point, self.at, self.norm, first.evaluated)
        merit, length = self._first_merit(here), self.newton.length + inf_norm(self.newton.downward)
        # No test can tell whether a step of mere rounding is good (Wächter and Biegler, 3.9).
        is_tiny = length <= ROUNDINGS * self.kkt.model.eps

        def descends(trial: Trial) -> Array:
            barrier, owed = self.merit_at(trial)
            most = merit.barrier + merit.penalty + merit.noise + ARMIJO * trial.step * merit.slope
            passes = (barrier + owed <= most) | self.passes_filter(trial, barrier, merit, funnel)
            return xp.isfinite(trial.norm) & (passes | is_tiny)

        def shorten() -> Trial:
            correction, is_usable = self._second_order_correction(first, length)
            is_usable &= self.is_worth_trying(correction, first, merit)

            def retry(last: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
                step, fraction = last[2], (last[2] / self.primal) ** 2
                dx = step * self.change.x + fraction * correction.x
                trial = self.attempt(step, dx, step * self.change.s + fraction * correction.s)
                is_accepted = self._contracts(trial) | descends(trial)
                return trial, is_accepted, self.shorter_step(trial, merit)

            def goes_on(last: tuple[Trial, Array, Array]) -> Array:
                return ~last[1] & (last[2] * length > self.shortest_move()) & xp.isfinite(length)

            step = xp.where(is_usable, self.primal, self.shorter_step(first, merit))
            found, is_accepted, _ = while_loop(goes_on, retry, (first, FALSE, step))
            return choose(is_accepted, found, here)

        return if_needed(~self._contracts(first) & ~descends(first), shorten, first)

    def _second_order_correction(self, first: Trial, length: Array) -> tuple[Point, Array]:
        """Return what undoes the constraints' curvature over a trial, and whether it is short."""
        kkt, point, at = self.kkt, self.point, self.at
        linear = self.primal * at.derivatives.jacobian_times(self.direction.move)
        r = Residual(*map(xp.zeros_like, self.newton.residual))
        r = r._replace(primal=first.c - at.c - linear)
        move, dy = self.newton.solve(*kkt.reduced_rhs(point, at, r))
        is_usable = inf_norm(move) <= self.primal * length
        whole = kkt.expand(point, at, r, move, dy)
        return choose(is_usable, whole, Point(*map(xp.zeros_like, whole))), is_usable


def _reset_slacks(kkt: KKT, path: Path, c: Array, s: Array) -> Array:
    """Set the slack of each inequality that holds to -c, where that lowers the merit."""
    count = kkt.equalities
    own, given = -c[count:], s[count:]
    owed = penalty(path._replace(estimate=path.estimate[count:]), given - own)
    holds = own > 0
    better = holds & (owed > path.mu * xp.log(given / xp.where(holds, own, given)))
    return xp.concatenate([s[:count], xp.where(better, own, given)])


def _keep_within_bounds(model: Model, trial: Array, x: Array, left: Array) -> Array:
    """Keep a trial point within the bounds, whatever a correction and rounding do to it."""
    for side, limit in zip(model.sides, model.limits, strict=True):
        # An infinite limit gives NaN here, which these two pass over.
        nearest = limit + left * (x - limit)
        trial = (xp.fmax if side < 0 else xp.fmin)(trial, nearest)
    return xp.where(xp.isfinite(trial), trial, x)
