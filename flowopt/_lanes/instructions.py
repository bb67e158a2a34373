"""Operations on scalars as LLVM's instructions, with a vector of lanes for each scalar."""

import abc
import struct
from typing import Any

import numpy as np

from .elementwise import LIBRARY
from .native import Processor, library_function
from .scalars import BOOL, Scalar

_ON_FLOATS = {
    "add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "fdiv": "fdiv",
    "eq": "fcmp oeq", "ne": "fcmp une", "lt": "fcmp olt", "le": "fcmp ole",
    "gt": "fcmp ogt", "ge": "fcmp oge",
}  # fmt: skip
# The ? is s or u, for signed or unsigned.
_ON_INTEGERS = {
    "add": "add", "sub": "sub", "mul": "mul", "quotient": "?div", "rem": "?rem", "and": "and",
    "or": "or", "xor": "xor", "eq": "icmp eq", "ne": "icmp ne", "lt": "icmp ?lt", "le": "icmp ?le",
    "gt": "icmp ?gt", "ge": "icmp ?ge",
}  # fmt: skip
_ROUNDED = {"abs": "fabs"} | {
    name: name for name in ("ceil", "floor", "round", "roundeven", "sqrt")
}


class Instructions(abc.ABC):
    """The lines of some functions, and the helpers that they call."""

    def __init__(self, target: Processor, lanes: int) -> None:
        self.target, self.lanes = target, lanes
        self._lines: list[str] = []
        self._helpers: dict[str, str] = {}
        self._names: dict[Scalar, str] = {}
        self._types: dict[np.dtype, str] = {}

    @abc.abstractmethod
    def _fetched(self, value: Scalar) -> str:
        """The name of a value that this function has neither computed nor read so far."""

    def _emit(self, instruction: str) -> str:
        name = f"%v{len(self._lines)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def _type(self, dtype: np.dtype) -> str:
        if dtype not in self._types:
            element = element_type(dtype)
            # LLVM would take long to turn vectors of one lane into scalars.
            self._types[dtype] = f"<{self.lanes} x {element}>" if self.lanes > 1 else element
        return self._types[dtype]

    def _read(self, value: Scalar) -> str:
        name = self._names.get(value)
        if name is None:
            name = self._names[value] = self._fetched(value)
        return name

    def _literal(self, value: Any, dtype: np.dtype) -> str:
        spelled = f"0x{struct.pack('>d', value).hex()}" if dtype.kind == "f" else int(value)
        return f"splat ({element_type(dtype)} {spelled})" if self.lanes > 1 else str(spelled)

    def _computed(self, value: Scalar) -> str:
        op, dtype, names = value.op, value.operands[-1].dtype, [*map(self._read, value.operands)]
        vector, is_float = self._type(dtype), dtype.kind == "f"
        sign = "s" if dtype.kind == "i" else "u"
        if instruction := (_ON_FLOATS if is_float else _ON_INTEGERS).get(op):
            return self._emit(f"{instruction.replace('?', sign)} {vector} {names[0]}, {names[1]}")
        match op:
            case "select":
                return self._select(vector, *names)
            case "bitcast":
                return self._emit(f"bitcast {vector} {names[0]} to {self._type(value.dtype)}")
            case "convert":
                return self._converted(names[0], dtype, value.dtype)
            case "neg" if is_float:
                return self._emit(f"fneg {vector} {names[0]}")
            case "neg":
                return self._emit(f"sub {vector} zeroinitializer, {names[0]}")
            case "not":
                return self._emit(f"xor {vector} {names[0]}, {self._literal(-1, dtype)}")
            case "max" | "min" if is_float:
                return self._extreme(value, *names)
            case "max" | "min":
                return self._call(f"llvm.{sign}{op}", dtype, dtype, names)
            case "abs" if not is_float:
                negated = self._emit(f"sub {vector} zeroinitializer, {names[0]}")
                return self._call("llvm.smax", dtype, dtype, [names[0], negated])
        if op in LIBRARY:
            return self._from_library(op, dtype, names)
        return self._call(f"llvm.{_ROUNDED[op]}", dtype, dtype, names)

    def _select(self, vector: str, mask: str, yes: str, no: str) -> str:
        return self._emit(f"select {self._type(BOOL)} {mask}, {vector} {yes}, {vector} {no}")

    def _extreme(self, value: Scalar, first: str, second: str) -> str:
        """NaN if either is, by fewer instructions than LLVM's own, which also orders ±0."""
        vector, test = self._type(value.dtype), "ogt" if value.op == "max" else "olt"
        wins = self._emit(f"fcmp {test} {vector} {second}, {first}")
        result = self._select(vector, wins, second, first)
        if (known := value.operands[1].value) is not None and not np.isnan(known):
            return result
        is_nan = self._emit(f"fcmp uno {vector} {second}, {second}")
        return self._select(vector, is_nan, second, result)

    def _converted(self, name: str, old: np.dtype, new: np.dtype) -> str:
        if old.kind == "f" and new.kind != "f":
            return self._call(f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat", new, old, [name])
        if old.kind == "f":
            how = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif new.kind == "f":
            how = "sitofp" if old.kind == "i" else "uitofp"
        elif old == BOOL or new.itemsize > old.itemsize:
            how = "sext" if old.kind == "i" else "zext"
        else:
            how = "trunc" if new.itemsize < old.itemsize else "bitcast"
        return self._emit(f"{how} {self._type(old)} {name} to {self._type(new)}")

    def _call(self, intrinsic: str, result: np.dtype, dtype: np.dtype, names: list[str]) -> str:
        overloads = [result] if result == dtype else [result, dtype]
        lanes = f"v{self.lanes}" if self.lanes > 1 else ""
        name = intrinsic + "".join(
            f".{lanes}{'f' if d.kind == 'f' else 'i'}{1 if d == BOOL else 8 * d.itemsize}"
            for d in overloads
        )
        vector, head = self._type(dtype), f"{self._type(result)} @{name}"
        self._helpers[name] = f"declare {head}({', '.join([vector] * len(names))})"
        return self._emit(f"call {head}({', '.join(f'{vector} {name}' for name in names)})")

    def _from_library(self, op: str, dtype: np.dtype, names: list[str]) -> str:
        name, vector = op + "f" * (dtype.itemsize == 4), self._type(dtype)
        if (helper := f"lanes{self.lanes}.{name}") not in self._helpers:
            self._helpers[helper] = self._in_parts(name, dtype, len(names))
        arguments = ", ".join(f"{vector} {name}" for name in names)
        return self._emit(f"call {vector} @{helper}({arguments})")

    def _in_parts(self, name: str, dtype: np.dtype, arity: int) -> str:
        """Applies C's function to a register's worth of lanes at a time, or else to each lane."""
        width, element = self.target.vector_bytes // dtype.itemsize, element_type(dtype)
        address = library_function(f"{self.target.prefix}{width}{'v' * arity}_{name}")
        part, vector = f"<{width} x {element}>", self._type(dtype)
        if address is None or self.lanes % width:
            address, part, width = library_function(name), element, 1
        inputs = ", ".join(f"{vector} %in{k}" for k in range(arity))
        lines = [f"define internal {vector} @lanes{self.lanes}.{name}({inputs}) nounwind {{"]
        for k in range(arity):
            lines += [f"%all{k} = alloca {vector}", f"store {vector} %in{k}, ptr %all{k}"]
        for at in range(0, self.lanes, width):
            for k in range(arity):
                lines.append(f"%at{k}.{at} = getelementptr {element}, ptr %all{k}, i64 {at}")
                lines.append(f"%in{k}.{at} = load {part}, ptr %at{k}.{at}")
            given = ", ".join(f"{part} %in{k}.{at}" for k in range(arity))
            lines.append(f"%out{at} = call {part} inttoptr (i64 {address} to ptr)({given})")
            lines.append(f"store {part} %out{at}, ptr %at0.{at}")
        return "\n".join([*lines, f"%out = load {vector}, ptr %all0", f"ret {vector} %out", "}"])


def element_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"
