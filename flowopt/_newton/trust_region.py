"""The trust region of a fit's steps, whose shape does not depend on the parameters' units."""

from typing import NamedTuple

import numpy as np

from .._backend import Array, int32, while_loop, xp
from .._linalg.arrays import ratio
from .._linalg.system import Derivatives
from .._model.model import Model
from .._termination.point import EvaluatedPoint
from .direction import Newton, damped_residual
from .kkt import KKT, Linearisation, Path, Point, free_size
from .line_search import Trial

# A parameter keeps this fraction of its former curvature, so that it does not run away as soon as
# it stops mattering. Keeping all, as Moré (1978) does, freezes one that once mattered hugely.
_REMEMBERED = 0.5
# Nearness to zero makes a change in a parameter count for at most this many times more. A start of
# exactly zero says nothing of its size.
_MOST_RELATIVE = 1e3
# A parameter that matters so little changes by at most this fraction of its size, however wide the
# region is. The cost does not show whether the model holds for it, and it could run onto a plateau.
_IDLE_FRACTION = 0.5
# The first step changes the parameters by about this fraction, so that it seldom changes their
# signs.
_FIRST_FRACTION = 0.3
# The region grows if the model's error is below the first fraction of the change that it predicted,
# and shrinks if it is above the second (Nocedal and Wright, 2006, algorithm 4.1).
_GOOD, _POOR = 0.25, 0.75
# It grows by a factor between these, which is the larger the smaller that error is.
_LEAST_GROWTH, _MOST_GROWTH = 2, 10
# The damping is good enough once the step exceeds the radius by only this fraction, or after this
# many iterations (Moré, 1978).
_SLACK, _MOST_TURNS = 0.1, 10
# This many machine epsilons of damping make a singular matrix definite.
_ROUNDINGS = 100


class TrustRegion(NamedTuple):
    """The steps dx with Σ metric·dx² ≤ radius², in the user's units.

    Marquardt's metric is the diagonal of JᵀJ. This one is larger for a parameter near zero, where
    it measures the relative change, since a model seldom stays linear while a parameter doubles.

    Attributes:
        curvature: The diagonal of JᵀJ, with a fading memory of larger ones.
        radius: In the residuals' unit, or zero before the first step.
        unit: The change in each parameter that would change the model by its whole size.
    """

    curvature: Array
    radius: Array
    unit: Array

    @classmethod
    def first(cls, x: Array) -> "TrustRegion":
        return cls(xp.zeros_like(x), xp.zeros_like(x[0]), xp.full_like(x, np.inf))

    def shift(self, kkt: KKT, point: Point, path: Path, at: Linearisation) -> Array:
        """Return the multiple of the metric that, added to the Hessian, keeps the step inside."""
        a = kkt.weights.objective
        diagonal = ratio(at.derivatives.hessian_diagonal(), a * at.size**2)
        region, metric = self._at(kkt.model, point.x, at.f / a, diagonal)
        metric = a * at.size**2 * metric
        return metric * _damping(kkt, point, path, at, metric, xp.sqrt(a) * region.radius)

    def after_step(
        self, model: Model, here: EvaluatedPoint, found: Trial, error: Array
    ) -> "TrustRegion":
        """Return the region after the step from `here` to `found`, which had this `model_error`."""
        assert isinstance(here.derivatives, Derivatives)
        (curvature, radius, unit), metric = self._at(
            model, here.x, here.f, here.derivatives.hessian_diagonal()
        )
        length = xp.sqrt(xp.sum(metric * (found.point.x - here.x) ** 2))
        growth = xp.clip(1 / xp.sqrt(xp.abs(error)), _LEAST_GROWTH, _MOST_GROWTH)
        new = xp.where(error < _GOOD, xp.maximum(radius, growth * length), radius)
        new = xp.where(error > _POOR, length / 2, xp.where(found.was_longest, new, length))
        return TrustRegion(_REMEMBERED * curvature, xp.where(new > 0, new, radius), unit)

    def _at(
        self, model: Model, x: Array, cost: Array, diagonal: Array
    ) -> tuple["TrustRegion", Array]:
        """Return the region and its metric at a point where the Hessian has this diagonal."""
        curvature = xp.maximum(self.curvature, xp.where(xp.isfinite(diagonal), diagonal, 0))
        # This is about the squared norm of the model's values, or of the residuals if more.
        square = xp.sum(curvature * x**2) + 2 * cost
        metric = xp.clip(
            xp.where(x == 0, 0, square / x**2), curvature, _MOST_RELATIVE**2 * curvature
        )
        first = xp.sqrt(xp.maximum(_FIRST_FRACTION**2 * xp.sum(metric * x**2), 2 * cost))
        radius = xp.where(self.radius > 0, self.radius, first)
        unit = xp.where(square > 0, xp.sqrt(square / curvature), np.inf)
        size = xp.maximum(xp.abs(x), model.unit)
        is_idle = (unit > _MOST_RELATIVE * size) & (x != 0) & (curvature > 0)
        metric = xp.where(
            is_idle, xp.maximum(square, (radius / _IDLE_FRACTION) ** 2) / size**2, metric
        )
        return TrustRegion(curvature, radius, unit), metric


def model_error(kkt: KKT, here: EvaluatedPoint, newton: Newton, found: Trial) -> Array:
    """Return by what fraction of its predicted change a step left the Lagrangian too high."""
    assert newton.shift is not None
    # A damped step is bent so as to gain what its tangent promised.
    tangent = found.step * free_size(kkt.model, here.x) * newton.move
    dx = xp.where(xp.any(newton.shift > 0), tangent, found.point.x - here.x)
    slope = xp.sum(xp.where(dx == 0, 0, (here.gradient + here.constraint_gradient) * dx))
    bend, (a, b) = xp.sum(dx * here.derivatives.hessian_times(dx)) / 2, kkt.weights
    change = found.f / a - here.f + xp.sum(here.y * (found.c / b - here.c))
    return ratio(change - slope - bend, xp.maximum(xp.abs(slope + bend), xp.abs(bend)))


def _damping(
    kkt: KKT, point: Point, path: Path, at: Linearisation, metric: Array, radius: Array
) -> Array:
    """Find the damping λ by Newton's method on 1/‖step‖ (Hebden, 1973), from zero upwards.

    The step leaves out what the constraints ask for, which the region must not hold back. An
    indefinite matrix is left to the inertia correction.
    """
    system = kkt.system(point, path, at)
    top, bottom = kkt.reduced_rhs(point, at, damped_residual(kkt, point, path, at))
    none = xp.zeros_like(bottom)

    def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        iterations, damping = state
        factor = system.factor(damping * metric)
        move, _ = system.solve(factor, top, none)
        square = xp.sum(metric * move**2)
        excess = xp.sqrt(square) / radius - 1
        slope = xp.sum(metric * move * system.solve(factor, metric * move, none)[0])
        is_solved = factor.is_definite & xp.isfinite(square)
        more = xp.where((excess > _SLACK) & (slope > 0), excess * square / slope, 0)
        least = xp.full_like(damping, _ROUNDINGS * kkt.model.eps) - damping
        more = xp.where(is_solved, more, xp.maximum(least, 0))
        return xp.where(more > 0, iterations - 1, 0), damping + more

    first = int32(_MOST_TURNS), xp.zeros_like(radius)
    return while_loop(lambda state: state[0] > 0, improve, first)[1]
