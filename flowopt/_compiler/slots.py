"""Allocation of the frame's slots, in which the pieces of a program leave their results."""

import collections
from collections.abc import Callable, Iterable, Sequence

from .ir import Scalar
from .schedule import Parts, Piece, Region, Step, walk

# A slot fits the widest number.
SLOT_BYTES = 8
# The most scalars that are compared for sharing a slot, since the work grows as the square.
_MOST_RELATED = 32

# For each scalar, the members of its equivalence class.
Classes = dict[Scalar, list[Scalar]]


def allocate_slots(parts: Parts) -> int:
    """Give a `place` to each scalar that needs one, and return the number of slots.

    The slot that was freed last is used first, being the likeliest to be in the cache.
    """
    spans, sharing = _live_ranges(parts), _coalesce(parts)
    count, reached, free = 0, 0, list[int]()
    freed: dict[int, list[int]] = collections.defaultdict(list)
    for value, (first, last) in spans.items():
        members = sharing.get(value, ())
        if value.place or first == last and value.op != "variable" and len(members) < 2:
            continue
        for piece in range(reached, first):
            free += freed.pop(piece, ())
        reached = first
        slot, count = (free.pop(), count) if free else (count, count + 1)
        for member in members or [value]:
            member.place, last = ("frame", slot), max(last, spans[member][1])
        freed[last].append(slot)
    return count


def _live_ranges(parts: Parts) -> dict[Scalar, list[int]]:
    """Map each scalar that needs a place to the first and last piece in which it is live.

    The dict is ordered by the first piece. A scalar that a loop takes from before it stays
    live until the end of that loop.
    """
    spans, following = dict[Scalar, list[int]](), 0

    def touch(values: Iterable[Scalar], touched: set[Scalar]) -> None:
        for value in values:
            if value in spans:
                spans[value][1] = following
            elif _needs_place(value):
                spans[value] = [following, following]
            else:
                continue
            touched.add(value)

    def visit(parts: Parts, touched: set[Scalar]) -> None:
        nonlocal following
        for part in parts:
            if isinstance(part, Piece):
                for step in part.steps:
                    touch(step if isinstance(step, tuple) else (step, *step.operands), touched)
                following += 1
                continue
            first, inside = following, set[Scalar]()
            touch([part.mask], inside)
            visit(part.parts, inside)
            # What a loop takes from before it is needed again in each iteration.
            for span in map(spans.__getitem__, inside) if part.repeats else ():
                if span[0] < first:
                    span[1] = following - 1
            touched |= inside

    visit(parts, set())
    return spans


def _needs_place(value: Scalar) -> bool:
    """Tell whether a scalar is not a constant and has not yet been given a `place`."""
    return value.value is None and value.place is None


def _coalesce(parts: Parts) -> Classes:
    """Group the scalars that can take one slot, so that the copies among them cost nothing.

    This is coalescing (Chaitin, 1982). Otherwise a branch or loop copies all that it changes.
    """
    copies = [step for step in walk(parts) if type(step) is tuple and all(map(_needs_place, step))]
    # Only scalars that a chain of copies links are related, and so compared.
    related = _merge_classes(copies, lambda one, other: len(one) + len(other) <= _MOST_RELATED)
    clashes = _interference(parts, related)

    def may_share(one: list[Scalar], other: list[Scalar]) -> bool:
        are_related = related[one[0]] is related[other[0]]
        return are_related and all(clashes[value].isdisjoint(other) for value in one)

    return _merge_classes(copies, may_share)


def _merge_classes(
    copies: Sequence[tuple[Scalar, Scalar]], may_join: Callable[[list[Scalar], list[Scalar]], bool]
) -> Classes:
    """Merge the classes of the two scalars of each copy, wherever `may_join` allows it."""
    classes: Classes = {}
    for pair in copies:
        one, other = (classes.setdefault(value, [value]) for value in pair)
        if one is not other and may_join(one, other):
            one += other
            classes.update(dict.fromkeys(other, one))
    return classes


def _interference(parts: Parts, related: Classes) -> dict[Scalar, set[Scalar]]:
    """Map each scalar to the related ones with which it cannot share a slot.

    Two scalars interfere if one gets a new value while the other is still to be read.
    """
    clashes: dict[Scalar, set[Scalar]] = collections.defaultdict(set)

    def step_back(step: Step, live: set[Scalar]) -> None:
        target, copied = step if isinstance(step, tuple) else (step, None)
        if target in related:
            live.discard(target)
            for other in live.intersection(related[target]) - {copied}:
                clashes[target].add(other)
                clashes[other].add(target)
        live.update(filter(related.__contains__, [copied] if copied else target.operands))

    def live_before(parts: Parts, after: set[Scalar]) -> set[Scalar]:
        live = set(after)
        for part in reversed(parts):
            if isinstance(part, Region):
                # It may be skipped. A second pass adds what the next iteration of a loop reads.
                live.add(part.mask)
                for _ in range(1 + part.repeats):
                    live |= live_before(part.parts, live)
            else:
                for step in reversed(part.steps):
                    step_back(step, live)
        return live

    live_before(parts, set())
    return clashes
