"""A model with its kinks lifted, and the checks that its solution is the original's.

A *kink* is a nonsmooth operation such as `abs` or `max`. To *lift* it is to put it in epigraph
form: an extra variable takes its place, and smooth inequalities bound that; see `lifting`.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._backend import FALSE, Array, choose, if_needed, is_jax, map_and_stack, xp
from .._linalg.arrays import all_finite, with_derivative_of, without_derivatives
from .._model.functions import Values
from .._model.layout import Layout
from .._model.model import Duals, Model, Scaling
from .._model.perturbation import PERTURBATION, move_within_bounds, two_sided_move
from .._stepping.run import Observation
from .._termination.optimality import is_better, violation
from .._termination.status import Ending, was_cut_short
from .lifting import Kinks, kink_units

# The objective is known to this many roundings of its terms.
_ROUNDINGS = 100
# No variable's term counts as more than this many times the objective, lest a steep one excuse all.
_LARGEST_TERM = 100
# A barrier leaves an active piece a slack of at most about √tol. This many times that is inactive.
_ACTIVE_REACH = 10
# The test of optimality places a variable to √tol / 10, so a kink within this many √tol may be hit.
_CONCAVE_REACH = 0.2
# A relaxation's ray to infinity is checked this many times further out than its run went.
_FURTHER = 1e6
# A jump in a slope or a value exceeds by this factor the smooth change on either side of it.
_SUDDEN = 4
# A point disproves a solution if it is lower by this many tolerances. It is sought at these
# fractions of the way to the next start, since the valley beyond a slight kink is narrow.
_LOWER, _LENGTHS = 10, (1, 1e-1, 1e-2)


class RetryPlan(NamedTuple):
    """Whether to solve again with other kinks lifted, and how.

    Attributes:
        repeats: Whether to make another attempt.
        fractions: How much of each kink it lifts, as in `Relaxation`.
        x: Its start.
    """

    repeats: Array
    fractions: Array
    x: Array


class SuspectedKink(NamedTuple):
    """The suspicion that a solution sits on a concave kink, and the plan for another attempt.

    Attributes:
        repeats: Whether there is such a kink, which calls for another attempt.
        fractions, x: What that attempt lifts, and its start beyond the kink.
        is_proved: Whether a lower point was found. If not, constraints may hold the solution there.
    """

    repeats: Array
    fractions: Array
    x: Array
    is_proved: Array = FALSE


class Relaxation:
    """A model in which extra variables and smooth inequalities replace some kinks.

    The extra variables and inequalities come after the original ones. If the model is scaled, so
    are the extra variables.

    Args:
        fractions: For each entry of the kinks, 1 to lift it, 0 to leave it, or a number between to
            lift only that much of its weight.
        t: The kinks' values at the start.
    """

    def __init__(
        self, original: Model, kinks: Kinks, fractions: Array, t: Array | None = None
    ) -> None:
        self.original, self.kinks, self.fractions = original, kinks, fractions
        self.mask = mask = fractions > 0
        self.units = units = kink_units(original, kinks)
        self.t = np.zeros(kinks.size, original.dtype) if t is None else xp.where(mask, t, 0)
        self.t = self.t if units is None else self.t / units
        self.model, self.size = original, original.unit.size
        if not kinks.size or not is_jax(mask) and not mask.any():
            return
        masked = is_jax(mask) or not np.all(fractions == 1)
        graph = kinks.lifted(masked, units is not None)
        sides = tuple(sorted({*original.sides, *[-1] * bool(kinks.is_norm.any())}))
        dtype, free = original.dtype, np.full(kinks.size, np.inf)
        rows = {
            -1: xp.concatenate(
                [original.lower, xp.where(mask & kinks.is_norm, 0, -free).astype(dtype)]
            ),
            1: xp.concatenate([original.upper, free.astype(dtype)]),
        }
        unit = xp.concatenate([original.unit, np.ones(kinks.size, dtype)])
        extra = [] if units is None else [units]
        self.model = dataclasses.replace(
            original,
            functions=original.functions.with_graph(graph, *[fractions] * masked, *extra),
            limits=xp.stack([rows[side] for side in sides])
            if sides
            else xp.broadcast_to(unit, (0, unit.size)),
            start=xp.concatenate([original.start, self.t]),
            unit=unit,
            sides=sides,
            x_layout=Layout.of(unit),
            ineq_layout=graph.layouts[1],
        )
        if original.scaling is not None and units is not None:
            variables = xp.concatenate([original.scaling.variables, units])
            functions = xp.concatenate([original.scaling.functions, units[kinks.row_entries]])
            scaling = without_derivatives(
                Scaling(variables, functions, self.model.limits * variables[None])
            )
            self.model = dataclasses.replace(self.model, scaling=scaling)

    def _split(self, point: Array) -> tuple[Array, Array]:
        """Split a point of the relaxation into the variables and the kinks' values."""
        x, t = point[: self.size], point[self.size :]
        return x, t if self.units is None or not t.size else t * self.units

    def extend_start(self, x: Array) -> Array:
        """Extend a start of the original model by the extra variables."""
        return x if self.model is self.original else xp.concatenate([x, self.t])

    def extend_multipliers(self, duals: Duals | None) -> Duals | None:
        """Extend the original model's multipliers by zeros for the extra rows and bounds."""
        if duals is None:
            return None
        padded = xp.concatenate([duals.h, np.zeros(1, duals.h.dtype)])
        sources = np.full(self.model.ineq_layout.size + self.model.limits.size, duals.h.size)
        sources[self._original_rows] = np.arange(duals.h.size)
        return Duals(duals.g, padded[sources])

    @property
    def _original_rows(self) -> np.ndarray:
        """Return the indices of the original's inequalities and bounds among the relaxation's."""
        model, original = self.model, self.original
        rows = np.array([model.sides.index(side) for side in original.sides], int)
        bounds = model.ineq_layout.size + model.unit.size * rows[:, None] + np.arange(self.size)
        return np.append(np.arange(original.ineq_layout.size), bounds)

    def restore(self, point: Observation) -> Observation:
        """Map a point back to the original model, with that model's objective and violation."""
        x = point.x[: self.size]
        values = without_derivatives(self.original).values(without_derivatives(x))
        return point._replace(
            x=x,
            f=with_derivative_of(values.f, point.f),
            duals=Duals(point.duals.g, point.duals.h[self._original_rows]),
            residuals=point.residuals._replace(feasibility=violation(values)),
            upper_bound=xp.where(violation(values) <= 0, values.f, np.inf),
        )

    def drop_unlifted_multipliers(self, point: Observation) -> Observation:
        """Return the point with no multipliers on the rows and bounds of unlifted entries."""
        if self.model is self.original:
            return point
        own, bounds = (
            np.ones(n, bool) for n in (self.original.ineq_layout.size, self.model.limits.size)
        )
        is_kept = xp.concatenate([own, self.mask[self.kinks.row_entries], bounds])
        h = xp.where(is_kept & self.model.is_present, point.duals.h, 0)
        return point._replace(duals=Duals(point.duals.g, h))

    def count_active_pieces(self, point: Array, tol: Array) -> Array:
        """Count the pieces that each extra variable meets at a point of the relaxation.

        With two it is at its kink. With none it has drifted, since it has little or no weight.
        """
        x, t = self._split(point)
        reach = _ACTIVE_REACH * xp.sqrt(tol) * self.original.size(x)
        return self.original.functions.apply(self.kinks.count_active, x, t, reach)

    def is_tight(self, end: Observation, tol: Array) -> Array:
        """Tell whether the original functions agree with the relaxed ones at the point `end`.

        The point must also be feasible for the original model. If nothing is lifted, the
        answer is always yes.
        """
        true = self.original.values(end.x[: self.size])
        return self._compare(end, true, tol)[0] | ~xp.any(self.mask)

    def plan_retry(self, start: Array, end: Observation, ending: Array, tol: Array) -> RetryPlan:
        """Check the end of a run against the original functions, and plan any further attempt.

        Only a solution, or a verdict that the original functions share, is final. After anything
        else, the next attempt does without the entries to blame, or else without any.
        """
        original, x, t = self.original, end.x[: self.size], end.x[self.size :]
        is_lifted, is_unbounded = xp.any(self.mask), ending == Ending.UNBOUNDED
        true = original.values(x)
        is_tight, is_no_higher = self._compare(end, true, tol)
        is_solved = (ending == Ending.OPTIMAL) & (is_tight | ~is_lifted)
        is_open = xp.where(x > start, original.upper == np.inf, original.lower == -np.inf)
        is_shared = is_unbounded & is_no_higher & xp.any(is_open & (x != start))
        is_shared |= (ending == Ending.INFEASIBLE) & (violation(true) > tol)

        def plan() -> RetryPlan:
            """Choose the fractions and the start of the next attempt, and whether to make one."""
            values = original.functions.apply(self.kinks.values, x)
            here = xp.concatenate([x, values if self.units is None else values / self.units])
            is_near = self.count_active_pieces(here, tol) >= 2
            wanted = self.mask | is_near & (ending == Ending.STALLED)
            # A ray proves something only if the kinks enter the right way all along it.
            there = end.x if t.size else here
            far = there + _FURTHER * (there - xp.concatenate([start, self.t]))
            far = xp.concatenate([original.clip(far[: self.size]), far[self.size :]])
            points = xp.stack([here, *choose(is_unbounded, (there, far), (here, here))])

            def fractions_at(point: Array) -> Array:
                x, t = self._split(point)
                found = x, t, original.size(x), wanted, is_near | is_unbounded, self.units
                return original.functions.apply(self.kinks.choose_fractions, *found)

            fractions = xp.min(map_and_stack(fractions_at, points, x), axis=0)
            has_changed = xp.any((fractions > 0) != self.mask)
            # A run that has gained from a slack kink may have strayed far.
            has_gained = is_better(
                _objective_and_violation(true),
                _objective_and_violation(original.values(start)),
                tol,
            )
            goes_on = (ending == Ending.STALLED) & has_gained & all_finite((x, true))
            # If no entry is to blame, a fraction may have been too small, or should now be smaller.
            was_tempered = xp.any(self.mask & (self.fractions < 1))
            is_tempered = xp.any(self.mask & (fractions < 1))
            fractions = choose(was_tempered & ~has_changed, self.mask.astype(x.dtype), fractions)
            has_changed |= was_tempered | is_tempered & ~is_shared
            repeats = has_changed | is_lifted & ~is_shared
            return RetryPlan(repeats, fractions * has_changed, choose(goes_on, x, start))

        is_final = is_solved | was_cut_short(ending) | ~is_lifted & (ending != Ending.STALLED)
        return if_needed(~is_final, plan, RetryPlan(FALSE, self.fractions, start))

    def _compare(self, end: Observation, true: Values, tol: Array) -> tuple[Array, Array]:
        """Compare the original model's `true` values with the relaxation's at the point `end`.

        Return whether they agree and the point is feasible, and whether the true objective and
        violation are no higher. Both tests allow for the barrier's gap, `tol` and rounding.
        """
        count, model = self.original.ineq_layout.size, self.model
        relaxed, y = model.values(end.x), end.duals.h[:count]
        # The barriers keep each `t` a little off its kink, by as much as their own gaps allow.
        gaps = xp.sum(xp.abs(end.duals.h * relaxed.h))
        slopes = xp.abs(model.objective_gradient(end.x))
        rounding = _ROUNDINGS * model.eps * (xp.abs(true.f) + xp.sum(slopes * xp.abs(end.x)))
        terms = xp.minimum(slopes * model.size(end.x), _largest_term(relaxed.f))
        allowed = 2 * gaps + tol * xp.sum(terms) + xp.minimum(rounding, tol**0.5 * xp.sum(terms))
        allowed += _ROUNDINGS * model.eps * xp.abs(relaxed.f)
        differences = xp.where(y == 0, 0, y * xp.abs(true.h[:count] - relaxed.h[:count]))
        error = xp.abs(true.f - relaxed.f) + xp.sum(differences)
        is_tight = xp.isfinite(true.f) & (error <= allowed) & (violation(true) <= tol)
        is_as_feasible = violation(true) <= violation(relaxed) + tol
        return is_tight, (true.f <= relaxed.f + allowed) & is_as_feasible

    def find_concave_kink(self, end: Observation, tol: Array) -> SuspectedKink:
        """Look among the listed kinks for a concave one on which a restored solution sits."""
        model, x = self.original, end.x
        y, reach = Duals(end.duals.g, model.split(end.duals.h)[0]), _concave_reach(tol)
        least = tol**0.5, tol**0.5 * reach * _largest_term(end.f)
        found = x, two_sided_move(model, x, reach), self.mask, y, *least
        is_on_one, side, cancelling = model.functions.apply(self.kinks.find_concave, *found)
        return SuspectedKink(
            is_on_one,
            self.fractions * ~cancelling,
            x + side * two_sided_move(model, x, PERTURBATION),
        )

    def find_concave_switch(self, end: Observation, tol: Array) -> SuspectedKink:
        """Look beside a solution for a sudden fall in the Lagrangian, or in its slope.

        This needs only values and gradients, so it finds a kink or a jump however that is written.
        """
        model, original, x = self.model, self.original, end.x[: self.size]
        y = model.constraint_multipliers(end.duals)
        move = two_sided_move(original, x, 3 * _concave_reach(tol))

        def lagrangian(offset: Array) -> tuple[Array, Array, Array]:
            point = xp.concatenate([x + offset * move, end.x[self.size :]])
            f, c, *gradients = model.functions.evaluate(point, y)
            own, constraints = (gradient[: self.size] for gradient in gradients)
            value = f + xp.sum(xp.where(y == 0, 0, y * c))
            return value, own + constraints, xp.abs(own) + xp.abs(constraints)

        offsets = np.array([-1, -1 / 3, 0, 1 / 3, 1], x.dtype)
        values, slopes, terms = map_and_stack(lagrangian, offsets, x)
        smooth = xp.abs(slopes[1] - slopes[0]) + xp.abs(slopes[4] - slopes[3])
        least = xp.minimum(terms[2], _largest_term(end.f) / original.size(x))
        jump = slopes[3] - slopes[1]
        is_sudden = xp.abs(jump) > _SUDDEN * smooth + tol**0.5 * least
        is_concave = is_sudden & (jump * move < 0)
        # The gradient at x is that of one side, so this is what the other side adds to it.
        other = slopes[1] + slopes[3] - 2 * slopes[2]
        across = xp.where(xp.abs(other) > xp.abs(jump) / 2, other, move)
        downhill = xp.where(is_sudden, -xp.sign(across), 0) * PERTURBATION * original.size(x)

        fall = values[2] - xp.minimum(values[1], values[3])
        expected = xp.sum((xp.abs(slopes[1]) + xp.abs(slopes[3])) * xp.abs(move))
        drops = fall > _SUDDEN * expected + tol * xp.maximum(xp.abs(end.f), 1)
        lower = x + xp.where(values[1] < values[3], -move, move)
        beyond = choose(drops, lower, move_within_bounds(original, x, downhill))
        return SuspectedKink(drops | xp.any(is_concave), self.fractions, beyond)

    def confirm_kink(self, doubt: SuspectedKink, end: Observation, tol: Array) -> SuspectedKink:
        """Return `doubt` with `is_proved` set if a lower point lies beyond the suspected kink.

        That point must be no more violated than `end`. The returned fractions are also zero for
        each extra variable that has drifted away from all the pieces of its kink.
        """
        x, fractions = end.x[: self.size], doubt.fractions
        f, worst = _objective_and_violation(self.original.values(x))
        # A convex kink may hold some of the variables, and must not hide the fall along the others.
        move = doubt.x - x
        slopes = self.original.objective_gradient(x + _LENGTHS[-1] * move)
        ways = move, xp.where(slopes * move < 0, move, 0)
        moves = xp.stack([length * way for way in ways for length in _LENGTHS])

        def is_lower(move: Array) -> Array:
            value, violated = _objective_and_violation(self.original.values(x + move))
            return (value < f - _LOWER * tol * xp.maximum(xp.abs(f), 1)) & (violated <= worst)

        if end.x.size > self.size:
            # Such an entry could carry the next run back over the kink.
            fractions = fractions * (self.count_active_pieces(end.x, tol) > 0)
        is_proved = xp.any(map_and_stack(is_lower, moves, x))
        return doubt._replace(fractions=fractions, is_proved=is_proved)


def _objective_and_violation(values: Values) -> tuple[Array, Array]:
    """Return the objective and the violation, as `is_better` takes them."""
    return values.f, violation(values)


def _largest_term(objective: Array) -> Array:
    """Return the cap on one variable's slope times its size, given the objective's value."""
    return _LARGEST_TERM * xp.maximum(xp.abs(objective), 1)


def _concave_reach(tol: Array) -> Array:
    """Return the fraction of each size within which a solution cannot be told from a kink."""
    return _CONCAVE_REACH * tol**0.5
