"""Plain data as JSON followed by raw bytes. Reading it imports nothing and runs no stored code.

The data may hold flowopt's own dataclasses, named tuples and functions. A user's type is never
named: a pytree of such types is rebuilt from one of the `structures` that the caller has at hand.
"""

import dataclasses
import enum
import functools
import json
import types
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .names import OWN, Uncacheable, find_by_name, full_name

_LENGTH_BYTES = 8
_ATOMS = (types.NoneType, bool, int, float, str)
# The options of a gather or a scatter are named tuples and enumerations of JAX's.
_WITH_JAX = OWN | {"jax"}
_SHAPES: dict[str, Any] = {"aval": jax.core.ShapedArray, "shape": jax.ShapeDtypeStruct}


def encode(value: object, structures: Sequence[PyTreeDef] = ()) -> bytes:
    """Return the bytes of a value, or raise `Uncacheable`."""
    raw = bytearray()

    def to_json(value: Any) -> object:
        """Return an atom as it is, and anything else as a list that starts with its kind."""
        kind = type(value)
        if kind in _ATOMS:
            return value
        if kind is bytes:
            raw.extend(value)
            return ["bytes", len(raw) - len(value), len(raw)]
        if kind in (list, tuple):
            return [kind.__name__, *map(to_json, value)]
        if kind is dict and all(type(key) in _ATOMS for key in value):
            return ["dict", *map(to_json, value.items())]
        if isinstance(value, np.dtype) and value.kind in "biuf":
            return ["dtype", value.str]
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray):
            return ["array", *map(to_json, (value.shape, value.dtype, value.tobytes()))]
        if isinstance(value, jax.core.ShapedArray | jax.ShapeDtypeStruct):
            tag = "aval" if isinstance(value, jax.core.ShapedArray) else "shape"
            return [tag, to_json(value.shape), to_json(value.dtype)]
        if kind is PyTreeDef:
            return ["structure", to_json(value.unflatten(range(value.num_leaves)))]
        if kind is functools.partial and not value.keywords:
            return ["partial", *map(to_json, (value.func, *value.args))]
        if kind is types.FunctionType and (name := full_name(value)):
            return ["function", name]
        if (name := full_name(kind, _WITH_JAX)) and isinstance(value, enum.Enum):
            return ["enum", name, value.name]
        if name and isinstance(value, tuple):
            return ["named tuple", name, *map(to_json, value)]
        if full_name(kind) and dataclasses.is_dataclass(value):
            return [
                "dataclass",
                name,
                *(to_json(getattr(value, f.name)) for f in dataclasses.fields(value)),
            ]
        leaves, structure = jax.tree.flatten(value)
        is_leaf = bool(leaves) and leaves[0] is value
        if structure in structures and not is_leaf:
            return ["pytree", structures.index(structure), *map(to_json, leaves)]
        raise Uncacheable(f"it holds a {kind.__name__}")

    text = json.dumps(to_json(value), separators=(",", ":")).encode()
    return len(text).to_bytes(_LENGTH_BYTES) + text + raw


def decode(data: bytes, structures: Sequence[PyTreeDef] = ()) -> Any:
    """Return the value that was encoded. Raise `Uncacheable` if it names what is not loaded."""
    start = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES])

    def find(name: str) -> Any:
        if (found := find_by_name(name, _WITH_JAX)) is None:
            raise Uncacheable(f"`{name}` is not loaded")
        return found

    def from_json(form: Any) -> Any:
        """Return the value for which `to_json` gave this form."""
        if type(form) is not list:
            return form
        tag, parts = form[0], [*map(from_json, form[1:])]
        match tag:
            case "bytes":
                return data[start + parts[0] : start + parts[1]]
            case "list":
                return parts
            case "tuple":
                return tuple(parts)
            case "enum":
                return find(parts[0])[parts[1]]
            case "dict":
                return dict(parts)
            case "dtype":
                return np.dtype(*parts)
            case "array":
                return np.ndarray(*parts)
            case "aval" | "shape":
                return _SHAPES[tag](*parts)
            case "structure":
                return jax.tree.structure(*parts)
            case "partial":
                return functools.partial(parts[0], *parts[1:])
            case "function":
                return find(*parts)
            case "named tuple":
                return find(parts[0])._make(parts[1:])
            case "dataclass":
                instance = object.__new__(find(parts[0]))
                for field, part in zip(dataclasses.fields(instance), parts[1:], strict=True):
                    object.__setattr__(instance, field.name, part)
                return instance
            case "pytree":
                return jax.tree.unflatten(structures[parts[0]], parts[1:])
        raise Uncacheable(f"`{tag}` is no kind of value")

    return from_json(json.loads(data[_LENGTH_BYTES:start]))
