"""Keeping what a `where` discards out of the gradient.

In reverse mode the discarded branch gets a cotangent of zero, and zero times the derivative of 0/0
is NaN. So each operation in such a branch has its derivative cut off wherever it is discarded.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .interpreter import Function, bind, rewritten_within
from .jaxprs import ELEMENTWISE, MOVING, is_literal, is_real, opened, operations, shape_of

# These can have a value or a derivative that is not finite.
_SINGULAR = frozenset(
    """acos acosh asin atan2 atanh cbrt cosh div exp exp2 expm1 integer_pow log log1p pow rsqrt sinh
    sqrt tan""".split()  # noqa: SIM905
)
_LINEAR = MOVING | {"add", "add_any", "neg", "reduce_sum", "sub"}


def guarded(jaxpr: Any) -> Any:
    """The same function, with a gradient that is finite wherever the chosen branches' are."""
    found = operations(opened(jaxpr)[0])
    if "select_n" not in found or not found & _SINGULAR:
        return jaxpr
    return rewritten_within(jaxpr, _guarded)


def _guarded(flat: Any) -> Function | None:
    jaxpr, consts = opened(flat)
    partial = _partly_used(jaxpr)
    cut, later = _cut_and_later(jaxpr, partial)
    # A condition may itself need what is cut, as `isnan` does. That is then computed twice.
    twice = _needed_by_conditions(jaxpr, later)
    if not cut or any(equation.effects for equation in jaxpr.eqns if id(equation) in twice):
        return None

    def function(*inputs: Any) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(variable: Any) -> Any:
            return variable.val if is_literal(variable) else values[variable]

        def run(equation: Any, operands: list[Any]) -> None:
            values.update(zip(equation.outvars, bind(equation, operands), strict=True))

        for equation in jaxpr.eqns:
            if id(equation) not in later:
                run(equation, [*map(read, equation.invars)])
            elif id(equation) in twice:
                run(equation, lax.stop_gradient([*map(read, equation.invars)]))
        masks = _masks(jaxpr, partial, read)
        for equation in jaxpr.eqns:
            if id(equation) in later:
                operands = [*map(read, equation.invars)]
                if id(equation) in cut:
                    pairs = zip(equation.invars, operands, strict=True)
                    mask = masks[equation.outvars[0]]
                    operands = [_cut(mask, v) if _carries(at) else v for at, v in pairs]
                run(equation, operands)
        return [*map(read, jaxpr.outvars)]

    return function


def _carries(variable: Any) -> bool:
    """Whether a derivative can pass through it."""
    return not is_literal(variable) and is_real(variable)


def _cut(mask: Array, value: Array) -> Array:
    value = jnp.broadcast_to(value, mask.shape)
    return lax.select(mask, value, lax.stop_gradient(value))


def _passes_masks(equation: Any) -> bool:
    is_known = equation.primitive.name in ELEMENTWISE | _LINEAR
    return is_known and all(map(is_real, equation.outvars))


def _partly_used(jaxpr: Any) -> set[Any]:
    """The variables that reach the outputs only through a branch of some `where`."""
    whole, partial = {v for v in jaxpr.outvars if not is_literal(v)}, set[Any]()
    for equation in reversed(jaxpr.eqns):
        is_whole = not whole.isdisjoint(equation.outvars)
        if not is_whole and partial.isdisjoint(equation.outvars):
            continue
        if all(v.aval.dtype == bool for v in equation.outvars):
            continue
        is_partial = equation.primitive.name == "select_n" or not is_whole
        operands = filter(_carries, equation.invars)
        if is_partial and _passes_masks(equation):
            partial.update(operands)
        else:
            whole.update(v for v in equation.invars if not is_literal(v))
    return partial - whole


def _cut_and_later(jaxpr: Any, partial: set[Any]) -> tuple[set[int], set[int]]:
    """The operations whose derivatives are cut, and those with all that follow from them."""
    cut, later, unsafe, follows = (set[Any]() for _ in range(4))
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [v for v in equation.invars if not is_literal(v)]
        is_singular = name in _SINGULAR and equation.params.get("y", -1) < 0
        is_singular &= not (name == "div" and is_literal(equation.invars[1]))
        if (is_singular or not unsafe.isdisjoint(operands)) and partial & set(equation.outvars):
            unsafe.update(equation.outvars)
            if name in ELEMENTWISE - _LINEAR:
                cut.add(id(equation))
        if id(equation) in cut or not follows.isdisjoint(operands):
            later.add(id(equation))
            follows.update(equation.outvars)
    return cut, later


def _needed_by_conditions(jaxpr: Any, later: set[int]) -> set[int]:
    """Among the `later` operations, those that a condition or an index depends on."""
    wanted, needed = set[Any](), set()
    for equation in reversed(jaxpr.eqns):
        operands = [v for v in equation.invars if not is_literal(v)]
        if id(equation) in later and not wanted.isdisjoint(equation.outvars):
            needed.add(id(equation))
            wanted.update(operands)
        if _passes_masks(equation):
            wanted.update(v for v in operands if not is_real(v))
    return needed


def _masks(jaxpr: Any, partial: set[Any], read: Any) -> dict[Any, Array]:
    """For each partly used variable, which of its entries reach the outputs."""
    masks: dict[Any, Array] = {}
    for equation in reversed(jaxpr.eqns):
        places = [k for k, v in enumerate(equation.invars) if _carries(v) and v in partial]
        if not places or not _passes_masks(equation):
            continue
        is_choice = equation.primitive.name == "select_n"
        used = [
            masks.get(v, jnp.full(shape_of(v), is_choice and v not in partial))
            for v in equation.outvars
        ]
        for place, mask in zip(places, _sources(equation, places, used, read), strict=True):
            variable = equation.invars[place]
            masks[variable] = masks[variable] | mask if variable in masks else mask
    return masks


def _sources(equation: Any, places: list[int], used: list[Array], read: Any) -> list[Array]:
    """The entries of some operands that lie behind the `used` entries of the results."""

    def moved(*chosen: Array) -> list[Array]:
        if equation.primitive.name in ELEMENTWISE - {"select_n"}:
            return [jnp.broadcast_to(sum(v.astype("float32") for v in chosen), used[0].shape)]
        given = dict(zip(places, chosen, strict=True))
        operands = [
            given.get(k, jnp.zeros(shape_of(v), v.aval.dtype)) if is_real(v) else read(v)
            for k, v in enumerate(equation.invars)
        ]
        return bind(equation, operands)

    blank = [jnp.zeros(shape_of(v), v.aval.dtype) for v in (equation.invars[k] for k in places)]
    results, transposed = jax.vjp(moved, *blank)
    counts = transposed([mask.astype(v.dtype) for mask, v in zip(used, results, strict=True)])
    return [count != 0 for count in counts]
