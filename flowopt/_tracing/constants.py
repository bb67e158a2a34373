"""The values of a jaxpr's constant parts, such as index arrays and masks.

They are worked out in NumPy, since JAX would compile each operation.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from .jaxprs import Equation, dtype_of, shape_of
from .movement import flat_indices, index_operands, rearrange

UFUNCS: dict[str, Any] = {
    "abs": np.abs, "add": np.add, "and": np.bitwise_and, "eq": np.equal, "ge": np.greater_equal,
    "gt": np.greater, "le": np.less_equal, "lt": np.less, "max": np.maximum, "min": np.minimum,
    "mul": np.multiply, "ne": np.not_equal, "neg": np.negative, "not": np.invert,
    "or": np.bitwise_or, "rem": np.fmod, "sign": np.sign, "sub": np.subtract,
    "copy": np.asarray, "stop_gradient": np.asarray,
}  # fmt: skip
_REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "reduce_and": np.all,
    "reduce_or": np.any,
    "reduce_sum": np.sum,
}


def is_numeric(value: object) -> bool:
    """Tell whether a value's dtype is not one of JAX's own, such as that of a random key."""
    return not jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended)


def cast(values: ArrayLike, dtype: np.dtype) -> np.ndarray:
    """Convert as XLA does: a float saturates at the limits of an integer, and NaN becomes 0."""
    values = np.asarray(values)
    if values.dtype.kind != "f" or dtype.kind not in "iu":
        return values.astype(dtype)
    limits = np.iinfo(dtype)
    is_low, is_high = values <= float(limits.min), values >= float(limits.max)
    result = np.where(is_low | is_high | np.isnan(values), 0, values).astype(dtype)
    result[is_low], result[is_high] = limits.min, limits.max
    return result


def evaluate(equation: Equation, values: list[np.ndarray]) -> list[np.ndarray] | None:
    """Return an equation's outputs for constant operands, by NumPy or else by JAX.

    Return `None` if it has effects, if an output has no NumPy dtype, or if all its outputs
    are floats that only JAX could compute.
    """
    kinds = [getattr(variable.aval, "dtype", None) for variable in equation.outvars]
    if equation.effects or not all(isinstance(kind, np.dtype) for kind in kinds):
        return None
    results = evaluate_in_numpy(equation, values)
    if results is not None or all(kind.kind in "fc" for kind in kinds):  # type: ignore[union-attr]
        return results
    with jax.ensure_compile_time_eval():
        results = jax.tree.leaves(equation.primitive.bind(*values, **equation.params))
    return [np.asarray(result, kind) for result, kind in zip(results, kinds, strict=True)]


def evaluate_in_numpy(equation: Equation, values: list[np.ndarray]) -> list[np.ndarray] | None:
    """Return an equation's outputs, or `None` if there is no rule for it in NumPy."""
    with np.errstate(all="ignore"):
        results = rearrange(equation, values) or _compute(equation, values)
        kinds = (dtype_of(variable) for variable in equation.outvars)
        return results and [np.asarray(*pair) for pair in zip(results, kinds, strict=True)]


def _compute(equation: Equation, values: list[np.ndarray]) -> list[np.ndarray] | None:
    """Evaluate a primitive that does more than rearrange entries, or return `None`."""
    name, p, shape = equation.primitive.name, equation.params, shape_of(equation.outvars[0])
    if name in UFUNCS and (name != "rem" or values[1].all()):
        return [UFUNCS[name](*values)]
    if name in _REDUCTIONS:
        return [_REDUCTIONS[name](values[0], tuple(p["axes"]))]
    match name:
        case "convert_element_type":
            return [cast(values[0], dtype_of(equation.outvars[0]))]
        case "iota":
            return [np.broadcast_to(np.indices(shape, sparse=True)[p["dimension"]], shape)]
        case "div":
            top, bottom = values
            if top.dtype.kind in "fc":
                return [top / bottom]
            # XLA has its own results for a divisor of zero.
            return [(top - np.fmod(top, bottom)) // bottom] if bottom.all() else None
        case "select_n" if len(values) == 3:
            return [np.where(values[0], values[2], values[1])]
        case "gather" | "dynamic_slice":
            flat = flat_indices(equation, values[index_operands(equation)])  # type: ignore[index]
            return [values[0].ravel()[flat]] if flat.min(initial=0) >= 0 else None
    return None
