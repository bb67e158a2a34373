import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt._analysis.comparison import Comparison, Row


def test_a_refusal_and_a_wrong_minimum_are_rows():
    class Unfinished(fo.FieldFlow):
        def velocity(self, t, at, state):
            raise NotImplementedError("no constraints yet")

    wells = fo.examples.himmelblau
    examples = {"near": wells, "far": wells._replace(x0=np.array([-3.0, -2.0]))}
    table = fo.compare_flows([fo.PrimalDualFlow(), Unfinished(), Unfinished()], examples)
    frame = table.to_frame()
    assert frame["flow"].tolist() == ["PrimalDualFlow", "Unfinished", "Unfinished 2"] * 2
    assert frame["status"].tolist() == ["OPTIMAL", "REFUSED", "REFUSED"] * 2
    assert frame["solved"].tolist() == [True] + [False] * 5
    sol, row = fo.solve(*examples["far"][:2]), table.rows[3]
    assert (row.error, row.steps, row.evaluations) == (sol.objective, sol.steps, sol.evaluations)
    assert_allclose(table.solutions["near", "PrimalDualFlow"].x, wells.x, atol=1e-6)
    assert "of 2 examples: PrimalDualFlow 1, Unfinished 0" in repr(table)
    assert "no constraints yet" in repr(table) and "<table>" in table._repr_html_()


def test_the_profile_is_dolan_and_mores():
    costs = {"p": (10, 40), "q": (60, 20), "r": (None, 5), "s": (None, None)}
    rows = [
        Row(name, flow, "", cost is not None, 0.0, 1, cost or 1, "")
        for name, both in costs.items()
        for flow, cost in zip("ab", both, strict=True)
    ]
    table = Comparison(rows, {})
    assert_allclose(table.ratios()["a"], [1, 3, np.inf, np.inf])
    first, second = fo.plot.profile(table).lines
    assert_allclose(first.get_xydata(), [[1, 0.25], [3, 0.5], [8, 0.5]])
    assert_allclose(second.get_xydata(), [[1, 0.5], [4, 0.75], [8, 0.75]])
    assert_allclose(fo.plot.profile(table, cost="steps").lines[1].get_ydata(), 0.75)
    with pytest.raises(ValueError, match="`cost`"):
        fo.plot.profile(table, cost="time")
    plt.close("all")


@pytest.mark.parametrize(
    "flows, options, error, match",
    [
        (fo.ExteriorFlow(), {}, TypeError, "a list or a dict"),
        ([fo.ExteriorFlow], {}, TypeError, "is a class"),
        ([], {}, ValueError, "`flows` is empty"),
        ([(fo.MaxMinFlow(), fo.Staged())], {}, ValueError, "makes no sense"),
        ([fo.ExteriorFlow()], {"tol": -1}, ValueError, "`tol`"),
        ([fo.ExteriorFlow()], {"examples": ["disk"]}, ValueError, "no example 'disk'"),
        ([fo.ExteriorFlow()], {"examples": "disc"}, TypeError, "a list of names"),
    ],
)
def test_a_mistake_in_the_call_raises(flows, options, error, match):
    with pytest.raises(error, match=match):
        fo.compare_flows(flows, **options)
