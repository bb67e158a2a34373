"""How the arrays of a batch lie in the memory that a kernel reads and writes.

A record holds the inputs and outputs of one group of lanes, with a row of lanes for each entry. A
table lies outside it, and the record holds its address.
"""

import math
from typing import Any

import numpy as np

from ..._tracing.jaxprs import Aval
from ..buffers import round_up

ADDRESS = np.dtype(np.uint64)


def record_type(avals: dict[str, Aval], lanes: int, start: int = 0) -> np.dtype:
    """Return a dtype with a field for each array, from the offset `start` on."""
    formats, offsets = [], []
    for aval in avals.values():
        formats.append(np.dtype((aval.dtype, (math.prod(aval.shape), lanes))))
        offsets.append(round_up(start))
        start = offsets[-1] + formats[-1].itemsize
    fields: Any = {"names": list(avals), "formats": formats, "offsets": offsets}
    return np.dtype(fields | {"itemsize": round_up(start)})


def place_in_field(variables: np.ndarray, buffer: str, record: Any, name: str) -> None:
    """Give each of an array's variables its place in a field of the record."""
    field, offset = record.fields[name]
    for row, variable in enumerate(variables.flat):
        variable.place = buffer, offset + row * field.shape[1] * field.base.itemsize


def field_offset(record: np.dtype, name: str) -> int:
    """Return the bytes that lie before a field of the record."""
    assert record.fields is not None
    return record.fields[name][1]


def fill_field(instances: np.ndarray, field: np.ndarray) -> None:
    """Copy instances into a field of some records, with one instance in each lane.

    Any spare lanes in the last group get copies of the last instance.
    """
    groups, size, lanes = field.shape
    if len(instances) % lanes:
        instances = instances[np.minimum(np.arange(groups * lanes), len(instances) - 1)]
    field[...] = instances.reshape(groups, lanes, size).transpose(0, 2, 1)


def table_addresses(output: np.ndarray, rows: slice | np.ndarray, like: Aval) -> np.ndarray:
    """Return the address of the table of each of these instances, which must be `like` that."""
    assert output.shape[1:] == like.shape and output.dtype == like.dtype
    assert output.flags.c_contiguous and output.flags.writeable
    chosen = np.arange(*rows.indices(len(output))) if isinstance(rows, slice) else rows
    return (output.ctypes.data + chosen * output[0].nbytes).astype(ADDRESS)


def read_field(field: np.ndarray, output: np.ndarray, rows: slice | np.ndarray, count: int) -> None:
    """Copy the first `count` instances of a field into these rows of the output."""
    groups, size, lanes = field.shape
    if isinstance(rows, slice) and count == groups * lanes:
        # NumPy is slow over a short last axis, so each entry is copied apart.
        target = output[rows].reshape(groups, lanes, size)
        for part in range(size) if size < lanes else [slice(None)]:
            target.transpose(0, 2, 1)[:, part] = field[:, part]
    else:
        output[rows] = field.transpose(0, 2, 1).reshape(groups * lanes, *output.shape[1:])[:count]
