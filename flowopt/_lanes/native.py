"""This processor, its mathematical library, and compiling LLVM's language for it."""

import contextlib
import ctypes
import functools
import importlib
import os
import warnings
from typing import Any, NamedTuple

from .scalars import Unsuitable

# It reads the language that we write.
_OLDEST_LLVM = 20

_failures: list[str] = []


class Processor(NamedTuple):
    """`prefix` begins the names of glibc's functions on vectors of this many bytes."""

    name: str
    features: str
    vector_bytes: int
    prefix: str | None


@functools.cache
def _llvm() -> Any:
    """llvmlite's bindings, or else why they cannot serve, which is said once."""
    try:
        llvm = importlib.import_module("llvmlite.binding")
        if llvm.llvm_version_info[0] < _OLDEST_LLVM:
            raise ImportError("it is older than 0.45")
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    except (ImportError, OSError, RuntimeError) as error:
        return _given_up(error)
    return llvm


def _given_up(error: Exception) -> str:
    reason = f"llvmlite cannot be used: {error}"
    if not _failures:
        _failures.append(reason)
        remedy = (
            "so batches and compiled solves on a CPU are slower. Install llvmlite 0.45 or later"
        )
        warnings.warn(
            f"flowopt goes on without its own compiler, {remedy} ({reason}).", stacklevel=2
        )
    return reason


def processor() -> Processor:
    if os.name != "posix":
        raise Unsuitable("this system's calling conventions are untried")
    if isinstance(llvm := _llvm(), str):
        raise Unsuitable(llvm)
    return _processor(llvm)


@functools.cache
def _processor(llvm: Any) -> Processor:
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
    llvm = _llvm()
    try:
        machine = _kept_machine(target, level)
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            code = llvm.ObjectFileRef.from_data(machine.emit_object(module))
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(target, level))
        engine.add_object_file(code)
        engine.finalize_object()
    except RuntimeError as error:
        raise Unsuitable(_given_up(error)) from error
    return engine


def _machine(target: Processor, level: int) -> Any:
    llvm = _llvm()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        target.name, target.features, level, jit=True
    )


# An engine must own its machine, but compiling can share one, which takes long to set up.
_kept_machine = functools.cache(_machine)
