import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import LineCollection
from numpy.testing import assert_allclose

import flowopt as fo

# The nearest point to (1, 1, 1) with x₀ ≤ 0; under the max-min flow, x₀ ends at 1/(1 + T).
PROBLEM = fo.Problem(lambda x: (x - 1) @ (x - 1) / 2, ineq=lambda x: x[0])
FLOW = fo.MaxMinFlow(T=4)
STARTS = np.array([[-1.0, 0, 3], [2, 2, 0], [0.5, -1, 1]])


@pytest.fixture(scope="module")
def runs():
    return fo.solve_batch(PROBLEM, STARTS, FLOW, save=True)


@pytest.fixture(autouse=True)
def _no_style_changes():
    plt.close(plt.figure())
    before = dict(matplotlib.rcParams)
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")
    assert dict(matplotlib.rcParams) == before


def labelled(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


@pytest.mark.slow
def test_trajectories_in_a_chosen_plane(runs):
    _, given = plt.subplots()
    ax = fo.plot.trajectories(PROBLEM, {"one": runs[0], "all": runs}, plane=(2, 0), ax=given)
    assert ax is given
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[2]", "x[0]")
    assert_allclose(labelled(ax, "one"), runs[0].trajectory.x[:, ::-2])
    bundle = next(c for c in ax.collections if isinstance(c, LineCollection))
    assert [len(segment) for segment in bundle.get_segments()] == list(runs.steps + 1)
    assert {"infeasible", "start", "end", "all"} <= {
        text.get_text() for text in ax.get_legend().texts
    }


def test_principal_components_keep_the_distances_of_a_flat_path(runs):
    points = labelled(fo.plot.trajectories(PROBLEM, {"one": runs[0]}), "one")
    assert_allclose(np.linalg.norm(points[0] - points[-1]), np.linalg.norm(STARTS[0] - runs.x[0]))


def test_streamlines_follow_the_field():
    ax = fo.plot.phase_portrait(
        PROBLEM, FLOW, np.ones(3), parameters={"tau": 4}, limits=((-1, 2), (0, 2))
    )
    segments = next(c for c in ax.collections if isinstance(c, LineCollection)).get_segments()
    x, step = (
        np.vstack([s[:-1] for s in segments]),
        np.vstack([np.diff(s, axis=0) for s in segments]),
    )
    field = 1 - x - 4 * np.maximum(x, 0) * [1, 0]
    cosine = np.sum(step * field, axis=1) / (
        np.linalg.norm(step, axis=1) * np.linalg.norm(field, axis=1) + 1e-30
    )
    assert np.median(cosine) > 0.999


def test_max_min_plane_and_euler(runs):
    assert_allclose(
        labelled(fo.plot.max_min_plane(PROBLEM, FLOW, runs[1]), "end"), [[0.2, 4]], atol=1e-6
    )
    ax = fo.plot.euler(PROBLEM, runs[0], runs[1], plane=(0, 1))
    assert_allclose(labelled(ax, "Euler"), runs[1].trajectory.x[:, :2])


def test_basins():
    wells = fo.Problem(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 10 + x[1] ** 2)
    grid = np.stack(np.meshgrid([-1.2, -0.9, 0.9, 1.2], [0.0, 1.0]), axis=-1).reshape(-1, 2)
    sols = fo.solve_batch(wells, grid)
    assert (
        fo.plot.basins(wells, grid, sols).collections[0].get_array().tolist() == [[0, 0, 1, 1]] * 2
    )
    assert fo.plot.basins(wells, grid[1:], sols[1:]).collections[0].get_array().tolist() == [
        0,
        1,
        1,
        0,
        0,
        1,
        1,
    ]


def test_convergence_and_comparison(runs):
    panels = {ax.get_ylabel(): ax for ax in fo.plot.convergence(runs[0]).axes}
    assert list(panels) == ["residuals", "objective", "multipliers", "τ", "step size"]
    assert [ax.get_yscale() for ax in panels.values()] == ["log", "linear", "linear", "log", "log"]
    padded = jax.tree.map(lambda leaf: np.asarray(leaf)[np.argmin(runs.steps)], runs)
    assert len(labelled(fo.plot.compare({"a": padded}, optimum=0.5), "a")) == padded.steps + 1


def texts(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def test_basins_at_a_penalty_limit_and_of_equal_minima(runs):
    assert np.all(runs.status == fo.Status.PENALTY_LIMIT)
    assert fo.plot.basins(PROBLEM, STARTS, runs).collections[0].get_array().tolist() == [0, 0, 0]
    ripples = fo.Problem(lambda x: jax.numpy.sum(jax.numpy.sin(np.pi * x) ** 2))
    grid = np.stack(np.meshgrid(np.arange(4), np.arange(3)), axis=-1).reshape(-1, 2) + 0.01
    ax = fo.plot.basins(ripples, grid, fo.solve_batch(ripples, grid))
    cells = ax.collections[0]
    assert len(np.unique(cells.to_rgba(cells.get_array().ravel()), axis=0)) == 12
    assert sum("F = 0 at" in text for text in texts(ax)) == 10
    assert "2 more" in texts(ax)


def test_steps_of_a_thinned_run_and_at_given_times():
    method = PROBLEM, STARTS[0], FLOW, fo.Euler(2.0**-10)
    thinned, sampled = fo.solve(*method, t1=10.0, save=True), fo.solve(*method, save=[0, 1.0, 2.0])
    assert len(thinned.trajectory.t) < thinned.steps == 10240
    steps = labelled(fo.plot.compare({"a": thinned}), "a")[:, 0]
    assert_allclose(steps, 1024 * thinned.trajectory.t)
    sizes = fo.plot.convergence(thinned).axes[-1]
    assert sizes.get_ylabel() == "mean step size"
    assert_allclose(sizes.lines[0].get_ydata()[1:], 2.0**-10)
    assert fo.plot.compare({"a": sampled}).get_xlabel() == "t"
    assert not any("step" in ax.get_ylabel() for ax in fo.plot.convergence(sampled).axes)


def test_a_sweep_has_a_colour_scale(runs):
    ax = fo.plot.trajectories(PROBLEM, runs, sweep={"rate": [100, 1, 10]})
    bar, bundle = ax.figure.axes[1], ax.collections[-1]
    assert (bar.get_xlabel(), bar.get_xscale()) == ("rate", "log")
    assert_allclose(bar.get_xlim(), (1, 100))
    assert np.argsort(bundle.get_colors()[:, 1]).tolist() == [1, 2, 0]
    assert len({tuple(line.get_color()) for line in fo.plot.compare(runs).lines}) == 3
    with pytest.raises(ValueError, match="`sweep` has 2 values"):
        fo.plot.compare(runs, sweep=[1, 2])


def test_a_reference_slope(runs):
    ax = fo.plot.compare(runs[0], against="t", slopes={"1/t": lambda t: 1 / t})
    t, height = labelled(ax, "1/t").T
    assert_allclose(t * height, t[0] * height[0])
    assert_allclose(t[-1], runs.t[0])


@pytest.mark.parametrize("limits", [None, ((-3, 3), (-1, 1)), ((-1, 1), (-1, 0.6))])
@pytest.mark.parametrize("is_given", [False, True])
def test_circles_are_round_and_no_label_is_clipped(runs, limits, is_given):
    ax = plt.subplots()[1] if is_given else None
    ax = fo.plot.trajectories(PROBLEM, {"a rather long label": runs[0]}, limits=limits, ax=ax)
    ax.figure.canvas.draw()
    across, up = np.diff(ax.transData.transform([[0, 0], [1, 1]]), axis=0)[0]
    assert_allclose(across, up)
    box = ax.figure.get_tightbbox()
    assert np.all(box.min >= 0)
    assert np.all(box.max <= ax.figure.get_size_inches())


def test_the_animation_plays_in_a_notebook(runs):
    film = fo.plot.animate(PROBLEM, FLOW, runs[1], frames=3)
    assert film._repr_html_().count("data:image/png") == 3


def test_misuse(runs):
    with pytest.raises(ValueError, match="`plane`"):
        fo.plot.trajectories(PROBLEM, runs, plane=(0, 3))
    with pytest.raises(ValueError, match="Index the batch"):
        fo.plot.convergence(runs)
