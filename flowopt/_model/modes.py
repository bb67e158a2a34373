"""Giving a function the derivatives that JAX cannot take of it.

A `custom_vjp` or a checkpointed loop has only the reverse mode, a `while_loop` only the forward
mode, and a callback neither. Wrapped as here, each has both, to the second order.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._linalg.arrays import epsilon
from .._tracing.interpreter import bind, interpret
from .._tracing.jaxprs import called, operations
from .._tracing.work import jacfwd_in_blocks, jacrev_in_blocks

Function = Callable[..., Array]
# Takes a function and the index of an argument to the function that gives that Jacobian.
Differentiate = Callable[[Function, int], Function]

# Only with one of these need the modes be tried.
_DOUBTFUL = frozenset({"custom_vjp_call", "ffi_call", "io_callback", "pure_callback", "while"})
# What the forward mode of a `custom_vjp` traces to. It fails only when compiled.
_REFUSED = "custom_lin"
# A variable nearer to zero than this is differenced as if it were this large.
_LEAST_SIZE = 1e-2
# A longer gradient is differenced by its data, since the reverse mode would take n² memory.
_LONGEST_REVERSED = 2000


def differentiable(jaxpr: Any) -> Function:
    """The function of a jaxpr that has one output, with all the derivatives that a solve needs."""

    def function(*inputs: Any) -> Array:
        return jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *inputs)[0]

    found = operations(jaxpr.jaxpr)
    if not found & _DOUBTFUL:
        return function
    inputs = [jax.ShapeDtypeStruct(v.shape, v.dtype, weak_type=v.weak_type) for v in jaxpr.in_avals]

    def candidates(function: Function) -> Iterator[Function]:
        """The best first."""
        yield function
        if "while" not in found:
            yield lambda *inputs: interpret(jaxpr, inputs, _with_forward_mode)[0]
        modes = jacrev_in_blocks, jacfwd_in_blocks
        first = next((mode for mode in modes if _traces(mode(function, 0), inputs)), _differences)
        for second in dict.fromkeys((first, _differences)):
            yield _with_rule(function, _by_jacobian(_twice(first, second)))

    return next((f for f in candidates(jax.jit(function)) if _is_complete(f, inputs)), function)


def forms_jacobians(function: Function) -> bool:
    """Whether a result of `differentiable` takes each derivative through a whole Jacobian."""
    return isinstance(function, jax.custom_jvp)


def _traces(function: Function, inputs: list[Any]) -> bool:
    try:
        return _REFUSED not in operations(jax.make_jaxpr(function)(*inputs).jaxpr)
    except Exception:
        # Each library refuses a mode in its own way.
        return False


def _is_complete(function: Function, inputs: list[Any]) -> bool:
    # The derivative of a solution runs the gradient backwards once more.
    gradient = jax.jacrev(function)
    needed = jax.jacfwd(function), jax.jacfwd(gradient), jax.jacrev(gradient)
    return all(_traces(derivative, inputs) for derivative in needed)


def _twice(first: Differentiate, second: Differentiate) -> Differentiate:
    """Like `first`, with a Jacobian that `second` differentiates in its turn."""

    def by_size(jacobian: Function, index: int) -> Function:
        def either(*inputs: Any) -> Array:
            is_long = index > 0 and inputs[0].size > _LONGEST_REVERSED
            return (_differences if is_long else second)(jacobian, index)(*inputs)

        return either

    return lambda function, index: _with_rule(first(function, index), _by_jacobian(by_size))


def _with_rule(function: Function, change: Callable[..., Array]) -> Function:
    """`change(function, inputs, index, tangent)` is the effect of one argument's tangent."""
    wrapped = jax.custom_jvp(lambda *inputs: function(*inputs))

    def rule(inputs: Any, tangents: Any) -> tuple[Array, Array]:
        value = wrapped(*inputs)
        moving = [(k, t) for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        changes = (change(function, inputs, *pair).astype(value.dtype) for pair in moving)
        return value, sum(changes, jnp.zeros_like(value))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _in_one(function: Function, inputs: Any, index: int) -> Function:
    return lambda value: function(*inputs[:index], value, *inputs[index + 1 :])


def _with_forward_mode(equation: Any, operands: list[Any]) -> list[Array] | None:
    """Give a `custom_vjp` the transpose of its backward pass, which keeps its sparsity."""
    if equation.primitive.name == "jit":
        return interpret(called(equation), operands, _with_forward_mode)
    if equation.primitive.name != "custom_vjp_call":
        return None

    def change(function: Function, inputs: Any, index: int, tangent: Array) -> Array:
        def transposed(tangent: Array, *inputs: Any) -> Array:
            value, backward = jax.vjp(_in_one(function, inputs, index), inputs[index])
            return jax.vjp(backward, jnp.zeros_like(value))[1]((tangent,))[0]

        # Its forward pass may well call the function itself.
        jaxpr = jax.make_jaxpr(transposed)(tangent, *inputs)
        return interpret(jaxpr, [tangent, *inputs], _with_forward_mode)[0]

    return [
        _with_rule(lambda *inputs, k=k: bind(equation, inputs)[k], change)(*operands)
        for k in range(len(equation.outvars))
    ]


def _by_jacobian(differentiate: Differentiate) -> Callable[..., Array]:
    def change(function: Function, inputs: Any, index: int, tangent: Array) -> Array:
        jacobian = differentiate(function, index)(*inputs)
        return jnp.tensordot(jacobian, tangent, jnp.ndim(tangent), precision=lax.Precision.HIGHEST)

    return change


def _differences(function: Function, index: int) -> Function:
    """Like `jax.jacfwd`, by central differences; one-sided where the other side is not finite."""

    def jacobian(*inputs: Any) -> Array:
        point, at = jnp.asarray(inputs[index]), _in_one(function, inputs, index)
        steps = epsilon(point) ** (1 / 3) * jnp.maximum(jnp.abs(point), _LEAST_SIZE).ravel()
        here = at(point)

        def column(entry: Array) -> Array:
            move = jnp.where(jnp.arange(point.size) == entry, steps, 0).reshape(point.shape)
            ahead, behind = lax.map(at, jnp.stack([point + move, point - move]))
            slopes = jnp.stack([ahead - here, here - behind]) / steps[entry]
            return jnp.nanmean(jnp.where(jnp.isfinite(slopes), slopes, jnp.nan), axis=0)

        columns = lax.map(column, jnp.arange(point.size))
        return jnp.moveaxis(columns, 0, -1).reshape(here.shape + point.shape)

    return jacobian
