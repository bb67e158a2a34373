"""Evtushenko's flows for the linear program min c·x subject to Ax = b and x ≥ 0.

`A` may be dense, a SciPy sparse matrix or a JAX `BCOO`. Explicit steps, which are `Euler` and
`Adaptive(solver=diffrax.Tsit5())`, only multiply by it, at a cost linear in its nonzeros. For an
accurate answer to a general linear program, use `flowopt.linprog`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO
from numpy.typing import ArrayLike

from ._checks import is_traced, number_field, require_parameter
from ._drivers.solve import solve
from ._flows.base import Parameters
from ._flows.max_min import MaxMinFlow
from ._model.model import Values
from ._model.problem import Problem
from ._solution import Solution
from ._stepping.base import Stepping
from .schedules import Number

__all__ = ["dual", "primal"]

_Matrix = np.ndarray | Array | BCOO


def primal(
    c: ArrayLike,
    A: ArrayLike | scipy.sparse.sparray | BCOO,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    stepping: Stepping | None = None,
    *,
    T: Number = 1e3,
    radius: Number | None = None,
    **options: Any,
) -> Solution:
    """Follow the max-min flow for the program min c·x subject to Ax = b and x ≥ 0.

        ẋ = -c - τ[Aᵀ(Ax - b) - x₋],    τ̇ = (T - τ)S,    S = (‖Ax - b‖² + ‖x₋‖²)/2

    This is equation (31) of Evtushenko, Simplified Variants of Penalty Function Methods (1975).

    Args:
        c: The vector of costs.
        A: The constraints' matrix, dense or sparse.
        b: The vector of right-hand sides.
        x0: The start. By default zero.
        stepping: `Adaptive`, which is the default, or `Euler`.
        T: The cap on τ. The flow ends O(1/T) from a solution.
        radius: A bound on the length of (y, c - Aᵀy), for a dual solution y. With it, the
            solution's `upper_bound` is P + radius²/2τ at every point, where P = c·x + τS.
        **options: Arguments of `solve`, such as `t1`, `max_steps` and `save`.

    Returns:
        The solution. At rest its `lower_bound` is min P.

    Raises:
        ValueError: If the shapes of `c`, `A` and `b` do not match, `T` is not positive, `radius` is
            negative, or `solve` refuses an argument.

    Example:
        >>> sol = fo.lp.primal([1, 2], [[1, 1]], [1])
        >>> print(sol.status, f"{sol.objective:.2f}")
        PENALTY_LIMIT 1.00
    """
    c, A, b = _read_program(c, A, b)
    problem = Problem(_cost, eq=_primal_residual, bounds=(0.0, None))
    x0 = np.zeros(c.shape, c.dtype) if x0 is None else x0
    return solve(problem, x0, _LinearFlow(T, radius), stepping, args=(c, A, b), **options)


def dual(
    c: ArrayLike,
    A: ArrayLike | scipy.sparse.sparray | BCOO,
    b: ArrayLike,
    y0: ArrayLike | None = None,
    stepping: Stepping | None = None,
    *,
    T: Number = 1e3,
    radius: Number | None = None,
    **options: Any,
) -> Solution:
    """Follow the max-min flow for the dual program, max b·y subject to w = c - Aᵀy ≥ 0.

        ẏ = b - sAw₋,    ṡ = (T - s)‖w₋‖²/2

    This is equation (32) of Evtushenko, Simplified Variants of Penalty Function Methods (1975).

    Args:
        c: The primal program's vector of costs.
        A: Its constraints' matrix, dense or sparse.
        b: Its vector of right-hand sides.
        y0: The start. By default zero.
        stepping: `Adaptive`, which is the default, or `Euler`.
        T: The cap on s. The flow ends O(1/T) from a solution.
        radius: A bound on the length of a primal solution. With it, the solution's `lower_bound` is
            W - radius²/2s at every point, where W = b·y - s‖w₋‖²/2.
        **options: Arguments of `solve`, such as `t1`, `max_steps` and `save`.

    Returns:
        The solution. Its `x` is y, its parameter `"tau"` is s, and its inequality multipliers
            estimate the primal solution. At rest its `upper_bound` is max W.

    Raises:
        ValueError: If the shapes of `c`, `A` and `b` do not match, `T` is not positive, `radius` is
            negative, or `solve` refuses an argument.

    Example:
        >>> sol = fo.lp.dual([1, 2], [[1, 1]], [1])
        >>> print(sol.x.round(2), sol.multipliers.ineq.round(2))
        [1.] [1. 0.]
    """
    c, A, b = _read_program(c, A, b)
    problem = Problem(_dual_objective, ineq=_dual_inequalities, maximize=True)
    y0 = np.zeros(b.shape, c.dtype) if y0 is None else y0
    return solve(problem, y0, _LinearFlow(T, radius), stepping, args=(c, A, b), **options)


class _LinearFlow(MaxMinFlow):
    """The max-min flow, with the second bound on the optimum that a `radius` gives."""

    radius: Number | None = number_field()

    def __init__(self, T: Number, radius: Number | None) -> None:
        super().__init__(T)
        if radius is not None:
            require_parameter("radius", radius, "a finite number, at least 0", lambda r: r >= 0)
        self.radius = radius

    def _optimal_value_bounds(
        self, values: Values, p: Parameters, is_stationary: Array
    ) -> tuple[Array, float | Array]:
        lower, upper = super()._optimal_value_bounds(values, p, is_stationary)
        if self.radius is None:
            return lower, upper
        gap = jnp.where(p["tau"] > 0, self.radius**2 / (2 * p["tau"]), jnp.inf)
        return lower, self.merit(*values, p) + gap


def _cost(x: Array, c: Array, A: _Matrix, b: Array) -> Array:
    return jnp.sum(c * x)


def _primal_residual(x: Array, c: Array, A: _Matrix, b: Array) -> Array:
    return A @ x - b


def _dual_objective(y: Array, c: Array, A: _Matrix, b: Array) -> Array:
    return jnp.sum(b * y)


def _dual_inequalities(y: Array, c: Array, A: _Matrix, b: Array) -> Array:
    return y @ A - c


def _read_program(c: Any, A: Any, b: Any) -> tuple[Any, Any, Any]:
    """Return `c`, `A` and `b` as floats, with a sparse `A` as a `BCOO`, and check their shapes."""

    def floats(value: ArrayLike) -> np.ndarray | Array:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        return array if array.dtype.kind == "f" else array.astype(float)

    c, b = floats(c), floats(b)
    if scipy.sparse.issparse(A):
        A = BCOO.from_scipy_sparse(A.astype(c.dtype))
    elif not isinstance(A, BCOO):
        A = floats(A)
    if c.ndim != 1 or b.ndim != 1 or A.shape != (b.size, c.size):
        raise ValueError(
            f"`A` must have a row for each entry of the vector `b` and a column for each of `c`, "
            f"but the shapes are A {A.shape}, b {b.shape} and c {c.shape}."
        )
    return c, A, b
