"""Writing the steps of a scalar program, in the way that lanes and threads share."""

import abc
from collections.abc import Iterable

from ..ir import ROW_INDEX, Scalar, Write
from ..schedule import Step
from .instructions import Writer


class StepWriter(Writer, abc.ABC):
    """A writer of steps. A subclass says how a scalar and a table's row go to memory."""

    def write_steps(self, steps: Iterable[Step]) -> None:
        for step in steps:
            if isinstance(step, tuple):
                self._copy(*step)
            elif isinstance(step, Write):
                mask, index, *row = map(self.read, step.operands)
                # A lane that has finished may hold any index.
                for op, limit in ("max", 0), ("min", step.table.shape[0] - 1):
                    index = self.apply(op, ROW_INDEX, index, self.literal(limit, ROW_INDEX))
                self.store_row(step, mask, index, row)
            else:
                self.define(step, self.compute(step))

    @abc.abstractmethod
    def define(self, value: Scalar, name: str) -> None:
        """Record the name of a scalar's new value, and store it if its place is in memory."""

    @abc.abstractmethod
    def store_row(self, write: Write, mask: str, index: str, row: list[str]) -> None:
        """Store a row in each of its table's places, if the mask holds. The index is in range."""

    def share_memory(self, one: Scalar, other: Scalar) -> bool:
        """Tell whether two scalars have the same place in memory."""
        return bool(one.place == other.place)

    def _copy(self, variable: Scalar, value: Scalar) -> None:
        """Assign a value to a variable, which costs nothing if they share their memory."""
        if not self.share_memory(variable, value):
            self.define(variable, self.read(value))
        elif value in self.names:
            self.names[variable] = self.names[value]
        else:
            self.names.pop(variable, None)
