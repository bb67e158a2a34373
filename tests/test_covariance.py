"""The covariance of a fit, against the formulas of linear regression."""

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import flowopt as fo

T = np.linspace(-1, 1, 30)
POWERS = np.vander(T, 4, increasing=True)
Y = POWERS @ [1.0, 2, -1, 0.5] + 0.1 * np.random.default_rng(0).normal(size=T.size)
LINEAR = fo.LeastSquares(lambda x, matrix, y: matrix @ x - y)


def estimate(problem, matrix=POWERS, y=Y, **options):
    sol = fo.solve(problem, np.zeros(matrix.shape[1]), args=(matrix, y), compile=False, **options)
    return np.asarray(fo.covariance(problem, sol, args=(matrix, y))), sol


def regression(matrix, residuals, rows=None):
    basis = np.eye(matrix.shape[1]) if rows is None else scipy.linalg.null_space(rows)
    inverse = basis @ np.linalg.pinv(matrix @ basis)
    return residuals @ residuals / (len(matrix) - basis.shape[1]) * inverse @ inverse.T


@given(st.lists(st.integers(-8, 8), min_size=4, max_size=4))
def test_the_units_of_the_parameters_only_scale_it(powers):
    unit = 10.0 ** np.array(powers)
    found, _ = estimate(fo.Problem(LINEAR), POWERS / unit[None])
    right = regression(POWERS, POWERS @ np.linalg.lstsq(POWERS, Y)[0] - Y)
    assert_allclose(found / np.outer(unit, unit), right, rtol=1e-7, atol=1e-14)


def test_nearly_dependent_columns_keep_their_digits():
    mix = np.eye(4)
    mix[2:, 3] = 1, 1e-6
    found, sol = estimate(fo.Problem(LINEAR), POWERS @ mix)
    right, back = regression(POWERS, POWERS @ mix @ sol.x - Y), np.linalg.inv(mix)
    assert_allclose(np.diag(found), np.diag(back @ right @ back.T), rtol=1e-7)


@pytest.mark.parametrize(("most", "lowest"), [(9.0, -9.0), (2.5, -9.0), (9.0, 0.0), (2.5, 0.0)])
def test_only_active_constraints_count(most, lowest):
    lower = np.array([-9, -9, lowest, -9])
    problem = fo.Problem(BOUNDED, eq=twice, ineq=total, bounds=(lower, None))
    args = POWERS, Y, most
    sol = fo.solve(problem, np.zeros(4), args=args)
    rows = [[0, 1, 0, -4]] + [[1, 1, 0, 0]] * (most < 9) + [[0, 0, 1, 0]] * (lowest == 0)
    right = regression(POWERS, POWERS @ sol.x - Y, np.array(rows))
    assert_allclose(fo.covariance(problem, sol, args=args), right, rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize("gap", [-1e-2, -1e-4, -1e-5, -1e-6, 0, 1e-6, 1e-2])
def test_a_barely_active_bound_counts_just_if_the_report_says_so(gap):
    lower = np.array([-9, np.linalg.lstsq(POWERS, Y)[0][1] + gap, -9, -9])
    found, sol = estimate(fo.Problem(LINEAR, bounds=(lower, None)))
    assert (found[1, 1] == 0) == ("active (lower)" in str(sol.report()))
    assert abs(gap) < 1e-2 or (found[1, 1] == 0) == (gap > 0)


def test_a_tiny_parameter_beside_a_bound_of_zero_keeps_its_variance():
    unit, lower = np.array([1, 1e-9, 1, 1]), np.array([-9.0, 0, -9, -9])
    found, sol = estimate(fo.Problem(LINEAR, bounds=(lower, None)), POWERS / unit[None])
    right = regression(POWERS, POWERS @ (sol.x / unit) - Y)
    assert_allclose(found / np.outer(unit, unit), right, rtol=1e-6, atol=1e-14)


BOUNDED = fo.LeastSquares(lambda x, matrix, y, most: matrix @ x - y)


def twice(x, matrix, y, most):
    return [x[1] - 4 * x[3], 2 * x[1] - 8 * x[3]]


def total(x, matrix, y, most):
    return x[0] + x[1] - most


@pytest.mark.parametrize(("column", "named"), [(3 * T, r"x\[1\], x\[3\],"), (0 * T, r"x\[3\],")])
def test_undetermined_parameters_are_named_and_spoil_no_others(column, named):
    with pytest.warns(UserWarning, match=f"do not determine {named}"):
        found, sol = estimate(fo.Problem(LINEAR), matrix := np.c_[POWERS[:, :3], column])
    kept = np.ix_(*[[0, 2] if column.any() else [0, 1, 2]] * 2)
    right = regression(POWERS[:, :3], matrix @ sol.x - Y)
    assert_allclose(found[kept], right[kept], rtol=1e-8, atol=1e-14)
    assert np.isinf(found[3]).all() and np.isinf(found[1, 1]) == column.any()


def test_an_amplitude_of_zero_leaves_its_rate_undetermined():
    fit = fo.LeastSquares(lambda p: p["level"] + p["rise"] * jax.numpy.exp(p["rate"] * T) + Y)
    bounds = {"level": None, "rate": 1.0, "rise": 0.0}, {"level": None, "rate": 2.0, "rise": None}
    problem = fo.Problem(fit, bounds=bounds)
    sol = fo.solve(problem, {"level": 0.0, "rate": 1.2, "rise": 1.0})
    with pytest.warns(UserWarning, match=r"determine x\['rate'\],"):
        found = fo.covariance(problem, sol)
    assert_allclose(np.diag(found), [Y.var(ddof=1) / Y.size, np.inf, 0], rtol=1e-6)


def test_no_degrees_of_freedom_and_failures_give_no_numbers():
    with pytest.warns(UserWarning, match="more residuals than free parameters"):
        assert np.isinf(estimate(fo.Problem(LINEAR), POWERS[::8], Y[::8])[0]).all()
    with pytest.warns(UserWarning, match="solve failed"):
        assert np.isnan(estimate(fo.Problem(LINEAR), y=np.nan * Y)[0]).all()


@pytest.mark.slow
def test_a_robust_fits_errors_are_the_scatter_of_a_batch():
    rng = np.random.default_rng(0)
    ys = 0.1 * rng.normal(size=(2000, T.size)) + 3 * (rng.uniform(size=(2000, T.size)) < 0.05)
    problem = fo.Problem(
        fo.LeastSquares(LINEAR.residuals, "huber", 0.15), bounds=(np.full((2000, 2), -9.0), None)
    )
    args = POWERS[:, :2], ys
    sols = fo.solve_batch(problem, np.zeros(2), args=args, in_axes=(None, (None, 0)))
    found = fo.covariance(problem, sols, args=args)
    assert_allclose(np.diag(found.mean(axis=0)), sols.x.var(axis=0), rtol=0.15)


def test_it_can_be_traced():
    found, sol = estimate(problem := fo.Problem(LINEAR))
    traced = jax.jit(lambda sol, y: fo.covariance(problem, sol, args=(POWERS, y)))(sol, Y)
    assert_allclose(traced, found, atol=1e-15)


def test_misuse_is_explained():
    _, sol = estimate(problem := fo.Problem(LINEAR))
    with pytest.raises(ValueError, match="that were solved"):
        fo.covariance(problem, sol, args=(POWERS, 2 * Y))
    with pytest.raises(TypeError, match="is called as"):
        fo.covariance(problem, sol)
    with pytest.raises(TypeError, match="not a `LeastSquares`"):
        fo.covariance(fo.Problem(lambda x: x @ x), sol)
    with pytest.raises(ValueError, match="maximize"):
        fo.covariance(fo.Problem(LINEAR, maximize=True), sol)


def test_a_scale_changes_neither_the_fit_nor_its_covariance():
    unit, bounds = np.array([1e-9, 1, 1e12, 1e6]), (np.array([-np.inf, -np.inf, 0, -np.inf]), None)
    found, sol = estimate(fo.Problem(LINEAR, bounds=bounds, scale=unit), POWERS / unit[None])
    free = POWERS[:, [0, 1, 3]]
    right = regression(POWERS, free @ np.linalg.lstsq(free, Y)[0] - Y, np.eye(4)[[2]])
    assert sol.success
    assert_allclose(found / np.outer(unit, unit), right, rtol=1e-6, atol=1e-14)


def test_a_shared_argument_that_is_taken_for_a_batch_is_noticed_in_the_constraints():
    fit = fo.LeastSquares(lambda x, y, w: POWERS @ x - y)
    problem = fo.Problem(fit, eq=lambda x, y, w: (w * x).sum() - 1)
    args = np.tile(Y, (4, 1)), np.eye(4)[0]
    sols = fo.solve_batch(problem, np.zeros(4), args=args, in_axes=(None, (0, None)))
    with pytest.raises(ValueError, match="broadcast_to"):
        fo.covariance(problem, sols, args=args)
    assert not fo.covariance(problem, sols, args=(args[0], np.tile(args[1], (4, 1))))[:, 0].any()


@pytest.mark.parametrize(("unit", "residual"), [(1e-12, 1e9), (1e9, 1e-15)])
def test_a_fit_in_float32_keeps_its_answer_and_errors_in_extreme_units(unit, residual):
    args = np.float32(POWERS * residual / unit), np.float32(Y * residual)
    problem = fo.Problem(LINEAR, scale=unit)
    sol = fo.solve(problem, np.full(4, unit, np.float32), args=args, compile=False)
    matrix, plain = estimate(fo.Problem(LINEAR))
    assert_allclose(sol.x / unit, plain.x, rtol=1e-3)
    errors = np.sqrt(np.diag(fo.covariance(problem, sol, args=args)))
    assert_allclose(errors / unit, np.sqrt(np.diag(matrix)), rtol=1e-3)
