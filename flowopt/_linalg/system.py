"""A Jacobian J and a Hessian W at a point, and the Newton systems made from them."""

import abc
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Array, kept_on_host, while_loop, xp
from .arrays import all_finite, epsilon, matmul, sized
from .dense import (
    Factor,
    Solve,
    add_diagonal,
    cholesky,
    cholesky_solve,
    diagonal,
    gram,
    lu_solver,
    mirrored,
)

# Each inertia correction δ that fails is multiplied by this, as in IPOPT.
_DELTA_GROWTH = 8


class System(abc.ABC):
    """[[W + diag(extra) + δI, Jᵀ], [J, -diag(regularisation)]], for various δ."""

    @abc.abstractmethod
    def diagonal(self) -> Array:
        """Of the matrix in the variables that is factored; it shows the size of the rounding."""

    @abc.abstractmethod
    def blank(self) -> Any:
        """Return arrays that are shaped like the entries of a factor."""

    @abc.abstractmethod
    def factor(self, delta: Array) -> Factor:
        """Factor the matrix with this inertia correction. The flag says that it is a minimum's."""

    @abc.abstractmethod
    def solve(self, factor: Factor, top: Array, bottom: Array) -> tuple[Array, Array]:
        """Return the two parts of the solution. The first is NaN if the factorisation failed."""


class Derivatives(abc.ABC):
    """J and W."""

    def least_regularisation(self, eps: float) -> float:
        """The smallest at which a `system` keeps enough digits for an ordinary step."""
        return eps**0.5

    def least_flatness(self, eps: float) -> float:
        """A shift of W that stands far above the rounding in `inverse`."""
        return eps**0.6

    @abc.abstractmethod
    def jacobian_times(self, move: Array) -> Array:
        """J move."""

    @abc.abstractmethod
    def transpose_times(self, y: Array) -> Array:
        """Jᵀy."""

    @abc.abstractmethod
    def hessian_times(self, move: Array) -> Array:
        """W move."""

    @kept_on_host
    def absolute(self) -> Self:
        """|J| and |W|, whose products bound the terms of those of J and W."""
        return jax.tree.map(abs, self)

    @abc.abstractmethod
    def row_norms(self, size: Array) -> Array:
        """The largest magnitude in each row of J, per `size` of each variable."""

    @abc.abstractmethod
    def scaled(self, hessian: Array, rows: Array) -> Self:
        """With W, and each row of J, multiplied."""

    @abc.abstractmethod
    def sized(self, size: Array) -> Self:
        """With each variable measured in its size. Where that is zero they need not be finite."""

    @abc.abstractmethod
    def hessian_diagonal(self) -> Array:
        """The diagonal of W."""

    @abc.abstractmethod
    def system(self, extra: Array, regularisation: Array) -> System: ...

    @abc.abstractmethod
    def inverse(self, extra: Array, regularisation: Array) -> Solve:
        """Nearly solve that system in a program, with both parts in one vector."""


class Condensed(System):
    """Eliminates the multipliers, and factors W + diag(extra) + Jᵀ diag(1/regularisation) J.

    That needs no pivoting, and succeeds just when the inertia is right.
    """

    def __init__(self, derivatives: Derivatives, stiffness: Array, entries: Array) -> None:
        self.derivatives, self.stiffness, self.entries = derivatives, stiffness, entries
        # Raised by its rounding error, a matrix that is only singular needs no δ.
        self.rounding = 2 * epsilon(entries) * xp.abs(self.diagonal()) + epsilon(entries) ** 3

    def diagonal(self) -> Array:
        return diagonal(self.entries)

    def blank(self) -> Array:
        return self.entries

    def factor(self, delta: Array) -> Factor:
        return cholesky(add_diagonal(self.entries, self.rounding + delta))

    def substitute(self, factor: Factor, rhs: Array) -> Array:
        return cholesky_solve(factor, rhs)

    def solve(self, factor: Factor, top: Array, bottom: Array) -> tuple[Array, Array]:
        return self.solve_by(self.substitute, factor, top, bottom)

    def solve_by(self, invert: Any, matrix: Any, top: Array, bottom: Array) -> tuple[Array, Array]:
        move = invert(matrix, top + self.derivatives.transpose_times(self.stiffness * bottom))
        return move, self.stiffness * (self.derivatives.jacobian_times(move) - bottom)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Dense(Derivatives):
    transposed: Array
    hessian: Array

    def sized(self, size: Array) -> "Dense":
        hessian = sized(size[None], sized(size[:, None], self.hessian))
        return Dense(sized(size[:, None], self.transposed), mirrored(hessian))

    def jacobian_times(self, move: Array) -> Array:
        return matmul(move, self.transposed)

    def transpose_times(self, y: Array) -> Array:
        return matmul(self.transposed, y)

    def hessian_times(self, move: Array) -> Array:
        return matmul(self.hessian, move)

    def row_norms(self, size: Array) -> Array:
        return (xp.abs(self.transposed) * size[:, None]).max(axis=0)

    def scaled(self, hessian: Array, rows: Array) -> "Dense":
        return Dense(rows[None] * self.transposed, hessian * self.hessian)

    def system(self, extra: Array, regularisation: Array) -> System:
        stiffness = 1 / regularisation
        entries = add_diagonal(self.hessian + gram(self.transposed, stiffness), extra)
        return Condensed(self, stiffness, entries)

    def hessian_diagonal(self) -> Array:
        return diagonal(self.hessian)

    def inverse(self, extra: Array, regularisation: Array) -> Solve:
        corner = np.zeros((regularisation.size,) * 2, extra.dtype)
        matrix = jnp.block([[self.hessian, self.transposed], [self.transposed.T, corner]])
        return lu_solver(add_diagonal(matrix, xp.concatenate([extra, -regularisation])))


def bounded_solve(
    system: System, top: Array, bottom: Array, first_delta: Array, radius: Any
) -> tuple[Factor, Array, Array, Array, Array]:
    """Return the factor, δ, the two parts of the solution, and whether the inertia was wrong.

    δ is the first of 0, `first_delta` and its growing multiples that makes the inertia
    right and keeps the first part within `radius`.
    """
    # No δ mends a system that is not finite.
    is_finite = all_finite((top, bottom, system.diagonal()))
    most = xp.where(is_finite, float(np.finfo(top.dtype).max) ** 0.5, 0)

    def failed(last: tuple[Array, ...]) -> Array:
        factor, delta, move, *_ = last
        return ~(factor.is_definite & xp.all(xp.abs(move) <= radius)) & (delta < most)

    def attempt(last: tuple[Array, ...]) -> tuple[Factor, Array, Array, Array, Array]:
        before = last[1]
        delta = xp.where(before < 0, 0, xp.where(before == 0, first_delta, _DELTA_GROWTH * before))
        factor = system.factor(delta)
        return factor, delta, *system.solve(factor, top, bottom), last[-1] | ~factor.is_definite

    untried = Factor(system.blank(), np.False_), -xp.ones_like(first_delta), top, bottom
    return while_loop(failed, attempt, (*untried, np.False_))
