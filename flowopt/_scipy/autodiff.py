"""Autodiff of a function that was written for SciPy, with tests of whether it can be trusted."""

import collections
import contextlib
import functools
import types
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np

from .._kinks.finding import find_kinks, has_switches
from .._kinks.spelling import expose_kinks, may_have_kinks
from .._linalg.arrays import quasirandom_vector
from .._linalg.blocks import jacfwd_in_blocks, jacrev_in_blocks
from .._model.modes import make_differentiable
from .._tracing.guards import guard_gradients
from .._tracing.jaxprs import Jaxpr
from .._tracing.quick import quick_jit
from .._tracing.sanitising import clip_gathers
from .oracle import Function, Oracle

# A function in NumPy is differenced, which compiles nothing, up to this many variables.
_CHEAP_DIFFERENCES = 50
# A trace must match the plain call to this relative error.
_AGREEMENT = 1e-9
# How far to look for the containers that a function can reach, and the longest that is looked into.
_DEPTH, _LONGEST = 6, 1000


def is_worth_tracing(oracle: Oracle) -> bool:
    """Tell whether autodiff is worth its compile time, compared with finite differences.

    It is if the function returns JAX arrays, or if there are many variables.
    """
    is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(oracle.first))
    return is_jax or oracle.domain.x0.size > _CHEAP_DIFFERENCES


def try_trace(oracle: Oracle) -> Jaxpr | None:
    """Return the function's jaxpr, or `None` if JAX cannot trace it or it keeps state.

    The function is first called at a nearby point. If that call stores anything new, as
    in a list of past points, the function is not traced, since it would store a tracer.
    """
    function = oracle.given[0]
    assert function is not None
    before = _reachable(function)
    oracle.value(_nearby_point(oracle))
    if _reachable(function).keys() - before.keys():
        return None
    try:
        return jax.make_jaxpr(lambda x: jnp.ravel(jnp.asarray(function(x), np.float64)))(
            oracle.domain.x0
        )
    except Exception:
        # NumPy code fails on a tracer in ways of its own, and it has just run on real numbers.
        return None


def has_kinks(jaxpr: Jaxpr) -> bool:
    """Tell whether the function has a kink, such as an `abs`, or switches between branches."""
    flat = expose_kinks(jaxpr) if may_have_kinks(jaxpr) else jaxpr
    return has_switches(flat) or bool(find_kinks(flat))


def verify_trace(oracle: Oracle, jaxpr: Jaxpr) -> Function | None:
    """Return the jaxpr as a function, or `None` if its values differ from the plain call's."""
    function = jax.jit(make_differentiable(guard_gradients(clip_gathers(jaxpr))))
    points = oracle.domain.x0, _nearby_point(oracle)
    return function if all(agrees(oracle, function, x) for x in points) else None


def _nearby_point(oracle: Oracle) -> np.ndarray:
    """Return a point within the bounds, a little way from the start in an irregular direction."""
    lower, upper, x0, _ = oracle.domain
    return np.clip(x0 + np.maximum(np.abs(x0), 1) * quasirandom_vector(x0) / 10, lower, upper)


def agrees(oracle: Oracle, function: Function, x: np.ndarray) -> bool:
    """Tell whether `function` gives the oracle's values at `x`, up to rounding."""
    ours, theirs = np.asarray(function(x)), oracle.value(x)
    # Where terms cancel, the rounding is in proportion to the values elsewhere.
    scale = np.nan_to_num(np.abs(oracle.value(oracle.domain.x0)), posinf=0) + _AGREEMENT**0.5
    return ours.shape == theirs.shape and bool(
        np.isclose(ours, theirs, _AGREEMENT, _AGREEMENT * scale, equal_nan=True).all()
    )


def differentiate(oracle: Oracle, function: Function) -> None:
    """Give the oracle the derivatives that the user left out, by autodiff of `function`."""

    def weighted(x: jax.Array, weights: jax.Array) -> jax.Array:
        return weights @ function(x)

    def product(x: jax.Array, weights: jax.Array, move: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: jax.grad(weighted)(x, weights), (x,), (move,))[1]

    size, second = oracle.domain.x0.size, (oracle.given[2], oracle.product)
    if not any(second):
        second = quick_jit(jacfwd_in_blocks(jax.grad(weighted)), size), quick_jit(product, size)
    oracle.differentiate(quick_jit(jacrev_in_blocks(function), size), *second)


def _reachable(function: Function) -> dict[Hashable, object]:
    """Return the objects that a function reaches by its closure, globals and attributes.

    The keys are their ids, and also `(id, length)` for containers. So a new key after a
    call shows that the function stores values, and would store tracers too.
    """
    found: dict[Hashable, object] = {}
    level: list[object] = [function]
    for _ in range(_DEPTH):
        level = [item for item in level if id(item) not in found and not isinstance(item, int)]
        found |= {id(item): item for item in level}
        sized = [item for item in level if isinstance(item, list | dict | set | collections.deque)]
        found |= {(id(item), len(item)): item for item in sized}
        level = [part for item in level for part in _referents(item)]
    return found


def _referents(item: object) -> list[object]:
    """Return the objects to which `item` refers directly, without looking into libraries."""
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
