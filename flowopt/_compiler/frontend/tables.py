"""Following tables through a jaxpr, so that their rows can be written in place.

A *table* is a matrix whose rows a program writes and never reads. In a jaxpr each update makes a
new array, and the old one lives on. Memory holds only the newest version of a table, so a program
that goes back to an older one is `Unsupported`.
"""

from collections.abc import Sequence

import numpy as np

from ..._tracing.jaxprs import Equation, dtype_of, shape_of
from ..ir import ROW_INDEX, Builder, Table, Unsupported, Write
from .elementwise import convert
from .primitives import Category, classify


class Version(np.ndarray):
    """A table at one point of a program.

    It is an empty array, so that it can be passed wherever an array of scalars can.
    """

    table: Table


# For each table so far, the version that its memory holds, or `None` if that was lost.
Newest = dict[Table, Version | None]


class Tables:
    """The tables of a program that is being built.

    Attributes:
        newest: Their versions at the present point. Each branch or trial starts from a copy.
    """

    def __init__(self, build: Builder) -> None:
        self._build, self._writes, self.newest = build, list[Write](), Newest()

    def make(self, equation: Equation) -> list[Version]:
        """Translate a call of `blank_table`."""
        if self._build.block.is_in_loop:
            raise Unsupported("it makes a table in a loop")
        (result,) = equation.outvars
        return [self._new_version(Table(shape_of(result), dtype_of(result)))]

    def apply(self, equation: Equation, operands: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        """Translate a primitive that has a table among its operands."""
        name, first = equation.primitive.name, operands[0]
        is_same = name == "convert_element_type" and dtype_of(equation.outvars[0]) == dtype_of(
            equation.invars[0]
        )
        if is_same or classify(equation).category is Category.IDENTITY:
            return operands
        if name == "select_n" and first.size and not any(first.strides):
            if (case := first.flat[0].value) is not None:
                return [operands[1 + min(max(int(case), 0), len(operands) - 2)]]
        elif name == "dynamic_update_slice" and isinstance(first, Version):
            row, index = operands[1], operands[2].item()
            if row.shape == (1, first.table.shape[1]) and index.dtype.kind == "i":
                table, index = self.table_of(first), convert(self._build, index, ROW_INDEX)
                self._writes.append(self._build.write(table, index, row.ravel()))
                return [self._new_version(table)]
        raise Unsupported(f"it applies `{name}` to a table")

    def table_of(self, value: np.ndarray) -> Table:
        """Return the table of which a value is the newest version, or raise `Unsupported`."""
        return _table_of(value, self.newest)

    def enter_loop(self, value: np.ndarray) -> np.ndarray:
        """Return the value that a loop's body sees for one element of its initial carry.

        A table gets a new version, so that the body cannot also use the old one. Any other value is
        returned as it is.
        """
        return self._new_version(self.table_of(value)) if isinstance(value, Version) else value

    def require_carried(self, before: Sequence[np.ndarray], after: Sequence[np.ndarray]) -> None:
        """Raise `Unsupported` unless a loop's body leaves each table in its place in the carry."""
        for old, new in zip(before, after, strict=True):
            is_table = isinstance(old, Version) or isinstance(new, Version)
            if is_table and self.table_of(new) is not getattr(old, "table", None):
                raise Unsupported("a loop replaces a table")

    def merge(
        self, before: Newest, ends: Sequence[Newest], results: Sequence[Sequence[np.ndarray]]
    ) -> list[np.ndarray]:
        """Return the first branch's results, with each table as it is after any of the branches.

        A branch may give a table of its own making, which then takes the memory of the one that
        the others give. It must leave that one alone.
        """
        self.newest = {
            table: version if all(end[table] is version for end in ends) else None
            for table, version in before.items()
        }
        merged, seen = list[np.ndarray](), set[Table]()
        for cases in zip(*results, strict=True):
            if not any(isinstance(case, Version) for case in cases):
                merged.append(cases[0])
                continue
            tables = [*map(_table_of, cases, ends)]
            first = next((table for table in tables if table in before), tables[0])
            if not seen.isdisjoint(tables) or any(
                table is not first and (table in before or end.get(first) is not before.get(first))
                for table, end in zip(tables, ends, strict=True)
            ):
                raise Unsupported("a branch chooses between tables")
            seen.update(tables)
            for write in self._writes:
                write.table = first if write.table in tables else write.table
            merged.append(self._new_version(first))
        return merged

    def _new_version(self, table: Table) -> Version:
        version = self.newest[table] = Version((0,), object)
        version.table = table
        return version


def _table_of(value: np.ndarray, newest: Newest) -> Table:
    if not isinstance(value, Version):
        raise Unsupported("it mixes a table with an array")
    if newest.get(value.table) is not value:
        raise Unsupported("it goes back to an earlier version of a table")
    return value.table
