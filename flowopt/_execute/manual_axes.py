"""Solving inside `jax.shard_map`, where an array's type says across which devices it varies.

Traces are shared between solves, and loops mix constants with the rest, so neither can keep to
those types. No part of a solve speaks to another device. So the marks are taken off its arguments,
and put back on its results.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
from jax.interpreters import ad, batching, mlir

from .._backend import T


def on_each_device(function: Callable[[Any], T], arguments: Any) -> T:
    """Call `function(arguments)` inside `jax.shard_map` as if there were one device.

    The types of the arguments lose their marks of the mesh axes along which they vary,
    and every result is marked as varying along all of those axes.
    """
    marks = [
        mark for mark in map(_manual_axis_type, jax.tree.leaves(arguments)) if mark and mark.varying
    ]
    if not marks:
        return function(arguments)
    axes = frozenset[Any]().union(*(mark.varying for mark in marks))

    def unmark(leaf: Any) -> Any:
        if (mark := _manual_axis_type(leaf)) is None:
            return leaf
        # The derivative by an array that the devices share is the sum of theirs.
        leaf = jax.lax.pcast(leaf, tuple(axes - mark.varying), to="varying")
        return _primitive.bind(leaf, old=axes, new=frozenset())

    results = function(jax.tree.map(unmark, arguments))
    return jax.tree.map(functools.partial(_primitive.bind, old=frozenset(), new=axes), results)


def _manual_axis_type(leaf: Any) -> Any:
    is_tracer = isinstance(leaf, jax.core.Tracer)
    return getattr(jax.typeof(leaf), "manual_axis_type", None) if is_tracer else None


def _with_varying_axes(aval: Any, *, old: Any, new: Any) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=new))


_primitive = jax.extend.core.Primitive("recast")
_primitive.def_impl(lambda array, **_: array)
_primitive.def_abstract_eval(_with_varying_axes)
ad.deflinear2(_primitive, lambda change, _, old, new: [_primitive.bind(change, old=new, new=old)])
batching.defvectorized(_primitive)
mlir.register_lowering(_primitive, lambda _, array, **__: [array])
