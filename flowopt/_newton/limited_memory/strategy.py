"""The parts of a quasi-Newton step, behind the interface that `step` calls."""

from typing import ClassVar

from ..._backend import Array, if_needed
from ..._linalg.arrays import inf_norm
from ..._model.model import Model
from ..._termination.certificate import find_certificate
from ..._termination.optimality import OptimalityTest, Residuals, meets_tolerance
from ..._termination.point import EvaluatedPoint
from .. import barrier, penalty
from ..correctors import plain_direction
from ..direction import Newton
from ..kkt import KKT, Linearisation, Path, Point
from ..line_search import Evaluated, LastStep, Trial
from ..state import History
from ..strategy import Strategy, start_test
from . import bfgs, parameters
from .bfgs import Secants
from .line_search import QuasiNewtonSearch
from .projection import bend_along_bounds
from .truncated import ExactSystem

# A step may lie on a ray only if it is this fraction of the point's distance from zero.
_RAY_FRACTION = 0.3


class QuasiNewton(Strategy[Secants]):
    """Limited-memory BFGS, with truncated Newton steps for the final test and the last digits."""

    converges_slowly: ClassVar = True

    def first_memory(self, kkt: KKT, x: Array) -> Secants:
        return Secants.first(kkt.model, x, kkt.weights.objective)

    def evaluate(
        self, kkt: KKT, point: Point, memory: Secants, is_fresh: Array, tol: Array
    ) -> tuple[EvaluatedPoint, OptimalityTest]:
        here, test = start_test(
            kkt.model, bfgs.evaluate_with_estimate(kkt, point, memory, is_fresh), tol
        )
        if not kkt.model.functions.is_rough:
            return here, test
        return if_needed(
            meets_tolerance(test.residuals, tol) | memory.choice.is_due,
            lambda: start_test(kkt.model, bfgs.sharpen_gradients(kkt, point, here), tol),
            (here, test),
        )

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
        now = parameters.centrality(kkt, point, path, at, last)
        lower = parameters.lower_mu(kkt, point, at, last, needed_gap)
        mu, counts = barrier.next_mu(kkt, point, path.mu, at, now, last, history.counts, lower)
        is_met = penalty.are_constraints_met(point, at, now, test, needed_gap)
        path = parameters.next_penalty(kkt, point, path._replace(mu=mu), at, last, test, is_met)
        return path, history._replace(counts=counts)

    def complete_test(
        self,
        kkt: KKT,
        point: Point,
        at: Linearisation,
        here: EvaluatedPoint,
        newton: Newton,
        test: OptimalityTest,
        memory: Secants,
    ) -> tuple[Residuals, Newton, Secants]:
        exact = ExactSystem(kkt, point, at, here, newton)
        residuals, newton, choice = exact.apply_if_due(test, memory.choice)
        return residuals, newton, memory._replace(choice=choice)

    def line_search(
        self, kkt: KKT, point: Point, path: Path, at: Linearisation, newton: Newton, longest: Array
    ) -> QuasiNewtonSearch:
        # The model is too poor to be worth Mehrotra's and Gondzio's corrections.
        direction = plain_direction(kkt, point, path, at, newton)
        direction = bend_along_bounds(kkt, point, path, at, direction)
        return QuasiNewtonSearch(kkt, point, path, at, newton, direction, longest)

    def last_evaluation(self, memory: Secants) -> Evaluated | None:
        return memory.evaluated

    def remember(
        self,
        kkt: KKT,
        here: EvaluatedPoint,
        newton: Newton,
        found: Trial,
        last: LastStep,
        memory: Secants,
    ) -> Secants:
        return bfgs.secants_after(kkt, here, found, memory.choice.after_search(last, newton.length))

    def may_be_ray(self, model: Model, last: Array, x: Array) -> Array:
        # The test costs as much as several of these steps, and along a ray they grow quickly.
        return inf_norm(x - last) > _RAY_FRACTION * inf_norm(last)

    def has_certificate(self, model: Model, here: EvaluatedPoint, path: Path) -> Array:
        return find_certificate(model, here.x, here.y)[1]
