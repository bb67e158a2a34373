"""The memory of running code.

A long array lies in a block that counts its references, in the word before its first entry. A block
that is released for the last time joins a free list for its size class, so a loop soon allocates
nothing. The word before the count is the class, and the one before that links the list.

A context is an array of words: whether Python has failed, the callback into Python, the fuel, and
the free lists. Each function spends fuel for its work, and calls Python when none is left, so that
a long run can be stopped.
"""

import itertools
from typing import Any

import numpy as np

from ..buffers import ALIGNMENT, BYTE, scratch_array
from ..target import Target
from .layout import ArrayType, standard_strides

# Large arrays that began at one place in a page would compete for the same lines of the cache.
PAGE, STAGGER = 4096, 5 * ALIGNMENT
# Each doubling of size has this many classes, so a block wastes at most an eighth.
_CLASSES_PER_OCTAVE, _OCTAVES = 8, 48
FAILED_WORD, CALLBACK_WORD, FUEL_WORD, _LISTS = range(4)
CONTEXT_WORDS = _LISTS + _CLASSES_PER_OCTAVE * _OCTAVES
# The count of a block that is never freed. It is not changed, since threads share such blocks.
IMMORTAL = 2**62

_blocks_made = itertools.count()

MEMORY_TEXT = """
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)

define internal void @python(ptr %context, ptr %slots, i64 %request) nounwind {
    %at = getelementptr ptr, ptr %context, i64 1
    %function = load ptr, ptr %at
    call void %function(ptr %slots, i64 %request)
    ret void
}

define internal void @spend(ptr %context, ptr %slots, i64 %work) nounwind {
    %at = getelementptr i64, ptr %context, i64 2
    %old = load i64, ptr %at
    %new = sub i64 %old, %work
    store i64 %new, ptr %at
    %is_spent = icmp slt i64 %new, 0
    br i1 %is_spent, label %ask, label %done
ask:
    call void @python(ptr %context, ptr %slots, i64 0)
    ret void
done:
    ret void
}

define internal i64 @recount(ptr %block, i64 %change) nounwind {
    %count = getelementptr i64, ptr %block, i64 -1
    %old = load i64, ptr %count
    %is_constant = icmp eq i64 %old, IMMORTAL
    br i1 %is_constant, label %constant, label %counted
constant:
    ret i64 %old
counted:
    %new = add i64 %old, %change
    store i64 %new, ptr %count
    ret i64 %new
}

define internal void @allocate(ptr %context, ptr %slot, i64 %class) nounwind {
    %list = getelementptr ptr, ptr %context, i64 %class
    %block = load ptr, ptr %list
    %is_empty = icmp eq ptr %block, null
    br i1 %is_empty, label %new, label %reuse
new:
    call void @python(ptr %context, ptr %slot, i64 %class)
    ret void
reuse:
    %link = getelementptr ptr, ptr %block, i64 -3
    %next = load ptr, ptr %link
    store ptr %next, ptr %list
    %count = getelementptr i64, ptr %block, i64 -1
    store i64 1, ptr %count
    store ptr %block, ptr %slot
    ret void
}

define internal void @retain(ptr %context, ptr %slot) nounwind {
    %block = load ptr, ptr %slot
    %new = call i64 @recount(ptr %block, i64 1)
    ret void
}

define internal void @release(ptr %context, ptr %slot) nounwind {
    %block = load ptr, ptr %slot
    %new = call i64 @recount(ptr %block, i64 -1)
    %is_last = icmp eq i64 %new, 0
    br i1 %is_last, label %free, label %done
free:
    %at = getelementptr i64, ptr %block, i64 -2
    %class = load i64, ptr %at
    %list = getelementptr ptr, ptr %context, i64 %class
    %next = load ptr, ptr %list
    %link = getelementptr ptr, ptr %block, i64 -3
    store ptr %next, ptr %link
    store ptr %block, ptr %list
    ret void
done:
    ret void
}

; Uses up a reference to the source, for a block with its entries that nothing else refers to.
define internal void @own(ptr %context, ptr %slot, i64 %class, ptr %source, i64 %bytes) nounwind {
    %count = getelementptr i64, ptr %source, i64 -1
    %old = load i64, ptr %count
    %is_alone = icmp eq i64 %old, 1
    br i1 %is_alone, label %same, label %copy
same:
    store ptr %source, ptr %slot
    ret void
copy:
    %new = call i64 @recount(ptr %source, i64 -1)
    call void @allocate(ptr %context, ptr %slot, i64 %class)
    %block = load ptr, ptr %slot
    call void @llvm.memcpy.p0.p0.i64(ptr %block, ptr %source, i64 %bytes, i1 0)
    ret void
}
""".replace("IMMORTAL", str(IMMORTAL))


def size_class(size: int) -> int:
    """Return the size class for this many bytes, which is its free list's index in a context."""
    octave = max((size - 1).bit_length() - _CLASSES_PER_OCTAVE.bit_length(), 0)
    return _LISTS + octave * _CLASSES_PER_OCTAVE + -(-size >> octave)


def class_bytes(place: int) -> int:
    """Return the size in bytes of the blocks in a size class."""
    octave = max((place - _LISTS - 1) // _CLASSES_PER_OCTAVE - 1, 0)
    return (place - _LISTS - octave * _CLASSES_PER_OCTAVE) << octave


def new_block(size: int, place: int, count: int, target: Target) -> tuple[np.ndarray, memoryview]:
    """Allocate `size` bytes, and return them with the header of three words before them.

    The header is given the size class `place` and the reference count `count`.
    """
    skipped = next(_blocks_made) * STAGGER % PAGE if size > PAGE else 0
    whole = scratch_array(skipped + ALIGNMENT + size, BYTE, target)[skipped:]
    header = whole[:ALIGNMENT].view(np.int64)[-3:]
    header[1:] = place, count
    return whole[ALIGNMENT:], header.data


def view_block(memory: Any, kind: ArrayType) -> np.ndarray:
    """Return a block's memory as an array with the standard strides."""
    strides = [stride * kind.dtype.itemsize for stride in standard_strides(kind.shape)]
    return np.ndarray(*kind, memory, 0, strides)


def constant_block(values: np.ndarray) -> np.ndarray:
    """Return a block of these values that is never freed, nor changed."""
    kind = ArrayType(values.shape, values.dtype)
    array = view_block(new_block(kind.bytes, 0, IMMORTAL, Target())[0], kind)
    array[...] = values
    return array
