"""Types and helpers for reading a jaxpr, on each supported version of JAX."""

import math
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol, cast

import jax.extend.core
import numpy as np
from jax.extend import source_info_util

if TYPE_CHECKING:
    from typing_extensions import TypeIs

# A jaxpr with the values of its constants, as `jax.make_jaxpr` returns it, and one without them.
# Newer versions of JAX have one class for both.
Jaxpr = jax.extend.core.ClosedJaxpr
OpenJaxpr = jax.extend.core.Jaxpr
Equation = jax.extend.core.JaxprEqn
Var = jax.extend.core.Var
Literal = jax.extend.core.Literal
# An operand of an equation, or an output of a jaxpr.
Atom = Var | Literal
# The shape and dtype of an array.
Aval = jax.core.ShapedArray


class HasConstants(Protocol):
    """An open jaxpr and the values of its constants, such as a `Jaxpr`."""

    @property
    def jaxpr(self) -> OpenJaxpr: ...

    @property
    def consts(self) -> Sequence[Any]: ...


JaxprLike = OpenJaxpr | HasConstants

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


def equations(jaxpr: Jaxpr | OpenJaxpr, seen: set[int] | None = None) -> Iterator[Equation]:
    """Yield every equation in a jaxpr, at any depth. A shared inner jaxpr is visited once."""
    seen = set() if seen is None else seen
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            if id(inner) not in seen:
                seen.add(id(inner))
                yield from equations(inner, seen)


def primitive_names(jaxpr: Jaxpr | OpenJaxpr) -> set[str]:
    """Return the names of the primitives in a jaxpr, at any depth."""
    return {equation.primitive.name for equation in equations(jaxpr)}


def unwrap_jaxpr(jaxpr: JaxprLike) -> tuple[OpenJaxpr, list[Any]]:
    """Return the open form of a jaxpr, and the values of its constants."""
    return cast(OpenJaxpr, getattr(jaxpr, "jaxpr", jaxpr)), list(getattr(jaxpr, "consts", ()))


def called_jaxpr(equation: Equation) -> JaxprLike | Any:
    """Return the jaxpr that an equation calls, or `None` if it is not a plain call."""
    if equation.primitive.name not in CALLS | {"custom_vjp_call", "remat2"}:
        return None
    return equation.params.get("call_jaxpr") or equation.params["jaxpr"]


def is_literal(variable: Atom) -> "TypeIs[Literal]":
    return isinstance(variable, Literal)


def is_real(variable: Atom) -> bool:
    """Tell whether a variable holds floating-point numbers."""
    return jax.dtypes.issubdtype(getattr(variable.aval, "dtype", bool), np.floating)


def scan_parts(scan: Equation) -> tuple[int, int]:
    """Count a scan's constant operands and its carried ones. The rest are scanned over."""

    def unstacked(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
        return sum(shape_of(a) == shape_of(b) for a, b in zip(outer, inner, strict=True))

    body = unwrap_jaxpr(scan.params["jaxpr"])[0]
    carried = unstacked(scan.outvars, body.outvars)
    return unstacked(scan.invars, body.invars) - carried, carried


def dtype_of(variable: Atom) -> np.dtype:
    return variable.aval.dtype  # type: ignore[attr-defined]


def shape_of(variable: Atom) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def size_of(variable: Atom) -> int:
    return math.prod(shape_of(variable))


def describe(equation: Equation, name: str | None = None) -> str:
    """Return an equation's name for a message, with the user's line that made it, if known."""
    place = source_info_util.summarize(equation.source_info)
    is_users = place and not place.startswith(_PACKAGE)
    return f"`{name or equation.primitive.name}`" + (f" at {place}" if is_users else "")
