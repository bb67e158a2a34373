"""Telling when a run has stalled, which ends a hopeless one long before its limit of steps."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, choose, int32, xp
from .._linalg.arrays import epsilon
from .._termination.optimality import Residuals
from .direction import Newton
from .kkt import KKT, Linearisation, Path
from .line_search import Trial

# This many steps in a row that change nothing are a stall. Fewer would not let the inertia
# correction and σ try other values.
_PATIENCE = 8
# So are this many steps in which no measure of progress falls. Runs on the benchmarks seldom
# recover from a longer stretch.
_WINDOW = 40
# A violation or a residual has fallen if it is below this fraction of what it was.
FALLEN = 0.9


class Measures(NamedTuple):
    """The measures of progress.

    They are the objective and μ in the user's units, the sum of the scaled violations, and the
    residual of stationarity.
    """

    objective: Array
    violation: Array
    mu: Array
    stationarity: Array


def measures(
    kkt: KKT, path: Path, at: Linearisation, residuals: Residuals, tol: Array, is_slow: bool
) -> Measures:
    """Return the measures at a point. Stationarity counts only for a method that `is_slow`."""
    violation = xp.sum(xp.abs(kkt.excess(at.c))) * (residuals.feasibility > tol)
    error = residuals.stationarity * is_slow
    return Measures(at.f / kkt.weights.objective, violation, path.mu / kkt.weights.objective, error)


def has_changed(at: Linearisation, newton: Newton, before: Trial, after: Trial) -> Array:
    """Tell whether a step moved the point by more than rounding, or lowered ‖R‖."""
    length = after.step * xp.where(newton.is_escaping, 1, newton.length)
    has_moved = length > xp.maximum(epsilon(at.f) ** 0.75, at.rounding)
    return has_moved | (after.norm < FALLEN * before.norm)


class Watchdog(NamedTuple):
    """The counters that detect a stalled run.

    Attributes:
        idle: How many steps in a row have changed nothing.
        mark: The measures of progress at the start of the present window of steps.
    """

    steps: Array
    idle: Array
    mark: Measures

    @classmethod
    def first(cls, zero: Array) -> "Watchdog":
        return cls(int32(0), int32(0), Measures(*[zero + np.inf] * len(Measures._fields)))

    def after_step(
        self, now: Measures, has_changed: Array, least: Array
    ) -> tuple["Watchdog", Array]:
        """Count one more step, and tell whether the run has stalled.

        A fall in the objective counts if it exceeds `least`.
        """
        idle, is_due = xp.where(has_changed, 0, self.idle + 1), self.steps % _WINDOW == 0
        has_gained = (now.objective < self.mark.objective - least) | (now.mu < self.mark.mu / 2)
        has_gained |= now.violation < FALLEN * self.mark.violation
        has_gained |= now.stationarity < self.mark.stationarity / 2
        watchdog = Watchdog(self.steps + 1, idle, choose(is_due, now, self.mark))
        return watchdog, (idle >= _PATIENCE) | is_due & ~has_gained
