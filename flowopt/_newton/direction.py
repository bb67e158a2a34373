"""The Newton direction of a damped step, and a way out of a saddle."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, if_needed, repeat, xp
from .._linalg.arrays import all_finite, epsilon, largest, scattered
from .._linalg.system import System, bounded_solve
from .conditions import Conditions, Linearisation, Path, Point, Residual

# The first shift that is tried, and the share of the last one that is tried next time.
_FIRST_SHIFT, _SHIFT_DECAY = 1e-2, 4
# A larger shift comes of one wild step, and would freeze the next ones while it decays.
_MOST_REMEMBERED = 1e8
# After a failed search the shift starts this many times higher.
_CAUTION = 100
# The longest step, in sizes of the variables; it grows while the line search has no complaint.
_RADIUS, _RADIUS_GROWTH, _WIDEST_RADIUS = 5.0, 10, 1e6
# Negative curvature is followed once the Newton step is this short.
_ESCAPE, _ESCAPE_GROWTH = 1e-2, 4
_INVERSE_ITERATIONS = 30


class Trust(NamedTuple):
    """How far the Newton model is trusted.

    Attributes:
        shift: The last δ that was added to the Hessian.
        radius: The limit on the next Newton step.
        escape: How short that step must be for negative curvature to be tried.
    """

    shift: Array
    radius: Array
    escape: Array

    @classmethod
    def first(cls, zero: Array) -> "Trust":
        return cls(zero, zero + 2 * _RADIUS, zero + _ESCAPE)


class Newton(NamedTuple):
    """A solved Newton system. `move` and `way_out`, of negative curvature or zero, are in sizes.

    `length` is NaN if the derivatives are not finite.
    """

    residual: Residual
    shift: Array
    move: Array
    dy: Array
    length: Array
    way_out: Array
    escaping: Array
    solve: Callable[[Array, Array], tuple[Array, Array]]


def newton_direction(
    kkt: Conditions, point: Point, path: Path, at: Linearisation, trust: Trust
) -> Newton:
    system, residual = kkt.system(point, path, at), kkt.residual(point, path, at)
    residual = residual._replace(dual=residual.dual + path.mu * at.size * at.tether)
    rhs = kkt.reduced(point, at, residual)
    factor, shift, move, dy = bounded_solve(system, *rhs, _next_shift(trust), trust.radius)
    length = xp.where(all_finite(system.diagonal()), largest(move), np.nan)
    way_out = if_needed(
        (shift > 0) & (length <= trust.escape),
        lambda: _negative_curvature(system, factor, shift, at, move),
        xp.zeros_like(move),
    )

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        return system.solve(factor, top, bottom)

    return Newton(residual, shift, move, dy, length, way_out, xp.any(way_out != 0), solve)


def updated(trust: Trust, newton: Newton, step: Array, was_longest: Array) -> Trust:
    shift = xp.where(newton.shift > 0, newton.shift, trust.shift)
    # An escape that was cut short cut the Newton step too, which must now have its turn.
    bolder = xp.minimum(_ESCAPE_GROWTH * trust.escape + epsilon(step), _ESCAPE)
    return Trust(
        xp.where(step > 0, shift, _CAUTION * _next_shift(trust)),
        xp.where(was_longest, xp.minimum(_RADIUS_GROWTH * trust.radius, _WIDEST_RADIUS), _RADIUS),
        xp.where(newton.escaping, _ESCAPE * step**2, bolder),
    )


def _next_shift(trust: Trust) -> Array:
    lower = xp.clip(trust.shift / _SHIFT_DECAY, epsilon(trust.shift), _MOST_REMEMBERED)
    return xp.where(trust.shift > 0, lower, _FIRST_SHIFT)


def _negative_curvature(
    system: System, factor: Array, shift: Array, at: Linearisation, move: Array
) -> Array:
    """A direction in which the merit curves down, by inverse iteration; zero if there is none."""

    def iterate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image, _ = system.solve(factor, carry[0], xp.zeros_like(at.c))
        top = largest(image)
        vector = image / top
        return vector, xp.sum(vector * carry[0]) / top - shift * xp.sum(vector**2)

    first = xp.where(at.size > 0, scattered(move), 0), xp.zeros_like(shift)
    vector, curvature = repeat(_INVERSE_ITERATIONS, iterate, first)
    eps = epsilon(move)
    noise = eps**0.5 + 100 * eps * xp.sum((xp.abs(system.diagonal()) + shift) * vector**2)
    return xp.where(curvature < -noise, xp.where(xp.sum(vector * move) < 0, -vector, vector), 0)
