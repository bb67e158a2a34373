"""Functions that close over traced values, as pytrees that hold them.

A custom derivative reaches only its arguments, so a parameter in a `lambda` must become one.
"""

import copy
import functools
import types
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .._backend import T

# A value is sought through this many cells, containers and objects, one within another.
_DEEPEST = 12


class Closure(eqx.Module):
    """A function, with the `values` that stand for the tracers in its closure, by identity."""

    function: Callable[..., Any] = eqx.field(static=True)
    values: dict[int, Any]

    def __call__(self, *args: Any, **options: Any) -> Any:
        return _replaced(self.function, lambda old: self.values[id(old)], {})(*args, **options)


def with_closures(tree: T) -> T:
    """With a `Closure` for each function that closes over a tracer."""

    def convert(leaf: Any) -> Any:
        found: dict[int, Any] = {}
        if callable(leaf):
            _replaced(leaf, lambda tracer: found.setdefault(id(tracer), tracer), {})
        return Closure(leaf, found) if found else leaf

    return jax.tree.map(convert, tree) if any(map(callable, jax.tree.leaves(tree))) else tree


def _replaced(
    value: Any, change: Callable[[Any], Any], seen: dict[int, tuple[Any, Any]], depth: int = 0
) -> Any:
    """With `change` applied to each tracer that can be reached. What has none is not copied."""
    if isinstance(value, jax.core.Tracer):
        return change(value)
    if id(value) not in seen and depth < _DEEPEST:
        # The old value is kept too, so that no other takes its `id`.
        seen[id(value)] = value, value
        parts, rebuild = _parts(value)
        new = [_replaced(part, change, seen, depth + 1) for part in parts]
        if any(a is not b for a, b in zip(new, parts, strict=True)):
            seen[id(value)] = value, rebuild(new)
    return seen[id(value)][1] if id(value) in seen else value


def _parts(value: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """What a value holds, and the way to one like it that holds something else."""
    if isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
        return parts, lambda new: functools.partial(new[0], *new[1], **new[2])
    if isinstance(value, types.FunctionType):
        parts = [value.__defaults__, value.__kwdefaults__, *(value.__closure__ or ())]
        return parts, functools.partial(_function_with, value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__], lambda new: types.MethodType(*new)
    if isinstance(value, jax.stages.Wrapped) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__], lambda new: new[0]
    try:
        if isinstance(value, types.CellType):
            return [value.cell_contents], lambda new: types.CellType(new[0])
        leaves, structure = jax.tree.flatten(value)
    except (TypeError, ValueError):
        # The cell is still empty, or a dict's keys have no order.
        return [], list
    if not (leaves and leaves[0] is value):
        return leaves, functools.partial(jax.tree.unflatten, structure)
    is_object = not isinstance(value, type | types.ModuleType | jax.Array)
    attributes = getattr(value, "__dict__", {}) if is_object else {}
    return [*attributes.values()], functools.partial(_object_with, value)


def _object_with(old: Any, parts: list[Any]) -> Any:
    new = copy.copy(old)
    vars(new).update(zip(vars(old), parts, strict=True))
    return new


def _function_with(old: types.FunctionType, parts: list[Any]) -> types.FunctionType:
    defaults, keyword_defaults, *cells = parts
    new = types.FunctionType(old.__code__, old.__globals__, old.__name__, defaults, tuple(cells))
    new.__kwdefaults__ = keyword_defaults
    return new
