"""JAX's primitives on whole arrays, applied to NumPy arrays of scalars."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jax import lax

from ..._tracing.constants import evaluate
from ..._tracing.jaxprs import Equation, dtype_of, shape_of
from ..._tracing.movement import rearrange
from ..ir import Builder, Scalar
from ..operations import BOOL, identity
from .elementwise import constants, convert_all, each_entry, precedes, scalar_rule
from .indexing import apply_indices
from .primitives import Category, classify, unsupported
from .translator import Rule

# The comparisons of a sort grow as the square of its length.
_LONGEST_SORT = 32


def array_rule(build: Builder, equation: Equation) -> Rule:
    """Return the function that gives an equation's results from its operands."""
    (category, combiner), p = classify(equation), equation.params
    match category:
        case Category.IDENTITY:
            return lambda *arrays: arrays
        case Category.ELEMENTWISE:
            function = np.frompyfunc(scalar_rule(build, equation), len(equation.invars), 1)
            return lambda *arrays: [function(*arrays)]
        case Category.VIEW | Category.COPY:
            return lambda *arrays: rearrange(equation, list(arrays)) or ()
        case Category.INDEX | Category.SCATTER:
            return lambda *arrays: [apply_indices(build, equation, combiner, arrays)]
        case Category.REDUCE if combiner:
            dtype = dtype_of(equation.outvars[0])
            return lambda array: [reduce_axes(build, combiner, array, p["axes"], dtype)]
        case Category.ACCUMULATE if combiner:
            combine = np.frompyfunc(functools.partial(build.apply, combiner), 2, 1)
            return functools.partial(accumulate, combine, equation)
    return lambda *arrays: _apply_other(build, equation, arrays)


def accumulate(combine: np.ufunc, equation: Equation, array: np.ndarray) -> list[np.ndarray]:
    """Apply a primitive such as `cumsum`, whose entries are combined by this function."""
    axis = equation.params["axis"]
    turned = axis if equation.params["reverse"] else ()
    return [np.flip(combine.accumulate(np.flip(array, turned), axis), turned)]


def _apply_other(
    build: Builder, equation: Equation, arrays: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Apply a primitive that has a rule of its own, or raise `Unsupported`."""
    name, p, dtype = equation.primitive.name, equation.params, dtype_of(equation.outvars[0])
    match name:
        case "iota":
            return [constants(build, evaluate(equation, [])[0], dtype)]  # type: ignore[index]
        case "empty" | "empty2":
            return [constants(build, np.zeros(shape_of(equation.outvars[0])), dtype)]
        case "sort" if p["num_keys"] == 1 and arrays[0].shape[p["dimension"]] <= _LONGEST_SORT:
            return _sort(build, arrays, p["dimension"])
        case "platform_index":
            # The last branch is the default.
            suits = [names is None or "cpu" in names for names in p["platforms"]]
            return [constants(build, suits.index(True), dtype)]
        case "argmax" | "argmin":
            return [_index_of_extreme(build, name, np.moveaxis(arrays[0], p["axes"][0], 0), dtype)]
        case "dot_general":
            left, right = (convert_all(build, array, dtype) for array in arrays)
            return [contract(build, left, right, p["dimension_numbers"], dtype)]
        case "cholesky" if arrays[0].ndim == 2:
            return [_cholesky(build, arrays[0])]
        case "triangular_solve" if arrays[0].ndim == 2:
            return [_triangular_solve(build, arrays[0], arrays[1], p)]
    raise unsupported(equation)


def reduce_axes(
    build: Builder, op: str, array: np.ndarray, axes: Sequence[int], dtype: np.dtype
) -> np.ndarray:
    """Reduce an array of scalars along some axes by the operation `op`."""
    array = np.moveaxis(array, axes, range(len(axes)))
    rest = array.shape[len(axes) :]
    if not array.size:
        return constants(build, np.full(rest, identity(op, dtype), dtype), dtype)
    combine = np.frompyfunc(functools.partial(build.apply, op), 2, 1)
    return np.asarray(combine.reduce(array.reshape(-1, *rest)), object)


def _index_of_extreme(build: Builder, name: str, rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Apply `argmax` or `argmin`, as `name` says, along the first axis of `rows`.

    The first of equal entries wins, and NaN beats every number.
    """
    apply, test = build.apply, "gt" if name == "argmax" else "lt"

    def search(best: Scalar, *others: Scalar) -> Scalar:
        """Return the index of the extreme entry of one column, given as the arguments."""
        place = build.constant(0, dtype)
        for k, entry in enumerate(others, 1):
            wins = apply("or", apply(test, entry, best), apply("ne", entry, entry))
            wins = apply("and", wins, apply("eq", best, best))
            best = apply("select", wins, entry, best)
            place = apply("select", wins, build.constant(k, dtype), place)
        return place

    columns = rows.reshape(len(rows), -1).T
    return np.array([search(*column) for column in columns], object).reshape(rows.shape[1:])


def _sort(build: Builder, arrays: Sequence[np.ndarray], axis: int) -> list[np.ndarray]:
    """Sort by the first array. Only neighbours change places, so equal keys keep their order."""
    rows = [np.moveaxis(array, axis, 0).copy() for array in arrays]
    choose = functools.partial(each_entry, functools.partial(build.apply, "select"))
    for phase in range(len(rows[0])):
        low, high = slice(phase % 2, -1, 2), slice(phase % 2 + 1, None, 2)
        swaps = each_entry(functools.partial(precedes, build), rows[0][high], rows[0][low])
        for row in rows:
            row[low], row[high] = (
                choose(swaps, row[a], row[b]) for a, b in ((high, low), (low, high))
            )
    return [np.moveaxis(row, 0, axis) for row in rows]


def contract(
    build: Builder,
    left: np.ndarray,
    right: np.ndarray,
    axes: lax.DotDimensionNumbers,
    dtype: np.dtype,
) -> np.ndarray:
    """Apply a `dot_general` with these dimension numbers, skipping constant zeros."""
    summed, shared = axes

    def as_rows(array: np.ndarray, side: int) -> tuple[np.ndarray, list[int]]:
        free = [axis for axis in range(array.ndim) if axis not in (*summed[side], *shared[side])]
        groups = [
            [array.shape[axis] for axis in axes] for axes in (shared[side], free, summed[side])
        ]
        ordered = array.transpose(*shared[side], *free, *summed[side])
        return ordered.reshape([math.prod(group) for group in groups]), groups[1]

    (rows, first), (columns, second) = as_rows(left, 0), as_rows(right, 1)
    zero, result = build.constant(0, dtype), np.empty((*rows.shape[:2], columns.shape[1]), object)
    for batch, row in np.ndindex(rows.shape[:2]):
        terms = [(k, x) for k, x in enumerate(rows[batch, row]) if x is not zero]
        for column, entries in enumerate(columns[batch].tolist()):
            result[batch, row, column] = _dot(build, zero, ((x, entries[k]) for k, x in terms))
    return result.reshape([*(left.shape[axis] for axis in shared[0]), *first, *second])


def _dot(build: Builder, zero: Scalar, pairs: Iterable[tuple[Scalar, Scalar]]) -> Scalar:
    """Return the sum of the products of some pairs, skipping constant zeros."""
    total = zero
    for a, b in pairs:
        if a is not zero and b is not zero:
            total = build.apply("add", total, build.apply("mul", a, b))
    return total


def _cholesky(build: Builder, matrix: np.ndarray) -> np.ndarray:
    """Return the lower factor. As in JAX, all of it is NaN unless the matrix is definite."""
    apply, dtype = build.apply, matrix.flat[0].dtype
    zero, one = build.constant(0, dtype), build.constant(1, dtype)
    lower, is_definite = np.full(matrix.shape, zero), build.constant(True, BOOL)
    for j in range(len(matrix)):
        column = [
            apply("sub", matrix[i, j], _dot(build, zero, zip(lower[i, :j], lower[j], strict=False)))
            for i in range(j, len(matrix))
        ]
        is_definite = apply("and", is_definite, apply("gt", column[0], zero))
        scale = apply("div", one, apply("sqrt", column[0]))
        lower[j:, j] = [apply("mul", entry, scale) for entry in column]
    nan, below = build.constant(np.nan, dtype), np.tril_indices(len(matrix))
    lower[below] = each_entry(lambda x: apply("select", is_definite, x, nan), lower[below])
    return lower


def _triangular_solve(build: Builder, matrix: Any, rhs: Any, p: dict[str, Any]) -> np.ndarray:
    """Solve by substitution, given the parameters `p` of a `triangular_solve`."""
    is_transposed = p["transpose_a"] == p["left_side"]
    matrix, rhs = matrix.T if is_transposed else matrix, rhs if p["left_side"] else rhs.T
    order = slice(None, None, 1 if p["lower"] != is_transposed else -1)
    matrix, solution = matrix[order, order], rhs[order].copy()
    zero = build.constant(0, matrix.flat[0].dtype)
    for i, k in np.ndindex(solution.shape):
        known = _dot(build, zero, zip(matrix[i], solution[:i, k], strict=False))
        left = build.apply("sub", solution[i, k], known)
        solution[i, k] = left if p["unit_diagonal"] else build.apply("div", left, matrix[i, i])
    return solution[order] if p["left_side"] else solution[order].T
