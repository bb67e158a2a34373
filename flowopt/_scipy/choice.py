"""Estimates of whether `minimize` is quicker without a Hessian that it could have."""

import functools
from collections.abc import Iterable

import numpy as np
import scipy.sparse

from .._linalg.ldl import Analysis
from .._linalg.resources import fits
from .._linalg.sparse import Sparsity
from .._model.cost import (
    Cost,
    dense_factor_cost,
    limited_memory_seconds,
    product_seconds,
    sparse_factor_cost,
)
from .._model.first_order import MAX_DENSE_HESSIAN_SIZE, is_too_slow
from .._tracing.jaxprs import Jaxpr
from .._tracing.work import Work, count_work, total_work
from .given import OracleFunctions


def has_costly_products(jaxprs: Iterable[Jaxpr], size: int, count: int) -> bool:
    """Tell whether JAX would take too long over the Hessian of the functions with these jaxprs.

    The problem has `size` variables and `count` constraints.
    """
    work = total_work([Work(), *map(count_work, jaxprs)])
    rows = dense_factor_cost(count, size)
    limited = rows._replace(dense=rows.dense + limited_memory_seconds(work, size + count))
    exact = Cost(dense=product_seconds(work, size), longest=size)
    return is_too_slow(exact, lambda: limited, size, is_constant=False)


def has_costly_factor(functions: OracleFunctions, x: np.ndarray) -> bool:
    """Tell whether factoring with the sparse Hessian at `x` is too large or too slow.

    The time is compared with that of limited-memory BFGS. The answer is `False` for a
    small problem and for a dense Hessian.
    """
    size, count = x.size, functions.rows.entry.size
    if size <= MAX_DENSE_HESSIAN_SIZE:
        return False
    hessian = functions._hessian(x, 1.0, np.ones(count))
    if not scipy.sparse.issparse(hessian):
        return False
    jacobian = scipy.sparse.csr_array(functions._jacobian(x)) != 0

    @functools.cache
    def limited_memory_cost() -> Cost:
        where = Sparsity(jacobian, scipy.sparse.csr_array((size, size), dtype=bool))
        analysis = where.factoriser.analyse_until(lambda part: not fits(part.bytes))
        rest = limited_memory_seconds(Work(), size + count, analysis.entries)
        return sparse_factor_cost(analysis)._replace(dense=rest)

    def is_too_costly(analysis: Analysis) -> bool:
        cost = sparse_factor_cost(analysis)
        return not fits(cost.bytes) or is_too_slow(
            cost, limited_memory_cost, size, is_constant=False
        )

    return is_too_costly(Sparsity(jacobian, hessian != 0).factoriser.analyse_until(is_too_costly))
