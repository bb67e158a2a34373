"""JAX's elementwise operations on scalars, with XLA's results in the corner cases."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .native import library_function
from .scalars import BOOL, Builder, Scalar, Unsuitable

# The functions of C's mathematical library.
LIBRARY = frozenset(
    """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 fmod lgamma log
    log1p log2 nextafter pow sin sinh tan tanh""".split()  # noqa: SIM905
)
_DIRECT = LIBRARY - {"pow"} | frozenset(
    "abs and ceil eq floor ge gt le lt max min mul ne neg not or sqrt sub xor".split()  # noqa: SIM905
)


def scalar_rule(build: Builder, equation: Any) -> Callable[..., Scalar]:
    """The function that gives one entry of the result from those of the operands."""
    name, dtype, apply = equation.primitive.name, equation.outvars[0].aval.dtype, build.apply
    zero, one = build.constant(0, dtype), build.constant(1, dtype)
    if name in LIBRARY and library_function(name) is None:
        raise Unsuitable(f"C's library lacks `{name}`")
    if name in _DIRECT:
        return functools.partial(apply, name)
    match name:
        case "add" | "add_any":
            return functools.partial(apply, "add")
        case "copy" | "stop_gradient":
            return lambda x: x
        case "convert_element_type":
            return lambda x: convert(build, x, dtype)
        case "bitcast_convert_type" if equation.invars[0].aval.dtype.itemsize == dtype.itemsize:
            return functools.partial(apply, "bitcast", dtype=dtype)
        case "div" | "rem" if dtype.kind == "f":
            return functools.partial(apply, "fdiv" if name == "div" else "fmod")
        case "div" | "rem":
            return functools.partial(_divide_integers, build, name)
        case "lt_to":
            return functools.partial(precedes, build)
        case "le_to":
            return lambda x, y: apply("not", precedes(build, y, x))
        case "select_n":
            return functools.partial(pick, build)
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
            return lambda x: apply("fdiv", one, apply("sqrt", x))
        case "logistic":
            return lambda x: apply("fdiv", one, apply("add", one, apply("exp", apply("neg", x))))
        case "integer_pow":
            return lambda x: _power(build, x, equation.params["y"])
        case "pow":
            return functools.partial(_real_power, build)
    raise Unsuitable(f"it uses `{name}`")


def convert(build: Builder, x: Scalar, dtype: np.dtype) -> Scalar:
    if x.dtype == dtype:
        return x
    if dtype != BOOL:
        return build.apply("convert", x, dtype=dtype)
    if x.op == "convert" and x.operands[0].dtype == BOOL:
        return x.operands[0]
    return build.apply("ne", x, build.constant(0, x.dtype))


def precedes(build: Builder, x: Scalar, y: Scalar) -> Scalar:
    """In the order of a sort, where NaN comes last."""
    apply = build.apply
    is_last = apply("and", apply("eq", x, x), apply("ne", y, y))
    return apply("or", apply("lt", x, y), is_last) if x.dtype.kind == "f" else apply("lt", x, y)


def pick(build: Builder, index: Scalar, *cases: Scalar) -> Scalar:
    """The case at `index`, or the nearest that there is."""
    result = cases[0]
    for position, case in enumerate(cases[1:], 1):
        result = build.apply("select", _reaches(build, index, position), case, result)
    return result


def _reaches(build: Builder, index: Scalar, position: int) -> Scalar:
    if index.op == "convert" and index.operands[0].dtype == BOOL:
        index = index.operands[0]
    if index.dtype == BOOL and position == 1:
        return index
    index = convert(build, index, np.dtype(np.int32)) if index.dtype == BOOL else index
    return build.apply("ge", index, build.constant(position, index.dtype))


def is_at(build: Builder, index: Scalar, position: int, count: int) -> Scalar:
    """Whether `index`, once moved into the range of `count`, is at `position`."""
    result = _reaches(build, index, position) if position else build.constant(True, BOOL)
    if position + 1 < count:
        return build.apply("and", result, build.apply("not", _reaches(build, index, position + 1)))
    return result


def _power(build: Builder, x: Scalar, exponent: int) -> Scalar:
    one = build.constant(1, x.dtype)
    if exponent <= 0:
        return build.apply("fdiv", one, _power(build, x, -exponent)) if exponent else one
    half = _power(build, x, exponent // 2)
    square = build.apply("mul", half, half)
    return build.apply("mul", square, x) if exponent % 2 else square


def _real_power(build: Builder, x: Scalar, exponent: Scalar) -> Scalar:
    if exponent.value == 0.5:
        return build.apply("sqrt", x)
    if exponent.value in (-1, 0, 1, 2, 3):
        return _power(build, x, int(exponent.value))
    return build.apply("pow", x, convert(build, exponent, x.dtype))


def _divide_integers(build: Builder, name: str, top: Scalar, bottom: Scalar) -> Scalar:
    """The processor would trap on a divisor of 0, and on -1 if the quotient overflows."""
    apply, dtype = build.apply, top.dtype
    zero, one = build.constant(0, dtype), build.constant(1, dtype)
    all_ones, is_zero = apply("not", zero), apply("eq", bottom, zero)
    negates = apply("eq", bottom, all_ones) if dtype.kind == "i" else build.constant(False, BOOL)
    safe = apply("select", apply("or", is_zero, negates), one, bottom)
    if name == "rem":
        return apply("select", is_zero, top, apply("rem", top, safe))
    quotient = apply("quotient", top, safe)
    return apply("select", is_zero, all_ones, apply("select", negates, apply("neg", top), quotient))
