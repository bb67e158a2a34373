"""Writing the functions of a thread's program as LLVM IR."""

from collections.abc import Sequence

import numpy as np

from ..ir import Scalar, Write
from ..llvm.instructions import Module, Writer, element_type
from ..llvm.ptx import library_name
from ..llvm.steps import StepWriter
from ..operations import BOOL
from ..schedule import Parts, Piece, Region, walk
from ..slots import SLOT_BYTES
from ..target import Target
from .buffers import BLOCK

# The place of a scalar that no other function uses.
REGISTER = ("register", 0)
# The frame is in a thread's local memory, and the buffers are global.
LOCAL, GLOBAL = "ptr addrspace(5)", "ptr addrspace(1)"


class ThreadWriter(StepWriter):
    """A writer of scalar code for one GPU thread.

    A scalar's `place` is `REGISTER`, a slot of the frame, or an offset in a buffer. A table has a
    buffer to itself.
    """

    def __init__(self, module: Module) -> None:
        super().__init__(module, Target(), lanes=1)
        self.block, self._buffers = "entry", dict[str, None]()

    def write_function(self, name: str, parts: Parts) -> str:
        """Write a function of the buffers that it uses, and return the instruction to call it."""
        head, self.block = len(self.lines), "entry"
        self.names.clear()
        self._buffers.clear()
        self.lines += ["", "entry:"]
        self._write_parts(parts)
        self.lines.append("ret void\n}")
        given = [(LOCAL if buffer == "frame" else GLOBAL, buffer) for buffer in self._buffers]
        parameters = ", ".join(f"{kind} noalias %{buffer}" for kind, buffer in given)
        self.lines[head] = f"define internal void @{name}({parameters}) noinline nounwind {{"
        return f"call void @{name}({', '.join(f'{kind} %{buffer}' for kind, buffer in given)})"

    def fetch(self, value: Scalar) -> str:
        if value.place is REGISTER:
            # A branch is about to assign it, and no path reads what it held before.
            return self.literal(0, value.dtype)
        kind = stored_type(value.dtype)
        name = self.emit(f"load {kind}, {self._address(value)}, align {value.dtype.itemsize}")
        return self.emit(f"icmp ne i8 {name}, 0") if value.dtype == BOOL else name

    def define(self, value: Scalar, name: str) -> None:
        self.names[value] = name
        if value.place is not REGISTER:
            stored = self.emit(f"zext i1 {name} to i8") if value.dtype == BOOL else name
            where = f"{self._address(value)}, align {value.dtype.itemsize}"
            self.lines.append(f"store {stored_type(value.dtype)} {stored}, {where}")

    def share_memory(self, one: Scalar, other: Scalar) -> bool:
        return one.place is not REGISTER and super().share_memory(one, other)

    def store_row(self, write: Write, mask: str, index: str, row: list[str]) -> None:
        """Store a row, each of whose entries lies beside those of the block's other threads.

        The mask holds, since a thread takes real branches.
        """
        kind, size = element_type(write.table.dtype), write.table.dtype.itemsize
        entry = f"[{BLOCK} x {kind}]"
        for buffer, _ in write.table.places:
            self._buffers[buffer] = None
            for k, name in enumerate(row):
                where = f"[{len(row)} x {entry}], {GLOBAL} %{buffer}, i64 {index}, i64 {k}"
                address = self.emit(f"getelementptr {where}")
                self.lines.append(f"store {kind} {name}, {GLOBAL} {address}, align {size}")

    def apply(self, op: str, dtype: np.dtype, *names: str) -> str:
        """Write an operation. A division or square root of floats calls a shared function.

        A GPU has no instruction for those, and ptxas would compile a routine at every use.
        """
        if op not in ("div", "sqrt") or dtype.kind != "f":
            return super().apply(op, dtype, *names)
        kind = element_type(dtype)
        if (helper := f"{op}_{kind}") not in self.module.helpers:
            inner, parameters = Writer(Module(), self.target, 1), ["%a", "%b"][: len(names)]
            result = inner.apply(op, dtype, *parameters)
            head = f"{kind} @{helper}({', '.join(f'{kind} {p}' for p in parameters)})"
            body = [f"define internal {head} noinline {{", *inner.lines, f"ret {kind} {result}\n}}"]
            self.module.helpers |= inner.module.helpers | {helper: "\n".join(body)}
        return self.emit(f"call {kind} @{helper}({', '.join(f'{kind} {n}' for n in names)})")

    def call_library(self, function: str, dtype: np.dtype, names: Sequence[str]) -> str:
        kind, name = element_type(dtype), library_name(function, dtype.itemsize)
        self.module.helpers[name] = f"declare {kind} @{name}({', '.join([kind] * len(names))})"
        return self.emit(f"call {kind} @{name}({', '.join(f'{kind} {n}' for n in names)})")

    def general_max_or_min(self, op: str, dtype: np.dtype, names: Sequence[str]) -> str:
        """Write PTX's maximum or minimum, which puts -0 below +0, and make it pass on NaN."""
        found = self._intrinsic(f"llvm.{op}num", dtype, dtype, names)
        has_nan = self.emit(f"fcmp uno {element_type(dtype)} {', '.join(names)}")
        return self.select(dtype, has_nan, self.literal(np.nan, dtype), found)

    def new_label(self, word: str) -> str:
        return f"{word}{len(self.lines)}"

    def branch(self, condition: str, yes: str, no: str) -> None:
        """End this block with a jump to `yes` or `no` by the condition, and begin block `yes`."""
        self.lines.append(f"br i1 {condition}, label %{yes}, label %{no}\n{yes}:")
        self.block = yes

    def jump(self, label: str, following: str | None = None) -> None:
        """End this block with a jump to `label`, and begin a new block.

        The new block is `following` if that is given, and otherwise `label` itself.
        """
        self.block = following or label
        self.lines.append(f"br label %{label}\n{self.block}:")

    def _write_parts(self, parts: Parts) -> None:
        for part in parts:
            if isinstance(part, Piece):
                self.write_steps(part.steps)
            else:
                self._write_branch(part)

    def _write_branch(self, region: Region) -> None:
        """Write a branch, with a phi node for each variable in a register that it assigns."""
        assigned = dict.fromkeys(step[0] for step in walk(region.parts) if type(step) is tuple)
        before = {value: self.read(value) for value in assigned if value.place is REGISTER}
        mask, outside, names = self.read(region.mask), self.block, dict(self.names)
        self.branch(mask, self.new_label("then"), end := self.new_label("end"))
        self._write_parts(region.parts)
        inside, after = self.block, self.names
        self.jump(end)
        self.names = {value: name for value, name in names.items() if value not in assigned}
        for value, name in before.items():
            cases = f"[{name}, %{outside}], [{after[value]}, %{inside}]"
            self.names[value] = self.emit(f"phi {self.type_of(value.dtype)} {cases}")

    def _address(self, value: Scalar) -> str:
        """Return a typed pointer to a scalar that is in memory."""
        buffer, offset = value.place
        kind, offset = (LOCAL, offset * SLOT_BYTES) if buffer == "frame" else (GLOBAL, offset)
        self._buffers[buffer] = None
        return f"{kind} {self.emit(f'getelementptr i8, {kind} %{buffer}, i64 {offset}')}"


def stored_type(dtype: np.dtype) -> str:
    """Return LLVM's type for a number in memory, where a boolean takes a byte."""
    return "i8" if dtype == BOOL else element_type(dtype)
