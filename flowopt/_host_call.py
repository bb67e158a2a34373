"""Calling a function of NumPy's arrays from a traced program."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core
import numpy as np
from jax import Array, lax
from jax.interpreters import batching, mlir

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:
    buffer_callback = None  # type: ignore[assignment]

OnHost = Callable[..., Sequence[Any]]


def host_call(function: OnHost, results: Sequence[Any], *arrays: Any) -> list[Array]:
    """`function(*arrays)`, shaped like the `results`. It must not keep or change what it is given.

    It has no derivative, and `vmap` calls it for one instance after another.
    """
    avals = tuple(jax.core.ShapedArray(like.shape, like.dtype) for like in results)
    return _primitive.bind(*arrays, function=function, results=avals)


def filled(fill: Callable[[Any, Any], None], results: Sequence[Any], *arrays: Any) -> list[Array]:
    """The `results`, once `fill(outputs, inputs)` has written them. For programs on a CPU."""
    shapes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in results]

    def in_place(_: Any, outputs: Any, *inputs: Any) -> None:
        fill([*map(np.asarray, outputs)], [*map(np.asarray, inputs)])

    def by_copies(*inputs: np.ndarray) -> list[np.ndarray]:
        fill(outputs := [np.empty(like.shape, like.dtype) for like in shapes], inputs)
        return outputs

    # `pure_callback` copies large operands on XLA's threads, and hangs if it holds the last.
    if buffer_callback is None:
        return _anywhere(*arrays, function=by_copies, results=shapes)
    return buffer_callback(in_place, shapes)(*arrays)


def _on_cpu(*arrays: Array, function: OnHost, results: Any) -> list[Array]:
    def fill(outputs: Any, inputs: Any) -> None:
        for output, result in zip(outputs, function(*inputs), strict=True):
            output[...] = result

    return filled(fill, results, *arrays)


def _anywhere(*arrays: Array, function: OnHost, results: Any) -> list[Array]:
    """Wide numbers cross in halves, which a thread without `jax_enable_x64` cannot round."""

    def halved(array: Array) -> Array:
        return lax.bitcast_convert_type(array, np.uint32) if array.dtype.itemsize == 8 else array

    def viewed(array: Any, like: Any) -> np.ndarray:
        return np.ravel(array).view(like.dtype).reshape(like.shape)

    def on_host(*halves: Any) -> list[np.ndarray]:
        found = function(*map(viewed, halves, given))
        exact = (np.asarray(v, like.dtype) for v, like in zip(found, results, strict=True))
        return [*map(viewed, exact, crossing)]

    given, crossing = [*map(jax.typeof, arrays)], [jax.eval_shape(halved, v) for v in results]
    found = jax.pure_callback(on_host, crossing, *map(halved, arrays))
    return [
        v if v.dtype == like.dtype else lax.bitcast_convert_type(v, like.dtype)
        for v, like in zip(found, results, strict=True)
    ]


def _at_once(*arrays: Any, function: OnHost, results: Any) -> list[Array]:
    found = zip(function(*map(np.asarray, arrays)), results, strict=True)
    return [jax.numpy.array(value, like.dtype).reshape(like.shape) for value, like in found]


def _in_turn(arrays: Sequence[Any], axes: Sequence[int | None], **params: Any) -> Any:
    def one(own: list[Any]) -> list[Array]:
        merged = (shared if v is None else v for v, shared in zip(own, arrays, strict=True))
        return _primitive.bind(*merged, **params)

    pairs = zip(arrays, axes, strict=True)
    found = lax.map(one, [None if k is None else jax.numpy.moveaxis(v, k, 0) for v, k in pairs])
    return found, [0] * len(found)


_primitive = jax.extend.core.Primitive("host_call")
_primitive.multiple_results = True
_primitive.def_impl(_at_once)
_primitive.def_abstract_eval(lambda *_, function, results: results)
batching.primitive_batchers[_primitive] = _in_turn
for _platform, _lowered in ((None, _anywhere), ("cpu", _on_cpu)):
    mlir.register_lowering(_primitive, mlir.lower_fun(_lowered), platform=_platform)
