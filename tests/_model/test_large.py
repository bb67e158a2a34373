"""Sparse models of real size, against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.sparse
from convex import seeds
from hypothesis import given
from jax.experimental.sparse import BCOO
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._linalg import resources
from flowopt._linalg.sparse import Sparse, Sparsity
from flowopt._model import structure


def effort(z, room):
    return jnp.mean(z["u"] ** 2) / 2


def dynamics(z, room):
    q, v, h = z["q"], z["v"], 1 / len(z["u"])
    ends = jnp.stack([q[0], q[-1], v[0] - 1, v[-1] + 1])
    return jnp.diff(q) - h * (v[1:] + v[:-1]) / 2, jnp.diff(v) - h * z["u"], ends


# Bryson and Denham: turn a mass back within `room` ≤ 1/6. The least effort is 4/(9 room).
BRAKE = fo.Problem(effort, dynamics, lambda z, room: z["q"] - room)


def brake(intervals, room=1 / 9, **options):
    start = {name: np.zeros(intervals + (name != "u")) for name in "qvu"}
    return fo.solve(BRAKE, start, args=(room,), **options)


@pytest.mark.parametrize("intervals", [100, 1000, 10_000])
def test_the_steps_stay_few_as_the_mesh_is_refined(intervals):
    sol = brake(intervals)
    assert sol.success
    assert sol.steps <= 50
    assert_allclose(sol.objective, 4, rtol=3 / intervals**2 + 2e-8)


def swing_up(z, track):
    """A cart that swings a pole upright in three seconds, and stops halfway to the track's end."""
    place, angle, speed, spin, push = z
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    mass, force = 1 + 0.3 * sin**2, push + 0.15 * sin * spin**2
    pulls = (force + 0.3 * 9.81 * cos * sin) / mass, -2 * (force * cos + 1.3 * 9.81 * sin) / mass
    rates, h = jnp.stack([speed, spin, *pulls]), 3 / (z.shape[1] - 1)
    end = z[:4, -1] - jnp.array([track / 2, np.pi, 0, 0])
    return jnp.diff(z[:4]) - h * (rates[:, 1:] + rates[:, :-1]) / 2, z[:4, 0], end


# The efforts are those of IPOPT's local minima. From this start Newton steps run into the bounds.
@pytest.mark.parametrize(("push", "track", "least"), [(9, 0.8, 40.88), (6, 1.5, 51.76)])
def test_a_run_that_is_dragged_into_its_bounds_gets_out(push, track, least):
    limits = np.array([[track], [np.inf], [np.inf], [np.inf], [push]])
    problem = fo.Problem(
        lambda z, track: 3 / 200 * jnp.sum(z[4] ** 2), swing_up, bounds=(-limits, limits)
    )
    start = np.outer([track / 2, np.pi, 0, 0, 0], np.linspace(0, 1, 201))
    sol = fo.solve(problem, start, args=(track,), max_steps=250)
    assert sol.success
    assert sol.objective <= 1.001 * least
    assert_allclose(np.hstack([np.ravel(part) for part in swing_up(sol.x, track)]), 0, atol=1e-8)
    assert np.all(np.abs(sol.x) <= limits)


def test_index_arrays_that_need_other_numbers_of_colours_share_a_problem():
    problem = fo.Problem(lambda x, near: jnp.sum((x - 1) ** 2) + jnp.sum((x - x[near]) ** 4))
    x0, places = np.linspace(0, 2, 400), np.arange(400)
    for near in (places, np.roll(places, 1), places // 8 * 8):
        sol = fo.solve(problem, x0, args=(near,))
        assert sol.success and sol.steps < 15
        assert_allclose(sol.x, 1, atol=1e-7)


def test_a_warm_start_a_record_and_an_infeasible_room():
    cold = brake(1000, save=True)
    assert cold.trajectory.x["q"].shape == (cold.steps + 1, 1001)
    rooms = 0.11112, 0.1112, 0.1122, *(1 / 9 + np.geomspace(1e-6, 1e-3, 10)).tolist()
    warm = [brake(1000, room, warm_start=cold) for room in rooms]
    assert all(sol.success for sol in warm)
    # The counts range from 4 to 16 with no order, so only a mean of many tells.
    assert np.mean([sol.steps for sol in warm]) < 0.8 * cold.steps
    cramped = brake(1000, -0.1)
    assert cramped.status is fo.Status.INFEASIBLE
    assert "ineq[0]" in cramped.message


@pytest.mark.slow
def test_derivatives_and_batches_go_through_the_sparse_factorisation():
    def least(room):
        sol = brake(1000, room)
        return effort(sol.x, room), sol.steps

    (value, steps), slope = jax.jit(jax.value_and_grad(least, has_aux=True))(1 / 9)
    assert_allclose([value, slope], [4, -36], rtol=1e-4)
    assert abs(steps - brake(1000).steps) <= 2
    rooms, start = np.array([0.1, 0.125, 0.15]), jax.tree.map(np.zeros_like, brake(1000).x)
    sols = fo.solve_batch(BRAKE, start, args=(rooms,), in_axes=(None, 0))
    assert_allclose(sols.objective, 4 / (9 * rooms), rtol=1e-4)


def test_a_hanging_chain_has_one_full_row(capsys):
    n = 4000

    def ties(z):
        return (
            jnp.diff(z[0]) - 2 / n * z[1],
            z[0][0],
            z[0][-1],
            jnp.mean(jnp.hypot(1, z[1])) - np.sinh(1),
        )

    problem = fo.Problem(lambda z: jnp.mean((z[0][1:] + z[0][:-1]) * jnp.hypot(1, z[1])), ties)
    t = np.linspace(-1, 1, n + 1)
    sol = fo.solve(problem, (t**2 - 1, t[1:] + t[:-1]), verbose=True)
    assert sol.success
    assert_allclose(sol.x[0], np.cosh(t) - np.cosh(1), atol=1e-6)
    assert "1 full row" in capsys.readouterr().out


def test_an_unbounded_model():
    problem = fo.Problem(lambda x: -x[0], eq=jnp.diff, bounds=(0, None))
    assert fo.solve(problem, np.zeros(3000)).status is fo.Status.UNBOUNDED


def test_a_sparse_matrix_in_args_may_change_its_pattern():
    n, problem = 20_000, fo.Problem(lambda x, A: x @ x, eq=lambda x, A: A @ x - 1)
    for offset in (1, 2):
        A = scipy.sparse.eye_array(n // 4, n) + scipy.sparse.eye_array(n // 4, n, k=offset * n // 4)
        sol = fo.solve(problem, np.zeros(n), args=(BCOO.from_scipy_sparse(A),))
        assert_allclose(sol.x, A.sum(axis=0) / 2, atol=1e-7)


def test_a_pattern_that_misses_entries_is_caught(monkeypatch):
    found = structure.dependency_pattern
    monkeypatch.setattr(
        structure,
        "dependency_pattern",
        lambda *a: scipy.sparse.triu(scipy.sparse.tril(found(*a)), format="csr"),
    )
    problem = fo.Problem(lambda x: jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x - 1) ** 2))
    with pytest.warns(UserWarning, match="missed some entries"):
        assert_allclose(fo.solve(problem, np.zeros(300)).x, 1)


def test_a_factor_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(resources, "memory_limit", lambda: 10**7)
    partner = np.random.default_rng(0).permutation(20_000)
    problem = fo.Problem(lambda x: jnp.sum((x * x[partner] * jnp.roll(x, 1)) ** 2))
    with pytest.raises(ValueError, match="fills the factor"):
        fo.solve(problem, np.ones(20_000), fo.PrimalDualFlow(hessian="exact"))


@given(seeds)
@pytest.mark.parametrize("pivots", [True, False], ids=["feral", "qdldl"])
def test_the_augmented_system_has_the_dense_solution_and_inertia(pivots, seed):
    rng, n, m = np.random.default_rng(seed), 30, 12
    J = scipy.sparse.random_array((m, n), density=0.1, rng=rng) + scipy.sparse.eye_array(m, n)
    W = scipy.sparse.random_array((n, n), density=0.05, rng=rng)
    J, W = J.tocsr(), (W + W.T).tocsr()
    where = Sparsity(J != 0, W != 0)
    where.factoriser.prefers_feral = pivots
    extra, compliance = rng.choice([0.0, 3.0], n, p=[0.1, 0.9]), rng.choice([1e-14, 1.0], m)
    system = Sparse(where, J[where.rows, where.columns], W[where.first, where.second]).system(
        extra, compliance
    )
    rhs = rng.normal(size=n + m)
    for shift in (0.01, 5.0):
        K = np.block(
            [
                [W.toarray() + np.diag(extra + shift), J.toarray().T],
                [J.toarray(), -np.diag(compliance)],
            ]
        )
        found = np.concatenate(system.solve(system.factor(shift), rhs[:n], rhs[n:]))
        is_minimum = np.sum(np.linalg.eigvalsh(K) < 0) == m
        assert_allclose(found, np.linalg.solve(K, rhs) if is_minimum else np.nan, atol=1e-6)


@pytest.mark.parametrize("pivots", [True, False], ids=["feral", "qdldl"])
def test_a_repeated_equality_under_a_tiny_compliance_needs_no_shift(pivots):
    J = scipy.sparse.csr_array(np.ones((2, 3)))
    where = Sparsity(J != 0, scipy.sparse.csr_array((3, 3), dtype=bool))
    where.factoriser.prefers_feral = pivots
    system = Sparse(where, np.ones(6), np.zeros(0)).system(np.ones(3), np.full(2, 1e-19))
    move, _ = system.solve(system.factor(0.0), np.zeros(3), np.full(2, 3.0))
    assert_allclose(move, 1)


def test_a_pivoted_factor_serves_any_thread():
    """XLA calls back from whichever of its threads is free."""
    J = scipy.sparse.csr_array(np.ones((1, 2)))
    where = Sparsity(J != 0, scipy.sparse.csr_array((2, 2), dtype=bool))
    where.factoriser.prefers_feral = True
    inverse = Sparse(where, np.ones(2), np.zeros(0)).inverse(np.ones(2), np.zeros(1))
    assert_allclose(inverse(np.array([0, 0, 2.0])), [1, 1, -1])
    with ThreadPoolExecutor(1) as other:
        assert_allclose(other.submit(inverse, np.array([0, 0, 4.0])).result(), [2, 2, -2])


def test_a_zero_right_hand_side_vouches_for_no_factor():
    """The least pivot that a fixed order needs is an error that only refinement removes."""
    J = scipy.sparse.csr_array(np.array([[1e-3]]))
    where = Sparsity(J != 0, scipy.sparse.csr_array((1, 1), dtype=bool))
    inverse = Sparse(where, np.array([1e-3]), np.zeros(0)).inverse(np.zeros(1), np.ones(1))
    assert not inverse(np.zeros(2)).any()
    assert_allclose(inverse(np.array([1e-6, 0])), [1, 1e-3], rtol=1e-9)


def test_linprog_and_minimize_with_sparse_matrices(compilations):
    n = 6000
    steps = scipy.sparse.eye_array(n - 1, n) + scipy.sparse.eye_array(n - 1, n, k=1)
    cover = fo.linprog(np.ones(n), A_ub=-steps, b_ub=-np.ones(n - 1))
    assert cover.success
    assert_allclose(cover.fun, n / 2, rtol=1e-7)
    ball = scipy.optimize.NonlinearConstraint(
        np.square,
        -np.inf,
        9,
        lambda x: scipy.sparse.diags_array(2 * x),
        lambda x, v: scipy.sparse.diags_array(2 * v),
    )
    result = fo.minimize(
        lambda x: np.sum((x - 5) ** 4),
        np.zeros(n),
        jac=lambda x: 4 * (x - 5) ** 3,
        hess=lambda x: scipy.sparse.diags_array(12 * (x - 5) ** 2),
        constraints=[scipy.optimize.LinearConstraint(steps, ub=4), ball],
    )
    assert result.success
    assert_allclose(result.fun, 81 * n, rtol=1e-7)
    assert not compilations


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.parametrize(
    "flow",
    [fo.ExteriorFlow(), fo.MaxMinFlow(10), fo.MultiplierFlow()],
    ids=lambda flow: type(flow).__name__,
)
def test_a_stiff_trajectory_is_the_same_by_sparse_steps_as_by_explicit_ones(flow):
    wave = np.sin(np.arange(400) / 9)
    problem = fo.Problem(
        lambda x: jnp.sum((x - wave) ** 2),
        lambda x: x[0] - x[-1] - 0.1,
        lambda x: jnp.diff(x) + x[1:] ** 2 - 0.3,
        (-0.5, None),
    )
    sparse = fo.solve(problem, np.zeros(400), flow, fo.Adaptive(fo.Rodas4(), 1e-7), t1=3.0)
    start, unravel = ravel_pytree(flow.init(problem, np.zeros(400)))
    field = flow.field(problem, np.zeros(400))
    flat = jax.jit(lambda t, y: ravel_pytree(field(t, unravel(y)))[0])
    explicit = scipy.integrate.solve_ivp(flat, (0, 3), start, rtol=1e-7, atol=1e-9)
    assert sparse.t == explicit.t[-1] == 3
    assert_allclose(sparse.x, explicit.y[:400, -1], atol=1e-5)
