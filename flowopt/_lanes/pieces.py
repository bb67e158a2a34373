"""The pieces of a schedule in LLVM's language."""

from .instructions import Instructions, element_type
from .scalars import Scalar
from .schedule import Piece

# The frame is scratch space, a record has a group's inputs and results, and the rest is common.
BUFFERS = "ptr noalias %frame, ptr noalias %record, ptr noalias %common"
# The frame's slots fit the widest number.
SLOT_BYTES = 8


class Writer(Instructions):
    """Writes one module."""

    def text(self, pieces: list[Piece]) -> str:
        for piece in pieces:
            self._names.clear()
            self._lines.append(f"define void @piece{piece.number}({BUFFERS}) nounwind {{")
            for step in piece.steps:
                if isinstance(step, tuple):
                    self._copy(*step)
                else:
                    self._keep(step, self._computed(step))
            self._lines.append("ret void\n}")
        return "\n".join([*self._lines, *self._helpers.values()])

    def _address(self, value: Scalar) -> str:
        assert value.place is not None
        buffer, offset = value.place
        offset *= SLOT_BYTES * self.lanes if buffer == "frame" else 1
        return self._emit(f"getelementptr i8, ptr %{buffer}, i64 {offset}")

    def _copy(self, variable: Scalar, value: Scalar) -> None:
        if variable.place != value.place:
            self._keep(variable, self._read(value))
        elif value in self._names:
            self._names[variable] = self._names[value]
        else:
            self._names.pop(variable, None)

    def _keep(self, value: Scalar, name: str) -> None:
        self._names[value] = name
        if value.place is not None:
            address = self._address(value)
            self._lines.append(f"store {self._type(value.dtype)} {name}, ptr {address}, align 1")

    def _fetched(self, value: Scalar) -> str:
        vector, element = self._type(value.dtype), element_type(value.dtype)
        if value.place is None:
            return self._literal(value.value, value.dtype)
        if value.place[0] != "common" or self.lanes == 1:
            return self._emit(f"load {vector}, ptr {self._address(value)}, align 1")
        one = self._emit(f"load <1 x {element}>, ptr {self._address(value)}, align 1")
        every = f"<{self.lanes} x i32> zeroinitializer"
        return self._emit(f"shufflevector <1 x {element}> {one}, <1 x {element}> poison, {every}")
