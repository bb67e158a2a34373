"""Standard penalty and barrier functions. Any elementwise function may stand in for one.

Numbered conditions are those of Evtushenko (1975), unless another paper is named.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ._checks import answer_condition, exponent_field, exponent_value, require_parameter
from .schedules import Number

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
    """Return `exp(y)`, continued by its Taylor parabola beyond a threshold against overflow.

    The function `exp` may also be `expm1`.
    """
    tame = y <= _EXP_THRESHOLD
    beyond = jnp.where(tame, 0, y - _EXP_THRESHOLD)
    return exp(jnp.where(tame, y, _EXP_THRESHOLD)) + _EXP_KNEE * (beyond + beyond**2 / 2)


class Quadratic(eqx.Module):
    """The penalty Ψ(y) = y²/2, which is also Kort and Bertsekas's first θ.

    Example:
        >>> fo.penalties.Quadratic()(3.0)
        4.5
    """

    def __call__(self, y: Array) -> Array:
        """Return the penalty of each entry of `y`."""
        return y**2 / 2

    def satisfies(self, condition: int) -> bool:
        """Tell whether the penalty meets a condition of Evtushenko's, which it does.

        Args:
            condition: The number 5, for Ψ(0) = Ψ'(0) = 0 and Ψ'' ≥ μ > 0.

        Returns:
            `True`.

        Raises:
            ValueError: If `condition` is not 5.
        """
        return answer_condition(self, condition, {5: True})


class Power(eqx.Module):
    """The penalty Ψ(y) = yᵖ/p.

    Args:
        p: The exponent.

    Raises:
        ValueError: If `p` is below 2, which would make Ψ''(0) infinite.

    Example:
        >>> fo.penalties.Power(4)(2.0)
        4.0
    """

    p: Number = exponent_field()

    def __check_init__(self) -> None:
        wanted = "at least 2, for a finite second derivative"
        require_parameter("p", self.p, wanted, lambda p: p >= 2)

    def __call__(self, y: Array) -> Array:
        """Return the penalty of each entry of `y`."""
        return y ** exponent_value(self.p) / exponent_value(self.p)

    def satisfies(self, condition: int) -> bool:
        """Tell whether the penalty meets a condition of Evtushenko's.

        Args:
            condition: The number 5, for Ψ(0) = Ψ'(0) = 0 and Ψ'' ≥ μ > 0.

        Returns:
            Whether p = 2. Above that, Ψ''(0) = 0.

        Raises:
            ValueError: If `condition` is not 5.
        """
        return answer_condition(self, condition, {5: self.p == 2})


class Cosh(eqx.Module):
    """The penalty Ψ(y) = cosh y - 1, which is also Kort and Bertsekas's second θ.

    Past |y| = 20 it goes on as a parabola, so that it does not overflow.

    Example:
        >>> print(f"{fo.penalties.Cosh()(1.0):.3f}")
        0.543
    """

    def __call__(self, y: Array) -> Array:
        """Return the penalty of each entry of `y`."""
        return (_tame_exp(y, jnp.expm1) + _tame_exp(-y, jnp.expm1)) / 2

    def satisfies(self, condition: int) -> bool:
        """Tell whether the penalty meets a condition of Evtushenko's, which it does.

        Args:
            condition: The number 5, for Ψ(0) = Ψ'(0) = 0 and Ψ'' ≥ μ > 0.

        Returns:
            `True`.

        Raises:
            ValueError: If `condition` is not 5.
        """
        return answer_condition(self, condition, {5: True})


class Inverse(eqx.Module):
    """The barrier φ(y) = (-y)⁻ᵖ, for y < 0.

    Args:
        p: The exponent.

    Raises:
        ValueError: If `p` is not finite and positive.

    Example:
        >>> fo.penalties.Inverse()(-0.25)
        4.0
    """

    p: Number = exponent_field(default=1)

    def __check_init__(self) -> None:
        require_parameter("p", self.p)

    def __call__(self, y: Array) -> Array:
        """Return the barrier at each entry of `y`."""
        return (-y) ** -exponent_value(self.p)

    def satisfies(self, condition: int) -> bool:
        """Tell whether the barrier meets a condition of Evtushenko's.

        Args:
            condition: The number 22, for 0 < φ(y) ≤ -y φ'(y), with φ → ∞ at the boundary.

        Returns:
            Whether p ≥ 1.

        Raises:
            ValueError: If `condition` is not 22.
        """
        return answer_condition(self, condition, {22: self.p >= 1})


class Logarithmic(eqx.Module):
    """The barrier φ(y) = -log(-y), for y < 0.

    Example:
        >>> print(f"{fo.penalties.Logarithmic()(-0.5):.3f}")
        0.693
    """

    def __call__(self, y: Array) -> Array:
        """Return the barrier at each entry of `y`."""
        return -jnp.log(-y)

    def satisfies(self, condition: int) -> bool:
        """Tell whether the barrier meets a condition of Evtushenko's, which it does not.

        Args:
            condition: The number 22, for 0 < φ(y) ≤ -y φ'(y), with φ → ∞ at the boundary.

        Returns:
            `False`, though the flows converge with this barrier too.

        Raises:
            ValueError: If `condition` is not 22.
        """
        return answer_condition(self, condition, {22: False})


class QuadraticReciprocal(eqx.Module):
    """Kort and Bertsekas's penalty (9), the default `phi` of `MultiplierFlow`.

        φ(t) = t + t² for t ≥ 0,    and t/(1 - t) below

    Example:
        >>> print(fo.penalties.QuadraticReciprocal()(jnp.array([-1.0, 1.0])))
        [-0.5  2. ]
    """

    def __call__(self, t: Array) -> Array:
        """Return the penalty of each entry of `t`."""
        below = jnp.where(t < 0, t, 0)
        return jnp.where(t < 0, below / (1 - below), t + t**2)

    def _conjugate(self, slope: Array) -> Array:
        """Return the convex conjugate of φ at a `slope` of at least 1."""
        return (slope - 1) ** 2 / 4


class Exponential(eqx.Module):
    """Kort and Bertsekas's penalty φ(t) = eᵗ - 1, a `phi` for `MultiplierFlow`.

    Past t = 20 it goes on as a parabola, so that it does not overflow.

    Example:
        >>> print(f"{fo.penalties.Exponential()(1.0):.3f}")
        1.718
    """

    def __call__(self, t: Array) -> Array:
        """Return the penalty of each entry of `t`."""
        return _tame_exp(t, jnp.expm1)

    def _conjugate(self, slope: Array) -> Array:
        """Return the convex conjugate of φ at a `slope` of at least 1."""
        knee = jnp.minimum(slope, _EXP_KNEE)
        return slope * jnp.log(knee) - knee + 1 + (slope - knee) ** 2 / (2 * knee)


class QuadraticInverseSquare(eqx.Module):
    """A penalty of Kort and Bertsekas's with two continuous derivatives, for `MultiplierFlow`.

        φ(t) = 3t²/4 + t for t ≥ 0,    and (1 - t/2)⁻² - 1 below

    Example:
        >>> print(fo.penalties.QuadraticInverseSquare()(jnp.array([-2.0, 2.0])))
        [-0.75  5.  ]
    """

    def __call__(self, t: Array) -> Array:
        """Return the penalty of each entry of `t`."""
        below = jnp.where(t < 0, t, 0)
        # Over one denominator, because the difference loses its digits near t = 0.
        return jnp.where(t < 0, below * (4 - below) / (2 - below) ** 2, 3 * t**2 / 4 + t)

    def _conjugate(self, slope: Array) -> Array:
        """Return the convex conjugate of φ at a `slope` of at least 1."""
        return (slope - 1) ** 2 / 3
