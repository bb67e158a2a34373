"""A limited-memory BFGS matrix in place of W, and its Newton system.

In the compact form B = D - PᵀN⁻¹P (Byrd, Nocedal and Schnabel, 1994), the Newton matrix is one
with a diagonal W, plus a low rank. Woodbury's formula solves it. P stacks SD and Y.
"""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import TRUE, Array, is_jax, map_and_stack, put_row, xp
from .arrays import epsilon, matmul
from .dense import Factor, Solve, add_diagonal, cholesky, cholesky_solve, diagonal, gram
from .system import Derivatives, System


class SecantPairs(NamedTuple):
    """The secant pairs of L-BFGS: the latest steps S, and the changes Y in the gradient.

    Attributes:
        mixed: SYᵀ, wherever the step is no older than the change.
        order: The order in which the pairs came, from 1 on. Rows with 0 are not in use.
        initial: The diagonal D that the pairs update.
    """

    steps: Array
    changes: Array
    mixed: Array
    order: Array
    initial: Array

    @classmethod
    def none(cls, count: int, initial: Array) -> "SecantPairs":
        """Return empty storage for `count` pairs."""
        library = jnp if is_jax(initial) else np
        sizes = initial.size, initial.size, count
        steps, changes, mixed = (library.zeros((count, n), initial.dtype) for n in sizes)
        return cls(steps, changes, mixed, library.zeros(count, np.int32), initial)

    def after(self, step: Array, change: Array, initial: Array) -> "SecantPairs":
        """Return the pairs with the oldest replaced by `(step, change)`, and with a new D.

        The new pair must have positive curvature, or be zero, which only drops the oldest.
        """
        # With sᵀy = 1 the rows of N are of like size.
        length, oldest = xp.sqrt(xp.sum(step * change)), xp.argmin(self.order)
        step, change = (part / xp.where(length > 0, length, 1) for part in (step, change))
        steps, changes = put_row(self.steps, oldest, step), put_row(self.changes, oldest, change)
        mixed = put_row(self.mixed, oldest, matmul(changes, step))
        order = put_row(self.order, oldest, (self.order.max() + 1) * (length > 0))
        return SecantPairs(steps, changes, mixed, order, initial)

    def middle(self, steps: Array, mixed: Array, changes: Array) -> Array:
        """Assemble the middle matrix N of the compact form, or a modified copy of it.

        `steps` is the top left block, which is SDSᵀ in N itself. `mixed` is subtracted from
        the off-diagonal blocks, and `changes` from the bottom right one.
        """
        lower = xp.where(self.order[:, None] > self.order[None], self.mixed, 0) - mixed
        corner = add_diagonal(-changes, -diagonal(self.mixed))
        return xp.vstack([xp.hstack([steps, lower]), xp.hstack([lower.T, corner])])

    def solve(self, matrix: Array, rhs: Array) -> Array:
        """Solve a system that is laid out like N, in the rows that are in use."""
        used = xp.tile(self.order > 0, 2)
        matrix = xp.where(used[:, None] & used[None], matrix, np.eye(used.size, dtype=rhs.dtype))
        return _solve_or_nan(matrix, xp.where(used, rhs, 0))

    def project(self, vector: Array) -> Array:
        """Return P times `vector`."""
        parts = matmul(self.steps, self.initial * vector), matmul(self.changes, vector)
        return xp.concatenate(parts)

    def combine(self, weights: Array) -> Array:
        """Return Pᵀ times `weights`."""
        first, second = xp.split(weights, 2)
        return self.initial * matmul(first, self.steps) + matmul(second, self.changes)

    def times(self, vector: Array) -> Array:
        """Return B times `vector`."""
        zero = xp.zeros_like(self.mixed)
        middle = self.middle(gram(self.steps, self.initial), zero, zero)
        return self.initial * vector - self.combine(self.solve(middle, self.project(vector)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class LimitedMemory(Derivatives):
    """Derivatives with an exact J and an L-BFGS matrix B in place of W.

    J is that of `linear`, whose own W is zero. W is weight · stretch · B · stretch.

    Only the `system` has all of B. The products serve as scales, for which D is enough.
    """

    linear: Derivatives
    pairs: SecantPairs | None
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
        return self.hessian_diagonal() * move

    def hessian_diagonal(self) -> Array:
        return self.weight * (0 if self.pairs is None else self.pairs.initial) * self.stretch**2

    @property
    def absolute(self) -> "LimitedMemory":
        return dataclasses.replace(self, linear=self.linear.absolute)

    def rescale(self, hessian: Array | float, rows: Array) -> "LimitedMemory":
        linear = self.linear.rescale(hessian, rows)
        return LimitedMemory(linear, self.pairs, self.stretch, hessian * self.weight)

    def scale_by_size(self, size: Array) -> "LimitedMemory":
        return LimitedMemory(
            self.linear.scale_by_size(size), self.pairs, size * self.stretch, self.weight
        )

    def system(self, extra: Array, regularisation: Array) -> System:
        return _Woodbury(self, extra, regularisation)

    def inverse(self, extra: Array, regularisation: Array) -> Solve:
        raise TypeError("A quasi-Newton matrix is too rough for the derivatives of a solution.")


class _Woodbury(System):
    """The Newton system of an L-BFGS matrix, solved by Woodbury's formula.

    Its factor holds that of the `base` system, which has D for W, and the capacitance matrix.
    """

    def __init__(self, derivatives: LimitedMemory, extra: Array, regularisation: Array) -> None:
        assert derivatives.pairs is not None
        self.at, self.pairs, self.extra = derivatives, derivatives.pairs, extra
        self.own, self.none = derivatives.hessian_diagonal(), xp.zeros_like(regularisation)
        self.base = derivatives.linear.system(extra + self.own, regularisation)

    def diagonal(self) -> Array:
        return self.base.diagonal()

    def blank(self) -> tuple[object, Array]:
        return self.base.blank(), xp.tile(self.pairs.mixed, (2, 2))

    def factor(self, delta: Array | float) -> Factor:
        (steps, changes, _, _, initial), at = self.pairs, self.at
        factor, total = self.base.factor(delta), self.own + self.extra + delta
        # The two parts of the diagonal are formed apart, since either may be lost in their sum.
        capacitance = self.pairs.middle(
            gram(steps, initial * (self.extra + delta) / total),
            matmul(steps * (self.own / total)[None], changes.T),
            gram(changes, at.weight * at.stretch**2 / total),
        )
        if self.none.size:
            capacitance += at.weight * self._constraint_term(factor, total, delta)
        return Factor((factor.entries, capacitance), factor.is_definite)

    def _constraint_term(self, factor: Factor, total: Array, like: Array | float) -> Array:
        """Return the term that the constraints take away from P diag(1 / total) Pᵀ."""
        (steps, changes, _, _, initial), stretch = self.pairs, self.at.stretch
        if isinstance(self.base, _Schur):
            rows = self.base.rows * (stretch / total)[None]
            images = xp.vstack([matmul(steps, (rows * initial[None]).T), matmul(changes, rows.T)])
            solved = map_and_stack(
                functools.partial(cholesky_solve, self.base.complement(factor)), images, like
            )
            return matmul(images, solved.T)

        def both(row: Array) -> tuple[Array, Array]:
            """Return J times one row of P over `total`, and the multipliers that solve for it."""
            image = self.at.jacobian_times(stretch * row / total)
            return image, self.base.solve(factor, stretch * row, self.none)[1]

        images, solved = map_and_stack(both, xp.vstack([steps * initial[None], changes]), like)
        return matmul(images, solved.T)

    def solve(self, factor: Factor, top: Array, bottom: Array) -> tuple[Array, Array]:
        (entries, capacitance), stretch = factor.entries, self.at.stretch
        base = Factor(entries, factor.is_definite)
        move, _ = self.base.solve(base, top, bottom)
        weights = self.at.weight * self.pairs.solve(capacitance, self.pairs.project(stretch * move))
        return self.base.solve(base, top + stretch * self.pairs.combine(weights), bottom)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class FewRows(Derivatives):
    """Derivatives with a Jacobian of a few dense rows, and W = 0."""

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

    def rescale(self, hessian: Array | float, rows: Array) -> "FewRows":
        return FewRows(rows[:, None] * self.rows)

    def scale_by_size(self, size: Array) -> "FewRows":
        return FewRows(xp.where(size[None] > 0, size[None] * self.rows, 0))

    def system(self, extra: Array, regularisation: Array) -> System:
        return _Schur(self.rows, extra, regularisation)

    def inverse(self, extra: Array, regularisation: Array) -> Solve:
        system = self.system(extra, regularisation)
        factor = system.factor(xp.zeros_like(extra[0]))
        return lambda rhs: xp.concatenate(system.solve(factor, *jnp.split(rhs, [extra.size])))


class _Schur(System):
    """A Newton system whose block of variables is diagonal, solved by its Schur complement."""

    def __init__(self, rows: Array, extra: Array, regularisation: Array) -> None:
        self.rows, self.extra, self.regularisation = rows, extra, regularisation

    def diagonal(self) -> Array:
        return self.extra

    def blank(self) -> tuple[Array, Array]:
        return self.extra, xp.outer(self.regularisation, self.regularisation)

    def factor(self, delta: Array | float) -> Factor:
        inverse = 1 / (self.extra + delta)
        schur = gram(self.rows, inverse)
        # Raised by its rounding error, the matrix of redundant rows is definite.
        shift = self.regularisation + len(schur) * epsilon(schur) * diagonal(schur)
        found = cholesky(add_diagonal(schur, shift)) if len(schur) else Factor(schur, TRUE)
        return Factor((inverse, found.entries), found.is_definite)

    @staticmethod
    def complement(factor: Factor) -> Factor:
        """Return the factor of the Schur complement alone."""
        return Factor(factor.entries[1], factor.is_definite)

    def solve(self, factor: Factor, top: Array, bottom: Array) -> tuple[Array, Array]:
        inverse, schur = factor.entries[0], self.complement(factor)
        if not len(self.rows):
            return inverse * top, bottom
        dy = cholesky_solve(schur, matmul(self.rows, inverse * top) - bottom)
        return factor.guard(inverse * (top - matmul(dy, self.rows))), dy


def _solve_or_nan(matrix: Array, rhs: Array) -> Array:
    """Solve a dense system. If it is singular, return NaN and raise no error."""
    if is_jax(matrix, rhs):
        return jnp.linalg.solve(matrix, rhs)
    try:
        return cast(Array, np.linalg.solve(matrix, rhs))
    except np.linalg.LinAlgError:
        return rhs * np.nan
