"""The flows on models that take sparse algebra, against their formulas in dense NumPy."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose

import flowopt as fo

# Above this a chain is factored as a sparse matrix, and no longer as a band.
SIZE = 1002
WAVE = 1.5 * np.sin(np.arange(SIZE) / 7)
START = 0.3 * np.cos(np.arange(SIZE))
LAPLACIAN = np.diff(np.eye(SIZE), axis=0).T @ np.diff(np.eye(SIZE), axis=0)


def objective(x, weight=1.0):
    return weight * jnp.sum((x - WAVE) ** 2) / 2 + jnp.sum(jnp.diff(x) ** 2) / 2


CHAIN = fo.Problem(objective, ineq=lambda x, *_: x**2 - 1)
CIRCLES = fo.Problem(objective, eq=lambda x: x[::2] ** 2 + x[1::2] ** 2 - 0.1, ineq=CHAIN.ineq)


def barrier_slope(x):
    return 2 * x / (1 - x**2) ** 2


def test_the_newton_field_whether_the_hessian_is_definite_or_not():
    field, x = fo.NewtonFlow().field(CHAIN, START), START
    for weight in (1.0, -5.0):
        hessian = LAPLACIAN + np.diag(weight + (2 + 6 * x**2) / (1 - x**2) ** 3)
        shift = -2 * min(np.linalg.eigvalsh(hessian)[0], 0)
        assert (shift > 0) == (weight < 0)
        # With τ = eᵗ the barrier's slope cancels against its drift.
        rhs = weight * (x - WAVE) + LAPLACIAN @ x
        expected = -np.linalg.solve(hessian + shift * np.eye(SIZE), rhs)
        assert_allclose(field(0.0, x, (weight,)), expected, atol=1e-5)


@pytest.mark.slow
def test_the_projected_path_by_sparse_stiff_steps():
    def field(t, x):
        pairs = x.reshape(-1, 2)
        slope = (x - WAVE + LAPLACIAN @ x + barrier_slope(x) * np.exp(-t)).reshape(-1, 2)
        squares = np.sum(pairs**2, axis=1)
        y = (squares - 0.1 - 2 * np.sum(pairs * slope, axis=1)) / (4 * squares)
        return (-slope - 2 * y[:, None] * pairs).ravel()

    sol = fo.solve(CIRCLES, START, fo.ProjectedFlow(), fo.Adaptive(fo.Rodas4()), t1=0.2)
    path = scipy.integrate.solve_ivp(field, (0, 0.2), START, rtol=1e-8, atol=1e-10)
    assert_allclose(sol.x, path.y[:, -1], atol=1e-5)
    # A wrong matrix would show as many short steps.
    assert sol.steps < 2 * len(path.t)


@pytest.mark.slow
def test_stages_reach_the_solution_and_can_be_stopped_within_one():
    method = CHAIN, START, fo.ExteriorFlow(), fo.Staged()
    sol = fo.solve(*method)
    assert sol.success
    assert sol.stages.steps.max() < 10
    assert_allclose(sol.x, fo.solve(CHAIN, START, tol=1e-10).x, atol=1e-4)
    assert fo.solve(*method, max_seconds=1e-9).status is fo.Status.MAX_SECONDS


def test_the_default_integrator_is_explicit_until_the_flow_is_stiff():
    """ẋ = -1 - eᵗx, in each of 30 variables. Explicit steps to t = 14 would be 300,000."""
    line = fo.Problem(jnp.sum, eq=lambda x: x)
    start, times = np.linspace(1, 2, 30), np.linspace(0, 14, 29)
    sol = fo.solve(line, start, fo.ExteriorFlow(), save=times)
    path = scipy.integrate.solve_ivp(
        lambda t, x: -1 - np.exp(t) * x, (0, 14), start, "LSODA", times, rtol=1e-10, atol=1e-13
    )
    assert_allclose(sol.trajectory.x, path.y.T, atol=2e-6)
    assert sol.steps < 500
    early = fo.solve(line, start, fo.ExteriorFlow(), save=times / 14)
    explicit = scipy.integrate.solve_ivp(
        lambda t, x: -1 - np.exp(t) * x, (0, 1), start, rtol=1e-6, atol=1e-8
    )
    # `Rodas4` has a lower order, and needs twice as many.
    assert early.steps <= len(explicit.t) + 2


@pytest.mark.slow
def test_a_stage_of_the_gradient_flow_ends_when_only_rounding_moves_it():
    chain = fo.Problem(
        lambda x: jnp.sum((x - WAVE[:16]) ** 2) + jnp.sum(jnp.diff(x) ** 2),
        ineq=lambda x: x[1:] ** 2 + x[:-1] ** 2 - 1,
    )
    assert fo.solve(chain, np.zeros(16), fo.ExteriorFlow(), fo.Staged(fo.Adaptive())).success


LARGE = np.zeros(5000)
BALLS = fo.Problem(jnp.sum, ineq=lambda x: x**2 - 1)
COUPLED = fo.Problem(lambda x: jnp.sum(x) ** 4)


@pytest.mark.parametrize(
    ("problem", "flow", "stepping"),
    [
        (BALLS, fo.SafeGradientFlow(), None),
        (BALLS, fo.BarrierProjectionFlow(), None),
        (BALLS, fo.PrimalDualFlow(), fo.Adaptive(diffrax.Tsit5())),
        (COUPLED, fo.NewtonFlow(), None),
    ],
    ids=["safe", "barrier-projection", "primal-dual", "dense Newton"],
)
def test_a_flow_that_cannot_scale_says_so(problem, flow, stepping):
    with pytest.raises(ValueError, match=f"{type(flow).__name__}.*does not scale"):
        fo.solve(problem, LARGE, flow, stepping)


def test_dense_stages_draw_a_warning():
    # The tests turn flowopt's warnings into errors, which here spares the run.
    with pytest.raises(UserWarning, match="will be slow.*Hessian fills up"):
        fo.solve(COUPLED, LARGE, fo.ExteriorFlow(), fo.Staged())
