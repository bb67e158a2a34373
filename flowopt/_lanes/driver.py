"""The native function that takes the groups of lanes through a schedule's branches and loops.

    run(frame, records, common, pieces, groups, is_patient)

returns -1, or the number of a piece that is wanted and has no address in `pieces` yet. A record
begins with a word that it sets, with a bit for each lane that was put aside unfinished.

The groups go in teams, and each piece runs for one member after the other. The processor then has
independent work to overlap, and fetches the code once. A member skips what none of its lanes wants.
"""

import itertools
from typing import NamedTuple

from .pieces import SLOT_BYTES
from .schedule import Parts, Piece, Region

HEADER_BYTES = 8
# Unless it is patient, a team leaves a loop once at most this share of its lanes is left, and the
# loop has run this many times as long as it took half of them to finish.
_FEW, _LONGER = 4, 2
# In a loop that mostly ends within this many turns, a few more are nothing unusual.
_SHORT = 2


class Team(NamedTuple):
    """So many groups of lanes, each with a frame and a record of its own."""

    members: int
    lanes: int
    frame_bytes: int
    record_bytes: int


def driver_text(parts: Parts, team: Team) -> str:
    """There must be records for whole teams, since an absent member's header is written too."""
    numbers, counters = itertools.count(), list[str]()

    def written(parts: Parts, r: str) -> str:
        """For the members that have a lane among the region's bits."""
        lines = []
        for m in range(team.members):
            lines.append(
                f"%{r}.own{m} = and i64 %{r}.bits, {(2**team.lanes - 1) << m * team.lanes}"
            )
            lines.append(f"%{r}.has{m} = icmp ne i64 %{r}.own{m}, 0")
        lines += [_call(p.number, r, team) if isinstance(p, Piece) else region(p, r) for p in parts]
        return "\n".join(lines)

    def region(part: Region, around: str) -> str:
        r = f"r{next(numbers)}"
        # A loop with no branch inside is too short to be worth leaving.
        may_leave = part.repeats and any(isinstance(inner, Region) for inner in part.parts)
        counters.extend([f"%{r}.turns", f"%{r}.half"] * may_leave)
        return f"""
            {f"store i64 0, ptr %{r}.turns" * may_leave}
            {f"store i64 0, ptr %{r}.half" * may_leave}
            br label %{r}.test
        {r}.test:
            {_wanted(r, part, team)}
            %{r}.aside = load i64, ptr %aside
            %{r}.kept = xor i64 %{r}.aside, -1
            %{r}.present = and i64 %{r}.kept, %{around}.bits
            %{r}.bits = and i64 %{r}.wanted{team.members}, %{r}.present
            %{r}.any = icmp ne i64 %{r}.bits, 0
            br i1 %{r}.any, label %{r}.body, label %{r}.end
        {r}.body:
            {_leaving(r, team.members * team.lanes) * may_leave}
            {written(part.parts, r)}
            br label %{r}.{"test" if part.repeats else "end"}
        {r}.end:"""

    body, members = written(parts, "team"), range(team.members)
    allocations = "\n".join(f"{counter} = alloca i64" for counter in counters)
    places = "\n".join(
        f"""%frame{m} = getelementptr i8, ptr %frame, i64 {m * team.frame_bytes}
            %record{m} = getelementptr i8, ptr %record, i64 {m * team.record_bytes}"""
        for m in members
    )
    headers = "\n".join(
        f"""%header{m} = lshr i64 %late, {m * team.lanes}
            store i64 %header{m}, ptr %record{m}"""
        for m in members
    )
    return f"""
        declare i64 @llvm.ctpop.i64(i64)
        define i64 @run(ptr %frame, ptr %records, ptr %common, ptr %pieces,
                        i64 %groups, i64 %patience) {{
        entry:
            %is_hasty = icmp eq i64 %patience, 0
            %aside = alloca i64
            {allocations}
            br label %team
        team:
            %index = phi i64 [0, %entry], [%next, %finished]
            %offset = mul i64 %index, {team.record_bytes}
            %record = getelementptr i8, ptr %records, i64 %offset
            {places}
            %left = sub i64 %groups, %index
            %is_whole = icmp sge i64 %left, {team.members}
            %members = select i1 %is_whole, i64 {team.members}, i64 %left
            %lanes = mul i64 %members, {team.lanes}
            %absent = shl i64 -1, %lanes
            %team.bits = xor i64 %absent, -1
            store i64 0, ptr %aside
            {body}
            br label %finished
        finished:
            %late = load i64, ptr %aside
            {headers}
            %next = add i64 %index, {team.members}
            %more = icmp slt i64 %next, %groups
            br i1 %more, label %team, label %done
        done:
            ret i64 -1
        }}"""


def _wanted(r: str, region: Region, team: Team) -> str:
    """The members' masks, side by side.

    A member that skipped the store holds stale bytes, and LLVM leaves it undefined to load those as
    a vector of bits. So whole bytes are loaded, and only the lanes' own bits are kept.
    """
    assert region.mask.place is not None
    offset, lanes = region.mask.place[1] * SLOT_BYTES * team.lanes, team.lanes
    return f"%{r}.wanted0 = or i64 0, 0" + "".join(
        f"""
            %{r}.at{m} = getelementptr i8, ptr %frame{m}, i64 {offset}
            %{r}.bytes{m} = load i{max(lanes, 8)}, ptr %{r}.at{m}, align 1
            %{r}.all{m} = zext i{max(lanes, 8)} %{r}.bytes{m} to i64
            %{r}.wide{m} = and i64 %{r}.all{m}, {2**lanes - 1}
            %{r}.shifted{m} = shl i64 %{r}.wide{m}, {m * lanes}
            %{r}.wanted{m + 1} = or i64 %{r}.wanted{m}, %{r}.shifted{m}"""
        for m in range(team.members)
    )


def _call(number: int, r: str, team: Team) -> str:
    p = f"p{number}"
    return f"""
            %{p}.at = getelementptr ptr, ptr %pieces, i64 {number}
            %{p} = load ptr, ptr %{p}.at
            %{p}.is_missing = icmp eq ptr %{p}, null
            br i1 %{p}.is_missing, label %{p}.missing, label %{p}.present
        {p}.missing:
            ret i64 {number}
        {p}.present:""" + "".join(
        f"""
            br i1 %{r}.has{m}, label %{p}.call{m}, label %{p}.done{m}
        {p}.call{m}:
            call void %{p}(ptr %frame{m}, ptr %record{m}, ptr %common)
            br label %{p}.done{m}
        {p}.done{m}:"""
        for m in range(team.members)
    )


def _leaving(r: str, lanes: int) -> str:
    """Count a turn, and put the lanes that are left aside if they are few and late."""
    return f"""
            %{r}.left = call i64 @llvm.ctpop.i64(i64 %{r}.bits)
            %{r}.before = load i64, ptr %{r}.turns
            %{r}.turn = add i64 %{r}.before, 1
            store i64 %{r}.turn, ptr %{r}.turns
            %{r}.is_most = icmp sgt i64 %{r}.left, {lanes // 2}
            %{r}.old = load i64, ptr %{r}.half
            %{r}.usual = select i1 %{r}.is_most, i64 %{r}.turn, i64 %{r}.old
            store i64 %{r}.usual, ptr %{r}.half
            %{r}.limit = mul i64 %{r}.usual, {_LONGER}
            %{r}.began = icmp sgt i64 %{r}.usual, {_SHORT}
            %{r}.is_long = icmp sgt i64 %{r}.turn, %{r}.limit
            %{r}.is_late = and i1 %{r}.began, %{r}.is_long
            %{r}.is_few = icmp sle i64 %{r}.left, {lanes // _FEW}
            %{r}.holds_up = and i1 %{r}.is_late, %{r}.is_few
            %{r}.leaves = and i1 %{r}.holds_up, %is_hasty
            br i1 %{r}.leaves, label %{r}.leave, label %{r}.stay
        {r}.leave:
            %{r}.all = or i64 %{r}.aside, %{r}.bits
            store i64 %{r}.all, ptr %aside
            br label %{r}.end
        {r}.stay:"""
