"""Murphy's exponential penalty."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .. import penalties, schedules
from .._backend import xp
from .._checks import as_floats, require_parameter
from .._model.functions import Values
from .._model.model import Model
from ..schedules import Number, ScheduleFunction
from .base import Flow, Parameters, SteepnessTest, Traits, may_freeze


class ExponentialFlow(Flow):
    """Murphy's exponential penalty, as a gradient flow. It takes no equalities.

        ẋ = -∇[F + Σexp(r h)/s],    r(t) ≥ s(t) ≥ 1,    r → ∞

    This is the function (3) of Murphy, A Class of Exponential Penalty Functions (1972); with
    `Staged` it is his method. The multipliers are (r/s) exp(r h). At rest the solution's
    `lower_bound` is F - m/s, for m inequalities and bounds.

    Args:
        r: A schedule or a constant. By default eᵗ, held at the value that `tol` needs.
        s: A schedule or a constant. By default √r, so that the points become feasible.

    Raises:
        TypeError: If an argument is neither a number nor a function.
        ValueError: If constants break r ≥ s ≥ 1.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> sol = fo.solve(problem, x0, fo.ExponentialFlow())
        >>> print(sol.status, sol.x.round(3))
        OPTIMAL [0.894 0.447]
    """

    r: ScheduleFunction | None
    s: ScheduleFunction | None
    _count: float | Array
    _traits: ClassVar = Traits(("Adaptive", "Euler", "Staged"))

    def __init__(
        self, r: Number | ScheduleFunction | None = None, s: Number | ScheduleFunction | None = None
    ) -> None:
        for name, value in (("r", r), ("s", s)):
            if value is not None and not callable(value):
                require_parameter(
                    name, value, "at least 1, or a schedule", lambda value: value >= 1
                )
        if not any(value is None or callable(value) for value in (r, s)):
            require_parameter("r - s", as_floats(r) - as_floats(s), "at least 0", lambda d: d >= 0)
        self.r = None if r is None else schedules._read("r", r)
        self.s = None if s is None else schedules._read("s", s)
        self._count = 0.0

    @classmethod
    def family(cls, number: int, a: Number = 2.0, b: Number = 4.0) -> Self:
        """Build one of Murphy's three families of schedules.

            (4)  r = k,  s = 1        (5)  r = s = aᵏ        (6)  r = bᵏ,  s = aᵏ

        The index is k = 1 + t, so the first stage has k = 1.

        Args:
            number: The family: 4, 5 or 6.
            a: The base of s in the families 5 and 6.
            b: The base of r in the family 6.

        Returns:
            The flow with those schedules.

        Raises:
            ValueError: If there is no such family, or the bases that it uses break b > a > 1.

        Example:
            >>> print(f"{fo.ExponentialFlow.family(6).schedule(1.0)['r']:.1f}")
            16.0
        """
        if number == 4:
            return cls(schedules.Power(p=1.0), 1.0)
        if number not in (5, 6):
            raise ValueError(f"`number` must be 4, 5 or 6, but is {number!r}.")
        require_parameter("a", a, "above 1", lambda a: a > 1)
        if number == 6:
            require_parameter("b - a", as_floats(b) - as_floats(a), "above 0, for a `b` above `a`")
        r, s = (as_floats(base) for base in (b if number == 6 else a, a))
        return cls(schedules.Exponential(r, xp.log(r)), schedules.Exponential(s, xp.log(s)))

    def merit(self, f: Array, g: Array, h: Array, p: Parameters) -> Array:
        return f + jnp.sum(penalties._tame_exp(p["r"] * h)) / p["s"]

    def schedule(self, t: Array) -> Parameters:
        r = jnp.exp(t) if self.r is None else self.r(t)
        return {"r": r, "s": jnp.sqrt(r) if self.s is None else self.s(t)}

    def _prepare(self, model: Model, x: Array) -> Self:
        if model.eq_layout.size:
            raise ValueError(
                "`ExponentialFlow` takes no equalities, but the problem has `eq`. Use "
                "`PrimalDualFlow`, `MultiplierFlow`, `ExteriorFlow`, `MaxMinFlow`, `ProjectedFlow` "
                "or `MorrisonFlow`."
            )
        return eqx.tree_at(lambda flow: flow._count, self, jnp.sum(model.is_present, dtype=x.dtype))

    def _steepness_test(self, open_ended: bool) -> SteepnessTest | None:
        given = self.s is None or isinstance(self.s, schedules.Constant | schedules.Capped)
        held = may_freeze(self.r, open_ended) and (given or may_freeze(self.s, open_ended))
        return (lambda p, distance, force: p["r"] * distance >= 1) if held else None

    def _optimal_value_bounds(
        self, values: Values, p: Parameters, is_stationary: Array
    ) -> tuple[Array, float]:
        return jnp.where(is_stationary, values.f - self._count / p["s"], -jnp.inf), jnp.inf
