"""A user's function with two derivatives, evaluated on the host by the best means at hand."""

import collections
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from .._linalg.arrays import probe_vector

_EPS = float(np.finfo(np.float64).eps)
# The solver asks about the same few points several times over.
_REMEMBERED = 4
# A larger Hessian from differences is stored without its zeros.
_DENSE_SIZE = 500
# Central and second differences move a variable by this fraction of its size; forward ones by this.
_CENTRAL, _FORWARD = _EPS ** (1 / 3), _EPS ** (1 / 2)
# Up to this many variables, a whole Hessian by differences takes fewer calls than the hundred or so
# products with it that the optimality test asks for.
_FORMED_SIZE = 200
# A start is suspected of being an offset beyond this, and lengths this factor apart are tried.
_OFFSET = 100.0
# A function's variation is measured over this fraction of each variable's size.
_VARIED = 0.1
# An imaginary part up to this fraction of the largest entry is rounding, as after a Fourier
# transform.
_IMAGINARY_ROUNDING = 100 * _EPS
# A square Jacobian is taken as transposed if that predicts a difference this many times better.
_TRANSPOSED_EVIDENCE = 1e3
_TRANSPOSE = "Transpose it, so that it has a row for each value and a column for each variable."
Function = Callable[..., Any]
Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array


class EscapedStop(BaseException):
    """A wrapper for a user's `StopIteration`, which an iterator would take for its own."""


class Domain(NamedTuple):
    """The bounds, a start within them, and the user's step for finite differences, or else 0."""

    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    eps: np.ndarray

    @property
    def is_coarse(self) -> bool:
        """Whether `eps` is above SciPy's default, as it is for functions with steps or noise."""
        return bool(np.any(self.eps > _FORWARD))


class Linear:
    """The function `matrix @ x`, with the interface of an `Oracle`."""

    is_exact = True

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.size = matrix, matrix.shape[0]

    def value(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x

    def jacobian(self, x: np.ndarray) -> Matrix:
        return self.matrix


class _Stencil(NamedTuple):
    """The function's values at two points along each variable, for finite differences.

    Row i of `ahead` is the value at `x` plus `steps[i]` in variable i. Row i of `other` is
    the value one step back if `is_central[i]`, and otherwise two steps ahead.
    """

    x: np.ndarray
    steps: np.ndarray
    is_central: np.ndarray
    ahead: np.ndarray
    other: np.ndarray


class Oracle:
    """A vector function. Derivatives that are not given come from finite differences.

    Attributes:
        given: The functions for the value, the Jacobian, and the Hessian of `weights @ value`.
        product: That Hessian times a vector, if there is a function for it.
        calls: How often the value, the Jacobian and the Hessian were asked for, by order.
        is_rough: Whether differences are forward ones, at half the calls of central ones.
    """

    def __init__(
        self,
        name: str,
        domain: Domain,
        value: Function,
        jac: Function | None,
        hess: Function | None,
        product: Function | None = None,
    ) -> None:
        self.name, self.domain, self.given = name, domain, [value, jac, hess]
        self.calls: collections.Counter[int] = collections.Counter()
        self._recent: list[dict[bytes, Matrix]] = [{}, {}]
        self.product, self.is_rough = product, False
        self._stencil: _Stencil | None = None
        self._formed: tuple[np.ndarray, np.ndarray, Matrix] | None = None
        self.first = self._call(0, domain.x0)
        self._at_start = self._recent[0][domain.x0.tobytes()] = self._read(0, self.first).ravel()
        self.size = self._at_start.size
        self._may_be_transposed = jac is not None and self.size == domain.x0.size > 1

    @property
    def is_exact(self) -> bool:
        """Whether the Jacobian comes from a function, and not from differences."""
        return self.given[1] is not None

    @property
    def has_products(self) -> bool:
        """Whether products with the Hessian are cheap enough for the optimality test."""
        return bool(self.product or self.given[2]) or self.domain.x0.size <= _FORMED_SIZE

    def differentiate(
        self, jac: Function | None, hess: Function | None, product: Function | None
    ) -> None:
        """Replace the functions for the derivatives, and drop the cached derivatives.

        They give the Jacobian, the Hessian and its product with a vector. Any may be `None`.
        """
        self.given[1:], self.product, self._formed = (jac, hess), product, None
        self._recent[1].clear()

    def set_rough(self, is_rough: bool) -> None:
        """Choose forward differences if `is_rough`, and otherwise central ones."""
        if not self.is_exact:
            self.is_rough = is_rough
            self._recent[1].clear()

    def value(self, x: np.ndarray) -> np.ndarray:
        return self._compute_cached(0, x, self._value)

    def jacobian(self, x: np.ndarray) -> Matrix:
        return self._compute_cached(1, x, self._jacobian)

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> Matrix:
        """Return the Hessian of `weights @ value`.

        It comes from the first of these that is available: the Hessian's function, a product
        with each unit vector, differences of an exact Jacobian, and second differences.
        """
        if self.given[2] is not None:
            return self._result(2, (x.size, x.size), x, weights.copy())
        if self.product is not None:
            return np.array([self.hessian_times(x, weights, unit) for unit in np.eye(x.size)])
        self.calls[2] += 1
        if not self.is_exact:
            return self._second_differences(x, weights)
        here, rows = weights @ self.jacobian(x), []
        for i, h in enumerate(self._steps(x, _FORWARD)):
            row = (weights @ self._jacobian(self._shift(x, i, h)) - here) / h if h else 0 * here
            rows.append(row[None] if x.size <= _DENSE_SIZE else scipy.sparse.csr_array(row[None]))
        matrix = stack_rows(rows)
        return (matrix + matrix.T) / 2

    def hessian_times(self, x: np.ndarray, weights: np.ndarray, move: np.ndarray) -> np.ndarray:
        """Return the Hessian of `weights @ value` times `move`.

        Without a function for the product, this forms the whole Hessian and caches it.
        """
        if self.product is not None:
            return self._result(3, x.shape, x, weights.copy(), move.copy())
        last = self._formed
        if last is None or not (np.array_equal(last[0], x) and np.array_equal(last[1], weights)):
            last = self._formed = x, weights, self.hessian(x, weights)
        return last[2] @ move

    def _compute_cached(self, order: int, x: np.ndarray, compute: Function) -> Matrix:
        """Return `compute(x)`, from the cache of recent points for this `order` if it is there."""
        recent, key = self._recent[order], x.tobytes()
        if key not in recent:
            if len(recent) == _REMEMBERED:
                del recent[next(iter(recent))]
            recent[key] = compute(x)
        return recent[key]

    def _call(self, order: int, x: np.ndarray, *more: np.ndarray) -> ArrayLike | Matrix:
        """Call and count the user's function for a derivative of this `order`; 3 means `hessp`."""
        self.calls[min(order, 2)] += 1
        try:
            return [*self.given, self.product][order](x.copy(), *more)  # type: ignore[misc]
        except StopIteration as stop:
            raise EscapedStop from stop

    def _result(self, order: int, shape: tuple[int, ...], *arguments: np.ndarray) -> Matrix:
        """Call the function of this `order`, and return its result in this `shape`.

        The result is a copy, since the function may hand out one array again and again.
        """
        try:
            result = self._call(order, *arguments)
        except OverflowError:
            # `math` raises where NumPy gives infinity. Either way the solver tries a nearer point.
            return np.full(shape, np.nan)
        result = self._read(order, result)
        # Rows may be stacked along several axes, or run together along one, but not be columns.
        axes = [length for length in result.shape if length != 1]
        is_misaligned = order == 1 and len(axes) > 1 and min(shape) > 1 and axes[-1] != shape[1]
        if is_misaligned or math.prod(axes) != math.prod(shape):
            raise ValueError(
                f"{self._title(order)} returned the shape {result.shape}. It must return {shape}."
                + f" {_TRANSPOSE}" * (order == 1 and result.shape == shape[::-1])
            )
        return as_matrix(result.reshape(shape))

    def _read(self, order: int, result: ArrayLike | Matrix) -> Matrix:
        """Copy a result into float64. A derivative may stay sparse, but a value may not."""
        return (as_matrix if order else dense)(result, f"The result of {self._title(order)}")

    def _title(self, order: int) -> str:
        """Return the name by which an error calls the function of this `order`."""
        return f"`{('fun', 'jac', 'hess', 'hessp')[order]}` of {self.name}"

    def _value(self, x: np.ndarray) -> np.ndarray:
        return self._result(0, (self.size,), x)

    def _check_orientation(self, x: np.ndarray, jacobian: Matrix) -> None:
        """Raise `ValueError` if a finite difference shows a square Jacobian to be transposed.

        If it shows the Jacobian to be the right way round, later calls skip this check.
        If it shows neither, as when the matrix is symmetric, the next point is checked too.
        """
        steps = _FORWARD * np.maximum(np.abs(x), 1) * probe_vector(x)
        steps = np.where(x + steps > self.domain.upper, -steps, steps)
        steps = np.where(x + steps < self.domain.lower, -steps, steps)
        point = np.clip(x + steps, self.domain.lower, self.domain.upper)
        as_given, transposed = jacobian @ (point - x), (point - x) @ jacobian
        gap = np.linalg.norm(as_given - transposed)
        if not _TRANSPOSED_EVIDENCE * gap > np.linalg.norm(as_given):
            return
        change = self._value(point) - self.value(x)
        if _TRANSPOSED_EVIDENCE * np.linalg.norm(change - transposed) < gap:
            raise ValueError(f"{self._title(1)} matches `fun` only if transposed. {_TRANSPOSE}")
        self._may_be_transposed = not np.linalg.norm(change - as_given) < gap / 2

    def _jacobian(self, x: np.ndarray) -> Matrix:
        """Compute the Jacobian without the cache, by its function or else by differences."""
        if self.is_exact:
            jacobian = self._result(1, (self.size, x.size), x)
            if self._may_be_transposed:
                self._check_orientation(x, jacobian)
            return jacobian
        self.calls[1] += 1
        here = self.value(x)
        if self.is_rough:
            steps = self._steps(x, _FORWARD, self.domain.eps)
            return _divide_rows(self._values_along(x, steps) - here, steps).T
        # These are of second order: central, or one-sided beside a bound.
        _, steps, is_central, ahead, other = self._stencil_at(x)
        changes = np.where(is_central[:, None], ahead - other, 4 * ahead - other - 3 * here)
        return _divide_rows(changes, 2 * steps).T

    def _second_differences(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the Hessian of `weights @ value`, by second differences of the values.

        This reuses the values of central differences, and adds a call per pair of variables.
        """
        _, steps, is_central, *values = self._stencil_at(x)
        here, ahead, other = (part @ weights for part in (self.value(x), *values))
        changes = np.diag(np.where(is_central, ahead - 2 * here, here - 2 * ahead) + other)
        for i, j in itertools.combinations(np.flatnonzero(steps).tolist(), 2):
            corner = self._value(self._shift(self._shift(x, i, steps[i]), j, steps[j])) @ weights
            changes[i, j] = changes[j, i] = (corner - ahead[i]) - (ahead[j] - here)
        return _divide_rows(_divide_rows(changes, steps).T, steps)

    def _stencil_at(self, x: np.ndarray) -> _Stencil:
        """Return the values around `x` that second-order differences need, and cache them."""
        if self._stencil is None or not np.array_equal(self._stencil.x, x):
            # An `eps` that suits forward differences would leave second ones mere rounding.
            longest = np.maximum(self.domain.eps, _CENTRAL * self._sizes(x))
            steps = self._steps(x, _CENTRAL, longest)
            is_central = (self.domain.lower <= x - steps) & (x - steps <= self.domain.upper)
            values = (
                self._values_along(x, steps),
                self._values_along(x, np.where(is_central, -1, 2) * steps),
            )
            self._stencil = _Stencil(x, steps, is_central, *values)
        return self._stencil

    def _values_along(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return a row of the function's values for the step in each variable."""
        here = self.value(x)
        return np.array(
            [self._value(self._shift(x, i, h)) if h else here for i, h in enumerate(steps)]
        )

    def hides_slopes(self, x: np.ndarray, fraction: float) -> bool:
        """Tell whether the first value is so large that rounding spoils its differences.

        It is if a difference's rounding error exceeds a `fraction` of the function's variation.
        That is its change since the start or, if that is too small, along each variable,
        which costs up to one more call for each.
        """
        here = self.value(x)[0]
        step = max(_CENTRAL, np.min(self.domain.eps / self._sizes(x)))
        needed = _EPS / step * abs(here) / fraction
        if (variation := np.nan_to_num(abs(self._at_start[0] - here))) >= needed:
            return False
        for i, h in enumerate(self._steps(x, _VARIED)):
            # Beside a minimum a change grows as the square of the move.
            change = abs(self._value(self._shift(x, i, h))[0] - here) / _VARIED**2
            if (variation := np.fmax(variation, change)) >= needed:
                return False
        return (variation or 1) < needed

    @functools.cached_property
    def _units(self) -> np.ndarray:
        """The typical length of each variable, from which differences take their steps.

        It is max(|x0|, 1), unless trial calls near the start show that the function varies
        over a shorter length. That is tried where x0 is below 0.1 or above 100 in size.
        """
        x0 = self.domain.x0
        units, here = np.maximum(np.abs(x0), 1), self._at_start

        def change(index: int, step: float) -> np.ndarray:
            return self._value(self._shift(x0, index, step)) - here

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
        """Return for each variable the longest step of which two fit on one side of `x`."""
        return np.maximum(self.domain.upper - x, x - self.domain.lower) / 2

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        """Return the size of each variable at `x`, of which a difference's step is a fraction."""
        size = np.minimum(np.abs(x - self.domain.x0), np.abs(x))
        return np.maximum(size, np.minimum(self._units, np.maximum(np.abs(x), 1)))

    def _steps(self, x: np.ndarray, fraction: float, lengths: np.ndarray | float = 0) -> np.ndarray:
        """Return a signed finite-difference step for each variable, of the given `lengths`.

        Where a length is 0 or lost in rounding, the step is a `fraction` of the variable's size.
        A step is shortened or reversed as needed, so that two of them stay within the bounds.
        """
        is_lost, upper = x + lengths == x, self.domain.upper
        step = np.where(is_lost, fraction * self._sizes(x), lengths) if is_lost.any() else lengths
        step = np.minimum(np.maximum(step, np.spacing(np.abs(x))), self._room(x))
        # The step that rounding lets `x` take.
        return x + np.where(x + 2 * step > upper, -step, step) - x

    def _shift(self, x: np.ndarray, index: int, step: float) -> np.ndarray:
        """Return `x` with one variable moved by `step`, and kept within its bounds."""
        point = x.copy()
        point[index] = min(max(x[index] + step, self.domain.lower[index]), self.domain.upper[index])
        return point


def _divide_rows(changes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Divide each row by its step. The row of a fixed variable, whose step is 0, becomes 0."""
    return changes / np.where(steps == 0, np.inf, steps)[:, None]


def _real_part(value: Matrix, name: str) -> Matrix:
    """Return the real part of an array, and refuse one whose imaginary part is not rounding."""
    if value.dtype.kind != "c":
        return value
    entries: Any = value.data if scipy.sparse.issparse(value) else value
    size = np.abs(entries[np.isfinite(entries)]).max(initial=0)
    if np.any(np.abs(entries.imag) > _IMAGINARY_ROUNDING * size):
        raise TypeError(
            f"{name} holds complex numbers, and flowopt takes only real ones. State the real and "
            "imaginary parts as separate variables or constraints, or take `np.real` or `np.abs`."
        )
    return value.real


def dense(value: Any, name: str = "An array") -> np.ndarray:
    """Return a dense copy in float64. An error calls the value by this `name`."""
    if isinstance(value, scipy.sparse.linalg.LinearOperator):
        value = np.column_stack([value.matvec(unit) for unit in np.eye(value.shape[1])])
    array = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
    if array.dtype == object:
        # Complex numbers may stand beside None.
        array = array.astype(complex)
    return np.array(_real_part(array, name), np.float64)


def as_matrix(value: ArrayLike | Matrix, name: str = "An array") -> Matrix:
    """Return a copy in float64, which is sparse if `value` is."""
    if scipy.sparse.issparse(value):
        matrix = _real_part(scipy.sparse.csr_array(value), name)
        return scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
    return dense(value, name)


def stack_rows(blocks: list[Matrix]) -> Matrix:
    """Stack blocks of rows, into a sparse matrix if any block is sparse."""
    if any(map(scipy.sparse.issparse, blocks)):
        return scipy.sparse.vstack(list(map(scipy.sparse.csr_array, blocks)), format="csr")
    return np.vstack(blocks)
