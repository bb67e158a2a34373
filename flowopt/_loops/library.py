"""The operations that loops leave to NumPy and LAPACK, through a call to Python."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .._lanes.arrays import COMBINERS, identity
from .._lanes.scalars import Unsuitable
from .._linalg.resources import blas_threads
from .._tracing.constants import UFUNCS
from .._tracing.jaxprs import shape_of
from .._tracing.movement import moved, places

_ACCUMULATED: dict[str, Any] = {
    "cumsum": np.add, "cumprod": np.multiply, "cummax": np.maximum, "cummin": np.minimum,
}  # fmt: skip
_SCATTERS = {"scatter": None} | {f"scatter-{op}": op for op in ("add", "max", "min", "mul")}


def is_plain_scatter(equation: Any) -> bool:
    """Whether it sets entries, or combines them by a known operation."""
    name = equation.primitive.name.replace("_", "-")
    return name in _SCATTERS and (name != "scatter" or equation.params["update_jaxpr"] is None)


def scatter_op(equation: Any) -> str | None:
    return _SCATTERS[equation.primitive.name.replace("_", "-")]


def in_python(equation: Any) -> Callable[..., Sequence[Any]]:
    name, p = equation.primitive.name, equation.params
    if name in _ACCUMULATED:
        turned, ufunc = p["axis"] if p["reverse"] else (), _ACCUMULATED[name]
        return lambda x: [np.flip(ufunc.accumulate(np.flip(x, turned), p["axis"]), turned)]
    if is_plain_scatter(equation):
        return functools.partial(_scatter, equation)
    if name.startswith("reduce_") and (op := COMBINERS.get(name.removeprefix("reduce_"))):
        dtype = equation.outvars[0].aval.dtype
        start = dtype.type(identity(op, dtype))
        return lambda x: [UFUNCS[op].reduce(x, tuple(p["axes"]), dtype, initial=start)]
    match name:
        case "host_call":
            return p["function"]
        case "concatenate" | "pad" | "reshape" | "stack" | "tile":
            return lambda *arrays: moved(equation, list(arrays))  # type: ignore[return-value]
        case "argmax" | "argmin":
            return lambda x: [getattr(x, name)(p["axes"][0])]
        case "dot_general":
            return _product(equation)
        case "gather":
            return functools.partial(_gather, equation)
        case "cholesky" | "lu" | "triangular_solve" if len(shape_of(equation.invars[0])) == 2:
            function = {"cholesky": _cholesky, "lu": _lu}.get(name, _triangular_solve)
            return functools.partial(function, p)  # type: ignore[arg-type]
    raise Unsuitable(f"it uses `{name}`")


def _product(equation: Any) -> Callable[..., Sequence[Any]]:
    (summed, shared), output = equation.params["dimension_numbers"], equation.outvars[0].aval

    def as_rows(side: int) -> Callable[[np.ndarray], np.ndarray]:
        shape = shape_of(equation.invars[side])
        own = [k for k in range(len(shape)) if k not in (*summed[side], *shared[side])]
        groups = shared[side], own, summed[side]
        sizes = [math.prod(shape[k] for k in group) for group in groups]
        order = [k for group in groups for k in group]
        return lambda x: x.transpose(order).reshape(sizes).astype(output.dtype, copy=False)

    first, second = as_rows(0), as_rows(1)
    order = min(output.shape[-2:]) if output.ndim > 1 else 0

    def product(left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
        with blas_threads(order):
            return [(first(left) @ second(right).mT).reshape(output.shape)]

    return product


def _gather(equation: Any, array: np.ndarray, indices: np.ndarray) -> list[np.ndarray]:
    flat = places(equation, [indices])
    return [np.where(flat < 0, equation.params.get("fill_value") or 0, array.ravel()[flat])]


def _scatter(equation: Any, array: np.ndarray, indices: Any, updates: Any) -> list[np.ndarray]:
    """A spare last entry takes the writes that are dropped."""
    total, flat = np.append(array, array.dtype.type(0)), places(equation, [indices])
    if (op := scatter_op(equation)) is None:
        total[flat] = updates
    else:
        UFUNCS[op].at(total, flat, updates)
    return [total[:-1].reshape(array.shape)]


def _cholesky(_: Any, matrix: np.ndarray) -> list[np.ndarray]:
    with blas_threads(len(matrix)):
        factor, failed = get_lapack_funcs("potrf", (matrix,))(matrix, lower=True)
    return [np.tril(factor * np.nan) if failed else factor]


def _lu(_: Any, matrix: np.ndarray) -> list[np.ndarray]:
    with blas_threads(len(matrix)):
        factors, pivots, _ = get_lapack_funcs("getrf", (matrix,))(matrix)
    order = list(range(len(matrix)))
    for row, other in enumerate(pivots.tolist()):
        order[row], order[other] = order[other], order[row]
    return [factors, pivots, np.array(order)]


def _triangular_solve(p: Any, matrix: np.ndarray, rhs: np.ndarray) -> list[np.ndarray]:
    flags = not p["left_side"], p["lower"], p["transpose_a"], p["unit_diagonal"]
    side, lower, transposed, unit = map(int, flags)
    # BLAS takes the transpose without a copy.
    return [
        get_blas_funcs("trsm", (matrix,))(1, matrix.T, rhs, side, 1 - lower, 1 - transposed, unit)
    ]
