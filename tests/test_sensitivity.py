import convex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex import GENERAL, ORIGIN, random_case, seeds
from hypothesis import example, given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import flowopt as fo


def differences(function, point, h=1e-5):
    point = np.asarray(point)
    return np.stack(
        [(function(point + e) - function(point - e)) / (2 * h) for e in h * np.eye(point.size)], -1
    )


@pytest.mark.slow
def test_both_modes_match_differences_with_active_and_slack_constraints_and_bounds():
    _, unravel = ravel_pytree((random_case(0).data, ORIGIN, ORIGIN))

    def outputs(theta):
        data, lower, upper = unravel(theta)
        problem = fo.Problem(convex.objective, convex.eq, convex.ineq, (lower, upper))
        sol = fo.solve(problem, ORIGIN, args=(data,), tol=1e-11)
        return ravel_pytree((sol.x, sol.objective, sol.multipliers))[0]

    @jax.jit
    def all_three(theta):
        value, linear = jax.linearize(outputs, theta)
        forward = jax.vmap(linear, out_axes=1)(jnp.eye(theta.size))
        (reverse,) = jax.vmap(jax.linear_transpose(linear, theta))(jnp.eye(value.size))
        return value, forward, reverse

    def value(theta):
        return np.asarray(all_three(theta)[0])

    for seed in range(4):
        case = random_case(seed)
        lower, upper = np.full(4, -9.0), np.full(4, 9.0)
        (upper if case.x[0] > 0 else lower)[0] = 0.9 * case.x[0]
        theta = ravel_pytree((case.data, lower, upper))[0]
        assert np.max(value(theta)[-8:]) > 1e-3
        _, forward, reverse = all_three(theta)
        assert_allclose(forward, differences(value, theta), rtol=1e-4, atol=1e-4)
        assert_allclose(reverse, forward, atol=1e-8)


@pytest.mark.slow
def test_redundant_constraints_closed_over_values_and_second_derivatives():
    def optimum(a):
        def eq(x):
            return [x[0] + x[1] - a, 2 * (x[0] + x[1] - a)]

        problem = fo.Problem(
            lambda x: -(x @ x), eq, lambda x: [a**2 - x[2]] * 2, ([None, None, a**2], None), True
        )
        sol = fo.solve(problem, [0.0, 0, 0])
        return jnp.append(sol.x, sol.objective)

    first, second = jax.jit(lambda a: jax.jvp(jax.jacrev(optimum), (a,), (1.0,)))(1.5)
    assert_allclose(first, [0.5, 0.5, 3, -1.5 - 4 * 1.5**3], rtol=1e-6)
    assert_allclose(second, [0, 0, 2, -1 - 12 * 1.5**2], atol=1e-5)


def test_variables_of_very_different_sizes():
    problem = fo.Problem(lambda x, target: jnp.sum((x - target) ** 2), bounds=(-1, None))
    jacobian = jax.jacfwd(lambda target, x0: fo.solve(problem, x0, args=(target,)).x)
    for target, x0 in (
        ([1, 1e7], [1, 1]),
        ([0, 1], [1e-8, 1]),
        ([0, 0], [1e-15, 1e-15]),
        ([-2, 1e7], [1, 1]),
    ):
        expected = np.diag(np.array(target) > -1)
        assert_allclose(jacobian(np.array(target, float), np.array(x0, float)), expected, atol=1e-8)


def test_a_failed_instance_leaves_the_gradient_of_the_others_trajectories_alone():
    problem = fo.Problem(lambda x, a, b: x * jnp.sqrt(a * b))

    def end(b):
        method, a = (fo.ExteriorFlow(), fo.Euler(0.25)), jnp.array([4.0, -1])
        options = {"args": (a, b), "in_axes": (None, (0, None)), "t1": 1, "max_steps": 4}
        return jnp.sum(fo.solve_batch(problem, 0.0, *method, **options).x)

    assert_allclose(jax.grad(end)(1.0), -1)


def test_failed_instances_leave_the_others_derivatives_alone():
    problem = fo.Problem(
        lambda x, a, b: (x - jnp.sqrt(a * b)) ** 2, ineq=lambda x, a, b: [x - 9, a - x - 100]
    )

    def loss(a, b):
        sols = fo.solve_batch(problem, 0.0, args=(a, b), in_axes=(None, (0, None)))
        return jnp.sum(jnp.where(sols.success, sols.x + sols.objective, 0)), sols.status

    (da, db), status = jax.grad(loss, (0, 1), has_aux=True)(jnp.array([4.0, -1, 200, 16]), 1.0)
    assert status.tolist() == [0, fo.Status.BAD_START, fo.Status.INFEASIBLE, 0]
    assert_allclose(da, [1 / 4, 0, 0, 1 / 8], atol=1e-7)
    assert_allclose(db, 1 + 2, atol=1e-6)


@pytest.mark.usefixtures("on_cpu")
def test_the_gradient_of_a_penalty_flows_solution_keeps_no_steps():
    case = random_case(1)

    def optimum(d):
        return fo.solve(
            GENERAL, ORIGIN, fo.ExteriorFlow(), args=(case.data._replace(d=d),)
        ).objective

    compiled = jax.jit(jax.vmap(jax.grad(optimum))).lower(case.data.d[None]).compile()
    assert_allclose(compiled(case.data.d[None])[0], -case.ineq, atol=1e-4)
    assert compiled.memory_analysis().temp_size_in_bytes < 100_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stepping", "mode"),
    [(fo.Adaptive(rtol=1e-9), jax.jacrev), (fo.Euler(2e-3), jax.jacfwd)],
    ids=["reverse", "forward"],
)
def test_a_run_to_a_fixed_time_is_differentiated_through_its_trajectory(stepping, mode):
    problem = fo.Problem(lambda x, c: c * x, eq=lambda x, c: x)

    def path(theta):
        flow = fo.ExteriorFlow(tau=fo.schedules.Constant(theta[0]))
        sol = fo.solve(
            problem, theta[1], flow, stepping, args=(theta[2],), save=[0.25, 0.5], max_steps=1000
        )
        return jnp.append(sol.trajectory.x, sol.multipliers.eq)

    def exact(theta):
        tau, x0, c = theta
        x = (x0 + c / tau) * np.exp(-tau * np.array([0.25, 0.5])) - c / tau
        return np.append(x, tau * x[-1])

    theta = np.array([2.0, 1.0, 0.7])
    assert_allclose(
        jax.jit(mode(path))(theta),
        differences(exact, theta),
        atol=1e-6 if mode is jax.jacrev else 3e-3,
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 20], ids=["forward passes", "a reversed loop"])
def test_a_saved_path_has_derivatives_by_few_inputs_or_many(size):
    problem, flow = fo.Problem(lambda x, rates: rates @ x**2 / 2), fo.ExteriorFlow()

    def total(rates):
        options = {"args": (rates,), "t1": 1.0, "save": True, "max_steps": 6}
        return (
            fo.solve(problem, np.ones(size), flow, fo.Euler(0.25), **options).trajectory.x[3].sum()
        )

    rates = np.linspace(0.5, 2, size)
    assert_allclose(jax.grad(total)(rates), -0.75 * (1 - rates / 4) ** 2)
    if size == 2:
        curvature = np.diag(0.375 * (1 - rates / 4))
        assert_allclose(jax.jacrev(jax.grad(total))(rates), curvature)
        # A scan drops a custom rule from the part that it does not differentiate.
        in_a_scan = jax.hessian(lambda rates: jax.lax.map(total, rates[None])[0])
        assert_allclose(in_a_scan(rates), curvature)


def test_a_first_eager_gradient_compiles_no_steps(monkeypatch):
    problem = fo.Problem(lambda x, a: (x - a) ** 4 + x**2, ineq=lambda x, a: a - 2 * x)
    monkeypatch.setattr("flowopt._execute.program._search", None)
    assert_allclose(jax.grad(lambda a: fo.solve(problem, 1.0, args=(a,)).x)(0.5), 0.5)


def test_damped_steps_have_no_trajectory_to_differentiate():
    with pytest.raises(ValueError, match="Use `Adaptive` or `Euler`"):
        jax.make_jaxpr(jax.grad(lambda x0: fo.solve(fo.Problem(jnp.cosh), x0, t1=2).x))(1.0)


def test_at_a_tie_the_solution_does_not_move_along_the_flat_face():
    problem = fo.Problem(lambda x, c, b: c @ x, eq=lambda x, c, b: jnp.sum(x) - b, bounds=(0, None))

    def solution(c, b):
        sol = fo.solve(problem, np.ones(3), args=(c, b))
        return sol.x, sol.objective

    point, value = jax.jacrev(solution, (0, 1))(np.array([1.0, 1, 2]), 1.0)
    assert_allclose(point[0], 0, atol=1e-5)
    assert_allclose(point[1], [0.5, 0.5, 0], atol=1e-6)
    assert_allclose(np.hstack(value), [0.5, 0.5, 0, 1], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("size", [60, 500])
def test_a_beams_deflection_is_in_proportion_to_its_load(size):
    problem = fo.Problem(
        lambda y, g: -g * y.mean() + size**3 * jnp.sum(jnp.diff(y, 2) ** 2) / 2,
        eq=lambda y, g: [y[0], y[-1]],
    )
    value, slope = jax.jvp(lambda g: fo.solve(problem, np.zeros(size), args=(g,)).x, (1.0,), (1.0,))
    assert_allclose(slope, value, atol=1e-7)
    assert_allclose(value[size // 2], 5 / 384, rtol=5 / size)


STIFF = fo.Problem(
    lambda x, root, A, p: jnp.sum((root @ (x - p[:5])) ** 2) + jnp.sum(root[0] @ x) ** 4,
    eq=lambda x, root, A, p: A @ x - p[5],
)


@jax.jit
def _stiff_solution(root, A, p):
    def solution(p):
        sol = fo.solve(STIFF, np.zeros(5), args=(root, A, p), tol=1e-11)
        return sol.x, (sol.x, sol.success)

    return jax.jacrev(solution, has_aux=True)(p)


@given(seeds, st.integers(0, 10))
@example(0, 10)
def test_derivatives_match_differences_at_any_condition_number(seed, power):
    rng = np.random.default_rng(seed)
    turn, A, p = np.linalg.qr(rng.normal(size=(5, 5)))[0], rng.normal(size=5), rng.normal(size=6)
    root = np.logspace(0, -power / 2, 5)[:, None] * turn
    jacobian, (_, success) = _stiff_solution(root, A, p)
    assert success
    right = differences(lambda p: np.asarray(_stiff_solution(root, A, p)[1][0]), p, 1e-3)
    assert_allclose(jacobian, right, atol=1e-3 * np.abs(right).max())


@pytest.mark.parametrize("state", [0.0, 0.5])
def test_a_fixed_variable_follows_its_bounds(state):
    def plan(s):
        limits = jnp.array([s, -9, -9]), jnp.array([s, 9, 9])
        problem = fo.Problem(lambda z: z[1:] @ z[1:], lambda z: z[2] - z[0] - z[1], bounds=limits)
        return fo.solve(problem, np.zeros(3)).x

    assert_allclose(jax.jacfwd(plan)(state), [1, -0.5, 0.5], atol=1e-7)


def test_float32_beside_float64():
    problem, zeros = fo.Problem(lambda x, p: jnp.sum((x - p) ** 2)), np.zeros(2, np.float32)
    jacobian = jax.jacfwd(lambda p: fo.solve(problem, zeros, args=(p,)).x)(zeros + 1)
    assert_allclose(jacobian, np.eye(2), atol=1e-4)


@pytest.mark.slow
def test_a_tie_in_a_banded_model_keeps_its_derivatives_bounded():
    """Every pair of neighbours shares one unit at equal prices, so their split is free."""
    problem = fo.Problem(lambda x, c, b: c @ x, lambda x, c, b: x[::2] + x[1::2] - b, bounds=(0, 9))
    by_cost, by_total = jax.jacfwd(
        lambda c, b: fo.solve(problem, np.ones(40), args=(c, b)).x, (0, 1)
    )(np.ones(40), 1.0)
    assert_allclose(by_cost, 0, atol=1e-3)
    assert_allclose(by_total, 0.5, atol=1e-3)
