"""A Jacobian J and a Hessian W at a point, and the matrices W + JᵀDJ + diagonal made from them."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .arrays import matmul
from .dense import add_diagonal, cholesky, cholesky_solve, diagonal

# Takes a direction to the changes in the constraints and in the Lagrangian's gradient.
Push = Callable[[Array], tuple[Array, Array]]


class Symmetric(eqx.Module):
    """A symmetric matrix, to be factored with various diagonal shifts."""

    entries: Array

    def diagonal(self) -> Array:
        return diagonal(self.entries)

    def factor(self, shift: Array) -> Array:
        """A factor of the shifted matrix, which solves to NaN unless that is positive definite."""
        return cholesky(add_diagonal(self.entries, shift))

    def solve(self, factor: Array, rhs: Array) -> Array:
        return cholesky_solve(factor, rhs)


class Derivatives(eqx.Module):
    """J and W, with each variable measured in its own size."""

    @abc.abstractmethod
    def change(self, move: Array) -> Array:
        """J move."""

    @abc.abstractmethod
    def force(self, y: Array, gross: bool = False) -> Array:
        """Jᵀy or, if `gross`, |J|ᵀ|y|."""

    @abc.abstractmethod
    def slopes(self) -> Array:
        """The largest magnitude in each row of J."""

    @abc.abstractmethod
    def scaled(self, hessian: Array, rows: Array) -> Self: ...

    @abc.abstractmethod
    def matrix(self, stiffness: Array, extra: Array) -> Symmetric:
        """W + Jᵀ diag(stiffness) J + diag(extra)."""


class Dense(Derivatives):
    transposed: Array
    hessian: Array

    @classmethod
    def probe(cls, push: Push, x: Array) -> "Dense":
        return cls(*jax.vmap(push)(jnp.eye(x.size, dtype=x.dtype)))

    def sized(self, size: Array) -> "Dense":
        # A fixed variable has size zero, and its derivatives need not even be finite.
        free = size > 0
        return Dense(
            jnp.where(free[:, None], size[:, None] * self.transposed, 0),
            jnp.where(free[:, None] & free[None], size[:, None] * self.hessian * size[None], 0),
        )

    def change(self, move: Array) -> Array:
        return matmul(move, self.transposed)

    def force(self, y: Array, gross: bool = False) -> Array:
        return matmul(jnp.abs(self.transposed), jnp.abs(y)) if gross else matmul(self.transposed, y)

    def slopes(self) -> Array:
        return jnp.max(jnp.abs(self.transposed), axis=0)

    def scaled(self, hessian: Array, rows: Array) -> "Dense":
        return Dense(rows[None] * self.transposed, hessian * self.hessian)

    def matrix(self, stiffness: Array, extra: Array) -> Symmetric:
        gram = matmul(self.transposed * stiffness[None], self.transposed.T)
        return Symmetric(add_diagonal(self.hessian + gram, extra))


def bounded_solve(
    matrix: Symmetric, rhs: Array, first_shift: Array, radius: Any
) -> tuple[Array, Array, Array]:
    """Solve `(matrix + shift I) x = rhs`, and return the factor, the shift and `x`.

    The shift is the first of 0, `first_shift`, 8 times that, ... that makes the matrix positive
    definite and keeps `x` within `radius`. The diagonal is also raised by its rounding error, so
    that a matrix that is only singular needs no shift.
    """
    info = jnp.finfo(rhs.dtype)
    rounding = 2 * float(info.eps) * jnp.abs(matrix.diagonal()) + float(info.eps) ** 2

    def failed(carry: tuple[Array, Array, Array]) -> Array:
        _, shift, x = carry
        return ~jnp.all(jnp.abs(x) <= radius) & (shift < float(info.max) ** 0.5)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last = carry[1]
        shift = jnp.where(last < 0, 0, jnp.where(last == 0, first_shift, 8 * last))
        factor = matrix.factor(rounding + shift)
        return factor, shift, matrix.solve(factor, rhs)

    none = matrix.entries, -jnp.ones_like(first_shift), jnp.full_like(rhs, jnp.inf)
    return lax.while_loop(failed, attempt, none)
