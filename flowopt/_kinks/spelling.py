"""Spelling out JAX's own functions with kinks, in the few operations that can be lifted.

A function is known by what it computes, and never by its name.
"""

import functools
import itertools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg.arrays import epsilon
from .._tracing.interpreter import bind, interpret, retraced
from .._tracing.jaxprs import called, is_real, opened, operations

# 1 for a convex kink, which a variable can bound from above, and -1 for a concave one.
SENSES = {"abs": 1, "max": 1, "reduce_max": 1, "sqrt": 1, "min": -1, "reduce_min": -1}
# The scopes that mark the kinks of a table, and those of one that is too large to lift.
TABLE, LARGE_TABLE = "flowopt_table", "flowopt_large_table"
# Lifting takes a variable for each knot, at each place where the table is read.
_MOST_HINGES = 20_000
# A smaller change of slope, as a power of the machine epsilon, is rounding on a straight line.
_STRAIGHT_POWER = 0.75
_JAX = os.path.dirname(jax.__file__)


def may_have_kinks(jaxpr: Any) -> bool:
    return not SENSES.keys().isdisjoint(operations(opened(jaxpr)[0]))


def flattened(jaxpr: Any) -> Any:
    """The same function of the variables and some data, with its kinks outside any `jit`."""

    def function(x: Array, *data: Any) -> list[Any]:
        varying = {id(x): x}

        def rule(equation: Any, operands: list[Any]) -> list[Any]:
            marks = [id(operand) in varying for operand in operands]
            results = _spelled(equation, operands, marks, rule) or bind(equation, operands)
            varying.update({id(result): result for result in results if any(marks)})
            return results

        return interpret(jaxpr, [x, *data], rule)

    return retraced(jaxpr, function)


def _spelled(equation: Any, operands: list[Any], varies: list[bool], rule: Any) -> Any:
    if not any(varies) or (inner := called(equation)) is None or not may_have_kinks(inner):
        return None
    if equation.primitive.name != "jit":
        # Any other rule for a derivative was written because the operations would not do.
        is_relu = len(operands) == 1 and _is_call_of(jax.nn.relu, equation, jax.jacfwd)
        return [jnp.maximum(operands[0], 0)] if is_relu else None
    if len(operands) == 2 and _is_call_of(jnp.hypot, equation):
        return [jnp.sqrt(jnp.square(operands[0]) + jnp.square(operands[1]))]
    if len(operands) == 3 and varies[0] and is_real(equation.outvars[0]):
        axes = 0, *(0 if jnp.ndim(table) == 2 else None for table in operands[1:])
        forms = (lambda function: function), functools.partial(jax.vmap, in_axes=axes)
        for form, left, right in itertools.product(forms, *[(None, "extrapolate")] * 2):
            if _is_call_of(form(functools.partial(jnp.interp, left=left, right=right)), equation):
                (original,), ends = bind(equation, operands), (left, right)
                table = functools.partial(_table, ends=ends, dtype=original.dtype)
                knots = jnp.shape(operands[1])[-1]
                is_small = knots > 1 and knots * original.size <= _MOST_HINGES
                return [form(table)(*operands) if is_small else _marked(original)]
    # Within a function of JAX's own, the line to name is the one that calls it.
    is_library = _JAX in (opened(inner)[0].debug_info.func_src_info or "")
    return interpret(inner, operands, rule, equation.source_info.traceback if is_library else None)


def _is_call_of(
    function: Callable[..., Any], equation: Any, seen: Callable[..., Any] = lambda f: f
) -> bool:
    """Whether the operation traces to what the function does, or does so when `seen` through."""
    if len(equation.outvars) != 1:
        return False
    avals = [variable.aval for variable in equation.invars]
    inputs = [jax.ShapeDtypeStruct(v.shape, v.dtype, weak_type=v.weak_type) for v in avals]

    def text(function: Callable[..., Any]) -> list[Any]:
        def inline(equation: Any, operands: list[Any]) -> Any:
            inner = called(equation)
            return None if inner is None else interpret(inner, operands, inline)

        traced = jax.make_jaxpr(seen(function))(*inputs)
        flat = retraced(traced, lambda *inputs: interpret(traced, inputs, inline))
        return [str(flat), *(np.asarray(const).tolist() for const in flat.consts)]

    try:
        with jax.numpy_rank_promotion("allow"):
            return text(function) == text(lambda *inputs: bind(equation, inputs)[0])
    except (TypeError, ValueError):
        # The function does not take such operands.
        return False


def _marked(values: Array) -> Array:
    """A kink that changes nothing, so that a failure can name the table."""
    with jax.named_scope(LARGE_TABLE):
        return lax.max(values, jnp.full_like(values, -np.inf))


@functools.cache
def _makes_last_jump(right: str | None) -> list[bool]:
    """Whether `interp` does so at a last knot that is given twice, and past it. Versions differ."""
    with jax.ensure_compile_time_eval():
        table = np.array([0.0, 1, 1]), np.array([0.0, 0, 1])
        return (np.asarray(jnp.interp(np.array([1.0, 2]), *table, right=right)) > 0).tolist()


def _table(x: Array, knots: Array, values: Array, ends: Any, dtype: Any) -> Array:
    """A straight line plus a hinge at each knot, times the change of slope there."""
    x, knots, values = (jnp.asarray(v, dtype) for v in (x, knots, values))
    widths, rises = jnp.diff(knots), jnp.diff(values)
    slopes = jnp.where(widths > 0, rises / jnp.where(widths > 0, widths, 1), 0)
    outer = [slopes[k, None] * (end is not None) for k, end in zip((0, -1), ends, strict=True)]
    changes = jnp.diff(jnp.concatenate([outer[0], slopes, outer[1]]))
    is_straight = jnp.abs(changes) <= epsilon(x) ** _STRAIGHT_POWER * jnp.max(jnp.abs(slopes))
    beyond = x[..., None] - lax.broadcast(knots, x.shape)
    with jax.named_scope(TABLE):
        hinges = jnp.maximum(beyond, 0)
    # A knot that is given twice is a jump.
    (at_knot, past_it), last = _makes_last_jump(ends[1]), beyond[..., -1:]
    is_past = beyond[..., 1:-1] >= 0, (last == 0) & at_knot | (last > 0) & past_it
    jumps = jnp.concatenate(is_past, -1).astype(x.dtype) @ jnp.where(widths > 0, 0, rises)
    line = values[0] + outer[0][0] * beyond[..., 0]
    return line + hinges @ jnp.where(is_straight, 0, changes) + jumps
