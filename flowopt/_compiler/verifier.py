"""The checks that every program passes before a back end writes code for it."""

from .ir import ROW_INDEX, Scalar, Write
from .operations import BOOL, CONVERSIONS, OPERATIONS
from .schedule import Parts, Piece, ScalarProgram, entries, walk


class InvalidProgram(ValueError):
    """A program breaks the rules of the intermediate form, which is a fault in the compiler."""


def verify(program: ScalarProgram) -> None:
    """Raise `InvalidProgram` unless the types agree and each scalar is defined where it is read.

    The result of an operation is defined until its region ends. A variable is defined from its
    first assignment on. Every output must be assigned outside all regions.
    """
    inputs = set(entries(program.inputs))
    assigned = _verify_parts(program.parts, set(inputs), inputs)
    if not assigned.issuperset(entries(program.outputs)):
        raise InvalidProgram("An output is not always assigned.")
    written = {step.table for step in walk(program.parts) if isinstance(step, Write)}
    if not written.issubset(program.tables.values()):
        raise InvalidProgram("A row is written to a table that is not an output.")


def verify_operation(result: Scalar) -> None:
    """Raise `InvalidProgram` unless `OPERATIONS` has this operation for these types."""
    op, operands, operation = result.op, result.operands, OPERATIONS.get(result.op)
    if operation is None or len(operands) != operation.arity:
        raise InvalidProgram(f"There is no operation `{op}` of {len(operands)} operands.")
    first, dtype = operands[0].dtype, operands[-1].dtype
    if op in CONVERSIONS:
        fits = result.dtype != BOOL and (op == "convert" or result.dtype.itemsize == dtype.itemsize)
    elif op == "select":
        fits = first == BOOL and operands[1].dtype == dtype == result.dtype
    else:
        fits = first == dtype and result.dtype == (BOOL if operation.is_comparison else dtype)
    if not fits or dtype.kind not in operation.llvm:
        given = ", ".join(operand.dtype.name for operand in operands)
        raise InvalidProgram(f"`{op}` cannot take {given} to {result.dtype}.")


def _verify_table_write(write: Write) -> None:
    table = write.table
    if [v.dtype for v in write.operands] != [BOOL, ROW_INDEX, *[table.dtype] * table.shape[1]]:
        raise InvalidProgram("A write does not take a mask, an index and a row of its table.")


def _verify_parts(parts: Parts, defined: set[Scalar], inputs: set[Scalar]) -> set[Scalar]:
    """Check pieces and regions, and return the variables assigned outside any nested region.

    Every variable that is assigned, at any depth, is also added to `defined`.
    """
    computed, assigned = list[Scalar](), set[Scalar]()
    for part in parts:
        if not isinstance(part, Piece):
            _require_defined(part.mask, defined)
            if part.mask.dtype != BOOL:
                raise InvalidProgram("The mask of a region is not a boolean.")
            inside = _verify_parts(part.parts, defined, inputs)
            if part.repeats and part.mask not in inside:
                raise InvalidProgram("A loop never assigns its mask.")
            continue
        for step in part.steps:
            if isinstance(step, Write):
                _verify_table_write(step)
                for operand in step.operands:
                    _require_defined(operand, defined)
                continue
            if isinstance(step, tuple):
                result, operands = step[0], step[1:]
                if result.op != "variable" or result in inputs or result.dtype != step[1].dtype:
                    raise InvalidProgram("An assignment is not to a variable of the value's type.")
                assigned.add(result)
            else:
                result, operands = step, step.operands
                verify_operation(step)
                computed.append(step)
            for operand in operands:
                if operand not in defined:
                    _require_defined(operand, defined)
            defined.add(result)
    defined.difference_update(computed)
    return assigned


def _require_defined(value: Scalar, defined: set[Scalar]) -> None:
    if value.value is None and value not in defined:
        raise InvalidProgram(f"A `{value.op}` is read where it is not defined.")
