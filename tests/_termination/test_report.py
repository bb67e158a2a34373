"""A solution gives its constraints, limits and multipliers by name."""

import html
import pickle
import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import flowopt as fo


def cost(x, p):
    return (x["a"] - p["aim"]) ** 2 + jnp.sum((x["part"]["b"] - 1) ** 2) + x["part"]["c"] ** 2


def tie(x, p):
    return {"tie": x["part"]["c"] - 1}


def limits(x, p):
    return {"cap": x["a"] - p["cap"], "loose": x["part"]["b"] - 5}


X0, P = {"a": 0.0, "part": {"b": np.zeros(2), "c": 0.0}}, {"aim": 3.0, "cap": 2.0}
BOUNDS = {"a": -1}, {"part": {"b": [0.5, 4]}}
PROBLEM = fo.Problem(cost, tie, limits, BOUNDS, scale={"a": 2})


def solve(problem=PROBLEM, **options):
    return fo.solve(problem, X0, **{"args": (P,), "compile": False} | options)


def rows(report):
    """Return the cells that are not blank in each line, by the first."""
    lines = (re.split(r"  +", line.strip()) for line in str(report).splitlines())
    return {name: cells for name, *cells in lines}


def test_the_report_lists_everything_by_name():
    sol = solve()
    assert_allclose(jax.tree.leaves(sol.constraints.ineq)[1], [-4.5, -4], atol=1e-7)
    assert_allclose([sol.constraints.eq["tie"], sol.constraints.ineq["cap"]], 0, atol=1e-7)
    found = rows(sol.report())
    assert found["a"] == ["2", "-1", "0", "inactive"]
    assert found["part.b[0]"] == ["0.5", "0.5", "1", "active (upper)"]
    assert found["part.c"] == ["1"]
    assert found["tie"][1:] == ["0", "0", "-2", "active"]
    assert found["cap"][1:] == ["0", "2", "active"]
    assert found["loose[1]"] == ["-4", "0", "0", "inactive"]
    assert repr(sol.report()) == str(pickle.loads(pickle.dumps(sol)).report())
    assert b"flowopt._" not in pickle.dumps(sol)


def in_units(x, units):
    return units * jnp.array([x[0] - 1, x[1] - 1.001])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e7])
def test_activity_does_not_depend_on_the_constraints_units(unit):
    problem = fo.Problem(to_corner, ineq=in_units)
    found = rows(fo.solve(problem, np.zeros(2), args=(unit,), compile=False).report())
    assert [found[f"ineq[{k}]"][-1] for k in range(2)] == ["active", "inactive"]


def to_corner(x, units):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2


def test_long_arrays_are_summarised_and_names_are_escaped():
    name, aim = "<script>&\"'", np.linspace(-1, 1, 100).reshape(10, 10)
    problem = fo.Problem(lambda x: jnp.sum((x[name] - aim) ** 2), bounds=(0, None))
    report = fo.solve(problem, {name: np.ones((10, 10))}).report()
    found = rows(report)
    assert len(found) < 10 and found[f"{name} (100 entries)"][-1] == "50 of 100 active"
    assert found[f"{name}[0, 0]"][-2:] == ["2", "active (lower)"]
    assert "<script>" not in report._repr_html_() and html.escape(name) in report._repr_html_()


def test_a_failure_shows_what_is_violated():
    report = solve(args=(P | {"cap": -2.0},), max_steps=20).report()
    assert rows(report)["cap"][-1] == "violated" and rows(report)["loose[0]"][-1] == "inactive"
    assert "MAX_STEPS" in str(report) and "not a solution" in str(report)
    assert rows(solve(args=(P | {"cap": np.nan},)).report())["cap"][0] == "nan"


@pytest.mark.parametrize("number", [1, 2, 3])
def test_an_old_pickle_reports_what_it_has(number):
    data = (Path(__file__).parents[1] / f"solutions_format_{number}.pickle").read_bytes()
    for sol in pickle.loads(data):
        assert sol.constraints is None
        assert "earlier release" in str(sol.report()) and "variable" in rows(sol.report())


def test_a_batch_varies_one_entry_of_a_dict_and_reports_ranges():
    caps = np.array([1.0, 2, 4, np.nan])
    for in_axes in ({"cap": 0}, (None, {"cap": 0}), (None, ({"cap": 0},))):
        sols = fo.solve_batch(PROBLEM, X0, args=(P | {"cap": caps},), in_axes=in_axes)
        assert_allclose(sols.constraints.ineq["cap"][:3], [0, 0, -1], atol=1e-7)
    assert rows(sols.report())["a"][0] == "1 to 3"
    assert rows(sols.report())["cap"][-1] == "2 of 3 active"
    assert "3 OPTIMAL, 1 BAD_START" in str(sols.report())
    assert rows(sols[2].report())["cap"] == ["-1", "0", "0", "inactive"]
    assert str(sols[:0].report()) == "Batch of 0 solutions"


@pytest.mark.slow
def test_the_values_have_derivatives_that_a_failed_instance_does_not_spoil():
    problem = fo.Problem(lambda x, a, b: (x - a) ** 2, ineq=lambda x, a, b: b * x**2 - 100 * a)

    def total(a):
        args = a, np.array([1, np.nan, 3])
        sols = fo.solve_batch(problem, 0.0, args=args, in_axes=(None, (None, 0)))
        with pytest.raises(TypeError, match="Return the solution"):
            sols.report()
        return jnp.sum(jnp.where(sols.success, sols.constraints.ineq, 0)), sols

    slope, sols = jax.jit(jax.grad(total, has_aux=True))(2.0)
    assert_allclose(slope, 2 * (1 + 3) * 2 - 200, rtol=1e-6)
    assert rows(sols[0].report())["ineq"] == ["-196", "0", "0", "inactive"]


def test_a_warm_start_survives_a_change_of_constraints():
    first = solve()
    more = fo.Problem(cost, tie, lambda x, p: {"above": -x["a"] - 9} | limits(x, p), BOUNDS)
    again = solve(more, warm_start=first)
    assert again.success and again.steps <= 2 < first.steps
    assert solve(warm_start=again).steps <= 2
    cut = fo.Problem(cost, None, lambda x, p: limits(x, p) | {"below": x["a"] - 1}, BOUNDS)
    again = solve(cut, warm_start=first)
    assert again.success
    assert_allclose([again.x["a"], again.x["part"]["c"]], [1, 0], atol=1e-6)


def test_a_warm_start_matches_nameless_constraints_by_position():
    def bowl(x):
        return jnp.sum((x - 3) ** 2)

    first = fo.solve(fo.Problem(bowl, ineq=lambda x: x - np.array([1, 2])), np.zeros(2))
    more = fo.Problem(bowl, ineq=lambda x: (x - np.array([1, 2]), x.sum() - 9))
    again = fo.solve(more, np.zeros(2), warm_start=first)
    assert again.success and again.steps <= 2 < first.steps


class Point(NamedTuple):
    u: float
    v: np.ndarray


def test_a_dict_names_the_fields_of_a_named_tuple_also_in_a_batch():
    problem = fo.Problem(lambda x: x.u**2 + x.v @ x.v, bounds=({"u": [1, 2, 3]}, None))
    sols = fo.solve_batch(problem, Point(5.0, np.ones(2)), in_axes=None)
    assert_allclose(sols.x.u, [1, 2, 3], rtol=1e-7)


def stated(**options):
    return fo.Problem(cost, **options)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: stated(bounds=({"a": 2, "z": 0}, {"a": 1})), "upper bound for x['a']: 2 > 1"),
        (lambda: stated(bounds=(3, {"part": {"b": [4, 2]}})), "for x['part']['b'][1]: 3 > 2"),
        (lambda: stated(bounds=({"a": [0, 0]}, {"a": [1, 1, 1]})), "differ in shape for x['a']"),
        (lambda: stated(bounds=({"a": np.nan}, None)), "wrong side for x['a']"),
        (lambda: stated(bounds={"a": (0, 1), "b": (0, 1)}), "({'a': low}, {'a': high})"),
        (lambda: stated(scale={"part": {"b": [1, 0]}}), "is 0 for x['part']['b'][1]"),
        (lambda: stated(scale=np.inf), "finite and positive"),
        (lambda: stated(scale={"a": "mm"}), "`scale['a']` must hold real numbers"),
        (lambda: solve(stated(scale={"part": {"d": 1}})), "`scale['part']` has the key 'd'"),
        (lambda: solve(stated(bounds=({"A": 0}, None))), "The keys there are: 'a', 'part'."),
        (lambda: solve(stated(scale={"part": {"b": [1, 1, 1]}})), "`scale['part']['b']`, of shape"),
        (lambda: solve(stated(bounds=({"a": (0, 1)}, None))), "against `x0['a']`, of shape ()"),
        (lambda: solve(stated(scale={"a": {"b": 1}})), "does not match `x0['a']` in structure"),
        (lambda: fo.solve_batch(PROBLEM, X0, args=(P,), in_axes={"cup": 0}), "the key 'cup'"),
        (lambda: fo.solve_batch(PROBLEM, X0, args=(P,), in_axes=(None, 0)), "args[0]['aim']"),
        (lambda: fo.solve(fo.Problem(jnp.sum), [1.0], warm_start=solve()), "other variables"),
    ],
)
def test_errors_name_the_key(misuse, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        misuse()
