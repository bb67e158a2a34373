"""Vector fields."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes

from .._checks import require_instance
from .._execute.sweeps import require_single
from .._flows.base import Flow, State, cast
from .._flows.max_min import MaxMinFlow
from .._model.model import build_model
from .._model.problem import Problem
from ._paths import draw_paths
from ._plane import Plane, mesh, read_limits
from ._runs import COLOURS, axes, first_point, legend_beside, names, read_paths


def phase_portrait(
    problem: Problem,
    flow: Flow,
    x0: Any,
    t: float = 0.0,
    *,
    parameters: dict[str, Any] | None = None,
    args: tuple[Any, ...] = (),
    plane: Any = (0, 1),
    limits: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The streamlines of a flow's field at the time `t`, in a plane through `x0`.

    Parameters that evolve with the point have their starting values, or those in `parameters`.
    """
    require_instance("flow", flow, Flow, "flowopt.ExteriorFlow()")
    require_single((flow, None))
    view, ax = Plane(problem, x0, args, None, plane, limits), axes(ax)
    model, time = view.model, jnp.asarray(t, view.model.dtype)
    flow, chosen = flow._fit(model, view.start), cast(parameters or {}, model.dtype)

    def velocity(x: Array) -> Array:
        evolving = flow._start(model, x, None).evolving
        if unknown := chosen.keys() - evolving.keys():
            raise ValueError(
                f"`parameters` has {unknown}, but those that evolve are {set(evolving)}."
            )
        state = State(x, evolving | chosen)
        admitted = flow._admits(model, x, flow._parameters(time, state))
        return jnp.where(admitted, flow._field(model, time, state).x, jnp.nan)

    view.draw(ax)
    _stream(ax, view.u, view.v, view.project(view.evaluate(velocity)), COLOURS[0])
    ax.set_title(f"{type(flow).__name__} at t = {t:g}", fontsize="medium")
    legend_beside(ax)
    return ax


def max_min_plane(
    problem: Problem,
    flow: MaxMinFlow,
    solutions: Any,
    *,
    variable: int = 0,
    args: tuple[Any, ...] = (),
    limits: Any = None,
    ax: Axes | None = None,
    sweep: Any = None,
) -> Axes:
    """Runs of the max-min system in the plane of one variable and τ, over its streamlines.

    For the streamlines, any other variables are held at the first run's end. `sweep` colours a
    batch, as in `trajectories`.
    """
    require_instance("flow", flow, MaxMinFlow, "flowopt.MaxMinFlow(T=10)")
    require_single((flow, None))
    paths, ax = read_paths(solutions), axes(ax)
    if not all("tau" in path.trajectory.parameters for path in paths):
        raise ValueError("`solutions` have no τ. Solve with the `MaxMinFlow` given as `flow`.")
    model, _ = build_model(problem, first_point(paths[0]), args)
    curves = [np.column_stack([p.x[:, variable], p.trajectory.parameters["tau"]]) for p in paths]
    if limits is None:
        across = np.vstack(curves)[:, :1]
        limits = read_limits(None, np.hstack([across, across]))[0], (0, 1.05 * flow.T)
    limits = read_limits(limits, curves[0])
    u, v = mesh(limits)

    def velocity(value: Array, tau: Array) -> Array:
        x = jnp.asarray(paths[0].x[-1]).at[variable].set(value)
        change = flow._field(model, jnp.zeros_like(tau), State(x, {"tau": tau}))
        return jnp.stack([change.x[variable], change.evolving["tau"]])

    field = jax.jit(jax.vmap(jax.vmap(velocity)))(u.astype(model.dtype), v.astype(model.dtype))
    _stream(ax, u, v, np.asarray(field), "0.72")
    ax.axhline(flow.T, color="0.2", linewidth=0.9, linestyle="--", label="τ = T")
    draw_paths(ax, paths, curves, sweep)
    ax.set(
        xlim=limits[0],
        ylim=limits[1],
        xlabel=names("x", paths[0].trajectory.x)[variable],
        ylabel="τ",
    )
    legend_beside(ax)
    return ax


def _stream(ax: Axes, u: np.ndarray, v: np.ndarray, field: np.ndarray, colour: str) -> None:
    across, up = np.moveaxis(np.ma.masked_invalid(field), -1, 0)
    ax.streamplot(u, v, across, up, color=colour, linewidth=0.7, arrowsize=0.8, density=0.9)
