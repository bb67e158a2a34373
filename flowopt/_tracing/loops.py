"""Moving a loop's indexing out of it.

A loop that reads or writes an array at its counter has, in reverse mode, the whole array in its
state. That hides its sparsity, and makes each iteration cost as much as the array is long. So the
reads become one gather before the loop, and the writes one scatter after it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .interpreter import Function, bind, interpret, rewrite_recursively
from .jaxprs import (
    Atom,
    Equation,
    Jaxpr,
    Var,
    dtype_of,
    is_literal,
    primitive_names,
    scan_parts,
    shape_of,
    size_of,
    unwrap_jaxpr,
)

# What is gathered for all the iterations holds at most this many numbers.
_MOST_ENTRIES = 2**24
_WRITES = ("dynamic_update_slice", "scatter", "scatter-add")


def hoist_indexing(jaxpr: Jaxpr) -> Jaxpr:
    """Return the same function, with indexing moved out of its `scan`s and `fori_loop`s."""
    found = primitive_names(unwrap_jaxpr(jaxpr)[0])
    if "scan" not in found or found.isdisjoint(("dynamic_slice", "gather", *_WRITES)):
        return jaxpr
    return rewrite_recursively(jaxpr, _hoist_flat)


def _hoist_flat(flat: Jaxpr) -> Function | None:
    """Return the new form of a jaxpr whose calls are inlined, or `None` if no scan gains."""
    scans = (
        equation for equation in unwrap_jaxpr(flat)[0].eqns if equation.primitive.name == "scan"
    )
    loops = {id(scan): loop for scan in scans if (loop := _HoistedScan(scan)).is_worthwhile}

    def rule(equation: Equation, operands: list[Array]) -> list[Array] | None:
        return loops[id(equation)].run(operands) if id(equation) in loops else None

    return (lambda *inputs: interpret(flat, inputs, rule)) if loops else None


class _HoistedScan:
    """A scan, and the reads and writes that can be moved out of it.

    Attributes:
        strides: For each counter in the state, by its place there, what an iteration adds to it.
        early: The equations that run before the loop, for all the iterations at once.
        gathered: Those of their results that differ between iterations.
        writes: For each array in the state that is only written to, the equation that does it.
        is_worthwhile: Whether anything can be moved out, within the limit on memory.
    """

    def __init__(self, scan: Equation) -> None:
        self.scan, (self.body, self.consts) = scan, unwrap_jaxpr(scan.params["jaxpr"])
        self.fixed, self.carried = scan_parts(scan)
        body, self.length = self.body, scan.params["length"]
        self.state = body.invars[self.fixed : self.fixed + self.carried]
        makers = {v: equation for equation in body.eqns for v in equation.outvars}
        last: list[Any] = [
            None if is_literal(v) else makers.get(v) for v in body.outvars[: self.carried]
        ]
        pairs = list(enumerate(zip(self.state, last, strict=True)))
        self.strides = {k: step for k, pair in pairs if (step := _stride(*pair)) is not None}
        uses = [v for equation in body.eqns for v in equation.invars] + list(body.outvars)
        self.writes = {
            k: write
            for k, (array, write) in pairs
            if _writes_one_row(array, write)
            and all(sum(use is v for use in uses) == 1 for v in (array, write.outvars[0]))
        }
        self.early, self.gathered = self._find_hoistable()
        moved = [v for equation in self.early for v in equation.outvars]
        moved += [v for write in self.writes.values() for v in write.invars[1:]]
        fits = 0 < self.length * sum(map(size_of, moved)) <= _MOST_ENTRIES
        self.is_worthwhile = fits and not scan.effects

    def _find_hoistable(self) -> tuple[list[Equation], list[Var]]:
        """Return the equations to hoist out of the loop, and their results that vary by iteration.

        They compute the reads of fixed arrays, and the indices of writes, that depend on nothing in
        the state but its counters.
        """
        unknown = {v for k, v in enumerate(self.state) if k not in self.strides}
        turning = set(self.body.invars[self.fixed :])
        reads = set()
        for equation in self.body.eqns:
            operands = [v for v in equation.invars if not is_literal(v)]
            for marked in (unknown, turning):
                marked.update(() if marked.isdisjoint(operands) else equation.outvars)
            if equation.primitive.name in ("dynamic_slice", "gather"):
                source, result = equation.invars[0], equation.outvars[0]
                if result in turning - unknown and (is_literal(source) or source not in turning):
                    reads.add(result)
        indices = (_index_operand(write) for write in self.writes.values())
        reads.update(v for v in indices if not is_literal(v) and v in turning - unknown)
        early = []
        for equation in reversed(self.body.eqns):
            if not reads.isdisjoint(equation.outvars):
                early.append(equation)
                reads.update(v for v in equation.invars if not is_literal(v))
        return early[::-1], [v for equation in early for v in equation.outvars if v in turning]

    def run(self, operands: list[Array]) -> list[Array]:
        """Return the scan's results, by gathers, a scan of what is left, and scatters."""
        body, fixed, p = self.body, self.fixed, self.scan.params
        first, rows = operands[fixed : fixed + self.carried], operands[fixed + self.carried :]
        shared = [*self.consts, *operands[:fixed]]
        given = dict(zip([*body.constvars, *body.invars], shared, strict=False))
        inputs, iterations = body.invars[fixed + self.carried :], np.arange(self.length)
        iterations = iterations[::-1] if p["reverse"] else iterations

        def before(counters: dict[int, Array], row: list[Array]) -> list[Array]:
            values = given | dict(zip(inputs, row, strict=True))
            values |= {self.state[k]: counter for k, counter in counters.items()}
            return [*map(_evaluate(self.early, values), self.gathered)]

        counters = {
            k: first[k] + (stride * iterations).astype(dtype_of(self.state[k]))
            for k, stride in self.strides.items()
        }
        gathered = jax.vmap(before, axis_size=self.length)(counters, rows)
        skipped = {id(write) for write in self.writes.values()}
        rest = [
            equation
            for equation in body.eqns
            if id(equation) not in skipped and not set(equation.outvars) & set(self.gathered)
        ]
        kept = [k for k in range(self.carried) if k not in self.writes]

        def iterate(state: list[Array], row: list[Array]) -> tuple[list[Array], Any]:
            values = given | dict(zip([*inputs, *self.gathered], row, strict=True))
            read = _evaluate(rest, values | {self.state[k]: state[kept.index(k)] for k in kept})
            written = {
                k: [read(_index_operand(w)), read(_update_operand(w))]
                for k, w in self.writes.items()
            }
            stacked = [*map(read, body.outvars[self.carried :])]
            return [read(body.outvars[k]) for k in kept], (stacked, written)

        state, (stacked, written) = lax.scan(
            iterate, [first[k] for k in kept], [*rows, *gathered], self.length, p["reverse"]
        )
        ends = dict(zip(kept, state, strict=True))
        # An index that has passed through the loop would no longer be known as a constant.
        known = {id(v): values for v, values in zip(self.gathered, gathered, strict=True)}
        for k, write in self.writes.items():
            index, updates = known.get(id(_index_operand(write)), written[k][0]), written[k][1]
            ends[k] = _scatter_rows(write, first[k], index.ravel(), updates, iterations)
        return [*(ends[k] for k in range(self.carried)), *stacked]


def _evaluate(equations: list[Equation], values: dict[Var, Array]) -> Callable[[Atom], Array]:
    """Add the results of some equations to `values`, and return a function that looks one up."""

    def read(variable: Atom) -> Array:
        return variable.val if is_literal(variable) else values[variable]

    for equation in equations:
        results = bind(equation, [*map(read, equation.invars)])
        values.update(zip(equation.outvars, results, strict=True))
    return read


def _stride(counter: Var, update: Equation | None) -> int | None:
    """Return the constant that `update` adds to an integer counter, or `None` if none."""
    if update is None or update.primitive.name != "add" or shape_of(counter):
        return None
    before, step = update.invars
    if before is counter and is_literal(step) and dtype_of(counter).kind == "i":
        return int(step.val)
    return None


def _writes_one_row(array: Var, write: Equation | None) -> bool:
    """Tell whether an equation sets, or adds to, one whole row of the array."""
    if write is None or write.primitive.name not in _WRITES or write.invars[0] is not array:
        return False
    shape = shape_of(array)
    if write.primitive.name == "dynamic_update_slice":
        return bool(shape) and shape_of(write.invars[1]) == (1, *shape[1:])
    numbers, (_, index, row) = write.params["dimension_numbers"], write.invars
    is_one = tuple(numbers.scatter_dims_to_operand_dims) == (0,) and shape_of(index) == (1,)
    return is_one and not numbers.operand_batching_dims and shape_of(row) == shape[1:]


def _index_operand(write: Equation) -> Atom:
    return write.invars[2 if write.primitive.name == "dynamic_update_slice" else 1]


def _update_operand(write: Equation) -> Atom:
    return write.invars[1 if write.primitive.name == "dynamic_update_slice" else 2]


def _scatter_rows(
    write: Equation, array: Array, index: Array, rows: Array, iterations: np.ndarray
) -> Array:
    """Apply at once the writes of one row that a scan's iterations would have made to an array.

    Additions accumulate. If several iterations set the same row, the one that ran last wins.
    """
    is_slice, count = write.primitive.name == "dynamic_update_slice", len(array)
    rows = rows.reshape(len(iterations), *array.shape[1:])
    if is_slice or write.params["mode"] == lax.GatherScatterMode.CLIP:
        index = jnp.minimum(jnp.maximum(index, 0), count - 1)
    index = jnp.where(index < 0, count, index)
    if write.primitive.name == "scatter-add":
        return jnp.asarray(array).at[index].add(rows, mode="drop")
    latest = jnp.full(count, -1).at[index].max(iterations, mode="drop")
    is_written = jnp.expand_dims(latest >= 0, range(1, array.ndim))
    return jnp.where(is_written, rows[jnp.asarray(iterations)[latest]], array)
