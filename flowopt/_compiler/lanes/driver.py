"""The native function that takes groups of lanes through a program's branches and loops.

    run(frames, records, common, pieces, state)

returns -1 when all the groups are done. It pauses, and returns the number of a region, when that
region's pieces are not compiled yet or when the fuel is spent. All that it needs to go on lies in
`state`, so the next call resumes there. That is how Python gets to hear Ctrl-C or to stop a run.

Several groups are interleaved: each piece runs for one of them after the other. The processor then
has independent work to overlap, and fetches the code once. A group skips what none of its lanes
wants. A record begins with a word that has a bit for each lane that was put aside unfinished.
"""

import enum
import itertools
from typing import NamedTuple

from ..ir import Scalar
from ..operations import BOOL, OPERATIONS
from ..schedule import Parts, Piece, Region
from .pieces import PieceWriter

HEADER_BYTES = 8
# The fuel counts operations on vectors. This much lasts for some milliseconds.
FUEL = 2**23
# What a function of C's costs for each lane, and what a region costs apart from its steps.
_LIBRARY_FUEL, _REGION_FUEL = 20, 20
# Lanes are put aside once at most one in this many is left in a loop, and the loop has run this
# many times as long as it took half of them to finish.
_STRAGGLER_DIVISOR, _STRAGGLER_FACTOR = 4, 2
# In a loop that mostly ends within this many iterations, a few more are nothing unusual.
_SHORT_LOOP = 2
_FROM_LIBRARY = {op for op, entry in OPERATIONS.items() if "libm." in entry.llvm.get("f", "")}


class Word(enum.IntEnum):
    """The first words of the state. Those of each region follow."""

    # Zero for a new run, or one more than the number of the region at which it paused.
    RESUME = 0
    FUEL = 1
    # The first of the groups at hand, its record, and the number of groups in the run.
    GROUP = 2
    RECORD = 3
    GROUPS = 4
    # The lanes that have been put aside, and whether that may be done to stragglers.
    ASIDE = 5
    DEFERS = 6


# A region's words are its active lanes, its iterations, and the iterations until half of its lanes
# had ended.
_ACTIVE, _ITERATIONS, _HALF, _REGION_WORDS = range(4)


def active_word(region: int) -> int:
    """Return the index of the state's word that has a bit for each active lane of a region."""
    return len(Word) + _REGION_WORDS * region


class GroupLayout(NamedTuple):
    """How many groups are interleaved, and the bytes of each one's frame and record."""

    interleave: int
    frame_bytes: int
    record_bytes: int


class DriverWriter(PieceWriter):
    """A writer of `run`, which needs records for a multiple of `interleave` groups.

    Attributes:
        pieces: The pieces directly in each region, by its number. Region 0 is the whole program.
    """

    def write_driver(self, parts: Parts, layout: GroupLayout) -> None:
        """Write `run`, whose entry jumps to the region at which the last call paused."""
        self._layout, self.pieces = layout, list[list[Piece]]()
        self._members, self._width = range(layout.interleave), layout.interleave * self.lanes
        # A shift by the whole width of a word would be poison.
        assert self._width < 64
        buffers = "ptr %frames, ptr %records, ptr %common, ptr %pieces, ptr %state"
        self.module.helpers["ctpop"] = "declare i64 @llvm.ctpop.i64(i64)"
        self.lines += [f"define i64 @run({buffers}) nounwind {{", "entry:"]
        self._frames = [self.offset("%frames", m * layout.frame_bytes) for m in self._members]
        resume, switch = self._get(Word.RESUME), len(self.lines)
        self.lines += ["", "begin:"]
        self._set(Word.GROUP, 0)
        self._write_groups(parts)
        cases = " ".join(f"i64 {k + 1}, label %r{k}.body" for k in range(len(self.pieces)))
        self.lines[switch] = f"switch i64 {resume}, label %begin [{cases}]"
        self.lines += ["ret i64 -1", "}"]

    def _write_groups(self, parts: Parts) -> None:
        """Write the outer loop, which runs the program for `interleave` groups at a time."""
        interleave, _, record_bytes = self._layout
        self._label("groups")
        group = self._get(Word.GROUP)
        record = self.offset("%records", self._integer("mul", group, record_bytes))
        self.lines.append(f"store ptr {record}, ptr {self._word(Word.RECORD)}")
        left = self._integer("mul", self._integer("sub", self._get(Word.GROUPS), group), self.lanes)
        is_whole = self._integer("icmp sge", left, self._width)
        lanes = self.emit(f"select i1 {is_whole}, i64 {self._width}, i64 {left}")
        self._set(active_word(0), self._integer("xor", self._integer("shl", -1, lanes), -1))
        self._set(Word.ASIDE, 0)
        self._write_body(parts, repeats=True)
        aside = self._get(Word.ASIDE)
        for m, record in enumerate(self._records()):
            self.lines.append(
                f"store i64 {self._integer('lshr', aside, m * self.lanes)}, ptr {record}"
            )
        self._set(Word.GROUP, following := self._integer("add", self._get(Word.GROUP), interleave))
        self._branch(self._integer("icmp slt", following, self._get(Word.GROUPS)), "groups", "done")

    def _write_region(self, region: Region, around: int) -> None:
        """Write a branch or loop, for the lanes that are active in the region `around` it."""
        number = len(self.pieces)
        name, words = f"r{number}", active_word(number)
        # A loop with no branch inside is too short to be worth leaving.
        may_leave = region.repeats and any(isinstance(part, Region) for part in region.parts)
        for word in (_ITERATIONS, _HALF) if may_leave else ():
            self._set(words + word, 0)
        self._label(f"{name}.test")
        present = self._integer("xor", self._get(Word.ASIDE), -1)
        present = self._integer("and", present, self._get(active_word(around)))
        self._set(words, active := self._integer("and", self._mask_bits(region.mask), present))
        self._branch(self._integer("icmp eq", active, 0), f"{name}.end", f"{name}.enter")
        if may_leave:
            self._defer_stragglers(name, words, active)
        self._write_body(region.parts, region.repeats)
        self.lines += [f"br label %{name}.{'test' if region.repeats else 'end'}", f"{name}.end:"]

    def _write_body(self, parts: Parts, repeats: bool) -> None:
        """Write the parts of a region, after a test that may pause and return to Python.

        It pauses if the region's pieces are not compiled, or if it `repeats` and the fuel is
        spent. This also numbers the region, by appending its pieces to `self.pieces`.
        """
        number, own = len(self.pieces), [part for part in parts if isinstance(part, Piece)]
        self.pieces.append(own)
        cost = _REGION_FUEL + sum(self._cost(piece) for piece in own)
        self._set(Word.FUEL, fuel := self._integer("sub", self._get(Word.FUEL), cost))
        pauses = self._integer("icmp slt", fuel, 0) if repeats else "false"
        if own:
            is_missing = self.emit(f"icmp eq ptr {self._address_of(own[0])}, null")
            pauses = self.emit(f"or i1 {pauses}, {is_missing}")
        self.lines.append(f"br i1 {pauses}, label %r{number}.pause, label %r{number}.body")
        self.lines += [f"r{number}.pause:", f"ret i64 {number}", f"r{number}.body:"]
        for is_piece, stretch in itertools.groupby(parts, lambda part: isinstance(part, Piece)):
            if is_piece:
                self._write_calls(list(stretch), number)  # type: ignore[arg-type]
                continue
            for region in stretch:
                self._write_region(region, number)  # type: ignore[arg-type]

    def _write_calls(self, pieces: list[Piece], region: int) -> None:
        """Write a call of each piece for each group that has an active lane in the region."""
        active, records = self._get(active_word(region)), self._records()
        own = [(2**self.lanes - 1) << m * self.lanes for m in self._members]
        is_idle = [self._integer("icmp eq", self._integer("and", active, bits), 0) for bits in own]
        for piece in pieces:
            address = self._address_of(piece)
            for m, (frame, record) in enumerate(zip(self._frames, records, strict=True)):
                name = f"p{piece.number}.{m}"
                self._branch(is_idle[m], f"{name}.done", name)
                self.lines.append(f"call void {address}(ptr {frame}, ptr {record}, ptr %common)")
                self._label(f"{name}.done")

    def _mask_bits(self, mask: Scalar) -> str:
        """Write code that packs a mask into one word, with a bit for each lane of each group.

        The bits of an idle group are stale, so the caller must clear them.
        """
        wanted = "0"
        for m, (frame, record) in enumerate(zip(self._frames, self._records(), strict=True)):
            self.names, self.buffers = {}, self.buffers | {"frame": frame, "record": record}
            vector = self.read(mask)
            bits = self.emit(f"bitcast {self.type_of(BOOL)} {vector} to i{self.lanes}")
            bits = self.emit(f"zext i{self.lanes} {bits} to i64")
            wanted = self._integer("or", wanted, self._integer("shl", bits, m * self.lanes))
        return wanted

    def _defer_stragglers(self, name: str, words: int, active: str) -> None:
        """Write code that counts a loop's iterations, and leaves it if only stragglers remain.

        That happens if the run allows it, few lanes are left, and they have run far longer than
        half of the lanes needed. Those lanes are marked unfinished in `Word.ASIDE`.
        """
        left = self.emit(f"call i64 @llvm.ctpop.i64(i64 {active})")
        self._set(
            words + _ITERATIONS,
            iteration := self._integer("add", self._get(words + _ITERATIONS), 1),
        )
        is_most = self._integer("icmp sgt", left, self._width // 2)
        half = self.emit(f"select i1 {is_most}, i64 {iteration}, i64 {self._get(words + _HALF)}")
        self._set(words + _HALF, half)
        leaves = self._integer("icmp ne", self._get(Word.DEFERS), 0)
        for condition in (
            self._integer("icmp sgt", half, _SHORT_LOOP),
            self._integer("icmp sgt", iteration, self._integer("mul", half, _STRAGGLER_FACTOR)),
            self._integer("icmp sle", left, self._width // _STRAGGLER_DIVISOR),
        ):
            leaves = self.emit(f"and i1 {leaves}, {condition}")
        self.lines += [f"br i1 {leaves}, label %{name}.leave, label %{name}.stay", f"{name}.leave:"]
        self._set(Word.ASIDE, self._integer("or", self._get(Word.ASIDE), active))
        self.lines += [f"br label %{name}.end", f"{name}.stay:"]

    def _cost(self, piece: Piece) -> int:
        """Estimate the fuel that one run of a piece uses."""
        calls = sum(type(step) is Scalar and step.op in _FROM_LIBRARY for step in piece.steps)
        return len(piece.steps) + calls * _LIBRARY_FUEL * self.lanes

    def _records(self) -> list[str]:
        """Return the address of each interleaved group's record."""
        first = self.emit(f"load ptr, ptr {self._word(Word.RECORD)}")
        return [self.offset(first, m * self._layout.record_bytes) for m in self._members]

    def _address_of(self, piece: Piece) -> str:
        return self.emit(f"load ptr, ptr {self.offset('%pieces', piece.number, 'ptr')}")

    def _integer(self, instruction: str, left: str | int, right: str | int) -> str:
        return self.emit(f"{instruction} i64 {left}, {right}")

    def _word(self, word: int) -> str:
        return self.offset("%state", int(word), "i64")

    def _get(self, word: int) -> str:
        return self.emit(f"load i64, ptr {self._word(word)}")

    def _set(self, word: int, value: str | int) -> None:
        self.lines.append(f"store i64 {value}, ptr {self._word(word)}")

    def _label(self, name: str) -> None:
        """End the current basic block with a jump to a new one of this name, and begin that."""
        self.lines += [f"br label %{name}", f"{name}:"]

    def _branch(self, condition: str, yes: str, no: str) -> None:
        """Jump to `yes` if the condition holds, and otherwise go on at a new label `no`."""
        self.lines += [f"br i1 {condition}, label %{yes}, label %{no}", f"{no}:"]
