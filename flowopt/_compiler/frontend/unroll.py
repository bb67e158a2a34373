"""Unrolling a jaxpr into a scalar program, in which each branch and loop runs under a mask."""

import collections
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._tracing.jaxprs import (
    Atom,
    Equation,
    Jaxpr,
    JaxprLike,
    OpenJaxpr,
    called_jaxpr,
    scan_parts,
    shape_of,
    size_of,
    unwrap_jaxpr,
)
from ..cache import Infinities
from ..ir import Block, Builder, Guarded, Scalar, Unsupported
from ..operations import BOOL
from ..schedule import ScalarProgram, entries
from ..table import makes_table, table_shapes
from ..verifier import verify
from .arrays import array_rule
from .elementwise import constants, each_entry, is_at
from .tables import Tables, Version
from .translator import Rule, Translator, Used, plain_dtype, split_list, with_gaps

Arrays = list[np.ndarray]

_COUNTER = np.dtype(np.int32)
# A program with an array of more entries would soon prove too long.
_LARGEST_ARRAY = 25_000


def scalar_program(
    jaxpr: Jaxpr,
    max_operations: int,
    infinities: Infinities = (),
    finds_loop_constants: bool = True,
    hoists_invariants: bool = True,
    is_masked: bool = True,
) -> ScalarProgram:
    """Build and verify a jaxpr's scalar program. Raise `Unsupported` if it has none.

    Args:
        jaxpr: The program of one instance.
        max_operations: The most operations that it may have.
        infinities: Entries of the inputs that are taken to be infinite.
        finds_loop_constants: Whether to look for entries of a loop's state that never change. That
            takes two or three passes over the loop.
        hoists_invariants: Whether what depends on the inputs alone is moved out of loops.
        is_masked: Whether instances share their branches and loops, as lanes do. Otherwise a region
            runs only for the instances whose mask holds, and its assignments need no mask.
    """
    build, inner = Builder(max_operations), unwrap_jaxpr(jaxpr)[0]
    unroller = _Unroller(inner, build, finds_loop_constants, is_masked)

    def variables(like: Atom, is_invariant: bool = False) -> np.ndarray:
        dtype = unroller.dtype_of(like)
        made = [build.variable(dtype, is_invariant) for _ in range(size_of(like))]
        return np.array(made, object).reshape(shape_of(like))

    inputs = [variables(v, hoists_invariants) for v in inner.invars]
    given = [array.copy() for array in inputs]
    for k, entry, value in infinities:
        given[k].flat[entry] = build.constant(value, given[k].flat[entry].dtype)
    results = unroller.translate(jaxpr, given)
    tables = {k: unroller.tables.table_of(v) for k, v in enumerate(results) if type(v) is Version}
    outputs = [results[k] if k in tables else variables(v) for k, v in enumerate(inner.outvars)]
    build.assign(list(zip(entries(outputs), entries(results), strict=True)))
    verify(program := ScalarProgram(build.block, inputs, outputs, tables))
    return program


class _Unroller(Translator[np.ndarray]):
    """A translator whose values are NumPy arrays with a scalar for each entry, or tables."""

    def __init__(
        self, whole: OpenJaxpr, build: Builder, finds_loop_constants: bool, is_masked: bool
    ) -> None:
        super().__init__()
        self.build, self.tables, self._whole = build, Tables(build), whole
        self._finds_loop_constants, self._is_masked = finds_loop_constants, is_masked
        # For each loop's equation, the entries of its state that have been seen to change.
        self._changing: dict[Equation, set[int]] = collections.defaultdict(set)

    def constant(self, values: ArrayLike, dtype: np.dtype) -> np.ndarray:
        return constants(self.build, values, dtype)

    def scalar(self, value: np.ndarray) -> Scalar:
        return value.item()

    def as_value(self, result: Any) -> np.ndarray:
        return np.asanyarray(result, object)

    def has_type(self, value: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> bool:
        if type(value) is Version:
            return (value.table.shape, value.table.dtype) == (shape, dtype)
        # Of the large arrays with a table's shape, only the mask of a `select_n` can be of use.
        if value.size > _LARGEST_ARRAY and any(value.strides):
            raise Unsupported("it holds a large array")
        return value.shape == shape and (not value.size or value.item(0).dtype == dtype)

    def dtype_of(self, variable: Atom) -> np.dtype:
        if size_of(variable) > _LARGEST_ARRAY and shape_of(variable) not in self._table_shapes:
            raise Unsupported("it holds a large array")
        return plain_dtype(variable)

    def rule(self, equation: Equation, used: Used) -> Rule:
        if makes_table(equation):
            return functools.partial(self.tables.make, equation)
        return super().rule(equation, used)

    def primitive_rule(self, equation: Equation) -> Rule:
        on_scalars = array_rule(self.build, equation)
        if all(len(shape_of(variable)) != 2 for variable in equation.invars):
            return on_scalars
        return lambda *arrays: (
            self.tables.apply(equation, arrays)
            if Version in map(type, arrays)
            else on_scalars(*arrays)
        )

    def branch(
        self, branches: Sequence[Jaxpr], index: Scalar, operands: Sequence[np.ndarray], used: Used
    ) -> Sequence[np.ndarray | None]:
        """Translate each branch under a mask of its own, and merge their results in variables."""
        build = self.build
        outer, taken, true = build.block, [], constants(build, True, BOOL)
        before, ends, cases = self.tables.newest, [], []
        for position, jaxpr in enumerate(branches):
            self.tables.newest = dict(before)
            chosen = is_at(build, index, position, len(branches))
            block = Block(self._and_block_mask(chosen), outer)
            with build.within(block):
                # Within a branch its condition is known.
                given = [true if not a.ndim and a[()] is chosen else a for a in operands]
                results = list(itertools.compress(self.translate(jaxpr, given, used), used))
            taken.append((block, entries(results)))
            ends.append(self.tables.newest)
            cases.append(results)
        results = self.tables.merge(before, ends, cases)
        # What all the branches agree on needs no variable.
        merged = [
            first if all(other is first for other in others) else build.variable(first.dtype)
            for first, *others in zip(*(values for _, values in taken), strict=True)
        ]
        for position, (block, values) in enumerate(taken):
            pairs = [pair for pair in zip(merged, values, strict=True) if pair[0] is not pair[1]]
            if not position and not unwrap_jaxpr(branches[0])[0].eqns:
                build.assign(pairs)
                continue
            with build.within(block):
                needs_mask = position and self._is_masked
                build.assign(
                    [self._masked_assignment(*pair) for pair in pairs] if needs_mask else pairs
                )
            outer.statements.append(Guarded(block.mask, block, repeats=False))
        return with_gaps(_shape_like(merged, results), used)

    def while_loop(self, equation: Equation, used: Used, *operands: np.ndarray) -> Arrays:
        p, apply = equation.params, self.build.apply
        tested, fixed, start = split_list(operands, p["cond_nconsts"], p["body_nconsts"])

        def holds(state: Arrays) -> np.ndarray:
            return self.translate(p["cond_jaxpr"], tested + state)[0]

        def iterate(state: Arrays) -> Arrays:
            after = self.translate(p["body_jaxpr"], fixed + state)
            if not shape_of(unwrap_jaxpr(p["cond_jaxpr"])[0].outvars[0]):
                return after
            if Version in map(type, state):
                raise Unsupported("it maps a loop that holds a table")
            # Under `vmap` each part of the state has a condition of its own.
            choose, goes_on = functools.partial(apply, "select"), holds(state)
            pairs = zip(after, state, strict=True)
            return [each_entry(choose, goes_on.T, new.T, old.T).T for new, old in pairs]

        def unfinished(state: Arrays) -> Scalar:
            return functools.reduce(functools.partial(apply, "or"), holds(state).flat)

        return self._loop(equation, unfinished, iterate, start, used)

    def scan(self, equation: Equation, *operands: np.ndarray) -> Arrays:
        """Unroll a scan if `is_unrolled` says so, or else build a counted loop."""
        p, build, (shared, carried) = equation.params, self.build, scan_parts(equation)
        length, (fixed, state, rows) = p["length"], split_list(operands, shared, carried)
        if not is_unrolled(equation):
            one, end = (build.constant(number, _COUNTER) for number in (1, length))
            return self._loop(
                equation,
                lambda now: build.apply("lt", now[0].item(), end),
                lambda now: [
                    np.asarray(build.apply("add", now[0].item(), one)),
                    *self.translate(p["jaxpr"], fixed + now[1:]),
                ],
                [constants(build, 0, _COUNTER), *state],
                (False, *[True] * carried),
            )[1:]
        if Version in map(type, rows):
            raise Unsupported("it scans over a table")
        outputs = [np.empty(shape_of(variable), object) for variable in equation.outvars[carried:]]
        for index in range(length)[:: -1 if p["reverse"] else 1]:
            results = self.translate(p["jaxpr"], fixed + state + [row[index, ...] for row in rows])
            state = results[:carried]
            if Version in map(type, results[carried:]):
                raise Unsupported("it stacks tables")
            for output, result in zip(outputs, results[carried:], strict=True):
                output[index, ...] = result
        return state + outputs

    @functools.cached_property
    def _table_shapes(self) -> set[tuple[int, ...]]:
        return table_shapes(self._whole)

    def _and_block_mask(self, condition: Scalar) -> Scalar:
        """Return `condition` and-ed with the current block's mask, if the program is masked."""
        mask = self.build.block.mask
        return self.build.apply("and", mask, condition) if self._is_masked else condition

    def _masked_assignment(self, variable: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
        """Return an assignment that changes only the instances for which the block runs."""
        return variable, self.build.apply("select", self.build.block.mask, value, variable)

    def _loop(
        self,
        equation: Equation,
        unfinished: Callable[[Arrays], Scalar],
        iterate: Callable[[Arrays], Arrays],
        start: Arrays,
        used: Used,
    ) -> Arrays:
        """Build a loop, and return its final state.

        The constant entries of arrays are assumed to stay constant, until a trial of the body shows
        that they change. So the terms of an infinite bound, or the zeros of a factor, are dropped
        in loops too.
        """
        build, tables, changing = self.build, self.tables, self._changing[equation]
        start = [*map(tables.enter_loop, start)]
        before = dict(tables.newest)
        begins, first, count = unfinished(start), entries(start), build.count
        may_stay = [self._finds_loop_constants and a.ndim > 0 for a in start for _ in range(a.size)]
        changing |= {k for k, entry in enumerate(first) if entry.value is None or not may_stay[k]}
        while True:
            body, build.count = Block(build.variable(BOOL), build.block, True), count
            state = [build.variable(v.dtype) if k in changing else v for k, v in enumerate(first)]
            with build.within(body):
                after = iterate(_shape_like(state, start))
                goes_on, new = build.apply("and", body.mask, unfinished(after)), entries(after)
            if begins.value and goes_on.value is not None:
                tables.newest = before
                return iterate(start)
            tables.require_carried(start, after)
            refuted = {k for k, entry in enumerate(new) if entry is not state[k]} - changing
            if not refuted:
                break
            changing |= refuted
            tables.newest = dict(before)
        with build.within(body):
            # An instance that has finished need keep only what is used. A value that is itself an
            # old entry goes through a select in any case, so that it is read before it changes.
            kept, old = (
                set(entries(itertools.compress(_shape_like(state, start), used))),
                set(state),
            )
            pairs = [
                self._masked_assignment(entry, value)
                if self._is_masked and entry in kept or value.value is None and value in old
                else (entry, value)
                for entry, value in zip(state, new, strict=True)
                if value is not entry
            ]
            build.assign([*pairs, (body.mask, goes_on)], at_once=True)
        entered = body.mask, self._and_block_mask(begins)
        build.assign([*((state[k], first[k]) for k in sorted(changing)), entered])
        build.block.statements.append(Guarded(body.mask, body, repeats=True))
        return _shape_like(state, after)


def is_unrolled(scan: Equation) -> bool:
    """Tell whether a scan is unrolled, rather than kept as a loop.

    It is if it scans over inputs, stacks outputs or takes dynamic slices, since unrolling
    pays only when it turns indices into constants.
    """
    fixed, carried = scan_parts(scan)
    has_rows = len(scan.invars) > fixed + carried or len(scan.outvars) > carried
    return has_rows or _has_dynamic_slice(scan.params["jaxpr"])


def _has_dynamic_slice(jaxpr: JaxprLike) -> bool:
    """Tell whether a jaxpr, or a function that it calls, has a dynamic slice or update.

    Its loops and branches are not searched.
    """
    for equation in unwrap_jaxpr(jaxpr)[0].eqns:
        inner = called_jaxpr(equation)
        if (
            equation.primitive.name.startswith("dynamic")
            or inner is not None
            and _has_dynamic_slice(inner)
        ):
            return True
    return False


def _shape_like(scalars: list[Scalar], like: Arrays) -> Arrays:
    """Cut a list of scalars into arrays with the shapes of those in `like`, or its tables."""
    parts = split_list(scalars, *(array.size for array in like))
    return [
        array if type(array) is Version else np.array(part, object).reshape(array.shape)
        for part, array in zip(parts, like, strict=False)
    ]
