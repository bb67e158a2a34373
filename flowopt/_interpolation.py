"""Evaluating a trajectory between its saved steps.

Each step of an integration is saved with its values at a few interior times. The polynomial through
those and the step's ends is the solver's own dense output for `x`, and has at least that order for
the other fields. So a trajectory needs neither the problem nor the solver.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np

from ._backend import Array, xp


@jax.tree_util.register_static
class InteriorFractions(tuple[float, ...]):
    """The fractions of a step at which it was saved. They are part of a pytree's structure."""


def chebyshev_fractions(count: int) -> tuple[float, ...]:
    """Return the interior Chebyshev points of the unit interval."""
    return tuple((1 - math.cos(math.pi * k / (count + 1))) / 2 for k in range(1, count + 1))


class Interpolator:
    """The weights that take the rows of a trajectory, or of a batch of them, to other times.

    Args:
        t: The saved times, on the last axis.
        steps: The number of each saved step.
        fractions: Where the interior values lie within a step. If 0 is among them, the state may
            jump there, and the end of the step before is not used.
        times: The vector of wanted times.

    Attributes:
        is_inside: Whether each time lies within the run.
        is_known: Whether it also lies at a saved point, or between two consecutive steps.
    """

    def __init__(self, t: Array, steps: Array, fractions: Sequence[float], times: Array) -> None:
        # Row `_after` is the first that was saved at or after each time.
        found = xp.apply_along_axis(lambda row: xp.searchsorted(row, times), -1, t)
        self._rank, self._fractions = t.ndim, fractions
        self._after = xp.minimum(found, t.shape[-1] - 1)
        self._before = xp.maximum(self._after - 1, 0)
        start, end = self.before(t), self.after(t)
        times = xp.broadcast_to(times, end.shape)
        self.is_inside = (t[..., :1] <= times) & (times <= t[..., -1:])
        self._is_saved = times == end
        is_one_step = self.after(steps) - self.before(steps) <= 1
        self.is_known = self.is_inside & (self._is_saved | is_one_step)
        fraction = (times - start) / xp.where(end > start, end - start, 1)
        self._position = xp.where(self.is_known & (end > start), fraction, 1)

    def before(self, rows: Array) -> Array:
        """Return the rows at which the steps that hold the times begin."""
        return self._take(rows, self._before)

    def after(self, rows: Array) -> Array:
        """Return the rows at which those steps end."""
        return self._take(rows, self._after)

    def latest(self, rows: Array) -> Array:
        """Return for each time the last row that was saved no later than it."""
        return self._nan_unless_known(
            self._take(rows, xp.where(self._is_saved, self._after, self._before))
        )

    def polynomial(self, rows: Array, interior: Array | None = None) -> Array:
        """Interpolate a field through the ends of each step, and any interior values."""
        values = {0.0: self.before(rows), 1.0: self.after(rows)}
        if interior is not None:
            inner = xp.moveaxis(self.after(interior), self._rank, 0)
            values |= dict(zip(self._fractions, inner, strict=True))
        # This is Lagrange's formula for the change from the end, which keeps a constant exact.
        total = end = values[1.0]
        for node, value in values.items():
            weight = xp.ones_like(self._position)
            for other in values.keys() - {node}:
                weight = weight * (self._position - other) / (node - other)
            change = xp.where(xp.isfinite(end), value - end, 0)
            total = total + self._align(weight, end) * change
        return self._nan_unless_known(xp.where(self._align(self._is_saved, end), end, total))

    def geometric(self, rows: Array) -> Array:
        """Interpolate a nonnegative field's logarithm along a line, which suits one that decays."""
        start, end = self.before(rows), self.after(rows)
        is_positive = (start > 0) & (end > 0) & xp.isfinite(start + end)
        factor = xp.where(is_positive, start, 1) / xp.where(is_positive, end, 1)
        return xp.where(
            is_positive,
            self._nan_unless_known(end * factor ** (1 - self._position)),
            self.polynomial(rows),
        )

    def _take(self, rows: Array, index: Array) -> Array:
        return xp.take_along_axis(rows, self._align(index, rows), self._rank - 1)

    def _nan_unless_known(self, rows: Array) -> Array:
        return xp.where(self._align(self.is_known, rows), rows, np.nan)

    def _align(self, numbers: Array, like: Array) -> Array:
        """Append axes to a number for each time, so that it broadcasts against the rows."""
        return numbers.reshape(numbers.shape + (1,) * (like.ndim - self._rank))
