"""The table of operations on scalars, with the meaning of each in NumPy and its form in LLVM.

Each gives XLA's result for all operands, and none can trap. That matters because a lane that has
finished goes on computing with whatever its memory holds.
"""

import importlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._tracing.constants import cast

BOOL = np.dtype(bool)
# The LLVM form of an operation that takes several instructions.
COMPOSITE = "composite"


class Operation(NamedTuple):
    """An operation whose operands have one dtype, apart from the mask of `select`.

    Attributes:
        evaluate: Computes it on NumPy's arrays. A conversion also takes the new dtype.
        llvm: Its form for each kind of dtype that it accepts. That is an instruction, an intrinsic
            such as `llvm.sqrt`, a function of C's such as `libm.exp`, or `COMPOSITE`.
    """

    arity: int
    evaluate: Callable[..., Any]
    llvm: dict[str, str]
    is_comparison: bool = False
    commutes: bool = False


def _forms(floats: str = "", integers: str = "", booleans: bool = False) -> dict[str, str]:
    """Map each kind of dtype that an operation accepts to its form in LLVM.

    A ? in `integers` becomes s for signed integers and u for unsigned ones. If `booleans`
    is true, they take the unsigned form.
    """
    signed, unsigned = (integers.replace("?", sign) for sign in "su")
    forms = {"f": floats, "i": signed, "u": unsigned, "b": unsigned * booleans}
    return {kind: form for kind, form in forms.items() if form}


def _maximum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the larger number, where -0 is below +0 and NaN beats everything."""
    return np.where(a == b, np.where(np.signbit(a), b, a), np.maximum(a, b))


def _minimum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(a == b, np.where(np.signbit(a), a, b), np.minimum(a, b))


def _divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Divide, rounding integers towards zero. A divisor of zero sets all their bits."""
    if top.dtype.kind == "f":
        return top / bottom
    return np.where(bottom == 0, ~np.zeros_like(top), (top - np.fmod(top, bottom)) // bottom)


def _remainder(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Return the remainder with the sign of `top`, or `top` for an integer divisor of 0."""
    return np.where((bottom == 0) & (top.dtype.kind != "f"), top, np.fmod(top, bottom))


def _round_half_away(x: np.ndarray) -> np.ndarray:
    whole = np.trunc(x)
    return np.where(np.abs(x - whole) >= 0.5, whole + np.sign(x), whole)


def _special(name: str) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function of `scipy.special`, which is imported only when it is called."""
    return lambda x: getattr(importlib.import_module("scipy.special"), name)(x)


_EVERY_KIND = _forms(COMPOSITE, COMPOSITE, booleans=True)
_FROM_C = {
    name: getattr(np, name)
    for name in (
        "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "cos", "cosh", "exp",
        "exp2", "expm1", "log", "log1p", "log2", "nextafter", "pow", "sin", "sinh", "tan", "tanh",
    )
} | {"erf": _special("erf"), "erfc": _special("erfc"), "lgamma": _special("gammaln")}  # fmt: skip
_COMPARISONS = {
    "eq": (np.equal, "oeq", "eq"),
    "ne": (np.not_equal, "une", "ne"),
    "lt": (np.less, "olt", "?lt"),
    "le": (np.less_equal, "ole", "?le"),
    "gt": (np.greater, "ogt", "?gt"),
    "ge": (np.greater_equal, "oge", "?ge"),
}

OPERATIONS: dict[str, Operation] = {
    "add": Operation(2, np.add, _forms("fadd contract", "add"), commutes=True),
    "sub": Operation(2, np.subtract, _forms("fsub contract", "sub")),
    "mul": Operation(2, np.multiply, _forms("fmul contract", "mul"), commutes=True),
    "div": Operation(2, _divide, _forms("fdiv", COMPOSITE)),
    "rem": Operation(2, _remainder, _forms("libm.fmod", COMPOSITE)),
    "max": Operation(2, _maximum, _forms(COMPOSITE, "llvm.?max"), commutes=True),
    "min": Operation(2, _minimum, _forms(COMPOSITE, "llvm.?min"), commutes=True),
    "and": Operation(2, np.bitwise_and, _forms("", "and", booleans=True), commutes=True),
    "or": Operation(2, np.bitwise_or, _forms("", "or", booleans=True), commutes=True),
    "xor": Operation(2, np.bitwise_xor, _forms("", "xor", booleans=True)),
    "not": Operation(1, np.invert, _forms("", COMPOSITE, booleans=True)),
    "neg": Operation(1, np.negative, _forms("fneg", COMPOSITE)),
    "abs": Operation(1, np.abs, {"f": "llvm.fabs", "i": COMPOSITE}),
    "sqrt": Operation(1, np.sqrt, _forms("llvm.sqrt")),
    "ceil": Operation(1, np.ceil, _forms("llvm.ceil")),
    "floor": Operation(1, np.floor, _forms("llvm.floor")),
    "round": Operation(1, _round_half_away, _forms("llvm.round")),
    "roundeven": Operation(1, np.rint, _forms("llvm.rint")),
    "select": Operation(3, np.where, _EVERY_KIND),
    "convert": Operation(1, cast, _EVERY_KIND),
    "bitcast": Operation(1, lambda x, dtype: x.view(dtype), _forms(COMPOSITE, COMPOSITE)),
    **{
        name: Operation(2, test, _forms(f"fcmp {ordered}", f"icmp {signed}", True), True)
        for name, (test, ordered, signed) in _COMPARISONS.items()
    },
    **{
        name: Operation(getattr(function, "nin", 1), function, _forms(f"libm.{name}"))
        for name, function in _FROM_C.items()
    },
}
# The result of these has a dtype of its own.
CONVERSIONS = frozenset({"convert", "bitcast"})


def evaluate(op: str, operands: Sequence[np.ndarray | np.generic], dtype: np.dtype) -> np.ndarray:
    """Apply an operation to NumPy's arrays or numbers, for a result of this dtype."""
    given = [*operands, dtype] if op in CONVERSIONS else operands
    return np.asarray(OPERATIONS[op].evaluate(*given), dtype)


def identity(op: str, dtype: np.dtype) -> float:
    """Return the identity element of an operation, such as 0 for `add` or inf for `min`."""
    if op not in ("max", "min"):
        return op in ("mul", "and")
    if dtype.kind in "iu":
        return np.iinfo(dtype).max if op == "min" else np.iinfo(dtype).min
    return op == "min" if dtype == BOOL else np.inf if op == "min" else -np.inf
