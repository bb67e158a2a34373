"""Writing the segments of a function as LLVM IR.

A *column* is the run of entries along an array's longest axis. A *segment* is either one loop over
columns of the same length, or straight code on single numbers. A *slot* is a word of the function's
frame.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..ir import Scalar
from ..llvm.instructions import Module, Writer, element_type
from ..operations import BOOL, identity
from ..slots import SLOT_BYTES
from ..target import Target
from .dataflow import Access, Buffer, Call, Store
from .frame import Acquire, CountChange, Frame, Return
from .function import Callee, Segment
from .layout import first_slots
from .linking import Imports
from .memory import size_class

PARAMETERS = "ptr %frame, ptr %context"


class _SegmentWriter(Writer):
    """The addressing of slots and buffers that both kinds of segment share."""

    frame: Frame

    def __init__(self, module: Module, target: Target, lanes: int, imports: Imports) -> None:
        super().__init__(module, target, lanes)
        self.imports = imports

    def _slot_address(self, slot: int, base: int = 0) -> str:
        return self.offset("%frame", base + slot * SLOT_BYTES)

    def _buffer_address(self, buffer: Buffer) -> str:
        if buffer.constant is not None:
            return self.imports.symbol(buffer.constant)
        return self.emit(f"load ptr, ptr {self._slot_address(self.frame.slots[buffer])}")

    def _load_number(self, value: Scalar) -> str:
        """Load a number from its slot into every lane."""
        return self.load_shared(value.dtype, self._slot_address(self.frame.slots[value]))

    def _element_pointer(
        self, pointer: str, dtype: np.dtype, entries: int | str, kind: str = "i64"
    ) -> str:
        """Return a pointer that is this many entries further on."""
        return self.emit(f"getelementptr {element_type(dtype)}, ptr {pointer}, {kind} {entries}")


class ScalarWriter(_SegmentWriter):
    """A writer of segments on single numbers, which also make calls and manage memory."""

    def write(
        self, frame: Frame, segment: Segment, invocation: Callable[[Callee, str], str]
    ) -> None:
        """Write a segment. `invocation` returns the instruction that calls another function."""
        self.frame, self._invocation = frame, invocation
        self.names.clear()
        for step in segment.steps:
            if type(step) is Scalar:
                self._compute_scalar(step)
            elif type(step) is Store:
                self._store(step)
            elif type(step) is Call:
                self._write_call(step)
            elif type(step) is Acquire:
                self._acquire(step.buffer)
            elif type(step) is CountChange:
                self._change_reference_count(step.verb, self._slot_address(step.slot))
            elif type(step) is Return:
                self._store_in_slot(step.value, self._slot_address(step.slot))

    def fetch(self, value: Scalar) -> str:
        return self._load_number(value)

    def _address(self, access: Access, dtype: np.dtype) -> str:
        address = self._element_pointer(self._buffer_address(access.buffer), dtype, access.start)
        if access.offset is None:
            return address
        return self._element_pointer(address, dtype, self.read(access.offset))

    def _compute_scalar(self, value: Scalar) -> None:
        """Compute or load a number, and store it in its slot if it has one."""
        if value.op == "load":
            address = self._address(value.place, value.dtype)
            self.names[value] = self.load(value.dtype, address)
        else:
            self.names[value] = self.compute(value)
        if value in self.frame.slots:
            self._store_in_slot(value, self._slot_address(self.frame.slots[value]))

    def _store(self, store: Store) -> None:
        dtype, name = store.value.dtype, self.read(store.value)
        address = self._address(store.access, dtype)
        if store.op is not None:
            old = self.load(dtype, address)
            name = self.apply(store.op, dtype, old, name)
        self.store(dtype, name, address)

    def _store_in_slot(self, value: Scalar | Buffer, address: str) -> None:
        """Store a number, or the pointer to a buffer, at a slot's address."""
        if isinstance(value, Buffer):
            self.lines.append(f"store ptr {self._buffer_address(value)}, ptr {address}")
        else:
            self.store(value.dtype, self.read(value), address)

    def _change_reference_count(self, verb: str, address: str) -> None:
        """Retain or release the buffer whose pointer is at an address."""
        self.lines.append(f"call void @{verb}(ptr %context, ptr {address})")

    def _acquire(self, buffer: Buffer) -> None:
        """Allocate a buffer, or take over its source, which is copied if it is shared."""
        function, size = self.frame.function, buffer.type.bytes
        function.largest_bytes = max(function.largest_bytes, size)
        slot = self._slot_address(self.frame.slots[buffer])
        given = f"ptr %context, ptr {slot}, i64 {size_class(size)}"
        if buffer.source is None:
            self.lines.append(f"call void @allocate({given})")
        else:
            source = self._buffer_address(buffer.source)
            self.lines.append(f"call void @own({given}, ptr {source}, i64 {size})")

    def _write_call(self, call: Call) -> None:
        """Pass a call's arguments, make the call, and collect its results."""
        base, first = self.frame.bytes, first_slots(call.functions[0].inputs)[-1]
        for slot, value in call.arguments.items():
            self._store_in_slot(value, self._slot_address(slot, base))
        invocations = [self._invocation(f, self._slot_address(0, base)) for f in call.functions]
        if call.selector is not None:
            self._write_switch(call.selector, invocations)
        elif call.state is not None:
            self._write_while(call, invocations[0], first)
            first = call.state
        else:
            self.lines += invocations
        for slot, value in call.results.items():
            address = self._slot_address(first + slot, base)
            if value in self.frame.slots:
                word = self.emit(f"load i64, ptr {address}")
                self.lines.append(
                    f"store i64 {word}, ptr {self._slot_address(self.frame.slots[value])}"
                )
            elif type(value) is Buffer:
                self._change_reference_count("release", address)

    def _write_switch(self, selector: Scalar, invocations: list[str]) -> None:
        """Write a switch that makes the call whose index is the value of `selector`.

        JAX has already clipped that index to the range of the calls.
        """
        label, kind = f"b{len(self.lines)}", self.type_of(selector.dtype)
        cases = " ".join(f"{kind} {k}, label %{label}.{k}" for k in range(1, len(invocations)))
        self.lines.append(f"switch {kind} {self.read(selector)}, label %{label}.0 [{cases}]")
        for k, invocation in enumerate(invocations):
            self.lines += [f"{label}.{k}:", invocation, f"br label %{label}"]
        self.lines.append(f"{label}:")

    def _write_while(self, call: Call, invocation: str, first: int) -> None:
        """Write a loop that calls its body for as long as the last slot of its state is true.

        Each iteration's results, from the slot `first` on, are copied over the state. A failure in
        Python sets the context's first word, which ends every loop.
        """
        assert call.state is not None
        label, base = f"b{len(self.lines)}", self.frame.bytes
        self.lines += [f"br label %{label}.test", f"{label}.test:"]
        is_sound = self.emit(f"icmp eq i64 {self.emit('load i64, ptr %context')}, 0")
        goes_on = self.apply(
            "and", BOOL, self.load(BOOL, self._slot_address(first - 1, base)), is_sound
        )
        self.lines += [f"br i1 {goes_on}, label %{label}.turn, label %{label}", f"{label}.turn:"]
        for slot in sorted(call.functions[0].takes):
            if slot < call.state:
                self._change_reference_count("retain", self._slot_address(slot, base))
        self.lines.append(invocation)
        ends = f"ptr {self._slot_address(call.state, base)}, ptr {self._slot_address(first, base)}"
        size = (first - call.state) * SLOT_BYTES
        self.lines.append(f"call void @llvm.memcpy.p0.p0.i64({ends}, i64 {size}, i1 0)")
        self.lines += [f"br label %{label}.test", f"{label}:"]


class LoopWriter(_SegmentWriter):
    """A writer of segments on columns, as loops that take a vector at a time.

    The last vector is moved back to end where the columns do, so it may repeat entries.
    Reductions, and stores that combine values, leave the repeated entries out.
    """

    def write(self, frame: Frame, segment: Segment) -> None:
        """Write the loop over a segment's columns, and then finish its reductions."""
        self.frame, lanes, lines = frame, self.lanes, self.lines
        self.names.clear()
        # The last vector begins at `length - lanes`.
        assert segment.length >= lanes
        self._single = ScalarWriter(self.module, self.target, 1, self.imports)
        self._single.frame = frame
        self._fresh: str | None = "splat (i1 1)" if segment.length % lanes == 0 else None
        sums = [step for step in segment.steps if type(step) is Scalar and step.op == "reduce"]
        lines += ["entry:", "br label %turn", "turn:"]
        lines.append("%count = phi i64 [0, %entry], [%next, %turn]")
        for k, total in enumerate(sums):
            start = self._identity(total.place[0], total.dtype)
            vector = self.type_of(total.dtype)
            lines.append(f"%sum{k} = phi {vector} [{start}, %entry], [%new{k}, %turn]")
        lines.append(f"%at = call i64 @llvm.smin.i64(i64 %count, i64 {segment.length - lanes})")
        self.module.helpers["llvm.smin.i64"] = "declare i64 @llvm.smin.i64(i64, i64)"
        lines.append("%spills = getelementptr i64, ptr %frame, i64 %count")
        for step in segment.steps:
            if type(step) is Store:
                self._store(step)
            elif step.op == "reduce":
                k, op, vector = sums.index(step), step.place[0], self.type_of(step.dtype)
                new = self.apply(
                    op, step.dtype, f"%sum{k}", self._read_without_repeats(op, step.operands[0])
                )
                lines.append(f"%new{k} = bitcast {vector} {new} to {vector}")
            else:
                name = self.names[step] = self.compute(step)
                if step in frame.spills:
                    self.store(step.dtype, name, self._spill_address(step))
        lines += [
            f"%next = add i64 %count, {lanes}",
            f"%more = icmp slt i64 %next, {segment.length}",
        ]
        lines += ["br i1 %more, label %turn, label %done", "done:"]
        for k, total in enumerate(sums):
            self._reduce_lanes(total, f"%new{k}")

    def _identity(self, op: str, dtype: np.dtype) -> str:
        return self.literal(dtype.type(identity(op, dtype)), dtype)

    def _read_without_repeats(self, op: str, column: Scalar) -> str:
        """Read a column, with the identity of `op` in the lanes that repeat an entry."""
        if self._fresh is None:
            repeated = self.splat("i64", self.emit("sub i64 %count, %at"))
            self._fresh = self.emit(f"icmp sge {self._lane_offsets(1)}, {repeated}")
        dtype = column.dtype
        return self.select(dtype, self._fresh, self.read(column), self._identity(op, dtype))

    def _reduce_lanes(self, total: Scalar, name: str) -> None:
        """Reduce a vector of partial results to one number, and store it in its slot."""
        vector, half = self.type_of(total.dtype), self.lanes
        while half := half // 2:
            order = ", ".join(f"i32 {lane ^ half}" for lane in range(self.lanes))
            order = f"<{self.lanes} x i32> <{order}>"
            other = self.emit(f"shufflevector {vector} {name}, {vector} poison, {order}")
            name = self.apply(total.place[0], total.dtype, name, other)
        name, slot = self.emit(f"extractelement {vector} {name}, i32 0"), self.frame.slots[total]
        self._single.store(total.dtype, name, self._slot_address(slot))

    def _lane_offsets(self, stride: int) -> str:
        """Return the constant vector (0, stride, 2·stride, ...)."""
        steps = ", ".join(f"i64 {lane * stride}" for lane in range(self.lanes))
        return f"<{self.lanes} x i64> <{steps}>"

    def _spill_address(self, column: Scalar) -> str:
        return self.offset("%spills", self.frame.spills[column])

    def fetch(self, value: Scalar) -> str:
        """Load this iteration's vector of a column, or load a single number into every lane."""
        vector = self.type_of(value.dtype)
        if value not in self.frame.function.lengths:
            return self._load_number(value)
        if value.op != "load":
            return self.load(value.dtype, self._spill_address(value))
        if self._is_contiguous(value.place):
            return self.load(value.dtype, self._first_address(value.place, value.dtype))
        name = "poison"
        for lane, address in enumerate(self._addresses(value.place, value.dtype)):
            element = element_type(value.dtype)
            entry = self.emit(f"load {element}, ptr {address}")
            name = self.emit(f"insertelement {vector} {name}, {element} {entry}, i32 {lane}")
        return name

    def _is_index_column(self, index: Scalar | None) -> bool:
        """Tell whether an offset is a column of indices, and not one number."""
        return index in self.frame.function.lengths

    def _is_contiguous(self, access: Access) -> bool:
        return access.stride == 1 and not self._is_index_column(access.offset)

    def _first_address(self, access: Access, dtype: np.dtype) -> str:
        """Return the address for the first lane, apart from any column of indices."""
        address = self._element_pointer(self._buffer_address(access.buffer), dtype, access.start)
        if access.offset is not None and not self._is_index_column(access.offset):
            address = self._element_pointer(
                address, dtype, self._single._load_number(access.offset)
            )
        return self._element_pointer(address, dtype, self.emit(f"mul i64 %at, {access.stride}"))

    def _addresses(self, access: Any, dtype: np.dtype) -> list[str]:
        """List each lane's address. The processors' own gathers and scatters are mostly slower."""
        first, lanes = self._first_address(access, dtype), range(self.lanes)
        if not self._is_index_column(access.offset):
            return [self._element_pointer(first, dtype, lane * access.stride) for lane in lanes]
        table = self._addresses(access.offset.place, access.offset.dtype)
        return [
            self._element_pointer(first, dtype, self.emit(f"load i32, ptr {a}"), "i32")
            for a in table
        ]

    def _store(self, store: Store) -> None:
        """Store a column: as a vector if it is a plain contiguous write, or else lane by lane."""
        access, dtype, op = store.access, store.value.dtype, store.op
        vector, element = self.type_of(dtype), element_type(dtype)
        name = self.read(store.value) if op is None else self._read_without_repeats(op, store.value)
        if op is None and self._is_contiguous(access):
            self.store(dtype, name, self._first_address(access, dtype))
            return
        for lane, address in enumerate(self._addresses(access, dtype)):
            entry = self.emit(f"extractelement {vector} {name}, i32 {lane}")
            if op is not None:
                old = self.emit(f"load {element}, ptr {address}")
                entry = self._single.apply(op, dtype, old, entry)
            self.lines.append(f"store {element} {entry}, ptr {address}")
