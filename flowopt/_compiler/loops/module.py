"""Compiling a function, with those that only it calls."""

from ..llvm.engine import compile_ir
from ..llvm.instructions import Module
from ..slots import SLOT_BYTES
from ..target import Target
from .code import PARAMETERS, LoopWriter, ScalarWriter
from .frame import Frame
from .function import Callee, Function
from .layout import LONG
from .linking import Imports, LoadedModule
from .memory import MEMORY_TEXT
from .runtime import PythonCallback

# Higher levels only take longer, on code that is already simple.
_LEVEL = 1
# A call costs about as much as this many operations.
_CALL_WORK = 10


def compile_module(entry: Function, target: Target) -> LoadedModule:
    """Compile a function together with all the uncompiled functions that it calls.

    This sets and returns the `module` of `entry`, and sets each function's memory sizes.
    It then deletes their `nodes`, `results` and `lengths`, so none can be compiled again.
    """
    module, imports, lanes = Module(), Imports(), min(target.lanes(SLOT_BYTES), LONG)
    straight, loop, lines = (
        ScalarWriter(module, target, 1, imports),
        LoopWriter(module, target, lanes, imports),
        module.lines,
    )
    functions, needs = [entry], list[tuple[Function, int, list[Callee]]]()
    for number, function in enumerate(functions):
        frame, called = Frame(function, lanes), list[Callee]()
        needs.append((function, frame.bytes, called))

        def invocation(other: Callee, base: str, called: list[Callee] = called) -> str:
            """Return the instruction that calls a function, and queue it if it has no code yet."""
            called.append(other)
            if isinstance(other, PythonCallback):
                request = f"ptrtoint (ptr {imports.symbol(other)} to i64)"
                return f"call void @python(ptr %context, ptr {base}, i64 {request})"
            if other.module is not None:
                return f"call void {imports.symbol(other.module)}(ptr {base}, ptr %context)"
            functions.append(other)
            return f"call void @function{len(functions) - 1}(ptr {base}, ptr %context)"

        # Each loop is a function of its own, and so is each long stretch of other steps.
        work = sum(len(steps) * max(length, 1) for length, steps in frame.segments)
        calls = [f"call void @spend(ptr %context, ptr %frame, i64 {_CALL_WORK + work})"]
        for k, segment in enumerate(frame.segments):
            calls.append(f"call void @segment{number}.{k}({PARAMETERS})")
            lines.append(f"define internal void @segment{number}.{k}({PARAMETERS}) nounwind {{")
            if segment.length:
                loop.write(frame, segment)
            else:
                straight.write(frame, segment, invocation)
            lines.append("ret void\n}")
        lines += [f"define void @function{number}({PARAMETERS}) nounwind {{", *calls, "ret void\n}"]
    for function, own, called in reversed(needs):
        function.frame_bytes = own + max((other.frame_bytes for other in called), default=0)
        function.largest_bytes = max(other.largest_bytes for other in (function, *called))
        function.calls_python = any(other.calls_python for other in called)
        del function.nodes, function.results, function.lengths
    text = imports.declarations() + module.text() + MEMORY_TEXT
    entry.module = LoadedModule(compile_ir(text, target.cpu, target.features, _LEVEL), imports)
    return entry.module
