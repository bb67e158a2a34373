"""The derivatives at a point, for methods that form no matrix."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, each, repeat, xp
from .._linalg.arrays import largest, uneven
from .._linalg.system import Derivatives
from .model import Model

# |A|v is estimated by the larger of this many products A(±v), lest the terms of one cancel.
_SIGN_PATTERNS = 2
# With this many probes the Hessian's diagonal is exact for as many variables, or so wide a band.
PROBES = 32
# A difference of gradients spans this power of the machine epsilon. That is between the best for
# a central one and for a one-sided one, as it is beside a bound.
_DIFFERENCE_POWER = 0.4


class MatrixFree(NamedTuple):
    """The Jacobian J of the constraints and the Hessian W of weight·f + y·c, by their products.

    The diagonal of W is read from this many `probes`, each of which moves every so-manyth variable.
    If J is `stored`, its magnitudes need not be estimated.
    """

    model: Model
    x: Array
    weight: Array
    y: Array
    probes: int = 1
    stored: Derivatives | None = None

    def products(self, move: Array) -> tuple[Array, Array]:
        """J move and W move. Fixed variables stay still, and what is not finite counts as zero."""
        move = xp.where(self.model.is_free, move, 0)
        if self.model.functions.has_products:
            jacobian, hessian = self.model.functions.products(self.x, self.weight, self.y, move)
        else:
            jacobian, hessian = self.differences(move)
        return _finite(jacobian), _finite(hessian)

    def differences(self, move: Array) -> tuple[Array, Array]:
        """The products from two gradients, both within the bounds."""
        model, x, room = self.model, self.x, self.model.upper - self.model.lower
        length = model.eps**_DIFFERENCE_POWER / largest(move / model.size(x))
        length = xp.fmin(length, 1 / (2 * largest(xp.where(move == 0, 0, move / room))))
        span = xp.where(move == 0, 0, length * move)
        behind = model.clip(model.clip(x + span / 2) - span)

        def both(point: Array) -> tuple[Array, Array]:
            _, c, gradient, constraint_gradient = model.functions.evaluate(point, self.y)
            return c, self.weight * gradient + constraint_gradient

        c, gradient = each(both, xp.stack([behind, model.clip(behind + span)]), x)
        return (c[1] - c[0]) / length, (gradient[1] - gradient[0]) / length

    def hessian_times(self, move: Array) -> Array:
        return self.products(move)[1]

    def hessian_diagonal(self) -> Array:
        count = min(self.probes, self.x.size)
        move, group = self.model.size(self.x) * uneven(self.x), np.arange(self.x.size) % count

        def add(index: Array, total: Array) -> Array:
            product = self.hessian_times(xp.where(group == index, move, 0))
            return xp.where(group == index, product / move, total)

        return repeat(count, add, xp.zeros_like(move))

    def transpose_times(self, y: Array) -> Array:
        return self.model.functions.evaluate(self.x, y).constraint_gradient

    @property
    def absolute(self) -> "_Magnitudes":
        return _Magnitudes(self)


class _Magnitudes(NamedTuple):
    """Products of |J| and |W|, estimated from below, so that a test is only stricter."""

    signed: MatrixFree

    def jacobian_times(self, move: Array) -> Array:
        if self.signed.stored is not None:
            return self.signed.stored.absolute.jacobian_times(move)
        return self._largest(lambda v: self.signed.products(v)[0], move)

    def hessian_times(self, move: Array) -> Array:
        return self._largest(self.signed.hessian_times, move)

    def transpose_times(self, y: Array) -> Array:
        if self.signed.stored is not None:
            return self.signed.stored.absolute.transpose_times(y)
        return self._largest(self.signed.transpose_times, y)

    def _largest(self, product: Callable[[Array], Array], vector: Array) -> Array:
        seeds = np.arange(_SIGN_PATTERNS, dtype=np.int32)
        found = each(lambda seed: product(vector * uneven(vector, seed)), seeds, self.signed.x)
        return xp.abs(found).max(axis=0)


def _finite(values: Array) -> Array:
    return xp.where(xp.isfinite(values), values, 0)
