"""What `solve` takes and returns."""

import subprocess
import sys

import convex
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex import GENERAL, INEQUALITIES, ORIGIN, random_case
from numpy.testing import assert_allclose

import flowopt as fo


def test_pytrees_bounds_maximize_and_the_signs_of_multipliers():
    problem = fo.Problem(
        lambda v, gain: gain * v["<b>"] - jnp.sum((v["w"] - 2) ** 2),
        eq=lambda v, gain: {"tie": v["w"][0, 0] - 1},
        ineq=lambda v, gain: (v["w"][1] - jnp.array([0.5, 9.0]), v["<b>"] - 7),
        bounds=({"<b>": None, "w": [[None, 3], [None, None]]}, {"<b>": 4, "w": None}),
        maximize=True,
    )
    sol = fo.solve(problem, {"<b>": 0, "w": np.zeros((2, 2), int)}, args=(3,), save=True)
    assert sol.status == fo.Status.OPTIMAL
    assert_allclose(sol.x["w"], [[1, 3], [0.5, 2]], atol=1e-7)
    assert_allclose(sol.objective, 12 - 1 - 1 - 2.25)
    eq, ineq, lower, upper = sol.multipliers
    assert_allclose(
        [eq["tie"], *ineq[0], ineq[1], lower["w"][0, 1], upper["<b>"]],
        [2, 3, 0, 0, 2, 3],
        atol=1e-6,
    )
    assert sol.trajectory.x["w"].shape == (sol.steps + 1, 2, 2)
    assert_allclose(sol.trajectory.objective[-1], sol.objective)
    assert repr(sol).startswith("OPTIMAL after")
    assert "x['w']" in repr(sol)
    assert "&lt;b&gt;" in sol._repr_html_()
    assert "'<b>'" not in sol._repr_html_()


@pytest.mark.parametrize("method", [lambda T: None, fo.MaxMinFlow], ids=["default", "max-min"])
def test_a_second_call_compiles_nothing(method, compilations):
    def objective(x, data):
        return convex.objective(x, data)

    def call(seed, T):
        problem = fo.Problem(objective, convex.eq, convex.ineq, (-seed - 5, [9, None, 9, seed + 5]))
        return fo.solve(
            problem,
            [seed, 0, 0, 1],
            method(T),
            args=random_case(seed).args,
            tol=10.0**-seed,
            save=True,
        )

    first = call(11, 10)
    assert compilations
    compilations.clear()
    second = call(4, 20.0)
    assert len(first.trajectory.t) != len(second.trajectory.t)
    assert not compilations


def test_a_start_state_for_other_numbers_compiles_nothing(compilations):
    flow, problem = fo.ExteriorFlow(), fo.Problem(lambda x, aim: (x - aim) ** 2)
    flow.init(problem, 0.5, (1.0,))
    compilations.clear()
    assert float(flow.init(problem, 0.25, (2.0,))) == 0.25
    assert not compilations


def test_printing_a_solution_compiles_nothing(compilations):
    sol = fo.solve(fo.Problem(lambda x: x @ x, bounds=(1, None)), np.full(13, 2.0))
    compilations.clear()
    assert "multipliers.lower" in repr(sol)
    assert not compilations


@pytest.mark.slow
def test_jit_and_vmap_keep_instances_apart():
    cases = [random_case(seed).data for seed in range(4)]
    cases[1] = cases[1]._replace(c=np.full(4, np.nan))
    cases[2] = cases[2]._replace(d=cases[2].d - 100)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)

    def solve(data):
        sol = fo.solve(GENERAL, [0, 0, 0, 0], fo.ExteriorFlow(), args=(data,), save=True)
        return sol, sol.status == fo.Status.OPTIMAL

    sols, optimal = jax.jit(jax.vmap(solve))(stacked)
    assert optimal.tolist() == [True, False, False, True]
    assert list(sols.status[1:3]) == [fo.Status.BAD_START, fo.Status.INFEASIBLE]
    for together, data in zip(sols, cases, strict=True):
        alone, _ = solve(data)
        assert (together.status, len(together.trajectory.t)) == (alone.status, together.steps + 1)
        assert_allclose(together.x, alone.x, atol=1e-6)


def test_failures_of_the_exterior_flow_are_statuses():
    def solve(data):
        return fo.solve(GENERAL, [0, 0, 0, 0], fo.ExteriorFlow(), args=(data,), save=True)

    free = convex.rosen_suzuki().data._replace(
        H=np.zeros((4, 4)), Q=np.zeros((3, 4)), B=np.zeros((3, 4))
    )
    sol = solve(free)
    assert sol.status is fo.Status.UNBOUNDED
    assert np.all(np.diff(sol.trajectory.objective) < 0)
    # The start is a maximum of the violation, from which a gradient flow cannot move.
    sol = solve(free._replace(c=np.zeros(4), Q=-np.ones((3, 4)), d=-np.ones(3)))
    assert sol.status not in (fo.Status.OPTIMAL, fo.Status.INFEASIBLE)


def test_a_run_that_loses_a_feasible_start_does_not_blame_the_problem():
    """The violation has a local minimum of 1 at x = -2, where the objective leads."""
    problem = fo.Problem(lambda x: 1e3 * (x + 2) ** 2, ineq=lambda x: 1 - (x + 2) ** 2 * (x - 1))
    sol = fo.solve(problem, 2.0, fo.ExteriorFlow())
    assert sol.status is fo.Status.STALLED
    assert "The start was feasible" in sol.message


def test_a_run_to_a_fixed_time_and_to_a_step_limit():
    case = random_case(0)
    short, long = (fo.solve(GENERAL, ORIGIN, args=case.args, t1=t1, max_steps=40) for t1 in (2, 40))
    assert (short.status, short.t) == (fo.Status.TIME_REACHED, 2)
    assert (long.status, long.t) == (fo.Status.OPTIMAL, 40)
    assert fo.solve(GENERAL, ORIGIN, args=case.args, t1=41, max_steps=40).t == 40
    assert fo.solve(GENERAL, ORIGIN, args=case.args, t1=0, max_steps=40).steps == 0


def test_find_interior_gives_the_start_that_interior_flows_need():
    problem, x0, x, *_ = fo.examples.hs71
    sol = fo.solve(problem, x0, fo.ProjectedFlow())
    assert sol.status is fo.Status.BAD_START
    assert "find_interior" in sol.message
    for start in (-50 * x0, x0):
        inside = fo.find_interior(problem, start)
        assert abs(problem.eq(inside)[0]) < 1e-8
        assert problem.ineq(inside)[0] < 0
        assert np.all((inside > 1) & (inside < 5))
    assert np.array_equal(fo.find_interior(problem, np.asarray(inside)), inside)
    assert_allclose(fo.solve(problem, np.asarray(inside), fo.ProjectedFlow()).x, x, atol=1e-4)
    with pytest.raises(ValueError, match="No strictly feasible point"):
        fo.find_interior(fo.Problem(problem.objective, problem.eq, problem.ineq, (1, 2)), x0)


def test_a_feasible_point_is_no_success_when_there_is_an_objective():
    sol = fo.solve(INEQUALITIES, ORIGIN + 9, fo.FeasibilityFlow(), args=convex.rosen_suzuki().args)
    assert sol.residuals.feasibility <= 1e-8
    assert not sol.success
    assert "objective=None" in sol.message


@pytest.mark.parametrize(
    "flow", [fo.ExteriorFlow(), fo.ProjectedFlow(), fo.MorrisonFlow(-100.0)], ids=type
)
def test_other_flows_in_float32(flow):
    example = fo.examples.rosen_suzuki
    sol = fo.solve(example.problem, example.x0.astype(np.float32), flow)
    assert sol.success and sol.steps < 200
    assert {leaf.dtype.name for leaf in jax.tree.leaves(sol)} == {"float32", "int32", "bool"}
    assert_allclose(sol.x, example.x, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "stepping"),
    [
        (fo.ExteriorFlow(), fo.Euler(0.1)),
        (fo.MaxMinFlow(), fo.Adaptive(diffrax.Tsit5())),
        (fo.FeasibilityFlow(), fo.Euler(0.1)),
    ],
    ids=type,
)
def test_explicit_steps_take_memory_in_proportion_to_the_size(flow, stepping):
    problem = fo.Problem(lambda x: jnp.sum((x - 1) ** 2), ineq=lambda x: x**2 + jnp.roll(x, 1) - 1)
    solve = jax.jit(lambda x0: fo.solve(problem, x0, flow, stepping))
    memory = solve.lower(jax.ShapeDtypeStruct((10**6,), float)).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 1e9


def test_importing_changes_no_setting_and_needs_no_matplotlib():
    code = (
        "import sys, jax; before = dict(jax.config.values); import flowopt;"
        "assert {k: jax.config.values[k] for k in before} == before;"
        "assert 'matplotlib' not in sys.modules;"
        "jax.config.update('jax_num_cpu_devices', 2)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
