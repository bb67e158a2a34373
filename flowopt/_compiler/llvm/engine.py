"""Turning LLVM IR into machine code in this process, through llvmlite."""

import contextlib
import ctypes
import functools
import importlib
import warnings
from types import ModuleType
from typing import Any, Protocol

from ..ir import Unsupported

# This is the oldest version that reads the IR that we write.
_OLDEST_LLVM = 20

_failures: list[str] = []


class Engine(Protocol):
    """Loaded machine code, which lasts for as long as this object does."""

    def get_function_address(self, name: str) -> int: ...


def host_processor() -> tuple[str, str]:
    """Return LLVM's names for this processor and its features, or empty ones if it cannot tell."""
    llvm = bindings()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return "", ""


@functools.cache
def library_function(name: str) -> int | None:
    """Return the address of a function in C's mathematical library, if there is one."""
    for library in (None, "libm.so.6", "libmvec.so.1"):
        with contextlib.suppress(OSError, AttributeError):
            return ctypes.cast(getattr(ctypes.CDLL(library), name), ctypes.c_void_p).value
    return None


def compile_text(text: str, cpu: str, features: str, level: int) -> Engine:
    """Compile LLVM IR at an optimisation level, and return the engine that holds the code.

    The IR is compiled apart and the engine loads only the machine code, because an engine
    that did the compiling itself would hold on to a megabyte.
    """
    llvm, options = bindings(), (cpu, features, level)
    try:
        machine = _shared_machine(*options)
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            code = llvm.ObjectFileRef.from_data(machine.emit_object(module))
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(*options))
        engine.add_object_file(code)
        engine.finalize_object()
    except RuntimeError as error:
        raise Unsupported(_warn_once(error)) from error
    return engine


def bindings() -> ModuleType:
    """Return `llvmlite.binding`, or raise `Unsupported` if it is missing, old or broken."""
    if isinstance(llvm := _load_bindings(), str):
        raise Unsupported(llvm)
    return llvm


@functools.cache
def _load_bindings() -> ModuleType | str:
    """Import llvmlite, and return it, or else the reason why it cannot serve."""
    try:
        llvm = importlib.import_module("llvmlite.binding")
        if llvm.llvm_version_info[0] < _OLDEST_LLVM:
            raise ImportError("it is older than 0.45")
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    except (ImportError, OSError, RuntimeError) as error:
        return _warn_once(error)
    return llvm


def _warn_once(error: Exception) -> str:
    """Return a message for a failure of llvmlite, and warn if it is the first failure."""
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


def _target_machine(cpu: str, features: str, level: int) -> Any:
    llvm = bindings()
    kind = llvm.Target.from_triple(llvm.get_process_triple())
    return kind.create_target_machine(cpu, features, level, jit=True)


# An engine must own its machine, but compiling can share one, which takes long to set up.
_shared_machine = functools.cache(_target_machine)
