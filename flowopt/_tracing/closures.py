"""Turning functions that close over tracers into pytrees whose leaves are those tracers.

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

# Tracers are sought through at most this many nested cells, containers and objects.
_DEEPEST = 12


class Closure(eqx.Module):
    """A function with replacements for the tracers in its closure, keyed by their `id`."""

    function: Callable[..., Any] = eqx.field(static=True)
    values: dict[int, jax.Array]

    def __call__(self, *args: object, **options: object) -> Any:
        return _replace_tracers(self.function, lambda old: self.values[id(old)], {})(
            *args, **options
        )


def wrap_closures(tree: T) -> T:
    """Return the pytree with a `Closure` in place of each function that closes over a tracer."""

    def convert(leaf: Any) -> object:
        found: dict[int, jax.Array] = {}
        if callable(leaf):
            _replace_tracers(leaf, lambda tracer: found.setdefault(id(tracer), tracer), {})
        return Closure(leaf, found) if found else leaf

    return jax.tree.map(convert, tree) if any(map(callable, jax.tree.leaves(tree))) else tree


def _replace_tracers(
    value: object,
    change: Callable[[jax.Array], jax.Array],
    seen: dict[int, tuple[object, object]],
    depth: int = 0,
) -> Any:
    """Apply `change` to each tracer that a value can reach. Parts with none are not copied."""
    if isinstance(value, jax.core.Tracer):
        return change(value)
    if id(value) not in seen and depth < _DEEPEST:
        # The old value is kept too, so that no other takes its `id`.
        seen[id(value)] = value, value
        parts, rebuild = _decompose(value)
        new = [_replace_tracers(part, change, seen, depth + 1) for part in parts]
        if any(a is not b for a, b in zip(new, parts, strict=True)):
            seen[id(value)] = value, rebuild(new)
    return seen[id(value)][1] if id(value) in seen else value


def _decompose(value: object) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """Return what a value holds, and a function that builds a like value from new parts."""
    if isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
        return parts, lambda new: functools.partial(new[0], *new[1], **new[2])
    if isinstance(value, types.FunctionType):
        parts = [value.__defaults__, value.__kwdefaults__, *(value.__closure__ or ())]
        return parts, functools.partial(_rebuild_function, value)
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
    return [*attributes.values()], functools.partial(_rebuild_object, value)


def _rebuild_object(old: object, parts: list[object]) -> object:
    new = copy.copy(old)
    vars(new).update(zip(vars(old), parts, strict=True))
    return new


def _rebuild_function(old: types.FunctionType, parts: list[Any]) -> types.FunctionType:
    defaults, keyword_defaults, *cells = parts
    new = types.FunctionType(old.__code__, old.__globals__, old.__name__, defaults, tuple(cells))
    new.__kwdefaults__ = keyword_defaults
    return new
