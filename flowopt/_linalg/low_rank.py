"""A limited-memory BFGS matrix in place of W, and its Newton system.

In the compact form B = θI - PᵀN⁻¹P (Byrd, Nocedal and Schnabel, 1994), the Newton matrix is one
with a diagonal W, plus a low rank. Woodbury's formula solves it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Array, each, if_needed, is_jax, put_row, xp
from .arrays import epsilon, matmul
from .dense import Solve, add_diagonal, cholesky, cholesky_solve, diagonal, gram
from .system import Derivatives, System

# More pairs save a few steps, and cost as their square.
_PAIRS = 10


class Pairs(NamedTuple):
    """The latest steps s, each of length 1, and the changes y in the gradient over them.

    Attributes:
        rows: P, which holds the steps and then the changes. Rows not yet used are zero.
        products: PPᵀ.
        turns: When each pair came, from 1 on.
    """

    rows: Array
    products: Array
    turns: Array
    theta: Array

    @classmethod
    def none(cls, x: Array, theta: Array) -> "Pairs":
        library = jnp if is_jax(x) else np
        rows, products = (library.zeros((2 * _PAIRS, n), x.dtype) for n in (x.size, 2 * _PAIRS))
        return cls(rows, products, library.zeros(_PAIRS, np.int32), theta)

    def after(self, step: Array, change: Array) -> "Pairs":
        """With a new pair for the oldest, unless its curvature is not clearly positive."""
        length = xp.sqrt(xp.sum(step**2))
        s, y = step / length, change / length
        curvature, theta = xp.sum(s * y), xp.sqrt(xp.sum(y**2))

        def renewed() -> Pairs:
            oldest, rows, products = xp.argmin(self.turns), self.rows, self.products
            places = oldest, oldest + _PAIRS
            for place, row in zip(places, (s, y), strict=True):
                rows = put_row(rows, place, row)
            for place, row in zip(places, (s, y), strict=True):
                new = matmul(rows, row)
                products = put_row(put_row(products, place, new).T, place, new)
            return Pairs(rows, products, put_row(self.turns, oldest, self.turns.max() + 1), theta)

        return if_needed(curvature > epsilon(step) ** 0.5 * theta, renewed, self)

    @property
    def middle(self) -> Array:
        """N."""
        steps, mixed = self.products[:_PAIRS, :_PAIRS], self.products[:_PAIRS, _PAIRS:]
        lower = xp.where(self.turns[:, None] > self.turns[None], mixed, 0) / self.theta
        corner = add_diagonal(xp.zeros_like(mixed), -diagonal(mixed))
        halves = xp.hstack([steps / self.theta, lower]), xp.hstack([lower.T, corner])
        return add_diagonal(xp.vstack([*halves]), xp.tile(self.turns == 0, 2).astype(mixed.dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class LimitedMemory(Derivatives):
    """J is that of `linear`, whose own W is zero. W is weight · stretch · B · stretch."""

    linear: Derivatives
    pairs: Pairs | None
    stretch: Array
    weight: Array

    def least_regularisation(self, eps: float) -> float:
        return eps**0.75

    def jacobian_times(self, move: Array) -> Array:
        return self.linear.jacobian_times(move)

    def transpose_times(self, y: Array) -> Array:
        return self.linear.transpose_times(y)

    def row_norms(self, size: Array) -> Array:
        return self.linear.row_norms(size)

    def hessian_times(self, move: Array) -> Array:
        product = self.hessian_diagonal() * move
        if self.pairs is None:
            return product
        weights = _solved(self.pairs.middle, matmul(self.pairs.rows, self.stretch * move))
        return product - self.weight * self.stretch * matmul(weights, self.pairs.rows)

    def hessian_diagonal(self) -> Array:
        """Without the low rank."""
        return self.weight * (1 if self.pairs is None else self.pairs.theta) * self.stretch**2

    @property
    def absolute(self) -> "LimitedMemory":
        theta = 1 if self.pairs is None else self.pairs.theta
        return LimitedMemory(self.linear.absolute, None, self.stretch, self.weight * theta)

    def scaled(self, hessian: Array, rows: Array) -> "LimitedMemory":
        linear = self.linear.scaled(hessian, rows)
        return LimitedMemory(linear, self.pairs, self.stretch, hessian * self.weight)

    def sized(self, size: Array) -> "LimitedMemory":
        return LimitedMemory(self.linear.sized(size), self.pairs, size * self.stretch, self.weight)

    def system(self, extra: Array, regularisation: Array) -> System:
        return _Woodbury(self, self.linear.system(extra + self.hessian_diagonal(), regularisation))

    def inverse(self, extra: Array, regularisation: Array) -> Solve:
        raise TypeError("A quasi-Newton matrix is too rough for the derivatives of a solution.")


class _Woodbury(System):
    """A factor is that of the `base`, its solutions for the rows of P, and the capacitance."""

    def __init__(self, derivatives: LimitedMemory, base: System) -> None:
        assert derivatives.pairs is not None
        self.base, self.rows = base, derivatives.pairs.rows * derivatives.stretch[None]
        self.middle = derivatives.pairs.middle / derivatives.weight
        self.none = xp.zeros_like(derivatives.jacobian_times(derivatives.stretch))

    def diagonal(self) -> Array:
        return self.base.diagonal()

    def blank(self) -> Any:
        bottoms = xp.broadcast_to(self.none, (len(self.rows), self.none.size))
        return self.base.blank(), self.rows, bottoms, self.middle

    def factor(self, delta: Array) -> Any:
        factor = self.base.factor(delta)
        if isinstance(self.base, _Schur):
            tops, bottoms = self.base.solve(factor, self.rows, self.none[None])
        else:
            tops, bottoms = each(
                lambda row: self.base.solve(factor, row, self.none), self.rows, delta
            )
        return factor, tops, bottoms, self.middle - matmul(self.rows, tops.T)

    def solve(self, factor: Any, top: Array, bottom: Array) -> tuple[Array, Array]:
        base, tops, bottoms, capacitance = factor
        move, dy = self.base.solve(base, top, bottom)
        weights = _solved(capacitance, matmul(self.rows, move))
        return move + matmul(weights, tops), dy + matmul(weights, bottoms)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class FewRows(Derivatives):
    """A Jacobian of a few full rows, with W = 0."""

    rows: Array

    def jacobian_times(self, move: Array) -> Array:
        return matmul(self.rows, move)

    def transpose_times(self, y: Array) -> Array:
        return matmul(y, self.rows)

    def hessian_times(self, move: Array) -> Array:
        return xp.zeros_like(move)

    def hessian_diagonal(self) -> Array:
        return xp.zeros(self.rows.shape[1], self.rows.dtype)

    def row_norms(self, size: Array) -> Array:
        return (xp.abs(self.rows) * size[None]).max(axis=1)

    def scaled(self, hessian: Array, rows: Array) -> "FewRows":
        return FewRows(rows[:, None] * self.rows)

    def sized(self, size: Array) -> "FewRows":
        return FewRows(xp.where(size[None] > 0, size[None] * self.rows, 0))

    def system(self, extra: Array, regularisation: Array) -> System:
        return _Schur(self.rows, extra, regularisation)

    def inverse(self, extra: Array, regularisation: Array) -> Solve:
        system = self.system(extra, regularisation)
        factor = system.factor(xp.zeros_like(extra[0]))
        return lambda rhs: xp.concatenate(system.solve(factor, *jnp.split(rhs, [extra.size])))


class _Schur(System):
    """Eliminates the variables, whose block is diagonal. It solves for a stack of sides too."""

    def __init__(self, rows: Array, extra: Array, regularisation: Array) -> None:
        self.rows, self.extra, self.regularisation = rows, extra, regularisation

    def diagonal(self) -> Array:
        return self.extra

    def blank(self) -> Any:
        return self.extra, xp.outer(self.regularisation, self.regularisation)

    def factor(self, delta: Array) -> Any:
        inverse = 1 / (self.extra + delta)
        schur = gram(self.rows, inverse)
        # Raised by its rounding error, the matrix of redundant rows is definite.
        shift = self.regularisation + len(schur) * epsilon(schur) * diagonal(schur)
        return inverse, cholesky(add_diagonal(schur, shift)) if len(schur) else schur

    def solve(self, factor: Any, top: Array, bottom: Array) -> tuple[Array, Array]:
        inverse = factor[0].reshape((1,) * (top.ndim - 1) + (-1,))
        move = inverse * top
        dy = matmul(move, self.rows.T) - bottom
        if not len(self.rows):
            return move, dy
        solve = functools.partial(cholesky_solve, factor[1])
        dy = solve(dy) if top.ndim == 1 else each(solve, dy, dy)
        return move - inverse * matmul(dy, self.rows), dy


def _solved(matrix: Array, rhs: Array) -> Array:
    """NaN, and no error, if it is singular."""
    if is_jax(matrix, rhs):
        return jnp.linalg.solve(matrix, rhs)
    try:
        return np.linalg.solve(matrix, rhs)
    except np.linalg.LinAlgError:
        return rhs * np.nan
