"""Calling a function of NumPy's arrays from a traced program.

JAX can neither cache nor serialise a program that does so.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.extend.core
import numpy as np
from jax import Array, lax
from jax.interpreters import batching, mlir
from numpy.typing import ArrayLike

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:
    buffer_callback = None  # type: ignore[assignment]

OnHost = Callable[..., Sequence[ArrayLike]]


class _Shaped(Protocol):
    """Anything with a shape and a dtype, such as an array or a `jax.ShapeDtypeStruct`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...


def host_call(function: OnHost, results: Sequence[_Shaped], *arrays: ArrayLike) -> list[Array]:
    """Call `function(*arrays)` on the host, for outputs shaped like the `results`.

    The function must not keep or change its arguments. The call has no derivative, and `vmap` makes
    it for one instance after another.
    """
    avals = tuple(jax.core.ShapedArray(like.shape, like.dtype) for like in results)
    return _primitive.bind(*arrays, function=function, results=avals)


def fill_on_host(
    fill: Callable[[Sequence[np.ndarray], Sequence[np.ndarray]], None],
    results: Sequence[_Shaped],
    *arrays: ArrayLike,
) -> list[Array]:
    """Return arrays like `results`, which `fill(outputs, inputs)` writes. It needs a CPU."""
    shapes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in results]

    def in_place(_: object, outputs: Sequence[ArrayLike], *inputs: ArrayLike) -> None:
        fill([*map(np.asarray, outputs)], [*map(np.asarray, inputs)])

    def by_copies(*inputs: np.ndarray) -> list[np.ndarray]:
        fill(outputs := [np.empty(like.shape, like.dtype) for like in shapes], inputs)
        return outputs

    # `pure_callback` copies large operands on XLA's threads, and hangs if it holds the last.
    if buffer_callback is None:
        return _lower_for_any_device(*arrays, function=by_copies, results=shapes)
    return buffer_callback(in_place, shapes)(*arrays)


def _lower_for_cpu(*arrays: Array, function: OnHost, results: Sequence[_Shaped]) -> list[Array]:
    def fill(outputs: Sequence[np.ndarray], inputs: Sequence[np.ndarray]) -> None:
        for output, result in zip(outputs, function(*inputs), strict=True):
            output[...] = result

    return fill_on_host(fill, results, *arrays)


def _lower_for_any_device(
    *arrays: Array, function: OnHost, results: Sequence[_Shaped]
) -> list[Array]:
    """Call the function through `pure_callback`.

    A 64-bit number crosses as two integers, which a thread without `jax_enable_x64` cannot round.
    """

    def to_halves(array: Array) -> Array:
        return lax.bitcast_convert_type(array, np.uint32) if array.dtype.itemsize == 8 else array

    def view_as(array: ArrayLike, like: _Shaped) -> np.ndarray:
        return np.ravel(array).view(like.dtype).reshape(like.shape)

    def on_host(*halves: np.ndarray) -> list[np.ndarray]:
        found = function(*map(view_as, halves, given))
        exact = (np.asarray(v, like.dtype) for v, like in zip(found, results, strict=True))
        return [*map(view_as, exact, crossing)]

    given, crossing = [*map(jax.typeof, arrays)], [jax.eval_shape(to_halves, v) for v in results]
    found = jax.pure_callback(on_host, crossing, *map(to_halves, arrays))
    return [
        v if v.dtype == like.dtype else lax.bitcast_convert_type(v, like.dtype)
        for v, like in zip(found, results, strict=True)
    ]


def _call_eagerly(*arrays: ArrayLike, function: OnHost, results: Sequence[_Shaped]) -> list[Array]:
    found = zip(function(*map(np.asarray, arrays)), results, strict=True)
    return [jax.numpy.array(value, like.dtype).reshape(like.shape) for value, like in found]


def _batching_rule(
    arrays: Sequence[Array], axes: Sequence[int | None], **params: object
) -> tuple[list[Array], list[int]]:
    """Call the function for one instance after another."""

    def one(own: list[Array | None]) -> list[Array]:
        merged = (shared if v is None else v for v, shared in zip(own, arrays, strict=True))
        return _primitive.bind(*merged, **params)

    pairs = zip(arrays, axes, strict=True)
    found = lax.map(one, [None if k is None else jax.numpy.moveaxis(v, k, 0) for v, k in pairs])
    return found, [0] * len(found)


_primitive = jax.extend.core.Primitive("host_call")
_primitive.multiple_results = True
_primitive.def_impl(_call_eagerly)
_primitive.def_abstract_eval(lambda *_, function, results: results)
batching.primitive_batchers[_primitive] = _batching_rule
for _platform, _lowered in ((None, _lower_for_any_device), ("cpu", _lower_for_cpu)):
    mlir.register_lowering(_primitive, mlir.lower_fun(_lowered), platform=_platform)
