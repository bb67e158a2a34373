"""Making a table: a matrix whose rows a program writes, and never reads.

To XLA, to `vmap` and to derivatives it is an ordinary array. Lanes and threads keep it in memory
and store a row at a time, so that its length adds nothing to their code. There it may be updated by
whole rows, pass through loops and branches, and be an output. Any other use is `Unsupported`.
"""

import functools

import jax
import numpy as np
from jax import Array, lax

from .._tracing.jaxprs import Equation, OpenJaxpr, equations, shape_of


def blank_table(rows: int, width: int, dtype: np.dtype) -> Array:
    """Return a table of numbers. A row holds arbitrary ones until it is written."""
    return _flowopt_table((rows, width), np.dtype(dtype))


def makes_table(equation: Equation) -> bool:
    """Tell whether an equation is a call of `blank_table`."""
    return not equation.invars and equation.params.get("name") == "_flowopt_table"


def table_shapes(jaxpr: OpenJaxpr) -> set[tuple[int, ...]]:
    """Return the shapes of the tables that a jaxpr makes, at any depth."""
    return {shape_of(found.outvars[0]) for found in equations(jaxpr) if makes_table(found)}


# No transformation changes a call without operands, so the compiler can always recognise it.
@functools.partial(jax.jit, static_argnums=(0, 1))
def _flowopt_table(shape: tuple[int, int], dtype: np.dtype) -> Array:
    return lax.full(shape, 0, dtype)
