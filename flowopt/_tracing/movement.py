"""JAX's primitives that only rearrange entries, applied to NumPy arrays of any dtype."""

from collections.abc import Sequence

import numpy as np
from jax import lax

from .jaxprs import Equation, shape_of


def rearrange(equation: Equation, arrays: list[np.ndarray]) -> list[np.ndarray] | None:
    """Return an equation's outputs, or `None` if it does more than rearrange entries."""
    if not arrays:
        return None
    p, first = equation.params, arrays[0]
    match equation.primitive.name:
        case "device_put" | "optimization_barrier":
            return list(arrays)
        case "reshape" | "squeeze" as name:
            order = p.get("dimensions") if name == "reshape" else None
            shape = shape_of(equation.outvars[0])
            return [np.reshape(first if order is None else np.transpose(first, order), shape)]
        case "broadcast_in_dim":
            shape, axes = shape_of(equation.outvars[0]), p["broadcast_dimensions"]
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
            return [pad_array(np.asarray(first), arrays[1], p["padding_config"])]
    return None


def pad_array(
    array: np.ndarray, fill: np.ndarray | int, widths: Sequence[tuple[int, int, int]]
) -> np.ndarray:
    """Pad an array as `lax.pad` does.

    `widths` has, for each axis, the entries to add before, after and between. A negative one cuts.
    """
    shape, places, kept = [], [], []
    for size, (low, high, gap) in zip(array.shape, widths, strict=True):
        span, before = size + gap * max(size - 1, 0), max(low, 0)
        shape.append(before + span + max(high, 0))
        places.append(slice(before, before + span, gap + 1))
        kept.append(slice(max(-low, 0), shape[-1] - max(-high, 0)))
    result = np.full(shape, fill, array.dtype)
    result[tuple(places)] = array
    return result[tuple(kept)]


def index_operands(equation: Equation) -> slice | None:
    """Return the slice of an equation's operands that are indices, or `None` if it has none."""
    name = equation.primitive.name
    if name == "gather" or name.startswith("scatter"):
        return slice(1, 2)
    return {"dynamic_slice": slice(1, None), "dynamic_update_slice": slice(2, None)}.get(name)


def flat_indices(equation: Equation, indices: list[np.ndarray]) -> np.ndarray:
    """Return the flat index in the first operand of each entry read or written; -1 if dropped."""
    name, p, shape = equation.primitive.name, equation.params, shape_of(equation.invars[0])
    if name.startswith("dynamic"):
        part = p["slice_sizes"] if name == "dynamic_slice" else shape_of(equation.invars[1])
        axes = tuple(range(len(shape)))
        return _window_indices(shape, part, np.array(indices, int), axes, (), axes, {})[0]
    d, modes = p["dimension_numbers"], lax.GatherScatterMode
    if name == "gather":
        part, drops = shape_of(equation.outvars[0]), p["mode"] == modes.FILL_OR_DROP
        roles = d.offset_dims, d.collapsed_slice_dims, d.start_index_map
        batching = d.start_indices_batching_dims
    else:
        part, drops = shape_of(equation.invars[2]), p["mode"] != modes.CLIP
        roles = d.update_window_dims, d.inserted_window_dims, d.scatter_dims_to_operand_dims
        batching = d.scatter_indices_batching_dims
    paired = dict(zip(d.operand_batching_dims, batching, strict=True))
    flat, inside = _window_indices(shape, part, np.asarray(indices[0]), *roles, paired)
    return np.where(inside, flat, -1) if drops else flat


def _window_indices(
    shape: Sequence[int],
    part: Sequence[int],
    starts: np.ndarray,
    window: Sequence[int],
    dropped: Sequence[int],
    indexed: Sequence[int],
    paired: dict[int, int],
) -> tuple[np.ndarray, np.ndarray | np.bool_]:
    """Return the flat indices of windows clamped into `shape`, and which needed no clamping.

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


def sliding_windows(
    labels: np.ndarray,
    window: Sequence[int],
    strides: Sequence[int],
    widths: Sequence[tuple[int, int, int]],
    spread: Sequence[int],
) -> np.ndarray:
    """Return the labels under each position of a window, along new last axes; -1 is padding."""
    extents = [(size - 1) * gap + 1 for size, gap in zip(window, spread, strict=True)]
    views = np.lib.stride_tricks.sliding_window_view(pad_array(labels, -1, widths), extents)
    return views[tuple(slice(None, None, step) for step in (*strides, *spread))]
