"""Cutting a scalar program into functions, which leave to a driver the loops that may be long.

Values pass between functions through memory, which is what a kernel mostly waits for. So functions
are long, and hold the branches and the short loops.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ..ir import Scalar
from ..schedule import Parts, Piece, Region, walk

# The most steps in a function. A longer one spills as many values as it spares the frame.
_LONGEST_FUNCTION = 6000


class OutlinedFunction(NamedTuple):
    """Parts in which a thread never pauses, which become one function."""

    parts: Parts


class Control(NamedTuple):
    """A loop or large branch that stays in the kernel's entry point and calls functions."""

    mask: Scalar
    nodes: list["OutlinedFunction | Control"]
    repeats: bool


Nodes = list[OutlinedFunction | Control]


def outline(parts: Parts) -> Nodes:
    """Group consecutive parts into functions of limited length, and return the nodes.

    A region that is too long, or in which a thread may have to pause, becomes a `Control` instead,
    and its own parts are grouped in the same way.
    """
    nodes, room = Nodes(), 0
    for part in parts:
        size = length([part])
        if isinstance(part, Region) and (size > _LONGEST_FUNCTION or _may_pause(part)):
            nodes.append(Control(part.mask, outline(part.parts), part.repeats))
            continue
        if not nodes or not isinstance(last := nodes[-1], OutlinedFunction) or size > room:
            nodes.append(last := OutlinedFunction([]))
            room = _LONGEST_FUNCTION
        last.parts.append(part)
        room -= size
    return nodes


def length(parts: Parts) -> int:
    """Count the steps in some parts."""
    return sum(len(p.steps) if isinstance(p, Piece) else length(p.parts) for p in parts)


def flatten(nodes: Nodes) -> Iterator[OutlinedFunction | Control]:
    """Yield the nodes at any depth, in the order of the program."""
    for node in nodes:
        yield node
        if isinstance(node, Control):
            yield from flatten(node.nodes)


def private_scalars(nodes: Nodes) -> set[Scalar]:
    """Return the scalars that only one function uses, which can therefore stay in registers."""
    seen, shared = set[Scalar](), set[Scalar]()
    for node in flatten(nodes):
        if isinstance(node, Control):
            shared.add(node.mask)
            continue
        used = {value for step in walk(node.parts) for value in scalars_in(step)}
        shared |= used & seen
        seen |= used
    return seen - shared


def scalars_in(step: Region | Scalar | tuple[Scalar, Scalar]) -> tuple[Scalar, ...]:
    """Return the scalars that a step reads or sets, or the mask of a region."""
    if isinstance(step, Region):
        return (step.mask,)
    return step if isinstance(step, tuple) else (step, *step.operands)


def _may_pause(region: Region) -> bool:
    """Tell whether a region is or holds a loop that could have any number of iterations."""
    regions = (step for step in walk([region]) if isinstance(step, Region))
    return any(inner.repeats and not inner.is_short for inner in regions)
