"""Newton's system with the exact Hessian, for a run that otherwise only estimates it.

Conjugate gradients solve it from products, with the quasi-Newton factor as their preconditioner.
That completes the optimality test, and gives the last digits where the estimate gains too slowly.
"""

from typing import NamedTuple

import numpy as np

from ..._backend import FALSE, Array, choose, if_needed, int32, xp
from ..._linalg.arrays import epsilon, inf_norm, quasirandom_vector, ratio
from ..._linalg.iterative import ProjectedCGResult, projected_conjugate_gradients
from ..._linalg.low_rank import LimitedMemory
from ..._model.matrix_free import PROBES, MatrixFree
from ..._termination.optimality import OptimalityTest, Residuals, meets_tolerance
from ..._termination.point import EvaluatedPoint
from ..direction import Newton
from ..kkt import KKT, Linearisation, Point
from ..line_search import LastStep

# The fraction of its residual that a step may leave (Dembo, Eisenstat and Steihaug, 1982).
_FORCING = 1e-2
# The test asks for more, since a weak variable shows only late, and has this many products for it.
_TEST_FORCING, _TEST_PRODUCTS = 1e-6, 30
# Progress is reviewed after this many steps. Newton's take over if the objective has changed by
# less than the first fraction of its scale, and the error has not fallen to the second.
_WINDOW, _SETTLED, _GAIN = 20, 1e-4, 0.1
# A step has failed if the line search takes less than this fraction: of the estimate's, of
# Newton's.
_FAILED, _NEWTON_FAILED = 1e-3, 0.05
# A step may take one product for each step so far, within these limits.
_FEWEST_PRODUCTS, _MOST_PRODUCTS = 50, 500
# The first trust radius, in sizes of the variables, and its growth after a whole step.
_FIRST_RADIUS, _RADIUS_GROWTH = 0.1, 2


class StepChoice(NamedTuple):
    """How truncated Newton steps and quasi-Newton steps take turns.

    Attributes:
        is_due, was_newton: Whether the next step is to be Newton's, and whether the last was.
        rest: Until this step the estimate goes on, if it still lowers the objective.
        review: The step at which progress is next compared with the `objective` and the `error`.
    """

    is_due: Array
    was_newton: Array
    radius: Array
    steps: Array
    rest: Array
    review: Array
    objective: Array
    error: Array

    @classmethod
    def first(cls, zero: Array) -> "StepChoice":
        none, unknown, radius = int32(0), zero + np.inf, zero + _FIRST_RADIUS
        return cls(FALSE, FALSE, radius, none, none, int32(_WINDOW), unknown, unknown)

    @property
    def most_products(self) -> Array:
        return xp.clip(self.steps, _FEWEST_PRODUCTS, _MOST_PRODUCTS)

    def after_test(self, test: OptimalityTest, products: Array, is_done: Array) -> "StepChoice":
        """Decide whether the next step is a truncated Newton step or a quasi-Newton one.

        Newton's steps take over when progress is slow, and go on while they gain. The estimate
        then has as many steps as the last took Hessian `products`, which bounds the time lost.
        `is_done` says whether conjugate gradients finished within their limit.
        """
        objective, error = test.here.f, inf_norm(*test.residuals)
        is_newton, is_reviewed = products > 0, self.steps >= self.review
        change = xp.abs(objective - self.objective) / test.scale
        is_slow = is_reviewed & (change <= _SETTLED) & (error > _GAIN * self.error)
        is_slow &= (self.steps >= self.rest) | (change <= test.tol)
        gains = ~self.was_newton | (change > test.tol) | (error < self.error)
        marks = choose(is_newton | is_reviewed, (self.steps + _WINDOW, objective, error), self[-3:])
        rest = xp.maximum(self.rest, self.steps + products)
        is_due = xp.where(is_newton, is_done & gains, is_slow)
        return StepChoice(is_due, is_newton, self.radius, self.steps + 1, rest, *marks)

    def after_search(self, last: LastStep, length: Array) -> "StepChoice":
        """Adjust the radius, and give the other kind of step its turn if this one has failed."""
        fraction = ratio(last.primal, last.largest)
        wider = xp.fmax(self.radius, _RADIUS_GROWTH * length)
        narrower = xp.fmax(xp.maximum(fraction, _FAILED) * length, epsilon(fraction) ** 0.5)
        newton = self.is_due & (fraction > _NEWTON_FAILED), xp.where(fraction == 1, wider, narrower)
        is_due, radius = choose(
            self.was_newton, newton, (self.is_due | (fraction < _FAILED), self.radius)
        )
        return self._replace(is_due=is_due, radius=radius)


class ExactSystem:
    """The system of `newton`, with the exact Hessian at `here` in place of the estimate."""

    def __init__(
        self, kkt: KKT, point: Point, at: Linearisation, here: EvaluatedPoint, newton: Newton
    ) -> None:
        assert isinstance(here.derivatives, LimitedMemory)
        self.kkt, self.point, self.at, self.here, self.newton = kkt, point, at, here, newton
        self.exact = MatrixFree(
            kkt.model, here.x, xp.ones_like(here.f), here.y, PROBES, here.derivatives.linear
        )
        self.none = xp.zeros_like(at.c)

    def apply_if_due(
        self, test: OptimalityTest, choice: StepChoice
    ) -> tuple[Residuals, Newton, StepChoice]:
        """Redo the optimality test with the exact Hessian, and the step too if the test fails.

        That happens only if `test`, which rests on the estimate, passes or if `choice` calls
        for a Newton step. Return the residuals, the step and the updated choice.
        """
        newton, tol = self.newton, test.tol
        is_due = meets_tolerance(test.residuals, tol) | choice.is_due
        untested = test.residuals, newton.downward, newton.curvature
        residuals, downward, curvature = if_needed(is_due, lambda: self._exact_test(tol), untested)
        move, dy, *effort = if_needed(
            is_due & ~meets_tolerance(residuals, tol),
            lambda: self._step(choice),
            (newton.move, newton.dy, int32(0), FALSE),
        )
        length = xp.where(xp.isfinite(newton.length), inf_norm(move), np.nan)
        newton = newton._replace(move=move, dy=dy, length=length)
        newton = newton._replace(downward=downward, curvature=curvature)
        return residuals, newton, choice.after_test(test, *effort)

    def _exact_test(self, tol: Array) -> tuple[Residuals, Array, Array]:
        """Return the residuals of the whole test and, if it passes, any negative curvature."""
        kkt, at = self.kkt, self.at
        here = self.here._replace(derivatives=self.exact).drop_idle_multipliers()
        test, weight = OptimalityTest(kkt.model, here, tol), kkt.weights.objective

        def decrement() -> Array:
            r = weight * at.size * test.gradient
            found = self._solve(r, self.none, _TEST_FORCING, _TEST_PRODUCTS)
            return xp.abs(xp.sum(r * found.move)) / weight

        zero = xp.zeros_like(tol)
        found = if_needed(meets_tolerance(test.residuals, tol), decrement, zero)
        residuals, none = test.add_decrement(found, test.residuals), (xp.zeros_like(at.size), zero)
        return residuals, *if_needed(
            meets_tolerance(residuals, tol), self._negative_curvature, none
        )

    def _step(self, choice: StepChoice) -> tuple[Array, Array, Array, Array]:
        """Return both parts of the step, the products that it took, and whether they sufficed."""
        kkt, point = self.kkt, self.point
        rhs = kkt.reduced_rhs(point, self.at, self.newton.residual)
        found = self._solve(*rhs, _FORCING, choice.most_products, choice.radius)
        dy = found.dy + xp.where(~kkt.has_slack | (point.y > point.s), found.fitted, 0)
        return found.move, dy, found.steps + 1, found.is_done

    def _negative_curvature(self) -> tuple[Array, Array]:
        """Seek negative curvature, since a saddle reached by symmetry shows in no gradient."""
        at, eps = self.at, self.kkt.model.eps
        start = xp.where(at.size > 0, quasirandom_vector(at.size), 0)
        found = self._solve(start, self.none, _TEST_FORCING, _TEST_PRODUCTS)
        top = inf_norm(found.direction)
        vector, curvature = found.direction / top, found.curvature / top**2
        vector = xp.where(xp.sum(vector * self.newton.move) < 0, -vector, vector)
        is_negative = curvature < -(eps**0.5) * xp.sum(vector**2)
        return xp.where(is_negative, vector, 0), xp.where(is_negative, curvature, 0)

    def _solve(self, top: Array, bottom: Array, *limits: Array | float) -> ProjectedCGResult:
        at, weight = self.at, self.kkt.weights.objective
        extra = self.kkt.barrier_diagonal(self.point, at)

        def product(move: Array, dy: Array) -> Array:
            curved = weight * at.size * self.exact.hessian_times(at.size * move)
            return curved + extra * move + at.derivatives.transpose_times(dy)

        return projected_conjugate_gradients(product, self.newton.solve, top, bottom, *limits)
