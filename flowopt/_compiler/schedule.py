"""A scalar program: the operations of some blocks, put in order and cut into pieces."""

import collections
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .ir import Assign, Block, Guarded, Scalar, Table, Write

Node = TypeVar("Node")

# The operations in one native function. A longer one spills more registers, and compiles slowly.
_PIECE_LENGTH = 250

# An operation to compute or a `Write`, or else a variable and the value to store in it.
Step = Scalar | tuple[Scalar, Scalar]


class Piece(NamedTuple):
    """A run of steps with no branch among them."""

    number: int
    steps: list[Step]


class Region(NamedTuple):
    """Parts that run if `mask` holds for some instance: once, or while it does if it `repeats`.

    In a masked program they may also run for instances whose mask is false, and leave the results
    of those unchanged.
    """

    mask: Scalar
    parts: list["Piece | Region"]
    repeats: bool


Parts = list[Piece | Region]


class ScalarProgram:
    """The steps that compute the `outputs` from the `inputs`, which are arrays of variables.

    Attributes:
        tables: The outputs that are tables, by their positions. Their arrays are empty.
    """

    def __init__(
        self,
        block: Block,
        inputs: list[np.ndarray],
        outputs: list[np.ndarray],
        tables: dict[int, Table],
    ) -> None:
        self.inputs, self.outputs, self.tables, self.pieces = inputs, outputs, tables, list[Piece]()
        steps: dict[Block, list[Step | Guarded]] = collections.defaultdict(list)
        effects = _writes_and_guards(block, set(tables.values())) if tables else ()
        _order(block, _readers([*entries(outputs), *effects]), steps, set())
        self.parts = self._cut(block, steps)

    def _cut(self, block: Block, steps: dict[Block, list[Step | Guarded]]) -> Parts:
        """Cut a block's steps into pieces of limited length, and the regions between them."""
        parts: Parts = []
        for step in steps[block]:
            if isinstance(step, Guarded):
                parts.append(Region(step.mask, self._cut(step.body, steps), step.repeats))
                continue
            last = parts[-1] if parts else None
            if type(last) is not Piece or len(last.steps) == _PIECE_LENGTH:
                last = Piece(len(self.pieces), [])
                parts.append(last)
                self.pieces.append(last)
            last.steps.append(step)
        return parts


def entries(arrays: Iterable[np.ndarray]) -> list[Scalar]:
    """List the scalars in some arrays."""
    return [entry for array in arrays for entry in array.flat]


def walk(parts: Parts) -> Iterator[Any]:
    """Yield the steps and the regions, at any depth."""
    for part in parts:
        yield from part.steps if isinstance(part, Piece) else (part, *walk(part.parts))


def depth_first(
    ends: Iterable[Node], needs: Callable[[Node], Sequence[Node]], done: set[Node]
) -> list[Node]:
    """List the `ends` and all the nodes that they need, each after its own needs.

    Nodes in `done` are skipped, and the listed ones are added to it. In this order a
    result is mostly used while it is still in a register.
    """
    order, waiting = [], list(ends)[::-1]
    while waiting:
        if (top := waiting[-1]) not in done:
            if missing := [other for other in needs(top) if other not in done]:
                waiting += reversed(missing)
                continue
            done.add(top)
            order.append(top)
        waiting.pop()
    return order


def _order(
    block: Block,
    readers: dict[Scalar, list[Scalar]],
    steps: dict[Block, list[Step | Guarded]],
    done: set[Scalar],
) -> None:
    """Add the live statements of a block to its `steps`, each after the operations it needs."""

    def compute(*values: Scalar) -> None:
        for value in depth_first(values, _computed_operands, done):
            if value.block is not None:
                steps[value.block].append(value)

    for statement in block.statements:
        if isinstance(statement, Write):
            if statement in readers:
                compute(statement)
            continue
        if isinstance(statement, Assign):
            for variable, value in statement.pairs:
                if variable in readers:
                    earlier = readers[variable] if statement.at_once else ()
                    compute(value, *(reader for reader in earlier if reader.block is block))
                    steps[block].append((variable, value))
            continue
        _order(statement.body, readers, steps, done)
        if steps[statement.body]:
            compute(statement.mask)
            steps[block].append(statement)


def _writes_and_guards(block: Block, tables: set[Table]) -> Iterator[Scalar]:
    """Yield the writes to these tables at any depth, and the masks of the blocks around them."""
    for statement in block.statements:
        if isinstance(statement, Guarded):
            yield from _writes_and_guards(statement.body, tables)
        elif isinstance(statement, Write) and statement.table in tables:
            yield from (statement, *block.guards)


def _computed_operands(value: Scalar) -> Sequence[Scalar]:
    """Return the operands of an operation, and none for a constant or a variable."""
    return () if value.block is None else value.operands


def _readers(results: Iterable[Scalar]) -> dict[Scalar, list[Scalar]]:
    """Map each result, and each variable that the results need, to what reads it."""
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
