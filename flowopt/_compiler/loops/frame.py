"""Where a function keeps what passes between its segments, and when it holds each buffer.

A frame has slots for the inputs, then for the outputs, then for its own numbers and pointers. Then
come the columns that a later loop needs, and then the frame of whatever it calls.
"""

import collections
from typing import Any, NamedTuple

from ..buffers import round_up
from ..ir import Scalar
from .dataflow import Buffer, Call, Store
from .function import Function, Segment, origin_of, taken_by
from .layout import SLOT_BYTES, first_slots
from .memory import PAGE, STAGGER


class Acquire(NamedTuple):
    """Get the memory for a buffer, before its first store."""

    buffer: Buffer


class Count(NamedTuple):
    """Retain or release the buffer whose pointer is in a slot."""

    verb: str
    slot: int


class Return(NamedTuple):
    slot: int
    value: Scalar | Buffer


class Frame:
    """The layout of a function's frame.

    Attributes:
        segments: The function's, with the steps that manage memory and hand over the results.
        slots: The slot of each number and buffer that is kept.
        spills: The offset in bytes of each column that is kept.
    """

    def __init__(self, function: Function, lanes: int) -> None:
        self.function, self.slots, self.spills = function, dict[Any, int](), dict[Scalar, int]()
        first = first_slots(function.inputs)[-1]
        self._count = first + len(function.results)
        returns = [Return(*pair) for pair in enumerate(function.results, first)]
        segments = _nonempty(_with_memory([*function.segments(), Segment(0, returns)]))
        for node in function.nodes:
            if (origin := origin_of(node)) is not None:
                self.slots[node] = self._new_slot() if origin[0] else origin[1]
            elif type(node) is Buffer and node.constant is None:
                self.slots[node] = self._new_slot()
        spans = self._crossings(segments)
        self.bytes = self._allot(spans, lanes)
        self.segments = _nonempty(self._with_reference_counts(segments))

    def _new_slot(self) -> int:
        self._count += 1
        return self._count - 1

    def _crossings(self, segments: list[Segment]) -> dict[Scalar, list[int]]:
        """Give a slot to each number that leaves its segment. Returns the spans of such columns."""
        homes, spans, lengths = dict[Any, int](), dict[Scalar, list[int]](), self.function.lengths
        for number, segment in enumerate(segments):
            for step in segment.steps:
                for value in _uses(step, lengths):
                    if type(value) is not Scalar or homes.get(value, number) == number:
                        continue
                    if value in lengths:
                        spans[value] = [homes[value], number]
                    elif value not in self.slots:
                        self.slots[value] = self._new_slot()
                if type(step) is Scalar:
                    homes[step] = number
                    if step.op == "reduce":
                        self.slots[step] = self._new_slot()
        return spans

    def _allot(self, spans: dict[Scalar, list[int]], lanes: int) -> int:
        """Place the spilled columns, reusing the place freed last, and return the frame's size."""
        end = round_up(self._count * SLOT_BYTES)
        free: Any = collections.defaultdict(list)
        freed: Any = collections.defaultdict(list)
        reached = 0
        for column, (first, last) in sorted(spans.items(), key=lambda pair: pair[1]):
            for segment in range(reached, first):
                for size, offset in freed.pop(segment, ()):
                    free[size].append(offset)
            reached, size = first, -(-self.function.lengths[column] // lanes) * lanes * SLOT_BYTES
            size += STAGGER * (size > PAGE)
            self.spills[column], end = (free[size].pop(), end) if free[size] else (end, end + size)
            freed[last].append((size, self.spills[column]))
        return round_up(end)

    def _with_reference_counts(self, segments: list[Segment]) -> list[Segment]:
        """Add the steps by which the last use of a buffer releases it, or passes it on."""
        function, live, counted = self.function, set[Buffer](), list[Segment]()

        def is_owned(buffer: Buffer) -> bool:
            is_input = buffer.origin is not None and buffer.origin[0] is None
            return buffer.origin[1] in function.takes if is_input else buffer.constant is None

        def around(used: list[Any], taken: list[Buffer]) -> tuple[list[Count], list[Count]]:
            buffers = collections.Counter(value for value in used if type(value) is Buffer)
            before, after = [], []
            for buffer, uses in buffers.items():
                if buffer.constant is None:
                    given, is_last = taken.count(buffer), buffer not in live and is_owned(buffer)
                    passes = is_last and given == uses
                    before += [Count("retain", self.slots[buffer])] * (given - passes)
                    after += [Count("release", self.slots[buffer])] * (is_last and not passes)
            live.update(buffers)
            return before, after

        for segment in reversed(segments):
            if segment.length:
                used = [value for step in segment.steps for value in _uses(step, function.lengths)]
                counted += [Segment(0, around(used, [])[1]), segment]
                continue
            steps: list[Any] = []
            for step in reversed(segment.steps):
                before, after = around(_uses(step, function.lengths), _taken(step))
                steps += [*after, step, *before]
            counted.append(Segment(0, steps[::-1]))
        held = {buffer.origin[1] for buffer in live if buffer.origin and buffer.origin[0] is None}
        unused = [Count("release", slot) for slot in sorted(function.takes - held)]
        return [Segment(0, unused), *reversed(counted)]


def _with_memory(segments: list[Segment]) -> list[Segment]:
    acquired, result = set[Buffer](), []

    def acquisitions(steps: list[Any]) -> list[Acquire]:
        wanted = (
            s if type(s) is Buffer else s.access.buffer for s in steps if type(s) in (Store, Buffer)
        )
        new = [buffer for buffer in dict.fromkeys(wanted) if buffer not in acquired]
        acquired.update(new)
        return [*map(Acquire, new)]

    for length, steps in segments:
        if length:
            result += [Segment(0, acquisitions(steps)), Segment(length, steps)]
        else:
            steps = [
                new for s in steps for new in (*acquisitions([s]), s) if type(new) is not Buffer
            ]
            result.append(Segment(0, steps))
    return result


def _nonempty(segments: list[Segment]) -> list[Segment]:
    return [segment for segment in segments if segment.steps]


def _uses(step: Any, lengths: dict[Scalar, int]) -> list[Any]:
    """List the scalars and buffers that a step touches, with those of the columns it loads."""
    if type(step) is Scalar:
        values = [*step.operands, step.place.buffer] if step.op == "load" else [*step.operands]
    elif type(step) is Store:
        values = [step.value, step.access.buffer, step.access.offset]
    elif type(step) is Call:
        values = [*step.arguments.values(), step.selector]
    else:
        values = [step.value if type(step) is Return else step.buffer.source]
    for value in values:
        if value in lengths and value.op == "load":
            values += [*value.operands, value.place.buffer]
    return values


def _taken(step: Any) -> list[Buffer]:
    if type(step) is Return:
        return [step.value] if type(step.value) is Buffer else []
    return taken_by(step.buffer if type(step) is Acquire else step)
