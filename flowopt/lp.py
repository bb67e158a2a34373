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

from ._checks import is_traced, number, require_parameter
from ._drivers.solve import solve
from ._flows.base import Parameters
from ._flows.max_min import MaxMinFlow
from ._model.model import Values
from ._model.problem import Problem
from ._solution import Solution
from ._stepping.base import Stepping

__all__ = ["dual", "primal"]


def primal(
    c: Any,
    A: Any,
    b: Any,
    x0: Any = None,
    stepping: Stepping | None = None,
    *,
    T: Any = 1e3,
    radius: Any = None,
    **options: Any,
) -> Solution:
    """ẋ = -c - τ[Aᵀ(Ax - b) - x₋] and τ̇ = (T - τ)S, where S = (‖Ax - b‖² + ‖x₋‖²)/2.

    Equation (31) of Evtushenko, Simplified Variants of Penalty Function Methods (1975). At rest
    the solution's `lower_bound` is min P, for P = c·x + τS.

    Args:
        x0: The start; by default zero.
        stepping, T: As for `MaxMinFlow`.
        radius: A bound on the length of (y*, c - Aᵀy*), for a dual solution y*. With it,
            `upper_bound` is P + radius²/2τ at every point.
        options: Those of `solve`, such as `t1`, `max_steps` and `save`.
    """
    c, A, b = _read_program(c, A, b)
    problem = Problem(_cost, eq=_excess, bounds=(0.0, None))
    x0 = np.zeros(c.shape, c.dtype) if x0 is None else x0
    return solve(problem, x0, _LinearFlow(T, radius), stepping, args=(c, A, b), **options)


def dual(
    c: Any,
    A: Any,
    b: Any,
    y0: Any = None,
    stepping: Stepping | None = None,
    *,
    T: Any = 1e3,
    radius: Any = None,
    **options: Any,
) -> Solution:
    """ẏ = b - sAw₋ and ṡ = (T - s)‖w₋‖²/2, where w = c - Aᵀy; it maximises b·y over w ≥ 0.

    Equation (32) of the same paper. The solution's `x` is y, its parameter `"tau"` is s, and its
    inequality multipliers estimate the primal solution. At rest its `upper_bound` is max W, for
    W = b·y - s‖w₋‖²/2.

    Args:
        radius: A bound on the length of a primal solution. With it, `lower_bound` is
            W - radius²/2s at every point. The other arguments are as for `primal`.
    """
    c, A, b = _read_program(c, A, b)
    problem = Problem(_yield, ineq=_dual_excess, maximize=True)
    y0 = np.zeros(b.shape, c.dtype) if y0 is None else y0
    return solve(problem, y0, _LinearFlow(T, radius), stepping, args=(c, A, b), **options)


class _LinearFlow(MaxMinFlow):
    radius: Any = number()

    def __init__(self, T: Any, radius: Any) -> None:
        super().__init__(T)
        if radius is not None:
            require_parameter("radius", radius, "a finite number, at least 0", lambda r: r >= 0)
        self.radius = radius

    def _bracket(self, values: Values, p: Parameters, resting: Array) -> tuple[Any, Any]:
        lower, upper = super()._bracket(values, p, resting)
        if self.radius is None:
            return lower, upper
        gap = jnp.where(p["tau"] > 0, self.radius**2 / (2 * p["tau"]), jnp.inf)
        return lower, self.merit(*values, p) + gap


def _cost(x: Array, c: Array, A: Any, b: Array) -> Array:
    return jnp.sum(c * x)


def _excess(x: Array, c: Array, A: Any, b: Array) -> Array:
    return A @ x - b


def _yield(y: Array, c: Array, A: Any, b: Array) -> Array:
    return jnp.sum(b * y)


def _dual_excess(y: Array, c: Array, A: Any, b: Array) -> Array:
    return y @ A - c


def _read_program(c: Any, A: Any, b: Any) -> tuple[Any, Any, Any]:
    def floats(value: Any) -> Any:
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
