"""For one equation, which entries of its operands each entry of its result depends on.

An operand is given by its labels: the number of each of its entries, or -1 where it does not vary.
The answer is a list of links. A link is a pair of arrays, `(entries of the result, labels that they
depend on)`, which broadcast against each other.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .jaxprs import ELEMENTWISE, Equation, shape_of
from .movement import flat_indices, index_operands, rearrange, sliding_windows

Links = list[tuple[np.ndarray, np.ndarray]]
Known = np.ndarray | None

_REDUCTIONS = ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min")


def find_links(
    equation: Equation, labels: list[np.ndarray], known: list[Known]
) -> list[Links] | None:
    """Return the links of each output, or `None` if there is no rule for the primitive.

    `known` has the value of each operand that is constant.
    """
    name, p, first = equation.primitive.name, equation.params, labels[0]
    if (arrays := rearrange(equation, labels)) is not None:
        return [[(number_entries(np.shape(array)), array)] for array in arrays]
    if len(equation.outvars) != 1:
        return None
    result = number_entries(shape_of(equation.outvars[0]))
    if (operands := index_operands(equation)) is not None:
        if any(index is None for index in known[operands]):
            return None
        return [_indexing_links(name, result, labels, flat_indices(equation, known[operands]))]  # type: ignore[arg-type]
    if name in ELEMENTWISE:
        return [[(result, label) for label in _mask_labels(name, labels, known)]]
    if name in _REDUCTIONS:
        return [[(np.expand_dims(result, tuple(p["axes"])), first)]]
    match name:
        case "cumsum":
            early, late = np.triu_indices(first.shape[p["axis"]])[:: -1 if p["reverse"] else 1]
            return [[(result.take(late, p["axis"]), first.take(early, p["axis"]))]]
        case "reduce_window_sum":
            widths = _padding_widths(p["padding"], p["base_dilation"])
            shapes = p["window_dimensions"], p["window_strides"], widths, p["window_dilation"]
            windows = sliding_windows(first, *shapes)
            return [[(result.reshape(result.shape + (1,) * first.ndim), windows)]]
        case "conv_general_dilated" if p["feature_group_count"] == p["batch_group_count"] == 1:
            return [_convolution_links(p, result, *labels)]
    return None


def number_entries(shape: tuple[int, ...], start: int = 0) -> np.ndarray:
    """Return an array of this shape whose entries count up from `start`."""
    return np.arange(start, start + math.prod(shape)).reshape(shape)


def _mask_labels(name: str, labels: list[np.ndarray], known: list[Known]) -> list[np.ndarray]:
    """Return the operands' labels, with -1 for entries that cannot affect the result.

    Those are multiplied by a constant zero, or not chosen by a constant `select_n` index.
    """
    if name == "mul":
        pairs = zip(labels, known[::-1], strict=True)
        return [own if other is None else np.where(other == 0, -1, own) for own, other in pairs]
    if name == "select_n" and known[0] is not None:
        return [np.where(known[0] == case, own, -1) for case, own in enumerate(labels[1:])]
    return labels


def _indexing_links(
    name: str, result: np.ndarray, labels: list[np.ndarray], flat: np.ndarray
) -> Links:
    """Return the links of a read or a write at these flat indices."""
    whole = np.append(labels[0], [-1])
    if name in ("gather", "dynamic_slice"):
        return [(result, whole[flat])]
    if name in ("scatter", "dynamic_update_slice"):
        whole[flat] = -1
    update = labels[1 if name == "dynamic_update_slice" else 2]
    return [(result.ravel(), whole[:-1]), (flat, np.where(flat < 0, -1, update))]


def _padding_widths(
    padding: Sequence[tuple[int, int]], dilation: Sequence[int]
) -> list[tuple[int, int, int]]:
    return [(low, high, gap - 1) for (low, high), gap in zip(padding, dilation, strict=True)]


def _convolution_links(
    p: dict[str, Any], result: np.ndarray, signal: np.ndarray, kernel: np.ndarray
) -> Links:
    """Link each output of a convolution to its window of the signal and to its filter."""
    signal, kernel, result = map(np.transpose, (signal, kernel, result), p["dimension_numbers"])
    widths = [(0, 0, 0)] * 2 + _padding_widths(p["padding"], p["lhs_dilation"])
    strides, spread = (1, 1, *p["window_strides"]), (1, 1, *p["rhs_dilation"])
    windows = sliding_windows(signal, (1, *kernel.shape[1:]), strides, widths, spread)
    filters = kernel.reshape(len(kernel), *(1,) * (result.ndim - 2), -1)
    return [(result[..., None], windows.reshape(*windows.shape[: result.ndim], -1)),
            (result[..., None], filters)]  # fmt: skip
