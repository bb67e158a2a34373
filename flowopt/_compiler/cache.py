"""The compiler's entry point, and the cache of all that it has compiled."""

import functools
import threading
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._tracing.building import call_with_build_settings
from .._tracing.jaxprs import Jaxpr
from .ir import Unsupported

Code = TypeVar("Code")
# The input, the flat index and the value of each infinite entry that all instances share.
Infinities = tuple[tuple[int, int, float], ...]

# A problem takes a few entries, for its functions, its solve and its derivatives.
_KEPT_PROGRAMS = 192
# If the infinite entries keep changing, one program that assumes none of them serves the rest.
MOST_VARIANTS = 3

_compiling = threading.RLock()


def compile_jaxpr(
    backend: Callable[..., Code],
    jaxpr: Jaxpr,
    target: Hashable,
    *options: Hashable,
    infinities: Infinities = (),
) -> Code:
    """Return `backend(jaxpr, target, *options)`, which is built only once.

    The code may take the `infinities` among the inputs to be infinite. It then leaves out all the
    terms that they decide.

    Raises:
        Unsupported: If the back end cannot take this program. That too is remembered.
    """
    with _compiling:
        known = variants(backend, jaxpr, target, options)
        if infinities not in known and len(known) >= MOST_VARIANTS:
            infinities = ()
        if infinities not in known:
            assumed = [infinities] if infinities else []
            known[infinities] = _build(backend, jaxpr, target, *options, *assumed)
        found = known[infinities]
        found = known.get((), found) if isinstance(found, str) else found
    if isinstance(found, str):
        raise Unsupported(found)
    return found


def shared_infinities(inputs: Sequence[object], vary: Sequence[bool]) -> Infinities:
    """List the infinite entries of the inputs that do not `vary` among the instances."""
    return tuple(
        (k, int(entry), float(array.flat[entry]))
        for k, array in enumerate(inputs)
        if not vary[k] and isinstance(array, np.ndarray) and array.dtype.kind == "f"
        for entry in np.flatnonzero(np.isinf(array))
    )


@functools.lru_cache(_KEPT_PROGRAMS)
def variants(*key: Hashable) -> dict[Any, Any]:
    """Return the cached dict for this key, in which callers store what they compile.

    The dict starts empty. The cache holds the key, and so keeps the jaxpr in it alive.
    """
    return {}


def _build(backend: Callable[..., Code], *arguments: object) -> Code | str:
    """Run a back end, and return its code or a string that says why it failed.

    The errors that a change in JAX could cause also give such a string, with a warning.
    """
    try:
        # Constants may overflow as they are folded.
        with np.errstate(all="ignore"):
            return call_with_build_settings(backend, *arguments)
    except Unsupported as reason:
        return str(reason)
    # JAX does not promise to keep the form of its primitives.
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        warnings.warn(f"flowopt goes on without its own compiler, after {error!r}.", stacklevel=2)
        return f"translating it raised {error!r}"
