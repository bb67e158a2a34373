"""Programs that write the rows of tables, against the same programs in plain Python."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import ptx_on_cpu
import pytest
from backends import (
    BACKENDS,
    EMULATED_GPU,
    FORMS,
    in_lanes,
    jaxpr_of,
    needs_ptx_runner,
    target_of,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from flowopt._backend import cond, if_needed, is_jax, put_row, while_loop, xp
from flowopt._compiler import GpuTarget, Kernel, Unsupported, blank_table, require_working_launch
from flowopt._compiler.frontend.unroll import scalar_program
from flowopt._compiler.ir import Write
from flowopt._compiler.schedule import walk
from flowopt._compiler.verifier import InvalidProgram, verify

REGISTERS, ROWS = 4, 12
DTYPES = np.float64, np.int32
# No program writes this number.
UNWRITTEN = -1


def random_program(rng, depth):
    """A function of some integers and two tables, for NumPy's numbers or for JAX's."""
    kinds = ["sum", "write", "write"] + ["if", "either", "loop", "loop"] * (depth > 0)
    statements = [
        random_statement(rng, rng.choice(kinds), depth) for _ in range(rng.integers(1, 4))
    ]
    return lambda *state: functools.reduce(lambda now, step: step(*now), statements, state)


def random_statement(rng, kind, depth):
    (i, j, k), which = rng.integers(REGISTERS, size=3), rng.integers(len(DTYPES))
    if kind == "sum":
        return lambda r, tables: ([*r[:i], (3 * r[j] + r[k] + 1) & 1023, *r[i + 1 :]], tables)

    def write(r, tables):
        row, index = xp.concatenate([r[j][None], r[k][None], np.array([7])]), r[i] & 15
        # JAX clamps an index that is too large.
        index = index if is_jax(index) else min(index, ROWS - 1)
        new = put_row(tables[which], index, row.astype(DTYPES[which]))
        return r, [*tables[:which], new, *tables[which + 1 :]]

    if kind == "write":
        return write
    body, other = (random_program(rng, depth - 1) for _ in range(2))
    if kind == "if":
        return lambda r, t: if_needed(r[i] & 7 < j + 2, lambda: body(r, t), (r, t))
    if kind == "either":
        return lambda r, t: cond(r[i] < r[j], lambda: body(r, t), lambda: other(r, t))
    return lambda r, t: while_loop(
        lambda now: (now[0] > 0) & (now[1][0][j] & 7 != k),
        lambda now: (now[0] - 1, body(*now[1])),
        (r[i] & 7, (r, t)),
    )[1]


def check(seed, run):
    rng = np.random.default_rng(seed)
    program, starts = random_program(rng, 3), rng.integers(1024, size=(4, rng.integers(1, 70)))

    def function(*r):
        blank = blank_table if is_jax(*r) else lambda *like: np.full(like[:2], UNWRITTEN, like[2])
        r, tables = program(list(r), [blank(ROWS, 3, dtype) for dtype in DTYPES])
        return [r[0], *tables]

    expected = map(np.array, zip(*(function(*start) for start in starts.T), strict=True))
    for found, right in zip(run(function, *starts), expected, strict=True):
        assert found.dtype == right.dtype
        assert np.array_equal(np.where(right == UNWRITTEN, UNWRITTEN, found), right)


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from(list(BACKENDS)))
def test_a_random_program_writes_what_python_does(seed, backend):
    check(seed, BACKENDS[backend])


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_it_does_so_in_lanes_of_every_form(form):
    for seed in range(2):
        check([seed, *form], functools.partial(in_lanes, target=target_of(*form)))


def powers(x, count, rows=ROWS):
    """Write k and the k-th power of x to row k, for each k below the count."""

    def turn(now):
        k, power, table = now
        return k + 1, power * x, put_row(table, k, jnp.stack([k.astype(x.dtype), power]))

    first = 0 * count, jnp.ones_like(x), blank_table(rows, 2, x.dtype)
    return lax.while_loop(lambda now: now[0] < count, turn, first)[2]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", [(16, False, 1), (32, False, 2), (64, True, 2)], ids=str)
def test_lanes_touch_only_the_rows_that_their_instances_write(form, dtype):
    x, counts = np.full(45, 2, dtype), np.random.default_rng(0).integers(ROWS, size=45)
    kernel = Kernel(jaxpr_of(powers, x, counts), target_of(*form), [True, True])
    found, chosen = np.full((45, ROWS, 2), UNWRITTEN, dtype), np.arange(1, 45, 2)
    assert not len(kernel.run([x, counts], [found], chosen))
    k = np.arange(ROWS)
    is_written = (k < counts[:, None]) & (np.arange(45) % 2 == 1)[:, None]
    assert np.array_equal(found, np.where(is_written[..., None], np.c_[k, 2**k], UNWRITTEN))


def test_the_length_of_a_table_adds_nothing_to_the_program():
    def steps(rows):
        jaxpr = jax.make_jaxpr(functools.partial(powers, rows=rows))(2.0, 3)
        return len([*walk(Kernel(jaxpr, target_of(), [True] * 2, is_single=True).program.parts)])

    assert steps(10) == steps(10**6)


@pytest.mark.parametrize("backend", list(BACKENDS))
def test_branches_may_each_make_a_table_and_it_may_be_returned_twice(backend):
    def function(x):
        table = lax.cond(
            x > 0, lambda: powers(x, jnp.int32(3)), lambda: powers(-2 * x, jnp.int32(3))
        )
        return table, table

    for table in BACKENDS[backend](function, np.array([3.0, -2, 5, -1])):
        assert np.array_equal(table[:, 2, 1], [9, 16, 25, 4])


def test_a_bound_kernel_keeps_the_rows_of_earlier_calls():
    jaxpr = jax.make_jaxpr(lambda k, x: put_row(blank_table(3, 1, x.dtype), k, x[None]))(0, 1.0)
    run = Kernel(jaxpr, target_of(), [True, True], is_single=True).bind([])
    for k, x in (1, 6.0), (-9, 5.0), (9, 7.0):
        (table,) = run(k, x)
    assert table.tolist() == [[5], [6], [7]]


def write(table, k):
    return put_row(table, k, jnp.full(2, k, table.dtype))


def loop(k, turn, first):
    return lax.while_loop(lambda now: now[0] < k, lambda now: (now[0] + 1, turn(*now)), (0, first))[
        1
    ]


MISUSES = {
    "read": lambda a, b, k: write(a, k)[0],
    "added": lambda a, b, k: write(a, k) + 1,
    "a part of a row": lambda a, b, k: lax.dynamic_update_slice(a, jnp.ones((1, 1)), (k, k)),
    "written twice": lambda a, b, k: (write(a, k), write(a, k + 1)),
    "the old one too": lambda a, b, k: (write(a, k), a),
    "selected": lambda a, b, k: jnp.where(k > 0, write(a, k), a),
    "either of two": lambda a, b, k: lax.cond(k > 0, lambda: write(a, k), lambda: b),
    "or an array": lambda a, b, k: lax.cond(k > 0, lambda: write(a, k), lambda: jnp.ones((3, 2))),
    "the old one after a branch": lambda a, b, k: (
        lax.cond(k > 0, lambda: write(a, k), lambda: a),
        a,
    ),
    "swapped in a loop": lambda a, b, k: loop(k, lambda j, pair: pair[::-1], (a, b)),
    "afresh in each turn": lambda a, b, k: loop(k, lambda j, _: write(a, j), a),
    "carried twice": lambda a, b, k: loop(k, lambda j, t: (write(t[0], j), t[1]), (a, a)),
    "made in a loop": lambda a, b, k: loop(k, lambda j, _: write(blank_table(3, 2, float), j), a),
    "mapped": lambda a, b, k: jax.vmap(write, (None, 0))(a, jnp.stack([k, k + 1])),
    "scanned": lambda a, b, k: lax.map(jnp.sum, write(a, k)),
}


@pytest.mark.parametrize("name", MISUSES)
def test_any_other_use_of_a_table_is_refused(name):
    def function(k):
        return MISUSES[name](blank_table(3, 2, float), blank_table(3, 2, float), k)

    with pytest.raises(Unsupported, match="table"):
        scalar_program(jax.make_jaxpr(function)(1), 1000)


def test_a_table_that_is_no_output_is_not_written():
    def function(k):
        return loop(
            k, lambda j, now: (now[0] + j, write(now[1], j)), (0, blank_table(3, 2, float))
        )[0]

    program = scalar_program(jax.make_jaxpr(function)(1), 1000)
    assert not any(isinstance(step, Write) for step in walk(program.parts))


def test_the_verifier_checks_a_write():
    program = scalar_program(jax.make_jaxpr(powers)(2.0, 3), 100)
    (step,) = (step for step in walk(program.parts) if isinstance(step, Write))
    program.tables.clear()
    with pytest.raises(InvalidProgram, match="not an output"):
        verify(program)
    step.operands = step.operands[:-1]
    with pytest.raises(InvalidProgram, match="a row of its table"):
        verify(program)


@needs_ptx_runner
def test_the_probe_refuses_tables_if_a_launch_forgets_their_rows():
    forgetful, (cpu,) = (
        GpuTarget(lambda *given: ptx_on_cpu.launch(*given[:-1], 0)),
        jax.devices("cpu"),
    )
    require_working_launch(EMULATED_GPU, cpu, has_table=True)
    require_working_launch(forgetful, cpu)
    with pytest.raises(Unsupported, match="wrong answer"):
        require_working_launch(forgetful, cpu, has_table=True)
