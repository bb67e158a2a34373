"""Random programs of copies, branches and loops, against the same programs in plain Python."""

import functools

import jax
import numpy as np
import pytest
from backends import BACKENDS, FORMS, in_lanes, target_of
from hypothesis import given, settings
from hypothesis import strategies as st

from flowopt._backend import cond, if_needed, while_loop
from flowopt._compiler import Kernel
from flowopt._compiler.schedule import walk

REGISTERS = 5


def random_program(rng, depth):
    """A function from a list of integers to another, for NumPy's numbers or for JAX's."""
    kinds = ["moves", "moves", "sum", "constant"] + ["if", "either", "loop", "loop"] * (depth > 0)
    statements = [
        random_statement(rng, rng.choice(kinds), depth) for _ in range(rng.integers(1, 5))
    ]

    def program(r):
        for statement in statements:
            r = statement(r)
        return r

    return program


def random_statement(rng, kind, depth):
    i, j, k = rng.integers(REGISTERS, size=3)
    order = np.where(rng.random(REGISTERS) < 0.5, rng.integers(REGISTERS, size=REGISTERS), -1)
    if kind == "moves":
        return lambda r: [r[own if other < 0 else other] for own, other in enumerate(order)]
    if kind == "sum":
        return lambda r: [*r[:i], (3 * r[j] + r[k] + 1) & 1023, *r[i + 1 :]]
    if kind == "constant":
        return lambda r: [*r[:i], 0 * r[i] + j, *r[i + 1 :]]
    body, other = (random_program(rng, depth - 1) for _ in range(2))
    if kind == "if":
        return lambda r: if_needed(r[i] & 7 < j + 1, lambda: body(r), r)
    if kind == "either":
        return lambda r: cond(r[i] < r[j], lambda: body(r), lambda: other(r))

    def loop(r):
        # Some registers begin each turn as they were before the loop.
        def turn(now):
            return now[0] - 1, body([now[1][m] if n < 0 else r[n] for m, n in enumerate(order)])

        return while_loop(lambda now: (now[0] > 0) & (now[1][j] & 7 != k), turn, (r[i] & 7, r))[1]

    return loop


def check(seed, run):
    rng = np.random.default_rng(seed)
    program, wanted = random_program(rng, 3), rng.choice(REGISTERS, rng.integers(1, 5), False)
    starts = rng.integers(1024, size=(REGISTERS, rng.integers(1, 60)))

    def function(*r):
        results = program(list(r))
        return [results[k] for k in wanted]

    expected = np.transpose([function(*start) for start in starts.T])
    assert np.array_equal(run(function, *starts), expected)


@settings(max_examples=50)
@given(st.integers(0, 2**32), st.sampled_from(list(BACKENDS)))
def test_a_random_program_gives_what_python_does(seed, backend):
    check(seed, BACKENDS[backend])


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_it_does_so_in_lanes_of_every_form(form):
    for seed in range(3):
        check([seed, *form], functools.partial(in_lanes, target=target_of(*form)))


def test_state_that_is_not_wanted_is_swapped_all_the_same():
    def function(n, a, b):
        def turn(now):
            return now[0] - 1, now[2], now[1], 3 * now[3] + now[1]

        return [while_loop(lambda now: now[0] > 0, turn, (n, a, b, 0 * n))[3]]

    starts = np.random.default_rng(0).integers(9, size=(3, 40))
    expected = np.transpose([function(*start) for start in starts.T])
    assert np.array_equal(in_lanes(function, *starts), expected)


def test_a_branch_in_a_loop_changes_the_state_where_it_lies():
    def turns(limit, x):
        def turn(now):
            return now[0] + 1, if_needed(now[0] & 1 == 0, lambda: 2 * now[1], now[1])

        return while_loop(lambda now: now[1] < limit, turn, (0, x))[0]

    parts = Kernel(jax.make_jaxpr(turns)(9.0, 1.0), target_of(), [True, True]).program.parts
    (loop,) = (part for part in parts if hasattr(part, "repeats"))
    copies = [s for s in walk(loop.parts) if type(s) is tuple and s[0].dtype.kind == "f"]
    assert len(copies) == 3 and len({scalar.place for copy in copies for scalar in copy}) == 1
