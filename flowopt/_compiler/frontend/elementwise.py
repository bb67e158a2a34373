"""JAX's elementwise primitives as operations on scalars, with XLA's results in edge cases."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..._tracing.jaxprs import Equation, dtype_of
from ..ir import Builder, Scalar
from ..operations import BOOL, OPERATIONS
from .primitives import unsupported


def each_entry(function: Callable[..., object], *arrays: np.ndarray | Scalar) -> np.ndarray:
    """Apply a function of scalars to arrays of them, which broadcast."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def constants(build: Builder, values: ArrayLike, dtype: np.dtype) -> np.ndarray:
    """Return an array of constant scalars with these values."""
    return each_entry(lambda value: build.constant(value, dtype), np.asarray(values, dtype))


def scalar_rule(build: Builder, equation: Equation) -> Callable[..., Scalar]:
    """Return the function that gives one entry of the result from those of the operands."""
    name, dtype, apply = equation.primitive.name, dtype_of(equation.outvars[0]), build.apply
    zero, one = build.constant(0, dtype), build.constant(1, dtype)
    match name:
        case "add_any":
            return functools.partial(apply, "add")
        case "convert_element_type":
            return lambda x: convert(build, x, dtype)
        case "bitcast_convert_type":
            return functools.partial(apply, "bitcast", dtype=dtype)
        case "lt_to":
            return functools.partial(precedes, build)
        case "le_to":
            return lambda x, y: apply("not", precedes(build, y, x))
        case "select_n":
            return functools.partial(select_case, build)
        case "clamp":
            return lambda low, x, high: apply("min", apply("max", x, low), high)
        case "is_finite":
            return lambda x: apply("lt", apply("abs", x), build.constant(np.inf, x.dtype))
        case "sign":
            return lambda x: apply(
                "select",
                apply("gt", x, zero),
                one,
                apply("select", apply("lt", x, zero), apply("neg", one), x),
            )
        case "round":
            return functools.partial(
                apply, ("round", "roundeven")[equation.params["rounding_method"]]
            )
        case "square":
            return lambda x: apply("mul", x, x)
        case "one_minus_square":
            return lambda x: apply("mul", apply("add", one, x), apply("sub", one, x))
        case "rsqrt":
            return lambda x: apply("div", one, apply("sqrt", x))
        case "logistic":
            return lambda x: apply("div", one, apply("add", one, apply("exp", apply("neg", x))))
        case "integer_pow":
            return lambda x: _integer_power(build, x, equation.params["y"])
        case "pow":
            return functools.partial(_real_power, build)
    if name not in OPERATIONS:
        raise unsupported(equation)
    return functools.partial(apply, name)


def convert(build: Builder, x: Scalar, dtype: np.dtype) -> Scalar:
    """Convert a scalar to a dtype. A number becomes a boolean by comparison with zero."""
    if x.dtype == dtype:
        return x
    if dtype != BOOL:
        return build.apply("convert", x, dtype=dtype)
    if x.op == "convert" and x.operands[0].dtype == BOOL:
        return x.operands[0]
    return build.apply("ne", x, build.constant(0, x.dtype))


def convert_all(build: Builder, array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return each_entry(lambda entry: convert(build, entry, dtype), array)


def precedes(build: Builder, x: Scalar, y: Scalar) -> Scalar:
    """Return the boolean scalar that says whether x sorts before y, with NaN coming last."""
    apply = build.apply
    is_last = apply("and", apply("eq", x, x), apply("ne", y, y))
    return apply("or", apply("lt", x, y), is_last) if x.dtype.kind == "f" else apply("lt", x, y)


def select_case(build: Builder, index: Scalar, *cases: Scalar) -> Scalar:
    """Return the case at `index`, or the nearest that there is."""
    result = cases[0]
    for position, case in enumerate(cases[1:], 1):
        result = build.apply("select", _is_at_least(build, index, position), case, result)
    return result


def _is_at_least(build: Builder, index: Scalar, position: int) -> Scalar:
    """Return the scalar for `index >= position`, where the index may be a boolean."""
    if index.op == "convert" and index.operands[0].dtype == BOOL:
        index = index.operands[0]
    if index.dtype == BOOL and position == 1:
        return index
    index = convert(build, index, np.dtype(np.int32)) if index.dtype == BOOL else index
    if not (limits := np.iinfo(index.dtype)).min < position <= limits.max:
        return build.constant(position <= limits.min, BOOL)
    return build.apply("ge", index, build.constant(position, index.dtype))


def is_at(build: Builder, index: Scalar, position: int, stop: int, start: int = 0) -> Scalar:
    """Return the boolean scalar that says whether the clipped `index` equals `position`.

    The index is clipped to `range(start, stop)`.
    """
    result = (
        _is_at_least(build, index, position) if position > start else build.constant(True, BOOL)
    )
    if position + 1 < stop:
        return build.apply(
            "and", result, build.apply("not", _is_at_least(build, index, position + 1))
        )
    return result


def _integer_power(build: Builder, x: Scalar, exponent: int) -> Scalar:
    """Raise x to an integer power by repeated squaring."""
    one = build.constant(1, x.dtype)
    if exponent <= 0:
        return build.apply("div", one, _integer_power(build, x, -exponent)) if exponent else one
    half = _integer_power(build, x, exponent // 2)
    square = build.apply("mul", half, half)
    return build.apply("mul", square, x) if exponent % 2 else square


def _real_power(build: Builder, x: Scalar, exponent: Scalar) -> Scalar:
    """Raise x to a power, without C's `pow` for the commonest constant exponents."""
    if exponent.value == 0.5:
        # A power differs from the root at -0 and at -inf.
        infinity = build.constant(np.inf, x.dtype)
        is_lowest = build.apply("eq", x, build.apply("neg", infinity))
        return build.apply(
            "select", is_lowest, infinity, build.apply("abs", build.apply("sqrt", x))
        )
    if exponent.value in (-1, 0, 1, 2, 3):
        return _integer_power(build, x, int(exponent.value))
    return build.apply("pow", x, convert(build, exponent, x.dtype))
