"""The state of an ordinary object, so that a trace is not reused once that has changed."""

import collections
import enum
import functools
import hashlib
import types
from typing import Any

import jax
import numpy as np

# These hold no state that a trace could miss, or hold it as `jit` treats a global.
_PLAIN = (str, bytes, int, complex, float, enum.Enum, np.generic, np.dtype, types.NoneType)
_CODE = (types.FunctionType, types.BuiltinFunctionType, types.ModuleType, np.ufunc)
# The classes of these packages are code too, such as a jitted function.
_LIBRARIES = frozenset({"builtins", "jax", "jaxlib", "logging", "numpy", "threading"})
_CONTAINERS = (list, tuple, set, frozenset, collections.deque)


class Snapshot:
    """An object, which equals another snapshot of it only if it held the same then."""

    def __init__(self, value: Any, state: Any) -> None:
        self.value, self._key = value, (value, state)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key


def snapshot(value: Any) -> Any:
    """`value` itself, if it has no state."""
    if isinstance(value, _PLAIN + _CODE):
        return value
    state = _state(value, {})
    return Snapshot(value, state) if isinstance(state, tuple) else value


def restored(value: Any) -> Any:
    return value.value if isinstance(value, Snapshot) else value


def _state(value: Any, seen: dict[int, Any]) -> Any:
    """All that can be reached from a value, in a hashable form."""
    if isinstance(value, _PLAIN):
        return type(value), repr(value)
    if isinstance(value, _CODE + (jax.core.Tracer,)) or id(value) in seen:
        return id(value)
    seen[id(value)] = value
    if isinstance(value, np.ndarray | jax.Array) and isinstance(value.dtype, np.dtype):
        if value.dtype.hasobject:
            return _state(value.tolist(), seen)
        return value.shape, value.dtype, hashlib.sha1(np.asarray(value).tobytes()).digest()
    if (parts := _parts(value)) is None:
        return id(value)
    return tuple(_state(part, seen) for part in parts)


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, _CONTAINERS):
        return list(value)
    if isinstance(value, types.MethodType):
        return [value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if hasattr(value, "to_numpy") and not isinstance(value, type):
        return [value.to_numpy()]
    kinds = (value if isinstance(value, type) else type(value)).__mro__
    kinds = tuple(kind for kind in kinds if kind.__module__.partition(".")[0] not in _LIBRARIES)
    if not kinds:
        return None
    parts = [] if isinstance(value, type) else [getattr(value, "__dict__", None)]
    for kind in kinds:
        for name, member in vars(kind).items():
            if isinstance(member, types.MemberDescriptorType):
                parts.append(getattr(value, name, None))
            elif not name.startswith("__") and not hasattr(member, "__get__"):
                parts.append(member)
    return parts
