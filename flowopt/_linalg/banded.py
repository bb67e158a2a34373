"""Derivatives whose Newton matrix is a narrow band once the variables are reordered.

Optimal control and other chains are of this kind. A few directional derivatives then give all of J
and W, and a factorisation costs O(n) in place of O(n³).
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arrays import epsilon, reciprocal, scale_by_size
from .band import Band, Table
from .dense import Factor, Solve, are_positive
from .system import Condensed, Derivatives, System

# This maps a direction to the changes in the constraints and in the Lagrangian's gradient.
_Pushforward = Callable[[Array], tuple[Array, Array]]


def _materialise(array: Array) -> Array:
    """Pass `array` through a loop of one iteration, so that XLA stores it whole.

    Otherwise its formula is fused into each lookup, and evaluated several times over.
    """
    first = jnp.array(True), jnp.zeros_like(array)
    return lax.while_loop(lambda carry: carry[0], lambda _: (jnp.array(False), array), first)[1]


def _take(array: Array, table: Table) -> Array:
    """Gather entries of the flattened array by indices from 1. The index 0 gives zero."""
    padded = _materialise(jnp.concatenate([jnp.zeros(1, array.dtype), array.ravel()]))
    return _materialise(padded.at[table].get(mode="promise_in_bounds"))


def _sum_rows(terms: Array) -> Array:
    # Over so short an axis, separate additions vectorise where a reduction does not.
    return sum(terms[1:], terms[0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Banded(Derivatives):
    """Derivatives in band storage. J is laid out like `band.columns`, and W like the band."""

    band: Band = dataclasses.field(metadata={"static": True})
    jacobian: Array
    hessian: Array

    @classmethod
    def probe(cls, band: Band, push: _Pushforward, size: Array) -> "Banded":
        """Read J and W from their products with the band's seeds, scaled by `size`."""
        # Under `vmap` XLA would evaluate each sine anew for each direction.
        changes, products = lax.map(push, jnp.where(band.seeds, size[None], 0))
        return cls(band, _take(changes, band.jacobian), _take(size[None] * products, band.hessian))

    def jacobian_times(self, move: Array) -> Array:
        return _sum_rows(self.jacobian * _take(move, self.band.columns))

    def transpose_times(self, y: Array) -> Array:
        return _sum_rows(_take(self.jacobian, self.band.entries) * _take(y, self.band.rows))

    def hessian_times(self, move: Array) -> Array:
        # Entries beyond the end of the band are zero, so what rolls round adds nothing.
        ordered = _take(move, self.band.order)
        total = self.hessian[:, 0] * ordered
        for offset in range(1, self.hessian.shape[1]):
            entries = self.hessian[:, offset]
            total += entries * jnp.roll(ordered, -offset) + jnp.roll(entries * ordered, offset)
        return _take(total, self.band.position)

    def row_norms(self, size: Array) -> Array:
        return jnp.max(jnp.abs(self.jacobian) * _take(size, self.band.columns), axis=0)

    def rescale(self, hessian: Array | float, rows: Array) -> "Banded":
        return Banded(self.band, rows[None] * self.jacobian, hessian * self.hessian)

    def scale_by_size(self, size: Array) -> "Banded":
        once, ordered = _take(size, self.band.columns), _take(size, self.band.order)
        later = [jnp.roll(ordered, -offset) for offset in range(self.hessian.shape[1])]
        twice = ordered[:, None] * jnp.stack(later, axis=1)
        return Banded(
            self.band, scale_by_size(once, self.jacobian), scale_by_size(twice, self.hessian)
        )

    def hessian_diagonal(self) -> Array:
        return _take(self.hessian[:, 0], self.band.position)

    def least_flatness(self, eps: float) -> float:
        return eps**0.3

    def inverse(self, extra: Array, regularisation: Array) -> Solve:
        # A stiffer constraint would cost the condensed matrix more digits than it gained.
        system = self.system(extra, jnp.maximum(regularisation, epsilon(extra) ** 0.5))
        factor = system.factor(jnp.zeros_like(extra[0]))
        return lambda rhs: jnp.concatenate(system.solve(factor, *jnp.split(rhs, [extra.size])))

    def system(self, extra: Array, regularisation: Array) -> System:
        stiffness = 1 / regularisation
        band, weighted = self.band, self.jacobian * stiffness[None]
        sums = jnp.zeros(1 + self.hessian.size, extra.dtype)
        for k, places in enumerate(band.products):
            sums = sums.at[places].add(
                weighted[k, None] * self.jacobian[k:], mode="promise_in_bounds"
            )
        gram = sums[1:].reshape(self.hessian.shape)
        return _BandSystem(self, stiffness, _add_to_diagonal(self.hessian + gram, extra, band))


def _add_to_diagonal(entries: Array, shift: Array, band: Band) -> Array:
    """Add `shift`, which is in the variables' own order, to the diagonal of a band matrix."""
    is_diagonal = np.arange(entries.shape[1])[None] == 0
    return jnp.where(is_diagonal, entries + _take(shift, band.order)[:, None], entries)


class _BandSystem(Condensed):
    """The condensed system in band storage.

    Row i holds the entries (i, i), (i, i + 1), ... So does the factor LDLᵀ, with 1/D on its
    diagonal.
    """

    derivatives: Banded

    @property
    def band(self) -> Band:
        return self.derivatives.band

    def diagonal(self) -> Array:
        return _take(self.entries[:, 0], self.band.position)

    def factor(self, delta: Array | float) -> Factor:
        # The pending updates to the next rows are laid out like the band.
        def eliminate(pending: Array, row: Array) -> tuple[Array, Array]:
            row = row - pending[0]
            inverse = reciprocal(row[0])
            multiples, padded = inverse * row[1:], jnp.pad(row[1:], (0, width))
            later = jnp.stack([padded[k : k + width + 1] for k in range(width)])
            pending = jnp.pad(pending[1:], ((0, 1), (0, 0))) + multiples[:, None] * later
            return pending, jnp.concatenate([inverse[None], multiples])

        width = self.entries.shape[1] - 1
        rows = _add_to_diagonal(self.entries, self.rounding + delta, self.band)
        _, entries = lax.scan(eliminate, jnp.zeros((width, width + 1), rows.dtype), rows)
        return Factor(entries, are_positive(entries[:, 0]))

    def substitute(self, factor: Factor, rhs: Array) -> Array:
        # The carries are separate scalars, which stay in registers.
        def forward(pending: list[Array], line: tuple[Array, Array]) -> tuple[list[Array], Array]:
            row, target = line
            value = target - pending[0]
            later = [update + row[k] * value for k, update in enumerate([*pending[1:], zero[0]], 1)]
            return later, row[0] * value

        def backward(later: list[Array], line: tuple[Array, Array]) -> tuple[list[Array], Array]:
            row, value = line
            for k in range(len(later), 0, -1):
                value -= row[k] * later[k - 1]
            return [value, *later[:-1]], value

        zero = [jnp.zeros((), rhs.dtype)] * (factor.entries.shape[1] - 1)
        _, half = lax.scan(forward, zero, (factor.entries, _take(rhs, self.band.order)))
        _, solution = lax.scan(backward, zero, (factor.entries, half), reverse=True)
        return factor.guard(_take(solution, self.band.position))
