"""Writing the pieces of a scalar program as LLVM functions on vectors of lanes."""

import numpy as np

from ..ir import ROW_INDEX, Scalar, Write
from ..llvm.instructions import element_type
from ..llvm.steps import StepWriter
from ..operations import BOOL
from ..schedule import Piece
from ..slots import SLOT_BYTES
from .records import ADDRESS

# The frame is scratch space, a record has a group's inputs and results, and the rest is common.
_BUFFERS = "ptr noalias %frame, ptr noalias %record, ptr noalias %common"
_BYTE = np.dtype(np.uint8)
# This takes a row of vectors apart. Each lane whose address is not zero stores its entries there.
_STORE_LANES = """define internal void @{name}(ptr %addresses, ptr %row, i64 %width) nounwind {{
entry:
br label %lane
lane:
%k = phi i64 [0, %entry], [%k.next, %done]
%slot = getelementptr i64, ptr %addresses, i64 %k
%target = load ptr, ptr %slot
%skips = icmp eq ptr %target, null
br i1 %skips, label %done, label %copy
copy:
%j = phi i64 [0, %lane], [%j.next, %copy]
%from = getelementptr [{lanes} x {element}], ptr %row, i64 %j, i64 %k
%to = getelementptr {element}, ptr %target, i64 %j
%number = load {element}, ptr %from
store {element} %number, ptr %to, align 1
%j.next = add i64 %j, 1
%is.whole = icmp eq i64 %j.next, %width
br i1 %is.whole, label %done, label %copy
done:
%k.next = add i64 %k, 1
%is.last = icmp eq i64 %k.next, {lanes}
br i1 %is.last, label %exit, label %lane
exit:
ret void
}}"""


class PieceWriter(StepWriter):
    """A writer of pieces as functions.

    A scalar's `place` is a buffer's name and an offset: in slots for the frame, or else in bytes.
    A table's place is that of its address for each lane, where it lies row after row.
    """

    buffers = {"frame": "%frame", "record": "%record", "common": "%common"}

    def write_piece(self, piece: Piece) -> None:
        self.names.clear()
        self.lines.append(f"define void @piece{piece.number}({_BUFFERS}) nounwind {{")
        self.write_steps(piece.steps)
        self.lines.append("ret void\n}")

    def fetch(self, value: Scalar) -> str:
        buffer, address = value.place[0], self._address(value)
        if buffer == "common":
            return self.load_shared(value.dtype, address)
        if buffer == "record" and value.dtype == BOOL:
            return self.apply("ne", _BYTE, self.load(_BYTE, address), "zeroinitializer")
        return self.load(value.dtype, address)

    def define(self, value: Scalar, name: str) -> None:
        self.names[value] = name
        if value.place is None:
            return
        if value.place[0] == "record" and value.dtype == BOOL:
            self.store(_BYTE, self.convert(name, BOOL, _BYTE), self._address(value))
        else:
            self.store(value.dtype, name, self._address(value))

    def store_row(self, write: Write, mask: str, index: str, row: list[str]) -> None:
        """Put a row's vectors on the stack, and call a loop that hands each lane its entries.

        Most processors cannot scatter, and LLVM would write a branch for each entry of each lane.
        """
        dtype, element = write.table.dtype, element_type(write.table.dtype)
        vector, name = self.type_of(dtype), f"store_lanes.{element}"
        self.module.helpers[name] = _STORE_LANES.format(
            name=name, element=element, lanes=self.lanes
        )
        stack = self.emit(f"alloca {vector}, i64 {len(row)}")
        for k, entry in enumerate(row):
            self.store(dtype, entry, self.offset(stack, k, vector))
        row_bytes = self.literal(len(row) * dtype.itemsize, ROW_INDEX)
        offsets = self.apply("mul", ROW_INDEX, index, row_bytes)
        addresses = self.emit(f"alloca {self.type_of(ADDRESS)}")
        for buffer, offset in write.table.places:
            starts = self.load(ADDRESS, self.offset(self.buffers[buffer], offset))
            targets = self.apply("add", ADDRESS, starts, offsets)
            self.store(ADDRESS, self.select(ADDRESS, mask, targets, "zeroinitializer"), addresses)
            self.lines.append(f"call void @{name}(ptr {addresses}, ptr {stack}, i64 {len(row)})")

    def _address(self, value: Scalar) -> str:
        buffer, offset = value.place
        unit = SLOT_BYTES * self.lanes if buffer == "frame" else 1
        return self.offset(self.buffers[buffer], offset * unit)
