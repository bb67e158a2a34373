"""Constraints as SciPy states them."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .oracle import Domain, Linear, Oracle, as_matrix, dense


class Constraint(NamedTuple):
    """The constraint `low <= source.value(x) <= high`, at the index `place` of the user's list."""

    place: int
    source: Oracle | Linear
    low: np.ndarray
    high: np.ndarray


def warn_unsupported(what: str, instead: str = "") -> None:
    """Warn that an argument of SciPy's is ignored, and say what happens `instead`."""
    from scipy.optimize import OptimizeWarning

    message = f"flowopt does not support {what}, and goes on without it. {instead}"
    warnings.warn(message.strip(), OptimizeWarning, stacklevel=3)


def read_constraints(constraints: Any, domain: Domain) -> list[Constraint]:
    """Read SciPy's `constraints` argument into a list, with the linear ones first."""
    if isinstance(constraints, dict) or hasattr(constraints, "lb"):
        constraints = [constraints]
    found = []
    for index, constraint in enumerate(() if constraints is None else constraints):
        name = f"`constraints[{index}]`"
        if np.any(getattr(constraint, "keep_feasible", False)):
            warn_unsupported(f"`keep_feasible` in {name}", "Bounds are always kept.")
        read = _from_dict if isinstance(constraint, dict) else _from_object
        source, low, high = read(name, constraint, domain)
        found.append(Constraint(index, source, *_read_limits(name, low, high, source.size)))
    return sorted(found, key=lambda constraint: isinstance(constraint.source, Oracle))


def is_quasi_newton(hess: object) -> bool:
    """Tell whether `hess` is one of SciPy's quasi-Newton updates, such as `BFGS()` or `SR1()`."""
    from scipy.optimize import HessianUpdateStrategy

    return isinstance(hess, HessianUpdateStrategy)


def read_derivative(
    name: str, derivative: object, *args: object
) -> Callable[[np.ndarray], ArrayLike] | None:
    """Return the user's derivative with its `args` bound, or `None` if it is not a function."""
    if callable(derivative):
        return lambda x: derivative(x, *args)
    is_scheme = isinstance(derivative, str) and derivative in ("2-point", "3-point")
    if not (derivative is None or derivative is False or is_scheme):
        warn_unsupported(f"`{name}={derivative!r}`", "It uses autodiff or real finite differences.")
    return None


def _from_dict(
    name: str, constraint: dict[str, Any], domain: Domain
) -> tuple[Oracle, float, float]:
    """Return the function and the two limits of a constraint given as a dict."""
    kind, args = str(constraint.get("type")).lower(), constraint.get("args", ())
    if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
        raise ValueError(f"{name} needs a `type`, 'eq' or 'ineq', and a function `fun`.")
    for key in constraint.keys() - {"type", "fun", "jac", "args"}:
        warn_unsupported(f"the key {key!r} of {name}")
    value, jac = constraint["fun"], read_derivative("jac", constraint.get("jac"), *args)
    return (
        Oracle(name, domain, lambda x: value(x, *args), jac, None),
        0,
        0 if kind == "eq" else np.inf,
    )


def _from_object(
    name: str, constraint: Any, domain: Domain
) -> tuple[Oracle | Linear, ArrayLike, ArrayLike]:
    """Return the function and the two limits of a `LinearConstraint` or `NonlinearConstraint`."""
    if hasattr(constraint, "A"):
        matrix = as_matrix(constraint.A, f"`A` of {name}")
        if matrix.shape[1] != domain.x0.size:
            raise ValueError(
                f"`A` of {name} must have a column for each entry of `x0`, but its shape is "
                f"{matrix.shape}." + " Transpose it." * (matrix.shape[0] == domain.x0.size)
            )
        return Linear(matrix), constraint.lb, constraint.ub
    if not hasattr(constraint, "fun"):
        raise TypeError(f"{name} must be a dict, a `LinearConstraint` or a `NonlinearConstraint`.")
    for option in ("finite_diff_rel_step", "finite_diff_jac_sparsity"):
        if getattr(constraint, option, None) is not None:
            warn_unsupported(f"`{option}` in {name}")

    # A `hess` that is no function is SciPy's default, a quasi-Newton update.
    hess = constraint.hess if callable(constraint.hess) else None
    oracle = Oracle(name, domain, constraint.fun, read_derivative("jac", constraint.jac), hess)
    return oracle, constraint.lb, constraint.ub


def _read_limits(name: str, low: ArrayLike, high: ArrayLike, count: int) -> np.ndarray:
    """Check a constraint's limits, and return them as two rows of `count` entries."""
    low, high = dense(low, f"`lb` of {name}"), dense(high, f"`ub` of {name}")
    try:
        sides = np.array([np.broadcast_to(side, count) for side in (low, high)])
    except ValueError as error:
        raise ValueError(
            f"`lb` and `ub` of {name} must be scalars or have {count} entries."
        ) from error
    if not np.all(sides[0] <= sides[1]):
        raise ValueError(f"{name} has an `lb` above its `ub`, or a NaN. Correct them.")
    return sides
