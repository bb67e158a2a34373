"""How the arrays of a batch lie in the memory that a kernel reads and writes."""

import math
from typing import Any

import numpy as np

from .._tracing.jaxprs import size_of
from .scalars import BOOL, Builder
from .unroll import checked_dtype

BYTE = np.dtype(np.uint8)
# A cache line, and what XLA asks of an array that it is to use without copying.
_ALIGNMENT = 64


def record_type(variables: dict[str, Any], lanes: int, start: int = 0) -> np.dtype:
    """A field for each variable, with a row of lanes for each entry. Booleans take a byte."""
    formats, offsets = [], []
    for variable in variables.values():
        dtype = checked_dtype(variable)
        formats.append(np.dtype((BYTE if dtype == BOOL else dtype, (size_of(variable), lanes))))
        offsets.append(_rounded_up(start))
        start = offsets[-1] + formats[-1].itemsize
    fields: Any = {"names": list(variables), "formats": formats, "offsets": offsets}
    return np.dtype(fields | {"itemsize": _rounded_up(start)})


def field_variables(
    build: Builder, buffer: str, record: Any, name: str, is_input: bool
) -> np.ndarray:
    field, offset = record.fields[name]
    variables = [build.variable(field.base, is_input) for _ in range(field.shape[0])]
    for row, variable in enumerate(variables):
        variable.place = buffer, offset + row * field.shape[1] * field.base.itemsize
    return np.array(variables, object)


def deal(instances: np.ndarray, field: np.ndarray) -> None:
    """Copies of the last instance fill the last group."""
    groups, size, lanes = field.shape
    if len(instances) % lanes:
        instances = instances[np.minimum(np.arange(groups * lanes), len(instances) - 1)]
    field[...] = instances.reshape(groups, lanes, size).transpose(0, 2, 1)


def collect(field: np.ndarray, output: np.ndarray, rows: Any, count: int) -> None:
    groups, size, lanes = field.shape
    if isinstance(rows, slice) and count == groups * lanes:
        # NumPy is slow over a short last axis, so each entry is copied apart.
        target = output[rows].reshape(groups, lanes, size)
        for part in range(size) if size < lanes else [slice(None)]:
            target.transpose(0, 2, 1)[:, part] = field[:, part]
    else:
        output[rows] = field.transpose(0, 2, 1).reshape(groups * lanes, *output.shape[1:])[:count]


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    raw = np.empty(math.prod(shape) * dtype.itemsize + _ALIGNMENT, BYTE)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % _ALIGNMENT)


def _rounded_up(offset: int) -> int:
    return -(-offset // _ALIGNMENT) * _ALIGNMENT
