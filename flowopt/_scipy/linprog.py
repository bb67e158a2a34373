"""The function `linprog`, with SciPy's arguments and result."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO
from numpy.typing import ArrayLike

from .._drivers.solve import read_request, solve
from .._execute.host import solve_model
from .._execute.watch import Monitor
from .._flows.base import Flow
from .._model.problem import Problem
from .._solution import Solution
from .._stepping.base import Stepping
from .._termination.status import Status
from .bounds import finite_sides, read_bounds
from .constraints import warn_unsupported
from .given import ConstraintRows, OracleFunctions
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
    c: ArrayLike,
    A_ub: ArrayLike | scipy.sparse.sparray | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | scipy.sparse.sparray | None = None,
    b_eq: ArrayLike | None = None,
    bounds: Any = (0, None),
    method: str | None = None,
    callback: Callable[..., object] | None = None,
    options: dict[str, Any] | None = None,
    x0: ArrayLike | None = None,
    integrality: ArrayLike | None = None,
    *,
    flow: Flow | None = None,
    stepping: Stepping | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> "OptimizeResult":
    """Solve a linear program in float64, with the arguments and result of SciPy's `linprog`.

        minimise c @ x    subject to    A_ub @ x <= b_ub,    A_eq @ x == b_eq,    and bounds

    With the default flow it compiles nothing, and uses the matrices' sparsity.

    Args:
        c: The vector of costs.
        A_ub: The inequalities' matrix, dense or sparse.
        b_ub: The inequalities' right-hand sides.
        A_eq: The equalities' matrix, dense or sparse.
        b_eq: The equalities' right-hand sides.
        bounds: A `(min, max)` pair for each variable or one for all, with `None` for no bound; or a
            `Bounds`. By default x ≥ 0.
        method: Ignored, with an `OptimizeWarning`.
        callback: Ignored, with an `OptimizeWarning`.
        options: Only `maxiter`, which overrides `max_steps`. Any other draws an `OptimizeWarning`.
        x0: The start. By default zero.
        integrality: `None` or zeros, since integer variables are not supported.
        flow: The method. By default `PrimalDualFlow()`.
        stepping: How the flow is advanced. By default the flow's own choice.
        tol: The bound on the KKT residuals, with the default of `solve`.
        max_steps: The limit on the steps, with the default of `solve`.

    Returns:
        An `OptimizeResult` with SciPy's fields and status codes. Its `solution` is flowopt's own.

    Raises:
        TypeError: If the data are complex, or an argument of `solve` has the wrong type.
        ValueError: If the shapes do not match, the data are not finite, or `integrality` asks for
            an integer variable.

    Example:
        >>> result = fo.linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], bounds=(0, 3))
        >>> print(result.status, result.x.round(3))
        0 [1. 3.]
    """
    from scipy.optimize import OptimizeResult

    if np.any(integrality):
        raise ValueError("`integrality` is not supported. Use `scipy.optimize.milp`.")
    ignored: dict[str, Any] = {"method": method, "callback": callback} | (options or {})
    max_steps = ignored.pop("maxiter", max_steps)
    for name, value in ignored.items():
        if value is not None:
            warn_unsupported(f"`{name}={value!r}`")
    c = np.atleast_1d(np.squeeze(_read_finite("c", c)))
    if c.ndim != 1 or not c.size:
        raise ValueError(f"`c` must be a vector with an entry for each variable, but is {c.shape}.")
    A_ub, b_ub = _read_rows("ub", A_ub, b_ub, c.size)
    A_eq, b_eq = _read_rows("eq", A_eq, b_eq, c.size)
    no_bounds = bounds is None or np.array_equal(bounds, []) or np.array_equal(bounds, [[]])
    lower, upper = read_bounds((0, None) if no_bounds else bounds, c.size, allows_column=True)
    x0 = np.zeros(c.size) if x0 is None else _read_finite("x0", x0)
    if x0.shape != c.shape:
        raise ValueError(f"`x0` must have the shape of `c`, {c.shape}, but has {x0.shape}.")

    solution, status, steps = None, 2, 0
    message = "The problem is infeasible: a lower bound is above its upper bound."
    if np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        problem = Problem(_cost, _equalities, _inequalities, finite_sides(lower, upper))
        with jax.enable_x64(True):
            arrays = c, A_ub, b_ub, A_eq, b_eq
            solution = _solve(problem, x0, flow, stepping, arrays, tol, max_steps)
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
    problem: Problem,
    x0: np.ndarray,
    flow: Flow | None,
    stepping: Stepping | None,
    arrays: tuple[Matrix, ...],
    tol: float | None,
    steps: int | None,
) -> Solution:
    """Solve from the matrices themselves if the stepping runs in NumPy, or else through JAX."""
    request = read_request(problem, x0, flow, stepping, (), tol, None, steps, False, None)
    if not request.traits.is_default_solver:
        args = tuple(BCOO.from_scipy_sparse(a) if scipy.sparse.issparse(a) else a for a in arrays)
        solution = solve(problem, x0, flow, stepping, args=args, tol=tol, max_steps=steps)
        return jax.tree.map(np.array, solution)
    c, A_ub, b_ub, A_eq, b_eq = arrays
    low = np.concatenate([b_eq, np.full_like(b_ub, -np.inf)])
    rows = ConstraintRows.between(low, np.concatenate([b_eq, b_ub]))
    functions = OracleFunctions([Linear(c[None]), Linear(A_eq), Linear(A_ub)], rows)
    return solve_model(request, *functions.model(x0, problem.bounds), Monitor(progress=None))


def _cost(x: Array, c: Array, *_: Array) -> Array:
    return c @ x


def _inequalities(x: Array, c: Array, A_ub: Array, b_ub: Array, *_: Array) -> Array:
    return A_ub @ x - b_ub


def _equalities(x: Array, c: Array, A_ub: Array, b_ub: Array, A_eq: Array, b_eq: Array) -> Array:
    return A_eq @ x - b_eq


def _read_finite(name: str, value: Any, read: Callable[[Any, str], Matrix] = dense) -> Matrix:
    """Convert the argument `name` by `read`, and refuse it unless it is finite."""
    array = read(value, f"`{name}`")
    if not np.isfinite(array.data if scipy.sparse.issparse(array) else array).all():
        raise ValueError(f"`{name}` holds an infinity, a NaN or None. Give finite numbers.")
    return array


def _read_rows(kind: str, A: Any, b: Any, size: int) -> tuple[Matrix, np.ndarray]:
    """Return the matrix and the right-hand sides of the constraints of one `kind`, checked."""
    A = np.zeros((0, size)) if A is None else _read_finite(f"A_{kind}", A, as_matrix)
    b = np.zeros(0) if b is None else np.atleast_1d(np.squeeze(_read_finite(f"b_{kind}", b)))
    if b.ndim != 1 or A.shape != (b.size, size):
        raise ValueError(
            f"`A_{kind}` must have a row for each of the {b.size} entries of `b_{kind}` and a "
            f"column for each of the {size} of `c`, but its shape is {A.shape}."
            + " Transpose it."
            * (A.shape == (size, b.size))
        )
    return A, b
