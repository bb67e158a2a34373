"""Evtushenko's flows: their limits, and the invariants that his proofs rest on."""

import convex
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from convex import GENERAL, INEQUALITIES, ORIGIN, along, assert_never_rises, random_case, seeds
from hypothesis import given
from numpy.testing import assert_allclose

import flowopt as fo

TIGHT = fo.Adaptive(rtol=1e-9, atol=1e-11)
DEFAULT = fo.Adaptive(rtol=1e-6, atol=1e-8)


def run(problem, case, flow, stepping=DEFAULT, x0=ORIGIN, **options):
    options = {"args": case.args, "save": True} | options
    return convex.on_host(fo.solve(problem, x0, flow, stepping, **options))


@pytest.mark.slow
@pytest.mark.parametrize("flow", [fo.ExteriorFlow(), fo.ProjectedFlow(), fo.NewtonFlow()], ids=type)
def test_defaults_solve_rosen_suzuki_at_three_scales(flow):
    for scale in (1, 0.01, 100):
        case = convex.rosen_suzuki(scale)
        sol = fo.solve(INEQUALITIES, ORIGIN, flow, args=case.args)
        assert sol.status is fo.Status.OPTIMAL
        assert_allclose(sol.x, case.x, atol=1e-5)
        assert_allclose(sol.multipliers.ineq, case.ineq, atol=1e-3 * min(scale, 1))
        assert_allclose(sol.objective, -44 * scale, rtol=1e-6)


@given(seeds)
def test_exterior_invariants(seed):
    case = random_case(seed)
    sol = run(
        GENERAL, case, fo.ExteriorFlow(), TIGHT, x0=np.random.default_rng(seed).normal(size=4)
    )
    path, tau = sol.trajectory, np.asarray(sol.trajectory.parameters["tau"])
    gamma = (case.eq @ case.eq + case.ineq @ case.ineq) / 2
    merit = path.objective + tau * along(convex.penalty, path.x, case.data)
    assert np.all(merit >= case.optimum - gamma / tau - 1e-12)
    assert_never_rises(np.sum((np.asarray(path.x) - case.x) ** 2, axis=1) / 2 + gamma / tau)
    assert_allclose(tau[-1] * convex.eq(np.asarray(sol.x), case.data), case.eq, atol=1e-3)
    assert_allclose(path.multipliers.ineq[-1], case.ineq, atol=1e-3)
    assert sol.success


@pytest.mark.parametrize("rtol", 10.0 ** -np.arange(3, 10))
def test_the_kink_is_crossed_without_chatter(rtol):
    for case in (convex.rosen_suzuki(), convex.rosen_suzuki(0.01), *map(random_case, range(4))):
        sol = run(
            GENERAL, case, fo.ExteriorFlow(), fo.Adaptive(rtol=float(rtol), atol=float(rtol) / 100)
        )
        assert sol.success
        outside = along(convex.ineq, sol.trajectory.x, case.data) > 0
        assert np.sum(outside[1:] != outside[:-1], axis=0).max() <= 3
        assert sol.steps < 2000 + 50 * rtol**-0.3


@given(seeds)
def test_max_min_invariants(seed):
    case, T = random_case(seed), 50.0
    sol = run(GENERAL, case, fo.MaxMinFlow(T), TIGHT)

    def merit(x):
        slope = convex.gradient(x, case.data) + T * convex.penalty_gradient(x, case.data)
        return convex.objective(x, case.data) + T * convex.penalty(x, case.data), slope

    rough = scipy.optimize.minimize(merit, ORIGIN, jac=True).x
    limit = scipy.optimize.root(lambda x: merit(x)[1], rough, tol=1e-13).x
    tau = np.asarray(sol.trajectory.parameters["tau"])
    assert tau[0] == 0
    assert np.all(tau <= T * (1 + 1e-8))
    assert_never_rises(
        T - tau + np.sum((np.asarray(sol.trajectory.x) - limit) ** 2, axis=1) / 2, 1e-6
    )
    assert_allclose(sol.x, limit, atol=1e-7)
    assert sol.status is fo.Status.PENALTY_LIMIT
    assert not sol.success
    assert "minimises the penalty function" in sol.message
    assert sol.lower_bound <= case.optimum


def test_max_min_limit_is_within_order_one_over_T():
    case = convex.rosen_suzuki()
    errors = [
        np.linalg.norm(run(GENERAL, case, fo.MaxMinFlow(T)).x - case.x) * T for T in (1e2, 1e3, 1e4)
    ]
    assert_allclose(errors, errors[-1], rtol=0.1)


@given(seeds)
def test_projected_invariants(seed):
    case = random_case(seed)
    sol = run(GENERAL, case, fo.ProjectedFlow())
    assert_allclose(along(convex.eq, sol.trajectory.x, case.data), 0, atol=1e-9)
    assert np.all(along(convex.ineq, sol.trajectory.x, case.data) < 0)
    assert sol.success
    assert_allclose(sol.x, case.x, atol=1e-4)
    assert_allclose(sol.multipliers.eq, case.eq, atol=1e-3)


def test_projected_flow_stays_on_a_curved_and_redundant_manifold():
    problem = fo.Problem(
        lambda x: x[0] + x[1], eq=lambda x: [x @ x - 2, 3 * (x @ x - 2)], bounds=(-3, 3)
    )
    sol = fo.solve(
        problem, [0.2, 1.4], fo.ProjectedFlow(barrier=fo.penalties.Logarithmic()), save=True
    )
    assert sol.success
    assert_allclose(sol.x, [-1, -1], atol=1e-5)
    assert_allclose(np.sum(sol.trajectory.x**2, axis=1), 2, atol=1e-5)


@given(seeds)
def test_newton_first_integral(seed):
    case = random_case(seed, equality=False)
    sol = run(INEQUALITIES, case, fo.NewtonFlow(), TIGHT)
    path = sol.trajectory
    h = along(convex.ineq, path.x, case.data)
    assert np.all(h < 0)
    assert sol.success
    push = np.einsum("tij,ti->tj", along(convex.ineq_jacobian, path.x, case.data), 1 / h**2)
    gradient = along(convex.gradient, path.x, case.data) + push / np.exp(path.t)[:, None]
    early = np.asarray(path.t) < 8
    assert_allclose(gradient[early], np.outer(np.exp(-path.t), gradient[0])[early], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("newton", "stepping"),
    [(False, None), (True, None), (True, fo.Damped())],
    ids=["gradient", "newton", "damped"],
)
def test_feasibility_flow(newton, stepping):
    problem, flow = fo.Problem(None, convex.eq, convex.ineq), fo.FeasibilityFlow(newton=newton)
    for seed in range(8):
        case, x0 = random_case(seed), 5 * np.random.default_rng(seed).normal(size=4)
        sol = run(problem, case, flow, stepping, x0)
        penalty = along(convex.penalty, sol.trajectory.x, case.data)
        assert np.all(np.diff(penalty) <= 1e-12)
        assert sol.success
        assert penalty[-1] < 1e-16
    empty = case._replace(data=case.data._replace(d=case.data.d - [100, 0, 0]))
    assert run(problem, empty, flow, stepping).status is fo.Status.INFEASIBLE


def test_damped_newton_flow_stays_inside():
    for case in (convex.rosen_suzuki(), *(random_case(seed, False) for seed in range(8))):
        sol = run(INEQUALITIES, case, fo.NewtonFlow(), fo.Damped())
        assert sol.success
        assert sol.steps < 70
        assert np.all(along(convex.ineq, sol.trajectory.x, case.data) < 0)
        assert_allclose(sol.x, case.x, atol=1e-4)


def test_worked_example():
    problem = fo.Problem(lambda x: x, eq=lambda x: x)
    flow = fo.ExteriorFlow(tau=jnp.exp, penalty=fo.penalties.Power(4))
    sol = fo.solve(problem, 1.0, flow, TIGHT, save=[0, 1, 5, 10])
    assert_allclose(sol.trajectory.x, [1, -0.18435223, -0.1929237, -0.03581596], atol=2e-8)
    assert sol.status is fo.Status.TIME_REACHED
    assert sol.t == 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [None, diffrax.Tsit5(), diffrax.Kvaerno3(), diffrax.Euler()],
    ids=lambda s: type(s).__name__,
)
def test_any_solver_follows_the_trajectory(solver):
    case, times = random_case(0), np.linspace(0.1, 1, 4)

    def field(t, x):
        return -convex.gradient(x, case.data) - np.exp(t) * convex.penalty_gradient(x, case.data)

    exact = scipy.integrate.solve_ivp(
        field, (0, 1), ORIGIN, t_eval=times, rtol=1e-11, atol=1e-12
    ).y.T
    stepping = fo.Adaptive(solver, rtol=1e-8)
    sol = fo.solve(GENERAL, ORIGIN, fo.ExteriorFlow(), stepping, args=case.args, save=times)
    assert_allclose(
        sol.trajectory.x, exact, atol=1e-4 if isinstance(solver, diffrax.Euler) else 1e-6
    )


def test_field_and_init_serve_diffrax_directly():
    case, flow = random_case(1), fo.MaxMinFlow(T=3.0)
    x, evolving = state = flow.init(GENERAL, ORIGIN + 1, case.args)
    assert evolving == {"tau": 0}
    dx, rates = flow.field(GENERAL, ORIGIN)(0.0, (x, {"tau": 2.0}), case.args)
    x = np.asarray(x)
    assert_allclose(dx, -convex.gradient(x, case.data) - 2 * convex.penalty_gradient(x, case.data))
    assert_allclose(rates["tau"], convex.penalty(x, case.data))
    term = diffrax.ODETerm(flow.field(GENERAL, ORIGIN))
    end = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 0.01, 0.01, state, case.args).ys
    assert_allclose(end[0][0], x - 0.01 * convex.gradient(x, case.data))


def test_a_field_compiles_once_for_a_python_loop(compilations):
    field = fo.ExteriorFlow().field(fo.Problem(lambda x, c: c * x, eq=lambda x, c: x), 0.0)
    field(0.0, 1.0, (1.0,))
    compilations.clear()
    assert_allclose(field(2.0, 0.5, (3.0,)), -3 - 0.5 * np.exp(2))
    assert not compilations


def test_second_derivatives_are_right_on_the_constraints():
    problem = fo.Problem(lambda x: 0.0, eq=lambda x: x[0], ineq=lambda x: x[1])
    field = fo.ExteriorFlow(tau=3.0).field(problem, [0.0, 0.0])
    assert_allclose(jax.jacfwd(lambda x: field(0.0, x, ()))(jnp.zeros(2)), -3 * np.eye(2))
