import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import flowopt as fo

PROBLEM = fo.Problem(
    lambda v, aim: (v["speed"] - aim) ** 2 + jnp.sum((v["u"] - 1) ** 4),
    ineq=lambda v, aim: {"limit": v["speed"] - 1},
)
START = {"speed": 0.0, "u": np.zeros((1, 2))}


@pytest.fixture(scope="module")
def runs():
    return [
        fo.solve(PROBLEM, START, args=(aim,), save=True, tol=1e-4 / aim**4) for aim in (0.5, 9.0)
    ]


def test_a_trajectory_and_a_solution_have_the_users_names(runs):
    sol, path = runs[1], runs[1].trajectory
    frame = path.to_frame()
    assert list(frame)[:5] == ["t", "speed", "u[0, 0]", "u[0, 1]", "objective"]
    for name, values in {
        "u[0, 1]": path.x["u"][:, 0, 1],
        "multipliers.ineq.limit": path.multipliers.ineq["limit"],
        "kkt_error": path.kkt_error,
        "evaluations": path.evaluations,
        "feasibility": path.residuals.feasibility,
        "mu": path.parameters["mu"],
    }.items():
        assert_array_equal(frame[name], values)
    (row,) = sol.to_frame().to_dict("records")
    assert (row["status"], row["steps"], row["speed"]) == ("OPTIMAL", sol.steps, sol.x["speed"])
    assert path.evaluate(1.0).to_frame()["speed"].tolist() == [path.x["speed"][1]]


def test_a_batch_has_a_row_for_each_run_and_no_padding(runs):
    size = max(len(run.trajectory.t) for run in runs) + 2

    def pad(leaf):
        return leaf[np.minimum(np.arange(size), len(leaf) - 1)] if leaf.ndim else leaf

    padded = [dataclasses.replace(r, trajectory=jax.tree.map(pad, r.trajectory)) for r in runs]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
    assert_array_equal(batch.to_frame()["speed"], [run.x["speed"] for run in runs])
    assert list(batch[np.zeros(2, bool)].to_frame()) == list(batch.to_frame())
    long = batch.trajectory.to_frame()
    for index, run in enumerate(runs):
        own = long[long["run"] == index].drop(columns="run").reset_index(drop=True)
        assert own.equals(run.trajectory.to_frame())
    nested = jax.tree.map(lambda leaf: leaf[None], batch)
    assert nested.to_frame()["run[1]"].tolist() == [0, 1]
    assert nested.trajectory.to_frame()["run[1]"].tolist() == long["run"].tolist()


@pytest.mark.parametrize(
    "x, names",
    [
        (np.ones(2), ["x[0]", "x[1]"]),
        (np.ones(()), ["x"]),
        ((np.ones(()), {"a": np.ones(1)}), ["x[0]", "x[1].a[0]"]),
        ({"t": np.ones(()), "u": np.ones(())}, ["x.t", "x.u"]),
        ({"mu": np.ones(())}, ["mu"]),
        ({"a": {"b": np.ones(())}, "a.b": np.ones(())}, ["x['a']['b']", "x['a.b']"]),
    ],
)
def test_no_column_hides_another(runs, x, names):
    frame = dataclasses.replace(runs[0], x=x).to_frame()
    assert list(frame)[1 : 1 + len(names)] == names and (frame[names] == 1).all(axis=None)
    assert frame.shape[1] == runs[0].to_frame().shape[1] - 3 + len(names)


def test_it_says_what_it_lacks(runs, monkeypatch):
    with pytest.raises(TypeError, match="`to_frame` needs values"):
        jax.jit(lambda sol: sol.to_frame())(runs[0])
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="notebook"):
        runs[0].to_frame()


@pytest.mark.slow
def test_importing_needs_no_pandas_and_starts_no_device():
    code = (
        "import sys, flowopt, jax; assert 'pandas' not in sys.modules; "
        "jax.config.update('jax_num_cpu_devices', 2)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
