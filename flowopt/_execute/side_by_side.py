"""A primitive that marks one instance's work, so that `vmap` of it follows a batch's plan.

The plan is chosen when the program is lowered, since only then are the instances and the device
known. On a CPU, XLA's own `vmap` is no faster than solving in turn, whichever axis holds the
instances.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad, batching, mlir

from .._backend import T
from .._checks import is_traced
from .._compiler import ThreadKernel
from .._devices import cuda_devices
from .._host_call import fill_on_host
from .._tracing.arguments import split
from .._tracing.jaxprs import Jaxpr
from .compiling import low_level_jaxpr
from .gpu_kernels import compile_for_threads
from .groups import in_chunks, in_groups, xla_lanes
from .kernel_check import Check, FlatCheck, with_outputs
from .native import compile_by_plan, run_batch
from .plan import Context, ProblemStats, choose_plan

# The most bytes that the threads of one launch may save. It fills an H100 with twenty variables.
_SAVED_BYTES = 2**29


def side_by_side(
    function: Callable[..., T],
    stats: ProblemStats,
    context: Context,
    *sides: Any,
    check: Check | None = None,
    has_derivative: bool = False,
) -> T:
    """Return `function(*sides)`, marked so that `vmap` runs it in CPU lanes or GPU threads.

    That holds for a `vmap` over the values that the function closes over. A `vmap` over the
    `sides` alone, such as several right-hand sides, is an ordinary one, which does the rest
    of the work only once. The result has no derivative, unless `has_derivative`; XLA then takes it.
    """
    traced, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*sides)
    captured = {k: const for k, const in enumerate(traced.consts) if is_traced(const)}
    key, checked = split(check and check.given)
    own = {id(array): array for array in (*captured.values(), *checked)}
    places = {identity: place for place, identity in enumerate(own)}
    structure = jax.tree.structure(shapes)

    def of_operands(*operands: Array) -> list[Array]:
        consts = [
            operands[places[id(const)]] if k in captured else const
            for k, const in enumerate(traced.consts)
        ]
        return jax.core.eval_jaxpr(traced.jaxpr, consts, *operands[len(own) :])

    operands = [*own.values(), *jax.tree.leaves(sides)]
    operands = operands if has_derivative else lax.stop_gradient(operands)
    jaxpr = None if traced.effects else _in_plain_operations(of_operands, operands)
    if jaxpr is None:
        return jax.tree.unflatten(structure, of_operands(*operands))
    results = _primitive.bind(
        *operands,
        jaxpr=jaxpr,
        vary=(False,) * len(operands),
        captured=len(own),
        stats=stats,
        context=context,
        check=check and check.flatten(key, [places[id(array)] for array in checked], shapes),
    )
    return jax.tree.unflatten(structure, results)


def _in_plain_operations(function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """Return a jaxpr with no composite operations, or `None` if JAX does not show it.

    JAX 0.12 keeps `searchsorted` and others whole, and cannot spell them out inside our primitive.
    """
    jaxpr = jax.make_jaxpr(function)(*operands)
    if not getattr(jaxpr, "is_high", False):
        return jaxpr
    return low_level_jaxpr(jax.jit(function).trace(*operands))


def _count(operands: Sequence[Any], vary: Sequence[bool]) -> tuple[int, ...]:
    """Return the shape of the axis of instances, which is empty if there is none."""
    return next((v.shape[:1] for v, varies in zip(operands, vary, strict=True) if varies), ())


def _shapes(*operands: Any, jaxpr: Jaxpr, vary: Sequence[bool], **_: Any) -> list[Any]:
    count = _count(operands, vary)
    stacked = jax.make_jaxpr(lambda *outputs: [lax.broadcast(v, count) for v in outputs])
    return stacked(*jaxpr.out_avals).out_avals if count else jaxpr.out_avals


def _by_xla(*operands: Array, jaxpr: Jaxpr, vary: Sequence[bool], lanes: int = 0, **_: Any) -> Any:
    """Compute the primitive with XLA, by `vmap` over `lanes` instances at a time (0: all)."""

    def mapped(own: list[Array | None], shared: list[Array | None]) -> list[Array]:
        def one(own: list[Array | None]) -> list[Array]:
            return jax.extend.core.jaxpr_as_fun(jaxpr)(*_merge(own, shared))

        return in_groups(one, own, lanes or _count(operands, vary)[0])

    if not any(vary):
        return jax.extend.core.jaxpr_as_fun(jaxpr)(*operands)
    return _on_instances(mapped, operands, vary)


def _by_threads(
    kernel: ThreadKernel, operands: Sequence[Array], vary: Sequence[bool], check: FlatCheck | None
) -> list[Array]:
    """Compute the primitive with a GPU kernel in chunks, and apply any `check` to each."""

    def mapped(own: list[Array | None], shared: list[Array | None]) -> list[Array]:
        def run(own: list[Array | None]) -> list[Array]:
            results = kernel(*(merged := _merge(own, shared)))
            axes = [0 if varies else None for varies in vary]
            return results if check is None else jax.vmap(check.apply, (axes, 0))(merged, results)

        return in_chunks(run, own, _SAVED_BYTES // kernel.bytes_per_thread)

    return _on_instances(mapped, operands, vary)


def _merge(own: Sequence[Array | None], shared: Sequence[Array | None]) -> list[Array]:
    return [array for pair in zip(own, shared, strict=True) for array in pair if array is not None]


def _on_instances(function: Callable[..., T], operands: Sequence[Array], vary: Sequence[bool]) -> T:
    """Call `function(own, shared)` on the operands that vary and on those that do not.

    Each list has `None` in the places of the other's operands, and `_merge` joins them.
    """
    pairs = list(zip(operands, vary, strict=True))
    own, shared = ([v if varies == kind else None for v, varies in pairs] for kind in (True, False))
    # A trace that was made without the mesh cannot be mapped over one of its explicit axes.
    if jax.sharding.get_abstract_mesh().explicit_axes:
        return jax.sharding.auto_axes(function, out_sharding=jax.P())(own, shared)
    return function(own, shared)


def _by_plan(
    *operands: Array,
    jaxpr: Jaxpr,
    vary: tuple[bool, ...],
    stats: ProblemStats,
    context: Context,
    check: FlatCheck | None,
    **_: Any,
) -> list[Array]:
    """Compute the primitive as its plan says, now that the device is known."""
    count = _count(operands, vary)
    context = context._replace(is_batch=bool(count))
    lanes = xla_lanes(stats.variables) if context.on_cpu else 0
    by_xla = functools.partial(_by_xla, *operands, jaxpr=jaxpr, vary=vary, lanes=lanes)
    if count == (0,):
        return by_xla()
    plan = choose_plan(stats, context)
    if count:
        devices = cuda_devices()[:1] if context.on_cuda else []
        trace = functools.partial(with_outputs, jaxpr, check and check.selected)
        kernel, plan = compile_for_threads(plan, context, devices, trace, vary)
        if kernel is not None:
            return _by_threads(kernel, operands, vary, check)
    code = compile_by_plan(plan, jaxpr, vary if count else None).code
    if code is None:
        return by_xla()
    if not count:
        code.compile_all()

    def fill(outputs: Any, inputs: Any) -> None:
        if count:
            # The inputs may select a kernel that leaves out their infinite bounds.
            run_batch(compile_by_plan(plan, jaxpr, vary, inputs).code or code, inputs, outputs)
            return
        for output, result in zip(outputs, code.bind([])(*inputs), strict=True):
            output[...] = result

    results = [jax.ShapeDtypeStruct(count + v.shape, v.dtype) for v in jaxpr.out_avals]
    return fill_on_host(fill, results, *operands)


def _batching_rule(
    operands: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int]]:
    """Apply `vmap` to the primitive.

    An axis of the captured values becomes the axis of instances, or is merged with it. An
    axis of the explicit arguments alone is mapped inside each instance's program.
    """
    jaxpr, vary = params["jaxpr"], params["vary"]
    size = next(v.shape[axis] for v, axis in zip(operands, axes, strict=True) if axis is not None)
    mapped = [axis is not None for axis in axes]
    if not any(mapped[: params["captured"]]):
        # The new axis goes inside the program, after any axis of instances.
        moved = [
            v if axis is None else jnp.moveaxis(v, axis, int(varies))
            for v, axis, varies in zip(operands, axes, vary, strict=True)
        ]
        mapped_inside = jax.vmap(
            jax.extend.core.jaxpr_as_fun(jaxpr), [0 if m else None for m in mapped]
        )
        one = [v[0] if varies else v for v, varies in zip(moved, vary, strict=True)]
        results = _primitive.bind(*moved, **params | {"jaxpr": jax.make_jaxpr(mapped_inside)(*one)})
        return results, [int(any(vary))] * len(results)

    first = [v if a is None else jnp.moveaxis(v, a, 0) for v, a in zip(operands, axes, strict=True)]
    inner = next((v.shape[m : m + 1] for v, m, w in zip(first, mapped, vary, strict=True) if w), ())

    def merge_axes(array: Array, is_outer: bool, is_inner: bool, shape: Any) -> Array:
        """Merge an axis of instances with the one around it."""
        if not inner or not (is_outer or is_inner):
            return array
        array = array if is_outer else array[None]
        array = jnp.broadcast_to(array if is_inner else array[:, None], (size, *inner, *shape))
        return array.reshape(size * inner[0], *shape)

    flat = map(merge_axes, first, mapped, vary, [v.shape for v in jaxpr.in_avals])
    either = tuple(outer or varies for outer, varies in zip(mapped, vary, strict=True))
    results = _primitive.bind(*flat, **params | {"vary": either})
    return [v.reshape(size, *inner, *v.shape[1:]) for v in results], [0] * len(results)


def _jvp_rule(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], **params: Any
) -> tuple[list[Array], list[Array]]:
    """Differentiate the primitive, which is needed where a scan has dropped a caller's own rule."""
    varied = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

    def of_varied(*values: Array) -> list[Array]:
        new = dict(zip(varied, values, strict=True))
        return _by_xla(*(new.get(k, old) for k, old in enumerate(primals)), **params)

    return jax.jvp(of_varied, [primals[k] for k in varied], [tangents[k] for k in varied])


def _lower(
    platform: str | None, lowering: Any, *values: Any, context: Context, **params: Any
) -> Any:
    """Lower the primitive for a platform, noting anything that rules out our compiler."""
    module, obstacle = lowering.module_context, context.compiler_obstacle
    devices = getattr(getattr(module, "axis_context", None), "num_devices", 1)
    if platform == "cuda" and (devices > 1 or jax.sharding.get_abstract_mesh().explicit_axes):
        obstacle = obstacle or "only `jax.shard_map` can split a kernel among devices"
    if getattr(getattr(module, "lowering_parameters", None), "for_export", False):
        obstacle = "an exported program holds only XLA's operations"
    context = context._replace(
        compiler_obstacle=obstacle, on_cpu=platform == "cpu", on_cuda=platform == "cuda"
    )
    return mlir.lower_fun(functools.partial(_by_plan, context=context, **params))(lowering, *values)


_primitive = jax.extend.core.Primitive("side_by_side")
_primitive.multiple_results = True
_primitive.def_impl(_by_xla)
_primitive.def_abstract_eval(_shapes)
ad.primitive_jvps[_primitive] = _jvp_rule
batching.primitive_batchers[_primitive] = _batching_rule
for _platform in (None, "cpu", "cuda"):
    mlir.register_lowering(_primitive, functools.partial(_lower, _platform), platform=_platform)
