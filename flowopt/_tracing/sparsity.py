"""Which outputs of a function can depend on which entries of one input, read from its jaxpr.

The answer holds for all values of the other inputs. An operation without a rule makes each of its
outputs depend on all of its operands. For a Jacobian, give the jaxpr of a directional derivative
and ask about the direction: that is what a `custom_jvp` really computes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import scipy

from . import constants
from .jaxprs import (
    ELEMENTWISE,
    Atom,
    Equation,
    Jaxpr,
    JaxprLike,
    called_jaxpr,
    describe,
    dtype_of,
    equations,
    is_literal,
    scan_parts,
    shape_of,
    size_of,
    unwrap_jaxpr,
)
from .links import Links, find_links, number_entries
from .movement import index_operands

# A boolean matrix with a row for each entry of an array, and a column for each of the input.
# SciPy imports a subpackage when it is first used.
Pattern: TypeAlias = "scipy.sparse.csr_array"

# A loop that indexes by its counter is followed turn by turn, up to this many operations.
_MOST_UNROLLED = 200_000


class TooDense(Exception):
    """A pattern has grown past the limit. The message names the operation."""


class _Known(NamedTuple):
    """What is known of an array: its pattern if it varies with the input, or perhaps its value."""

    pattern: Pattern | None = None
    value: np.ndarray | None = None


def dependency_pattern(jaxpr: JaxprLike, known: Sequence[object], most_entries: int) -> Pattern:
    """Return the sparsity pattern of a jaxpr's only output with respect to its first input.

    `known` has the values of the other inputs, or `None` where they may be anything.
    """
    size = size_of(unwrap_jaxpr(jaxpr)[0].invars[0])
    walk = _Propagator(size, most_entries)
    (output,) = walk.propagate(jaxpr, [_Known(_identity(size)), *map(_constant, known)])
    pattern = walk.pattern_of(output, size_of(unwrap_jaxpr(jaxpr)[0].outvars[0]))
    pattern.sum_duplicates()
    return pattern


def varying_outputs(jaxpr: JaxprLike, inputs: Sequence[bool]) -> list[bool]:
    """Tell, for each output, whether any equation leads to it from the marked inputs."""
    jaxpr, _ = unwrap_jaxpr(jaxpr)
    marked = {variable for variable, mark in zip(jaxpr.invars, inputs, strict=True) if mark}

    def marks(variables: Sequence[Atom]) -> list[bool]:
        return [not is_literal(variable) and variable in marked for variable in variables]

    for equation in jaxpr.eqns:
        operands = marks(equation.invars)
        is_one = equation.primitive.name == "integer_pow" and equation.params["y"] == 0
        if (inner := called_jaxpr(equation)) is not None:
            results = varying_outputs(inner, operands)
        else:
            results = [any(operands) and not is_one or bool(equation.effects)] * len(
                equation.outvars
            )
        marked.update(v for v, mark in zip(equation.outvars, results, strict=True) if mark)
    return marks(jaxpr.outvars)


def _identity(size: int) -> Pattern:
    return scipy.sparse.eye_array(size, dtype=bool, format="csr")


def _constant(value: object) -> _Known:
    """Return a `_Known` with this value if it is a concrete number or array, or else empty."""
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array | float | int)
    if not is_array or isinstance(value, jax.core.Tracer) or not constants.is_numeric(value):
        return _Known()
    return _Known(value=np.asarray(value))


class _Propagator:
    """An abstract interpreter that carries patterns of `width` columns through jaxprs."""

    def __init__(self, width: int, most_entries: int) -> None:
        self.width, self.most_entries = width, most_entries
        self.met_unknown_index = False

    def propagate(self, jaxpr: JaxprLike, inputs: Sequence[_Known]) -> list[_Known]:
        """Return what is known of a jaxpr's outputs, given what is known of its inputs."""
        jaxpr, consts = unwrap_jaxpr(jaxpr)
        arrays = dict(zip(jaxpr.invars, inputs, strict=True))
        arrays.update(zip(jaxpr.constvars, map(_constant, consts), strict=False))

        def read(variable: Atom) -> _Known:
            if is_literal(variable):
                return _Known(value=np.asarray(variable.val, dtype_of(variable)))
            return arrays.get(variable, _Known())

        for equation in jaxpr.eqns:
            if equation.outvars or equation.effects:
                results = self.apply(equation, [read(variable) for variable in equation.invars])
                arrays.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def apply(self, equation: Equation, operands: list[_Known]) -> list[_Known]:
        """Return what is known of an equation's results, by the most precise rule for it."""
        name, values = equation.primitive.name, [operand.value for operand in operands]
        if any(isinstance(variable.aval, jax.ref.AbstractRef) for variable in equation.invars):
            raise TooDense(f"the mutable array in {describe(equation)}")
        if (inner := called_jaxpr(equation) or _equivalent_jaxpr(equation)) is not None:
            return self.propagate(inner, operands)
        if all(operand.pattern is None for operand in operands):
            is_known = all(value is not None for value in values)
            results = constants.evaluate(equation, values) if is_known else None  # type: ignore[arg-type]
            if not results:
                return [_Known()] * len(equation.outvars)
            return [_Known(value=value) for value in results]
        rules = {"cond": self.cond, "while": self.while_loop, "scan": self.scan}
        if name in rules:
            return rules[name](equation, operands)
        if name == "dot_general":
            return [self.contraction(equation, operands)]
        if name == "triangular_solve":
            systems = math.prod(shape_of(equation.invars[0])[:-2])
            return self.assume_dense(equation, operands, max(systems, 1))
        if (
            name in ELEMENTWISE
            and (union := self.elementwise_union(equation, operands)) is not None
        ):
            return [union]
        if name == "cumsum":
            shape = shape_of(equation.invars[0])
            self.check_size(math.prod(shape) * shape[equation.params["axis"]] // 2, equation)
        labels, rows = self.label_operands(equation, operands)
        if (found := find_links(equation, labels, values)) is None:
            self.met_unknown_index |= index_operands(equation) is not None
            return self.assume_dense(equation, operands)
        pairs = zip(found, equation.outvars, strict=True)
        return [_Known(self.follow_links(equation, part, size_of(v), rows)) for part, v in pairs]

    def check_size(self, entries: int, equation: Equation) -> None:
        """Raise `TooDense` if a pattern would have more entries than the limit."""
        if entries > self.most_entries:
            raise TooDense(describe(equation))

    def pattern_of(self, array: _Known, count: int) -> Pattern:
        """Return the pattern of an array of `count` entries, which is empty if it is constant."""
        if array.pattern is None:
            return scipy.sparse.csr_array((count, self.width), dtype=bool)
        return array.pattern

    def elementwise_union(self, equation: Equation, operands: list[_Known]) -> _Known | None:
        """Unite the operands' patterns, or return `None` if one is broadcast or masked."""
        patterns = {id(p): p for p, _ in operands if p is not None}.values()
        values = [value for _, value in operands if value is not None]
        masked = equation.primitive.name == "mul" and not all(map(np.all, values))
        masked |= equation.primitive.name == "select_n" and operands[0].value is not None
        if masked or any(p.shape[0] != size_of(equation.outvars[0]) for p in patterns):
            return None
        return _Known(functools.reduce(lambda a, b: a + b, patterns))

    def label_operands(
        self, equation: Equation, operands: list[_Known]
    ) -> tuple[list[np.ndarray], Pattern]:
        """Stack the operands' patterns, and label each operand's entries with their rows there.

        Return the labels and the stack. An operand that does not vary is labelled -1.
        """
        labels, start = [], 0
        for variable, (pattern, _) in zip(equation.invars, operands, strict=True):
            if pattern is None:
                labels.append(np.broadcast_to(-1, shape_of(variable)))
            else:
                labels.append(number_entries(shape_of(variable), start))
                start += pattern.shape[0]
        return labels, _stack([pattern for pattern, _ in operands if pattern is not None])

    def follow_links(self, equation: Equation, found: Links, count: int, rows: Pattern) -> Pattern:
        """Return a pattern of `count` rows, each the union of the `rows` that are linked to it.

        Each link in `found` pairs indices of the result with indices into `rows`, or with -1
        for none. Raise `TooDense` if the result could have too many entries.
        """
        pairs = [np.broadcast_arrays(*pair) for pair in found if np.max(pair[1], initial=-1) >= 0]
        if not pairs:
            return self.pattern_of(_Known(), count)
        self.check_size(sum(targets.size for targets, _ in pairs), equation)
        targets, sources = (np.concatenate([p[side].ravel() for p in pairs]) for side in (0, 1))
        targets, sources = targets[sources >= 0], sources[sources >= 0]
        entries = np.ones(len(sources), bool), (targets, sources)
        return self.product(equation, scipy.sparse.csr_array(entries, (count, rows.shape[0])), rows)

    def product(self, equation: Equation, left: Pattern, right: Pattern) -> Pattern:
        """Multiply two patterns, or raise `TooDense` if the result could be too large."""
        self.check_size(np.diff(right.indptr)[left.indices].sum(dtype=np.int64), equation)
        return left @ right

    def assume_dense(
        self, equation: Equation, operands: list[_Known], groups: int = 1
    ) -> list[_Known]:
        """Return patterns in which each output entry depends on every entry of the operands.

        With several `groups`, each array is cut into that many equal consecutive parts, and a
        part of an output depends only on the same part of each operand.
        """
        labels, rows = self.label_operands(equation, operands)
        group = number_entries((groups, 1))
        varying = [
            v for v, (pattern, _) in zip(labels, operands, strict=True) if pattern is not None
        ]
        union = self.follow_links(
            equation, [(group, v.reshape(groups, -1)) for v in varying], groups, rows
        )
        return [
            _Known(
                self.follow_links(
                    equation, [(number_entries((groups, size // groups)), group)], size, union
                )
            )
            for size in map(size_of, equation.outvars)
        ]

    def contraction(self, equation: Equation, operands: list[_Known]) -> _Known:
        """Return the pattern of a `dot_general`, in which constant zeros pass nothing on."""

        def group_axes(array: np.ndarray, side: int) -> np.ndarray:
            """Reshape an operand to the three axes (batch, free, contracted)."""
            summed, shared = (axes[side] for axes in equation.params["dimension_numbers"])
            own = [axis for axis in range(array.ndim) if axis not in (*summed, *shared)]
            sizes = [math.prod(array.shape[a] for a in axes) for axes in (shared, own, summed)]
            return array.transpose([*shared, *own, *summed]).reshape(sizes)

        labels, rows = self.label_operands(equation, operands)
        labels, parts = [group_axes(label, side) for side, label in enumerate(labels)], []
        result = number_entries((*labels[0].shape[:2], labels[1].shape[1]))
        for side in (0, 1):
            if operands[side].pattern is None:
                continue
            own, other = labels[side], operands[1 - side].value
            entries = result.swapaxes(1, 2) if side else result
            if other is None or other.all():
                sums = number_entries((*own.shape[:2], 1))
                source = self.follow_links(equation, [(sums, own)], sums.size, rows)
                found = entries, sums
            else:
                self.check_size(np.count_nonzero(other) * own.shape[1], equation)
                shared, theirs, summed = np.nonzero(group_axes(other, 1 - side))
                source, found = rows, (entries[shared, :, theirs], own[shared, :, summed])
            parts.append(self.follow_links(equation, [found], result.size, source))
        return _Known(functools.reduce(lambda a, b: a + b, parts))

    def unite(self, options: Sequence[Sequence[_Known]]) -> list[_Known]:
        """Return, for each position, the union of the patterns that the options have there."""

        def union(arrays: Sequence[_Known]) -> _Known:
            patterns = [pattern for pattern, _ in arrays if pattern is not None]
            return _Known(functools.reduce(lambda a, b: a + b, patterns) if patterns else None)

        return [union(arrays) for arrays in zip(*options, strict=True)]

    def cond(self, equation: Equation, operands: list[_Known]) -> list[_Known]:
        if operands[0].pattern is not None:
            return self.assume_dense(equation, operands)
        return self.unite([self.propagate(b, operands[1:]) for b in equation.params["branches"]])

    def while_loop(self, equation: Equation, operands: list[_Known]) -> list[_Known]:
        """Return the union of the state's patterns over any number of turns."""
        p = equation.params
        first, last = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        carry, entries = self.unite([operands[last:]]), -1
        while entries < (entries := sum(p.nnz for p, _ in carry if p is not None)):
            self.check_size(entries, equation)
            carry = self.unite(
                [carry, self.propagate(p["body_jaxpr"], operands[first:last] + carry)]
            )
        return carry

    def scan(self, equation: Equation, operands: list[_Known]) -> list[_Known]:
        """Return the patterns of a scan's results, by applying its body's pattern each turn.

        If the body reads or writes at an unknown index, the scan is unrolled instead, or is
        assumed to be dense if it is too long for that.
        """
        body, length = unwrap_jaxpr(equation.params["jaxpr"])[0], equation.params["length"]
        fixed, carried = scan_parts(equation)
        turns = range(length)[:: -1 if equation.params["reverse"] else 1]
        sizes = [
            size_of(variable) if operand.pattern is not None or 0 <= k - fixed < carried else 0
            for k, (variable, operand) in enumerate(zip(body.invars, operands, strict=True))
        ]
        inside, eye = _Propagator(sum(sizes), self.most_entries), _identity(sum(sizes))
        local = [
            _Known(eye[end - size : end]) if size else operands[k] if k < fixed else _Known()
            for k, (size, end) in enumerate(zip(sizes, np.cumsum(sizes), strict=True))
        ]
        try:
            outputs = inside.propagate(equation.params["jaxpr"], local)
        except TooDense:
            if not inside.met_unknown_index:
                raise
        if inside.met_unknown_index:
            self.met_unknown_index = True
            if length * sum(1 for _ in equations(body)) > _MOST_UNROLLED:
                return self.assume_dense(equation, operands)
            return self.unroll_scan(equation, operands, fixed, carried, turns)

        counts = [size_of(variable) for variable in body.outvars]
        rows = _stack([inside.pattern_of(*pair) for pair in zip(outputs, counts, strict=True)])
        labels, sources = self.label_operands(equation, operands)
        # What each turn takes from outside, for all turns at once; only the carry needs a loop.
        start, stop = sum(sizes[:fixed]), sum(sizes[: fixed + carried])
        outer = [np.zeros((length, 0), int)]
        outer += [np.tile(labels[k].ravel(), (length, 1)) for k in range(fixed) if sizes[k]]
        outer += [np.full((length, stop - start), -1)]
        scanned = (k for k in range(fixed + carried, len(sizes)) if sizes[k])
        outer += [labels[k].reshape(length, -1) for k in scanned]
        self.check_size(length * rows.nnz, equation)
        (targets, columns), result = rows.nonzero(), number_entries((length, rows.shape[0]))
        found = result[:, targets], np.hstack(outer)[:, columns]
        direct = self.follow_links(equation, [found], result.size, sources)
        feedback, count = rows[:, start:stop], stop - start
        first = zip(operands[fixed : fixed + carried], counts, strict=False)
        carry = _stack([self.pattern_of(_Known(), 0), *(self.pattern_of(*pair) for pair in first)])
        stacked, last = direct[result[:, count:].ravel()], result[list(turns[-1:]), :count].ravel()
        is_kept = feedback[:count].diagonal()
        if length and feedback.nnz == is_kept.sum():
            # The state only accumulates sums, so the turns need not be followed one by one.
            sums = np.flatnonzero(is_kept)
            own = [(np.arange(count), last), (sums, result[:, sums]), (sums, result.size + sums)]
            carry = self.follow_links(equation, own, count, _stack([direct, carry]))
        elif length:
            parts, entries = {}, 0
            for turn in turns:
                new = direct[turn * rows.shape[0] : (turn + 1) * rows.shape[0]] + feedback @ carry
                carry, parts[turn] = new[:count], new[count:]
                self.check_size((entries := entries + parts[turn].nnz) + carry.nnz, equation)
            stacked = _stack([parts[turn] for turn in range(length)])
        spans = [slice(end - n, end) for n, end in zip(counts, np.cumsum(counts), strict=True)]
        places = np.hstack([result[:, :count], number_entries((length, rows.shape[0] - count))])
        return [
            _Known(carry[span] if k < carried else stacked[places[:, span].ravel()])
            for k, span in enumerate(spans)
        ]

    def unroll_scan(
        self, equation: Equation, operands: list[_Known], fixed: int, carried: int, turns: range
    ) -> list[_Known]:
        """Follow a scan turn by turn, so that indices computed from its counter are known."""

        def row(array: _Known, turn: int) -> _Known:
            if array.pattern is None:
                return _Known(value=None if array.value is None else array.value[turn, ...])
            count = array.pattern.shape[0] // len(turns)
            return _Known(array.pattern[turn * count : (turn + 1) * count])

        carry, stacks = operands[fixed : fixed + carried], {}
        for turn in turns:
            rows = [row(array, turn) for array in operands[fixed + carried :]]
            results = self.propagate(equation.params["jaxpr"], operands[:fixed] + carry + rows)
            carry, stacks[turn] = results[:carried], results[carried:]
        return carry + [
            _Known(
                _stack([self.pattern_of(stacks[t][k], size // len(turns)) for t in sorted(turns)])
            )
            for k, size in enumerate(map(size_of, equation.outvars[carried:]))
        ]


def _stack(patterns: list[Pattern]) -> Pattern:
    return patterns[0] if len(patterns) == 1 else scipy.sparse.vstack(patterns, format="csr")


def _equivalent_jaxpr(equation: Equation) -> Jaxpr | None:
    """Return a jaxpr that does the work of a sparse product or a linear solve, or else `None`."""
    name, p = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        lengths = p["const_lengths"]
        start = lengths.matvec + lengths.vecmat

        def work(*operands: jax.Array) -> Any:
            taken = *operands[start : start + lengths.solve], *operands[sum(lengths) :]
            return jax.extend.core.jaxpr_as_fun(p["jaxprs"].solve)(*taken)

    elif name in ("bcoo_dot_general", "bcsr_dot_general") and _is_plain_product(equation):
        ((summed,), (other,)), _ = p["dimension_numbers"]

        def work(*operands: jax.Array) -> Any:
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
    inputs = (jax.ShapeDtypeStruct(shape_of(v), dtype_of(v)) for v in equation.invars)
    return jax.make_jaxpr(work)(*inputs)


def _is_plain_product(equation: Equation) -> bool:
    """Tell whether a product sums over one axis of a sparse matrix with no dense or batch axes."""
    (summed, _), (shared, _) = equation.params["dimension_numbers"]
    is_matrix = len(equation.params["lhs_spinfo"].shape) == 2
    return is_matrix and len(shape_of(equation.invars[0])) == len(summed) == 1 and not shared
