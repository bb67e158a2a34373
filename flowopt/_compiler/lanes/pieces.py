"""Writing the pieces of a scalar program as LLVM functions on vectors of lanes."""

import numpy as np

from ..ir import Scalar
from ..llvm.instructions import Writer
from ..operations import BOOL
from ..schedule import Piece

# The frame is scratch space, a record has a group's inputs and results, and the rest is common.
_BUFFERS = "ptr noalias %frame, ptr noalias %record, ptr noalias %common"
# The frame's slots fit the widest number.
SLOT_BYTES = 8
_BYTE = np.dtype(np.uint8)


class PieceWriter(Writer):
    """A writer of pieces as functions.

    A scalar's `place` is a buffer's name and an offset: in slots for the frame, or else in bytes.
    """

    buffers = {"frame": "%frame", "record": "%record", "common": "%common"}

    def write_piece(self, piece: Piece) -> None:
        self.names.clear()
        self.lines.append(f"define void @piece{piece.number}({_BUFFERS}) nounwind {{")
        for step in piece.steps:
            if isinstance(step, tuple):
                self._copy(*step)
            else:
                self._define(step, self.compute(step))
        self.lines.append("ret void\n}")

    def fetch(self, value: Scalar) -> str:
        buffer, address = value.place[0], self._address(value)
        if buffer == "common":
            return self.load_shared(value.dtype, address)
        if buffer == "record" and value.dtype == BOOL:
            return self.apply("ne", _BYTE, self.load(_BYTE, address), "zeroinitializer")
        return self.load(value.dtype, address)

    def _address(self, value: Scalar) -> str:
        buffer, offset = value.place
        unit = SLOT_BYTES * self.lanes if buffer == "frame" else 1
        return self.offset(self.buffers[buffer], offset * unit)

    def _copy(self, variable: Scalar, value: Scalar) -> None:
        """Assign a value to a variable, which costs nothing if they share a place."""
        if variable.place != value.place:
            self._define(variable, self.read(value))
        elif value in self.names:
            self.names[variable] = self.names[value]
        else:
            self.names.pop(variable, None)

    def _define(self, value: Scalar, name: str) -> None:
        """Record the name of a scalar's new value, and store it if the scalar has a place."""
        self.names[value] = name
        if value.place is None:
            return
        if value.place[0] == "record" and value.dtype == BOOL:
            self.store(_BYTE, self.convert(name, BOOL, _BYTE), self._address(value))
        else:
            self.store(value.dtype, name, self._address(value))
