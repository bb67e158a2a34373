"""Compiling a function, with those that only it calls."""

from typing import Any

from .._lanes.native import compile_text, processor
from .code import PARAMETERS, Loop, Straight
from .frame import Frame
from .function import Function
from .layout import LONG, SLOT_BYTES
from .memory import MEMORY_TEXT
from .runtime import InPython

# With fewer lanes, a loop waits on its own chain of results.
_FEWEST_LANES = 4
# Higher levels only take longer, on code that is already simple.
_LEVEL = 1


def compile_module(entry: Function) -> None:
    """Sets its `address`, its needs of memory, and what must be `kept` while it is in use."""
    target, lines, helpers, kept = processor(), list[str](), dict[str, str](), entry.kept
    lanes = min(max(target.vector_bytes // SLOT_BYTES, _FEWEST_LANES), LONG)
    straight, loop = Straight(target, 1, lines, helpers), Loop(target, lanes, lines, helpers)
    functions, needs = [entry], list[tuple[Function, int, list[Any]]]()
    for number, function in enumerate(functions):
        function.kept, frame, called = kept, Frame(function, lanes), list[Any]()
        needs.append((function, frame.bytes, called))

        def invocation(other: Any, base: str, called: list[Any] = called) -> str:
            called.append(other)
            if isinstance(other, InPython):
                kept.append(other)
                return f"call void @python(ptr %context, ptr {base}, i64 {id(other)})"
            if other.address is not None:
                kept.append(other)
                return f"call void inttoptr (i64 {other.address} to ptr)(ptr {base}, ptr %context)"
            functions.append(other)
            return f"call void @function{len(functions) - 1}(ptr {base}, ptr %context)"

        # Each loop is a function of its own, and so is each long stretch of other steps.
        calls = []
        for k, piece in enumerate(frame.pieces):
            calls.append(f"call void @piece{number}.{k}({PARAMETERS})")
            lines.append(f"define internal void @piece{number}.{k}({PARAMETERS}) nounwind {{")
            if piece.length:
                loop.write(frame, piece)
            else:
                straight.write(frame, piece, invocation)
            lines.append("ret void\n}")
        lines += [f"define void @function{number}({PARAMETERS}) nounwind {{", *calls, "ret void\n}"]
    for function, own, called in reversed(needs):
        function.frame_bytes = own + max((other.frame_bytes for other in called), default=0)
        function.largest_bytes = max(other.largest_bytes for other in (function, *called))
        function.calls_python = any(other.calls_python for other in called)
        del function.nodes, function.results, function.lengths
    kept.append(compile_text("\n".join([*lines, *helpers.values(), MEMORY_TEXT]), target, _LEVEL))
    entry.address = kept[-1].get_function_address("function0")
