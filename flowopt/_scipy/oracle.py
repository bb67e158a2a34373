"""A user's function with two derivatives, evaluated on the host by the best means at hand."""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

_EPS = float(np.finfo(np.float64).eps)
# The solver asks about the same few points several times over.
_REMEMBERED = 4
# A larger Hessian from differences is stored without its zeros.
_DENSE_SIZE = 500
# A start is suspected of being an offset beyond this, and lengths this factor apart are tried.
_OFFSET = 100.0
# A function's variation is measured over this share of each variable's size.
_VARIED = 0.1
Function = Callable[..., Any]
# Dense, or sparse in rows.
Matrix = Any


class Escaping(BaseException):
    """Carries a function's `StopIteration` past the iterators that would take it for their own."""


class Domain(NamedTuple):
    """The bounds, and a start within them."""

    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray


class Linear:
    """The function `matrix @ x`, with the interface of an `Oracle`."""

    is_exact = True

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.size = matrix, matrix.shape[0]

    def value(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x

    def jacobian(self, x: np.ndarray) -> Matrix:
        return self.matrix


class Oracle:
    """A vector function. Derivatives that are not given come from finite differences.

    Attributes:
        given: The functions for the value, the Jacobian, and the Hessian of `weights @ value`.
        calls: How often each of these orders was asked for.
    """

    def __init__(
        self,
        name: str,
        domain: Domain,
        value: Function,
        jac: Function | None,
        hess: Function | None,
    ) -> None:
        self.name, self.domain, self.given = name, domain, [value, jac, hess]
        self.calls: collections.Counter[int] = collections.Counter()
        self._recent: list[dict[bytes, Any]] = [{}, {}]
        self.first = self._call(0, domain.x0)
        self.size = dense(self.first).size

    @property
    def is_exact(self) -> bool:
        return self.given[1] is not None

    def differentiate(self, jac: Function, hess: Function) -> None:
        """Supply the derivatives that the user left out."""
        self.given[1:] = jac, self.given[2] or hess
        self._recent[1].clear()

    def value(self, x: np.ndarray) -> np.ndarray:
        return self._remembered(0, x, self._value)

    def jacobian(self, x: np.ndarray) -> Matrix:
        return self._remembered(1, x, self._jacobian)

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> Matrix:
        if self.given[2] is not None:
            return self._result(2, (x.size, x.size), x, weights.copy())
        self.calls[2] += 1
        here, rows = weights @ self.jacobian(x), []
        for i, h in enumerate(self._steps(x, _EPS ** (1 / 2 if self.is_exact else 1 / 3))):
            row = (weights @ self._jacobian(self._moved(x, i, h)) - here) / h if h else 0 * here
            rows.append(row[None] if x.size <= _DENSE_SIZE else scipy.sparse.csr_array(row[None]))
        matrix = stacked(rows)
        return (matrix + matrix.T) / 2

    def _remembered(self, order: int, x: np.ndarray, compute: Function) -> Any:
        recent, key = self._recent[order], x.tobytes()
        if key not in recent:
            if len(recent) == _REMEMBERED:
                del recent[next(iter(recent))]
            recent[key] = compute(x)
        return recent[key]

    def _call(self, order: int, x: np.ndarray, *more: Any) -> Any:
        self.calls[order] += 1
        try:
            return self.given[order](x.copy(), *more)  # type: ignore[misc]
        except StopIteration as stop:
            raise Escaping from stop

    def _result(self, order: int, shape: tuple[int, ...], *arguments: Any) -> Matrix:
        """A copy, since the function may hand out one array again and again."""
        try:
            result = self._call(order, *arguments)
        except OverflowError:
            # `math` raises where NumPy gives infinity. Either way the solver tries a nearer point.
            return np.full(shape, np.nan)
        result = as_matrix(result) if order else dense(result)
        try:
            return as_matrix(result.reshape(shape))
        except ValueError as error:
            raise ValueError(
                f"`{('fun', 'jac', 'hess')[order]}` of {self.name} returned the shape "
                f"{result.shape}. It must return {shape}."
            ) from error

    def _value(self, x: np.ndarray) -> np.ndarray:
        return self._result(0, (self.size,), x)

    def _jacobian(self, x: np.ndarray) -> Matrix:
        """Differences are of second order: central, or one-sided beside a bound."""
        if self.is_exact:
            return self._result(1, (self.size, x.size), x)
        self.calls[1] += 1
        columns = np.zeros((self.size, x.size))
        for i, h in enumerate(self._steps(x, _EPS ** (1 / 3))):
            if not h:
                continue
            ahead = self._value(self._moved(x, i, h))
            if self.domain.lower[i] <= x[i] - h <= self.domain.upper[i]:
                columns[:, i] = (ahead - self._value(self._moved(x, i, -h))) / (2 * h)
            else:
                further = self._value(self._moved(x, i, 2 * h))
                columns[:, i] = (4 * ahead - further - 3 * self.value(x)) / (2 * h)
        return columns

    def slope_error(self, x: np.ndarray) -> float:
        """The rounding in a difference, as a share of how far the first value varies."""
        here, steps = self.value(x)[0], self._steps(x, _VARIED)
        others = self.domain.x0, *(self._moved(x, i, h) for i, h in enumerate(steps))
        changes = np.abs([self._value(point)[0] - here for point in others])
        # Beside a minimum a change grows as the square of the move.
        variation = np.nanmax([changes[0], *changes[1:] / _VARIED**2, 0])
        return _EPS ** (2 / 3) * abs(here) / (variation or 1)

    @functools.cached_property
    def _units(self) -> np.ndarray:
        """The size of each variable near its start, which may be small, or far from zero."""
        x0 = self.domain.x0
        units, here = np.maximum(np.abs(x0), 1), self.value(x0)

        def change(index: int, step: float) -> np.ndarray:
            return self._value(self._moved(x0, index, step)) - here

        # A small start is not mere rounding if doubling it changes the function.
        for i in np.flatnonzero((x0 != 0) & (np.abs(x0) < 0.1)).tolist():
            if np.any(np.abs(change(i, x0[i])) > 1e-3 * np.abs(here)):
                units[i] = abs(x0[i])
        # A large one is an offset, such as a date, if the function curves over a far shorter way.
        for i in np.flatnonzero(units > _OFFSET).tolist():
            for length in _OFFSET ** np.arange(np.log(units[i]) // np.log(_OFFSET)):
                step = min(length, self._room(x0)[i])
                step = -step if x0[i] + 2 * step > self.domain.upper[i] else step
                near, far = change(i, step), change(i, 2 * step)
                if np.any(np.abs(far - 2 * near) > (np.abs(here) + np.abs(far)) / _OFFSET):
                    units[i] = length
                    break
        return units

    def _room(self, x: np.ndarray) -> np.ndarray:
        """The longest step of which two fit on one side."""
        return np.maximum(self.domain.upper - x, x - self.domain.lower) / 2

    def _steps(self, x: np.ndarray, share: float) -> np.ndarray:
        """A share of each variable's size, towards the side where two fit."""
        _, upper, x0 = self.domain
        size = np.minimum(np.abs(x - x0), np.abs(x))
        size = np.maximum(size, np.minimum(self._units, np.maximum(np.abs(x), 1)))
        step = np.minimum(np.maximum(share * size, np.spacing(np.abs(x))), self._room(x))
        # The step that rounding lets `x` take.
        return x + np.where(x + 2 * step > upper, -step, step) - x

    def _moved(self, x: np.ndarray, index: int, step: float) -> np.ndarray:
        point = x.copy()
        point[index] = min(max(x[index] + step, self.domain.lower[index]), self.domain.upper[index])
        return point


def dense(value: Any) -> np.ndarray:
    if isinstance(value, scipy.sparse.linalg.LinearOperator):
        return np.column_stack([value.matvec(unit) for unit in np.eye(value.shape[1])])
    return np.array(value.toarray() if scipy.sparse.issparse(value) else value, np.float64)


def as_matrix(value: Any) -> Matrix:
    """A copy in float64, which is sparse if `value` is."""
    if scipy.sparse.issparse(value):
        return scipy.sparse.csr_array(value, dtype=np.float64, copy=True)
    return dense(value)


def stacked(blocks: list[Matrix]) -> Matrix:
    if any(map(scipy.sparse.issparse, blocks)):
        return scipy.sparse.vstack(list(map(scipy.sparse.csr_array, blocks)), format="csr")
    return np.vstack(blocks)
