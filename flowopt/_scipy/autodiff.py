"""Whether JAX may be trusted to differentiate a function that was written for SciPy."""

import collections
import contextlib
import functools
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._kinks.finding import find_kinks, has_switches
from .._kinks.spelling import flattened, may_have_kinks
from .._linalg.arrays import scattered
from .._model.modes import differentiable
from .._tracing.guards import guarded
from .._tracing.quick import quick_jit
from .._tracing.sanitising import clip_gathers
from .._tracing.work import jacfwd_in_blocks, jacrev_in_blocks
from .oracle import Function, Oracle

# A function in NumPy is differenced, which compiles nothing, up to this many variables.
_CHEAP_DIFFERENCES = 50
# A trace must match the plain call to this relative error.
_AGREEMENT = 1e-9
# How far to look for the containers that a function can reach, and the longest that is looked into.
_DEPTH, _LONGEST = 6, 1000


def is_worth_tracing(oracle: Oracle) -> bool:
    is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(oracle.first))
    return is_jax or oracle.domain.x0.size > _CHEAP_DIFFERENCES


def traced(oracle: Oracle) -> Any:
    """The function's jaxpr, if it has one and tracing would leave no tracer behind."""
    function = oracle.given[0]
    assert function is not None
    before = _reachable(function)
    oracle.value(_beside(oracle))
    if _reachable(function).keys() - before.keys():
        return None
    try:
        return jax.make_jaxpr(lambda x: jnp.ravel(jnp.asarray(function(x), np.float64)))(
            oracle.domain.x0
        )
    except Exception:
        # NumPy code fails on a tracer in ways of its own, and it has just run on real numbers.
        return None


def has_kinks(jaxpr: Any) -> bool:
    flat = flattened(jaxpr) if may_have_kinks(jaxpr) else jaxpr
    return has_switches(flat) or bool(find_kinks(flat))


def trusted(oracle: Oracle, jaxpr: Any) -> Function | None:
    """The function of a jaxpr, if it gives the values that the plain call does."""
    function = jax.jit(differentiable(guarded(clip_gathers(jaxpr))))
    points = oracle.domain.x0, _beside(oracle)
    return function if all(agrees(oracle, function, x) for x in points) else None


def _beside(oracle: Oracle) -> np.ndarray:
    lower, upper, x0, _ = oracle.domain
    return np.clip(x0 + np.maximum(np.abs(x0), 1) * scattered(x0) / 10, lower, upper)


def agrees(oracle: Oracle, function: Function, x: np.ndarray) -> bool:
    ours, theirs = np.asarray(function(x)), oracle.value(x)
    # Where terms cancel, the rounding is in proportion to the values elsewhere.
    scale = np.nan_to_num(np.abs(oracle.value(oracle.domain.x0)), posinf=0) + _AGREEMENT**0.5
    return ours.shape == theirs.shape and bool(
        np.isclose(ours, theirs, _AGREEMENT, _AGREEMENT * scale, equal_nan=True).all()
    )


def differentiate(oracle: Oracle, function: Function) -> None:
    """Supply the derivatives that the user left out."""

    def weighted(x: Any, weights: Any) -> Any:
        return weights @ function(x)

    def product(x: Any, weights: Any, move: Any) -> Any:
        return jax.jvp(lambda x: jax.grad(weighted)(x, weights), (x,), (move,))[1]

    size, second = oracle.domain.x0.size, (oracle.given[2], oracle.product)
    if not any(second):
        second = quick_jit(jacfwd_in_blocks(jax.grad(weighted)), size), quick_jit(product, size)
    oracle.differentiate(quick_jit(jacrev_in_blocks(function), size), *second)


def _reachable(function: Function) -> dict[Any, Any]:
    """What a function can reach through its closure, globals and attributes, by identity.

    A call that adds to this keeps its values, and would keep tracers.
    """
    found: dict[Any, Any] = {}
    level: list[Any] = [function]
    for _ in range(_DEPTH):
        level = [item for item in level if id(item) not in found and not isinstance(item, int)]
        found |= {id(item): item for item in level}
        sized = [item for item in level if isinstance(item, list | dict | set | collections.deque)]
        found |= {(id(item), len(item)): item for item in sized}
        level = [part for item in level for part in _parts(item)]
    return found


def _parts(item: Any) -> list[Any]:
    if isinstance(item, types.FunctionType):
        names = [item.__globals__.get(name) for name in item.__code__.co_names]
        is_library = (item.__module__ or "").partition(".")[0] in ("jax", "numpy", "scipy")
        cells = item.__closure__ or ()
        return (
            [] if is_library else [*names, *cells, *(item.__defaults__ or ()), *vars(item).values()]
        )
    if isinstance(item, types.CellType):
        with contextlib.suppress(ValueError):
            return [item.cell_contents]
    if isinstance(item, types.MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, functools.partial):
        return [item.func, *item.args, *item.keywords.values()]
    if isinstance(item, list | tuple | dict):
        return list(item.values() if isinstance(item, dict) else item)[:_LONGEST]
    if isinstance(item, types.ModuleType | type | jax.Array):
        return []
    return list(getattr(item, "__dict__", {}).values())
