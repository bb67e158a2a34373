"""Sparsity patterns read from traced functions, against dense automatic differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from convex import seeds
from hypothesis import given, settings
from jax import lax
from jax.experimental.sparse import BCOO, BCSR

from flowopt._tracing.colouring import plan_probes
from flowopt._tracing.sparsity import TooDense, dependency_pattern

MATRIX = np.arange(1.0, 7).reshape(3, 2)
HOLES = np.eye(5, 12, 1) + 2 * np.eye(5, 12, 6)
COORDINATES, COMPRESSED = (k.from_scipy_sparse(scipy.sparse.csr_array(HOLES)) for k in (BCOO, BCSR))
INDEX = np.array([3, -1, 3, 0, 7])
POINTS = np.random.default_rng(0).normal(size=(24, 12))


@jax.custom_jvp
def straight_through(a, b):
    return a


straight_through.defjvp(lambda primals, tangents: (primals[0], tangents[0] + tangents[1]))


def rollout(x):
    return lax.scan(lambda c, v: (jnp.sin(c) * v + x[0], c * x[1]), x[2], x[3:], reverse=True)[1]


def by_counter(x):
    return lax.fori_loop(0, 11, lambda i, out: out.at[i].set(x[i] * x[i + 1]), jnp.zeros(11))


def systems(x):
    solve = jax.vmap(lambda v: jnp.linalg.solve(jnp.outer(v, v) + jnp.eye(3), v))
    return solve(x.reshape(4, 3))


TIGHT = {
    "elementwise": lambda x: jnp.where(x > 0, jnp.sin(x) * x[::-1], x[::-1] ** 2),
    "slices": lambda x: x[1::3] * x[2::3] + x[0],
    "joins": lambda x: jnp.concatenate([jnp.stack([x[3], x[7]]), jnp.ones(2), jnp.roll(x, 2)]),
    "reductions": lambda x: jnp.prod(x.reshape(2, 3, 2), axis=(0, 2)) + x.reshape(3, 4).T[0],
    "products": lambda x: x.reshape(4, 3) @ MATRIX,
    "batched products": lambda x: jax.vmap(jnp.matmul)(x[:8].reshape(2, 2, 2), x[8:].reshape(2, 2)),
    "padding": lambda x: jax.grad(lambda x: jnp.sum((x[2::2] - x[:-2:2]) ** 4))(x),
    "unpacking": lambda x: jnp.stack([a * b for a, b in (jnp.split(x, 2), tuple(x.reshape(2, 6)))]),
    "broadcast": lambda x: jax.jit(jnp.outer)(x[:3], x[5:9]),
    "axes that do not increase": lambda x: lax.broadcast_in_dim(x.reshape(3, 4), (4, 2, 3), (2, 0)),
    "cutting pad": lambda x: lax.pad(x, x[4], [(-2, 3, 1)]),
    "index array": lambda x: x[INDEX] * x.reshape(3, 4)[INDEX % 3, 1:3].sum(axis=1),
    "computed index": lambda x: x[(2 * jnp.arange(6) + 5) % 12] * jnp.repeat(x[:3], 2),
    "index past the end": lambda x: x.at[INDEX + 7].get(mode="fill", fill_value=1.0),
    "batched index": lambda x: jnp.take_along_axis(x.reshape(3, 4), INDEX[:3, None] % 4, 1),
    "set": lambda x: x.at[INDEX[1:]].set(x[4:8] ** 2).at[8:10].set(0.0),
    "add": lambda x: jnp.ones(12).at[INDEX + 5].add(x[:5] ** 2),
    "segments": lambda x: jax.ops.segment_sum(x**2, np.arange(12) // 5, 3),
    "dynamic slices": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [11], [3]), [1]),
    "constant mask": lambda x: jnp.where(np.arange(12) < 4, x, x[::-1]) + HOLES[0] * x[5],
    "matrix with zeros": lambda x: (HOLES @ x) * (x @ -jnp.asarray(HOLES).T),
    "BCOO": lambda x: (COORDINATES @ x**2) @ COORDINATES,
    "BCSR": lambda x: COMPRESSED @ x**2,
    "cumsum": lambda x: jnp.cumsum(x.reshape(3, 4) ** 2, axis=1),
    "convolution": lambda x: jnp.convolve(x**2, jnp.array([1.0, -2, 1]), "same"),
    "scan": rollout,
    "map": lambda x: lax.map(lambda pair: pair[0] * pair[1] * x[0], x.reshape(6, 2)),
    "loop with a counter": by_counter,
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x[1:4] ** 2, lambda: x[4:7] * x[8]),
    "custom tangent": lambda x: straight_through(x[:6], x[6:]),
    "stopped gradient": lambda x: x * lax.stop_gradient(jnp.sum(x)),
    "checkpoint": jax.checkpoint(lambda x: x[1:] * x[:-1]),
}
LOOSE = {
    "stack of systems": systems,
    "sort": jnp.sort,
    "moving index": lambda x: x[jnp.argsort(x)[:3]],
    "fft": lambda x: jnp.fft.fft(x).real,
    "while": lambda x: lax.while_loop(lambda v: v @ v < 99, lambda v: 2 * jnp.roll(v, 1), x[:4]),
}
FORWARD_ONLY = "while", "axes that do not increase"


def pattern_of(function):
    jaxpr = jax.make_jaxpr(lambda v, x: jax.jvp(function, (x,), (v,))[1].ravel())(*POINTS[:2])
    return dependency_pattern(jaxpr, [None], 10**6).toarray()


def nonzeros(function):
    jacobians = jax.jit(jax.vmap(jax.jacfwd(function)))(POINTS)
    return np.any(np.asarray(jacobians) != 0, axis=0).reshape(-1, 12)


def bend(function):
    return jax.grad(lambda x: jnp.sum(jnp.sin(function(x))))


@pytest.mark.slow
@pytest.mark.parametrize("name", TIGHT | LOOSE)
def test_patterns_cover_the_jacobian_and_the_hessian(name):
    function = (TIGHT | LOOSE)[name]
    pattern, actual = pattern_of(function), nonzeros(function)
    assert np.all(pattern >= actual)
    assert name in LOOSE or np.array_equal(pattern, actual)
    if name not in FORWARD_ONLY:
        assert np.all(pattern_of(bend(function)) >= nonzeros(bend(function)))


@given(seeds)
@settings(max_examples=12)
def test_patterns_cover_random_compositions(seed):
    rng = np.random.default_rng(seed)
    stages = [(TIGHT[name], rng.integers(0, 99, 12)) for name in rng.choice(list(TIGHT), 3)]

    def function(x):
        for stage, picks in stages:
            values = stage(x).ravel()
            x = jnp.tanh(values[picks % values.size])
        return x

    assert np.all(pattern_of(function) >= nonzeros(function))


def test_a_mutable_array_has_no_pattern():
    def function(x):
        held = jax.new_ref(jnp.zeros(12))
        held[...] = x**2
        return held[...]

    with pytest.raises(TooDense, match="mutable"):
        pattern_of(function)


@given(seeds)
@pytest.mark.parametrize("symmetric", [False, True])
def test_probes_recover_a_matrix_with_full_rows_and_columns(symmetric, seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(60, 60)) * (np.abs(np.subtract.outer(*[np.arange(60)] * 2)) < 2)
    A[rng.integers(60)], A[:, rng.integers(60)] = rng.normal(size=(2, 60))
    A = A + A.T if symmetric else A
    rows, columns = np.nonzero(A)
    probes = plan_probes(scipy.sparse.csr_array(A != 0), rows, columns, symmetric)
    forward, backward = probes.seeds(A)
    found = probes.read(forward @ A.T, backward @ A)
    np.testing.assert_allclose(found, A[rows, columns], atol=1e-14)
    assert probes.width + probes.full.size <= 6
