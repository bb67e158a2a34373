"""The methods of Hauser, Kort and Bertsekas, Murphy and Grzegórski, and their theorems."""

from fractions import Fraction

import convex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from convex import GENERAL, INEQUALITIES, ORIGIN, along, random_case
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._model.model import build_model
from flowopt._stepping.merit_newton import newton_step

SUZUKI = convex.rosen_suzuki()
CASES = SUZUKI, *(random_case(seed, equality=False) for seed in range(6))


def staged(flow, case, problem=INEQUALITIES, x0=ORIGIN, **options):
    return convex.on_host(fo.solve(problem, x0, flow, fo.Staged(), args=case.args, **options))


@pytest.mark.slow
@pytest.mark.parametrize("flow", [fo.MultiplierFlow(), fo.ExponentialFlow()], ids=type)
def test_the_flows_reach_six_digits_from_near_and_far(flow):
    for case, x0 in ((SUZUKI, ORIGIN), (SUZUKI, ORIGIN + 100), (CASES[1], ORIGIN)):
        sol = convex.on_host(fo.solve(INEQUALITIES, x0, flow, args=case.args, save=True))
        assert sol.success
        assert_allclose(sol.objective, case.optimum, rtol=1e-6)
        assert np.all(sol.trajectory.multipliers.ineq >= 0)
        assert np.all(sol.trajectory.parameters.get("lambda", 1) > 0)


def test_the_violation_is_of_order_mu():
    for seed in range(6):
        case = random_case(seed)
        sol = staged(fo.ExteriorFlow(), case, GENERAL)
        stages, tau = sol.stages, np.asarray(sol.stages.parameters["tau"])
        assert sol.success
        assert_allclose(tau, np.exp(np.arange(sol.steps)))
        assert_allclose(
            (stages.residuals.feasibility * tau)[8:],
            np.abs([*case.eq, *case.ineq]).max(),
            rtol=0.02,
        )
        assert np.all(stages.lower_bound <= case.optimum)
        assert np.all((stages.evaluations >= stages.hessians) & (stages.hessians == stages.steps))


def test_the_augmented_system_is_accurate_where_the_plain_one_is_not():
    """Against exact rational arithmetic, at μ = 1e-12."""
    H, a, c, x = (
        np.array([[2.1, 0.3], [0.3, 1.7]]),
        np.array([0.6, 1.3]),
        np.array([1.0, -2.0]),
        np.array([0.3, 0.4]),
    )
    problem = fo.Problem(lambda x: x @ H @ x / 2 + c @ x, eq=lambda x: a @ x - 1)

    def system(H, a, c, x):
        return H + 10**12 * np.outer(a, a), -(H @ x + c + 10**12 * (a @ x - 1) * a)

    ((p, q), (r, s)), (u, v) = system(*map(np.vectorize(Fraction, otypes=[object]), (H, a, c, x)))
    exact = np.array([s * u - q * v, p * v - r * u]) / (p * s - q * r)
    exact = exact.astype(float)
    ours = jax.jit(
        lambda x: newton_step(build_model(problem, x, ())[0], fo.ExteriorFlow(), x, {"tau": 1e12})
    )(x)
    assert np.abs(ours - exact).max() < 1e-10
    assert np.abs(np.linalg.solve(*system(H, a, c, x)) - exact).max() > 1e-6
    sol = fo.solve(problem, x, fo.ExteriorFlow(tau=1e12), fo.Staged(), tol=1e-10)
    assert sol.success
    assert_allclose(sol.x, x + exact, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("phi", ["QuadraticReciprocal", "Exponential", "QuadraticInverseSquare"])
def test_the_dual_value_rises_between_the_bounds(phi):
    for case in CASES:
        sol = staged(fo.MultiplierFlow(eps=1.0, phi=getattr(fo.penalties, phi)()), case)
        stages = sol.stages
        assert sol.success
        assert np.all(np.diff(stages.lower_bound) > -1e-11)
        assert stages.lower_bound[1] > stages.lower_bound[0]
        assert np.all(stages.lower_bound <= case.optimum + 1e-11)
        assert np.all((case.optimum - 1e-11 <= stages.upper_bound) & (stages.upper_bound < np.inf))
        assert_allclose(sol.lower_bound, case.optimum, atol=1e-7)
        # The first bound is the dual function, at the multipliers that the first stage gave.
        y = np.asarray(stages.multipliers.ineq[0])
        dual = scipy.optimize.minimize(
            lambda x, y=y, p=case.data: convex.objective(x, p) + y @ convex.ineq(x, p), ORIGIN
        )
        assert_allclose(stages.lower_bound[0], dual.fun, atol=1e-7)
        assert_allclose(
            stages.parameters["lambda"][1], np.maximum(y, 2.3e-16), rtol=1e-9, atol=1e-16
        )


def test_algorithm_2_with_an_epsilon_for_each_constraint():
    case, first = random_case(2), np.array([0.5, 1.0, 2.0, 4.0])
    flow = fo.MultiplierFlow(
        eps=fo.schedules.Exponential(first, rate=-1.0), theta=fo.penalties.Cosh()
    )
    sol = staged(flow, case, GENERAL)
    assert sol.success
    assert_allclose(sol.multipliers.eq, case.eq, atol=1e-6)
    p, x = sol.stages.parameters, np.asarray(sol.stages.x[0])
    assert_allclose(p["eps"][2], first * np.exp(-2))
    assert_allclose(p["mu"][1], np.sinh(convex.eq(x, case.data) / 0.5))
    t = convex.ineq(x, case.data) / first[1:]
    assert_allclose(p["lambda"][1], np.where(t > 0, 1 + 2 * t, 1 / (1 - t) ** 2))


def test_a_multiplier_comes_back_from_its_floor():
    case = CASES[1]
    slack = case._replace(data=case.data._replace(d=case.data.d + 1e3))
    flow = fo.MultiplierFlow(eps=1.0, phi=fo.penalties.Exponential())
    assert np.all(staged(flow, slack).stages.parameters["lambda"] > 0)
    p = {"eps": jnp.array(1.0), "log_lambda": jnp.zeros(1), "mu": jnp.zeros(0)}
    for h in (-1e6, 20.0, 20.0):
        p |= flow.update(0.0, jnp.zeros(0), jnp.array([h]), p)
    assert p["log_lambda"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("number", [4, 5, 6])
def test_murphys_theorems(number):
    for case in CASES:
        sol = staged(fo.ExponentialFlow.family(number), case, x0=ORIGIN + 50, max_steps=40)
        stages, k = sol.stages, 1.0 + np.arange(sol.steps)
        r, s = {4: (k, 1), 5: (2**k, 2**k), 6: (4**k, 2**k)}[number]
        h, gap = along(convex.ineq, stages.x, case.data), stages.objective - case.optimum
        assert_allclose(
            stages.multipliers.ineq,
            (r / s)[:, None] * np.exp(r[:, None] * h),
            rtol=1e-5,
            atol=1e-30,
        )
        assert np.all(gap <= 3 / s)
        assert_allclose(stages.lower_bound, stages.objective - 3 / s)
        assert number == 5 or np.all(h[3:] < 0)
        assert number == 4 or sol.success


def quadratic_form(x):
    return x @ x - x[:-1] @ x[1:]


def two_planes(x):
    return [x[0] - x[2] + x[3] + 3, x[1] - x[2] - x[3]]


def test_grzegorskis_table():
    for p, count in ((1.0, 45), (0.1, 14), (0.01, 6), (0.001, 4)):
        sol = fo.solve(
            fo.Problem(quadratic_form, two_planes), ORIGIN, fo.MorrisonFlow(0.0, p), tol=1e-11
        )
        assert sol.success
        assert_allclose(sol.x, [-1.5, -0.5, 0.5, -1], atol=1e-8)

        def merit(x, M, p=p):
            return p * (quadratic_form(x) - M) ** 2 + jnp.sum(jnp.array(two_planes(x)) ** 2)

        slopes = jax.jit(jax.vmap(jax.grad(merit)))(sol.stages.x, sol.stages.lower_bound)
        assert abs(1 + np.argmax(np.linalg.norm(slopes, axis=1) <= 1e-8) - count) <= 1


def quartic(g, h):
    return 3 * g @ g + jnp.sum(jnp.where(h > 0, h**2 + h**4, 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"r": 3, "eps": 0.1, "G": quartic, "p": 1e-3}, {"r": 1, "p": 1e-7}],
    ids=["default", "r=3", "r=1"],
)
def test_M_rises_and_never_passes_the_optimum(options):
    for case in CASES:
        sol = staged(fo.MorrisonFlow(-200.0, **options), case)
        M = np.concatenate([[-200], sol.stages.lower_bound])
        assert np.all(np.diff(M) >= 0)
        assert np.all(case.optimum + 1e-10 >= M)
        assert_allclose(sol.stages.parameters["M"], M[:-1])
        assert sol.success
        assert_allclose(sol.objective, case.optimum, rtol=1e-6, atol=1e-6)
        assert_allclose(sol.lower_bound, case.optimum, atol=1e-3)


def test_a_lower_bound_above_the_optimum_is_reported():
    for bound in (-43.9, -20.0, 5.0):
        sol = fo.solve(INEQUALITIES, ORIGIN, fo.MorrisonFlow(bound), args=SUZUKI.args)
        assert not sol.success
        assert "`lower_bound` is above the optimum" in sol.message


@pytest.mark.slow
@pytest.mark.parametrize("inner", [fo.Adaptive(), fo.Euler(0.002)], ids=type)
def test_other_inner_steppings_under_jit_and_vmap(inner):
    def solve(x0):
        return fo.solve(
            INEQUALITIES,
            x0,
            fo.MultiplierFlow(eps=3.0),
            fo.Staged(inner),
            args=SUZUKI.args,
            tol=1e-6,
        )

    sols = jax.jit(jax.vmap(solve))(np.array([ORIGIN, ORIGIN + 1]))
    assert np.all(sols.success)
    assert_allclose(sols.x, [SUZUKI.x] * 2, atol=1e-5)
    stages = sols[1].stages
    assert len(stages.t) == sols.steps[1]
    assert np.all(stages.evaluations >= stages.steps)
    assert np.any(stages.hessians) == isinstance(inner, fo.Adaptive)


def test_a_compiled_stage_sees_that_its_hessian_is_indefinite():
    """The inertia is tested on a constant right-hand side of zeros, which lanes simplify."""
    problem = fo.Problem(
        lambda x: x[0] ** 2 / 100 + x[1] ** 2,
        ineq=lambda x: [25 - x[0] * x[1], 25 - x @ x],
        bounds=(np.array([2, 0]), 50),
    )
    sol = fo.solve(problem, [2.0, 2.0], fo.MorrisonFlow(0.0))
    assert sol.success
    assert_allclose(sol.x, [250**0.5, 2.5**0.5], rtol=1e-4)
