import pickle
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from drawn import labelled, no_style_changes, texts  # noqa: F401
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
    assert list(panels) == ["KKT error", "objective", "multipliers", "τ", "step size"]
    assert [ax.get_yscale() for ax in panels.values()] == ["log", "linear", "linear", "log", "log"]
    padded = jax.tree.map(lambda leaf: np.asarray(leaf)[np.argmin(runs.steps)], runs)
    assert len(labelled(fo.plot.compare({"a": padded}, optimum=0.5), "a")) == padded.steps + 1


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
    with pytest.raises(ValueError, match=r"one of 'ineq', 'objective'"):
        fo.plot.trajectories(PROBLEM, runs, plane=(0, "eq"))
    with pytest.raises(ValueError, match="projection='3d'"):
        fo.plot.trajectories(PROBLEM, runs, plane=(0, 1, 2), ax=plt.subplots()[1])
    with pytest.raises(ValueError, match="three pairs"):
        fo.plot.trajectories(PROBLEM, runs, plane=(0, 1, 2), limits=((0, 1), (0, 1)))
    with pytest.raises(TypeError, match="`kkt_points`"):
        fo.plot.trajectories(PROBLEM, runs, kkt_points=runs)
    with pytest.raises(ValueError, match="`distance_to` must be"):
        fo.plot.compare(runs, distance_to=[0, 1])
    with pytest.raises(ValueError, match="Give one"):
        fo.plot.compare(runs, optimum=0.5, scaled=True)


def test_what_a_convergence_plot_measures(runs):
    run, path = runs[1], runs[1].trajectory
    assert_allclose(labelled(fo.plot.compare({"a": run}), "a")[:, 1], path.kkt_error)
    ax = fo.plot.compare({"a": run}, distance_to=[0, 1, 1], against="evaluations")
    distances = np.linalg.norm(np.asarray(path.x) - [0, 1, 1], axis=1)
    assert_allclose(labelled(ax, "a").T, [path.evaluations, distances])
    assert "stationarity" in texts(fo.plot.convergence(run, scaled=True).axes[0])


def test_a_run_of_an_earlier_release_shows_its_residuals():
    old, *_ = pickle.loads((Path(__file__).parents[1] / "solutions_format_3.pickle").read_bytes())
    assert fo.plot.convergence(old).axes[0].get_ylabel() == "residuals"
    assert fo.plot.compare(old).get_ylabel() == "largest scaled residual"
    with pytest.raises(ValueError, match="no count of evaluations"):
        fo.plot.compare(old, against="evaluations")


def test_runs_over_a_portrait_keep_its_limits_and_its_shading(runs):
    ax = fo.plot.phase_portrait(PROBLEM, FLOW, np.ones(3), limits=((-4, 5), (-3, 3)))
    counts = len(ax.collections), len(ax.patches)
    fo.plot.trajectories(PROBLEM, {"a": runs[1]}, ax=ax)
    assert (ax.get_xlim(), ax.get_ylim()) == ((-4, 5), (-3, 3))
    assert (len(ax.collections), len(ax.patches)) == counts
    assert_allclose(labelled(ax, "a"), runs[1].trajectory.x[:, :2])
    ax.clear()
    assert fo.plot.trajectories(PROBLEM, runs[1], plane=(0, 1), ax=ax).get_xlim()[0] > -4


def test_a_second_run_widens_the_frame_of_the_first(runs):
    ax = fo.plot.trajectories(PROBLEM, runs[0], plane=(0, 1))
    fo.plot.trajectories(PROBLEM, runs[1], ax=ax)
    assert ax.get_xlim()[0] < STARTS[0, 0] < STARTS[1, 0] < ax.get_xlim()[1]
    assert sum(getattr(part, "filled", False) for part in ax.collections) == 1
    pickle.dumps(ax.figure)


def test_an_unstable_run_leaves_the_others_in_sight(runs):
    stable, unstable = (
        fo.solve(PROBLEM, STARTS[1], FLOW, fo.Euler(step), t1=30.0, save=True)
        for step in (0.1, 3.0)
    )
    assert np.abs(unstable.trajectory.x).max() > 1e3
    both = {"unstable": unstable, "stable": stable}
    for ax in (
        fo.plot.euler(PROBLEM, runs[1], both, plane=(0, 1)),
        fo.plot.trajectories(PROBLEM, both, plane=(0, 1)),
    ):
        assert np.abs([ax.get_xlim(), ax.get_ylim()]).max() < 5
        assert_allclose(labelled(ax, "stable"), stable.trajectory.x[:, :2])


@pytest.mark.slow
@pytest.mark.parametrize("layout", [None, "tight", "constrained"])
@pytest.mark.parametrize("columns", [1, 3])
def test_a_legend_covers_no_axes_and_stays_on_the_page(runs, layout, columns):
    figure, row = plt.subplots(1, columns, layout=layout, squeeze=False)
    for ax in (*row[0], row[0, 0]):
        fo.plot.compare({"a long label": runs[0], "another": runs[1]}, ax=ax)
    figure.canvas.draw()
    for ax in row[0]:
        box = ax.get_legend().get_window_extent()
        assert not any(box.overlaps(other.bbox) for other in figure.axes)
        assert np.all(box.min >= 0) and np.all(box.max <= figure.bbox.max)


@pytest.mark.parametrize("is_given", [False, True])
def test_tracked_variables_of_different_units_each_show_their_motion(is_given):
    problem = fo.Problem(
        lambda x, t: ((x / np.array([1e3, 1, 2, 1]) - t - np.eye(4)[3] * 300) ** 2).sum()
    )
    sol = fo.track(problem, [0.0, 0, 0, 300], np.linspace(0, 1, 5))
    top = fo.plot.path(sol, ax=plt.subplots()[1] if is_given else None)
    assert [texts(ax) for ax in top.figure.axes] == [["x[0]"], ["x[1]", "x[2]"], ["x[3]"]]
    for ax in top.figure.axes:
        assert all(np.ptp(line.get_ydata()) > np.ptp(ax.get_ylim()) / 3 for line in ax.lines)
    assert len(fo.plot.path(sol, ax=top).figure.axes) == 3


def test_the_plane_of_a_variable_and_a_multiplier(runs):
    ax, path = fo.plot.trajectories(PROBLEM, {"a": runs[1]}, plane=(0, "ineq")), runs[1].trajectory
    assert_allclose(labelled(ax, "a").T, [path.x[:, 0], path.multipliers.ineq])
    contours = ax.collections[0]
    for level, curve in zip(contours.levels, contours.get_paths(), strict=True):
        x, multiplier = curve.vertices.T
        assert_allclose((x - 1) ** 2 / 2 + multiplier * x, level, atol=1e-3)
