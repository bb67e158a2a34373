"""The Newton direction with its inertia correction, and a direction of negative curvature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import FALSE, Array, if_needed, repeat, xp
from .._linalg.arrays import all_finite, epsilon, inf_norm, quasirandom_vector
from .._linalg.dense import Factor
from .._linalg.inertia import bounded_solve
from .._linalg.system import System
from .kkt import KKT, Linearisation, Path, Point, Residual

# The first inertia correction δ that is tried, and the fraction of the last one that is tried next
# time (Wächter and Biegler, 2006, algorithm IC).
_FIRST_DELTA, _DELTA_DECAY = 1e-4, 4
# A larger δ comes of one wild step, and would freeze the next ones while it decays.
_MOST_REMEMBERED = 1e8
# The longest step, in sizes of the variables. It grows while the line search has no complaint, far
# enough for a variable whose unit is huge.
_RADIUS, _RADIUS_GROWTH, _WIDEST_RADIUS = 5.0, 10, 1e12
# Negative curvature is followed once the Newton step is this short, as it is near a saddle.
_ESCAPE = 1e-2
# δ may be eight times too large, so inverse iteration gains only an eighth each time.
_INVERSE_ITERATIONS = 30


class Trust(NamedTuple):
    """How far the Newton model is trusted.

    Attributes:
        delta: The last inertia correction.
        radius: The limit on the next Newton step.
        escape: How short that step must be for negative curvature to be tried.
        was_indefinite: Whether some step's Hessian was, and so showed a nonconvex problem.
    """

    delta: Array
    radius: Array
    escape: Array
    was_indefinite: Array = FALSE

    @classmethod
    def first(cls, zero: Array) -> "Trust":
        return cls(zero, zero + 2 * _RADIUS, zero + _ESCAPE)

    def for_test(self) -> "Trust":
        """Return the trust for the optimality test, which needs the least inertia correction."""
        values = epsilon(self.delta), _WIDEST_RADIUS, np.inf
        return Trust(*(xp.full_like(self.delta, value) for value in values))

    def after_step(self, newton: "Newton", step: Array, was_longest: Array) -> "Trust":
        """Return the trust after a step of this length.

        The radius grows if the line search took the longest step that the boundaries allow
        (`was_longest`), and otherwise returns to its default.
        """
        wider = xp.minimum(_RADIUS_GROWTH * self.radius, _WIDEST_RADIUS)
        # An escape that was cut short cut the Newton step too, which must now have its turn.
        bolder = xp.minimum(_DELTA_DECAY * self.escape + epsilon(step), _ESCAPE)
        return Trust(
            xp.where(newton.delta > 0, newton.delta, self.delta),
            xp.where(was_longest, wider, _RADIUS),
            xp.where(newton.is_escaping, _ESCAPE * step**2, bolder),
            self.was_indefinite | newton.is_indefinite,
        )


class Newton(NamedTuple):
    """A solved Newton system. Directions are in sizes.

    Attributes:
        delta: The inertia correction that was added to the Hessian.
        is_indefinite: Whether the inertia called for that, and not only the trust radius.
        move, dy: The changes in `x` and in the multipliers.
        length: The largest entry of `move`, or NaN if the derivatives are not finite.
        downward, curvature: A direction of negative curvature and that curvature, or zeros.
        solve: Solves the factored system for the two blocks of another right-hand side.
        shift: What the strategy added to the Hessian's diagonal, besides `delta`.
    """

    residual: Residual
    delta: Array
    is_indefinite: Array
    move: Array
    dy: Array
    length: Array
    downward: Array
    curvature: Array
    solve: Callable[[Array, Array], tuple[Array, Array]]
    shift: Array | None = None

    @property
    def is_escaping(self) -> Array:
        return self.curvature < 0

    def decrement(self, kkt: KKT, at: Linearisation, gradient: Array) -> Array:
        """Return the squared Newton decrement |rᵀK⁻¹r|, where r is the scaled `gradient`.

        K is the factored Newton matrix. The gradient and the result are in the user's units.
        """
        r = kkt.weights.objective * at.size * gradient
        form = xp.where(xp.any(r != 0), xp.sum(r * self.solve(r, xp.zeros_like(at.c))[0]), 0)
        return xp.abs(form) / kkt.weights.objective


def newton_direction(
    kkt: KKT, point: Point, path: Path, at: Linearisation, trust: Trust, shift: Array | None = None
) -> Newton:
    """Solve the Newton system, with the least inertia correction that keeps to the `trust`.

    Any `shift` is first added to the Hessian's diagonal.
    """
    system, residual = kkt.system(point, path, at, shift), damped_residual(kkt, point, path, at)
    top, bottom = kkt.reduced_rhs(point, at, residual)
    # A δ no larger than the first may be far too large, as on a fine mesh, and is tightened.
    factor, delta, move, dy, is_indefinite = bounded_solve(
        system, top, bottom, _next_delta(trust), trust.radius, most_tightened=_FIRST_DELTA
    )
    length = xp.where(all_finite(system.diagonal()), inf_norm(move), np.nan)
    downward, curvature = if_needed(
        (delta > 0) & (length <= trust.escape),
        lambda: _negative_curvature(system, factor, delta, at, move),
        (xp.zeros_like(move), xp.zeros_like(delta)),
    )

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        return system.solve(factor, top, bottom)

    return Newton(
        residual, delta, is_indefinite, move, dy, length, downward, curvature, solve, shift
    )


def damped_residual(kkt: KKT, point: Point, path: Path, at: Linearisation) -> Residual:
    """Return the residual that a step is to cancel, which includes the linear damping."""
    gradient = at.lagrangian_gradient(point.y) + path.mu * at.size * at.damping
    return kkt.residual(point, path, at, gradient)


def _next_delta(trust: Trust) -> Array:
    """Return the first inertia correction to try, which is a fraction of the last one if any."""
    lower = xp.clip(trust.delta / _DELTA_DECAY, epsilon(trust.delta) ** 3, _MOST_REMEMBERED)
    return xp.where(trust.delta > 0, lower, _FIRST_DELTA)


def _negative_curvature(
    system: System, factor: Factor, delta: Array, at: Linearisation, move: Array
) -> tuple[Array, Array]:
    """Find a direction in which the merit curves down, by inverse iteration, and its curvature."""

    def iterate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image, _ = system.solve(factor, carry[0], xp.zeros_like(at.c))
        top = inf_norm(image)
        vector = image / top
        return vector, xp.sum(vector * carry[0]) / top - delta * xp.sum(vector**2)

    first = xp.where(at.size > 0, quasirandom_vector(move), 0), xp.zeros_like(delta)
    vector, curvature = repeat(_INVERSE_ITERATIONS, iterate, first)
    eps = epsilon(move)
    noise = eps**0.5 + 100 * eps * xp.sum((xp.abs(system.diagonal()) + delta) * vector**2)
    vector = xp.where(xp.sum(vector * move) < 0, -vector, vector)
    return xp.where(curvature < -noise, vector, 0), xp.where(curvature < -noise, curvature, 0)
