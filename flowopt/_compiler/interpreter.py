"""Running a scalar program in NumPy. This defines its meaning, and tests every back end."""

from collections.abc import Sequence

import numpy as np

from .ir import Scalar, Write
from .operations import BOOL, evaluate
from .schedule import Parts, Piece, ScalarProgram


def interpret(program: ScalarProgram, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the outputs for a batch, whose arrays all have a first axis over the instances.

    A variable holds random bits until it is assigned, as it may in a back end's memory. The rows of
    a table that are never written are zero.
    """
    count, random = len(inputs[0]), np.random.default_rng(0)
    values: dict[Scalar, np.ndarray] = {
        variable: np.asarray(array[:, *place], variable.dtype)
        for variables, array in zip(program.inputs, inputs, strict=True)
        for place, variable in np.ndenumerate(variables)
    }

    tables = {
        table: np.zeros((count, *table.shape), table.dtype) for table in program.tables.values()
    }

    def read(value: Scalar) -> np.ndarray:
        if value.value is not None:
            return np.full(count, value.value)
        if value not in values:
            noise = random.integers(256, size=count * value.dtype.itemsize, dtype=np.uint8)
            values[value] = noise < 128 if value.dtype == BOOL else noise.view(value.dtype)
        return values[value]

    def write(step: Write) -> None:
        mask, index, *row = map(read, step.operands)
        index = np.clip(index, 0, step.table.shape[0] - 1)
        tables[step.table][mask, index[mask]] = np.transpose(row)[mask]

    def run(parts: Parts) -> None:
        for part in parts:
            if isinstance(part, Piece):
                for step in part.steps:
                    if isinstance(step, tuple):
                        values[step[0]] = read(step[1])
                    elif isinstance(step, Write):
                        write(step)
                    else:
                        values[step] = evaluate(step.op, [*map(read, step.operands)], step.dtype)
                continue
            while read(part.mask).any():
                run(part.parts)
                if not part.repeats:
                    break

    with np.errstate(all="ignore"):
        run(program.parts)
    return [
        tables[program.tables[k]]
        if k in program.tables
        else np.array([*map(read, variables.flat)]).T.reshape(count, *variables.shape)
        for k, variables in enumerate(program.outputs)
    ]
