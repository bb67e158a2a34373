"""The state of an ordinary object, so that a trace is not reused once that has changed."""

import array
import collections
import enum
import functools
import hashlib
import types

import jax
import numpy as np

# These hold no state that a trace could miss, or hold it as `jit` treats a global.
_PLAIN = (str, bytes, int, complex, float, enum.Enum, np.generic, np.dtype, types.NoneType)
_CODE = (types.FunctionType, types.BuiltinFunctionType, types.ModuleType, np.ufunc)
# The classes of these packages are code too, such as a jitted function.
_LIBRARIES = frozenset({"builtins", "jax", "jaxlib", "logging", "numpy", "threading"})
_CONTAINERS = (list, tuple, set, frozenset, collections.deque)
_BUFFERS = (bytearray, memoryview, array.array)
_TRANSPARENT = (dict, types.MethodType, functools.partial, *_CONTAINERS, *_BUFFERS)


class Snapshot:
    """An object and its state at one time. Two snapshots are equal only if both parts are."""

    def __init__(self, value: object, state: object) -> None:
        self.value, self._key = value, (value, state)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key


class _Identity:
    """A key that compares objects by identity.

    It keeps its object alive, so that no other can take the same `id`.
    """

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def snapshot(value: object) -> object:
    """Return a key for the value in its present state: the value itself, if it has no state."""
    if isinstance(value, _PLAIN + _CODE) or (parts := _parts(value)) is None:
        return value
    seen = {id(value): (0, value)}
    return Snapshot(value, (type(value), *(_state(part, seen) for part in parts)))


def unwrap_snapshot(value: object) -> object:
    """Return the object of which `snapshot` made this key."""
    return value.value if isinstance(value, Snapshot) else value


def _state(value: object, seen: dict[int, tuple[int, object]]) -> object:
    """Return all that can be reached from a value, in a hashable form.

    `seen` numbers the objects in the order in which they were met, and keeps them alive.
    """
    if isinstance(value, _PLAIN):
        return type(value), repr(value)
    if isinstance(value, _CODE + (jax.core.Tracer,)):
        return _Identity(value)
    if id(value) in seen:
        return seen[id(value)][0]
    seen[id(value)] = len(seen), value
    if isinstance(value, np.ndarray | jax.Array) and isinstance(value.dtype, np.dtype):
        if value.dtype.hasobject:
            return _state(value.tolist(), seen)
        return value.shape, value.dtype, hashlib.sha1(np.asarray(value).tobytes()).digest()
    if (parts := _parts(value)) is None:
        return _opaque_key(value)
    own = _opaque_key(value) if _hides_state(value) else type(value)
    return own, *(_state(part, seen) for part in parts)


def _opaque_key(value: object) -> object:
    """Return a key that compares an object by value if it is hashable, or else by identity."""
    try:
        hash(value)
    except (TypeError, ValueError):
        return _Identity(value)
    return type(value), value


def _hides_state(value: object) -> bool:
    """Tell whether an object may hold state in C, where `_parts` cannot see it.

    That is assumed if it has a built-in `__new__` other than `object`'s, as a class or a
    date does, unless it is one of the types that `_parts` reads in full.
    """
    if isinstance(value, _TRANSPARENT):
        return False
    constructors = (vars(kind).get("__new__") for kind in type(value).__mro__[:-1])
    return any(isinstance(new, types.BuiltinFunctionType) for new in constructors)


def _parts(value: object) -> list[object] | None:
    """List what an object holds, or return `None` if it is a library's and so counts as code."""
    if isinstance(value, dict):
        return [*value, *value.values(), getattr(value, "__dict__", None)]
    if isinstance(value, _CONTAINERS):
        return [*value, getattr(value, "__dict__", None)]
    if isinstance(value, _BUFFERS):
        return [np.asarray(value)]
    if isinstance(value, types.MappingProxyType):
        return [*value.items()]
    if isinstance(value, types.MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if hasattr(value, "to_numpy") and not isinstance(value, type):
        return [value.to_numpy(), getattr(value, "axes", None)]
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
