"""Compiling a program that must give its first answer soon."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from .building import building
from .jaxprs import operations

# With fewer variables than this, a call's fixed cost hides what optimised code would gain.
_SMALL = 100


def quick_jit(
    function: Callable[..., Any], size: int, jaxprs: Sequence[Any] = ()
) -> Callable[..., Any]:
    """`function` has `size` variables. If known, `jaxprs` are what it and its derivatives run."""
    # Folding large constants takes far longer than computing with them a few hundred times.
    options: dict[str, Any] = {"xla_disable_hlo_passes": "constant_folding"}
    if size < _SMALL:
        options["xla_backend_optimization_level"] = 0
    # JAX 0.10's older emitters compile twice as fast, but are slow on scatters and in loops.
    is_slowed = not jaxprs or any(map(_scatters_or_loops, jaxprs))
    if jax.__version_info__ < (0, 11) and (size < _SMALL or not is_slowed):
        options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(building(function), compiler_options=options)


def _scatters_or_loops(jaxpr: Any) -> bool:
    """The gradient of a gather is a scatter."""
    names = operations(jaxpr.jaxpr)
    return any(name.startswith(("gather", "scatter", "bcoo", "bcsr", "while")) for name in names)
