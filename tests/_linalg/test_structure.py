"""The banded and sparse algebra, and the small dense factorisations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._linalg import dense
from flowopt._linalg.band import find_band
from flowopt._linalg.banded import Banded
from flowopt._linalg.iterative import least_squares
from flowopt._linalg.ldl import Factoriser


@pytest.mark.parametrize(("seed", "count"), [(0, 0), (1, 25), (2, 60)])
def test_banded_algebra_equals_dense(seed, count):
    rng, n = np.random.default_rng(seed), 40
    shuffle, centres = rng.permutation(n), rng.integers(0, n, count)
    J = (
        rng.normal(size=(count, n))
        * (np.abs(centres[:, None] - np.arange(n)) <= 1)
        * (rng.random((count, n)) < 0.8)
    )
    W = np.triu(np.tril(rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.5), 2))
    J, W = J[:, shuffle], (W + W.T)[shuffle][:, shuffle]
    band = find_band(scipy.sparse.csr_array(J != 0), scipy.sparse.csr_array(W != 0))
    assert len(band.seeds) < 15
    size, stiffness, y, v = (
        rng.uniform(0.5, 2, n),
        rng.random(count),
        rng.normal(size=count),
        rng.normal(size=n),
    )

    @jax.jit
    def compute():
        banded = Banded.probe(band, lambda v: (J @ v, W @ v), jnp.asarray(size))
        matrix = banded.system(jnp.full(n, 20.0), 1 / jnp.asarray(stiffness))
        solutions = (matrix.solve(matrix.factor(shift), v, 0 * y)[0] for shift in (9.0, -21.0))
        products = banded.jacobian_times(v), banded.transpose_times(y), banded.hessian_times(v)
        return *products, banded.row_norms(size), matrix.diagonal(), *solutions

    *results, indefinite = compute()
    Js = J * size
    K = size[:, None] * W * size + Js.T * stiffness @ Js + 20 * np.eye(n)
    expected = (
        Js @ v,
        Js.T @ y,
        size * (W @ (size * v)),
        np.abs(Js * size).max(axis=1),
        np.diag(K),
        np.linalg.solve(K + 9 * np.eye(n), v),
    )
    for result, value in zip(results, expected, strict=True):
        assert_allclose(result, value, atol=1e-12)
    assert np.isnan(indefinite).any()


def test_a_chain_of_two_thousand_variables_matches_its_closed_form():
    n = 1000
    problem = fo.Problem(
        lambda z: jnp.sum(z["u"] ** 2),
        eq=lambda z: [jnp.diff(z["x"], prepend=0.0) - z["u"], z["x"][-1] - n],
        bounds=({"u": None, "x": None}, {"u": np.repeat([0.5, np.inf], n // 2), "x": None}),
    )
    sol = fo.solve(problem, {"x": np.zeros(n), "u": np.zeros(n)})
    assert sol.success
    assert_allclose(sol.x["u"], np.repeat([0.5, 1.5], n // 2), atol=1e-6)


@pytest.mark.parametrize("n", [1, 5, 30])
def test_dense_factorisations(n):
    rng = np.random.default_rng(n)
    A, b = rng.normal(size=(n, n)), rng.normal(size=n)
    A[0, 0] *= n == 1
    definite = A @ A.T + np.eye(n)
    by_cholesky = jax.jit(
        lambda matrix: dense.cholesky_solve(dense.cholesky(matrix), jnp.asarray(b))
    )
    assert_allclose(
        jax.jit(lambda A, b: dense.lu_solver(A)(b))(A, b), scipy.linalg.solve(A, b), atol=1e-10
    )
    assert_allclose(by_cholesky(definite), scipy.linalg.solve(definite, b), atol=1e-10)
    assert np.isnan(by_cholesky(-definite)).any()


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_small_factor_has_its_derivative_at_any_scale(scale):
    matrix, rhs = np.float32([[2, 1], [1, 3]]), np.float32([1, 2])

    def solution(t):
        return dense.cholesky_solve(dense.cholesky(t * scale * matrix), scale * rhs)

    for derivative in (jax.jacfwd, jax.jacrev):
        found = derivative(solution)(jnp.float32(1))
        assert_allclose(found, -np.linalg.solve(matrix, rhs), rtol=1e-5)


@pytest.mark.parametrize("scale", [0, 1e-200, 1, 1e200])
@pytest.mark.parametrize("rank", [0, 2, 5])
def test_least_squares_gives_the_shortest_solution(rank, scale):
    rng = np.random.default_rng(rank)
    A, b = rng.normal(size=(7, rank)) @ rng.normal(size=(rank, 5)), rng.normal(size=7)
    assert_allclose(_fit(A, scale * b), scale * (np.linalg.pinv(A) @ b), rtol=1e-5)


@jax.jit
def _fit(A, b):
    return least_squares(lambda x: A @ x, lambda y: y @ A, b)


@pytest.mark.parametrize("h", [1e-2, 1e-3, 1e-4])
def test_a_control_on_a_fine_mesh_keeps_its_tiny_curvature(h):
    """A state follows from x + h u = 0, and u minimises 1e-14 (u - 1)² / 2."""
    rows, columns = np.array([0, 1, 2, 0, 1]), np.array([0, 1, 2, 2, 2])
    entries, rhs = np.array([0, 1e-14, -1e-12, 1, h]), np.array([0, 1e-14, 0])
    solution = Factoriser(rows, columns, 2, 1).solve(entries, rhs, inertia=True)
    # The state's least pivot, 1e-12, adds that times h² to the curvature.
    assert_allclose(solution[:2], [-h, 1], rtol=200 * h**2)
