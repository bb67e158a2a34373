"""This processor, its mathematical library, and compiling LLVM's language for it."""

import contextlib
import ctypes
import functools
import os
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from .scalars import Unsuitable


class Processor(NamedTuple):
    """`prefix` begins the names of glibc's functions on vectors of this many bytes."""

    name: str
    features: str
    vector_bytes: int
    prefix: str | None


@functools.cache
def processor() -> Processor:
    if os.name != "posix":
        raise Unsuitable("this system's calling conventions are untried")
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        has = llvm.get_host_cpu_features()
    except RuntimeError:
        return Processor("", "", 16, None)
    kinds = [("avx512f", 64, "_ZGVeN"), ("avx2", 32, "_ZGVdN"), ("sse2", 16, "_ZGVbN")]
    width, prefix = next(((w, p) for feature, w, p in kinds if has.get(feature)), (16, None))
    return Processor(llvm.get_host_cpu_name(), has.flatten(), width, prefix)


@functools.cache
def library_function(name: str) -> int | None:
    """The address of a function of C's, if there is one of this name."""
    for library in (None, "libm.so.6", "libmvec.so.1"):
        with contextlib.suppress(OSError, AttributeError):
            return ctypes.cast(getattr(ctypes.CDLL(library), name), ctypes.c_void_p).value
    return None


def compile_text(text: str, target: Processor, level: int) -> Any:
    """An engine with `get_function_address`. The code lasts for as long as it does.

    It is given only the machine code. One that compiled the text itself would keep a megabyte.
    """
    machine = _kept_machine(target, level)
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        code = llvm.ObjectFileRef.from_data(machine.emit_object(module))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(target, level))
    engine.add_object_file(code)
    engine.finalize_object()
    return engine


def _machine(target: Processor, level: int) -> Any:
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        target.name, target.features, level, jit=True
    )


# An engine must own its machine, but compiling can share one, which takes long to set up.
_kept_machine = functools.cache(_machine)
