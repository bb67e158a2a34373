"""Rewrites of a user's jaxpr that close two gaps in JAX, and leave the values as they are."""

import hashlib
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax import lax

from .jaxprs import Atom, Equation, Jaxpr, Literal, OpenJaxpr, is_literal, unwrap_jaxpr

# The copies in use, by content, so that many problems on one large matrix share one copy of it.
_copies: weakref.WeakValueDictionary[object, np.ndarray] = weakref.WeakValueDictionary()


def copy_constants(jaxpr: Jaxpr) -> Jaxpr:
    """Return the jaxpr with its own copy of each NumPy array that the function closed over.

    JAX keeps views, so a program that is compiled later would see changes that were made in place.
    """
    return _rewrite(jaxpr, lambda equation: equation, _copy_array, {})


def clip_gathers(jaxpr: Jaxpr) -> Jaxpr:
    """Return the jaxpr with each gather that assumes valid indices set to clip them.

    By default JAX reads the nearest entry for an index out of range, but leaves that read
    out of the gradient. With clipping, the derivatives match the values.
    """
    return _rewrite(jaxpr, _clip_gather, lambda value: value, {})


def _clip_gather(equation: Equation) -> Equation:
    modes, params = lax.GatherScatterMode, equation.params
    if equation.primitive.name != "gather" or params["mode"] != modes.PROMISE_IN_BOUNDS:
        return equation
    return equation.replace(params=params | {"mode": modes.CLIP})


def _copy_array(value: object) -> object:
    """Return a copy of a NumPy array, shared among equal ones. Return anything else as it is."""
    if not isinstance(value, np.ndarray):
        return value
    copy = value.copy()
    if not copy.ndim:
        return copy
    digest = hashlib.sha1(np.asarray(copy).ravel().view(np.uint8).data).digest()
    kind = type(copy), copy.shape, copy.dtype, getattr(copy, "weak_type", False)
    return _copies.setdefault((kind, digest), copy)


def _rewrite(
    jaxpr: Any,
    change_equation: Callable[[Equation], Equation],
    change_constant: Callable[[object], object],
    done: dict[object, object],
) -> Any:
    """Change the equations and constants at every depth. What does not change is not rebuilt."""

    def parameter(value: object) -> object:
        if isinstance(value, OpenJaxpr | Jaxpr):
            if value not in done:
                done[value] = _rewrite(value, change_equation, change_constant, done)
            return done[value]
        if isinstance(value, tuple) and not _are_same(parts := [*map(parameter, value)], value):
            return getattr(value, "_make", tuple)(parts)
        return value

    def operand(variable: Atom) -> Atom:
        if is_literal(variable) and (value := change_constant(variable.val)) is not variable.val:
            return Literal(value, variable.aval)
        return variable

    def operation(old: Equation) -> Equation:
        invars = [*map(operand, old.invars)]
        params = {name: parameter(value) for name, value in old.params.items()}
        is_same = _are_same([*invars, *params.values()], [*old.invars, *old.params.values()])
        return change_equation(old if is_same else old.replace(invars=invars, params=params))

    body, old_consts = unwrap_jaxpr(jaxpr)
    eqns, outvars = [*map(operation, body.eqns)], [*map(operand, body.outvars)]
    consts = [*map(change_constant, old_consts)]
    if _are_same([*eqns, *outvars, *consts], [*body.eqns, *body.outvars, *old_consts]):
        return jaxpr
    body = body.replace(eqns=eqns, outvars=outvars)
    return Jaxpr(body, consts) if isinstance(jaxpr, Jaxpr) else body


def _are_same(first: Iterable[object], second: Iterable[object]) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))
