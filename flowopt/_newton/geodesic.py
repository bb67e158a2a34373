"""The line search of a fit, which bends a damped step along the valley that it follows.

This is geodesic acceleration (Transtrum and Sethna, 2012).
"""

from typing import NamedTuple

import numpy as np

from .._backend import FALSE, TRUE, Array, choose, if_needed, xp
from .._linalg.arrays import scale_by_size
from .boundary import Direction
from .direction import Newton
from .kkt import KKT, Linearisation, Path, Point, Residual
from .line_search import LineSearch, Merit, Trial

# A step is too long for its expansion if the bend is more than this fraction of it.
_MOST_BEND = 0.5
# A smaller gradient excuses a rise in the cost only by this fraction, which rounding could cause.
# Otherwise a step could land on a plateau where the model no longer depends on a parameter.
_EXCUSED_RISE = 1e-3


class _Bend(NamedTuple):
    """The second-order terms of a whole step, and their `fraction` of its length."""

    x: Array
    s: Array
    fraction: Array


class GeodesicSearch(LineSearch):
    """A search along the parabola that undoes the residuals' curvature, if the step is damped."""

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
        super().__init__(kkt, point, path, at, newton, direction, longest)
        metric = newton.shift
        assert metric is not None
        straight = _Bend(*map(xp.zeros_like, (point.x, point.s, at.f)))

        def bend() -> _Bend:
            pull = kkt.model.functions.residual_curvature(point.x, self.change.x)
            r = Residual(*map(xp.zeros_like, newton.residual))
            r = r._replace(dual=scale_by_size(at.size, kkt.weights.objective * pull / 2))
            move, dy = newton.solve(*kkt.reduced_rhs(point, at, r))
            change = kkt.expand(point, at, r, move, dy)
            fraction = xp.sqrt(xp.sum(metric * move**2) / xp.sum(metric * direction.move**2))
            return choose(xp.isfinite(fraction), _Bend(change.x, change.s, fraction), straight)

        self.bend = if_needed(xp.any(metric > 0), bend, straight)

    def attempt(self, step: Array, dx: Array, ds: Array) -> Trial:
        trial = super().attempt(step, dx + step**2 * self.bend.x, ds + step**2 * self.bend.s)
        is_too_bent = step * self.bend.fraction > _MOST_BEND
        return trial._replace(norm=xp.where(is_too_bent, np.inf, trial.norm))

    def is_worth_trying(self, correction: Point, first: Trial, merit: Merit) -> Array:
        # Without constraints the correction is zero, and a trial costs a pass over the data.
        return TRUE if self.kkt.model.count else FALSE

    def _contracts(self, trial: Trial) -> Array:
        # Constraints and barriers may well call for a rise, which the step then predicts.
        predicted = xp.maximum(xp.sum(self.at.gradient * self.direction.move), 0)
        most = (1 + _EXCUSED_RISE) * self.at.f + 2 * predicted
        return super()._contracts(trial) & (trial.f <= most)
