"""Translating a jaxpr to functions: one for each branch, loop body and large shared call."""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import cast

import jax.extend.core
import numpy as np
from numpy.typing import ArrayLike

from ..._tracing.jaxprs import (
    Equation,
    Jaxpr,
    JaxprLike,
    OpenJaxpr,
    scan_parts,
    shape_of,
    unwrap_jaxpr,
)
from ..cache import variants
from ..frontend.translator import Rule, Translator, Used, plain_dtype, split_list, with_gaps
from ..ir import Scalar, Unsupported
from ..target import Target
from . import moving
from .dataflow import INDEX, Array, Call, Dataflow
from .function import Callee, Function
from .layout import ArrayType, first_slots
from .library import numpy_function
from .module import compile_module
from .rules import apply_to_columns, zeros_like
from .runtime import PythonCallback

# A call is compiled once for all its uses, if it has this many operations, and this many for each
# array that it takes or gives. A derivative that hands on all its intermediate values has fewer.
_LEAST_SHARED, _OPERATIONS_PER_ARRAY = 300, 10
_KEPT_SIZES = 4096

# A body returns a new function's outputs, given its translator and its inputs.
TranslatorBody = Callable[["LoopTranslator", list[Array]], list[Array]]


def build_function(
    body: TranslatorBody,
    inputs: list[ArrayType],
    known: Sequence[np.ndarray | np.generic | None],
    target: Target,
    max_operations: int,
) -> Function:
    """Build a function in which the inputs whose values are `known` are constants."""
    return Function(
        lambda graph, arrays: body(LoopTranslator(graph, target), arrays),
        inputs,
        known,
        max_operations,
    )


class LoopTranslator(Translator[Array]):
    """A translator that adds a jaxpr's equations to the dataflow graph of one function."""

    def __init__(self, graph: Dataflow, target: Target) -> None:
        super().__init__()
        self.graph, self._target = graph, target

    def constant(self, values: ArrayLike, dtype: np.dtype) -> Array:
        return Array.from_values(values, dtype)

    def scalar(self, value: Array) -> Scalar:
        return self.graph.columns(value, None).item()

    def has_type(self, value: Array, shape: tuple[int, ...], dtype: np.dtype) -> bool:
        return value.shape == shape and value.dtype == dtype

    def primitive_rule(self, equation: Equation) -> Rule:
        """Return a rule that applies a primitive as loops, or failing that by a call to NumPy."""

        def rule(*arrays: Array) -> list[Array]:
            if (results := apply_to_columns(self.graph, equation, list(arrays))) is not None:
                return results
            types = [ArrayType(shape_of(v), plain_dtype(v)) for v in equation.outvars]
            function = PythonCallback(
                numpy_function(equation), [array.type for array in arrays], types
            )
            return self._invoke([function], arrays)[1]

        return rule

    def call(
        self, jaxpr: JaxprLike, operands: Sequence[Array], used: Used
    ) -> Sequence[Array | None]:
        """Inline a small call. Compile a large one once, for all its uses."""
        arrays = len(operands) + len(used)
        if _count_equations(unwrap_jaxpr(jaxpr)[0]) < max(
            _LEAST_SHARED, _OPERATIONS_PER_ARRAY * arrays
        ):
            return self.translate(jaxpr, operands, used)
        # Known floats are passed like any others, so that they cause no second copy.
        known = [a.known if a.shape and a.dtype.kind != "f" else None for a in operands]
        indices = (None if value is None else value.tobytes() for value in known)
        built = variants(Function, cast(Hashable, jaxpr), self._target, *indices)
        given = next((other for other in built if all(map(int.__ge__, other, used))), used)
        if given not in built:
            function = self._function(_body_of(jaxpr, used), operands, known)
            compile_module(function, self._target)
            built[used] = function
        return with_gaps(self._invoke([built[given]], operands)[1], given)

    def branch(
        self, branches: Sequence[Jaxpr], index: Scalar, operands: Sequence[Array], used: Used
    ) -> Sequence[Array | None]:
        """Build a function for each branch, and add a call of the one that `index` selects."""
        condition = index.operands[0] if index.op == "convert" and len(branches) == 2 else None

        def known(array: Array, position: int) -> np.ndarray | np.generic | None:
            """Return an operand's constant value within the branch at `position`, or `None`."""
            # Within a branch its condition is known.
            is_flag = not array.shape and array.dtype == bool and array.entries is not None
            return (
                np.bool_(position) if is_flag and array.entries.item() is condition else array.known
            )

        functions = [
            self._function(_body_of(jaxpr, used), operands, [known(a, k) for a in operands])
            for k, jaxpr in enumerate(branches)
        ]
        taken = set().union(*(function.takes for function in functions))
        for function in functions:
            function.take(taken)
        call, results = self._invoke(functions, operands)
        call.selector = index
        return with_gaps(results, used)

    def while_loop(self, equation: Equation, used: Used, *operands: Array) -> list[Array]:
        p, arrays = equation.params, list(operands)
        counts = p["cond_nconsts"], p["body_nconsts"]
        if shape_of(unwrap_jaxpr(p["cond_jaxpr"])[0].outvars[0]):
            raise Unsupported("it maps a loop whose length varies")

        def holds(inside: LoopTranslator, arrays: list[Array]) -> list[Array]:
            tested, _, state = split_list(arrays, *counts)
            return inside.translate(p["cond_jaxpr"], tested + state)

        def iterate(inside: LoopTranslator, arrays: list[Array]) -> list[Array]:
            return inside.translate(p["body_jaxpr"], arrays[counts[0] :])

        fixed, state = split_list(arrays, sum(counts))
        # A loop of one iteration that computes nothing is only a barrier to XLA's fusion.
        if not unwrap_jaxpr(p["body_jaxpr"])[0].eqns and holds(self, arrays)[0].known:
            after = iterate(self, arrays)
            if (goes_on := holds(self, fixed + after)[0].known) is not None and not goes_on:
                return after
        return self._loop(holds, iterate, fixed, state)

    def scan(self, equation: Equation, *operands: Array) -> list[Array]:
        p, (shared, carried) = equation.params, scan_parts(equation)
        consts, state, rows = split_list(operands, shared, carried)
        stacks = [*map(zeros_like, equation.outvars[carried:])]
        if not p["length"]:
            return state + stacks

        def holds(inside: LoopTranslator, arrays: list[Array]) -> list[Array]:
            return [_array_of(inside._apply_to_counter("lt", arrays[-1], p["length"]))]

        def iterate(inside: LoopTranslator, arrays: list[Array]) -> list[Array]:
            consts, wholes, state, outputs, (count,) = split_list(
                arrays, shared, len(rows), carried, len(stacks)
            )
            index = inside._apply_to_counter(
                "sub", *((p["length"] - 1, count) if p["reverse"] else (count, 0))
            )
            taken = [moving.read_row(inside.graph, whole, index) for whole in wholes]
            results = inside.translate(p["jaxpr"], consts + state + taken)
            pairs = zip(outputs, results[carried:], strict=True)
            outputs = [moving.write_row(inside.graph, whole, index, row) for whole, row in pairs]
            return [
                *results[:carried],
                *outputs,
                _array_of(inside._apply_to_counter("add", count, 1)),
            ]

        return self._loop(
            holds, iterate, consts + rows, [*state, *stacks, Array.from_values(0, INDEX)]
        )[:-1]

    def _apply_to_counter(self, op: str, *operands: Array | int) -> Scalar:
        """Apply an operation to a scan's counter and a number."""
        arrays = (v if isinstance(v, Array) else Array.from_values(v, INDEX) for v in operands)
        return self.graph.build.apply(op, *map(self.scalar, arrays))

    def _loop(
        self, holds: TranslatorBody, iterate: TranslatorBody, fixed: list[Array], state: list[Array]
    ) -> list[Array]:
        """Add a loop that applies `iterate` while `holds` is true, and return its final state.

        Both take the `fixed` arrays followed by the state.
        """

        # The condition is kept in the last slot of the state.
        def body(inside: LoopTranslator, arrays: list[Array]) -> list[Array]:
            after = iterate(inside, arrays[:-1])
            return after + holds(inside, arrays[: len(fixed)] + after)

        arrays = [*fixed, *state, *holds(self, fixed + state)]
        known = [array.known if k < len(fixed) else None for k, array in enumerate(arrays)]
        function = self._function(body, arrays, known)
        firsts = first_slots(function.inputs)
        function.take(range(firsts[len(fixed)], firsts[-1]))
        call, results = self._invoke([function], arrays)
        call.state = firsts[len(fixed)]
        return results[:-1]

    def _function(
        self,
        body: TranslatorBody,
        arrays: Sequence[Array],
        known: Sequence[np.ndarray | np.generic | None],
    ) -> Function:
        """Build a function of these arrays, whose operations count towards this one's."""
        build, types = self.graph.build, [array.type for array in arrays]
        function = build_function(
            body, types, known, self._target, build.max_operations - build.count
        )
        build.count += function.operations
        return function

    def _invoke(
        self, functions: Sequence[Callee], arrays: Sequence[Array]
    ) -> tuple[Call, list[Array]]:
        """Add a call of one of the functions, and pass only the slots that any of them reads."""
        inputs, outputs = functions[0].inputs, functions[0].outputs
        read, firsts = set().union(*(function.reads for function in functions)), first_slots(inputs)
        arguments = {
            slot: part
            for array, first, end in zip(arrays, firsts, firsts[1:], strict=False)
            if not read.isdisjoint(range(first, end))
            for slot, part in enumerate(self.graph.to_slots(array), first)
            if slot in read
        }
        call = Call(functions, arguments)
        pairs = zip(outputs, first_slots(outputs), strict=False)
        return call, [self.graph.from_slots(kind, call, first) for kind, first in pairs]


def _body_of(jaxpr: JaxprLike, used: Used) -> TranslatorBody:
    """Return the body of a function that computes the `used` outputs of a jaxpr."""
    return lambda inside, arrays: [*itertools.compress(inside.translate(jaxpr, arrays, used), used)]


@functools.lru_cache(_KEPT_SIZES)
def _count_equations(jaxpr: OpenJaxpr) -> int:
    """Count the equations in a jaxpr, at any depth."""
    inner = (part for e in jaxpr.eqns for part in jax.extend.core.jaxprs_in_params(e.params))
    return len(jaxpr.eqns) + sum(map(_count_equations, inner))


def _array_of(scalar: Scalar) -> Array:
    return Array((), scalar.dtype, np.asarray(scalar, object))
