"""Programs compiled to loops, against plain JAX."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import pytest
from backends import PROCESSORS, target_of
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose

from flowopt import _host_call
from flowopt._compiler import Resident, Routine, Unsupported, compile_jaxpr
from flowopt._compiler.loops import memory
from flowopt._host_call import host_call

RNG = np.random.default_rng(0)


def compiled(function, *inputs, carried=0, processor=()):
    jaxpr = jax.make_jaxpr(function)(*inputs)
    return compile_jaxpr(Routine, jaxpr, target_of(*processor), (), carried)


def assert_same(function, *inputs):
    """With four lanes and with eight; twice, since the second run reuses the first one's memory."""
    right = jax.tree.leaves(jax.jit(function)(*inputs))
    for processor in PROCESSORS[1:]:
        routine = compiled(function, *inputs, processor=processor)
        for found, wanted in zip(routine(*inputs) + routine(*inputs), 2 * right, strict=True):
            assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
            assert_allclose(found, wanted, rtol=1e3 * np.finfo(inputs[0].dtype).eps, atol=1e-5)
    return routine


def moves(a):
    rows, columns = (np.arange(11) * 7 % n for n in a.shape)
    twice = a.at[rows].add(a[rows] ** 2).at[:, columns].max(0.3)
    return [
        a.T.ravel() * 2,
        jnp.pad(jnp.sin(a), ((1, 2), (0, 3)), constant_values=7)[::2, ::-1],
        jnp.concatenate([a, a[::-1] + 1], 1),
        jnp.stack([a, -a], 1),
        twice + a[:1] * a[:, :1],
        a.at[np.array([0, 999, 1])].get(mode="fill", fill_value=3),
        a.at[np.array([1, 999])].set(a[:2] + 1, mode="drop"),
    ]


def sums(a):
    extremes = a.max(1), (a > 0).any(0), (a > -9).all(), jnp.argmin(a, 0), jnp.cumsum(a, 1)
    return a.sum(), a.sum(0), jnp.prod(1 + a / 99, 1), a @ a[0], a.T @ a, *extremes


def loops(a):
    def turn(total, row):
        new = lax.cond(row[0] > 0, lambda: total + row, lambda: total.at[1].set(row[-1]))
        return new, (total, jnp.outer(row[:2], new))

    def swap(state):
        count, first, second = state
        return count + 1, second, lax.dynamic_update_slice(first, second[:2] + 1, (count,))

    swapped = lax.while_loop(lambda state: state[0] < 5, swap, (0, a[0], a[0]))
    return lax.scan(turn, a[-1], a, reverse=True), swapped, a[0]


@pytest.mark.parametrize("function", [moves, sums, loops])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((3, 13), float), ((16, 2), np.float32), ((9, 9), float), ((70, 67), float)],
    ids=["ragged", "whole vectors", "square", "wide"],
)
def test_an_array_of_each_form_gives_what_jax_does(function, shape, dtype):
    assert_same(function, RNG.normal(size=shape).astype(dtype))


def test_a_fused_sum_counts_each_entry_once_and_a_nan_shows():
    routine = compiled(lambda x: (x.sum(), x.max()), np.zeros(13))
    assert routine(np.arange(13.0)) == [78, 12]
    assert np.isnan(routine(np.where(np.arange(13) == 6, np.nan, 1))).all()


def test_factorisations_are_left_to_lapack():
    def solves(a, b):
        factor = jsl.cho_factor(a @ a.T + jnp.eye(12), lower=True)
        return jsl.cho_solve(factor, b), jsl.solve_triangular(a + 9 * jnp.eye(12), b, trans=1)

    routine = assert_same(solves, RNG.normal(size=(12, 12)), RNG.normal(size=12))
    assert routine.calls_python


def test_the_code_of_a_mapped_function_does_not_grow_with_the_stages():
    def slopes(states):
        return jax.vmap(jax.jacfwd(lambda s: jnp.sin(s * s[::-1]) / (2 + s[0] ** 2)))(states)

    short, long = (assert_same(slopes, RNG.normal(size=(n, 3))).function for n in (10, 1000))
    assert short.operations == long.operations
    assert not long.calls_python


def test_an_unknown_operation_is_named():
    with pytest.raises(Unsupported, match="it uses `sort`"):
        compiled(jnp.sort, np.zeros(100))


def test_a_state_stays_in_memory_and_a_loop_allocates_only_at_first():
    routine = compiled(lambda step, x: [jnp.roll(x, 1) + step], 1.0, np.zeros(1000), carried=1)
    resident = Resident(routine, [np.arange(1000.0)])
    sizes = [(resident.advance(1.0), resident._machine.bytes)[1] for _ in range(50)]
    assert sizes[-1] == sizes[2]
    assert_allclose(resident.finish()[0], np.roll(np.arange(1000.0), 50) + 50)


def test_threads_share_a_routine():
    routine, inputs = compiled(loops, np.zeros((40, 9))), RNG.normal(size=(30, 40, 9))
    with ThreadPoolExecutor(3) as pool:
        found = [results[0] for results in pool.map(routine, inputs)]
    assert_allclose(found, jax.jit(jax.vmap(loops))(inputs)[0][0])


@given(st.integers(1, 2**45))
def test_a_block_holds_its_size_and_wastes_at_most_an_eighth(size):
    place = memory.size_class(size)
    assert size <= memory.class_bytes(place) <= size * 9 / 8
    assert place < memory.CONTEXT_WORDS


@pytest.mark.parametrize("failure", [ZeroDivisionError, KeyboardInterrupt])
def test_a_failure_in_python_ends_an_endless_loop_and_is_raised(failure):
    def halved(x):
        if x[0] < 0.1 and failure is KeyboardInterrupt:
            os.kill(os.getpid(), signal.SIGINT)
        elif x[0] < 0.1:
            raise failure
        return [x / 2]

    def endless(x):
        return lax.while_loop(lambda x: x[1] < 9, lambda x: host_call(halved, [x], x)[0], x)

    routine = compiled(endless, np.ones(20))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(failure):
            routine(np.ones(20))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert_allclose(routine(np.full(20, 10.0))[0], 10)


@pytest.mark.parametrize("has_buffers", [True, False])
def test_a_host_call_keeps_every_digit_with_or_without_buffers(has_buffers, monkeypatch):
    if not has_buffers:
        monkeypatch.setattr(_host_call, "buffer_callback", None)

    def call(x, flag):
        return host_call(
            lambda x, flag: [np.nextafter(x, 9), x.sum(), ~flag], [x, x[0], flag], x, flag
        )

    x = RNG.normal(size=(4, 3))
    after, total, flag = jax.jit(jax.vmap(call, (0, None)))(x, np.True_)
    assert (after == np.nextafter(x, 9)).all() and (total == x.sum(1)).all() and not flag.any()
    assert (call(x[0], np.True_)[0] == after[0]).all()
