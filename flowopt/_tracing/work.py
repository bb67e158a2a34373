"""How much arithmetic and memory a function takes, read from its jaxpr."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
from jax import Array

from .._linalg.resources import memory_limit
from .jaxprs import (
    Aval,
    Equation,
    JaxprLike,
    called_jaxpr,
    is_literal,
    scan_parts,
    shape_of,
    size_of,
    unwrap_jaxpr,
)

# These only rename their operand's entries.
_FREE = frozenset({"broadcast_in_dim", "copy", "reshape", "squeeze", "stop_gradient"})
# These touch only the entries that they return.
_TAKING = frozenset({"dynamic_slice", "gather", "slice"})
# These take about as many multiplications for each entry as their matrix has columns.
_CUBIC = frozenset({"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"})
# A second derivative holds a tangent of each entry forwards, and one backwards, of eight bytes.
_BYTES_PER_ENTRY = 16
# A block of directions takes at most this share of the memory limit. Beyond the given bytes a
# larger block is no quicker.
_BLOCK_SHARE, _LARGEST_BLOCK = 1 / 4, 2**30


class Work(NamedTuple):
    """What one call of a function does. A `while` loop counts as one turn.

    Attributes:
        entries: The entries of the intermediate arrays that vary with the first input.
        multiplications: Those in products of matrices that vary with it.
        data: The entries of the other arrays that are read, however many directions share a call.
    """

    entries: float = 0
    multiplications: float = 0
    data: float = 0


def total_work(parts: Sequence[Work], times: float = 1) -> Work:
    """Return the sum of some amounts of work, multiplied by `times`."""
    return Work(*(times * sum(column) for column in zip(*parts, strict=True)))


def count_work(jaxpr: JaxprLike) -> Work:
    """Count the work of a function, as it bears on derivatives by its first input."""
    return _count(jaxpr, [index == 0 for index in range(len(unwrap_jaxpr(jaxpr)[0].invars))])


def _count(jaxpr: JaxprLike, inputs: Sequence[bool]) -> Work:
    """Count the work of a jaxpr, of whose inputs the marked ones vary."""
    jaxpr, parts = unwrap_jaxpr(jaxpr)[0], []
    marked = {variable for variable, mark in zip(jaxpr.invars, inputs, strict=True) if mark}
    for equation in jaxpr.eqns:
        marks = [not is_literal(variable) and variable in marked for variable in equation.invars]
        parts.append(_count_equation(equation, marks))
        if any(marks):
            marked.update(equation.outvars)
    return total_work([Work(), *parts])


def _count_equation(equation: Equation, marks: list[bool]) -> Work:
    """Count the work of an equation, of whose operands the marked ones vary."""
    name, parameters = equation.primitive.name, equation.params
    if (inner := called_jaxpr(equation)) is not None:
        return _count(inner, marks)
    if name == "scan":
        fixed, carried = scan_parts(equation)
        marks = [*marks[:fixed], *[any(marks)] * carried, *marks[fixed + carried :]]
        return total_work([_count(parameters["jaxpr"], marks)], parameters["length"])
    if name == "cond":
        return max(_count(branch, marks[1:]) for branch in parameters["branches"])
    if name == "while":
        start = parameters["cond_nconsts"]
        stop = start + parameters["body_nconsts"]
        return _count(
            parameters["body_jaxpr"], marks[start:stop] + [any(marks)] * len(marks[stop:])
        )
    if name in _FREE:
        return Work()
    sizes, result = [*map(size_of, equation.invars)], sum(map(size_of, equation.outvars))
    if name in _TAKING:
        sizes = [0] * len(sizes)
    elif name == "dynamic_update_slice" or name.startswith("scatter"):
        sizes[0] = result = 0
    elif name in ("bcoo_dot_general", "bcsr_dot_general"):
        # Each stored entry is multiplied by a row of the dense operand.
        result += sizes[0] * result // max(min(parameters["lhs_spinfo"].shape), 1)
    data = sum(size for size, mark in zip(sizes, marks, strict=True) if not mark)
    if not any(marks):
        return Work(data=max(data, result))
    entries = max(result, *(size for size, mark in zip(sizes, marks, strict=True) if mark))
    own = Work(entries, _multiplications(equation, result), data)
    # Which inputs of any other inner function vary is not known, so its vectors are taken to.
    inners = jax.extend.core.jaxprs_in_params(parameters)
    return total_work([own, *(_count(j, [len(shape_of(v)) < 2 for v in j.invars]) for j in inners)])


def _multiplications(equation: Equation, result: int) -> float:
    """Estimate the multiplications of a product or a factorisation with `result` entries."""
    name, parameters = equation.primitive.name, equation.params
    if name == "dot_general":
        (summed, _), _ = parameters["dimension_numbers"]
        return result * math.prod(shape_of(equation.invars[0])[axis] for axis in summed)
    if name == "conv_general_dilated":
        kernel, features = shape_of(equation.invars[1]), parameters["dimension_numbers"].rhs_spec[0]
        return result * math.prod(kernel) / max(kernel[features], 1)
    return result * shape_of(equation.invars[0])[-1] if name in _CUBIC else 0


def block_size(entries: float) -> int:
    """Return how many directions may be differentiated at once, if each has so many `entries`."""
    room = min(_BLOCK_SHARE * memory_limit(), _LARGEST_BLOCK)
    return max(int(room / (_BYTES_PER_ENTRY * max(entries, 1))), 1)


def map_rows(function: Callable[[Array], Array], rows: Array, block: int) -> Array:
    """Apply a function to each of the rows, and to at most `block` of them at once."""
    if len(rows) <= block:
        return jax.vmap(function)(rows)
    return _map_blocks(lambda index: jax.vmap(function)(jnp.asarray(rows)[index]), len(rows), block)


def map_identity(
    function: Callable[[Array], Array], like: Array, block: int, axis: int = 0
) -> Array:
    """Apply a function to each unit vector of `like`'s size, and stack the results as rows.

    At most `block` vectors are mapped at once, and `axis` is the input axis for `vmap`.
    """
    if like.size <= block:
        return jax.vmap(function, axis)(jnp.eye(like.size, dtype=like.dtype))

    def apply(index: Array) -> Array:
        units = (index[:, None] == jnp.arange(like.size)[None]).astype(like.dtype)
        return jax.vmap(function, axis)(units.T if axis else units)

    return _map_blocks(apply, like.size, block)


def jacfwd_in_blocks(function: Callable[..., Array], index: int = 0) -> Callable[..., Array]:
    """Return `jax.jacfwd(function, index)`, taken in as many blocks of columns as memory needs."""

    def jacobian(*inputs: Any) -> Array:
        point, of_point, result, block = _measure(function, inputs, index)
        if point.size <= block:
            return jax.jacfwd(of_point)(point)

        def column(unit: Array) -> Array:
            return jax.jvp(of_point, (point,), (unit.reshape(point.shape),))[1]

        columns = map_identity(column, point.ravel(), block)
        return jnp.moveaxis(columns, 0, -1).reshape(result.shape + point.shape)

    return jacobian


def jacrev_in_blocks(function: Callable[..., Array], index: int = 0) -> Callable[..., Array]:
    """Return `jax.jacrev(function, index)`, taken in as many blocks of rows as memory needs."""

    def jacobian(*inputs: Any) -> Array:
        point, of_point, result, block = _measure(function, inputs, index)
        if result.size <= block:
            return jax.jacrev(of_point)(point)
        value, pull_back = jax.vjp(of_point, point)
        rows = map_identity(lambda u: pull_back(u.reshape(value.shape))[0], value.ravel(), block)
        return rows.reshape(result.shape + point.shape)

    return jacobian


def _measure(
    function: Callable[..., Array], inputs: Sequence[Any], index: int
) -> tuple[Array, Callable[[Array], Array], Aval, int]:
    """Trace a function of `inputs[index]` alone, to find how many directions fit in memory.

    Return that input, the function of it, its result's shape and dtype, and the block size.
    """

    def of_point(point: Array) -> Array:
        return function(*inputs[:index], point, *inputs[index + 1 :])

    point = jnp.asarray(inputs[index])
    jaxpr = jax.make_jaxpr(of_point)(point)
    return point, of_point, jaxpr.out_avals[0], block_size(count_work(jaxpr).entries + point.size)


def _map_blocks(apply: Callable[[Array], Array], count: int, block: int) -> Array:
    """Call `apply` on the indices below `count`, a block at a time, and join the results.

    The blocks have one length of at most `block`. The last is padded by repeating the last
    index, and the extra results are dropped.
    """
    turns = -(-count // block)
    indices = jnp.minimum(jnp.arange(turns * -(-count // turns)), count - 1)
    found = jax.lax.map(apply, indices.reshape(turns, -1))
    return found.reshape(indices.size, *found.shape[2:])[:count]
