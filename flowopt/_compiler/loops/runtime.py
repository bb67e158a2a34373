"""Running the code, and answering its calls to Python."""

import ctypes
import itertools
import signal
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..buffers import scratch_array
from ..slots import SLOT_BYTES
from ..target import Target
from .layout import ArrayType, first_slots
from .memory import (
    CALLBACK_WORD,
    CONTEXT_WORDS,
    FAILED_WORD,
    FUEL_WORD,
    IMMORTAL,
    class_bytes,
    new_block,
    size_class,
    view_block,
)

_TO_PYTHON = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)
_TO_CODE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
_LINK, _CLASS, _COUNT = range(3)
# The fuel counts operations on single numbers. This much lasts for some milliseconds.
_FUEL_PER_REFILL = 2**24


class Stopped(Exception):
    """The code was told to stop before it had finished."""


class _ArraySlot(NamedTuple):
    """The place of one array in a frame.

    The `size_class` is 0 for a short array, whose entries lie in the frame itself.
    """

    type: ArrayType
    slot: int
    size_class: int


class Slots:
    """The places of some arrays in a frame, from the slot `first` on."""

    def __init__(self, types: Sequence[ArrayType], first: int = 0) -> None:
        self.types, self.firsts = types, [first + slot for slot in first_slots(types)]
        self.parts = [
            _ArraySlot(kind, slot, size_class(kind.bytes) if kind.is_long else 0)
            for kind, slot in zip(types, self.firsts, strict=False)
        ]


# The numbers by which code asks for functions lie above those of the size classes.
_numbers = itertools.count(CONTEXT_WORDS)
_requests: "weakref.WeakValueDictionary[int, PythonCallback]" = weakref.WeakValueDictionary()


class PythonCallback:
    """A function of NumPy's arrays that machine code calls. It must not keep or change them."""

    takes: frozenset[int] = frozenset()
    calls_python = True

    def __init__(
        self, function: Callable[..., Any], inputs: list[ArrayType], outputs: list[ArrayType]
    ) -> None:
        self.function, self.inputs, self.outputs = function, inputs, outputs
        self.given = Slots(inputs)
        self.results = Slots(outputs, self.given.firsts[-1])
        self.reads = set(range(self.given.firsts[-1]))
        self.frame_bytes = SLOT_BYTES * self.results.firsts[-1]
        self.largest_bytes = max((kind.bytes for kind in outputs), default=0)
        self.number = next(_numbers)
        _requests[self.number] = self


class Machine:
    """The memory in which one thread runs a compiled function, and its link to Python.

    A machine must not be used again once a run has failed or been stopped. Its owner must keep
    the code at `address` alive.
    """

    def __init__(self, address: int, frame_bytes: int, largest_bytes: int, target: Target) -> None:
        self._code, self._target = _TO_CODE(address), target
        self._frame = scratch_array(frame_bytes // SLOT_BYTES + 1, np.dtype(np.int64), target)
        context = np.zeros(CONTEXT_WORDS, np.int64)
        # Python reads single words far sooner through these than through NumPy.
        self._words, self._context = self._frame.data, context.data
        self._base, self._context_address = self._frame.ctypes.data, context.ctypes.data
        self._blocks: dict[int, tuple[np.ndarray, memoryview]] = {}
        # The routine keeps every part alive, and so keeps its `id` from being reused.
        self._views: dict[tuple[int, int], np.ndarray] = {}
        self._failure: BaseException | None = None
        self.bytes = self._frame.nbytes
        # Code cannot be left midway. After a failure it runs on, with this block for every array.
        self._spare, _ = new_block(largest_bytes, 0, IMMORTAL, target)
        answer = weakref.WeakMethod(self._serve_request)
        self._callback = _TO_PYTHON(lambda slots, request: answer()(slots, request))  # type: ignore[misc]
        context[CALLBACK_WORD] = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def run(self, should_stop: Callable[[], bool] = bool) -> None:
        """Run the code, and then raise any exception that a call back to Python raised.

        That is `Stopped` if `should_stop` returned true. In the main thread Python's default
        handler of Ctrl-C is replaced meanwhile, and the interrupt is raised afterwards.
        """
        self._should_stop, self._context[FUEL_WORD] = should_stop, _FUEL_PER_REFILL
        # A call from the code would swallow a `KeyboardInterrupt` that came just as it began.
        is_main = threading.current_thread() is threading.main_thread()
        defers = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if defers:
            signal.signal(signal.SIGINT, lambda *_: self._fail(KeyboardInterrupt()))
        try:
            self._code(self._base, self._context_address)
        finally:
            if defers:
                signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._failure is not None:
            raise self._failure

    def read(self, slots: Slots, first: int = 0) -> list[np.ndarray]:
        """Return views of the arrays in some slots, which hold until the code runs again."""
        return [self._view(part, first) for part in slots.parts]

    def write(self, slots: Slots, arrays: Sequence[ArrayLike], first: int = 0) -> None:
        """Copy arrays into some slots, and allocate a block for each long one."""
        for part, array in zip(slots.parts, arrays, strict=True):
            if part.size_class:
                self._words[first + part.slot] = self._allocate(part.size_class)
            self._view(part, first)[...] = array

    def move(self, source: Slots, target: Slots) -> None:
        """Copy the words of the `source` slots to `target`, which takes over their blocks."""
        start, *_, stop = source.firsts
        self._frame[target.firsts[0] : target.firsts[-1]] = self._frame[start:stop]

    def release(self, slots: Slots) -> None:
        """Drop one reference to each block in these slots, and free any that has none left.

        A block that this machine did not allocate, such as a constant's, is left alone.
        """
        for part in slots.parts:
            if part.size_class and (block := self._words[part.slot]) in self._blocks:
                header = self._blocks[block][1]
                header[_COUNT] -= 1
                if not header[_COUNT]:
                    place = header[_CLASS]
                    header[_LINK], self._context[place] = self._context[place], block

    def _view(self, part: _ArraySlot, first: int) -> np.ndarray:
        """Return a view of the array in a slot."""
        kind, slot, is_long = part
        where = self._words[first + slot] if is_long else first + slot
        if (array := self._views.get((where, id(part)))) is None:
            if not is_long:
                strides = np.empty(kind.shape, np.int64).strides
                array = np.ndarray(*kind, self._frame, SLOT_BYTES * where, strides)
            elif where in self._blocks:
                array = view_block(self._blocks[where][0], kind)
            else:
                array = view_block((ctypes.c_char * kind.bytes).from_address(where), kind)
            self._views[where, id(part)] = array
        return array

    def _allocate(self, place: int) -> int:
        """Return the address of a block of this size class, from its free list if possible."""
        if block := self._context[place]:
            header = self._blocks[block][1]
            self._context[place], header[_COUNT] = header[_LINK], 1
            return block
        entries, header = new_block(class_bytes(place), place, 1, self._target)
        self._blocks[entries.ctypes.data] = entries, header
        self.bytes += entries.size
        return entries.ctypes.data

    def _fail(self, failure: BaseException) -> None:
        """Record the first failure, and set the word that ends the code's loops."""
        self._failure, self._context[FAILED_WORD] = self._failure or failure, 1

    def _serve_request(self, slots: int, request: int) -> None:
        """Answer a call from the machine code, and record any exception instead of raising it.

        The `request` is 0 for more fuel, a size class for a new block, or a callback's number.
        `slots` is the address of its arguments and results. A request that cannot be served
        gets the spare block for each long result, so that the code can run to its end.
        """
        called, first = _requests.get(request), (slots - self._base) // SLOT_BYTES
        try:
            if self._should_stop():
                self._fail(Stopped())
            if not request:
                self._context[FUEL_WORD] = _FUEL_PER_REFILL
                return
            if called is None:
                self._words[first] = self._allocate(request)
                return
            if self._failure is None:
                self.write(called.results, called.function(*self.read(called.given, first)), first)
                return
        except BaseException as failure:
            self._fail(failure)
        wanted = (
            [0] * bool(request)
            if called is None
            else [p.slot for p in called.results.parts if p.size_class]
        )
        for slot in wanted:
            self._words[first + slot] = self._spare.ctypes.data
