"""What earlier releases offered, and what they stored, still works."""

import inspect
import json
import pickle
import pickletools
from pathlib import Path

import jax
import numpy as np
from numpy.testing import assert_allclose

import flowopt as fo

HERE = Path(__file__).parent


def stored():
    """The default flow's run with its trajectory, and a staged run, as format 1 pickled them."""
    return pickle.loads((HERE / "solutions_format_1.pickle").read_bytes())


def test_a_solution_of_format_1_opens_whole():
    default, staged = stored()
    assert default.status is staged.status is fo.Status.OPTIMAL
    assert_allclose([default.x["a"], *default.x["b"], default.multipliers.ineq], [1, 1, 1, 2])
    assert default.trajectory.x["b"].shape == (default.steps + 1, 2)
    assert len(staged.stages.evaluations) == staged.steps
    assert default.residuals.stationarity < 1e-8
    assert repr(staged).startswith("OPTIMAL after 7 stages")


def test_a_solution_of_format_2_opens_whole():
    default, staged = jax.tree.map(
        np.asarray, pickle.loads((HERE / "solutions_format_2.pickle").read_bytes())
    )
    assert default.status is staged.status is fo.Status.OPTIMAL
    assert default.message == staged.message
    assert_allclose([*default.x, *staged.x, staged.multipliers.ineq], [1, 1, 1, 1, 2], rtol=1e-7)
    assert default.trajectory.x.shape == (default.steps + 1, 2)
    assert len(staged.stages.evaluations) == staged.steps
    assert default.trajectory.merit is staged.stages.merit is None


def test_a_solution_of_format_3_opens_whole():
    default, staged, infeasible = pickle.loads((HERE / "solutions_format_3.pickle").read_bytes())
    assert default.status is staged.status is fo.Status.OPTIMAL
    assert_allclose(default.x, np.array([2, 1]) / 5**0.5, rtol=1e-7)
    assert_allclose(default.multipliers.ineq, (5**0.5 - 1) / 2, rtol=1e-6)
    assert default.trajectory.x.shape == (default.steps + 1, 2)
    assert len(staged.trajectory.merit) == len(staged.trajectory.t)
    assert infeasible.status is fo.Status.INFEASIBLE
    assert "ineq[0], ineq[1]" in infeasible.message


def test_a_solution_of_format_4_opens_whole():
    flow, batch = pickle.loads((HERE / "solutions_format_4.pickle").read_bytes())
    assert flow.status is fo.Status.EVENT and "'half'" in flow.message
    assert_allclose([flow.t, *flow.events["half"].t], np.log(2), rtol=1e-6)
    assert_allclose(flow.trajectory.evaluate(0.5).x, np.exp(-0.5), rtol=1e-6)
    assert_allclose(flow.trajectory.kkt_error, flow.trajectory.x)
    assert flow.evaluations == flow.trajectory.evaluations[-1] > 0
    assert_allclose(batch.x["a"], [1e-6, 2e-6])
    assert_allclose(batch.constraints.ineq["cap"], 0, atol=1e-13)
    assert "active" in str(batch[1].report())


def test_a_new_pickle_names_only_public_paths():
    solutions = [*stored(), fo.solve(*fo.examples.disc[:2], save=True), fo.Status.STOPPED]
    data = pickle.dumps(solutions)
    words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
    assert {word for word in words if word.startswith("flowopt")} == {"flowopt"}
    leaves = (jax.tree.leaves(tree) for tree in (solutions, pickle.loads(data)))
    assert all(map(np.array_equal, *leaves))


def signatures():
    """The arguments of each public function, class and method, and the statuses' values."""
    found = {"Status": [f"{status.name}={status.value}" for status in fo.Status]}
    for module in (fo, fo.plot, fo.lp, fo.penalties, fo.schedules, fo.step_sizes):
        for name in set(module.__all__) - {"Status"}:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            members = vars(item).items() if inspect.isclass(item) else ()
            methods = {
                f"{path}.{n}": m for n, m in members if n[0] != "_" and inspect.isfunction(m)
            }
            for key, function in ({path: item} | methods).items():
                if callable(function):
                    found[key] = list(
                        map(_described, inspect.signature(function).parameters.values())
                    )
    return found


def _described(parameter):
    mark = {parameter.KEYWORD_ONLY: "*, ", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
    return (
        mark
        + parameter.name
        + ("" if parameter.default is parameter.empty else f"={parameter.default!r}")
    )


def test_the_public_signatures_are_those_on_record():
    """A release may add to the record, and may not change what is in it."""
    assert signatures() == json.loads((HERE / "signatures.json").read_text())
