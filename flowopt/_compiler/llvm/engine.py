"""Turning LLVM IR into machine code in this process, through llvmlite."""

import contextlib
import ctypes
import functools
import importlib
import re
import warnings
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple, Protocol

from ..ir import Unsupported

# This is the oldest version that reads the IR that we write.
_OLDEST_LLVM = 20

# The IR calls C's `sin` as `@c.sin`. Under its own name, LLVM might replace the call.
LIBRARY_PREFIX = "c."
_LIBRARY_SYMBOL = re.compile(rf"@{re.escape(LIBRARY_PREFIX)}(\w+)")

_failures: list[str] = []


class ObjectCode(NamedTuple):
    """An object file. It holds no address, so another process can load it too.

    Attributes:
        library: The names of the C library's functions that it calls.
    """

    data: bytes
    library: tuple[str, ...]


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


def compile_ir(text: str, cpu: str, features: str, level: int) -> ObjectCode:
    """Compile LLVM IR at an optimisation level."""
    llvm = bindings()
    try:
        machine = _shared_machine(cpu, features, level)
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            data = machine.emit_object(module)
    except RuntimeError as error:
        raise Unsupported(_warn_once(error)) from error
    return ObjectCode(data, tuple(sorted(set(_LIBRARY_SYMBOL.findall(text)))))


def load_objects(objects: Sequence[ObjectCode], symbols: Mapping[str, int] | None = None) -> Engine:
    """Link object files to C's library and to these `symbols`, and return an engine with the code.

    The engine does no compiling itself, since it would then hold on to a megabyte.
    """
    llvm, addresses = bindings(), dict(symbols or {})
    for name in {name for code in objects for name in code.library}:
        # LLVM would end the process over a symbol that it cannot find.
        if (address := library_function(name)) is None:
            raise Unsupported(f"C's library lacks `{name}`")
        addresses[LIBRARY_PREFIX + name] = address
    try:
        module = llvm.parse_assembly("\n".join(f"@{n} = external global i8" for n in addresses))
        engine = llvm.create_mcjit_compiler(module, _target_machine("", "", 0))
        for name, address in addresses.items():
            engine.add_global_mapping(module.get_global_variable(name), address)
        for code in objects:
            engine.add_object_file(llvm.ObjectFileRef.from_data(code.data))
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
