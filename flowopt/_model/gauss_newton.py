"""the Gauss–Newton Hessian of a fit: weight·JᵀJ, plus the constraints' own curvature.

Here J is the Jacobian of the weighted residuals, and not that of the constraints.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._linalg.arrays import matmul
from .._linalg.blocks import block_size, map_identity
from .._linalg.dense import mirror_upper
from .._tracing.jaxprs import equations
from .cost import graph_blocks
from .graph import ProblemGraph

# A matrix, given as the function that multiplies a vector by it.
Linear = Callable[[Array], Array]

# From this many residuals on, the passes over the data outweigh the rest of a step.
_MANY_RESIDUALS = 1000
# Loops have code for each column of J up to this many parameters, and this many operations in all.
# More would take over a few seconds to compile.
_MOST_UNROLLED, _MOST_OPERATIONS = 48, 10_000


def long_count(graph: ProblemGraph) -> int:
    """Return the number of a fit's residuals if they are many, and otherwise zero."""
    count = 0 if graph.residual_jaxpr is None else graph.residual_jaxpr.out_avals[0].size
    return count if count >= _MANY_RESIDUALS else 0


def is_long_fit(graph: ProblemGraph) -> bool:
    """Tell whether a short model with few parameters is fitted to many points."""
    return long_count(graph) > 0 and _can_unroll(graph)


def _can_unroll(graph: ProblemGraph) -> bool:
    """Tell whether separate code for each column of J would compile quickly."""
    operations = sum(1 for _ in equations(graph.jaxprs[0].jaxpr))
    return graph.x.size <= _MOST_UNROLLED and graph.x.size * operations <= _MOST_OPERATIONS


def product(
    graph: ProblemGraph, data: Sequence[ArrayLike], x: Array, weight: Array, y: Array
) -> Linear:
    """Return the function that multiplies the Hessian by a direction, without forming J."""
    residuals, curvature = _residuals(graph, data), _constraint_curvature(graph, data, x, y)
    forward, backward = jax.linearize(residuals, x)[1], jax.vjp(residuals, x)[1]
    return lambda move: weight * backward(forward(move))[0] + curvature(move)


def matrix(
    graph: ProblemGraph,
    data: Sequence[ArrayLike],
    x: Array,
    weight: Array,
    y: Array,
    in_loops: bool,
) -> Array:
    """Return the whole Hessian. It is made from J if that fits in memory, or else by products.

    `in_loops` says that flowopt's compiler will turn the result into loops, and not XLA.
    """
    r, forward = jax.linearize(_residuals(graph, data), x)
    constraint_block, block = graph_blocks(graph)

    def columns(multiply: Linear, block: int) -> Array:
        """Return the products with each unit vector, as rows."""
        if in_loops:
            indices = jnp.arange(x.size)
            return jax.lax.map(lambda k: multiply((indices == k).astype(x.dtype)), indices)
        return map_identity(multiply, x, block)

    if in_loops and _can_unroll(graph):
        gram = _unrolled_gram(forward, x)
    elif in_loops or x.size > block_size(r.size):
        return columns(product(graph, data, x, weight, y), block)
    else:
        transposed = columns(forward, block)
        gram = mirror_upper(matmul(transposed, transposed.T))
    if not graph.count:
        return weight * gram
    return weight * gram + columns(_constraint_curvature(graph, data, x, y), constraint_block)


def residual_curvature(
    graph: ProblemGraph, data: Sequence[ArrayLike], x: Array, move: Array
) -> Array:
    """Return Jᵀ times the second derivative of the residuals along `move`."""
    residuals = _residuals(graph, data)
    second = jax.jvp(lambda x: jax.jvp(residuals, (x,), (move,))[1], (x,), (move,))[1]
    return jax.vjp(residuals, x)[1](second)[0]


def _unrolled_gram(forward: Linear, x: Array) -> Array:
    """Return JᵀJ by code for each column of J, and for each entry on and above the diagonal."""
    transposed = _unrolled_columns(forward, x)
    rows = [jnp.pad(matmul(transposed[k:], transposed[k]), (k, 0)) for k in range(x.size)]
    return _mirror(jnp.stack(rows))


def unrolled_hessian(multiply: Linear, x: Array) -> Array:
    """Return a symmetric matrix from its product, by code for each entry of its upper triangle."""
    return _mirror(_unrolled_columns(multiply, x))


def _unrolled_columns(multiply: Linear, x: Array) -> Array:
    """Return the products with each unit vector as rows, by code for each.

    The compiler then drops whatever a parameter does not affect, as the other peaks of a spectrum.
    """
    shared = jax.jit(multiply)
    return jnp.stack([shared(unit) for unit in np.eye(x.size, dtype=x.dtype)])


def _mirror(upper: Array) -> Array:
    """Return the symmetric matrix that has this upper triangle."""
    return jnp.where(np.tri(len(upper), dtype=bool), upper.T, upper)


def _residuals(graph: ProblemGraph, data: Sequence[ArrayLike]) -> Callable[[Array], Array]:
    """Return a fit's weighted residuals as a function of `x` alone."""
    function = graph.residuals
    assert function is not None
    return lambda x: function(x, *data)


def _constraint_curvature(
    graph: ProblemGraph, data: Sequence[ArrayLike], x: Array, y: Array
) -> Linear:
    """Return the function that multiplies the Hessian of y·c by a direction."""
    return jax.linearize(lambda x: graph.transpose_times(y, x, data), x)[1]
