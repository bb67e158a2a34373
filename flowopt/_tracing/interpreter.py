"""Evaluating a jaxpr with some of its operations replaced."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import source_info_util
from jax.typing import ArrayLike

from .jaxprs import Atom, Equation, Jaxpr, JaxprLike, called_jaxpr, is_literal, unwrap_jaxpr

# A rule returns an equation's results for its operands, or `None` to leave it as it is.
Rule = Callable[[Equation, list[Array]], Sequence[Array] | None]
# A function of a jaxpr's inputs that returns its outputs.
Function = Callable[..., Sequence[Array]]

_BODIES = {"cond": "branches", "scan": "jaxpr", "while": "body_jaxpr"}


def interpret(
    jaxpr: JaxprLike, inputs: Sequence[Any], rule: Rule, place: Any = None
) -> list[Array]:
    """Evaluate a jaxpr, and let `rule` replace any of its equations.

    If `place` is given, it is the traceback of the new equations, in place of that of the old.
    """
    jaxpr, consts = unwrap_jaxpr(jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(variable: Atom) -> Array:
        return variable.val if is_literal(variable) else values[variable]

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        with source_info_util.user_context(place or equation.source_info.traceback):
            results = rule(equation, operands)
            results = bind(equation, operands) if results is None else results
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def bind(equation: Equation, operands: Sequence[ArrayLike]) -> list[Array]:
    """Apply an equation's primitive, with its parameters, to other operands."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def retrace(jaxpr: Jaxpr, function: Function) -> Jaxpr:
    """Trace a function on inputs of the same types as the jaxpr's."""
    inputs = [jax.ShapeDtypeStruct(v.shape, v.dtype, weak_type=v.weak_type) for v in jaxpr.in_avals]
    return jax.make_jaxpr(function)(*inputs)


def rewrite_recursively(jaxpr: Jaxpr, rewrite: Callable[[Jaxpr], Function | None]) -> Jaxpr:
    """Apply `rewrite` to a jaxpr and to its loop bodies and branches, the innermost first.

    `rewrite` gets each with its `jit`s inlined, and returns a function to replace it, or
    `None`. If it always returns `None`, the result is `jaxpr` itself.
    """
    has_changed = False

    def within(value: Any) -> Any:
        """Rewrite a loop's body or a tuple of branches, and record whether anything changed."""
        nonlocal has_changed
        if isinstance(value, tuple):
            return tuple(map(within, value))
        new = rewrite_recursively(value, rewrite)
        has_changed |= new is not value
        return new

    def inline(equation: Equation, operands: list[Array]) -> list[Array] | None:
        name = equation.primitive.name
        if name in ("closed_call", "jit"):
            return interpret(called_jaxpr(equation), operands, inline)
        if name not in _BODIES:
            return None
        params = equation.params | {_BODIES[name]: within(equation.params[_BODIES[name]])}
        return bind(equation.replace(params=params), operands)

    flat = retrace(jaxpr, lambda *inputs: interpret(jaxpr, inputs, inline))
    if (function := rewrite(flat)) is not None:
        return retrace(jaxpr, function)
    return flat if has_changed else jaxpr
