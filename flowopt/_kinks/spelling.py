"""Rewriting JAX's own functions with kinks in terms of the few operations that can be lifted.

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

from .._linalg.arrays import epsilon, inf_norm
from .._tracing.interpreter import Rule, bind, interpret, retrace
from .._tracing.jaxprs import (
    Equation,
    Jaxpr,
    JaxprLike,
    called_jaxpr,
    is_real,
    primitive_names,
    size_of,
    unwrap_jaxpr,
)

# 1 for a convex kink, which a variable can bound from above, and -1 for a concave one.
SENSES = {"abs": 1, "max": 1, "reduce_max": 1, "sqrt": 1, "min": -1, "reduce_min": -1}
# The scopes that mark the kinks of a table, and those of one that is too large to lift.
TABLE, LARGE_TABLE = "flowopt_table", "flowopt_large_table"
# Lifting takes a variable for each knot, at each place where the table is read.
_MOST_HINGES = 20_000
# A change of slope below this power of the machine epsilon, as a fraction of the two slopes that
# meet, is rounding on a straight line.
_STRAIGHT_POWER = 0.75
# A segment that ends at infinity is lifted as if it were steeper than all the others, by this power
# of the machine epsilon. That is an exact penalty for entering it.
_WALL_POWER = -0.5
_JAX = os.path.dirname(jax.__file__) + os.sep


def may_have_kinks(jaxpr: JaxprLike) -> bool:
    """Tell whether a jaxpr holds, at any depth, an operation that can have a kink."""
    return not SENSES.keys().isdisjoint(primitive_names(unwrap_jaxpr(jaxpr)[0]))


def expose_kinks(jaxpr: Jaxpr) -> Jaxpr:
    """Return an equivalent jaxpr in which the `jit` calls that hold kinks are inlined.

    Calls of `relu`, `hypot` and `interp` are rewritten with `max` and `sqrt`, which can
    be lifted.
    """

    def function(x: Array, *data: Array) -> list[Array]:
        varying = {id(x): x}

        def rule(equation: Equation, operands: list[Array]) -> list[Array]:
            marks = [id(operand) in varying for operand in operands]
            results = _expand_call(equation, operands, marks, rule) or bind(equation, operands)
            varying.update({id(result): result for result in results if any(marks)})
            return results

        return interpret(jaxpr, [x, *data], rule)

    return retrace(jaxpr, function)


def _expand_call(
    equation: Equation, operands: list[Array], varies: list[bool], rule: Rule
) -> list[Array] | None:
    """Evaluate a call with its kinks exposed, or return `None` to leave it as it is."""
    if not any(varies) or (inner := called_jaxpr(equation)) is None or not may_have_kinks(inner):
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
                knots = jnp.shape(operands[1])[-1]
                if knots < 2 or knots * size_of(equation.outvars[0]) > _MOST_HINGES:
                    return [_mark_large_table(*bind(equation, operands))]
                with jax.named_scope(TABLE):
                    (original,) = bind(equation, operands)
                    options = (left, right), original.dtype, not any(varies[1:])
                    return [original + form(functools.partial(_hinges, *options))(*operands)]
    # Within a function of JAX's own, the line to name is the one that calls it.
    is_library = _JAX in (unwrap_jaxpr(inner)[0].debug_info.func_src_info or "")
    return interpret(inner, operands, rule, equation.source_info.traceback if is_library else None)


def _is_call_of(function: Callable, equation: Equation, transform: Callable = lambda f: f) -> bool:
    """Tell whether the operation and the function give the same jaxpr, under `transform`."""
    if len(equation.outvars) != 1:
        return False
    avals: list[Any] = [variable.aval for variable in equation.invars]
    inputs = [jax.ShapeDtypeStruct(v.shape, v.dtype, weak_type=v.weak_type) for v in avals]

    def text(function: Callable) -> list[object]:
        """Return a function's inlined jaxpr as text, with its constants, for comparison."""

        def inline(equation: Equation, operands: list[Array]) -> list[Array] | None:
            inner = called_jaxpr(equation)
            return None if inner is None else interpret(inner, operands, inline)

        traced = jax.make_jaxpr(transform(function))(*inputs)
        flat = retrace(traced, lambda *inputs: interpret(traced, inputs, inline))
        return [str(flat), *(np.asarray(const).tolist() for const in flat.consts)]

    try:
        with jax.numpy_rank_promotion("allow"):
            return text(function) == text(lambda *inputs: bind(equation, inputs)[0])
    except (TypeError, ValueError):
        # The function does not take such operands.
        return False


def _mark_large_table(values: Array) -> Array:
    """Pass `values` through a kink that changes nothing, so that a failure can name the table."""
    with jax.named_scope(LARGE_TABLE):
        return lax.max(values, jnp.full_like(values, -np.inf))


def _hinges(
    ends: tuple[str | None, str | None],
    dtype: np.dtype,
    is_fixed: bool,
    x: Array,
    knots: Array,
    values: Array,
) -> Array:
    """Return zeros that, added to a result of `interp`, expose the kink at each knot.

    Each hinge is added as a `maximum`, which can be lifted, and taken away as a `where`,
    which cannot. So the table keeps its own values and derivatives wherever a hinge is
    not lifted.
    """
    x, knots, values = (jnp.asarray(v, dtype) for v in (x, knots, values))
    before, after = _slopes_beside(knots, values, ends)
    changes, sizes = after - before, (jnp.abs(before), jnp.abs(after))
    is_bent = jnp.abs(changes) > epsilon(x) ** _STRAIGHT_POWER * (sizes[0] + sizes[1])
    is_bent &= jnp.isfinite(values) & jnp.isfinite(knots)
    beyond = x[..., None] - lax.broadcast(jnp.where(jnp.isfinite(knots), knots, 0), x.shape)
    # `interp` gives each knot to the segment after it, except for the last.
    is_after = jnp.concatenate([beyond[..., :-1] >= 0, beyond[..., -1:] > 0], -1)
    # A hinge is zero on its gentler side, so that no steep slope has to cancel there.
    opens_right = lax.broadcast((sizes[1] >= sizes[0]) | (not is_fixed), x.shape)
    ramps = jnp.where(opens_right, beyond, -beyond)
    excess = jnp.maximum(ramps, 0) - jnp.where(is_after == opens_right, ramps, 0)
    return excess @ jnp.where(is_bent, changes, 0)


def _slopes_beside(
    knots: Array, values: Array, ends: tuple[str | None, str | None]
) -> tuple[Array, Array]:
    """Return a table's slope before each knot and after it, as finite numbers."""
    finite_knots, finite_values = (jnp.where(jnp.isfinite(v), v, 0) for v in (knots, values))
    has_width = jnp.diff(knots) > 0
    is_plain = has_width & jnp.isfinite(jnp.diff(knots)) & jnp.isfinite(jnp.diff(values))
    widths = jnp.where(is_plain, jnp.diff(finite_knots), 1)
    slopes = jnp.where(is_plain, jnp.diff(finite_values) / widths, 0)
    steepest = inf_norm(lax.stop_gradient(slopes))
    wall = epsilon(knots) ** _WALL_POWER * jnp.where(steepest > 0, steepest, 1)
    is_wall = has_width & jnp.isinf(jnp.diff(values))
    slopes = jnp.where(is_wall, jnp.where(jnp.diff(values) > 0, wall, -wall), slopes)
    outer = [slopes[k, None] * (end is not None) for k, end in zip((0, -1), ends, strict=True)]
    # A knot that is given twice has one hinge, since the empty segment takes the slope before it.
    places = jnp.where(has_width, np.arange(1, knots.size, dtype=np.int32), 0)
    filled = jnp.concatenate([outer[0], slopes])[lax.associative_scan(lax.max, places)]
    return jnp.concatenate([outer[0], filled]), jnp.concatenate([filled, outer[1]])
