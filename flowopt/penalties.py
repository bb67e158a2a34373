"""Standard penalty and barrier functions. Any elementwise function may stand in for one.

Numbered conditions are those of Evtushenko (1975), unless another paper is named.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ._checks import answer_condition, exponent, plain, require_parameter

__all__ = [
    "Cosh",
    "Exponential",
    "Inverse",
    "Logarithmic",
    "Power",
    "Quadratic",
    "QuadraticInverseSquare",
    "QuadraticReciprocal",
]

_EXP_THRESHOLD = 20.0
_EXP_KNEE = math.exp(_EXP_THRESHOLD)


def _tame_exp(y: Array, exp: Callable[[Array], Array] = jnp.exp) -> Array:
    """`exp` or `expm1`, continued by its Taylor parabola beyond a threshold against overflow."""
    tame = y <= _EXP_THRESHOLD
    beyond = jnp.where(tame, 0, y - _EXP_THRESHOLD)
    return exp(jnp.where(tame, y, _EXP_THRESHOLD)) + _EXP_KNEE * (beyond + beyond**2 / 2)


class Quadratic(eqx.Module):
    """The penalty Ψ(y) = y²/2, and Kort and Bertsekas's first θ."""

    def __call__(self, y: Array) -> Array:
        return y**2 / 2

    def satisfies(self, condition: int) -> bool:
        """Whether (5) holds: Ψ(0) = Ψ'(0) = 0 and Ψ'' ≥ μ > 0."""
        return answer_condition(self, condition, {5: True})


class Power(eqx.Module):
    """The penalty Ψ(y) = yᵖ/p, for p ≥ 2."""

    p: Any = exponent()

    def __check_init__(self) -> None:
        wanted = "at least 2, for a finite second derivative"
        require_parameter("p", self.p, wanted, lambda p: p >= 2)

    def __call__(self, y: Array) -> Array:
        return y ** plain(self.p) / plain(self.p)

    def satisfies(self, condition: int) -> bool:
        """Whether (5) holds; above p = 2, Ψ''(0) = 0."""
        return answer_condition(self, condition, {5: self.p == 2})


class Cosh(eqx.Module):
    """The penalty cosh y - 1, and Kort and Bertsekas's second θ. A parabola past |y| = 20."""

    def __call__(self, y: Array) -> Array:
        return (_tame_exp(y, jnp.expm1) + _tame_exp(-y, jnp.expm1)) / 2

    def satisfies(self, condition: int) -> bool:
        """Whether (5) holds."""
        return answer_condition(self, condition, {5: True})


class Inverse(eqx.Module):
    """The barrier φ(y) = (-y)⁻ᵖ."""

    p: Any = exponent(default=1)

    def __check_init__(self) -> None:
        require_parameter("p", self.p)

    def __call__(self, y: Array) -> Array:
        return (-y) ** -plain(self.p)

    def satisfies(self, condition: int) -> bool:
        """Whether (22) holds: 0 < φ(y) ≤ -y φ'(y), and φ → ∞ at the boundary."""
        return answer_condition(self, condition, {22: self.p >= 1})


class Logarithmic(eqx.Module):
    """The barrier φ(y) = -log(-y)."""

    def __call__(self, y: Array) -> Array:
        return -jnp.log(-y)

    def satisfies(self, condition: int) -> bool:
        """Whether (22) holds. It does not, though the flows converge with this barrier too."""
        return answer_condition(self, condition, {22: False})


class QuadraticReciprocal(eqx.Module):
    """Kort and Bertsekas's φ (9): t + t² for t ≥ 0, and t/(1 - t) below."""

    def __call__(self, t: Array) -> Array:
        below = jnp.where(t < 0, t, 0)
        return jnp.where(t < 0, below / (1 - below), t + t**2)

    def _conjugate(self, slope: Array) -> Array:
        return (slope - 1) ** 2 / 4


class Exponential(eqx.Module):
    """Kort and Bertsekas's φ(t) = eᵗ - 1. A parabola past t = 20."""

    def __call__(self, t: Array) -> Array:
        return _tame_exp(t, jnp.expm1)

    def _conjugate(self, slope: Array) -> Array:
        knee = jnp.minimum(slope, _EXP_KNEE)
        return slope * jnp.log(knee) - knee + 1 + (slope - knee) ** 2 / (2 * knee)


class QuadraticInverseSquare(eqx.Module):
    """Kort and Bertsekas's φ(t) = 3t²/4 + t for t ≥ 0, and (1 - t/2)⁻² - 1 below."""

    def __call__(self, t: Array) -> Array:
        below = jnp.where(t < 0, t, 0)
        # Over one denominator, because the difference loses its digits near t = 0.
        return jnp.where(t < 0, below * (4 - below) / (2 - below) ** 2, 3 * t**2 / 4 + t)

    def _conjugate(self, slope: Array) -> Array:
        return (slope - 1) ** 2 / 3
