"""The line search of a quasi-Newton step, whose cost lies in gradients."""

from ..._backend import Array, xp
from ..._linalg.arrays import inf_norm
from ..._model.functions import Evaluation
from ..kkt import Point
from ..line_search import Evaluated, LineSearch, Merit, Trial

# Interpolation shortens a step to no less than this fraction (Dennis and Schnabel, 1983, section
# 6.3).
_SHORTEST_FRACTION = 0.1
# A full row changes by the sum of its entries, though its weight goes by the largest. So the funnel
# is at least this fraction of those sums.
_NARROWEST_FUNNEL = 0.01


class QuasiNewtonSearch(LineSearch):
    """A line search that spares evaluations."""

    def open_funnel(self, funnel: Array) -> Array:
        terms = self.at.derivatives.absolute.jacobian_times(xp.ones_like(self.at.size))
        return xp.maximum(super().open_funnel(funnel), _NARROWEST_FUNNEL * xp.sum(terms))

    def attempt(self, step: Array, dx: Array, ds: Array) -> Trial:
        trial = super().attempt(step, dx, ds)
        if not self.kkt.model.functions.is_rough:
            return trial
        # Without the trial's gradient, nothing shows that ‖R‖ has fallen.
        return trial._replace(norm=xp.maximum(trial.norm, self.norm))

    def evaluate(self, x: Array, y: Array) -> tuple[Evaluation, Evaluated | None]:
        if (functions := self.kkt.model.functions).is_rough:
            # Only the point that is accepted is worth a gradient by differences.
            (f, g, h), zero = functions(x), xp.zeros_like(x)
            return Evaluation(f, xp.concatenate([g, h]), zero, zero), None
        found, _ = super().evaluate(x, y)
        return found, Evaluated(x, *found[:3])

    def shorter_step(self, trial: Trial, merit: Merit) -> Array:
        # An estimate can be off by powers of ten, so go to the minimum of a parabola.
        rise = sum(self.merit_at(trial)) - (
            merit.barrier + merit.penalty + trial.step * merit.slope
        )
        fraction = xp.fmax(-trial.step * merit.slope / (2 * rise), _SHORTEST_FRACTION)
        return trial.step * xp.minimum(fraction, 1 / 2)

    def is_worth_trying(self, correction: Point, first: Trial, merit: Merit) -> Array:
        barrier, penalty = self.merit_at(first)
        is_penalty_to_blame = penalty - merit.penalty > barrier - merit.barrier
        return is_penalty_to_blame & (inf_norm(correction.x) > 0)

    def shortest_move(self) -> float:
        # A forward difference says nothing of a step that is shorter than its own.
        return self.kkt.model.eps ** (1 / 2 if self.kkt.model.functions.is_rough else 1)
