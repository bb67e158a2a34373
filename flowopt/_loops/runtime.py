"""The memory of running code, and its calls to Python.

A long array lies in a block that counts its references, in the word before its first entry. A block
that is released for the last time joins a list of free ones of its size class, so a loop soon
allocates nothing. The word before the count is the class, and the one before that links the list.

A context is an array of words: whether Python has failed, the way to call Python, and the lists.
"""

import contextlib
import ctypes
import signal
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._lanes.records import aligned
from .layout import SLOT_BYTES, Kind, first_slots, standard_strides

ALIGNMENT = 64
# Each doubling of size has this many classes, so a block wastes at most an eighth.
_CLASSES_AN_OCTAVE, _OCTAVES = 8, 48
_LISTS = 2
# No run releases a block this often.
_FOR_EVER = 2**62
_BYTE = np.dtype(np.uint8)
_TO_PYTHON = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)
_TO_CODE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)

MEMORY_TEXT = f"""
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)

define internal void @python(ptr %context, ptr %slots, i64 %request) nounwind {{
    %at = getelementptr ptr, ptr %context, i64 1
    %function = load ptr, ptr %at
    call void %function(ptr %slots, i64 %request)
    ret void
}}

define internal void @allocate(ptr %context, ptr %slot, i64 %class) nounwind {{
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
}}

define internal void @retain(ptr %context, ptr %slot) nounwind {{
    %block = load ptr, ptr %slot
    %count = getelementptr i64, ptr %block, i64 -1
    %old = load i64, ptr %count
    %new = add i64 %old, 1
    store i64 %new, ptr %count
    ret void
}}

define internal void @release(ptr %context, ptr %slot) nounwind {{
    %block = load ptr, ptr %slot
    %count = getelementptr i64, ptr %block, i64 -1
    %old = load i64, ptr %count
    %new = sub i64 %old, 1
    store i64 %new, ptr %count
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
}}

; Uses up a reference to the source, for a block with its entries that nothing else refers to.
define internal void @own(ptr %context, ptr %slot, i64 %class, ptr %source, i64 %bytes) nounwind {{
    %count = getelementptr i64, ptr %source, i64 -1
    %old = load i64, ptr %count
    %is_alone = icmp eq i64 %old, 1
    br i1 %is_alone, label %same, label %copy
same:
    store ptr %source, ptr %slot
    ret void
copy:
    %new = sub i64 %old, 1
    store i64 %new, ptr %count
    call void @allocate(ptr %context, ptr %slot, i64 %class)
    %block = load ptr, ptr %slot
    call void @llvm.memcpy.p0.p0.i64(ptr %block, ptr %source, i64 %bytes, i1 0)
    ret void
}}
"""


def size_class(size: int) -> int:
    """The place in a context of the list of blocks that hold this many bytes."""
    octave = max((size - 1).bit_length() - _CLASSES_AN_OCTAVE.bit_length(), 0)
    return _LISTS + octave * _CLASSES_AN_OCTAVE + -(-size >> octave)


def _class_bytes(place: int) -> int:
    octave = max((place - _LISTS - 1) // _CLASSES_AN_OCTAVE - 1, 0)
    return (place - _LISTS - octave * _CLASSES_AN_OCTAVE) << octave


def _block(size: int, place: int, count: int) -> np.ndarray:
    whole = aligned((ALIGNMENT + size,), _BYTE)
    whole[:ALIGNMENT].view(np.int64)[-2:] = place, count
    return whole[ALIGNMENT:]


def _shaped(memory: Any, kind: Kind) -> np.ndarray:
    strides = [stride * kind.dtype.itemsize for stride in standard_strides(kind.shape)]
    return np.ndarray(*kind, memory, 0, strides)


def lasting(values: np.ndarray) -> np.ndarray:
    """A block of these values that is never freed, nor changed."""
    kind = Kind(values.shape, values.dtype)
    array = _shaped(_block(kind.bytes, 0, _FOR_EVER), kind)
    array[...] = values
    return array


def _word(address: int) -> ctypes.c_int64:
    return ctypes.c_int64.from_address(address)


class Slots:
    """The places of some arrays in a frame, from the slot `first` on."""

    def __init__(self, kinds: Sequence[Kind], first: int = 0) -> None:
        self.kinds, self.firsts = kinds, [first + slot for slot in first_slots(kinds)]
        self.parts = [
            (kind, SLOT_BYTES * slot, kind.is_long, np.empty(kind.shape, np.int64).strides)
            for kind, slot in zip(kinds, self.firsts, strict=False)
        ]


_requests: Any = weakref.WeakValueDictionary()


class InPython:
    """A function of NumPy's arrays, as code calls it. It must not keep or change those."""

    takes: frozenset[int] = frozenset()

    def __init__(
        self, function: Callable[..., Any], inputs: list[Kind], outputs: list[Kind]
    ) -> None:
        self.function, self.inputs, self.outputs = function, inputs, outputs
        self.given = Slots(inputs)
        self.results = Slots(outputs, self.given.firsts[-1])
        self.reads = set(range(self.given.firsts[-1]))
        self.frame_bytes = SLOT_BYTES * self.results.firsts[-1]
        self.largest_bytes = max((kind.bytes for kind in outputs), default=0)
        _requests[id(self)] = self


class Machine:
    """The memory in which one thread runs a function. After a failure it must be given up."""

    def __init__(self, function: Any) -> None:
        self._function, self._code = function, _TO_CODE(function.address)
        self._frame = aligned((function.frame_bytes,), _BYTE)
        self._context = np.zeros(_LISTS + _CLASSES_AN_OCTAVE * _OCTAVES, np.int64)
        self._base, self._blocks = self._frame.ctypes.data, dict[int, np.ndarray]()
        self._views: dict[tuple[int, Kind], np.ndarray] = {}
        self._failure: BaseException | None = None
        self.bytes = self._frame.size
        # Code cannot be left midway. After a failure it runs out, with this block for every array.
        self._spare = _block(function.largest_bytes, 0, _FOR_EVER)
        answer = weakref.WeakMethod(self._answer)
        self._entrance = _TO_PYTHON(lambda slots, request: answer()(slots, request))  # type: ignore[misc]
        self._context[1] = ctypes.cast(self._entrance, ctypes.c_void_p).value

    def run(self) -> None:
        with deferred_interrupt(self._fail):
            self._code(self._base, self._context.ctypes.data)
        if self._failure is not None:
            raise self._failure

    def read(self, slots: Slots, offset: int = 0) -> list[np.ndarray]:
        """Views, which hold until the code runs again."""
        return [
            self._array(_word(self._base + offset + at).value, kind)
            if is_long
            else np.ndarray(*kind, self._frame, offset + at, strides)
            for kind, at, is_long, strides in slots.parts
        ]

    def write(self, slots: Slots, arrays: Sequence[Any], offset: int = 0) -> None:
        for (kind, at, is_long, strides), array in zip(slots.parts, arrays, strict=True):
            if is_long:
                address = _word(self._base + offset + at).value = self._allocated(kind.bytes)
                self._array(address, kind)[...] = array
            else:
                np.ndarray(*kind, self._frame, offset + at, strides)[...] = array

    def move(self, source: Slots, target: Slots) -> None:
        (start, *_, stop), words = source.firsts, self._frame.view(np.int64)
        words[target.firsts[0] : target.firsts[-1]] = words[start:stop]

    def release(self, slots: Slots) -> None:
        for _, at, is_long, _ in slots.parts:
            if is_long:
                block = _word(self._base + at).value
                _word(block - SLOT_BYTES).value -= 1
                if not _word(block - SLOT_BYTES).value:
                    place = _word(block - 2 * SLOT_BYTES).value
                    _word(block - 3 * SLOT_BYTES).value = self._context[place]
                    self._context[place] = block

    def _array(self, address: int, kind: Kind) -> np.ndarray:
        if (array := self._views.get((address, kind))) is None:
            # A view of a block keeps that alive. Any other memory is a constant of the code.
            memory = self._blocks.get(address)
            if memory is None:
                memory = (ctypes.c_char * kind.bytes).from_address(address)  # type: ignore[assignment]
            array = self._views[address, kind] = _shaped(memory, kind)
        return array

    def _allocated(self, size: int) -> int:
        place = size_class(size)
        if not (block := int(self._context[place])):
            new = _block(_class_bytes(place), place, 1)
            self._blocks[new.ctypes.data] = new
            self.bytes += new.size
            return new.ctypes.data
        self._context[place] = _word(block - 3 * SLOT_BYTES).value
        _word(block - SLOT_BYTES).value = 1
        return block

    def _fail(self, failure: BaseException) -> None:
        self._failure, self._context[0] = self._failure or failure, 1

    def _answer(self, slots: int, request: int) -> None:
        """The request is a size class, or else the identity of a function."""
        called = _requests.get(request)
        try:
            if called is None:
                _word(slots).value = self._allocated(_class_bytes(request))
                return
            if self._failure is None:
                offset = slots - self._base
                self.write(
                    called.results, called.function(*self.read(called.given, offset)), offset
                )
                return
        except BaseException as failure:
            self._fail(failure)
        for at in (
            [0] if called is None else [at for _, at, is_long, _ in called.results.parts if is_long]
        ):
            _word(slots + at).value = self._spare.ctypes.data


@contextlib.contextmanager
def deferred_interrupt(note: Callable[[BaseException], None]) -> Iterator[None]:
    """A call from machine code would swallow a `KeyboardInterrupt` that came just as it began."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: note(KeyboardInterrupt()))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
