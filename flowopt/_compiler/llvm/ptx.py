"""Turning LLVM IR into PTX, with the mathematical functions of NVIDIA's libdevice."""

import functools
import importlib.util
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..ir import Unsupported
from .engine import bindings
from .instructions import Module

_TRIPLE = "nvptx64-nvidia-cuda"
# This PTX runs on every card from Turing on, which is the oldest that CUDA 13 supports.
_ARCHITECTURE, _FEATURES = "sm_75", "+ptx70"
_LEVEL = 1
_PREFIX = "__nv_"


def library_name(function: str, itemsize: int) -> str:
    """Return libdevice's name for a C function on floats of this many bytes.

    We call libdevice because LLVM's intrinsics for these functions would end the process.
    """
    return _PREFIX + function + "f" * (itemsize == 4)


def compile_ptx(module: Module, entry: str) -> str:
    """Return the PTX of a module. Raise `Unsupported` if LLVM or libdevice cannot serve."""
    llvm, wanted = bindings(), {name for name in module.helpers if name.startswith(_PREFIX)}
    try:
        with llvm.create_context() as context, llvm.parse_assembly(module.text(), context) as code:
            code.triple, code.data_layout = _TRIPLE, str(_target_machine().target_data)
            if wanted:
                code.link_in(_library(wanted, context))
            _internalise(code, {entry})
            ptx = _target_machine().emit_assembly(code)
    except RuntimeError as error:
        raise Unsupported(f"llvmlite cannot write PTX: {error}") from error
    # The comments number the calls of all modules so far, and would defeat the driver's cache.
    return re.sub(r"[ \t]*//.*", "", ptx)


def find_libdevice() -> Path | None:
    """Return the path of libdevice, from JAX's CUDA wheels or from an installed toolkit."""
    for folder in _cuda_folders():
        if os.path.isfile(path := folder / "nvvm" / "libdevice" / "libdevice.10.bc"):
            return path
    return None


def _cuda_folders() -> Iterator[Path]:
    """Yield the folders that may hold a CUDA toolkit, with those that the user named first."""
    named = re.findall(r"--xla_gpu_cuda_data_dir=(\S+)", os.environ.get("XLA_FLAGS", ""))
    named += filter(None, map(os.environ.get, ("CUDA_ROOT", "CUDA_HOME", "CUDA_PATH")))
    yield from map(Path, named)
    for package in ("nvidia", "jaxlib", "jax_plugins"):
        spec = importlib.util.find_spec(package)
        for place in spec and spec.submodule_search_locations or ():
            yield from sorted(Path(place).glob("*cu*"))
    if ptxas := shutil.which("ptxas"):
        yield Path(ptxas).resolve().parent.parent
    yield from map(Path, ("/usr/local/cuda", "/opt/cuda", "/usr/lib/cuda"))


def _library(wanted: set[str], context: object) -> Any:
    """Return a module with these functions of libdevice, and all that they call inlined."""
    if (path := find_libdevice()) is None:
        raise Unsupported("NVIDIA's libdevice is missing: set CUDA_HOME to a CUDA toolkit")
    llvm, machine = bindings(), _target_machine()
    library = llvm.parse_bitcode(path.read_bytes(), context)
    library.triple, library.data_layout = _TRIPLE, str(machine.target_data)
    _internalise(library, wanted)
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    passes.getModulePassManager().run(library, passes)
    return library


def _internalise(module: Any, exported: set[str]) -> None:
    """Give internal linkage to every function but the `exported` ones."""
    for function in module.functions:
        if not function.is_declaration:
            function.linkage = "external" if function.name in exported else "internal"


@functools.cache
def _target_machine() -> Any:
    llvm = bindings()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(_TRIPLE).create_target_machine(_ARCHITECTURE, _FEATURES, _LEVEL)
