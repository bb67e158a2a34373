"""Cutting a scalar program into functions, which leave only loops and large branches to a driver.

The time to compile a function grows faster than its length. And code that is seldom run takes no
registers from the rest if it has a function of its own.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ..ir import Scalar
from ..schedule import Parts, Piece, Region, walk

# The most steps in a function, and in a branch that stays within the function around it.
_LONGEST_FUNCTION, _LONGEST_INLINE_BRANCH = 1000, 150


class OutlinedFunction(NamedTuple):
    """Parts with no loop among them, which become one function."""

    parts: Parts


class Control(NamedTuple):
    """A loop or large branch that stays in the kernel's entry point and calls functions."""

    mask: Scalar
    nodes: list["OutlinedFunction | Control"]
    repeats: bool


Nodes = list[OutlinedFunction | Control]


def outline(parts: Parts) -> Nodes:
    """Group consecutive parts into functions of limited length, and return the nodes.

    A loop, or a branch that is long or holds a loop, becomes a `Control` instead, and its
    own parts are grouped in the same way.
    """
    nodes, room = Nodes(), 0
    for part in parts:
        size = length([part])
        if isinstance(part, Region) and (size > _LONGEST_INLINE_BRANCH or _has_loop(part)):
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


def _has_loop(region: Region) -> bool:
    return any(isinstance(step, Region) and step.repeats for step in walk([region]))
