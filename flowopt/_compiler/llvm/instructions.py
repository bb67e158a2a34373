"""Writing operations on scalars as LLVM's instructions, with a vector of lanes for each scalar.

No instruction here has an undefined or poison result, whatever bits its operands hold. So no flag
promises the absence of overflow or NaN, a divisor is made safe, a conversion saturates, and a
boolean goes to memory as a whole integer.
"""

import struct
from collections.abc import Sequence

import numpy as np

from ..ir import Scalar, Unsupported
from ..operations import BOOL, COMPOSITE, OPERATIONS
from ..target import Target
from .engine import LIBRARY_PREFIX, library_function

# The sign of a zero is sought through this many operations.
_SIGN_DEPTH = 3


class Module:
    """The lines of some functions, and the declarations and helpers that they call."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.helpers: dict[str, str] = {}

    def text(self) -> str:
        return "\n".join([*self.lines, *self.helpers.values()])


class Writer:
    """A writer of instructions into a module. Values are passed about as their names in LLVM.

    Args:
        mask_bytes: The width in memory of one lane of a mask. Without mask registers, a mask is
            ready for use if its lanes are as wide as the numbers that it selects among.
    """

    def __init__(self, module: Module, target: Target, lanes: int, mask_bytes: int = 8) -> None:
        self.module, self.target, self.lanes, self.lines = module, target, lanes, module.lines
        self.names: dict[Scalar, str] = {}
        self._types: dict[np.dtype, str] = {}
        self._mask_lane = np.dtype(f"i{mask_bytes}")

    def fetch(self, value: Scalar) -> str:
        """Load a value that the current function has neither computed nor read so far."""
        raise NotImplementedError

    def read(self, value: Scalar) -> str:
        """Return the name of a scalar's value, and fetch it at its first use."""
        name = self.names.get(value)
        if name is None:
            is_constant = value.value is not None
            name = self.literal(value.value, value.dtype) if is_constant else self.fetch(value)
            self.names[value] = name
        return name

    def emit(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def type_of(self, dtype: np.dtype) -> str:
        """Return LLVM's type for a scalar of this dtype in every lane."""
        if dtype not in self._types:
            element = element_type(dtype)
            # LLVM would take long to turn vectors of one lane into scalars.
            self._types[dtype] = f"<{self.lanes} x {element}>" if self.lanes > 1 else element
        return self._types[dtype]

    def literal(self, value: float | np.number, dtype: np.dtype) -> str:
        """Return LLVM's constant with this number in every lane."""
        spelled = f"0x{struct.pack('>d', value).hex()}" if dtype.kind == "f" else int(value)
        return f"splat ({element_type(dtype)} {spelled})" if self.lanes > 1 else str(spelled)

    def offset(self, pointer: str, count: int | str, element: str = "i8") -> str:
        """Return a pointer that is `count` elements further on."""
        return self.emit(f"getelementptr {element}, ptr {pointer}, i64 {count}")

    def load(self, dtype: np.dtype, address: str) -> str:
        """Load a vector that `store` wrote. A boolean of one lane is a byte, as in NumPy."""
        if dtype != BOOL:
            return self.emit(f"load {self.type_of(dtype)}, ptr {address}, align 1")
        if self.lanes > 1 and not self.target.has_mask_registers:
            wide = self.load(self._mask_lane, address)
            return self.emit(f"icmp slt {self.type_of(self._mask_lane)} {wide}, zeroinitializer")
        bits = self.emit(f"load i{max(self.lanes, 8)}, ptr {address}, align 1")
        bits = self.emit(f"trunc i8 {bits} to i{self.lanes}") if self.lanes < 8 else bits
        return self.emit(f"bitcast i{self.lanes} {bits} to {self.type_of(BOOL)}")

    def store(self, dtype: np.dtype, name: str, address: str) -> None:
        """Store a vector. A mask takes the form in memory that suits the target."""
        kind = self.type_of(dtype)
        if dtype == BOOL and self.lanes > 1 and not self.target.has_mask_registers:
            wide = self.type_of(self._mask_lane)
            name, kind = self.emit(f"sext {kind} {name} to {wide}"), wide
        elif dtype == BOOL:
            name, kind = self.emit(f"bitcast {kind} {name} to i{self.lanes}"), f"i{self.lanes}"
            if self.lanes < 8:
                name, kind = self.emit(f"zext {kind} {name} to i8"), "i8"
        # LLVM would turn a select into a masked store, which AVX2 processors take many cycles over.
        how = "store volatile" if self.lanes > 1 and not self.target.has_mask_registers else "store"
        self.lines.append(f"{how} {kind} {name}, ptr {address}, align 1")

    def load_shared(self, dtype: np.dtype, address: str) -> str:
        """Load one number, as NumPy stores it, into every lane."""
        if dtype == BOOL:
            byte = self.emit(f"load i8, ptr {address}")
            return self.splat("i1", self.emit(f"trunc i8 {byte} to i1"))
        element = element_type(dtype)
        return self.splat(element, self.emit(f"load {element}, ptr {address}, align 1"))

    def splat(self, element: str, name: str) -> str:
        """Return a vector with one value in every lane."""
        if self.lanes == 1:
            return name
        vector, every = f"<{self.lanes} x {element}>", f"<{self.lanes} x i32> zeroinitializer"
        one = self.emit(f"insertelement {vector} poison, {element} {name}, i32 0")
        return self.emit(f"shufflevector {vector} {one}, {vector} poison, {every}")

    def select(self, dtype: np.dtype, mask: str, yes: str, no: str) -> str:
        vector = self.type_of(dtype)
        return self.emit(f"select {self.type_of(BOOL)} {mask}, {vector} {yes}, {vector} {no}")

    def compute(self, value: Scalar) -> str:
        """Write the operation that gives `value`, and return the name of its result."""
        op, dtype, names = value.op, value.operands[-1].dtype, [*map(self.read, value.operands)]
        if op == "convert":
            return self.convert(names[0], dtype, value.dtype)
        if op == "bitcast":
            old, new = self.type_of(dtype), self.type_of(value.dtype)
            return self.emit(f"bitcast {old} {names[0]} to {new}")
        if op in ("max", "min") and dtype.kind == "f":
            return self._max_or_min(op, dtype, names, value.operands)
        return self.apply(op, dtype, *names)

    def apply(self, op: str, dtype: np.dtype, *names: str) -> str:
        """Write an operation of the table, other than a conversion, on operands of this dtype."""
        form, vector = OPERATIONS[op].llvm[dtype.kind], self.type_of(dtype)
        if form is COMPOSITE:
            return self._composite(op, dtype, names)
        if form.startswith("llvm."):
            return self._intrinsic(form, dtype, dtype, names)
        if form.startswith("libm."):
            return self.call_library(form.removeprefix("libm."), dtype, names)
        return self.emit(f"{form} {vector} {', '.join(names)}")

    def convert(self, name: str, old: np.dtype, new: np.dtype) -> str:
        """Write a conversion between dtypes. A float saturates at an integer's limits."""
        if old.kind == "f" and new.kind != "f":
            intrinsic = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat"
            return self._intrinsic(intrinsic, new, old, [name])
        if old.kind == "f":
            how = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif new.kind == "f":
            how = "sitofp" if old.kind == "i" else "uitofp"
        elif old == BOOL or new.itemsize > old.itemsize:
            how = "sext" if old.kind == "i" else "zext"
        else:
            how = "trunc" if new.itemsize < old.itemsize else "bitcast"
        return self.emit(f"{how} {self.type_of(old)} {name} to {self.type_of(new)}")

    def _composite(self, op: str, dtype: np.dtype, names: Sequence[str]) -> str:
        """Write an operation that takes several instructions."""
        match op:
            case "select":
                return self.select(dtype, *names)
            case "neg":
                return self.apply("sub", dtype, "zeroinitializer", *names)
            case "not":
                return self.apply("xor", dtype, *names, self.literal(-1, dtype))
            case "abs":
                return self.apply("max", dtype, *names, self.apply("neg", dtype, *names))
            case "max" | "min":
                return self._max_or_min(op, dtype, names)
        return self._divide_integers(op, dtype, *names)

    def _divide_integers(self, op: str, dtype: np.dtype, top: str, bottom: str) -> str:
        """Write an integer division or remainder that gives XLA's result and cannot trap.

        A divisor of 0 or -1 could trap, so it is replaced by 1 and the result is corrected.
        """
        one, all_ones = self.literal(1, dtype), self.literal(-1, dtype)
        is_zero = self.apply("eq", dtype, bottom, "zeroinitializer")
        divisor, dividend = self.select(dtype, is_zero, one, bottom), top
        if dtype.kind == "i":
            negates = self.apply("eq", dtype, bottom, all_ones)
            divisor = self.select(dtype, negates, one, divisor)
            dividend = self.select(dtype, negates, self.apply("neg", dtype, top), top)
        sign = "s" if dtype.kind == "i" else "u"
        result = self.emit(f"{sign}{op} {self.type_of(dtype)} {dividend}, {divisor}")
        return self.select(dtype, is_zero, top if op == "rem" else all_ones, result)

    def _max_or_min(
        self, op: str, dtype: np.dtype, names: Sequence[str], operands: Sequence[Scalar] = ()
    ) -> str:
        """Write a maximum or minimum that passes on NaN and puts -0 below +0, as XLA's does.

        LLVM's own takes many instructions on x86. Fewer serve if one operand can win every tie.
        """
        vector, test = self.type_of(dtype), "gt" if op == "max" else "lt"
        if operands and (known := operands[1].value) is not None and not np.isnan(known):
            # A comparison with a constant can let NaN through as well.
            first, constant = names
            if known == 0 and np.signbit(known) == (op == "min"):
                keeps = self.emit(f"fcmp u{test} {vector} {first}, {constant}")
                return self.select(dtype, keeps, first, constant)
            return self.select(dtype, self.apply(test, dtype, constant, first), constant, first)
        winners = [k for k, v in enumerate(operands) if _is_never_negative_zero(v, _SIGN_DEPTH)]
        if op == "min" or not winners:
            return self.general_max_or_min(op, dtype, names)
        winner = winners[0]
        tie, other = names[winner], names[1 - winner]
        result = self.select(dtype, self.apply(test, dtype, other, tie), other, tie)
        return self.select(dtype, self.emit(f"fcmp uno {vector} {other}, {other}"), other, result)

    def general_max_or_min(self, op: str, dtype: np.dtype, names: Sequence[str]) -> str:
        """Write a maximum or minimum like XLA's, of operands of which nothing is known."""
        return self._intrinsic(f"llvm.{op}imum", dtype, dtype, names)

    def _intrinsic(
        self, intrinsic: str, result: np.dtype, dtype: np.dtype, names: Sequence[str]
    ) -> str:
        """Declare and call the overload of an intrinsic for these dtypes."""
        overloads = [result] if result == dtype else [result, dtype]
        lanes = f"v{self.lanes}" if self.lanes > 1 else ""
        name = intrinsic + "".join(
            f".{lanes}{'f' if d.kind == 'f' else 'i'}{8 * d.itemsize}" for d in overloads
        )
        vector, head = self.type_of(dtype), f"{self.type_of(result)} @{name}"
        self.module.helpers[name] = f"declare {head}({', '.join([vector] * len(names))})"
        return self.emit(f"call {head}({', '.join(f'{vector} {name}' for name in names)})")

    def call_library(self, function: str, dtype: np.dtype, names: Sequence[str]) -> str:
        """Write a call that applies a function of C's mathematical library to every lane."""
        function, vector = function + "f" * (dtype.itemsize == 4), self.type_of(dtype)
        if (helper := f"lanes{self.lanes}.{function}") not in self.module.helpers:
            self.module.helpers[helper] = self._library_helper(helper, function, dtype, len(names))
        return self.emit(f"call {vector} @{helper}({', '.join(f'{vector} {n}' for n in names)})")

    def _library_helper(self, helper: str, function: str, dtype: np.dtype, arity: int) -> str:
        """Return the IR of a helper that applies a C function to every lane of its operands.

        It uses the library's widest vector version that fits, or else one call for each lane.
        """
        element, vector = element_type(dtype), self.type_of(dtype)
        name, part, width = function, element, 1
        for size, prefix in reversed(self.target.vector_libraries()):
            count = size // dtype.itemsize
            wide = f"{prefix}{count}{'v' * arity}_{function}"
            if count <= self.lanes and library_function(wide) is not None:
                name, part, width = wide, f"<{count} x {element}>", count
        if library_function(name) is None:
            raise Unsupported(f"C's library lacks `{function}`")
        head = f"{part} @{LIBRARY_PREFIX}{name}"
        self.module.helpers[head] = f"declare {head}({', '.join([part] * arity)})"
        inputs = ", ".join(f"{vector} %in{k}" for k in range(arity))
        lines = [f"define internal {vector} @{helper}({inputs}) nounwind {{"]
        for k in range(arity):
            lines += [f"%all{k} = alloca {vector}", f"store {vector} %in{k}, ptr %all{k}"]
        for at in range(0, self.lanes, width):
            for k in range(arity):
                lines.append(f"%at{k}.{at} = getelementptr {element}, ptr %all{k}, i64 {at}")
                lines.append(f"%in{k}.{at} = load {part}, ptr %at{k}.{at}")
            given = ", ".join(f"{part} %in{k}.{at}" for k in range(arity))
            lines.append(f"%out{at} = call {head}({given})")
            lines.append(f"store {part} %out{at}, ptr %at0.{at}")
        return "\n".join([*lines, f"%out = load {vector}, ptr %all0", f"ret {vector} %out", "}"])


def element_type(dtype: np.dtype) -> str:
    """Return LLVM's type for one number of this dtype."""
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _is_never_negative_zero(value: Scalar, depth: int) -> bool:
    """Tell whether the last `depth` operations prove that a scalar cannot be -0."""
    if value.value is not None:
        return bool(value.value != 0 or not np.signbit(value.value))
    if value.op in ("abs", "exp") or value.op == "mul" and value.operands[0] is value.operands[1]:
        return True
    if not depth or value.op not in ("add", "max", "select"):
        return False
    found = (_is_never_negative_zero(operand, depth - 1) for operand in value.operands[-2:])
    return any(found) if value.op == "add" else all(found)
