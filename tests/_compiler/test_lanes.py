"""Factorisations, branches and loops in vector lanes, and pausing and stopping a kernel."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import BACKENDS, assert_same_outputs, by_xla, in_lanes, target_of
from jax import lax
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._compiler import Kernel, Routine, Unsupported, compile_jaxpr
from flowopt._compiler.frontend.unroll import scalar_program
from flowopt._compiler.schedule import walk
from flowopt._linalg import dense


def assert_as_xla(function, *arrays, rtol=1e-12, run=in_lanes):
    assert_same_outputs(run(function, *arrays), by_xla(function, *arrays), rtol)


def awkward_matrices(size, dtype):
    """Random ones at several scales, and some with ties, zero pivots or repeated eigenvalues."""
    scales = 10.0 ** np.arange(-6, 7)[:, None, None]
    matrices = np.random.default_rng(size).normal(size=(13, size, size)) * scales
    ties = np.zeros((size, size)), np.ones((size, size)), np.eye(size), np.eye(size)[::-1]
    return np.concatenate([matrices, ties]).astype(dtype)


@pytest.mark.parametrize(("size", "dtype"), [(1, float), (2, float), (5, np.float32), (10, float)])
def test_eigenvalues_and_vectors_agree_with_lapack(size, dtype):
    given = awkward_matrices(size, dtype)
    given[0, 0, -1] = np.nan
    options = {"lower": False, "symmetrize_input": False, "sort_eigenvalues": False}
    vectors, values = in_lanes(functools.partial(lax.linalg.eigh, **options), given)
    assert np.isnan(values[0]).all()
    for matrix, columns, found in zip(given[1:], vectors[1:], values[1:], strict=True):
        matrix, error = np.triu(matrix) + np.triu(matrix, 1).T, 50 * np.finfo(dtype).eps
        assert_allclose(columns.T @ columns, np.eye(size), atol=error)
        error *= np.abs(matrix).max()
        assert_allclose(np.sort(found), np.linalg.eigvalsh(matrix), rtol=0, atol=error)
        assert_allclose(matrix @ columns, columns * found, rtol=0, atol=error)


def test_a_users_eigenvectors_and_small_eigenvalues_are_lapacks():
    """Another method would turn the vector round, and lose the block beside the large entry."""
    matrix = np.array([[1e17, 0, 0], [0, 2, 1], [0, 1, 3]])

    def objective(x, matrix):
        values, vectors = jnp.linalg.eigh(matrix)
        return jnp.sum((x - values[0] * vectors[:, 0]) ** 2)

    # One such step reaches the minimum.
    method = fo.ExteriorFlow(), fo.Euler(0.5)
    sol = fo.solve(fo.Problem(objective), np.zeros(3), *method, args=(matrix,), t1=0.5)
    assert_allclose(sol.x, (5 - 5**0.5) / 2 * np.linalg.eigh(matrix)[1][:, 0], atol=1e-12)


@pytest.mark.parametrize("size", [1, 4])
def test_pivoted_factors_agree_with_lapack(size):
    def function(a):
        regular = a + 2 * jnp.abs(a).max() * jnp.eye(size)[::-1] + 1e-9 * jnp.eye(size)
        wide, tall = (lax.linalg.lu(part) for part in (a[:3], a[:, :2]))
        return lax.linalg.lu(a), wide, tall, jnp.linalg.solve(regular, jnp.diagonal(a))

    assert_as_xla(function, awkward_matrices(size, float), rtol=1e-9)


def test_a_constant_zero_on_the_right_does_not_hide_a_bad_pivot():
    def function(pivot):
        factor = dense.cholesky(jnp.diag(jnp.array([1, pivot])))
        return factor.is_definite, dense.cholesky_solve(factor, jnp.array([1.0, 0]))

    is_definite, found = in_lanes(function, np.array([2, -1, 0, np.inf, np.nan]))
    assert is_definite.tolist() == [True, False, False, False, False]
    assert found[0].tolist() == [1, 0] and np.isnan(found[1:]).all()


@pytest.mark.parametrize("run", BACKENDS.values(), ids=BACKENDS)
def test_each_lane_takes_its_own_branches_and_turns(run):
    def collatz(n):
        def turn(state):
            n, count, pair, fixed = state
            n = lax.cond(n % 2 == 0, lambda: n // 2, lambda: 3 * n + 1)
            # The pair swaps, and of the constants only the last stays as it is.
            return n, count + 1, pair[::-1], jnp.array([fixed[1], count, fixed[2]])

        start = n, 0, jnp.array([n, -n]), jnp.array([0, 0, 5])
        return lax.while_loop(lambda state: state[0] > 1, turn, start)

    def function(n):
        # Neither would end in the lanes that do not take it.
        def down():
            return lax.while_loop(lambda k: k != 0, lambda k: k - 3, n)

        def up():
            return lax.while_loop(lambda k: k % 3 != 2, lambda k: k + 4, n)

        chosen = lax.switch(n % 3, [down, up, lambda: collatz(n)[1]])
        rolled = lax.fori_loop(0, 9, lambda k, total: 2 * total + k, n)
        return (
            collatz(n),
            chosen,
            rolled,
            lax.scan(lambda c, k: (c + k, c), n, jnp.arange(3), reverse=True),
        )

    assert_as_xla(function, np.arange(1, 204), run=run)
    # No instance takes the first branch or the last.
    assert_as_xla(function, np.arange(1, 30, 3), run=run)


def test_a_loop_computes_only_once_what_its_turns_share():
    def function(a, n):
        return lax.fori_loop(0, n, lambda _, total: jnp.sin(total) + jnp.exp(a) / 10, 0.0)

    schedule = scalar_program(jax.make_jaxpr(function)(1.0, 1), 100)
    (loop,) = (part for part in schedule.parts if hasattr(part, "repeats"))
    inside = {getattr(step, "op", None) for piece in loop.parts for step in piece.steps}
    assert "sin" in inside and not {"exp", "div", "mul"} & inside
    assert_as_xla(function, np.linspace(-1, 1, 20), np.arange(20))


def test_a_straggler_is_put_aside_and_a_branch_is_compiled_only_if_taken():
    def function(n):
        def turn(state):
            return state[0] - 1, lax.cond(state[0] > 90, jnp.sin, jnp.cos, state[1])

        return lax.while_loop(lambda state: state[0] > 0, turn, (n, 0.0))[1]

    def compiled_operations():
        pieces = [piece for piece in kernel.program.pieces if kernel._addresses[piece.number]]
        return {getattr(step, "op", None) for step in walk(pieces)}

    kernel, turns = Kernel(jax.make_jaxpr(function)(1), target_of(), [True]), np.full(64, 5)
    outputs = kernel.empty_outputs(64)
    assert not len(kernel.run([turns], outputs, slice(0, 64), defers=True))
    assert "sin" not in compiled_operations()
    turns[[3, 40]] = 100
    assert kernel.run([turns], outputs, slice(0, 64), defers=True).tolist() == [3, 40]
    assert "sin" in compiled_operations()
    assert_as_xla(function, turns)


def count_down(n):
    """It never ends for an odd number."""
    return lax.while_loop(lambda state: state[0] != 0, lambda s: (s[0] - 2, s[1] + 1), (n, 0))[1]


@pytest.mark.parametrize("backend", [Kernel, Routine])
def test_a_long_run_pauses_and_goes_on_where_it_was(backend):
    code, asked = backend(jax.make_jaxpr(count_down)(1), target_of(), [True]), []
    starts, outputs = 2 * np.arange(11) * 200_000, code.empty_outputs(11)
    assert not len(code.run([starts], outputs, slice(0, 11), should_stop=lambda: asked.append(1)))
    assert len(asked) > 2 and np.array_equal(outputs[0], starts // 2)


@pytest.mark.parametrize(
    ("backend", "finished"), [(Kernel, {*range(16)} - {9}), (Routine, range(9))]
)
def test_a_run_that_is_told_to_stop_leaves_an_endless_loop_and_keeps_what_it_has(backend, finished):
    code, asked = backend(jax.make_jaxpr(count_down)(1), target_of(), [True]), itertools.count()
    starts, outputs = np.where(np.arange(30) == 9, 1, 2 * np.arange(30)), code.empty_outputs(30)
    left = code.run([starts], outputs, slice(0, 30), should_stop=lambda: next(asked) > 2)
    assert set(range(30)) - set(left) == set(finished)
    assert outputs[0][list(finished)].tolist() == list(finished)


def test_a_program_that_is_too_long_is_refused():
    with pytest.raises(Unsupported, match="too long"):
        scalar_program(jax.make_jaxpr(jnp.sin)(np.ones(11)), 10)


def test_a_primitive_of_an_unexpected_form_draws_a_warning_and_no_kernel(monkeypatch):
    jaxpr = jax.make_jaxpr(lambda x: lax.reduce_sum(x, (0,)))(np.ones(13))
    monkeypatch.delitem(jaxpr.eqns[-1].params, "axes")
    with pytest.warns(UserWarning, match="without its own compiler"), pytest.raises(Unsupported):
        compile_jaxpr(Kernel, jaxpr, target_of(), (True,))
