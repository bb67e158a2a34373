"""Giving a function the derivatives that JAX cannot take of it.

A `custom_vjp` or a checkpointed loop has only the reverse mode, a `while_loop` only the forward
mode, and a callback neither. Wrapped as here, each has both, to the second order.
"""

from collections.abc import Callable, Iterator, Sequence

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._linalg.arrays import epsilon
from .._linalg.blocks import jacfwd_in_blocks, jacrev_in_blocks
from .._tracing.interpreter import bind, interpret
from .._tracing.jaxprs import Equation, Jaxpr, called_jaxpr, primitive_names

Function = Callable[..., Array]
# This maps a function and the index of an argument to the function that gives that Jacobian.
Differentiate = Callable[[Function, int], Function]

# Only a function with one of these primitives may lack a mode.
_MAY_LACK_A_MODE = frozenset(
    {"custom_vjp_call", "ffi_call", "io_callback", "pure_callback", "while"}
)
# The forward mode of a `custom_vjp` traces to this primitive, which fails only when compiled.
_FAILING_PRIMITIVE = "custom_lin"
# A variable nearer to zero than this is differenced as if it were this large.
_LEAST_SIZE = 1e-2
# A longer gradient is differenced by its data, since the reverse mode would take n² memory.
_MAX_REVERSE_SIZE = 2000


def make_differentiable(jaxpr: Jaxpr) -> Function:
    """Turn a jaxpr with one output into a function with all the derivatives that a solve needs."""

    def function(*inputs: Array) -> Array:
        return jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *inputs)[0]

    found = primitive_names(jaxpr.jaxpr)
    if not found & _MAY_LACK_A_MODE:
        return function
    inputs = _inputs_of(jaxpr)

    def candidates(function: Function) -> Iterator[Function]:
        """Yield ways to differentiate the function, with the best first."""
        yield function
        if "while" not in found:
            yield lambda *inputs: interpret(jaxpr, inputs, _with_forward_mode)[0]
        modes = jacrev_in_blocks, jacfwd_in_blocks
        first = next(
            (mode for mode in modes if _can_trace(mode(function, 0), inputs)), _differences
        )
        for second in dict.fromkeys((first, _differences)):
            yield _with_jvp(function, _by_jacobian(_second_order(first, second)))

    return next((f for f in candidates(jax.jit(function)) if _has_all_modes(f, inputs)), function)


def forms_jacobians(function: Function) -> bool:
    """Tell whether a result of `make_differentiable` takes derivatives through whole Jacobians."""
    return isinstance(function, jax.custom_jvp)


def has_only_reverse_mode(jaxpr: Jaxpr) -> bool:
    """Tell whether JAX can differentiate a jaxpr by its first input backwards, but not forwards."""
    function, inputs = jax.extend.core.jaxpr_as_fun(jaxpr), _inputs_of(jaxpr)
    return _can_trace(jax.jacrev(function), inputs) and not _can_trace(jax.jacfwd(function), inputs)


def _inputs_of(jaxpr: Jaxpr) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(v.shape, v.dtype, weak_type=v.weak_type) for v in jaxpr.in_avals]


def _can_trace(function: Function, inputs: list[jax.ShapeDtypeStruct]) -> bool:
    """Tell whether JAX can trace the function to a jaxpr that will compile."""
    try:
        return _FAILING_PRIMITIVE not in primitive_names(jax.make_jaxpr(function)(*inputs).jaxpr)
    except Exception:
        # Each library refuses a mode in its own way.
        return False


def _has_all_modes(function: Function, inputs: list[jax.ShapeDtypeStruct]) -> bool:
    """Tell whether JAX can take every derivative of the function that a solve needs."""
    # The derivative of a solution runs the gradient backwards once more.
    gradient = jax.jacrev(function)
    needed = jax.jacfwd(function), jax.jacfwd(gradient), jax.jacrev(gradient)
    return all(_can_trace(derivative, inputs) for derivative in needed)


def _second_order(first: Differentiate, second: Differentiate) -> Differentiate:
    """Return a rule that takes a Jacobian by `first`, and differentiates that by `second`.

    If x has more than `_MAX_REVERSE_SIZE` entries, finite differences replace `second`
    for the derivatives with respect to the data.
    """

    def by_size(jacobian: Function, index: int) -> Function:
        def either(*inputs: Array) -> Array:
            is_long = index > 0 and inputs[0].size > _MAX_REVERSE_SIZE
            return (_differences if is_long else second)(jacobian, index)(*inputs)

        return either

    return lambda function, index: _with_jvp(first(function, index), _by_jacobian(by_size))


def _with_jvp(function: Function, change: Callable[..., Array]) -> Function:
    """Give a function a custom JVP.

    `change(function, inputs, index, tangent)` returns the effect of one argument's tangent.
    """
    wrapped = jax.custom_jvp(lambda *inputs: function(*inputs))

    def rule(
        inputs: Sequence[Array], tangents: Sequence[Array | SymbolicZero]
    ) -> tuple[Array, Array]:
        value = wrapped(*inputs)
        moving = [(k, t) for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        changes = (change(function, inputs, *pair).astype(value.dtype) for pair in moving)
        return value, sum(changes, jnp.zeros_like(value))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _of_one_argument(function: Function, inputs: Sequence[Array], index: int) -> Function:
    """Return the function of one argument, with the others held at `inputs`."""
    return lambda value: function(*inputs[:index], value, *inputs[index + 1 :])


def _with_forward_mode(equation: Equation, operands: list[Array]) -> list[Array] | None:
    """Evaluate a `custom_vjp` call so that it also has a forward-mode derivative.

    That derivative is the transpose of the backward pass, which keeps its sparsity. This
    is a rule for `interpret`: it enters `jit` calls, and gives `None` for anything else.
    """
    if equation.primitive.name == "jit":
        return interpret(called_jaxpr(equation), operands, _with_forward_mode)
    if equation.primitive.name != "custom_vjp_call":
        return None

    def change(function: Function, inputs: Sequence[Array], index: int, tangent: Array) -> Array:
        def transposed(tangent: Array, *inputs: Array) -> Array:
            value, backward = jax.vjp(_of_one_argument(function, inputs, index), inputs[index])
            return jax.vjp(backward, jnp.zeros_like(value))[1]((tangent,))[0]

        # Its forward pass may well call the function itself.
        jaxpr = jax.make_jaxpr(transposed)(tangent, *inputs)
        return interpret(jaxpr, [tangent, *inputs], _with_forward_mode)[0]

    return [
        _with_jvp(lambda *inputs, k=k: bind(equation, inputs)[k], change)(*operands)
        for k in range(len(equation.outvars))
    ]


def _by_jacobian(differentiate: Differentiate) -> Callable[..., Array]:
    """Return a `change` for `_with_jvp` that multiplies the tangent by a whole Jacobian."""

    def change(function: Function, inputs: Sequence[Array], index: int, tangent: Array) -> Array:
        jacobian = differentiate(function, index)(*inputs)
        return jnp.tensordot(jacobian, tangent, jnp.ndim(tangent), precision=lax.Precision.HIGHEST)

    return change


def _differences(function: Function, index: int) -> Function:
    """Return a function that takes the Jacobian in one argument by central differences.

    A difference is one-sided where the other side is not finite.
    """

    def jacobian(*inputs: Array) -> Array:
        point, at = jnp.asarray(inputs[index]), _of_one_argument(function, inputs, index)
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
