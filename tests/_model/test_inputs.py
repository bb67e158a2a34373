"""What the user passed is what is solved: closed-over data, objects, and indices out of range."""

import array
import datetime
import decimal
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from jax import lax
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._model.graph import KEPT_PROBLEMS, trace
from flowopt._model.layout import Layout
from flowopt._tracing.arguments import split
from flowopt._tracing.building import call_with_build_settings

SHIFT = 1.0


def graph_of(problem, size, *args):
    return trace(problem, Layout.of(np.zeros(size)), np.dtype(float), args)


def test_closed_over_data_are_read_once_on_every_route(monkeypatch):
    vector, scalar, in_jit, in_loop = np.ones(1), np.array(1.0), np.ones(1), np.array(1.0)
    shifted = jax.jit(lambda x: x - in_jit)

    def objective(x, aim):
        x = lax.fori_loop(0, 1, lambda _, x: x - in_loop, shifted(x))
        return jnp.sum((x - vector - scalar - SHIFT - aim) ** 2)

    problem = fo.Problem(objective)
    assert_allclose(fo.solve(problem, [0.0], args=(1.0,)).x, 6)
    for data in (vector, scalar, in_jit, in_loop):
        data[...] = 10
    monkeypatch.setitem(globals(), "SHIFT", 10.0)
    assert_allclose(fo.solve(problem, [0.0], args=(np.float64(1),)).x, 6)
    assert_allclose(fo.solve(problem, [0.0], args=(1.0,), compile=True).x, 6)
    assert_allclose(fo.solve_batch(problem, np.zeros((2, 1)), args=(np.ones(2),)).x, 6)


def test_a_trace_outlasts_its_programs_and_shares_its_copies():
    aim = np.ones(2)
    first, *others = (fo.Problem(lambda x: x @ aim) for _ in range(KEPT_PROBLEMS + 2))
    graph, _ = graph_of(first, 2)
    copies = [graph_of(problem, 2)[0].jaxprs[0].consts[0] for problem in others]
    assert call_with_build_settings(graph_of, first, 2)[0] is graph
    assert np.shares_memory(copies[0], copies[-1]) and not np.shares_memory(copies[0], aim)


def test_a_python_number_does_not_lower_the_precision_of_a_later_array():
    problem = fo.Problem(lambda x, a: x @ (jnp.ones(1, "float32") * a))
    graph_of(problem, 1, 0.1)
    graph, data = graph_of(problem, 1, np.float64(0.1))
    assert graph.objective(np.ones(1), data) == 0.1


class Model:
    def near(self, x):
        return jnp.sum((x - self.aim) ** 2)

    def far(self, x):
        return -self.near(x)


def test_objects_and_partials_are_always_read():
    model = Model()
    model.aim = np.zeros(1)
    by_partial = functools.partial(lambda x, aim: jnp.sum((x - aim) ** 2), aim=model.aim)
    for function in (model.near, by_partial):
        for aim in (1.0, 2.0, 1.0):
            model.aim[:] = aim
            assert_allclose(fo.solve(fo.Problem(function), [0.0]).x, aim)


SHARED = Model()
ATTRIBUTES = {
    "range": range,
    "slice": slice,
    "function": lambda k: lambda: k,
    "date": lambda k: datetime.date(2000, 1, 1 + k),
    "decimal": decimal.Decimal,
    "bytearray": lambda k: bytearray([k]),
    "array": lambda k: array.array("d", [k]),
    "class": lambda k: type("Stage", (), {"cost": lambda self: k})(),
    "generator": np.random.default_rng,
    "key": jax.random.key,
    "proxy": lambda k: types.MappingProxyType({"k": k}),
    "labels": lambda k: pandas.Series([1.0], index=[k]),
    "method": lambda k: types.MethodType(lambda self: k, SHARED),
}


@pytest.mark.parametrize("make", ATTRIBUTES.values(), ids=ATTRIBUTES)
def test_a_replaced_attribute_is_seen(make):
    model, keys = Model(), set()
    for k in range(12):
        # The old value dies first, so that the new one may take its address.
        model.stages = None
        model.stages = make(k)
        keys |= {split(model)[0], split(model)[0]}
    assert len(keys) == 12


def test_an_equal_attribute_needs_no_new_trace():
    model, keys = Model(), set()
    for _ in range(3):
        shared = np.ones(2)
        model.parts = [range(1000), datetime.date(2000, 1, 1), shared, shared, Model(), model]
        keys.add(split(model)[0])
    assert len(keys) == 1


READS = {
    "array": lambda x, index: x[np.arange(x.size + 1)],
    "args": lambda x, index: x[index],
    "jit": lambda x, index: jax.jit(lambda x: x[index])(x),
    "vmap": lambda x, index: jax.vmap(lambda k: lax.dynamic_index_in_dim(x, k)[0])(index),
    "loop": lambda x, index: lax.map(lambda k: x[k], index),
    "branch": lambda x, index: lax.cond(x[0] < 9, lambda: x[index], lambda: 0.0 * index),
}


@pytest.mark.parametrize("read", READS.values(), ids=READS)
def test_the_gradient_counts_an_index_past_the_end(read):
    problem = fo.Problem(lambda x, index: read(x, index).sum())
    graph, data = graph_of(problem, 40, np.arange(41))
    assert_allclose(jax.jit(jax.grad(graph.objective))(np.ones(40), data), [1] * 39 + [2])


@pytest.mark.parametrize("front", [lambda f, x0: fo.solve(fo.Problem(f), x0), fo.minimize])
def test_an_index_past_the_end_gives_the_minimum_of_what_is_computed(front):
    def objective(x):
        return jnp.sum((jnp.asarray(x)[np.arange(3)] - np.array([0, 1, 5.0])) ** 2)

    found = front(objective, np.zeros(2))
    assert found.success
    assert_allclose(found.x, [0, 3], atol=1e-7)
