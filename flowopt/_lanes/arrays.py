"""JAX's operations on whole arrays, done on NumPy arrays of scalars."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._tracing.constants import evaluate
from .._tracing.jaxprs import ELEMENTWISE
from .._tracing.movement import moved
from .elementwise import LIBRARY, convert, precedes, scalar_rule
from .scalars import BOOL, Builder, Scalar, Unsuitable

# Takes an operation's operands to its outputs.
Rule = Callable[..., Sequence[Any]]

# The comparisons of a sort grow as the square of its length.
_LONGEST_SORT = 32
COMBINERS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}


def each_entry(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def across(function: Callable[..., Any], arrays: list[Any]) -> np.ndarray:
    """`each_entry`, for any number of arrays of one shape."""
    columns = zip(*(np.asarray(array).flat for array in arrays), strict=True)
    return np.array([function(*column) for column in columns], object).reshape(np.shape(arrays[0]))


def constants(build: Builder, values: Any, dtype: np.dtype) -> np.ndarray:
    return each_entry(lambda value: build.constant(value, dtype), np.asarray(values, dtype))


def converted(build: Builder, array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return each_entry(lambda entry: convert(build, entry, dtype), array)


def array_rule(build: Builder, equation: Any) -> Rule:
    name = equation.primitive.name
    if name in ("reshard", "sharding_constraint"):
        return lambda *arrays: arrays
    if name in ELEMENTWISE or name in LIBRARY or name in ("bitcast_convert_type", "le_to", "lt_to"):
        function = np.frompyfunc(scalar_rule(build, equation), len(equation.invars), 1)
        return lambda *arrays: [function(*arrays)]
    return lambda *arrays: moved(equation, list(arrays)) or _combined(build, equation, arrays)


def _combined(build: Builder, equation: Any, arrays: Sequence[np.ndarray]) -> list[Any]:
    name, p, dtype = equation.primitive.name, equation.params, equation.outvars[0].aval.dtype
    if name.removeprefix("reduce_") in COMBINERS:
        return [
            reduced(build, COMBINERS[name.removeprefix("reduce_")], arrays[0], p["axes"], dtype)
        ]
    if name.removeprefix("cum") in COMBINERS:
        combine = np.frompyfunc(functools.partial(build.apply, COMBINERS[name[3:]]), 2, 1)
        turned = p["axis"] if p["reverse"] else ()
        return [np.flip(combine.accumulate(np.flip(arrays[0], turned), p["axis"]), turned)]
    match name:
        case "iota":
            return [constants(build, evaluate(equation, [])[0], dtype)]  # type: ignore[index]
        case "empty" | "empty2":
            return [constants(build, np.zeros(equation.outvars[0].aval.shape), dtype)]
        case "sort" if p["num_keys"] == 1 and arrays[0].shape[p["dimension"]] <= _LONGEST_SORT:
            return _sorted(build, arrays, p["dimension"])
        case "platform_index":
            # The last branch is the default.
            suits = [names is None or "cpu" in names for names in p["platforms"]]
            return [constants(build, suits.index(True), dtype)]
        case "argmax" | "argmin":
            return [_place_of_extreme(build, name, np.moveaxis(arrays[0], p["axes"][0], 0), dtype)]
        case "dot_general":
            left, right = (converted(build, array, dtype) for array in arrays)
            return [contracted(build, left, right, p["dimension_numbers"], dtype)]
        case "cholesky" if arrays[0].ndim == 2:
            return [_cholesky(build, arrays[0])]
        case "triangular_solve" if arrays[0].ndim == 2:
            return [_triangular_solve(build, arrays[0], arrays[1], p)]
    raise Unsuitable(f"it uses `{name}`")


def reduced(build: Builder, op: str, array: np.ndarray, axes: Any, dtype: np.dtype) -> np.ndarray:
    array = np.moveaxis(array, axes, range(len(axes)))
    rest = array.shape[len(axes) :]
    if not array.size:
        return constants(build, np.full(rest, identity(op, dtype), dtype), dtype)
    combine = np.frompyfunc(functools.partial(build.apply, op), 2, 1)
    return np.asarray(combine.reduce(array.reshape(-1, *rest)), object)


def _place_of_extreme(build: Builder, name: str, rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The first, and a NaN before any number."""
    apply, test = build.apply, "gt" if name == "argmax" else "lt"

    def search(best: Scalar, *others: Scalar) -> Scalar:
        place = build.constant(0, dtype)
        for k, entry in enumerate(others, 1):
            wins = apply("or", apply(test, entry, best), apply("ne", entry, entry))
            wins = apply("and", wins, apply("eq", best, best))
            best = apply("select", wins, entry, best)
            place = apply("select", wins, build.constant(k, dtype), place)
        return place

    return across(search, list(rows))


def _sorted(build: Builder, arrays: Sequence[np.ndarray], axis: int) -> list[np.ndarray]:
    """By the first array. Only neighbours change places, which keeps equal keys in their order."""
    rows = [np.moveaxis(array, axis, 0).copy() for array in arrays]
    choose = functools.partial(each_entry, functools.partial(build.apply, "select"))
    for turn in range(len(rows[0])):
        low, high = slice(turn % 2, -1, 2), slice(turn % 2 + 1, None, 2)
        swaps = each_entry(functools.partial(precedes, build), rows[0][high], rows[0][low])
        for row in rows:
            row[low], row[high] = (
                choose(swaps, row[a], row[b]) for a, b in ((high, low), (low, high))
            )
    return [np.moveaxis(row, 0, axis) for row in rows]


def identity(op: str, dtype: np.dtype) -> Any:
    if op not in ("max", "min"):
        return op in ("mul", "and")
    if dtype.kind in "iu":
        return np.iinfo(dtype).max if op == "min" else np.iinfo(dtype).min
    return op == "min" if dtype == BOOL else np.inf if op == "min" else -np.inf


def contracted(
    build: Builder, left: np.ndarray, right: np.ndarray, axes: Any, dtype: np.dtype
) -> np.ndarray:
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


def _dot(build: Builder, zero: Scalar, pairs: Any) -> Scalar:
    total = zero
    for a, b in pairs:
        if a is not zero and b is not zero:
            total = build.apply("add", total, build.apply("mul", a, b))
    return total


def _cholesky(build: Builder, matrix: np.ndarray) -> np.ndarray:
    """As LAPACK's: the lower factor, all of it NaN unless the matrix is definite."""
    apply, dtype = build.apply, matrix.flat[0].dtype
    zero, one = build.constant(0, dtype), build.constant(1, dtype)
    lower, is_definite = np.full(matrix.shape, zero), build.constant(True, BOOL)
    for j in range(len(matrix)):
        column = [
            apply("sub", matrix[i, j], _dot(build, zero, zip(lower[i, :j], lower[j], strict=False)))
            for i in range(j, len(matrix))
        ]
        is_definite = apply("and", is_definite, apply("gt", column[0], zero))
        scale = apply("fdiv", one, apply("sqrt", column[0]))
        lower[j:, j] = [apply("mul", entry, scale) for entry in column]
    nan, below = build.constant(np.nan, dtype), np.tril_indices(len(matrix))
    lower[below] = each_entry(lambda x: apply("select", is_definite, x, nan), lower[below])
    return lower


def _triangular_solve(build: Builder, matrix: Any, rhs: Any, p: Any) -> np.ndarray:
    is_transposed = p["transpose_a"] == p["left_side"]
    matrix, rhs = matrix.T if is_transposed else matrix, rhs if p["left_side"] else rhs.T
    order = slice(None, None, 1 if p["lower"] != is_transposed else -1)
    matrix, solution = matrix[order, order], rhs[order].copy()
    zero = build.constant(0, matrix.flat[0].dtype)
    for i, k in np.ndindex(solution.shape):
        known = _dot(build, zero, zip(matrix[i], solution[:i, k], strict=False))
        left = build.apply("sub", solution[i, k], known)
        solution[i, k] = left if p["unit_diagonal"] else build.apply("fdiv", left, matrix[i, i])
    return solution[order] if p["left_side"] else solution[order].T
