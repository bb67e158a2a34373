"""The pieces of a function in LLVM's language."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._lanes.arrays import identity
from .._lanes.instructions import Instructions, element_type
from .._lanes.native import Processor
from .._lanes.scalars import Scalar
from .frame import Acquire, Count, Frame, Return
from .function import Piece
from .graph import Access, Buffer, Call, Store
from .layout import SLOT_BYTES, first_slots
from .memory import size_class

PARAMETERS = "ptr %frame, ptr %context"


class _Code(Instructions):
    frame: Frame

    def __init__(self, target: Processor, lanes: int, lines: list[str], helpers: Any) -> None:
        super().__init__(target, lanes)
        self._lines, self._helpers = lines, helpers

    def _slot(self, slot: int, base: int = 0) -> str:
        return self._emit(f"getelementptr i8, ptr %frame, i64 {base + slot * SLOT_BYTES}")

    def _pointer(self, buffer: Buffer) -> str:
        if buffer.constant is not None:
            self.frame.function.kept.append(buffer.constant)
            return f"inttoptr (i64 {buffer.constant.ctypes.data} to ptr)"
        return self._emit(f"load ptr, ptr {self._slot(self.frame.slots[buffer])}")

    def _number(self, value: Scalar) -> str:
        slot = self._slot(self.frame.slots[value])
        return self._emit(f"load {element_type(value.dtype)}, ptr {slot}")

    def _advanced(self, pointer: str, dtype: np.dtype, entries: Any, kind: str = "i64") -> str:
        return self._emit(f"getelementptr {element_type(dtype)}, ptr {pointer}, {kind} {entries}")

    def _combined(self, op: str, dtype: np.dtype, *names: str) -> str:
        operands = [Scalar("variable", dtype, ()) for _ in names]
        self._names.update(zip(operands, names, strict=True))
        return self._computed(Scalar(op, dtype, operands))


class Straight(_Code):
    """Steps on single numbers, with the calls and the care of memory."""

    def write(self, frame: Frame, piece: Piece, invocation: Callable[[Any, str], str]) -> None:
        self.frame, self._invocation = frame, invocation
        self._names.clear()
        for step in piece.steps:
            if type(step) is Scalar:
                self._scalar(step)
            elif type(step) is Store:
                self._store(step)
            elif type(step) is Call:
                self._run(step)
            elif type(step) is Acquire:
                self._acquire(step.buffer)
            elif type(step) is Count:
                self._count(step.verb, self._slot(step.slot))
            elif type(step) is Return:
                self._hand(step.value, self._slot(step.slot))

    def _fetched(self, value: Scalar) -> str:
        if value.value is not None:
            return self._literal(value.value, value.dtype)
        return self._number(value)

    def _address(self, access: Access, dtype: np.dtype) -> str:
        address = self._advanced(self._pointer(access.buffer), dtype, access.start)
        if access.offset is None:
            return address
        return self._advanced(address, dtype, self._read(access.offset))

    def _scalar(self, value: Any) -> None:
        if value.op == "load":
            address = self._address(value.place, value.dtype)
            self._names[value] = self._emit(f"load {self._type(value.dtype)}, ptr {address}")
        else:
            self._names[value] = self._computed(value)
        if value in self.frame.slots:
            self._hand(value, self._slot(self.frame.slots[value]))

    def _store(self, store: Store) -> None:
        dtype, name = store.value.dtype, self._read(store.value)
        address = self._address(store.access, dtype)
        if store.op is not None:
            old = self._emit(f"load {self._type(dtype)}, ptr {address}")
            name = self._combined(store.op, dtype, old, name)
        self._lines.append(f"store {self._type(dtype)} {name}, ptr {address}")

    def _hand(self, value: Scalar | Buffer, address: str) -> None:
        if isinstance(value, Buffer):
            self._lines.append(f"store ptr {self._pointer(value)}, ptr {address}")
        else:
            self._lines.append(
                f"store {self._type(value.dtype)} {self._read(value)}, ptr {address}"
            )

    def _count(self, verb: str, address: str) -> None:
        self._lines.append(f"call void @{verb}(ptr %context, ptr {address})")

    def _acquire(self, buffer: Buffer) -> None:
        function, size = self.frame.function, buffer.kind.bytes
        function.largest_bytes = max(function.largest_bytes, size)
        given = f"ptr %context, ptr {self._slot(self.frame.slots[buffer])}, i64 {size_class(size)}"
        if buffer.source is None:
            self._lines.append(f"call void @allocate({given})")
        else:
            source = self._pointer(buffer.source)
            self._lines.append(f"call void @own({given}, ptr {source}, i64 {size})")

    def _run(self, call: Call) -> None:
        base, first = self.frame.bytes, first_slots(call.functions[0].inputs)[-1]
        for slot, value in call.arguments.items():
            self._hand(value, self._slot(slot, base))
        invocations = [self._invocation(f, self._slot(0, base)) for f in call.functions]
        if call.selector is not None:
            self._switch(call.selector, invocations)
        elif call.state is not None:
            self._repeat(call, invocations[0], first)
            first = call.state
        else:
            self._lines += invocations
        for slot, value in call.results.items():
            address = self._slot(first + slot, base)
            if value in self.frame.slots:
                word = self._emit(f"load i64, ptr {address}")
                self._lines.append(f"store i64 {word}, ptr {self._slot(self.frame.slots[value])}")
            elif type(value) is Buffer:
                self._count("release", address)

    def _switch(self, selector: Scalar, invocations: list[str]) -> None:
        """JAX has moved the selector within the range of the branches."""
        label, kind = f"b{len(self._lines)}", self._type(selector.dtype)
        cases = " ".join(f"{kind} {k}, label %{label}.{k}" for k in range(1, len(invocations)))
        self._lines.append(f"switch {kind} {self._read(selector)}, label %{label}.0 [{cases}]")
        for k, invocation in enumerate(invocations):
            self._lines += [f"{label}.{k}:", invocation, f"br label %{label}"]
        self._lines.append(f"{label}:")

    def _repeat(self, call: Call, invocation: str, first: int) -> None:
        """A failure in Python sets the context's first word, and ends every loop."""
        assert call.state is not None
        label, base = f"b{len(self._lines)}", self.frame.bytes
        self._lines += [f"br label %{label}.test", f"{label}.test:"]
        holds = self._emit(f"load i1, ptr {self._slot(first - 1, base)}")
        has_failed = self._emit("load i1, ptr %context")
        goes_on = self._emit(f"icmp ugt i1 {holds}, {has_failed}")
        self._lines += [f"br i1 {goes_on}, label %{label}.turn, label %{label}", f"{label}.turn:"]
        for slot in sorted(call.functions[0].takes):
            if slot < call.state:
                self._count("retain", self._slot(slot, base))
        self._lines.append(invocation)
        ends = f"ptr {self._slot(call.state, base)}, ptr {self._slot(first, base)}"
        size = (first - call.state) * SLOT_BYTES
        self._lines.append(f"call void @llvm.memcpy.p0.p0.i64({ends}, i64 {size}, i1 0)")
        self._lines += [f"br label %{label}.test", f"{label}:"]


class Loop(_Code):
    """Steps on columns, a vector at a time.

    The last vector ends with the columns, and so repeats some entries. Sums leave those out.
    """

    def write(self, frame: Frame, piece: Piece) -> None:
        self.frame, lanes, lines = frame, self.lanes, self._lines
        self._names.clear()
        self._fresh: str | None = "splat (i1 1)" if piece.length % lanes == 0 else None
        sums = [step for step in piece.steps if type(step) is Scalar and step.op == "reduce"]
        lines += ["entry:", "br label %turn", "turn:"]
        lines.append("%count = phi i64 [0, %entry], [%next, %turn]")
        for k, total in enumerate(sums):
            start = self._identity(total.place[0], total.dtype)  # type: ignore[index]
            vector = self._type(total.dtype)
            lines.append(f"%sum{k} = phi {vector} [{start}, %entry], [%new{k}, %turn]")
        lines.append(f"%at = call i64 @llvm.smin.i64(i64 %count, i64 {piece.length - lanes})")
        self._helpers["llvm.smin.i64"] = "declare i64 @llvm.smin.i64(i64, i64)"
        lines.append("%spills = getelementptr i64, ptr %frame, i64 %count")
        for step in piece.steps:
            if type(step) is Store:
                self._store(step)
            elif step.op == "reduce":
                k, op, vector = sums.index(step), step.place[0], self._type(step.dtype)
                new = self._combined(op, step.dtype, f"%sum{k}", self._once(op, step.operands[0]))
                lines.append(f"%new{k} = bitcast {vector} {new} to {vector}")
            else:
                name = self._names[step] = self._computed(step)
                if step in frame.spills:
                    lines.append(f"store {self._type(step.dtype)} {name}, ptr {self._spill(step)}")
        lines += [f"%next = add i64 %count, {lanes}", f"%more = icmp slt i64 %next, {piece.length}"]
        lines += ["br i1 %more, label %turn, label %done", "done:"]
        for k, total in enumerate(sums):
            self._across_lanes(total, f"%new{k}")

    def _identity(self, op: str, dtype: np.dtype) -> str:
        return self._literal(dtype.type(identity(op, dtype)), dtype)

    def _once(self, op: str, column: Scalar) -> str:
        """With the entries that are repeated made harmless."""
        if self._fresh is None:
            repeated = self._splat("i64", self._emit("sub i64 %count, %at"))
            self._fresh = self._emit(f"icmp sge {self._steps(1)}, {repeated}")
        vector, name = self._type(column.dtype), self._read(column)
        return self._select(vector, self._fresh, name, self._identity(op, column.dtype))

    def _across_lanes(self, total: Any, name: str) -> None:
        vector, half = self._type(total.dtype), self.lanes
        while half := half // 2:
            order = ", ".join(f"i32 {lane ^ half}" for lane in range(self.lanes))
            order = f"<{self.lanes} x i32> <{order}>"
            other = self._emit(f"shufflevector {vector} {name}, {vector} poison, {order}")
            name = self._combined(total.place[0], total.dtype, name, other)
        name, slot = self._emit(f"extractelement {vector} {name}, i32 0"), self.frame.slots[total]
        self._lines.append(f"store {element_type(total.dtype)} {name}, ptr {self._slot(slot)}")

    def _steps(self, stride: int) -> str:
        steps = ", ".join(f"i64 {lane * stride}" for lane in range(self.lanes))
        return f"<{self.lanes} x i64> <{steps}>"

    def _splat(self, element: str, name: str) -> str:
        vector = f"<{self.lanes} x {element}>"
        one = self._emit(f"insertelement {vector} poison, {element} {name}, i32 0")
        every = f"<{self.lanes} x i32> zeroinitializer"
        return self._emit(f"shufflevector {vector} {one}, {vector} poison, {every}")

    def _spill(self, column: Scalar) -> str:
        address = self._emit(f"getelementptr i8, ptr %spills, i64 {self.frame.spills[column]}")
        return f"{address}, align 8"

    def _fetched(self, value: Any) -> str:
        if value.value is not None:
            return self._literal(value.value, value.dtype)
        vector = self._type(value.dtype)
        if value not in self.frame.function.lengths:
            return self._splat(element_type(value.dtype), self._number(value))
        if value.op != "load":
            return self._emit(f"load {vector}, ptr {self._spill(value)}")
        if self._is_contiguous(value.place):
            return self._emit(
                f"load {vector}, ptr {self._first(value.place, value.dtype)}, align 1"
            )
        name = "poison"
        for lane, address in enumerate(self._addresses(value.place, value.dtype)):
            element = element_type(value.dtype)
            entry = self._emit(f"load {element}, ptr {address}")
            name = self._emit(f"insertelement {vector} {name}, {element} {entry}, i32 {lane}")
        return name

    def _is_table(self, index: Scalar | None) -> bool:
        return index in self.frame.function.lengths

    def _is_contiguous(self, access: Access) -> bool:
        return access.stride == 1 and not self._is_table(access.offset)

    def _first(self, access: Access, dtype: np.dtype) -> str:
        """The address for the first lane, without a table's part."""
        address = self._advanced(self._pointer(access.buffer), dtype, access.start)
        if access.offset is not None and not self._is_table(access.offset):
            address = self._advanced(address, dtype, self._number(access.offset))
        return self._advanced(address, dtype, self._emit(f"mul i64 %at, {access.stride}"))

    def _addresses(self, access: Any, dtype: np.dtype) -> list[str]:
        """Lane by lane. The processors' own gathers and scatters are mostly slower."""
        first, lanes = self._first(access, dtype), range(self.lanes)
        if not self._is_table(access.offset):
            return [self._advanced(first, dtype, lane * access.stride) for lane in lanes]
        table = self._addresses(access.offset.place, access.offset.dtype)
        return [
            self._advanced(first, dtype, self._emit(f"load i32, ptr {a}"), "i32") for a in table
        ]

    def _store(self, store: Store) -> None:
        access, dtype, op = store.access, store.value.dtype, store.op
        vector, element = self._type(dtype), element_type(dtype)
        name = self._read(store.value) if op is None else self._once(op, store.value)
        if op is None and self._is_contiguous(access):
            self._lines.append(f"store {vector} {name}, ptr {self._first(access, dtype)}, align 1")
            return
        single = Straight(self.target, 1, self._lines, self._helpers)
        for lane, address in enumerate(self._addresses(access, dtype)):
            entry = self._emit(f"extractelement {vector} {name}, i32 {lane}")
            if op is not None:
                old = self._emit(f"load {element}, ptr {address}")
                entry = single._combined(op, dtype, old, entry)
            self._lines.append(f"store {element} {entry}, ptr {address}")
