"""An estimate of whether a jaxpr compiles sooner in a lane or by XLA."""

import jax.extend.core
import numpy as np

from ..._tracing.jaxprs import ELEMENTWISE, Jaxpr, JaxprLike, shape_of, size_of, unwrap_jaxpr
from ..frontend.unroll import is_unrolled
from ..table import table_shapes

# XLA takes as long over one operation on arrays as lanes do over this many of their entries.
_ENTRIES_PER_OPERATION = 40


def compiles_sooner_unrolled(jaxpr: Jaxpr) -> bool:
    """Tell whether a jaxpr should compile sooner as scalars in a lane than by XLA."""
    operations, entries = _count_operations_and_entries(jaxpr, table_shapes(jaxpr.jaxpr), {})
    return entries <= _ENTRIES_PER_OPERATION * operations


def _count_operations_and_entries(
    closed: JaxprLike, tables: set[tuple[int, ...]], known: dict[int, np.ndarray]
) -> np.ndarray:
    """Count a jaxpr's equations, and the array entries that its arithmetic works on.

    Inner jaxprs count too, and an unrolled scan's entries count once for each iteration. Nothing
    is taken off for constant or repeated work, but arrays with the shape of one of the `tables` are
    left out. `known` caches the counts by `id`.
    """
    jaxpr = unwrap_jaxpr(closed)[0]
    if id(jaxpr) not in known:
        own, inner = 0, np.zeros(2)
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if name in ELEMENTWISE or name == "dot_general" or name.startswith("reduce"):
                own += max(size_of(v) * (shape_of(v) not in tables) for v in equation.invars)
            iterations = (
                equation.params["length"] if name == "scan" and is_unrolled(equation) else 1
            )
            for part in jax.extend.core.jaxprs_in_params(equation.params):
                inner += _count_operations_and_entries(part, tables, known) * [1, iterations]
        known[id(jaxpr)] = inner + [len(jaxpr.eqns), own]
    return known[id(jaxpr)]
