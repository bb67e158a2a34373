"""Which outputs of a function can depend on which entries of one input, read from its jaxpr.

The answer holds for all values of the other inputs. An operation without a rule makes each of its
outputs depend on all of its operands. For a Jacobian, give the jaxpr of a directional derivative
and ask about the direction: that is what a `custom_jvp` really computes.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from . import constants
from .jaxprs import (
    ELEMENTWISE,
    called,
    describe,
    equations,
    is_literal,
    opened,
    scan_parts,
    shape_of,
    size_of,
)
from .links import Links, links, numbered
from .movement import index_operands

# A boolean matrix with a row for each entry of an array, and a column for each of the input.
Pattern = Any

# A loop that indexes by its counter is followed turn by turn, up to this many operations.
_MOST_UNROLLED = 200_000


class TooDense(Exception):
    """A pattern has grown past the limit. The message names the operation."""


class _Array(NamedTuple):
    """What is known of an array: how it varies with the input, or else perhaps its value."""

    pattern: Pattern | None = None
    value: np.ndarray | None = None


def dependencies(jaxpr: Any, known: Sequence[Any], most_entries: int) -> Pattern:
    """The pattern of the one output in the first input.

    `known` has the values of the other inputs, or `None` where they may be anything.
    """
    size = size_of(opened(jaxpr)[0].invars[0])
    walk = _Walk(size, most_entries)
    (output,) = walk.through(jaxpr, [_Array(_identity(size)), *map(_constant, known)])
    pattern = walk.rows(output, size_of(opened(jaxpr)[0].outvars[0]))
    pattern.sum_duplicates()
    return pattern


def varies(jaxpr: Any, inputs: Sequence[bool]) -> list[bool]:
    """For each output, whether any operation leads to it from the marked inputs."""
    jaxpr, _ = opened(jaxpr)
    marked = {variable for variable, mark in zip(jaxpr.invars, inputs, strict=True) if mark}

    def marks(variables: Any) -> list[bool]:
        return [not is_literal(variable) and variable in marked for variable in variables]

    for equation in jaxpr.eqns:
        operands = marks(equation.invars)
        is_one = equation.primitive.name == "integer_pow" and equation.params["y"] == 0
        if (inner := called(equation)) is not None:
            results = varies(inner, operands)
        else:
            results = [any(operands) and not is_one or bool(equation.effects)] * len(
                equation.outvars
            )
        marked.update(v for v, mark in zip(equation.outvars, results, strict=True) if mark)
    return marks(jaxpr.outvars)


def _identity(size: int) -> Pattern:
    return scipy.sparse.eye_array(size, dtype=bool, format="csr")


def _constant(value: Any) -> _Array:
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array | float | int)
    if not is_array or isinstance(value, jax.core.Tracer) or not constants.is_numeric(value):
        return _Array()
    return _Array(value=np.asarray(value))


class _Walk:
    """Carries patterns of `width` columns through jaxprs."""

    def __init__(self, width: int, most_entries: int) -> None:
        self.width, self.most_entries = width, most_entries
        self.met_unknown_index = False

    def through(self, jaxpr: Any, inputs: Sequence[_Array]) -> list[_Array]:
        jaxpr, consts = opened(jaxpr)
        arrays = dict(zip(jaxpr.invars, inputs, strict=True))
        arrays.update(zip(jaxpr.constvars, map(_constant, consts), strict=False))

        def read(variable: Any) -> _Array:
            if is_literal(variable):
                return _Array(value=np.asarray(variable.val, variable.aval.dtype))
            return arrays.get(variable, _Array())

        for equation in jaxpr.eqns:
            if equation.outvars or equation.effects:
                results = self.apply(equation, [read(variable) for variable in equation.invars])
                arrays.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def apply(self, equation: Any, operands: list[_Array]) -> list[_Array]:
        name, values = equation.primitive.name, [operand.value for operand in operands]
        if any(isinstance(variable.aval, jax.ref.AbstractRef) for variable in equation.invars):
            raise TooDense(f"the mutable array in {describe(equation)}")
        if (inner := called(equation) or _spelled_out(equation)) is not None:
            return self.through(inner, operands)
        if all(operand.pattern is None for operand in operands):
            is_known = all(value is not None for value in values)
            results = constants.evaluate(equation, values) if is_known else None  # type: ignore[arg-type]
            return [_Array(value=value) for value in results or [None] * len(equation.outvars)]
        rules = {"cond": self.cond, "while": self.loop, "scan": self.scan}
        if name in rules:
            return rules[name](equation, operands)
        if name == "dot_general":
            return [self.contraction(equation, operands)]
        if name == "triangular_solve":
            systems = math.prod(shape_of(equation.invars[0])[:-2])
            return self.together(equation, operands, max(systems, 1))
        if name in ELEMENTWISE and (union := self.overlay(equation, operands)) is not None:
            return [union]
        if name == "cumsum":
            shape = shape_of(equation.invars[0])
            self.admit(math.prod(shape) * shape[equation.params["axis"]] // 2, equation)
        labels, rows = self.labelled(equation, operands)
        if (found := links(equation, labels, values)) is None:
            self.met_unknown_index |= index_operands(equation) is not None
            return self.together(equation, operands)
        pairs = zip(found, equation.outvars, strict=True)
        return [_Array(self.follow(equation, part, size_of(v), rows)) for part, v in pairs]

    def admit(self, entries: Any, equation: Any) -> None:
        if entries > self.most_entries:
            raise TooDense(describe(equation))

    def rows(self, array: _Array, count: int) -> Pattern:
        if array.pattern is None:
            return scipy.sparse.csr_array((count, self.width), dtype=bool)
        return array.pattern

    def overlay(self, equation: Any, operands: list[_Array]) -> _Array | None:
        """An elementwise result, quickly, where nothing is broadcast or masked."""
        patterns = {id(p): p for p, _ in operands if p is not None}.values()
        values = [value for _, value in operands if value is not None]
        masked = equation.primitive.name == "mul" and not all(map(np.all, values))
        masked |= equation.primitive.name == "select_n" and operands[0].value is not None
        if masked or any(p.shape[0] != size_of(equation.outvars[0]) for p in patterns):
            return None
        return _Array(functools.reduce(lambda a, b: a + b, patterns))

    def labelled(self, equation: Any, operands: list[_Array]) -> tuple[list[np.ndarray], Pattern]:
        """The operands' labels, and the rows that they number."""
        labels, start = [], 0
        for variable, (pattern, _) in zip(equation.invars, operands, strict=True):
            if pattern is None:
                labels.append(np.broadcast_to(-1, shape_of(variable)))
            else:
                labels.append(numbered(shape_of(variable), start))
                start += pattern.shape[0]
        return labels, _stacked([pattern for pattern, _ in operands if pattern is not None])

    def follow(self, equation: Any, found: Links, count: int, rows: Pattern) -> Pattern:
        """`count` rows, each the union of the `rows` that are linked to it."""
        pairs = [np.broadcast_arrays(*pair) for pair in found if np.max(pair[1], initial=-1) >= 0]
        if not pairs:
            return self.rows(_Array(), count)
        self.admit(sum(targets.size for targets, _ in pairs), equation)
        targets, sources = (np.concatenate([p[side].ravel() for p in pairs]) for side in (0, 1))
        targets, sources = targets[sources >= 0], sources[sources >= 0]
        entries = np.ones(len(sources), bool), (targets, sources)
        return self.product(equation, scipy.sparse.csr_array(entries, (count, rows.shape[0])), rows)

    def product(self, equation: Any, left: Pattern, right: Pattern) -> Pattern:
        self.admit(np.diff(right.indptr)[left.indices].sum(dtype=np.int64), equation)
        return left @ right

    def together(self, equation: Any, operands: list[_Array], groups: int = 1) -> list[_Array]:
        """Each output depends on all the operands, within each of a number of leading groups."""
        labels, rows = self.labelled(equation, operands)
        group = numbered((groups, 1))
        varying = [
            v for v, (pattern, _) in zip(labels, operands, strict=True) if pattern is not None
        ]
        union = self.follow(
            equation, [(group, v.reshape(groups, -1)) for v in varying], groups, rows
        )
        return [
            _Array(
                self.follow(equation, [(numbered((groups, size // groups)), group)], size, union)
            )
            for size in map(size_of, equation.outvars)
        ]

    def contraction(self, equation: Any, operands: list[_Array]) -> _Array:
        def arranged(array: np.ndarray, side: int) -> np.ndarray:
            """With the axes (shared, own, summed)."""
            summed, shared = (axes[side] for axes in equation.params["dimension_numbers"])
            own = [axis for axis in range(array.ndim) if axis not in (*summed, *shared)]
            sizes = [math.prod(array.shape[a] for a in axes) for axes in (shared, own, summed)]
            return array.transpose([*shared, *own, *summed]).reshape(sizes)

        labels, rows = self.labelled(equation, operands)
        labels, parts = [arranged(label, side) for side, label in enumerate(labels)], []
        result = numbered((*labels[0].shape[:2], labels[1].shape[1]))
        for side in (0, 1):
            if operands[side].pattern is None:
                continue
            own, other = labels[side], operands[1 - side].value
            entries = result.swapaxes(1, 2) if side else result
            if other is None or other.all():
                sums = numbered((*own.shape[:2], 1))
                source = self.follow(equation, [(sums, own)], sums.size, rows)
                found = entries, sums
            else:
                self.admit(np.count_nonzero(other) * own.shape[1], equation)
                shared, theirs, summed = np.nonzero(arranged(other, 1 - side))
                source, found = rows, (entries[shared, :, theirs], own[shared, :, summed])
            parts.append(self.follow(equation, [found], result.size, source))
        return _Array(functools.reduce(lambda a, b: a + b, parts))

    def unite(self, options: Sequence[Sequence[_Array]]) -> list[_Array]:
        def union(arrays: Sequence[_Array]) -> _Array:
            patterns = [pattern for pattern, _ in arrays if pattern is not None]
            return _Array(functools.reduce(lambda a, b: a + b, patterns) if patterns else None)

        return [union(arrays) for arrays in zip(*options, strict=True)]

    def cond(self, equation: Any, operands: list[_Array]) -> list[_Array]:
        if operands[0].pattern is not None:
            return self.together(equation, operands)
        return self.unite([self.through(b, operands[1:]) for b in equation.params["branches"]])

    def loop(self, equation: Any, operands: list[_Array]) -> list[_Array]:
        """The union over any number of turns."""
        p = equation.params
        first, last = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        carry, entries = self.unite([operands[last:]]), -1
        while entries < (entries := sum(p.nnz for p, _ in carry if p is not None)):
            self.admit(entries, equation)
            carry = self.unite([carry, self.through(p["body_jaxpr"], operands[first:last] + carry)])
        return carry

    def scan(self, equation: Any, operands: list[_Array]) -> list[_Array]:
        """Work out the body's own pattern once, and apply it turn by turn."""
        body, length = opened(equation.params["jaxpr"])[0], equation.params["length"]
        fixed, carried = scan_parts(equation)
        turns = range(length)[:: -1 if equation.params["reverse"] else 1]
        sizes = [
            size_of(variable) if operand.pattern is not None or 0 <= k - fixed < carried else 0
            for k, (variable, operand) in enumerate(zip(body.invars, operands, strict=True))
        ]
        inside, eye = _Walk(sum(sizes), self.most_entries), _identity(sum(sizes))
        local = [
            _Array(eye[end - size : end]) if size else operands[k] if k < fixed else _Array()
            for k, (size, end) in enumerate(zip(sizes, np.cumsum(sizes), strict=True))
        ]
        try:
            outputs = inside.through(equation.params["jaxpr"], local)
        except TooDense:
            if not inside.met_unknown_index:
                raise
        if inside.met_unknown_index:
            self.met_unknown_index = True
            if length * sum(1 for _ in equations(body)) > _MOST_UNROLLED:
                return self.together(equation, operands)
            return self.unrolled(equation, operands, fixed, carried, turns)

        counts = [size_of(variable) for variable in body.outvars]
        rows = _stacked([inside.rows(*pair) for pair in zip(outputs, counts, strict=True)])
        labels, sources = self.labelled(equation, operands)
        # What each turn takes from outside, for all turns at once; only the carry needs a loop.
        start, stop = sum(sizes[:fixed]), sum(sizes[: fixed + carried])
        outer = [np.zeros((length, 0), int)]
        outer += [np.tile(labels[k].ravel(), (length, 1)) for k in range(fixed) if sizes[k]]
        outer += [np.full((length, stop - start), -1)]
        scanned = (k for k in range(fixed + carried, len(sizes)) if sizes[k])
        outer += [labels[k].reshape(length, -1) for k in scanned]
        self.admit(length * rows.nnz, equation)
        (targets, columns), result = rows.nonzero(), numbered((length, rows.shape[0]))
        found = result[:, targets], np.hstack(outer)[:, columns]
        direct = self.follow(equation, [found], result.size, sources)
        feedback, count = rows[:, start:stop], stop - start
        first = zip(operands[fixed : fixed + carried], counts, strict=False)
        carry = _stacked([self.rows(_Array(), 0), *(self.rows(*pair) for pair in first)])
        stacked, last = direct[result[:, count:].ravel()], result[list(turns[-1:]), :count].ravel()
        is_kept = feedback[:count].diagonal()
        if length and feedback.nnz == is_kept.sum():
            # The state only gathers sums, so the turns need not be followed one by one.
            sums = np.flatnonzero(is_kept)
            own = [(np.arange(count), last), (sums, result[:, sums]), (sums, result.size + sums)]
            carry = self.follow(equation, own, count, _stacked([direct, carry]))
        elif length:
            parts, entries = {}, 0
            for turn in turns:
                new = direct[turn * rows.shape[0] : (turn + 1) * rows.shape[0]] + feedback @ carry
                carry, parts[turn] = new[:count], new[count:]
                self.admit((entries := entries + parts[turn].nnz) + carry.nnz, equation)
            stacked = _stacked([parts[turn] for turn in range(length)])
        spans = [slice(end - n, end) for n, end in zip(counts, np.cumsum(counts), strict=True)]
        places = np.hstack([result[:, :count], numbered((length, rows.shape[0] - count))])
        return [
            _Array(carry[span] if k < carried else stacked[places[:, span].ravel()])
            for k, span in enumerate(spans)
        ]

    def unrolled(
        self, equation: Any, operands: list[_Array], fixed: int, carried: int, turns: range
    ) -> list[_Array]:
        def row(array: _Array, turn: int) -> _Array:
            if array.pattern is None:
                return _Array(value=None if array.value is None else array.value[turn, ...])
            count = array.pattern.shape[0] // len(turns)
            return _Array(array.pattern[turn * count : (turn + 1) * count])

        carry, stacks = operands[fixed : fixed + carried], {}
        for turn in turns:
            rows = [row(array, turn) for array in operands[fixed + carried :]]
            results = self.through(equation.params["jaxpr"], operands[:fixed] + carry + rows)
            carry, stacks[turn] = results[:carried], results[carried:]
        return carry + [
            _Array(_stacked([self.rows(stacks[t][k], size // len(turns)) for t in sorted(turns)]))
            for k, size in enumerate(map(size_of, equation.outvars[carried:]))
        ]


def _stacked(patterns: list[Pattern]) -> Pattern:
    return patterns[0] if len(patterns) == 1 else scipy.sparse.vstack(patterns, format="csr")


def _spelled_out(equation: Any) -> Any:
    """A jaxpr that does the work of a sparse product or of a linear solve, or else `None`."""
    name, p = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        lengths = p["const_lengths"]
        start = lengths.matvec + lengths.vecmat

        def work(*operands: Any) -> Any:
            taken = *operands[start : start + lengths.solve], *operands[sum(lengths) :]
            return jax.extend.core.jaxpr_as_fun(p["jaxprs"].solve)(*taken)

    elif name in ("bcoo_dot_general", "bcsr_dot_general") and _is_plain_product(equation):
        ((summed,), (other,)), _ = p["dimension_numbers"]

        def work(*operands: Any) -> Any:
            data, index, *starts, dense = operands
            if starts:
                rows = jnp.searchsorted(starts[0], jnp.arange(data.size), side="right") - 1
                index = jnp.stack([rows, index], axis=1)
            taken = (
                jnp.moveaxis(dense, other, 0).at[index[:, summed]].get(mode="fill", fill_value=0)
            )
            terms = taken * jnp.expand_dims(data, range(1, taken.ndim))
            return jax.ops.segment_sum(
                terms, index[:, 1 - summed], shape_of(equation.outvars[0])[0]
            )

    else:
        return None
    inputs = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars)
    return jax.make_jaxpr(work)(*inputs)


def _is_plain_product(equation: Any) -> bool:
    """Whether it sums over one axis of a sparse matrix that has no dense or batch axes."""
    (summed, _), (shared, _) = equation.params["dimension_numbers"]
    is_matrix = len(equation.params["lhs_spinfo"].shape) == 2
    return is_matrix and len(shape_of(equation.invars[0])) == len(summed) == 1 and not shared
