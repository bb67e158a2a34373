"""Where a function keeps what passes between its segments, and when it holds each buffer.

A frame has slots for the inputs, then for the outputs, then for its own numbers and pointers. Then
come the columns that a later loop needs, and then the frame of whatever it calls.
"""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..buffers import round_up
from ..ir import Scalar
from ..slots import SLOT_BYTES
from .dataflow import Buffer, Call, Store
from .function import Function, Segment, consumed_by, origin_of
from .layout import first_slots
from .memory import PAGE, STAGGER


class Acquire(NamedTuple):
    """A step that gets the memory for a buffer, before its first store."""

    buffer: Buffer


class CountChange(NamedTuple):
    """A step that retains or releases the buffer whose pointer is in a slot."""

    verb: str
    slot: int


class Return(NamedTuple):
    """A step that puts a result in its slot."""

    slot: int
    value: Scalar | Buffer


class Frame:
    """The layout of a function's frame.

    Attributes:
        segments: The function's segments, with the steps that manage memory and return results.
        slots: The slot of each number and buffer that is kept.
        spills: The offset in bytes of each column that is kept.
    """

    def __init__(self, function: Function, lanes: int) -> None:
        self.function = function
        self.slots, self.spills = dict[Scalar | Buffer, int](), dict[Scalar, int]()
        first = first_slots(function.inputs)[-1]
        self._count = first + len(function.results)
        returns = [Return(*pair) for pair in enumerate(function.results, first)]
        segments = _nonempty(_add_acquisitions([*function.segments(), Segment(0, returns)]))
        for node in function.nodes:
            if (origin := origin_of(node)) is not None:
                self.slots[node] = self._new_slot() if origin[0] else origin[1]
            elif type(node) is Buffer and node.constant is None:
                self.slots[node] = self._new_slot()
        spans = self._find_live_ranges(segments)
        self.bytes = self._place_spills(spans, lanes)
        self.segments = _nonempty(self._add_reference_counts(segments))

    def _new_slot(self) -> int:
        self._count += 1
        return self._count - 1

    def _find_live_ranges(self, segments: list[Segment]) -> dict[Scalar, list[int]]:
        """Return the first and last segment of each column that outlives its own segment.

        This also gives a slot to each single number that does so, and to every reduction.
        """
        homes, spans = dict[Scalar, int](), dict[Scalar, list[int]]()
        lengths = self.function.lengths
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

    def _place_spills(self, spans: dict[Scalar, list[int]], lanes: int) -> int:
        """Place the spilled columns, reusing the place freed last, and return the frame's size."""
        end = round_up(self._count * SLOT_BYTES)
        free: dict[int, list[int]] = collections.defaultdict(list)
        freed: dict[int, list[tuple[int, int]]] = collections.defaultdict(list)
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

    def _add_reference_counts(self, segments: list[Segment]) -> list[Segment]:
        """Return the segments with the steps that retain and release buffers added to them.

        The last use of a buffer that the function owns releases it, or hands its reference on.
        A buffer is retained before any other step that uses up a reference.
        """
        function, live, counted = self.function, set[Buffer](), list[Segment]()

        def is_owned(buffer: Buffer) -> bool:
            """Tell whether the function holds a reference to a buffer, which it must give up."""
            if buffer.origin is not None and buffer.origin[0] is None:
                return buffer.origin[1] in function.takes
            return buffer.constant is None

        def count_changes(
            used: Sequence[object], taken: list[Buffer]
        ) -> tuple[list[CountChange], list[CountChange]]:
            """Return the retains that go before a step, and the releases that go after it.

            Steps must be given from last to first, since this adds the `used` buffers to `live`.
            """
            buffers = collections.Counter(value for value in used if type(value) is Buffer)
            before, after = [], []
            for buffer, uses in buffers.items():
                if buffer.constant is None:
                    given, is_last = taken.count(buffer), buffer not in live and is_owned(buffer)
                    passes = is_last and given == uses
                    before += [CountChange("retain", self.slots[buffer])] * (given - passes)
                    after += [CountChange("release", self.slots[buffer])] * (is_last and not passes)
            live.update(buffers)
            return before, after

        for segment in reversed(segments):
            if segment.length:
                used = [value for step in segment.steps for value in _uses(step, function.lengths)]
                counted += [Segment(0, count_changes(used, [])[1]), segment]
                continue
            steps: list[Any] = []
            for step in reversed(segment.steps):
                before, after = count_changes(
                    _uses(step, function.lengths), _consumed_buffers(step)
                )
                steps += [*after, step, *before]
            counted.append(Segment(0, steps[::-1]))
        held = {buffer.origin[1] for buffer in live if buffer.origin and buffer.origin[0] is None}
        unused = [CountChange("release", slot) for slot in sorted(function.takes - held)]
        return [Segment(0, unused), *reversed(counted)]


def _add_acquisitions(segments: list[Segment]) -> list[Segment]:
    """Return the segments with an `Acquire` before the first store to each buffer."""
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


def _consumed_buffers(step: Any) -> list[Buffer]:
    """List the buffers of which a step uses up a reference."""
    if type(step) is Return:
        return [step.value] if type(step.value) is Buffer else []
    return consumed_by(step.buffer if type(step) is Acquire else step)
