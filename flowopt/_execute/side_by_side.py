"""A primitive that marks one instance's work, so that `vmap` of it follows a batch's plan.

The plan is chosen when the program is lowered, since only then are the instances and the device
known.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import batching, mlir

from .._backend import T
from .._checks import is_traced
from .._compiler import Unsupported, Wide, compile_jaxpr
from .._host_call import filled
from .._linalg.dense import SMALL_SIZE
from .compiling import low_level
from .native import compile_by_plan, run_batch
from .plan import Backend, Context, ProblemStats, choose_plan

# XLA dispatches each operation of a program on a CPU, and this many small instances share that.
_XLA_LANES = 128


def in_groups(function: Callable[[Any], T], instances: Any, lanes: int) -> T:
    """`vmap(function)`, for `lanes` instances at a time."""
    size = len(jax.tree.leaves(instances)[0])
    if lanes >= size:
        return jax.vmap(function)(instances)
    if lanes == 1:
        return lax.map(function, instances)
    # Copies of the last instance fill the last group, so that the function is compiled only once.
    groups = -(-size // lanes)
    members = np.minimum(np.arange(groups * -(-size // groups)), size - 1).reshape(groups, -1)
    results = lax.map(
        jax.vmap(function), jax.tree.map(lambda v: jnp.asarray(v)[members], instances)
    )
    return jax.tree.map(lambda v: v.reshape(members.size, *v.shape[2:])[:size], results)


def xla_lanes(variables: int) -> int:
    return _XLA_LANES if variables <= SMALL_SIZE else 1


def side_by_side(
    function: Callable[..., T], stats: ProblemStats, context: Context, *sides: Any
) -> T:
    """`function(*sides)`, which `vmap` runs in lanes. It has no derivative.

    An instance is what the function closes over. A `vmap` of the `sides` alone, such as of several
    right-hand sides, is an ordinary one, which does the rest of the work only once.
    """
    traced, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*sides)
    captured = {k: const for k, const in enumerate(traced.consts) if is_traced(const)}

    def closed(*operands: Array) -> list[Array]:
        given = dict(zip(captured, operands, strict=False))
        consts = [given.get(k, const) for k, const in enumerate(traced.consts)]
        return jax.core.eval_jaxpr(traced.jaxpr, consts, *operands[len(captured) :])

    operands = lax.stop_gradient([*captured.values(), *jax.tree.leaves(sides)])
    jaxpr = None if traced.effects else _in_plain_operations(closed, operands)
    if jaxpr is None:
        results = closed(*operands)
    else:
        results = _primitive.bind(
            *operands,
            jaxpr=jaxpr,
            vary=(False,) * len(operands),
            captured=len(captured),
            stats=stats,
            context=context,
        )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _in_plain_operations(function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """JAX 0.12 keeps `searchsorted` and others whole, and cannot spell them out inside ours.

    `None` if JAX does not show how it would.
    """
    jaxpr = jax.make_jaxpr(function)(*operands)
    if not getattr(jaxpr, "is_high", False):
        return jaxpr
    return low_level(jax.jit(function).trace(*operands))


def _count(operands: Sequence[Any], vary: Sequence[bool]) -> tuple[int, ...]:
    """The number of instances, or nothing if there is no axis of them."""
    return next((v.shape[:1] for v, varies in zip(operands, vary, strict=True) if varies), ())


def _shapes(*operands: Any, jaxpr: Any, vary: Sequence[bool], **_: Any) -> list[Any]:
    count = _count(operands, vary)
    stacked = jax.make_jaxpr(lambda *outputs: [lax.broadcast(v, count) for v in outputs])
    return stacked(*jaxpr.out_avals).out_avals if count else jaxpr.out_avals


def _by_xla(*operands: Array, jaxpr: Any, vary: Sequence[bool], lanes: int = 0, **_: Any) -> Any:
    def one(own: list[Array | None]) -> list[Array]:
        merged = [shared if v is None else v for v, shared in zip(own, operands, strict=True)]
        return jax.extend.core.jaxpr_as_fun(jaxpr)(*merged)

    own = [v if varies else None for v, varies in zip(operands, vary, strict=True)]
    if not any(vary):
        return one(own)
    mapped = functools.partial(in_groups, one, lanes=lanes or _count(operands, vary)[0])
    # A trace that was made without the mesh cannot be mapped over one of its explicit axes.
    if jax.sharding.get_abstract_mesh().explicit_axes:
        return jax.sharding.auto_axes(mapped, out_sharding=jax.P())(own)
    return mapped(own)


def _by_plan(
    *operands: Array,
    jaxpr: Any,
    vary: tuple[bool, ...],
    stats: ProblemStats,
    context: Context,
    **_: Any,
) -> Any:
    count = _count(operands, vary)
    plan = choose_plan(stats, context._replace(is_batch=bool(count)))
    lanes = xla_lanes(stats.variables) if context.on_cpu else 0
    by_xla = functools.partial(_by_xla, *operands, jaxpr=jaxpr, vary=vary, lanes=lanes)
    if count == (0,):
        return by_xla()
    backend, code, _reason = compile_by_plan(plan, jaxpr, vary if count else None)
    if backend is Backend.WIDE and count:
        try:
            return compile_jaxpr(Wide, jaxpr, None, vary)(*operands)
        except Unsupported:
            if Backend.VMAP not in plan.backends:
                raise
    if code is None:
        return by_xla()
    if not count:
        code.complete()

    def fill(outputs: Any, inputs: Any) -> None:
        if count:
            # The inputs may select a kernel that leaves out their infinite bounds.
            run_batch(compile_by_plan(plan, jaxpr, vary, inputs).code or code, inputs, outputs)
            return
        for output, result in zip(outputs, code.bind([])(*inputs), strict=True):
            output[...] = result

    results = [jax.ShapeDtypeStruct(count + v.shape, v.dtype) for v in jaxpr.out_avals]
    return filled(fill, results, *operands)


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int]]:
    jaxpr, vary = params["jaxpr"], params["vary"]
    size = next(v.shape[axis] for v, axis in zip(operands, axes, strict=True) if axis is not None)
    mapped = [axis is not None for axis in axes]
    if not any(mapped[: params["captured"]]):
        # The new axis goes inside the program, after any axis of instances.
        moved = [
            v if axis is None else jnp.moveaxis(v, axis, int(varies))
            for v, axis, varies in zip(operands, axes, vary, strict=True)
        ]
        widened = jax.vmap(jax.extend.core.jaxpr_as_fun(jaxpr), [0 if m else None for m in mapped])
        one = [v[0] if varies else v for v, varies in zip(moved, vary, strict=True)]
        results = _primitive.bind(*moved, **params | {"jaxpr": jax.make_jaxpr(widened)(*one)})
        return results, [int(any(vary))] * len(results)

    first = [v if a is None else jnp.moveaxis(v, a, 0) for v, a in zip(operands, axes, strict=True)]
    inner = next((v.shape[m : m + 1] for v, m, w in zip(first, mapped, vary, strict=True) if w), ())

    def merged(array: Array, is_outer: bool, is_inner: bool, shape: Any) -> Array:
        """An axis of instances within another becomes one."""
        if not inner or not (is_outer or is_inner):
            return array
        array = array if is_outer else array[None]
        array = jnp.broadcast_to(array if is_inner else array[:, None], (size, *inner, *shape))
        return array.reshape(size * inner[0], *shape)

    flat = map(merged, first, mapped, vary, [v.shape for v in jaxpr.in_avals])
    either = tuple(outer or varies for outer, varies in zip(mapped, vary, strict=True))
    results = _primitive.bind(*flat, **params | {"vary": either})
    return [v.reshape(size, *inner, *v.shape[1:]) for v in results], [0] * len(results)


def _lower(on_cpu: bool, lowering: Any, *values: Any, context: Context, **params: Any) -> Any:
    settings = getattr(lowering.module_context, "lowering_parameters", None)
    if on_cpu and getattr(settings, "for_export", False):
        context = context._replace(compiler_obstacle="an exported program cannot call Python")
    planned = functools.partial(_by_plan, context=context._replace(on_cpu=on_cpu), **params)
    return mlir.lower_fun(planned)(lowering, *values)


_primitive = jax.extend.core.Primitive("side_by_side")
_primitive.multiple_results = True
_primitive.def_impl(_by_xla)
_primitive.def_abstract_eval(_shapes)
batching.primitive_batchers[_primitive] = _batched
mlir.register_lowering(_primitive, functools.partial(_lower, False))
mlir.register_lowering(_primitive, functools.partial(_lower, True), platform="cpu")
