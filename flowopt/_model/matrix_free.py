"""The derivatives at a point, for methods that form no matrix."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, each, repeat, xp
from .._linalg.arrays import uneven
from .model import Model

# |A|v is estimated by the larger of this many products A(±v), lest the terms of one cancel.
_SIGN_PATTERNS = 2


class MatrixFree(NamedTuple):
    """The Jacobian J of the constraints and the Hessian W of weight·f + y·c, by their products.

    The diagonal of W is read from this many `probes`, each of which moves every so-manyth variable.
    """

    model: Model
    x: Array
    weight: Array
    y: Array
    probes: int = 1

    def products(self, move: Array) -> tuple[Array, Array]:
        """J move and W move. Fixed variables stay still, and what is not finite counts as zero."""
        move = xp.where(self.model.is_free, move, 0)
        jacobian, hessian = self.model.functions.products(self.x, self.weight, self.y, move)
        return _finite(jacobian), _finite(hessian)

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
        return self._largest(lambda v: self.signed.products(v)[0], move)

    def hessian_times(self, move: Array) -> Array:
        return self._largest(self.signed.hessian_times, move)

    def transpose_times(self, y: Array) -> Array:
        return self._largest(self.signed.transpose_times, y)

    def _largest(self, product: Callable[[Array], Array], vector: Array) -> Array:
        seeds = np.arange(_SIGN_PATTERNS, dtype=np.int32)
        found = each(lambda seed: product(vector * uneven(vector, seed)), seeds, self.signed.x)
        return xp.abs(found).max(axis=0)


def _finite(values: Array) -> Array:
    return xp.where(xp.isfinite(values), values, 0)
