"""The derivatives at a point, for methods that form no matrix."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, map_and_stack, repeat, xp
from .._linalg.arrays import inf_norm, probe_vector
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

    The diagonal of W is read from this many `probes`, each moving every `probes`-th variable.
    If J is `stored`, its magnitudes need not be estimated.
    """

    model: Model
    x: Array
    weight: Array
    y: Array
    probes: int = 1
    stored: Derivatives | None = None

    def products(self, move: Array) -> tuple[Array, Array]:
        """Return J and W times `move`, ignoring fixed variables and entries that are not finite."""
        move = xp.where(self.model.is_free, move, 0)
        if self.model.functions.has_products:
            jacobian, hessian = self.model.functions.products(self.x, self.weight, self.y, move)
        else:
            jacobian, hessian = self.differences(move)
        return _finite_or_zero(jacobian), _finite_or_zero(hessian)

    def differences(self, move: Array) -> tuple[Array, Array]:
        """Approximate the `products` by a finite difference of two points within the bounds."""
        model, x, room = self.model, self.x, self.model.upper - self.model.lower
        length = model.eps**_DIFFERENCE_POWER / inf_norm(move / model.size(x))
        length = xp.fmin(length, 1 / (2 * inf_norm(xp.where(move == 0, 0, move / room))))
        span = xp.where(move == 0, 0, length * move)
        behind = model.clip(model.clip(x + span / 2) - span)

        def both(point: Array) -> tuple[Array, Array]:
            _, c, gradient, constraint_gradient = model.functions.evaluate(point, self.y)
            return c, self.weight * gradient + constraint_gradient

        c, gradient = map_and_stack(both, xp.stack([behind, model.clip(behind + span)]), x)
        return (c[1] - c[0]) / length, (gradient[1] - gradient[0]) / length

    def hessian_times(self, move: Array) -> Array:
        return self.products(move)[1]

    def hessian_diagonal(self) -> Array:
        """Estimate the diagonal of W from products."""
        count = min(self.probes, self.x.size)
        move, group = self.model.size(self.x) * probe_vector(self.x), np.arange(self.x.size) % count

        def add(index: Array, total: Array) -> Array:
            product = self.hessian_times(xp.where(group == index, move, 0))
            return xp.where(group == index, product / move, total)

        return repeat(count, add, xp.zeros_like(move))

    def transpose_times(self, y: Array) -> Array:
        return self.model.functions.evaluate(self.x, y).constraint_gradient

    @property
    def absolute(self) -> "Magnitudes":
        """Return an estimator of products with |J| and |W|."""
        return Magnitudes(self)


class Magnitudes(NamedTuple):
    """An estimator of products with the entrywise absolute values |J| and |W|.

    It errs on the low side, so a test that uses it as an allowance only gets stricter.
    """

    signed: MatrixFree

    def jacobian_times(self, move: Array) -> Array:
        if self.signed.stored is not None:
            return self.signed.stored.absolute.jacobian_times(move)
        return self._max_over_signs(lambda v: self.signed.products(v)[0], move)

    def hessian_times(self, move: Array) -> Array:
        return self._max_over_signs(self.signed.hessian_times, move)

    def transpose_times(self, y: Array) -> Array:
        if self.signed.stored is not None:
            return self.signed.stored.absolute.transpose_times(y)
        return self._max_over_signs(self.signed.transpose_times, y)

    def _max_over_signs(self, product: Callable[[Array], Array], vector: Array) -> Array:
        """Return each entry's largest magnitude in products with `vector` under varied signs."""
        seeds = np.arange(_SIGN_PATTERNS, dtype=np.int32)
        found = map_and_stack(
            lambda seed: product(vector * probe_vector(vector, seed)), seeds, self.signed.x
        )
        return xp.abs(found).max(axis=0)


def _finite_or_zero(values: Array) -> Array:
    return xp.where(xp.isfinite(values), values, 0)
