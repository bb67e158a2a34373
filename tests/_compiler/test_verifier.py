"""The verifier refuses each kind of broken program, and the compiler stands by itself."""

import ast
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import lax

from flowopt import _compiler
from flowopt._compiler.frontend.unroll import scalar_program
from flowopt._compiler.schedule import Region, walk
from flowopt._compiler.verifier import InvalidProgram, verify


def halvings(x):
    return lax.while_loop(lambda x: x > 1, lambda x: x / 2 + lax.exp(-x), x) + 1


def operation(program, op):
    return next(step for step in walk(program.parts) if getattr(step, "op", None) == op)


def loop(program):
    return next(part for part in program.parts if isinstance(part, Region))


def change_a_dtype(program):
    operation(program, "exp").dtype = np.dtype(np.float32)


def apply_logic_to_floats(program):
    operation(program, "add").op = "xor"


def drop_an_operand(program):
    operation(program, "add").operands = operation(program, "add").operands[:1]


def read_too_early(program):
    loop(program).parts[0].steps.reverse()


def read_outside_a_region(program):
    program.parts[-1].steps[0].operands = (operation(program, "exp"),) * 2


def never_end_a_loop(program):
    steps = loop(program).parts[0].steps
    steps[:] = [s for s in steps if not (type(s) is tuple and s[0] is loop(program).mask)]


def assign_an_input(program):
    program.parts[-1].steps.append((program.inputs[0].item(), program.outputs[0].item()))


def leave_out_an_output(program):
    program.parts[-1].steps.pop()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (change_a_dtype, "cannot take float64 to float32"),
        (apply_logic_to_floats, "`xor` cannot take"),
        (drop_an_operand, "no operation"),
        (read_too_early, "not defined"),
        (read_outside_a_region, "`exp` is read"),
        (never_end_a_loop, "never assigns"),
        (assign_an_input, "not to a variable"),
        (leave_out_an_output, "not always assigned"),
    ],
)
def test_a_damaged_program_is_refused(damage, message):
    program = scalar_program(jax.make_jaxpr(halvings)(1.0), 100)
    damage(program)
    with pytest.raises(InvalidProgram, match=message):
        verify(program)


def test_the_compiler_imports_nothing_that_knows_of_optimisation():
    root, outside = Path(_compiler.__file__).parent, set()
    for path in root.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level > len(path.relative_to(root).parts):
                outside.add(node.module.split(".")[0])
    assert outside == {"_blas", "_tracing"}
