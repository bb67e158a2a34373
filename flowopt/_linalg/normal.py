"""The inverse of JᵀJ on a subspace, computed from J itself so that it keeps its digits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .arrays import epsilon

# An entry of a Jacobian is taken to be right within this many machine epsilons.
_ROUNDINGS = 10
# A variable with this weight in a null vector is in it, however uncertain that vector is.
_CERTAIN_WEIGHT = 1e-2


class InverseGram(NamedTuple):
    """The matrix Z(ZᵀJᵀJZ)⁺Zᵀ, where the columns of Z span the moves that are allowed.

    Attributes:
        is_fixed: The variables that no allowed move changes.
        is_undetermined: Those that change in an allowed move which J does not see. Their rows and
            columns of the matrix mean nothing.
        rank: That of JZ.
    """

    matrix: Array
    is_fixed: Array
    is_undetermined: Array
    rank: Array


def inverse_gram(jacobian: Array, rows: Array, is_held: Array) -> InverseGram:
    """Invert JᵀJ on the moves that are orthogonal to the `rows`, and spare what `is_held`.

    The columns are first scaled, so that no decision on a rank depends on the variables' units.
    """
    (count, size), eps = jacobian.shape, epsilon(jacobian)
    jacobian, rows = (jnp.where(is_held[None], 0, matrix) for matrix in (jacobian, rows))
    lengths = _column_scales(jacobian, rows)
    basis, is_allowed = _null_space(rows / lengths[None], is_held)
    # Z is padded with columns of zeros, to which these extra rows give a singular value of 1.
    reduced = jnp.linalg.qr(jacobian / lengths[None], mode="r") @ basis
    padded = jnp.concatenate([reduced, jnp.diag(~is_allowed).astype(reduced.dtype)])
    _, values, vectors = jnp.linalg.svd(padded, full_matrices=False)
    moves, noise = basis @ vectors.T, eps * (_ROUNDINGS * size**0.5 + count**0.5)
    is_seen = ~(values <= noise)

    root = jnp.where(is_seen[None], moves / jnp.where(is_seen, values, 1)[None], 0)
    root /= lengths[:, None]
    # Rounding turns a null vector by about its size over the gap to the other singular values.
    blur = jnp.clip(noise / jnp.min(jnp.where(is_seen, values, 1)), eps**0.5, _CERTAIN_WEIGHT)
    is_undetermined = jnp.linalg.norm(jnp.where(is_seen[None], 0, moves), axis=1) > blur
    is_fixed = is_held | (jnp.linalg.norm(basis, axis=1) <= _ROUNDINGS * eps)
    rank = jnp.sum(is_seen) - jnp.sum(~is_allowed)
    return InverseGram(root @ root.T, is_fixed, is_undetermined, rank.astype(values.dtype))


def column_lengths(matrix: Array) -> Array:
    """Return the norm of each column, even if its squares would overflow or underflow."""
    top = jnp.max(jnp.abs(matrix), axis=0, initial=0)
    return top * jnp.linalg.norm(matrix / jnp.where(top > 0, top, 1)[None], axis=0)


def _column_scales(jacobian: Array, rows: Array) -> Array:
    """Return the lengths of J's columns. For a zero one, balance its entries in the `rows`."""
    lengths = column_lengths(jacobian)
    others = jnp.linalg.norm(jnp.where(lengths[None] > 0, rows / lengths[None], 0), axis=1)
    tied = jnp.linalg.norm(jnp.where(others[:, None] > 0, rows / others[:, None], 0), axis=0)
    return jnp.where(lengths == 0, jnp.where(tied > 0, tied, 1), lengths)


def _null_space(rows: Array, is_held: Array) -> tuple[Array, Array]:
    """Return a square matrix whose marked columns are an orthonormal basis, and the marks."""
    if not len(rows):
        return jnp.diag(~is_held).astype(rows.dtype), ~is_held
    norms = column_lengths(rows.T)[:, None]
    units = rows / jnp.where(norms > 0, norms, 1)
    stacked = jnp.concatenate([units, jnp.diag(is_held).astype(rows.dtype)])
    _, values, vectors = jnp.linalg.svd(stacked, full_matrices=False)
    is_null = values <= _ROUNDINGS * len(stacked) * epsilon(rows)
    return jnp.where(is_null[None], vectors.T, 0), is_null
