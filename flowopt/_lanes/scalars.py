"""One instance's program as operations on single numbers, simplified as it is built.

Constants are folded, and nothing is computed twice. A constant zero factor or infinite term decides
its result, even though the other operand might prove to be NaN.
"""

import collections
import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._tracing.constants import UFUNCS

BOOL = np.dtype(bool)

_FOLDS = UFUNCS | {"fdiv": np.divide, "xor": np.bitwise_xor}
_FOLDS |= {"quotient": lambda top, bottom: (top - np.fmod(top, bottom)) // bottom}
_FOLDS |= {
    op: getattr(np, op) for op in ("ceil", "cos", "exp", "floor", "log", "pow", "sin", "sqrt")
}
_COMPARISONS = frozenset({"eq", "ne", "lt", "le", "gt", "ge"})
_COMMUTING = frozenset({"add", "mul", "and", "or", "max", "min"})
# XLA's arithmetic on booleans is logic, where a processor's would wrap round.
_ON_BOOLEANS = {"add": "or", "max": "or", "mul": "and", "min": "and"}


class Unsuitable(Exception):
    """The program is too long for lanes, or holds an operation that they lack."""


class Scalar:
    """A number in each lane: a constant, a variable in memory, or the result of an operation.

    Attributes:
        operands: For a variable, all that is ever assigned to it.
        value: Of a constant.
        block: Where an operation is computed.
        is_fixed: Whether it depends on the inputs alone, and so on no loop or branch.
        place: A buffer's name and an offset, if it is kept in memory.
    """

    __slots__ = ("block", "dtype", "is_fixed", "op", "operands", "place", "value")

    def __init__(self, op: str, dtype: np.dtype, operands: Any, block: Any = None) -> None:
        self.op, self.dtype, self.operands, self.block = op, dtype, operands, block
        self.value: Any = None
        self.is_fixed = op != "variable" and all(operand.is_fixed for operand in operands)
        self.place: tuple[str, int] | None = None


class Assign(NamedTuple):
    """Each variable takes its value. If `at_once`, the block's operations read the old ones."""

    pairs: list[tuple[Scalar, Scalar]]
    at_once: bool


class Guarded(NamedTuple):
    """Runs `body` if `mask` holds in some lane: once, or for as long as it does if it `repeats`."""

    mask: Scalar
    body: "Block"
    repeats: bool


class Block:
    """Statements, and the lanes for which they run. Operations are computed as these need them.

    A loop's body has the block `around` it compute what is the same in every turn.
    """

    def __init__(self, mask: Scalar, around: "Block | None" = None) -> None:
        self.mask, self.statements = mask, list[Assign | Guarded]()
        self.for_fixed: Block = self if around is None else around.for_fixed


class Builder:
    """It gives up beyond the `most` operations. If it `seeks_constants`, it does in loops too."""

    def __init__(self, most: int, seeks_constants: bool) -> None:
        self.count, self.most, self.seeks_constants = 0, most, seeks_constants
        # For each loop, the entries of its state that have been seen to change.
        self.changing: dict[int, set[int]] = collections.defaultdict(set)
        # What `unroll` has worked out about each jaxpr.
        self.plans: dict[Any, Any] = {}
        self._constants: dict[tuple[Any, ...], Scalar] = {}
        self._known: dict[tuple[Any, ...], Scalar] = {}
        self.block = Block(self.constant(True, BOOL))

    def constant(self, value: Any, dtype: np.dtype) -> Scalar:
        value = dtype.type(value)
        key = dtype, value.tobytes()
        if key not in self._constants:
            self._constants[key] = Scalar("constant", dtype, ())
            self._constants[key].value = value
        return self._constants[key]

    def variable(self, dtype: np.dtype, is_input: bool = False) -> Scalar:
        variable = Scalar("variable", dtype, [])
        variable.is_fixed = is_input
        return variable

    def assign(self, pairs: list[tuple[Scalar, Scalar]], at_once: bool = False) -> None:
        for variable, value in pairs:
            variable.operands += value, self.block.mask
        self.block.statements.append(Assign(pairs, at_once))

    @contextlib.contextmanager
    def within(self, block: Block) -> Iterator[None]:
        """What is computed inside is not known outside."""
        outer, self.block, known = self.block, block, len(self._known)
        yield
        self.block = outer
        while len(self._known) > known:
            self._known.popitem()

    def apply(self, op: str, *operands: Scalar, dtype: np.dtype | None = None) -> Scalar:
        if op in _ON_BOOLEANS and operands[0].dtype == BOOL:
            op = _ON_BOOLEANS[op]
        key = op, operands, dtype
        found = self._known.get(key)
        if found is None:
            if dtype is None:
                dtype = BOOL if op in _COMPARISONS else operands[-1].dtype
            found = self._simplified(op, operands, dtype)
            if found is None:
                found = Scalar(op, dtype, operands, self.block)
                if found.is_fixed:
                    found.block = self.block.for_fixed
                self.count += 1
                if self.count > self.most:
                    raise Unsuitable("it is too long")
            self._known[key] = found
        return found

    def _simplified(self, op: str, operands: tuple[Scalar, ...], dtype: np.dtype) -> Scalar | None:
        first, last = operands[0], operands[-1]
        if op == "select":
            return self._selected(*operands)
        if first.value is None and last.value is None:
            return first if first is last and op in ("max", "min", "and", "or") else None
        if first.value is not None and last.value is not None:
            return self._folded(op, [operand.value for operand in operands], dtype)
        if op in _COMMUTING and first.value is not None:
            return self.apply(op, last, first)
        if op in ("add", "sub") and last.value is not None and np.isinf(last.value):
            return last if op == "add" else self.apply("neg", last)
        if op == "sub" and first.value in (-np.inf, np.inf):
            return first
        if last.value == 0 and op in ("add", "sub", "or"):
            return first
        if last.value == 0 and op in ("mul", "and") or dtype == BOOL and op == "or":
            return last
        # XLA too multiplies by the reciprocal of a constant, which is quicker.
        if op == "fdiv" and last.value is not None and _is_normal(inverse := 1 / last.value):
            return self.apply("mul", first, self.constant(inverse, dtype))
        if last.value == 1 and op == "mul" or dtype == BOOL and op == "and":
            return first
        return None

    def _selected(self, mask: Scalar, yes: Scalar, no: Scalar) -> Scalar | None:
        if mask.value is not None:
            return yes if mask.value else no
        if yes.op == "select" and yes.operands[2] is no:
            both = self.apply("and", mask, yes.operands[0])
            return self.apply("select", both, yes.operands[1], no)
        return no if yes is no else None

    def _folded(self, op: str, values: list[Any], dtype: np.dtype) -> Scalar | None:
        if op == "bitcast":
            return self.constant(values[0].view(dtype), dtype)
        if op == "convert":
            return self.constant(values[0].astype(dtype), dtype)
        return self.constant(_FOLDS[op](*values), dtype) if op in _FOLDS else None


def _is_normal(value: Any) -> bool:
    return bool(np.finfo(value.dtype).tiny <= abs(value) < np.inf)
