"""A Jacobian J and a Hessian W at a point, and the Newton systems made from them."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import Array, T, host_cached_property, xp
from .arrays import epsilon, matmul, scale_by_size
from .dense import (
    Factor,
    Solve,
    add_diagonal,
    cholesky,
    cholesky_solve,
    diagonal,
    gram,
    lu_solver,
    mirror_upper,
)


class System(abc.ABC):
    """The Newton matrix [[W + diag(extra) + δI, Jᵀ], [J, -diag(regularisation)]], for any δ."""

    @abc.abstractmethod
    def diagonal(self) -> Array:
        """Return the diagonal of the variables' block as it is factored, to gauge its rounding."""

    @abc.abstractmethod
    def blank(self) -> Any:
        """Return arrays that are shaped like the entries of a factor."""

    @abc.abstractmethod
    def factor(self, delta: Array | float) -> Factor:
        """Factor the matrix with the correction δ, and flag whether its inertia is right.

        δ may also be a vector, with an entry for each variable.

        The inertia is right if it is that of a minimum: one negative eigenvalue for each
        constraint. A sparse system always sets the flag, and `solve` gives NaN if it is wrong.
        """

    @abc.abstractmethod
    def solve(self, factor: Factor, top: Array, bottom: Array) -> tuple[Array, Array]:
        """Return the two parts of the solution. The first is NaN if the factorisation failed."""


class Derivatives(abc.ABC):
    """The constraints' Jacobian J and the Lagrangian's Hessian W, in some form of storage."""

    def least_regularisation(self, eps: float) -> float:
        """Return the least regularisation at which a `system` keeps enough digits for a step."""
        return eps**0.5

    def least_flatness(self, eps: float) -> float:
        """Return a shift of W that stands far above the rounding in `inverse`."""
        return eps**0.6

    @abc.abstractmethod
    def jacobian_times(self, move: Array) -> Array:
        """Return J times `move`."""

    @abc.abstractmethod
    def transpose_times(self, y: Array) -> Array:
        """Return Jᵀy."""

    @abc.abstractmethod
    def hessian_times(self, move: Array) -> Array:
        """Return W times `move`."""

    @host_cached_property
    def absolute(self) -> Self:
        """Return |J| and |W|, whose products bound the terms in products with J and W."""
        return jax.tree.map(abs, self)

    @abc.abstractmethod
    def row_norms(self, size: Array) -> Array:
        """Return the largest magnitude in each row of J diag(size)."""

    @abc.abstractmethod
    def rescale(self, hessian: Array | float, rows: Array) -> Self:
        """Return the derivatives with W multiplied by `hessian`, and the rows of J by `rows`."""

    @abc.abstractmethod
    def scale_by_size(self, size: Array) -> Self:
        """Return the derivatives with each variable measured in units of its `size`.

        Where a size is zero the entries become zero, even if they were not finite.
        """

    @abc.abstractmethod
    def hessian_diagonal(self) -> Array:
        """Return the diagonal of W."""

    @abc.abstractmethod
    def system(self, extra: Array, regularisation: Array) -> System:
        """Return the Newton system with `extra` added to the diagonal of W."""

    @abc.abstractmethod
    def inverse(self, extra: Array, regularisation: Array) -> Solve:
        """Return a JAX function that approximately solves the `system`.

        Its argument and its result each hold the variables' part and then the multipliers'.
        """


class Condensed(System):
    """A Newton system from which the multipliers are eliminated.

    It factors W + diag(extra) + Jᵀ diag(1/regularisation) J. That needs no pivoting, and succeeds
    just when the inertia is right.
    """

    def __init__(self, derivatives: Derivatives, stiffness: Array, entries: Array) -> None:
        self.derivatives, self.stiffness, self.entries = derivatives, stiffness, entries
        # Raised by its rounding error, a matrix that is only singular needs no δ.
        self.rounding = 2 * epsilon(entries) * xp.abs(self.diagonal()) + epsilon(entries) ** 3

    def diagonal(self) -> Array:
        return diagonal(self.entries)

    def blank(self) -> Array:
        return self.entries

    def factor(self, delta: Array | float) -> Factor:
        return cholesky(add_diagonal(self.entries, self.rounding + delta))

    def substitute(self, factor: Factor, rhs: Array) -> Array:
        """Solve the condensed system by forward and back substitution."""
        return cholesky_solve(factor, rhs)

    def solve(self, factor: Factor, top: Array, bottom: Array) -> tuple[Array, Array]:
        return self.solve_by(self.substitute, factor, top, bottom)

    def solve_by(
        self, invert: Callable[[T, Array], Array], matrix: T, top: Array, bottom: Array
    ) -> tuple[Array, Array]:
        """Solve the whole system, where `invert(matrix, rhs)` solves the condensed one."""
        move = invert(matrix, top + self.derivatives.transpose_times(self.stiffness * bottom))
        return move, self.stiffness * (self.derivatives.jacobian_times(move) - bottom)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Dense(Derivatives):
    """Derivatives that are stored as the dense matrices Jᵀ and W."""

    transposed: Array
    hessian: Array

    def scale_by_size(self, size: Array) -> "Dense":
        hessian = scale_by_size(size[None], scale_by_size(size[:, None], self.hessian))
        return Dense(scale_by_size(size[:, None], self.transposed), mirror_upper(hessian))

    def jacobian_times(self, move: Array) -> Array:
        return matmul(move, self.transposed)

    def transpose_times(self, y: Array) -> Array:
        return matmul(self.transposed, y)

    def hessian_times(self, move: Array) -> Array:
        return matmul(self.hessian, move)

    def row_norms(self, size: Array) -> Array:
        return (xp.abs(self.transposed) * size[:, None]).max(axis=0)

    def rescale(self, hessian: Array | float, rows: Array) -> "Dense":
        return Dense(rows[None] * self.transposed, hessian * self.hessian)

    def system(self, extra: Array, regularisation: Array) -> System:
        stiffness = 1 / regularisation
        entries = add_diagonal(self.hessian + gram(self.transposed, stiffness), extra)
        return Condensed(self, stiffness, entries)

    def hessian_diagonal(self) -> Array:
        return diagonal(self.hessian)

    def inverse(self, extra: Array, regularisation: Array) -> Solve:
        corner = cast(Array, np.zeros((regularisation.size,) * 2, extra.dtype))
        matrix = jnp.block([[self.hessian, self.transposed], [self.transposed.T, corner]])
        return lu_solver(add_diagonal(matrix, xp.concatenate([extra, -regularisation])))
