"""Finding one's way in a jaxpr, on each supported version of JAX."""

import math
import os
from collections.abc import Iterator
from typing import Any

import jax.extend.core
import numpy as np
from jax.extend import source_info_util

# A jaxpr, closed or not. JAX has two classes for these, or one, depending on its version.
Jaxpr = Any
Equation = jax.extend.core.JaxprEqn

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le log log1p logistic lt max min mul ne neg nextafter not one_minus_square
    or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh
    xor""".split()  # noqa: SIM905
)
# These only move or choose among their operands' entries.
MOVING = frozenset(
    """broadcast_in_dim concatenate convert_element_type copy device_put dynamic_slice
    dynamic_update_slice gather pad reshape rev select_n slice split squeeze stack tile transpose
    unstack""".split()  # noqa: SIM905
)
CALLS = frozenset({"closed_call", "custom_jvp_call", "jit"})

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


def equations(jaxpr: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """Every operation in a jaxpr, at any depth."""
    seen = set() if seen is None else seen
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            if id(inner) not in seen:
                seen.add(id(inner))
                yield from equations(inner, seen)


def operations(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr, closed or not, and the values of its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def called(equation: Any) -> Any:
    """The jaxpr of an operation that only calls one, or else `None`."""
    if equation.primitive.name not in CALLS | {"custom_vjp_call", "remat2"}:
        return None
    return equation.params.get("call_jaxpr") or equation.params["jaxpr"]


def is_literal(variable: Any) -> bool:
    return isinstance(variable, jax.extend.core.Literal)


def is_real(variable: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(variable.aval, "dtype", bool), np.floating)


def scan_parts(scan: Any) -> tuple[int, int]:
    """How many of a scan's operands are fixed, and how many carried. The rest have a row a turn."""

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(shape_of(a) == shape_of(b) for a, b in zip(outer, inner, strict=True))

    body = opened(scan.params["jaxpr"])[0]
    carried = unstacked(scan.outvars, body.outvars)
    return unstacked(scan.invars, body.invars) - carried, carried


def dtype_of(variable: Any) -> np.dtype:
    return variable.aval.dtype


def shape_of(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def size_of(variable: Any) -> int:
    return math.prod(shape_of(variable))


def describe(equation: Any, name: str | None = None) -> str:
    """An operation's name and, if it is known, the line of the user's that made it."""
    place = source_info_util.summarize(equation.source_info)
    is_users = place and not place.startswith(_PACKAGE)
    return f"`{name or equation.primitive.name}`" + (f" at {place}" if is_users else "")
