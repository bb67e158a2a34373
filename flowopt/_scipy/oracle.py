"""A user's function with two derivatives, evaluated on the host by the best means at hand."""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

_EPS = float(np.finfo(np.float64).eps)
Function = Callable[[np.ndarray], Any]


class Domain(NamedTuple):
    """The bounds, and a start within them."""

    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray


class Oracle:
    """`oracle(order, x)` is the vector of values, their Jacobian, or the stack of their Hessians.

    The derivatives are the user's if given, else JAX's if it can trace the function, and else
    finite differences.
    """

    def __init__(
        self,
        name: str,
        domain: Domain,
        value: Function,
        jac: Function | None,
        hess: Function | None,
    ) -> None:
        self.name, self.domain = name, domain
        self.calls: collections.Counter[int] = collections.Counter()
        self._given = [value, jac, hess]
        self._recent: list[dict[bytes, np.ndarray]] = [{}, {}, {}]
        self.size = -1
        self.size = self(0, domain.x0).size
        if jac is None and (traced := _traceable(value, domain.x0)) is not None:
            derived = traced, jax.jacrev(traced), jax.hessian(traced)
            self._given = [jax.jit(function) for function in derived[:2]] + [
                hess or jax.jit(derived[2])
            ]

    @property
    def is_exact(self) -> bool:
        return self._given[1] is not None

    def __call__(self, order: int, x: np.ndarray) -> np.ndarray:
        # The solver asks for the same point several times over.
        recent, key = self._recent[order], x.tobytes()
        if key not in recent:
            if len(recent) > 3:
                del recent[next(iter(recent))]
            recent[key] = self._evaluate(order, x)
        return recent[key]

    def _evaluate(self, order: int, x: np.ndarray) -> np.ndarray:
        self.calls[order] += 1
        function = self._given[order]
        if function is None:
            return (
                self._jacobian_by_differences(x) if order == 1 else self._hessians_by_differences(x)
            )
        result = dense(function(x.copy()))
        try:
            return result.reshape(self.size, *x.shape * order)
        except ValueError as error:
            raise ValueError(
                f"`{('fun', 'jac', 'hess')[order]}` of {self.name} returned the shape "
                f"{result.shape}. It must return {(self.size, *x.shape * order)}."
            ) from error

    @functools.cached_property
    def _units(self) -> np.ndarray:
        """1, or a small start if doubling it changes the function, so that it is not rounding."""
        x0 = self.domain.x0
        units, here = np.ones_like(x0), self(0, x0)
        for i in np.flatnonzero((x0 != 0) & (np.abs(x0) < 0.1)).tolist():
            if np.any(np.abs(self._moved(0, x0, i, x0[i]) - here) > 1e-3 * np.abs(here)):
                units[i] = abs(x0[i])
        return units

    def _steps(self, x: np.ndarray, share: float) -> np.ndarray:
        """A share of each variable's size, short enough for two to fit on one side."""
        lower, upper, _ = self.domain
        room = np.maximum(upper - x, x - lower) / 2
        step = np.minimum(share * np.maximum(np.abs(x), self._units), room)
        return np.where(x + 2 * step > upper, -step, step)

    def _moved(self, order: int, x: np.ndarray, index: int, step: float) -> np.ndarray:
        point = x.copy()
        point[index] = np.clip(x[index] + step, self.domain.lower[index], self.domain.upper[index])
        return self._evaluate(order, point)

    def _jacobian_by_differences(self, x: np.ndarray) -> np.ndarray:
        """Of second order: central, or one-sided beside a bound."""
        columns = np.zeros((self.size, x.size))
        for i, h in enumerate(self._steps(x, _EPS ** (1 / 3))):
            at = functools.partial(self._moved, 0, x, i)
            if h and self.domain.lower[i] <= x[i] - h <= self.domain.upper[i]:
                columns[:, i] = (at(h) - at(-h)) / (2 * h)
            elif h:
                columns[:, i] = (4 * at(h) - at(2 * h) - 3 * self(0, x)) / (2 * h)
        return columns

    def _hessians_by_differences(self, x: np.ndarray) -> np.ndarray:
        here, stack = self(1, x), np.zeros((self.size, x.size, x.size))
        for i, h in enumerate(self._steps(x, _EPS ** (1 / 2 if self.is_exact else 1 / 3))):
            if h:
                stack[:, i] = (self._moved(1, x, i, h) - here) / h
        return (stack + stack.swapaxes(1, 2)) / 2


def dense(value: Any) -> np.ndarray:
    if isinstance(value, scipy.sparse.linalg.LinearOperator):
        return np.column_stack([value.matvec(unit) for unit in np.eye(value.shape[1])])
    return np.array(value.toarray() if scipy.sparse.issparse(value) else value, np.float64)


def _traceable(function: Function, x0: np.ndarray) -> Callable[[Any], Any] | None:
    def flat(x: Any) -> Any:
        return jnp.ravel(jnp.asarray(function(x), np.float64))

    try:
        jax.eval_shape(jax.hessian(flat), x0)
        smooth = np.isfinite(jax.jit(jax.jacrev(flat))(x0)).all()
    except Exception:
        # NumPy code fails on a tracer in ways of its own, and it has just run on real numbers.
        return None
    # Differences get past a kink at the start, such as that of a norm at zero.
    return flat if smooth else None
