"""The default solver's steps on a fit: Levenberg and Marquardt's, and Newton's where those lag."""

from typing import NamedTuple

from .._backend import FALSE, TRUE, Array, choose, if_needed, int32, xp
from .._linalg.arrays import inf_norm, ratio
from .._model.model import Model
from .._termination.optimality import OptimalityTest, Residuals, meets_tolerance
from .._termination.point import EvaluatedPoint
from .correctors import search_direction
from .direction import Newton, Trust, newton_direction
from .exact import PathFollowing
from .geodesic import GeodesicSearch
from .kkt import KKT, Linearisation, Path, Point
from .line_search import LastStep, LineSearch, Trial
from .strategy import start_test
from .trust_region import TrustRegion, model_error

# A step is slow if it changes the cost by less than the first fraction, and leaves more than the
# second of ‖R‖. Gauss-Newton steps converge only linearly, at a rate that grows with the residuals.
_SLOW_CHANGE, _SLOW_RATE = 0.01, 0.25
# Of each so many slow steps, those from the second number up to the third use the exact Hessian.
# It soon ends a run with large residuals, but in a curved valley it is the worse of the two.
_CYCLE, _FIRST_EXACT, _END_EXACT = 24, 3, 8
# A step that lowers the cost by this fraction starts that count again (Fletcher and Xu, 1987).
_LARGE_FALL = 0.2
# The optimality test cannot know that a cost has no offset, and passes a tiny one that could still
# fall by powers of ten. So a run goes on while a step lowers the cost by this power of the machine
# epsilon, for at most so many steps, since at a degenerate zero that never ends.
_SETTLED_POWER, _MOST_POSTPONED = 0.25, 20


class FitMemory(NamedTuple):
    """What the steps on a fit remember.

    Attributes:
        is_exact: Whether the next point gets the exact Hessian.
        is_settled: Whether the last step left the cost nearly as it was.
        postponed: How many points have passed the optimality test, and yet not ended the run.
        excess: The residual of stationarity over `tol`, or zero if the point may pass.
        needed_gap: The largest gap that passes, in the user's units.
    """

    region: TrustRegion
    is_exact: Array
    is_settled: Array
    slow_steps: Array
    postponed: Array
    excess: Array
    needed_gap: Array


class GaussNewton(PathFollowing[FitMemory]):
    """Gauss-Newton steps within a trust region.

    The exact Hessian takes over when they are slow, and at each point that is expected to pass the
    optimality test. No other point can pass.
    """

    def first_memory(self, kkt: KKT, x: Array) -> FitMemory:
        zero = xp.zeros_like(x[0])
        return FitMemory(TrustRegion.first(x), FALSE, TRUE, int32(0), int32(0), zero, zero)

    def measure(self, model: Model, memory: FitMemory) -> Model:
        return model.with_unit(xp.minimum(model.unit, memory.region.unit))

    def evaluate(
        self, kkt: KKT, point: Point, memory: FitMemory, is_fresh: Array, tol: Array
    ) -> tuple[EvaluatedPoint, OptimalityTest]:
        return start_test(kkt.model, kkt.evaluate_point(point, is_exact=memory.is_exact), tol)

    def newton_step(
        self, kkt: KKT, point: Point, path: Path, at: Linearisation, trust: Trust, memory: FitMemory
    ) -> Newton:
        none = xp.zeros_like(point.x)
        shift = if_needed(~memory.is_exact, lambda: memory.region.shift(kkt, point, path, at), none)
        # The usual radius depends on units. It is still needed for what constraints ask of a step.
        if not kkt.model.count:
            wide = trust.for_test().radius
            trust = trust._replace(radius=xp.where(memory.is_exact, trust.radius, wide))
        return newton_direction(kkt, point, path, at, trust, shift)

    def complete_test(
        self,
        kkt: KKT,
        point: Point,
        at: Linearisation,
        here: EvaluatedPoint,
        newton: Newton,
        test: OptimalityTest,
        memory: FitMemory,
    ) -> tuple[Residuals, Newton, FitMemory]:
        residuals, *_ = super().complete_test(kkt, point, at, here, newton, test, memory)
        waits = meets_tolerance(residuals, test.tol) & ~(memory.is_exact & memory.is_settled)
        gap = xp.where(waits, 2 * test.tol, residuals.complementarity)
        may_pass = meets_tolerance(test.residuals, test.tol)
        memory = memory._replace(
            postponed=memory.postponed + waits,
            excess=xp.where(may_pass, 0, residuals.stationarity / test.tol),
            needed_gap=test.needed_gap(kkt.barriers),
        )
        return residuals._replace(complementarity=gap), newton, memory

    def line_search(
        self, kkt: KKT, point: Point, path: Path, at: Linearisation, newton: Newton, longest: Array
    ) -> LineSearch:
        direction = search_direction(kkt, point, path, at, newton)
        return GeodesicSearch(kkt, point, path, at, newton, direction, longest)

    def remember(
        self,
        kkt: KKT,
        here: EvaluatedPoint,
        newton: Newton,
        found: Trial,
        last: LastStep,
        memory: FitMemory,
    ) -> FitMemory:
        a, point = kkt.weights.objective, found.point
        fall, rate = here.f - found.f / a, ratio(found.norm, inf_norm(*newton.residual))
        is_slow = ~(xp.abs(fall) > _SLOW_CHANGE * here.f) & ~(rate < _SLOW_RATE)
        slow_steps = xp.where(fall > _LARGE_FALL * here.f, 0, memory.slow_steps + is_slow)
        slow_steps = xp.where(slow_steps < _CYCLE, slow_steps, 0)
        is_due = (slow_steps >= _FIRST_EXACT) & (slow_steps < _END_EXACT) | (found.step == 0)

        is_settled = ~(fall > kkt.model.eps**_SETTLED_POWER * here.f)
        is_settled |= memory.postponed >= _MOST_POSTPONED
        gap = (xp.sum(point.s * point.y) + xp.sum(found.distance * point.z)) / a
        may_pass = (memory.excess == 0) | (memory.excess * rate <= 1) & (gap <= memory.needed_gap)

        region = memory.region.after_step(
            kkt.model, here, found, model_error(kkt, here, newton, found)
        )
        return memory._replace(
            region=choose(memory.is_exact, memory.region, region),
            is_exact=is_due | may_pass & is_settled,
            is_settled=is_settled,
            slow_steps=slow_steps,
        )
