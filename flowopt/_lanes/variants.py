"""The kernels that are kept for each jaxpr."""

import functools
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._backend import T
from .._model.graph import KEPT_PROBLEMS
from .._tracing.building import while_building
from .kernel import Infinities, Kernel
from .scalars import Unsuitable

# If the infinite entries keep changing, one kernel that knows none of them serves the rest.
_MOST_VARIANTS = 3

_building = threading.Lock()


def kernel_for(
    jaxpr: Any, vary: tuple[bool, ...], inputs: Sequence[Any] = (), is_single: bool = False
) -> Kernel | None:
    """`None` if the program does not suit lanes."""
    found = kernel_or_reason(jaxpr, vary, inputs, is_single)
    return found if isinstance(found, Kernel) else None


def kernel_or_reason(
    jaxpr: Any, vary: tuple[bool, ...], inputs: Sequence[Any] = (), is_single: bool = False
) -> Kernel | str:
    """It leaves out the terms that are infinite in these `inputs`, such as absent bounds'."""
    infinities = tuple(
        (k, int(entry), float(array.flat[entry]))
        for k, array in enumerate(inputs)
        if not vary[k] and isinstance(array, np.ndarray) and array.dtype.kind == "f"
        for entry in np.flatnonzero(np.isinf(array))
    )
    with _building:
        known = _variants(jaxpr, vary, is_single)
        if infinities not in known and len(known) >= _MOST_VARIANTS:
            infinities = ()
        if infinities not in known:
            known[infinities] = built(Kernel, jaxpr, vary, infinities, is_single)
        found = known[infinities]
        return found if isinstance(found, Kernel) else known.get((), found)


@functools.lru_cache(KEPT_PROBLEMS)
def _variants(*_: Any) -> dict[Infinities, Kernel | str]:
    return {}


def built(make: Callable[..., T], *arguments: Any) -> T | str:
    """Machine code, or the reason why there is none."""
    try:
        return while_building(make, *arguments)
    except Unsuitable as reason:
        return str(reason)
    # JAX does not promise to keep the form of its operations.
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        warnings.warn(f"flowopt goes on without its own compiler, after {error!r}.", stacklevel=2)
        return f"translating it raised {error!r}"
