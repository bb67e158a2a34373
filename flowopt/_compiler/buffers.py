"""Memory for machine code to work in."""

import math

import numpy as np

from .target import Target

BYTE = np.dtype(np.uint8)
# A cache line, and what XLA asks of an array that it is to use without copying.
ALIGNMENT = 64


def aligned_array(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an uninitialised array that starts on a cache line."""
    raw = np.empty(math.prod(shape) * dtype.itemsize + ALIGNMENT, BYTE)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % ALIGNMENT)


def scratch_array(length: int, dtype: np.dtype, target: Target) -> np.ndarray:
    """Return an aligned, uninitialised vector for machine code to work in.

    It is filled with random bytes if the target asks for that, to expose early reads.
    """
    array = aligned_array((length,), dtype)
    if target.scrambles_scratch:
        array.view(BYTE)[:] = np.random.default_rng(length).integers(256, size=array.nbytes)
    return array


def round_up(offset: int) -> int:
    """Return the first offset from this one on that starts a cache line."""
    return -(-offset // ALIGNMENT) * ALIGNMENT
