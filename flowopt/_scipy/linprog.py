"""`linprog`."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO

from .._drivers.solve import read_request, solve
from .._execute.host import solve_model
from .._execute.watch import Watch
from .._flows.base import Flow
from .._model.problem import Problem
from .._solution import Solution
from .._stepping.base import Stepping
from .._termination.status import Status
from .bounds import finite_sides, read_bounds
from .constraints import warn_unsupported
from .given import Given, Rows
from .oracle import Linear, Matrix, as_matrix, dense

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_CODES = {
    Status.OPTIMAL: 0,
    Status.MAX_STEPS: 1,
    Status.TIME_REACHED: 1,
    Status.INFEASIBLE: 2,
    Status.UNBOUNDED: 3,
}
_NUMERICAL_DIFFICULTIES = 4


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: Any = None,
    callback: Any = None,
    options: dict[str, Any] | None = None,
    x0: Any = None,
    integrality: Any = None,
    *,
    flow: Flow | None = None,
    stepping: Stepping | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> "OptimizeResult":
    """Minimise c·x subject to `A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and `bounds`, in float64.

    The positional arguments, the result's fields and its status codes are those of
    `scipy.optimize.linprog`; the others are those of `solve`. With the default flow it compiles
    nothing, and uses the matrices' sparsity. The result's `solution` is flowopt's own. Of the
    `options` only `maxiter` is supported; any other, a `method` or a `callback` draws an
    `OptimizeWarning`.
    """
    from scipy.optimize import OptimizeResult

    if np.any(integrality):
        raise ValueError("`integrality` is not supported. Use `scipy.optimize.milp`.")
    ignored = {"method": method, "callback": callback} | (options or {})
    max_steps = ignored.pop("maxiter", max_steps)
    for name, value in ignored.items():
        if value is not None:
            warn_unsupported(f"`{name}={value!r}`")
    c = np.atleast_1d(np.squeeze(_finite("c", c)))
    if c.ndim != 1 or not c.size:
        raise ValueError(f"`c` must be a vector with an entry for each variable, but is {c.shape}.")
    A_ub, b_ub = _read_rows("ub", A_ub, b_ub, c.size)
    A_eq, b_eq = _read_rows("eq", A_eq, b_eq, c.size)
    no_bounds = bounds is None or np.array_equal(bounds, []) or np.array_equal(bounds, [[]])
    lower, upper = read_bounds((0, None) if no_bounds else bounds, c.size, allows_column=True)
    x0 = np.zeros(c.size) if x0 is None else _finite("x0", x0)
    if x0.shape != c.shape:
        raise ValueError(f"`x0` must have the shape of `c`, {c.shape}, but has {x0.shape}.")

    solution, status, steps = None, 2, 0
    message = "The problem is infeasible: a lower bound is above its upper bound."
    if np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        problem = Problem(_cost, _equalities, _inequalities, finite_sides(lower, upper))
        with jax.enable_x64(True):
            program = c, A_ub, b_ub, A_eq, b_eq
            solution = _solve(problem, x0, flow, stepping, program, tol, max_steps)
        status = _CODES.get(solution.status, _NUMERICAL_DIFFICULTIES)
        message, steps = solution.message, int(solution.steps)

    result = OptimizeResult(
        success=status == 0, status=status, message=message, nit=steps, solution=solution
    )
    parts: dict[str, Any] = dict.fromkeys(("ineqlin", "eqlin", "lower", "upper"), (None, None))
    result.update(x=None, fun=None)
    if solution is not None and status not in (2, 3):
        x, y = solution.x, solution.multipliers
        result.update(x=x, fun=float(solution.objective))
        # A marginal is the derivative of the optimum with respect to the right-hand side.
        parts = {
            "ineqlin": (b_ub - A_ub @ x, -y.ineq),
            "eqlin": (b_eq - A_eq @ x, -y.eq),
            "lower": (x - lower, y.lower),
            "upper": (upper - x, -y.upper),
        }
    result.update(slack=parts["ineqlin"][0], con=parts["eqlin"][0])
    for name, (residual, marginals) in parts.items():
        result[name] = OptimizeResult(residual=residual, marginals=marginals)
    return result


def _solve(
    problem: Problem, x0: np.ndarray, flow: Any, stepping: Any, program: Any, tol: Any, steps: Any
) -> Solution:
    request = read_request(problem, x0, flow, stepping, (), tol, None, steps, False, None)
    if not request.traits.is_default_solver:
        args = tuple(BCOO.from_scipy_sparse(a) if scipy.sparse.issparse(a) else a for a in program)
        solution = solve(problem, x0, flow, stepping, args=args, tol=tol, max_steps=steps)
        return jax.tree.map(np.array, solution)
    c, A_ub, b_ub, A_eq, b_eq = program
    low = np.concatenate([b_eq, np.full_like(b_ub, -np.inf)])
    rows = Rows.between(low, np.concatenate([b_eq, b_ub]))
    functions = Given([Linear(c[None]), Linear(A_eq), Linear(A_ub)], rows)
    return solve_model(request, *functions.model(x0, problem.bounds), Watch(progress=None))


def _cost(x: Array, c: Array, *_: Array) -> Array:
    return c @ x


def _inequalities(x: Array, c: Array, A_ub: Array, b_ub: Array, *_: Array) -> Array:
    return A_ub @ x - b_ub


def _equalities(x: Array, c: Array, A_ub: Array, b_ub: Array, A_eq: Array, b_eq: Array) -> Array:
    return A_eq @ x - b_eq


def _finite(name: str, value: Any, read: Any = dense) -> Matrix:
    array = read(value, f"`{name}`")
    if not np.isfinite(array.data if scipy.sparse.issparse(array) else array).all():
        raise ValueError(f"`{name}` holds an infinity, a NaN or None. Give finite numbers.")
    return array


def _read_rows(kind: str, A: Any, b: Any, size: int) -> tuple[Matrix, np.ndarray]:
    A = np.zeros((0, size)) if A is None else _finite(f"A_{kind}", A, as_matrix)
    b = np.zeros(0) if b is None else np.atleast_1d(np.squeeze(_finite(f"b_{kind}", b)))
    if b.ndim != 1 or A.shape != (b.size, size):
        raise ValueError(
            f"`A_{kind}` must have a row for each of the {b.size} entries of `b_{kind}` and a "
            f"column for each of the {size} of `c`, but its shape is {A.shape}."
            + " Transpose it."
            * (A.shape == (size, b.size))
        )
    return A, b
