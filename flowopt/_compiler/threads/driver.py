"""Writing a kernel's entry point, which holds the loops and calls the functions.

A launch gives each thread some fuel, which its functions use up. A thread that has none left at the
end of a loop's iteration saves its frame and the number of that loop. The next launch goes on from
there, so no launch is long whatever the program does.
"""

from collections.abc import Sequence

from ..llvm.instructions import Module
from ..slots import SLOT_BYTES
from .buffers import BLOCK, ThreadBuffer
from .functions import GLOBAL, LOCAL, ThreadWriter
from .outline import Control, Nodes, OutlinedFunction, flatten, length

ENTRY = "solve"
# A thread's position is one of these, or the number of the loop in which it has paused.
AT_START, FINISHED = 0, -1
# A frame is saved in words of this many bytes, which JAX has even without its 64-bit types.
WORD_BYTES = 4


class DriverWriter(ThreadWriter):
    """A writer of a whole kernel, whose frame has this many `slots`.

    The kernel takes the fuel, the positions, the saved frames and the `inputs`. Its results are the
    new positions, the new frames and the `outputs`.
    """

    def __init__(self, module: Module, nodes: Nodes, slots: int) -> None:
        super().__init__(module)
        self._nodes, self.words = nodes, max(slots, 1) * SLOT_BYTES // WORD_BYTES
        loops = (node for node in flatten(nodes) if isinstance(node, Control) and node.repeats)
        self._numbers = {id(loop): number for number, loop in enumerate(loops, AT_START + 1)}
        functions = (node for node in flatten(nodes) if isinstance(node, OutlinedFunction))
        self._calls = {
            id(function): self.write_function(f"part{number}", function.parts)
            for number, function in enumerate(functions)
        }

    def write_kernel(self, inputs: Sequence[ThreadBuffer], outputs: Sequence[ThreadBuffer]) -> None:
        """Write the entry point, which resumes a thread and runs it until it pauses or ends."""
        word, frame = BLOCK * WORD_BYTES, self.words * BLOCK * WORD_BYTES
        # The bytes from one block to the next, and from one thread to the next.
        strides = {"given_fuel": (0, 0), "old_at": (word, 4), "old_frame": (frame, WORD_BYTES)}
        strides |= {buffer.name: _strides(buffer) for buffer in inputs}
        strides |= {"new_at": (word, 4), "new_frame": (frame, WORD_BYTES)}
        strides |= {buffer.name: _strides(buffer) for buffer in outputs}
        self._begin(strides)

        at = self.emit(f"load i32, {GLOBAL} %old_at, align 4")
        self._set("at", at)
        self._set("fuel", self.emit(f"load i32, {GLOBAL} %given_fuel, align 4"))
        self.branch(self.emit(f"icmp ne i32 {at}, {FINISHED}"), "live", "finished")
        self.branch(self.emit(f"icmp ne i32 {at}, {AT_START}"), "restore", "run")
        self._copy_frame("old_frame")
        self.jump("run")
        self._write_nodes(self._nodes)
        self.jump("finished")
        self.lines.append(f"store i32 {FINISHED}, {GLOBAL} %new_at, align 4\nret void\npause:")
        self.block = "pause"
        self._copy_frame("new_frame")
        self.lines.append(f"store i32 {self._get('at')}, {GLOBAL} %new_at, align 4\nret void\n}}")

    def _begin(self, strides: dict[str, tuple[int, int]]) -> None:
        """Open the entry point, and point each of its parameters at this thread's entries."""
        parameters = ", ".join(f"{GLOBAL} %{name}.all" for name in strides)
        self.lines += [
            f"define ptx_kernel void @{ENTRY}({parameters}) nounwind {{\nentry:",
            f"%at = alloca i32\n%fuel = alloca i32\n%slots = alloca [{self.words} x i32], align 8",
            f"%frame = addrspacecast ptr %slots to {LOCAL}",
        ]
        indices = []
        for register in ("ctaid", "tid"):
            function = f"i32 @llvm.nvvm.read.ptx.sreg.{register}.x()"
            self.module.helpers[register] = f"declare {function}"
            indices.append(self.emit(f"zext i32 {self.emit(f'call {function}')} to i64"))
        for name, steps in strides.items():
            terms = (self.emit(f"mul i64 {k}, {n}") for k, n in zip(indices, steps, strict=True))
            offset = self.emit(f"add i64 {', '.join(terms)}")
            self.lines.append(f"%{name} = getelementptr i8, {GLOBAL} %{name}.all, i64 {offset}")

    def _write_nodes(self, nodes: Nodes) -> None:
        """Write calls and regions. A resuming thread skips all but the regions around its loop.

        A jump straight there would leave no structure by which a warp's threads could reconverge.
        """
        for node in nodes:
            if isinstance(node, Control):
                self._write_control(node)
                continue
            self.branch(self._is_running(), self.new_label("call"), end := self.new_label("end"))
            self.lines.append(self._calls[id(node)])
            self._spend_fuel(length(node.parts))
            self.jump(end)

    def _write_control(self, node: Control) -> None:
        """Write a branch, or a loop that pauses after an iteration if the fuel is spent."""
        test, body, end = map(self.new_label, ("test", "body", "end"))
        self.jump(test)
        if node.repeats:
            is_back = self.emit(f"icmp eq i32 {(at := self._get('at'))}, {self._numbers[id(node)]}")
            self._set("at", self.emit(f"select i1 {is_back}, i32 {AT_START}, i32 {at}"))
        inner = [self._numbers[id(n)] for n in flatten(node.nodes) if id(n) in self._numbers]
        beyond = self.emit(f"sub i32 {self._get('at')}, {min(inner, default=0)}")
        is_inside = self.emit(f"icmp ult i32 {beyond}, {len(inner)}")
        self.names.clear()
        mask = self.read(node.mask)
        enters = self.emit(f"select i1 {self._is_running()}, i1 {mask}, i1 {is_inside}")
        self.branch(enters, body, end)
        self._write_nodes(node.nodes)
        if not node.repeats:
            self.jump(end)
            return
        is_spent = self.emit(f"icmp slt i32 {self._spend_fuel(1)}, 0")
        self.branch(is_spent, self.new_label("spent"), test)
        self._set("at", str(self._numbers[id(node)]))
        self.jump("pause", end)

    def _copy_frame(self, saved: str) -> None:
        """Write a loop that restores the frame from "old_frame", or saves it to "new_frame"."""
        before, loop, end = self.block, self.new_label("copy"), self.new_label("end")
        self.jump(loop)
        word = self.emit(f"phi i64 [0, %{before}], [%{loop}.next, %{loop}]")
        own = self.emit(f"getelementptr i32, {LOCAL} %frame, i64 {word}")
        other = self.emit(f"getelementptr [{BLOCK} x i32], {GLOBAL} %{saved}, i64 {word}")
        places = f"{LOCAL} {own}", f"{GLOBAL} {other}"
        source, target = places if saved == "new_frame" else places[::-1]
        # A slot that was never written holds arbitrary bits, which `freeze` makes a proper number.
        value = self.emit(f"freeze i32 {self.emit(f'load i32, {source}, align 4')}")
        self.lines += [f"store i32 {value}, {target}, align 4", f"%{loop}.next = add i64 {word}, 1"]
        self.branch(self.emit(f"icmp eq i64 %{loop}.next, {self.words}"), end, loop)

    def _is_running(self) -> str:
        """Return the condition that the thread is not on its way back to a paused loop."""
        return self.emit(f"icmp eq i32 {self._get('at')}, {AT_START}")

    def _spend_fuel(self, amount: int) -> str:
        """Subtract from the fuel, and return what is left."""
        self._set("fuel", left := self.emit(f"sub i32 {self._get('fuel')}, {amount}"))
        return left

    def _get(self, variable: str) -> str:
        return self.emit(f"load i32, ptr %{variable}")

    def _set(self, variable: str, value: str) -> None:
        self.lines.append(f"store i32 {value}, ptr %{variable}")


def _strides(buffer: ThreadBuffer) -> tuple[int, int]:
    """Return the bytes from one block to the next, and from one thread to the next."""
    size = buffer.dtype.itemsize * buffer.varies
    return buffer.entries * BLOCK * size, size
