"""The operations that loops leave to NumPy and LAPACK, through a call to Python.

Each is a function of this module with plain options, so that a routine that calls it can be stored.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import scipy

from ..._blas import blas_threads
from ..._tracing.constants import UFUNCS
from ..._tracing.jaxprs import Equation, dtype_of, shape_of
from ..._tracing.movement import flat_indices, rearrange
from ..frontend.arrays import accumulate
from ..frontend.primitives import Category, classify, unsupported
from ..operations import identity
from .layout import ArrayType, Shape

_UNREAD_PARAMETERS = ("out_sharding", "sharding", "update_consts", "update_jaxpr")


class _Primitive(NamedTuple):
    name: str


class _Variable(NamedTuple):
    aval: ArrayType


class _PlainEquation(NamedTuple):
    """The parts of an equation that the rules for NumPy read."""

    primitive: _Primitive
    params: dict[str, object]
    invars: list[_Variable]
    outvars: list[_Variable]


def numpy_function(equation: Equation) -> Callable[..., Sequence[Any]]:
    """Return a function of NumPy's arrays that does an equation's work."""
    name, p, (category, op) = equation.primitive.name, equation.params, classify(equation)
    match category:
        case Category.ACCUMULATE if op:
            return functools.partial(_accumulate, op, _plain(equation))
        case Category.SCATTER:
            return functools.partial(_scatter, _plain(equation), op)
        case Category.REDUCE if op:
            return functools.partial(_reduce, op, p["axes"], dtype_of(equation.outvars[0]))
        case Category.COPY:
            return functools.partial(_rearrange, _plain(equation))
    match name:
        case "host_call":
            return p["function"]
        case "argmax" | "argmin":
            return functools.partial(_locate, name, p["axes"][0])
        case "dot_general":
            result = ArrayType(shape_of(equation.outvars[0]), dtype_of(equation.outvars[0]))
            return functools.partial(_product, result, _as_rows(equation, 0), _as_rows(equation, 1))
        case "gather":
            return functools.partial(_gather, _plain(equation))
        case "cholesky" | "lu" | "triangular_solve" if len(shape_of(equation.invars[0])) == 2:
            function = {"cholesky": _cholesky, "lu": _lu}.get(name, _triangular_solve)
            return functools.partial(function, p)
    raise unsupported(equation)


def copy_in_order(
    kind: ArrayType,
    start: int,
    strides: Sequence[int],
    order: Sequence[int],
    memory: np.ndarray,
    shift: int,
) -> list[np.ndarray]:
    """Copy a strided view of some memory to a vector, with its axes in this order."""
    size = kind.dtype.itemsize
    source = np.ndarray(*kind, memory, (start + shift) * size, [step * size for step in strides])
    return [source.transpose(order).ravel()]


def _plain(equation: Equation) -> Equation:
    """Return a stand-in for an equation, which holds only plain data."""
    params = {name: v for name, v in equation.params.items() if name not in _UNREAD_PARAMETERS}
    invars, outvars = (
        [_Variable(ArrayType(shape_of(v), dtype_of(v))) for v in variables]
        for variables in (equation.invars, equation.outvars)
    )
    return cast(
        Equation, _PlainEquation(_Primitive(equation.primitive.name), params, invars, outvars)
    )


def _accumulate(op: str, equation: Equation, array: np.ndarray) -> list[np.ndarray]:
    return accumulate(UFUNCS[op], equation, array)


def _rearrange(equation: Equation, *arrays: np.ndarray) -> Sequence[np.ndarray]:
    return rearrange(equation, list(arrays)) or ()


def _reduce(op: str, axes: Sequence[int], dtype: np.dtype, array: np.ndarray) -> list[np.ndarray]:
    return [UFUNCS[op].reduce(array, tuple(axes), dtype, initial=dtype.type(identity(op, dtype)))]


def _locate(method: str, axis: int, array: np.ndarray) -> list[np.ndarray]:
    return [getattr(array, method)(axis)]


def _as_rows(product: Equation, side: int) -> tuple[Shape, Shape]:
    """Return the order of axes and the shape that make an operand a stack of matrices.

    The last axis of the stack is the one that the `dot_general` sums over.
    """
    (summed, shared), shape = product.params["dimension_numbers"], shape_of(product.invars[side])
    own = [k for k in range(len(shape)) if k not in (*summed[side], *shared[side])]
    groups = shared[side], own, summed[side]
    sizes = tuple(math.prod(shape[k] for k in group) for group in groups)
    return tuple(k for group in groups for k in group), sizes


def _product(
    result: ArrayType,
    first: tuple[Shape, Shape],
    second: tuple[Shape, Shape],
    left: np.ndarray,
    right: np.ndarray,
) -> list[np.ndarray]:
    """Do a `dot_general` as a batched product of matrices, whose forms `_as_rows` gave."""
    shape, dtype = result
    left = left.transpose(first[0]).reshape(first[1]).astype(dtype, copy=False)
    right = right.transpose(second[0]).reshape(second[1]).astype(dtype, copy=False)
    with blas_threads(min(shape[-2:]) if len(shape) > 1 else 0):
        return [(left @ right.mT).reshape(shape)]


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
        factor, failed = scipy.linalg.get_lapack_funcs("potrf", (matrix,))(matrix, lower=True)
    return [np.tril(factor * np.nan) if failed else factor]


def _lu(_: object, matrix: np.ndarray) -> list[np.ndarray]:
    """Return what `lax.linalg.lu` does: both factors, the pivots and the order of the rows."""
    with blas_threads(len(matrix)):
        factors, pivots, _ = scipy.linalg.get_lapack_funcs("getrf", (matrix,))(matrix)
    order = list(range(len(matrix)))
    for row, other in enumerate(pivots.tolist()):
        order[row], order[other] = order[other], order[row]
    return [factors, pivots, np.array(order)]


def _triangular_solve(p: dict[str, Any], matrix: np.ndarray, rhs: np.ndarray) -> list[np.ndarray]:
    flags = not p["left_side"], p["lower"], p["transpose_a"], p["unit_diagonal"]
    side, lower, transposed, unit = map(int, flags)
    # BLAS takes the transpose without a copy.
    return [
        scipy.linalg.get_blas_funcs("trsm", (matrix,))(
            1, matrix.T, rhs, side, 1 - lower, 1 - transposed, unit
        )
    ]
