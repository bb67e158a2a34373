"""JAX's operations that only move entries about, done in NumPy on arrays of any kind."""

from typing import Any

import numpy as np
from jax import lax


def moved(equation: Any, arrays: list[Any]) -> list[np.ndarray] | None:
    """The outputs, or `None` if the operation does more than move its operands' entries."""
    if not arrays:
        return None
    p, first = equation.params, arrays[0]
    match equation.primitive.name:
        case "device_put" | "optimization_barrier":
            return list(arrays)
        case "reshape" | "squeeze" as name:
            order = p.get("dimensions") if name == "reshape" else None
            shape = equation.outvars[0].aval.shape
            return [np.reshape(first if order is None else np.transpose(first, order), shape)]
        case "broadcast_in_dim":
            shape, axes = equation.outvars[0].aval.shape, p["broadcast_dimensions"]
            new_axes = [axis for axis in range(len(shape)) if axis not in axes]
            ordered = np.transpose(first, np.argsort(axes).tolist())
            return [np.broadcast_to(np.expand_dims(ordered, new_axes), shape)]
        case "slice":
            strides = p["strides"] or [1] * np.ndim(first)
            window = map(slice, p["start_indices"], p["limit_indices"], strides)
            return [np.asarray(first)[tuple(window)]]
        case "transpose":
            return [np.transpose(first, p["permutation"])]
        case "rev":
            return [np.flip(first, p["dimensions"])]
        case "tile":
            return [np.tile(first, p["reps"])]
        case "concatenate":
            return [np.concatenate(arrays, p["dimension"])]
        case "stack":
            return [np.stack(arrays, p["axis"])]
        case "unstack":
            return list(np.moveaxis(first, p["axis"], 0))
        case "split":
            return np.split(first, np.cumsum(p["sizes"])[:-1], p["axis"])
        case "pad":
            return [padded(np.asarray(first), arrays[1], p["padding_config"])]
    return None


def padded(array: np.ndarray, fill: Any, widths: Any) -> np.ndarray:
    """`widths` has the entries to add before, after and between, for each axis. Negatives cut."""
    shape, places, kept = [], [], []
    for size, (low, high, gap) in zip(array.shape, widths, strict=True):
        span, before = size + gap * max(size - 1, 0), max(low, 0)
        shape.append(before + span + max(high, 0))
        places.append(slice(before, before + span, gap + 1))
        kept.append(slice(max(-low, 0), shape[-1] - max(-high, 0)))
    result = np.full(shape, fill, array.dtype)
    result[tuple(places)] = array
    return result[tuple(kept)]


def index_operands(equation: Any) -> slice | None:
    """Which operands say where an operation reads or writes, if it is of that kind."""
    name = equation.primitive.name
    if name == "gather" or name.startswith("scatter"):
        return slice(1, 2)
    return {"dynamic_slice": slice(1, None), "dynamic_update_slice": slice(2, None)}.get(name)


def places(equation: Any, indices: list[np.ndarray]) -> np.ndarray:
    """The flat place in the first operand of each entry that is read or written; -1 if dropped."""
    name, p, shape = equation.primitive.name, equation.params, equation.invars[0].aval.shape
    if name.startswith("dynamic"):
        part = p["slice_sizes"] if name == "dynamic_slice" else equation.invars[1].aval.shape
        axes = tuple(range(len(shape)))
        return _windows(shape, part, np.array(indices, int), axes, (), axes, {})[0]
    d, modes = p["dimension_numbers"], lax.GatherScatterMode
    if name == "gather":
        part, drops = equation.outvars[0].aval.shape, p["mode"] == modes.FILL_OR_DROP
        roles = d.offset_dims, d.collapsed_slice_dims, d.start_index_map
        batching = d.start_indices_batching_dims
    else:
        part, drops = equation.invars[2].aval.shape, p["mode"] != modes.CLIP
        roles = d.update_window_dims, d.inserted_window_dims, d.scatter_dims_to_operand_dims
        batching = d.scatter_indices_batching_dims
    paired = dict(zip(d.operand_batching_dims, batching, strict=True))
    flat, inside = _windows(shape, part, np.asarray(indices[0]), *roles, paired)
    return np.where(inside, flat, -1) if drops else flat


def _windows(
    shape: Any, part: Any, starts: np.ndarray, window: Any, dropped: Any, indexed: Any, paired: Any
) -> tuple[np.ndarray, Any]:
    """Where windows lie once moved within `shape`, and which did not have to move.

    `window` has the axes of `part` that run within a window; along the others lie the `starts`, for
    the operand's `indexed` axes. A window has no extent along the `dropped` axes, nor along those
    that are `paired` with an axis of the starts.
    """
    grid = np.indices(part, sparse=True)
    across = [axis for axis in range(len(part)) if axis not in window]
    spanned = [axis for axis in range(len(shape)) if axis not in (*dropped, *paired)]
    within = dict(zip(spanned, window, strict=True))
    flat, inside = np.zeros((), np.int64), np.True_
    for axis, size in enumerate(shape):
        place, extent = (grid[within[axis]], part[within[axis]]) if axis in within else (0, 1)
        if axis in paired:
            place = grid[across[paired[axis]]]
        elif axis in indexed:
            start = np.expand_dims(starts[..., indexed.index(axis)].astype(np.int64), window)
            fitted = np.clip(start, 0, size - extent)
            place, inside = place + fitted, inside & (fitted == start)
        flat = flat * size + place
    return np.broadcast_to(flat, part), inside


def sliding(labels: np.ndarray, window: Any, strides: Any, widths: Any, spread: Any) -> np.ndarray:
    """The entries under each place of a sliding window, along new last axes; -1 is padding."""
    extents = [(size - 1) * gap + 1 for size, gap in zip(window, spread, strict=True)]
    views = np.lib.stride_tricks.sliding_window_view(padded(labels, -1, widths), extents)
    return views[tuple(slice(None, None, step) for step in (*strides, *spread))]
