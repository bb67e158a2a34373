"""The default solver's steps with the exact Hessian."""

from .._backend import Array, if_needed
from .._model.model import Model
from .._termination.certificate import ROUNDINGS, has_certificate
from .._termination.optimality import OptimalityTest, Residuals, meets_tolerance
from .._termination.point import EvaluatedPoint
from .._termination.unboundedness import is_far
from . import barrier, penalty
from .correctors import search_direction
from .direction import Newton
from .kkt import KKT, Linearisation, Path, Point
from .line_search import LineSearch
from .state import History
from .strategy import Memory, Strategy, start_test


class PathFollowing(Strategy[Memory]):
    """Steps with a whole Hessian, which lower μ each time that they have come near the path."""

    def update_path(
        self,
        kkt: KKT,
        point: Point,
        path: Path,
        at: Linearisation,
        history: History,
        test: OptimalityTest,
        seeks_feasibility: Array,
    ) -> tuple[Path, History]:
        last, needed_gap = history.last, barrier.needed_gap(kkt, test)
        now = barrier.centrality(kkt, point, path, at, last)
        is_met = penalty.are_constraints_met(point, at, now, test, needed_gap)
        lower = barrier.lower_mu(kkt, path.mu, now, last, needed_gap, is_met)
        mu, counts = barrier.next_mu(kkt, point, path.mu, at, now, last, history.counts, lower)
        before, path = history.violation_on_path, path._replace(mu=mu)
        path, violation = penalty.next_penalty(
            kkt,
            point,
            path,
            at,
            now,
            last,
            before,
            is_met,
            seeks_feasibility,
            history.trust.was_indefinite,
        )
        return path, history._replace(violation_on_path=violation, counts=counts)

    def complete_test(
        self,
        kkt: KKT,
        point: Point,
        at: Linearisation,
        here: EvaluatedPoint,
        newton: Newton,
        test: OptimalityTest,
        memory: Memory,
    ) -> tuple[Residuals, Newton, Memory]:
        def with_decrement() -> Residuals:
            return test.add_decrement(newton.decrement(kkt, at, test.gradient), test.residuals)

        may_pass = meets_tolerance(test.residuals, test.tol)
        return if_needed(may_pass, with_decrement, test.residuals), newton, memory

    def line_search(
        self, kkt: KKT, point: Point, path: Path, at: Linearisation, newton: Newton, longest: Array
    ) -> LineSearch:
        direction = search_direction(kkt, point, path, at, newton)
        return LineSearch(kkt, point, path, at, newton, direction, longest)

    def may_be_ray(self, model: Model, last: Array, x: Array) -> Array:
        return is_far(model, last, x)

    def has_certificate(self, model: Model, here: EvaluatedPoint, path: Path) -> Array:
        # Until σ is as small as rounding, it may be σ that holds the steps back.
        return (path.sigma <= ROUNDINGS * model.eps) & has_certificate(model, here)


class ExactNewton(PathFollowing[None]):
    """Newton's method, with the exact Hessian at every point."""

    def first_memory(self, kkt: KKT, x: Array) -> None:
        return None

    def evaluate(
        self, kkt: KKT, point: Point, memory: None, is_fresh: Array, tol: Array
    ) -> tuple[EvaluatedPoint, OptimalityTest]:
        return start_test(kkt.model, kkt.evaluate_point(point), tol)
