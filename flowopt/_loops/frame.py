"""Where a function keeps what passes between its pieces, and when it holds each buffer.

A frame has slots for the inputs, then for the outputs, then for its own numbers and pointers. Then
come the columns that a later loop needs, and then the frame of whatever it calls.
"""

import collections
from typing import Any, NamedTuple

from .._lanes.scalars import Scalar
from .function import Function, Piece, origin_of, taken_by
from .graph import Buffer, Call, Store
from .layout import SLOT_BYTES, first_slots
from .memory import ALIGNMENT, PAGE, STAGGER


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
    """Attributes:
    pieces: The function's, with the steps that manage memory and hand over the results.
    slots: Of the numbers and buffers that are kept.
    spills: The offset in bytes of each column that is kept.
    """

    def __init__(self, function: Function, lanes: int) -> None:
        self.function, self.slots, self.spills = function, dict[Any, int](), dict[Scalar, int]()
        first = first_slots(function.inputs)[-1]
        self._count = first + len(function.results)
        returns = [Return(*pair) for pair in enumerate(function.results, first)]
        pieces = _joined(_with_memory([*function.pieces(), Piece(0, returns)]))
        for node in function.nodes:
            if (origin := origin_of(node)) is not None:
                self.slots[node] = self._new_slot() if origin[0] else origin[1]
            elif type(node) is Buffer and node.constant is None:
                self.slots[node] = self._new_slot()
        spans = self._crossings(pieces)
        self.bytes = self._allot(spans, lanes)
        self.pieces = _joined(self._counted(pieces))

    def _new_slot(self) -> int:
        self._count += 1
        return self._count - 1

    def _crossings(self, pieces: list[Piece]) -> dict[Scalar, list[int]]:
        """Give a slot to each number that leaves its piece. Returns the spans of such columns."""
        homes, spans, lengths = dict[Any, int](), dict[Scalar, list[int]](), self.function.lengths
        for number, piece in enumerate(pieces):
            for step in piece.steps:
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
        """The place that was freed last is used first, being the likeliest to be in the cache."""
        end = -(-self._count * SLOT_BYTES // ALIGNMENT) * ALIGNMENT
        free: Any = collections.defaultdict(list)
        freed: Any = collections.defaultdict(list)
        reached = 0
        for column, (first, last) in sorted(spans.items(), key=lambda pair: pair[1]):
            for piece in range(reached, first):
                for size, offset in freed.pop(piece, ()):
                    free[size].append(offset)
            reached, size = first, -(-self.function.lengths[column] // lanes) * lanes * SLOT_BYTES
            size += STAGGER * (size > PAGE)
            self.spills[column], end = (free[size].pop(), end) if free[size] else (end, end + size)
            freed[last].append((size, self.spills[column]))
        return -(-end // ALIGNMENT) * ALIGNMENT

    def _counted(self, pieces: list[Piece]) -> list[Piece]:
        """From the last step back. The last use of a buffer releases it, or passes it on."""
        function, live, counted = self.function, set[Buffer](), list[Piece]()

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

        for piece in reversed(pieces):
            if piece.length:
                used = [value for step in piece.steps for value in _uses(step, function.lengths)]
                counted += [Piece(0, around(used, [])[1]), piece]
                continue
            steps: list[Any] = []
            for step in reversed(piece.steps):
                before, after = around(_uses(step, function.lengths), _taken(step))
                steps += [*after, step, *before]
            counted.append(Piece(0, steps[::-1]))
        held = {buffer.origin[1] for buffer in live if buffer.origin and buffer.origin[0] is None}
        unused = [Count("release", slot) for slot in sorted(function.takes - held)]
        return [Piece(0, unused), *reversed(counted)]


def _with_memory(pieces: list[Piece]) -> list[Piece]:
    acquired, result = set[Buffer](), []

    def acquisitions(steps: list[Any]) -> list[Acquire]:
        wanted = (
            s if type(s) is Buffer else s.access.buffer for s in steps if type(s) in (Store, Buffer)
        )
        new = [buffer for buffer in dict.fromkeys(wanted) if buffer not in acquired]
        acquired.update(new)
        return [*map(Acquire, new)]

    for length, steps in pieces:
        if length:
            result += [Piece(0, acquisitions(steps)), Piece(length, steps)]
        else:
            steps = [
                new for s in steps for new in (*acquisitions([s]), s) if type(new) is not Buffer
            ]
            result.append(Piece(0, steps))
    return result


def _joined(pieces: list[Piece]) -> list[Piece]:
    """Without empty pieces."""
    return [piece for piece in pieces if piece.steps]


def _uses(step: Any, lengths: dict[Scalar, int]) -> list[Any]:
    """The scalars and buffers that a step reads or writes, with those of the columns it loads."""
    if type(step) is Scalar:
        values = [*step.operands, step.place.buffer] if step.op == "load" else [*step.operands]  # type: ignore[union-attr]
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
