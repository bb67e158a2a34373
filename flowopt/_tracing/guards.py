"""Keeping what a `where` discards out of the gradient.

In reverse mode the discarded branch gets a cotangent of zero, and zero times the derivative of 0/0
is NaN. So each operation in such a branch has its derivative cut off wherever it is discarded.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .interpreter import Function, bind, rewrite_recursively
from .jaxprs import (
    ELEMENTWISE,
    MOVING,
    Atom,
    Equation,
    Jaxpr,
    OpenJaxpr,
    Var,
    dtype_of,
    is_literal,
    is_real,
    primitive_names,
    shape_of,
    unwrap_jaxpr,
)

# These can have a value or a derivative that is not finite.
_SINGULAR = frozenset(
    """acos acosh asin atan2 atanh cbrt cosh div exp exp2 expm1 integer_pow log log1p pow rsqrt sinh
    sqrt tan""".split()  # noqa: SIM905
)
_LINEAR = MOVING | {"add", "add_any", "neg", "reduce_sum", "sub"}


def guard_gradients(jaxpr: Jaxpr) -> Jaxpr:
    """Return the same function, with a gradient that is finite wherever the chosen branch's is."""
    found = primitive_names(unwrap_jaxpr(jaxpr)[0])
    if "select_n" not in found or not found & _SINGULAR:
        return jaxpr
    return rewrite_recursively(jaxpr, _guard_flat)


def _guard_flat(flat: Jaxpr) -> Function | None:
    """Return a function like the jaxpr, whose discarded branches pass on no derivative.

    The jaxpr's calls must be inlined. Return `None` if nothing needs guarding, or if the
    guards would run a side effect twice.
    """
    jaxpr, consts = unwrap_jaxpr(flat)
    partial = _partly_used_variables(jaxpr)
    cut, later = _find_cuts(jaxpr, partial)
    # A condition may itself need what is cut, as `isnan` does. That is then computed twice.
    twice = _needed_by_conditions(jaxpr, later)
    if not cut or any(equation.effects for equation in jaxpr.eqns if id(equation) in twice):
        return None

    def function(*inputs: Array) -> list[Array]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(variable: Atom) -> Array:
            return variable.val if is_literal(variable) else values[variable]

        def run(equation: Equation, operands: list[Array]) -> None:
            values.update(zip(equation.outvars, bind(equation, operands), strict=True))

        for equation in jaxpr.eqns:
            if id(equation) not in later:
                run(equation, [*map(read, equation.invars)])
            elif id(equation) in twice:
                run(equation, lax.stop_gradient([*map(read, equation.invars)]))
        masks = _usage_masks(jaxpr, partial, read)
        for equation in jaxpr.eqns:
            if id(equation) in later:
                operands = [*map(read, equation.invars)]
                if id(equation) in cut:
                    pairs = zip(equation.invars, operands, strict=True)
                    mask = masks[equation.outvars[0]]
                    operands = [
                        _stop_gradient_outside(mask, v) if _is_differentiable(at) else v
                        for at, v in pairs
                    ]
                run(equation, operands)
        return [*map(read, jaxpr.outvars)]

    return function


def _is_differentiable(variable: Atom) -> bool:
    """Tell whether a derivative can pass through an operand."""
    return not is_literal(variable) and is_real(variable)


def _stop_gradient_outside(mask: Array, value: Array) -> Array:
    """Return the value, with its derivative cut off wherever the mask is false."""
    value = jnp.broadcast_to(value, mask.shape)
    return lax.select(mask, value, lax.stop_gradient(value))


def _passes_masks(equation: Equation) -> bool:
    """Tell whether a mask of an equation's used results can be carried to its operands.

    That holds for elementwise and linear primitives whose results are floats.
    """
    is_known = equation.primitive.name in ELEMENTWISE | _LINEAR
    return is_known and all(map(is_real, equation.outvars))


def _partly_used_variables(jaxpr: OpenJaxpr) -> set[Atom]:
    """Return the variables that reach the outputs only through a branch of some `where`."""
    whole, partial = {v for v in jaxpr.outvars if not is_literal(v)}, set[Atom]()
    for equation in reversed(jaxpr.eqns):
        is_whole = not whole.isdisjoint(equation.outvars)
        if not is_whole and partial.isdisjoint(equation.outvars):
            continue
        if all(dtype_of(v) == np.dtype(bool) for v in equation.outvars):
            continue
        is_partial = equation.primitive.name == "select_n" or not is_whole
        operands = filter(_is_differentiable, equation.invars)
        if is_partial and _passes_masks(equation):
            partial.update(operands)
        else:
            whole.update(v for v in equation.invars if not is_literal(v))
    return partial - whole


def _find_cuts(jaxpr: OpenJaxpr, partial: set[Atom]) -> tuple[set[int], set[int]]:
    """Return the `id`s of the equations to guard, and of those and all that depend on them.

    An equation is guarded if it is elementwise and nonlinear, its result is in `partial`,
    and it is singular or depends through `partial` variables on a singular operation.
    """
    cut, later, unsafe, follows = set[int](), set[int](), set[Var](), set[Var]()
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


def _needed_by_conditions(jaxpr: OpenJaxpr, later: set[int]) -> set[int]:
    """Return those of the `later` equations on which a condition or an index depends."""
    wanted, needed = set[Atom](), set()
    for equation in reversed(jaxpr.eqns):
        operands = [v for v in equation.invars if not is_literal(v)]
        if id(equation) in later and not wanted.isdisjoint(equation.outvars):
            needed.add(id(equation))
            wanted.update(operands)
        if _passes_masks(equation):
            wanted.update(v for v in operands if not is_real(v))
    return needed


def _usage_masks(
    jaxpr: OpenJaxpr, partial: set[Atom], read: Callable[[Atom], Array]
) -> dict[Atom, Array]:
    """Map each partly used variable to a mask of its entries that reach the outputs."""
    masks: dict[Atom, Array] = {}
    for equation in reversed(jaxpr.eqns):
        places = [
            k for k, v in enumerate(equation.invars) if _is_differentiable(v) and v in partial
        ]
        if not places or not _passes_masks(equation):
            continue
        is_choice = equation.primitive.name == "select_n"
        used = [
            masks.get(v, jnp.full(shape_of(v), is_choice and v not in partial))
            for v in equation.outvars
        ]
        for place, mask in zip(places, _operand_masks(equation, places, used, read), strict=True):
            variable = equation.invars[place]
            masks[variable] = masks[variable] | mask if variable in masks else mask
    return masks


def _operand_masks(
    equation: Equation, places: list[int], used: list[Array], read: Callable[[Atom], Array]
) -> list[Array]:
    """Return masks of the entries, in the operands at `places`, that the `used` results need."""

    def forward(*chosen: Array) -> list[Array]:
        if equation.primitive.name in ELEMENTWISE - {"select_n"}:
            return [jnp.broadcast_to(sum(v.astype("float32") for v in chosen), used[0].shape)]
        given = dict(zip(places, chosen, strict=True))
        operands = [
            given.get(k, jnp.zeros(shape_of(v), dtype_of(v))) if is_real(v) else read(v)
            for k, v in enumerate(equation.invars)
        ]
        return bind(equation, operands)

    blank = [jnp.zeros(shape_of(v), dtype_of(v)) for v in (equation.invars[k] for k in places)]
    results, transposed = jax.vjp(forward, *blank)
    counts = transposed([mask.astype(v.dtype) for mask, v in zip(used, results, strict=True)])
    return [count != 0 for count in counts]
