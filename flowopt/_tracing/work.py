"""How much arithmetic and memory a function takes, read from its jaxpr."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.extend.core

from .jaxprs import (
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


class Work(NamedTuple):
    """What one call of a function does. A `while` loop counts as one iteration.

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
