import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    rosen,
    rosen_der,
    rosen_hess,
)
from scipy.sparse.linalg import LinearOperator

import flowopt as fo

# The constrained Rosenbrock problem of SciPy's tutorial, and the solution that it prints.
X0, ANSWER = [0.5, 0], [0.41494531, 0.17010937]
BOX = Bounds([0, -0.5], [1, 2])
LINEAR = LinearConstraint([[1, 2], [2, 1]], [-np.inf, 1], [1, 1])
needs_slsqps_multipliers = pytest.mark.skipif(
    np.lib.NumpyVersion(scipy.__version__) < "1.16.0", reason="SLSQP gives them from SciPy 1.16 on."
)


def curved(x):
    return np.array([x[0] ** 2 + x[1], x[0] ** 2 - x[1]])


def curved_jacobian(x):
    return [[2 * x[0], 1], [2 * x[0], -1]]


def curved_hessian(x, v):
    return np.diag([2 * (v[0] + v[1]), 0])


def in_numpy(x):
    return float(rosen(np.array(x)))


def solve(fun=in_numpy, constraint=None, front=fo.minimize, **options):
    constraints = [LINEAR, NonlinearConstraint(curved, -np.inf, 1, **(constraint or {}))]
    return front(fun, X0, bounds=BOX, constraints=constraints, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"jac": "2-point"},
        {"hess": "3-point"},
        {"hess": scipy.optimize.BFGS()},
        {"jac": rosen_der, "hess": scipy.optimize.SR1()},
        {
            "jac": rosen_der,
            "hess": rosen_hess,
            "constraint": {"jac": curved_jacobian, "hess": curved_hessian},
        },
        {
            "jac": rosen_der,
            "hessp": scipy.optimize.rosen_hess_prod,
            "constraint": {"jac": curved_jacobian},
        },
        {"fun": lambda x, a: (a * rosen(x), a * rosen_der(x)), "jac": True, "args": 2.0},
        {"constraint": {"hess": lambda x, v: scipy.sparse.csr_array(curved_hessian(x, v))}},
        {"hess": lambda x: LinearOperator((2, 2), lambda p: rosen_hess(x) @ p)},
        {
            "front": scipy.optimize.minimize,
            "method": fo.minimize,
            "tol": 1e-7,
            "options": {"maxiter": 99},
        },
        {
            "front": scipy.optimize.minimize,
            "method": fo.minimize,
            "fun": lambda x: (rosen(x), rosen_der(x)),
            "jac": True,
        },
    ],
)
def test_the_tutorial_problem_with_each_kind_of_derivative(options):
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("error", OptimizeWarning)
        result = solve(**options)
        assert not jax.config.jax_enable_x64
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.status, result.x.dtype) == (True, 0, np.float64)
    assert_allclose(result.x, ANSWER, atol=2e-6)
    assert_allclose(result.jac / result.fun, rosen_der(result.x) / rosen(result.x), rtol=1e-6)


def test_dicts_pairs_and_two_sides_with_jax_functions():
    def fun(x):
        return jnp.sum((x - jnp.array([3.0, -3.0])) ** 2) + 1e9

    constraints = [
        {"type": "ineq", "fun": lambda x, top: top - x[0], "args": (1.5,)},
        NonlinearConstraint(lambda x: jnp.exp(x[1]), 1, 5),
        {"type": "eq", "fun": lambda x: 0 * x[0]},
    ]
    with jax.enable_x64(False):
        result = fo.minimize(fun, [0, 1], bounds=[(-9, 9), (None, 9)], constraints=constraints)
    assert result.success
    assert_allclose(result.x, [1.5, 0], atol=1e-8)


def test_finite_differences_stay_within_the_bounds_and_are_counted():
    seen = []

    def fun(x):
        seen.append(np.array(x))
        return x[0] ** 1.5 + x[0] - x[1] + x[2] ** 2

    result = fo.minimize(fun, [-1, 5, 0], bounds=[(0, 1), (0, 1e-7), (2, 2)])
    assert result.success
    assert_allclose(result.x, [0, 1e-7, 2], atol=1e-8)
    assert np.all((np.array(seen) >= [0, 0, 2]) & (np.array(seen) <= [1, 1e-7, 2]))
    assert result.nfev == len(seen)


def test_starts_at_rounding_noise_and_at_a_kink():
    result = fo.minimize(lambda x: float((x[0] - 1) ** 2 + (x[1] - 2) ** 2), [np.cos(np.pi / 2), 1])
    assert_allclose(result.x, [1, 2], atol=1e-6)
    disc = {"type": "ineq", "fun": lambda x: 1 - (x @ x) ** 0.5}
    assert_allclose(
        fo.minimize(lambda x: (x[0] - 2) ** 2 + x[1] ** 2, [0, 0], constraints=disc).x,
        [1, 0],
        atol=1e-6,
    )


def test_callbacks_and_limits():
    points, states = [], []
    result = solve(callback=points.append)
    assert len(points) == result.nit
    assert_allclose(points[-1], result.x)

    def stop(intermediate_result):
        states.append(intermediate_result)
        if len(states) == 2:
            raise StopIteration

    result = solve(callback=stop)
    assert (result.success, result.status, result.nit, result.fun) == (False, 99, 2, states[-1].fun)
    assert solve(callback=lambda x, state: state.nit == 3).nit == 3
    result = solve(options={"maxiter": 2})
    assert (result.success, result.status, result.nit) == (False, fo.Status.MAX_STEPS, 2)


def test_an_exception_reaches_the_caller():
    def fragile(x):
        if np.array(x)[1] > 0.1:
            raise KeyError("mine")
        return rosen(x)

    with pytest.raises(KeyError, match="mine"):
        solve(fragile)
    with pytest.raises(ValueError, match="`jac` of the objective"):
        solve(jac=lambda x: np.ones(3))


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"method": "SLSQP"}, "SLSQP"),
        ({"options": {"ftol": 1e-9}}, "ftol"),
        ({"hess": "cs"}, "cs"),
        ({"constraint": {"keep_feasible": True}}, "keep_feasible"),
        ({"constraint": {"finite_diff_rel_step": 1e-3}}, "finite_diff_rel_step"),
    ],
)
def test_what_is_not_supported_warns(options, named):
    with pytest.warns(OptimizeWarning, match=named):
        assert solve(**options).success


def test_display(capsys):
    solve(options={"verbose": 1})
    assert "OPTIMAL" in capsys.readouterr().out


def test_numpy_functions_compile_nothing(compilations):
    result = fo.minimize(
        fo.examples.hs71.problem.objective,
        [1, 5, 5, 1],
        bounds=[(1, 5)] * 4,
        constraints=[
            {"type": "ineq", "fun": lambda x: np.prod(x) - 25},
            {"type": "eq", "fun": lambda x: x @ x - 40},
        ],
    )
    assert_allclose(result.x, fo.examples.hs71.x, atol=1e-7)
    assert not compilations


@pytest.mark.parametrize("library", [np, jnp])
def test_a_trace_that_differs_from_the_plain_call_is_not_trusted(library):
    def room(x):
        try:
            return library.asarray(1 - float(x[0]) - float(x[1]))
        except Exception:
            return 1.0

    result = fo.minimize(
        lambda x: library.sum((x - 2) ** 2), [0, 0], constraints={"type": "ineq", "fun": room}
    )
    assert result.success
    assert_allclose(result.fun, 4.5, rtol=1e-6)


def test_a_function_that_logs_its_values_stores_no_tracer():
    log = []

    def fun(x):
        log.append(jnp.sum((x - 2) ** 2))
        return log[-1]

    assert_allclose(fo.minimize(fun, [0, 0]).x, 2)
    assert not any(isinstance(value, jax.core.Tracer) for value in log)


def test_a_function_may_reuse_the_array_that_it_returns():
    gradient = np.zeros(2)

    def jac(x):
        gradient[:] = rosen_der(x)
        return gradient

    assert_allclose(solve(jac=jac).x, ANSWER, atol=2e-6)


def test_an_objectives_own_stop_iteration_gets_through():
    budget = iter(range(40))
    with pytest.raises(StopIteration):
        solve(lambda x: 0 * next(budget) + in_numpy(x))


def test_what_scipy_accepts():
    assert solve(options={"maxiter": 0}).nit == 0
    assert solve(options={"maxiter": np.inf}).success
    pairs = [(np.array([2.0]), np.array([3.0])), (None, np.array(1.0))]
    assert_allclose(fo.minimize(lambda x: x[0] - x[1], [0, 0], bounds=pairs).x, [2, 1], atol=1e-7)


@needs_slsqps_multipliers
def test_the_multipliers_are_those_of_slsqp_and_of_trust_constr():
    def fun(x):
        return np.sum((x - [3, 2, -4]) ** 2)

    constraints = [
        NonlinearConstraint(lambda x: [x[0] ** 2, x[2]], [-9, -1], [1, 9]),
        LinearConstraint([[1, 1, 1]], 0.5, 0.5),
    ]
    options = {"x0": np.zeros(3), "constraints": constraints, "bounds": Bounds(-5, 5)}
    ours = fo.minimize(fun, **options)
    assert_allclose(
        ours.multipliers,
        scipy.optimize.minimize(fun, method="SLSQP", tol=1e-12, **options).multipliers,
        atol=1e-5,
    )
    theirs = scipy.optimize.minimize(fun, method="trust-constr", tol=1e-10, **options)
    assert_allclose(np.concatenate(ours.v), np.concatenate(theirs.v), atol=1e-3)
    assert (ours.niter, ours.constr_violation) == (ours.nit, ours.maxcv)
    assert ours.optimality < 1e-6


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@needs_slsqps_multipliers
def test_the_multipliers_of_mixed_constraints_are_in_slsqps_order():
    rows, inf = np.eye(8), np.inf
    constraints = [
        NonlinearConstraint(lambda x: x[:3], [-inf, 0, 9], [0, 0, inf]),
        {"type": "ineq", "fun": lambda x: -x[3]},
        LinearConstraint(rows[4:6], [0, -1], [0, 0]),
        LinearConstraint(rows[6], -inf, 0),
        {"type": "eq", "fun": lambda x: x[7]},
    ]
    ours, theirs = (
        front(lambda x: np.sum((x - np.arange(1, 9)) ** 2), np.zeros(8), constraints=constraints)
        for front in (fo.minimize, scipy.optimize.minimize)
    )
    assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-3)


def bowl(x):
    return np.sum((x - 1) ** 2)


def linear_rows(matrix, form):
    matrix = np.array(matrix, float)
    return {"type": "ineq", "fun": lambda x: 1 - matrix @ x, "jac": lambda x: form(-matrix)}


WIDE, SQUARE = [[1, 2, 0], [0, 0, 3]], [[1, 2, 0], [0, 1, 0], [0, 0, 3]]


@pytest.mark.parametrize("matrix", [WIDE, SQUARE, [*SQUARE, [1, 1, 1]]], ids=len)
@pytest.mark.parametrize("form", [np.transpose, lambda matrix: scipy.sparse.csr_array(matrix.T)])
def test_a_transposed_jacobian_is_refused(matrix, form):
    with pytest.raises(ValueError, match=r"`jac` of `constraints\[0\]`.*Transpose it"):
        fo.minimize(bowl, np.zeros(3), bounds=[(0, 5)] * 3, constraints=linear_rows(matrix, form))


def test_a_transposed_jacobian_is_refused_though_symmetric_at_the_start():
    def jac(x):
        return np.array([[-1, -2 * x[1]], [0, -1]]).T

    rows = {"type": "ineq", "fun": lambda x: [1 - x[0] - x[1] ** 2, 1 - x[1]], "jac": jac}
    with pytest.raises(ValueError, match="only if transposed"):
        fo.minimize(bowl, np.zeros(2), constraints=rows)


@pytest.mark.parametrize(
    ("matrix", "form"), [(WIDE, np.ravel), (SQUARE, np.array), ([[0, 0, 3]], np.transpose)]
)
def test_a_jacobian_with_one_reading_is_accepted(matrix, form):
    result = fo.minimize(bowl, np.zeros(3), constraints=linear_rows(matrix, form))
    assert result.success
    assert_allclose(result.x[2], 1 / 3, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"fun": lambda x: bowl(x) + 1j * x[0]},
        {"fun": lambda x: jnp.sum((x - 1 - 1j * x[0]) ** 2)},
        {"x0": np.array([1j, 0])},
        {"jac": lambda x: x + 1j},
        {"hess": lambda x: scipy.sparse.eye_array(2) * 1j},
        {"hessp": lambda x, p: 1j * p},
        {"bounds": [(np.complex128(1j), None)] * 2},
        {"constraints": {"type": "eq", "fun": lambda x: x[0] + 1j * x[1] - 2}},
        {"constraints": NonlinearConstraint(np.sum, np.array(1j), 5)},
        {"constraints": LinearConstraint(scipy.sparse.csr_array([[1j, 1]]), 0, 1)},
    ],
)
def test_complex_values_are_refused(options):
    with pytest.raises((TypeError, ValueError), match="complex.*real and imaginary parts"):
        fo.minimize(**{"fun": bowl, "x0": np.zeros(2)} | options)


def test_a_real_value_of_a_complex_type_is_accepted():
    result = fo.minimize(lambda x: np.vdot(x - 1 + 0j, x - 1), np.zeros(2))
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.parametrize("eps", [1e-2, [1e-3, 1e-9]])
def test_eps_is_the_step_of_scipys_differences(eps):
    def first_points(front):
        seen = {}
        front(lambda x: seen.setdefault(tuple(x), bowl(x)), [3.0, 2], options={"eps": eps})
        return {point for point in seen if np.abs(np.subtract(point, [3, 2])).max() < 0.02}

    theirs = first_points(scipy.optimize.minimize)
    assert len(theirs) == 3 and theirs <= first_points(fo.minimize)


@pytest.mark.parametrize("library", [np, jnp])
def test_eps_steps_over_rounding(library):
    room = {"type": "ineq", "fun": lambda x: library.round(x[0] - 2, 4)}
    options = {"constraints": room, "options": {"eps": 1e-2}}
    result = fo.minimize(lambda x: library.round(bowl(x), 4), [3.0, 2], **options)
    assert_allclose(result.x, [2, 1], atol=1e-2)


@pytest.mark.parametrize("eps", [0, -1, np.nan, [1e-3] * 3])
def test_a_bad_eps(eps):
    with pytest.raises(ValueError, match="`eps`"):
        fo.minimize(bowl, [0, 0], options={"eps": eps})


@pytest.mark.parametrize("tol", [1e-20, 0])
def test_a_tiny_tol_gives_all_the_digits_that_scipy_gets(tol):
    ours, theirs = (
        front(rosen, [-1.2, 1, 0.5], jac=rosen_der, tol=tol)
        for front in (fo.minimize, scipy.optimize.minimize)
    )
    assert ours.success
    assert_allclose(ours.x, theirs.x, rtol=1e-14)


def test_a_tol_out_of_reach_is_reported():
    result = solve(tol=0)
    assert result.success and "0 could not be reached" in result.message and result.nit < 100
    first = scipy.optimize.brentq(lambda a: rosen_der([a, 1 - 2 * a]) @ [1, -2], 0.3, 0.5)
    assert_allclose(result.x, [first, 1 - 2 * first], atol=1e-9, rtol=0)
    assert not solve(tol=1e-15, options={"maxiter": 12}).success


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("method", [None, "trust-constr"])
def test_an_optional_second_argument_of_a_callback_is_filled_as_by_scipy(method):
    def run(front):
        states = []
        result = solve(front=front, method=method, callback=lambda x, s=None: [states.append(s)])
        return states[0], result.success

    (ours, success), (theirs, their_success) = run(fo.minimize), run(scipy.optimize.minimize)
    assert (ours is None, success) == (theirs is None, their_success)
    if method:
        for name in ("x", "fun", "grad", "lagrangian_grad", "optimality", "nfev", "nit"):
            assert np.shape(ours[name]) == np.shape(theirs[name])
        for name in ("constr", "v"):
            assert [*map(np.shape, ours[name])] == [*map(np.shape, theirs[name])]
        assert_allclose(ours.grad, rosen_der(ours.x), atol=1e-4)


@pytest.mark.parametrize("bounds", [[[0], [1]], [0], [[0, 0, 0], [1, 1, 1]]])
def test_bounds_that_are_no_pairs_are_refused(bounds):
    with pytest.raises(ValueError, match="pair"):
        fo.minimize(bowl, [0, 0], bounds=bounds)


def test_an_overflow_far_away_only_shortens_the_step():
    result = fo.minimize(lambda x: (x[0] - 500) ** 2 + math.exp(x[0] / 1000), [1.0])
    assert result.success
    assert_allclose(result.x, 500 - math.exp(0.5) / 2000, rtol=1e-6)


def test_a_numpy_function_is_called_about_as_often_as_by_slsqp():
    loads = np.arange(1.0, 11)
    limit = {"type": "ineq", "fun": lambda x: 1 - np.sum(loads / np.array(x)) / 30}
    options = {"x0": np.full(10, 5.0), "bounds": [(0.1, None)] * 10, "constraints": limit}
    ours = fo.minimize(lambda x: float(np.sum(x)), **options)
    theirs = scipy.optimize.minimize(np.sum, method="SLSQP", **options)
    assert ours.success and ours.nfev <= 2 * theirs.nfev
    assert_allclose(ours.x, np.sqrt(loads) * np.sqrt(loads).sum() / 30, rtol=1e-4)


def test_a_numpy_function_leaves_a_maximum():
    result = fo.minimize(
        lambda x: math.cos(x[0]) + math.cos(x[1]), [0, 0], jac=lambda x: -np.sin(x)
    )
    assert result.success
    assert_allclose(result.fun, -2)


@pytest.mark.parametrize("has_products", [False, True])
def test_many_variables_need_no_whole_hessian(has_products):
    target, seen = np.linspace(-1, 2, 1000), []

    def jac(x):
        seen.append(x.min())
        return np.sinh(x - target)

    result = fo.minimize(
        lambda x: float(np.cosh(x - target).sum()),
        np.ones(1000),
        jac=jac,
        hessp=(lambda x, p: np.cosh(x - target) * p) if has_products else None,
        bounds=Bounds(0, np.inf),
    )
    assert result.success and min(seen) >= 0
    assert result.njev + result.nhev < 1000 and (result.nhev > 0) == has_products
    assert_allclose(result.x, np.maximum(target, 0), atol=1e-3)
