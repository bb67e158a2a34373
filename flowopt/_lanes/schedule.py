"""The order of a scalar program's operations, cut into pieces."""

import collections
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from .scalars import Assign, Block, Guarded, Scalar

# The operations in one native function. A longer one spills more registers, and compiles slowly.
_PIECE_LENGTH = 250

# An operation to compute, or a variable and the value to store in it.
Step = Scalar | tuple[Scalar, Scalar]


class Piece(NamedTuple):
    """Steps with no branch among them. The pieces of one `family` run, or do not, together."""

    number: int
    family: Block
    steps: list[Step]


class Region(NamedTuple):
    """A scheduled `Guarded`."""

    mask: Scalar
    parts: list["Piece | Region"]
    repeats: bool


Parts = list[Piece | Region]


class Schedule:
    """What a block must do to set the `results`."""

    def __init__(self, block: Block, results: Iterable[Scalar]) -> None:
        self.pieces: list[Piece] = []
        self._readers, self._done = _readers(results), set[Scalar]()
        self._steps: dict[Block, list[Any]] = collections.defaultdict(list)
        self._order(block)
        self.parts = self._cut(block)

    def _order(self, block: Block) -> None:
        steps = self._steps[block]
        for statement in block.statements:
            if isinstance(statement, Assign):
                for variable, value in statement.pairs:
                    if variable in self._readers:
                        self._compute(value)
                        for reader in self._readers[variable] if statement.at_once else ():
                            if reader.block is block:
                                self._compute(reader)
                        steps.append((variable, value))
                continue
            self._order(statement.body)
            if self._steps[statement.body]:
                self._compute(statement.mask)
                steps.append(statement)

    def _compute(self, value: Scalar) -> None:
        """Depth first, so that a result is mostly used while it is still in a register."""
        done, waiting = self._done, [value]
        while waiting:
            top = waiting[-1]
            if top.block is not None and top not in done:
                missing = [v for v in top.operands if v.block is not None and v not in done]
                if missing:
                    waiting += reversed(missing)
                    continue
                done.add(top)
                self._steps[top.block].append(top)
            waiting.pop()

    def _cut(self, block: Block) -> Parts:
        parts: Parts = []
        for step in self._steps[block]:
            if type(step) is Guarded:
                parts.append(Region(step.mask, self._cut(step.body), step.repeats))
                continue
            last = parts[-1] if parts else None
            if type(last) is not Piece or len(last.steps) == _PIECE_LENGTH:
                last = Piece(len(self.pieces), block, [])
                parts.append(last)
                self.pieces.append(last)
            last.steps.append(step)
        return parts


def walk(parts: Parts) -> Iterator[Any]:
    """The steps and the regions, at any depth."""
    for part in parts:
        yield from part.steps if isinstance(part, Piece) else (part, *walk(part.parts))


def _readers(results: Iterable[Scalar]) -> dict[Scalar, list[Scalar]]:
    """The variables that the results need, each with what reads it."""
    waiting = list(results)
    found, readers = set(waiting), {result: list[Scalar]() for result in waiting}
    while waiting:
        for operand in (reader := waiting.pop()).operands:
            if operand.op == "variable":
                readers.setdefault(operand, []).append(reader)
            if operand not in found:
                found.add(operand)
                waiting.append(operand)
    return readers
