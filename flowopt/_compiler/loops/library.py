"""The operations that loops leave to NumPy and LAPACK, through a call to Python."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ..._blas import blas_threads
from ..._tracing.constants import UFUNCS
from ..._tracing.jaxprs import Equation, dtype_of, shape_of
from ..._tracing.movement import flat_indices, rearrange
from ..frontend.arrays import accumulate
from ..frontend.primitives import Category, classify, unsupported
from ..operations import identity


def numpy_function(equation: Equation) -> Callable[..., Sequence[Any]]:
    """Return a function of NumPy's arrays that does an equation's work."""
    name, p, (category, op) = equation.primitive.name, equation.params, classify(equation)
    match category:
        case Category.ACCUMULATE if op:
            return functools.partial(accumulate, UFUNCS[op], equation)
        case Category.SCATTER:
            return functools.partial(_scatter, equation, op)
        case Category.REDUCE if op:
            dtype = dtype_of(equation.outvars[0])
            start = dtype.type(identity(op, dtype))
            return lambda x: [UFUNCS[op].reduce(x, tuple(p["axes"]), dtype, initial=start)]
        case Category.COPY:
            return lambda *arrays: rearrange(equation, list(arrays)) or ()
    match name:
        case "host_call":
            return p["function"]
        case "argmax" | "argmin":
            return lambda x: [getattr(x, name)(p["axes"][0])]
        case "dot_general":
            return _product(equation)
        case "gather":
            return functools.partial(_gather, equation)
        case "cholesky" | "lu" | "triangular_solve" if len(shape_of(equation.invars[0])) == 2:
            function = {"cholesky": _cholesky, "lu": _lu}.get(name, _triangular_solve)
            return functools.partial(function, p)
    raise unsupported(equation)


def _product(equation: Equation) -> Callable[..., Sequence[Any]]:
    """Return a function that does a `dot_general` as a batched product of matrices."""
    summed, shared = equation.params["dimension_numbers"]
    result, dtype = shape_of(equation.outvars[0]), dtype_of(equation.outvars[0])

    def as_rows(side: int) -> Callable[[np.ndarray], np.ndarray]:
        shape = shape_of(equation.invars[side])
        own = [k for k in range(len(shape)) if k not in (*summed[side], *shared[side])]
        groups = shared[side], own, summed[side]
        sizes = [math.prod(shape[k] for k in group) for group in groups]
        order = [k for group in groups for k in group]
        return lambda x: x.transpose(order).reshape(sizes).astype(dtype, copy=False)

    first, second = as_rows(0), as_rows(1)
    order = min(result[-2:]) if len(result) > 1 else 0

    def product(left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
        with blas_threads(order):
            return [(first(left) @ second(right).mT).reshape(result)]

    return product


def _gather(equation: Equation, array: np.ndarray, indices: np.ndarray) -> list[np.ndarray]:
    flat = flat_indices(equation, [indices])
    return [np.where(flat < 0, equation.params.get("fill_value") or 0, array.ravel()[flat])]


def _scatter(
    equation: Equation, op: str | None, array: np.ndarray, indices: np.ndarray, updates: np.ndarray
) -> list[np.ndarray]:
    # A spare last entry takes the writes that are dropped.
    total, flat = np.append(array, array.dtype.type(0)), flat_indices(equation, [indices])
    if op is None:
        total[flat] = updates
    else:
        UFUNCS[op].at(total, flat, updates)
    return [total[:-1].reshape(array.shape)]


def _cholesky(_: object, matrix: np.ndarray) -> list[np.ndarray]:
    """Return the lower factor, which as in JAX is NaN unless the matrix is positive definite."""
    with blas_threads(len(matrix)):
        factor, failed = get_lapack_funcs("potrf", (matrix,))(matrix, lower=True)
    return [np.tril(factor * np.nan) if failed else factor]


def _lu(_: object, matrix: np.ndarray) -> list[np.ndarray]:
    """Return what `lax.linalg.lu` does: both factors, the pivots and the order of the rows."""
    with blas_threads(len(matrix)):
        factors, pivots, _ = get_lapack_funcs("getrf", (matrix,))(matrix)
    order = list(range(len(matrix)))
    for row, other in enumerate(pivots.tolist()):
        order[row], order[other] = order[other], order[row]
    return [factors, pivots, np.array(order)]


def _triangular_solve(p: dict[str, Any], matrix: np.ndarray, rhs: np.ndarray) -> list[np.ndarray]:
    flags = not p["left_side"], p["lower"], p["transpose_a"], p["unit_diagonal"]
    side, lower, transposed, unit = map(int, flags)
    # BLAS takes the transpose without a copy.
    return [
        get_blas_funcs("trsm", (matrix,))(1, matrix.T, rhs, side, 1 - lower, 1 - transposed, unit)
    ]
