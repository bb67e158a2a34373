"""Surfaces, separatrices and flows with a state of their own, against closed forms."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from drawn import labelled, no_style_changes, texts  # noqa: F401
from matplotlib.collections import LineCollection
from numpy.testing import assert_allclose

import flowopt as fo
from flowopt.plot._plane import mesh
from flowopt.plot._surface import zero_surface


class SaddlePoint(fo.FieldFlow):
    def start(self, at):
        return {"y": jnp.zeros_like(at.g)}

    def velocity(self, t, at, state):
        return -at.gradient - state["y"] @ at.jacobian, {"y": at.g}


class WithMerit(SaddlePoint):
    def merit(self, f, g, h, p):
        return f + p["y"] @ g


LINE = fo.Problem(lambda x: x @ x / 2, eq=lambda x: x.sum() - 1)
DOME = fo.Problem(lambda x: -(x[0] ** 2) - x[1] ** 2 / 2, ineq=lambda x: x @ x - 1)


def manifolds(ax, kind):
    return [line.get_xydata() for line in ax.lines if line.get_label() == f"{kind} manifold"]


def test_the_surface_of_a_torus_has_its_area():
    nodes = mesh(np.array([[-3, 3], [-3.2, 3.1], [-1, 1]]))
    x, y, z = np.moveaxis(nodes, -1, 0)
    a, b, c, d = np.moveaxis(zero_surface(np.hypot(np.hypot(x, y) - 2, z) - 0.8, nodes), 1, 0)
    area = np.linalg.norm(np.cross(c - a, d - b), axis=1).sum() / 2
    assert_allclose(area, 4 * np.pi**2 * 2 * 0.8, rtol=0.02)


def test_runs_in_space_over_the_whole_of_a_sphere():
    problem = fo.Problem(lambda x: x["a"], eq=lambda x: x["a"] ** 2 + x["b"] @ x["b"] - 4)
    sol = fo.solve(problem, {"a": 1.0, "b": np.ones(2)}, save=True)
    ax = fo.plot.trajectories(problem, {"run": sol}, plane=(2, 0, 1))
    assert (ax.name, ax.get_ylabel(), ax.get_zlabel()) == ("3d", "x['a']", "x['b'][0]")
    line = next(line for line in ax.lines if line.get_label() == "run")
    assert_allclose(line.get_data_3d()[1], sol.trajectory.x["a"])
    assert "equality" in texts(ax)
    assert np.all(np.abs([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()]) > 2)


@pytest.mark.slow
def test_the_separatrices_of_a_turned_double_well():
    # The gradient flow of two wells, turned by 30°, has the turned axes as its manifolds.
    turn = np.array([[3**0.5, 1], [-1, 3**0.5]]) / 2
    wells = fo.Problem(lambda x: ((turn[0] @ x) ** 2 - 1) ** 2 + (turn[1] @ x) ** 2)
    found = fo.kkt_points(wells, [0.5, 0.5], box=(-2, 2), count=32)
    ax = fo.plot.phase_portrait(wells, fo.ExteriorFlow(), [0.0, 0.0], kkt_points=found)
    assert_allclose(np.abs(labelled(ax, "minimum") @ turn.T), [[1, 0]] * 2, atol=1e-6)
    assert_allclose(labelled(ax, "saddle"), [[0, 0]], atol=1e-6)
    (stable,), (unstable,) = manifolds(ax, "stable"), manifolds(ax, "unstable")
    assert_allclose(stable @ turn[0], 0, atol=1e-3)
    assert stable[:, 1].min() < ax.get_ylim()[0] and stable[:, 1].max() > ax.get_ylim()[1]
    assert_allclose(unstable @ turn[1], 0, atol=1e-4)
    assert_allclose(np.sort(unstable[[0, -1]] @ turn[0]), [-1, 1], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "t", "radius"),
    [
        (fo.ExteriorFlow(), 3.0, 1.012),
        (fo.ProjectedFlow(), 9.0, 0.99),
        (fo.SafeGradientFlow(), 0, 1),
    ],
)
def test_saddles_on_a_boundary_are_those_of_the_field(flow, t, radius):
    found = fo.kkt_points(DOME, [0.1, 0.1], box=(-2, 2), count=64)
    ax = fo.plot.phase_portrait(DOME, flow, [0.1, 0.1], t, kkt_points=found)
    assert len(manifolds(ax, "stable")) == len(manifolds(ax, "unstable")) == 2
    for curve in manifolds(ax, "unstable"):
        assert_allclose(np.hypot(*curve[len(curve) // 2]), radius, atol=0.015)
        assert_allclose(np.sort(curve[[0, -1], 0]), [-1, 1], atol=0.03)


def test_a_portrait_in_a_variable_and_the_state_of_a_flow():
    problem = fo.Problem(lambda x: x**2 / 2, eq=lambda x: x - 1)
    ax = fo.plot.phase_portrait(problem, SaddlePoint(), 0.0, plane=("y", 0))
    segments = next(c for c in ax.collections if isinstance(c, LineCollection)).get_segments()
    (y, x), step = np.array([s[0] for s in segments]).T, np.array([s[1] - s[0] for s in segments])
    field = np.column_stack([x - 1, -x - y])
    turns = np.angle((step @ [1, 1j]) * np.conj(field @ [1, 1j]))
    assert np.median(np.abs(turns)) < 0.1


@pytest.mark.parametrize(
    "flow", [SaddlePoint(), pytest.param(WithMerit(), marks=pytest.mark.slow)], ids=["f", "merit"]
)
def test_a_field_flow_is_animated(flow):
    sol = fo.solve(LINE, [2.0, 0.0], flow, fo.Euler(0.1), t1=2.0, save=True)
    ax = plt.subplots()[1]
    assert (
        fo.plot.animate(LINE, flow, sol, frames=2, ax=ax).to_jshtml().count("data:image/png") == 2
    )
    filled = next(part for part in ax.collections if part.filled)
    x = filled.get_paths()[0].vertices
    weight = sol.parameters["y"][0] if isinstance(flow, WithMerit) else 0
    heights = (x**2).sum(axis=1) / 2 + weight * (x.sum(axis=1) - 1)
    assert_allclose(heights.max(), filled.levels[0], atol=1e-3)


def test_a_scaled_run_is_animated_over_the_merit_that_it_descends():
    problem, flow = (
        fo.Problem(lambda x: x @ x / 2, bounds=(1, None), scale=4.0),
        fo.ExteriorFlow(8.0),
    )
    sol = fo.solve(problem, [2.0, 0.0], flow, fo.Euler(0.01), t1=0.1, save=True, compile=False)
    ax = plt.subplots()[1]
    fo.plot.animate(problem, flow, sol, frames=1, ax=ax).to_jshtml()
    filled = next(part for part in ax.collections if part.filled)
    x = filled.get_paths()[0].vertices
    heights = (x**2 / 2 + 8 * np.maximum((1 - x) / 4, 0) ** 2 / 2).sum(axis=1)
    assert_allclose(heights.max(), filled.levels[0], atol=1e-3)
