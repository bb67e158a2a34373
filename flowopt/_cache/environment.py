"""What compiled code depends on besides the request: the source, the versions and the machine."""

import functools
import hashlib
import importlib.metadata
import os
import sys
import time

import jax

from .._compiler.llvm.engine import bindings
from .names import Uncacheable

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_IMPORTED = time.time()
_DEPENDENCIES = "diffrax equinox jax jaxlib lineax llvmlite numpy optimistix scipy".split()  # noqa: SIM905
# These change what a trace computes, or whether it is refused.
_SETTINGS = (
    "jax_default_prng_impl",
    "jax_enable_x64",
    "jax_explicit_x64_dtypes",
    "jax_numpy_rank_promotion",
    "jax_threefry_partitionable",
)


def software() -> list[object]:
    """Describe the code that would trace a solve, and its settings."""
    settings = jax.config.values
    versions = [*map(_version, _DEPENDENCIES)]
    return [_source_digest(), sys.version, versions, [str(settings.get(n)) for n in _SETTINGS]]


def compiler() -> list[object]:
    """Describe LLVM, and the system for which it writes code. This imports llvmlite."""
    llvm = bindings()
    return [llvm.llvm_version_info, llvm.get_process_triple()]


def _version(package: str) -> str:
    """Return the version that is loaded, which may be older than the one that is installed."""
    return getattr(sys.modules.get(package), "__version__", None) or _installed_version(package)


@functools.cache
def _installed_version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return ""


@functools.cache
def _source_digest() -> str:
    """Hash flowopt's source. Raise `Uncacheable` if that may not be the code that is running."""
    folders = os.walk(_PACKAGE)
    paths = [
        os.path.join(folder, n) for folder, _, names in folders for n in names if n.endswith(".py")
    ]
    if not paths:
        raise Uncacheable("flowopt's source is not installed")
    digest = hashlib.sha256()
    for path in sorted(paths):
        with open(path, "rb", buffering=0) as file:
            # A time in the future comes from another machine's clock, and not from an edit.
            if _IMPORTED < os.fstat(file.fileno()).st_mtime <= time.time():
                raise Uncacheable("flowopt's source has changed since it was imported")
            digest.update(os.fsencode(path.removeprefix(_PACKAGE)) + b"\0" + file.read() + b"\0")
    return digest.hexdigest()
