"""A function of the generated code, and the order of its work."""

import collections
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..ir import Scalar
from ..schedule import depth_first
from ..verifier import verify_operation
from .dataflow import Array, Body, Buffer, Call, Dataflow, Store
from .layout import ArrayType, first_slots
from .linking import LoadedModule
from .runtime import PythonCallback

Node = Scalar | Buffer | Store | Call

# The steps in one native function. LLVM's time grows faster than their number.
_SEGMENT_LENGTH = 400


class Segment(NamedTuple):
    """Steps for each entry of columns of this `length`, or on single numbers if that is 0."""

    length: int
    steps: list[Any]


class Function:
    """A function in the generated code. It borrows its buffers, except those that it `takes`.

    Attributes:
        results: The numbers and buffers in the slots of its outputs.
        reads: The slots of its inputs that it uses.
        takes: The slots of the input buffers whose references it takes over from its caller.
        lengths: The length of each column.
        module: Its machine code, if it is the first function of a module.
    """

    def __init__(
        self,
        body: Body,
        inputs: list[ArrayType],
        known: Sequence[np.ndarray | np.generic | None],
        max_operations: int,
    ) -> None:
        graph, self.inputs = Dataflow(max_operations), inputs
        arrays = [
            graph.from_slots(kind, None, first) if value is None else Array.from_values(value)
            for kind, first, value in zip(inputs, first_slots(inputs), known, strict=False)
        ]
        outputs = body(graph, arrays)
        self.outputs = [array.type for array in outputs]
        self.results = [part for array in outputs for part in graph.to_slots(array)]
        self.operations, self.lengths = graph.build.count, dict[Scalar, int]()
        self.nodes = depth_first(self.results, _predecessors, set())
        for node in self.nodes:
            if type(node) is Scalar and node.op not in ("constant", "load", "reduce", "slot"):
                verify_operation(node)
        self.reads = {
            origin[1] for origin in map(origin_of, self.nodes) if origin and not origin[0]
        }
        consumed = [*self.results, *(buffer for node in self.nodes for buffer in consumed_by(node))]
        self.takes = {
            buffer.origin[1]
            for buffer in consumed
            if type(buffer) is Buffer and buffer.origin and not buffer.origin[0]
        }
        self.module: LoadedModule | None = None
        self.frame_bytes = self.largest_bytes = 0
        self.calls_python = False

    def take(self, slots: Iterable[int]) -> None:
        """Mark these input slots as read, and make the function own the buffers in them.

        The branches of a `cond` must all take the same buffers, and a loop's body must take
        all of its state.
        """
        slots, pairs = set(slots), zip(self.inputs, first_slots(self.inputs), strict=False)
        self.reads |= slots
        self.takes |= {first for kind, first in pairs if kind.is_long and first in slots}

    def segments(self) -> list[Segment]:
        """Cut the work into loops and stretches of steps on single numbers.

        The sums and stores that are ready at one stage share a loop if they have one length.
        A column is computed in the first loop that needs it.
        """
        stages, lengths = dict[Node, int](), self.lengths
        loops: dict[tuple[int, int], list[Node]] = collections.defaultdict(list)
        for node in self.nodes:
            needs = _predecessors(node)
            stage = max((stages[other] for other in needs), default=0)
            if length := _loop_length(node):
                loops[stage, length].append(node)
                stage += 1
            elif type(node) is Scalar and (length := _column_length(node, lengths)):
                lengths[node] = length
            elif type(node) is not Buffer or node.source is not None and not node.stores:
                loops[stage, 0].append(node)
            stages[node] = stage

        def columns(node: Node) -> list[Node]:
            return [other for other in _predecessors(node) if other in lengths]

        segments, done = [], set[Node]()
        for (_, length), ends in sorted(loops.items(), key=lambda pair: pair[0]):
            steps = depth_first(ends, columns, done) if length else ends
            # What is in memory already is read by each segment that needs it.
            steps = [s for s in steps if not _needs_no_step(s, bool(length))]
            for start in range(0, len(steps), _SEGMENT_LENGTH):
                segments.append(Segment(length, steps[start : start + _SEGMENT_LENGTH]))
        return segments


# What generated code can call.
Callee = Function | PythonCallback


def origin_of(node: Node) -> tuple[Call | None, int] | None:
    """Return the call and the slot that a node comes from, with no call for an input.

    Return `None` if the node is neither an input nor the result of a call.
    """
    if type(node) is Buffer:
        return node.origin
    return node.place if type(node) is Scalar and node.op == "slot" else None


def consumed_by(node: Node) -> list[Buffer]:
    """List the buffers of which a node uses up a reference."""
    if type(node) is Buffer:
        return [] if node.source is None else [node.source]
    if type(node) is not Call:
        return []
    takes, state = node.functions[0].takes, node.state or 0
    return [node.arguments[slot] for slot in sorted(takes) if slot >= state]  # type: ignore[misc]


def _needs_no_step(node: Node, in_loop: bool) -> bool:
    """Tell whether a node is simply read where it is used."""
    if type(node) is not Scalar:
        return False
    return node.op in ("constant", "slot") or in_loop and node.op == "load"


def _predecessors(node: Any) -> Sequence[Node]:
    """List the nodes that must be done before this one."""
    if type(node) is Scalar:
        if node.op == "load":
            return (*node.operands, node.place.buffer)
        return node.place[:1] if node.op == "slot" and node.place[0] else node.operands
    if type(node) is Store:
        parts: Any = node.value, node.access.offset, node.access.buffer.source
    elif type(node) is Buffer:
        parts = *node.stores, node.source, node.origin and node.origin[0]
    else:
        parts = *node.arguments.values(), node.selector
    return [part for part in parts if part is not None]


def _loop_length(node: Node) -> int:
    """Return the length of the column that a node stores or reduces, or else 0."""
    if type(node) is Store:
        return node.access.length
    return node.place[1] if type(node) is Scalar and node.op == "reduce" else 0


def _column_length(value: Scalar, lengths: dict[Scalar, int]) -> int:
    """Return the length of the column that a scalar stands for, or 0 if it is a number."""
    if value.op == "load":
        return value.place.length
    return next((lengths[other] for other in value.operands if other in lengths), 0)
