"""Compiling a program that must give its first answer soon."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from .building import with_build_settings
from .jaxprs import Jaxpr, primitive_names

# With fewer variables than this, a call's fixed cost hides what optimised code would gain.
_FEW_VARIABLES = 100


def quick_jit(
    function: Callable[..., Any], size: int, jaxprs: Sequence[Jaxpr] = ()
) -> Callable[..., Any]:
    """Return `jax.jit(function)`, with the options under which XLA compiles soonest.

    The function has `size` variables. `jaxprs`, if known, are what it and its derivatives run.
    """
    # Folding large constants takes far longer than computing with them a few hundred times.
    options: dict[str, str | int] = {"xla_disable_hlo_passes": "constant_folding"}
    if size < _FEW_VARIABLES:
        options["xla_backend_optimization_level"] = 0
    # JAX 0.10's older emitters compile twice as fast, but are slow on scatters and in loops.
    is_slowed = not jaxprs or any(map(_scatters_or_loops, jaxprs))
    if jax.__version_info__ < (0, 11) and (size < _FEW_VARIABLES or not is_slowed):
        options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(with_build_settings(function), compiler_options=options)


def _scatters_or_loops(jaxpr: Jaxpr) -> bool:
    """Tell whether a jaxpr has a scatter, a gather, a sparse operation or a `while` loop.

    A gather counts because its gradient scatters. A `scan` does not count.
    """
    names = primitive_names(jaxpr.jaxpr)
    return any(name.startswith(("gather", "scatter", "bcoo", "bcsr", "while")) for name in names)
