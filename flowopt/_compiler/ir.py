"""The intermediate form: operations on the scalars of one instance, simplified as they are built.

Constants are folded, and nothing is computed twice. A constant zero factor or infinite term decides
its result, even though the other operand might prove to be NaN.
"""

import contextlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .operations import BOOL, OPERATIONS, evaluate

# XLA's arithmetic on booleans is logic, where a processor's would wrap round.
_ON_BOOLEANS = {"add": "or", "max": "or", "mul": "and", "min": "and"}
ROW_INDEX = np.dtype(np.int64)


class Unsupported(Exception):
    """A back end cannot take this program. The message is a clause that says why."""


class Scalar:
    """A constant, a variable, or the result of an operation in `OPERATIONS`.

    Attributes:
        operands: An operation's operands, or all the scalars that a variable's assignments read.
        value: The number that a constant stands for, and otherwise `None`.
        block: The block in which an operation is computed.
        is_invariant: Whether it depends on the inputs alone, and so on no loop or branch.
        place: Where a back end keeps it in memory, if it does. Each back end has its own form.
    """

    __slots__ = ("block", "dtype", "is_invariant", "op", "operands", "place", "value")

    def __init__(
        self, op: str, dtype: np.dtype, operands: Any, block: "Block | None" = None
    ) -> None:
        self.op, self.dtype, self.operands, self.block = op, dtype, operands, block
        self.value: Any = None
        self.is_invariant = op != "variable" and all(operand.is_invariant for operand in operands)
        self.place: Any = None


class Table:
    """An output that is a matrix in memory. The program writes its rows, and cannot read them.

    Attributes:
        places: Where a back end keeps it, for each time that it is among the outputs.
    """

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype, self.places = shape, dtype, list[tuple[str, int]]()


class Write(Scalar):
    """A step that stores one row of a table, for the instances whose mask holds. It has no value.

    Its operands are the mask, the row's index, which is clamped to the table, and the row.
    """

    __slots__ = ("table",)

    def __init__(self, table: Table, operands: Sequence[Scalar], block: "Block") -> None:
        super().__init__("write", BOOL, operands, block)
        self.table = table


class Assign(NamedTuple):
    """Assignments of values to variables.

    If they happen `at_once`, the block's operations read the variables' old values.
    """

    pairs: list[tuple[Scalar, Scalar]]
    at_once: bool


class Guarded(NamedTuple):
    """A `body` that runs if `mask` holds for some instance: once, or in a loop if it `repeats`."""

    mask: Scalar
    body: "Block"
    repeats: bool


class Block:
    """A list of statements, with the mask of the instances for which they run.

    An operation is computed only once a statement needs it. The body of a loop leaves its invariant
    operations to the block around it.

    Attributes:
        guards: Its own mask, and those of all the blocks around it.
    """

    def __init__(self, mask: Scalar, around: "Block | None" = None, repeats: bool = False) -> None:
        self.mask, self.statements = mask, list[Assign | Write | Guarded]()
        self.guards: tuple[Scalar, ...] = (mask, *(around.guards if around else ()))
        self.for_invariants: Block = around.for_invariants if around and repeats else self
        self.is_in_loop: bool = repeats or around is not None and around.is_in_loop


class Builder:
    """A maker of scalars that simplifies each operation and reuses identical ones.

    It raises `Unsupported` once it has made more than `max_operations` operations.
    """

    def __init__(self, max_operations: int) -> None:
        self.count, self.max_operations = 0, max_operations
        self._constants: dict[Hashable, Scalar] = {}
        self._known: dict[Hashable, Scalar] = {}
        self.block = Block(self.constant(True, BOOL))

    def constant(self, value: Any, dtype: np.dtype) -> Scalar:
        """Return the one scalar that stands for this number."""
        value = dtype.type(value)
        key = dtype, value.tobytes()
        if key not in self._constants:
            self._constants[key] = Scalar("constant", dtype, ())
            self._constants[key].value = value
        return self._constants[key]

    def variable(self, dtype: np.dtype, is_invariant: bool = False) -> Scalar:
        """Return a new variable. An invariant one keeps its value throughout the program."""
        variable = Scalar("variable", dtype, [])
        variable.is_invariant = is_invariant
        return variable

    def assign(self, pairs: list[tuple[Scalar, Scalar]], at_once: bool = False) -> None:
        """Append assignments, as pairs of a variable and a value, to the current block.

        Each variable also gains its value and the enclosing masks as operands, so that the
        removal of dead code keeps them.
        """
        for variable, value in pairs:
            variable.operands += value, *self.block.guards
        self.block.statements.append(Assign(pairs, at_once))

    def write(self, table: Table, index: Scalar, row: Iterable[Scalar]) -> Write:
        """Append the storing of a row to the current block, under the block's mask."""
        step = Write(table, (self.block.mask, index, *row), self.block)
        self.block.statements.append(step)
        return step

    @contextlib.contextmanager
    def within(self, block: Block) -> Iterator[None]:
        """Build in another block. Nothing that is computed there is reused outside it."""
        outer, self.block, known = self.block, block, len(self._known)
        yield
        self.block = outer
        while len(self._known) > known:
            self._known.popitem()

    def apply(self, op: str, *operands: Scalar, dtype: np.dtype | None = None) -> Scalar:
        """Return the result of an operation. Only a conversion needs the `dtype`."""
        if op in _ON_BOOLEANS and operands[0].dtype == BOOL:
            op = _ON_BOOLEANS[op]
        key = op, operands, dtype
        found = self._known.get(key)
        if found is None:
            if dtype is None:
                dtype = BOOL if OPERATIONS[op].is_comparison else operands[-1].dtype
            found = self._simplify(op, operands, dtype)
            if found is None:
                found = Scalar(op, dtype, operands, self.block)
                if found.is_invariant:
                    found.block = self.block.for_invariants
                self.count += 1
                if self.count > self.max_operations:
                    raise Unsupported("it is too long")
            self._known[key] = found
        return found

    def _simplify(self, op: str, operands: Sequence[Scalar], dtype: np.dtype) -> Scalar | None:
        """Return a simpler scalar that equals an operation's result, or `None`."""
        first, last = operands[0], operands[-1]
        if op == "select":
            return self._simplify_select(*operands)
        if first.value is None and last.value is None:
            return first if first is last and op in ("max", "min", "and", "or") else None
        if first.value is not None and last.value is not None:
            return self.constant(evaluate(op, [v.value for v in operands], dtype), dtype)
        if OPERATIONS[op].commutes and first.value is not None:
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
        if op == "div" and dtype.kind == "f" and last.value and _is_normal(1 / last.value):
            return self.apply("mul", first, self.constant(1 / last.value, dtype))
        if last.value == 1 and op == "mul" or dtype == BOOL and op == "and":
            return first
        return None

    def _simplify_select(self, mask: Scalar, yes: Scalar, no: Scalar) -> Scalar | None:
        """Return a simpler scalar that equals `select(mask, yes, no)`, or `None`."""
        if mask.value is not None:
            return yes if mask.value else no
        if yes.op == "select" and yes.operands[2] is no:
            both = self.apply("and", mask, yes.operands[0])
            return self.apply("select", both, yes.operands[1], no)
        return no if yes is no else None


def _is_normal(value: np.floating) -> bool:
    return bool(np.finfo(value.dtype).tiny <= abs(value) < np.inf)
