"""Pictures of vector fields."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes

from .._checks import require_instance
from .._execute.sweeps import require_single
from .._flows.base import Flow, Parameters, State, cast
from .._flows.max_min import MaxMinFlow
from .._model.model import build_model
from .._model.problem import Problem, PyTree
from ._paths import draw_paths
from ._plane import Limits, Plane, PlaneChoice, mesh, read_limits
from ._runs import (
    COLOURS,
    Solutions,
    add_legend,
    column_names,
    ensure_axes,
    first_point,
    read_paths,
)
from ._sweep import Sweep


def phase_portrait(
    problem: Problem,
    flow: Flow,
    x0: PyTree,
    t: float = 0.0,
    *,
    parameters: Parameters | None = None,
    args: tuple[PyTree, ...] = (),
    plane: PlaneChoice = (0, 1),
    limits: Limits | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the streamlines of a flow's field at one time, in a plane through `x0`.

    Args:
        problem: The objective, the constraints and the bounds.
        flow: The flow whose field is drawn.
        x0: A point of the plane, which holds the other variables.
        t: The time at which the flow's schedule is read.
        parameters: Values by name for the parameters that evolve with the point. By default they
            have their starting values.
        args: A tuple, passed to each function of the problem after `x`.
        plane: Two indices into the flattened variables.
        limits: `((left, right), (bottom, top))`. By default a square around `x0`.
        ax: The axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        TypeError: If `problem` or `flow` has the wrong type.
        ValueError: If there is only one variable, the flow cannot take the problem, `parameters`
            names one that does not evolve, or `plane` or `limits` is not valid.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> ax = fo.plot.phase_portrait(problem, fo.ExteriorFlow(), x0, t=1.0)
    """
    require_instance("flow", flow, Flow, "flowopt.ExteriorFlow()")
    require_single((flow, None))
    view, ax = Plane(problem, x0, args, None, plane, limits), ensure_axes(ax)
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
    _draw_streamlines(ax, view.u, view.v, view.project(view.evaluate(velocity)), COLOURS[0])
    ax.set_title(f"{type(flow).__name__} at t = {t:g}", fontsize="medium")
    add_legend(ax)
    return ax


def max_min_plane(
    problem: Problem,
    flow: MaxMinFlow,
    solutions: Solutions,
    *,
    variable: int = 0,
    args: tuple[PyTree, ...] = (),
    limits: Limits | None = None,
    ax: Axes | None = None,
    sweep: Sweep | None = None,
) -> Axes:
    """Draw runs of the max-min flow in the plane of one variable and τ, over its streamlines.

    For the streamlines, any other variables are held at the first run's end.

    Args:
        problem: The problem that was solved.
        flow: The `MaxMinFlow` that solved it.
        solutions: A run, a batch, or a dict of either by label, made with `save`.
        variable: The index of the horizontal axis among the flattened variables.
        args: The `args` of the solve.
        limits: `((left, right), (bottom, top))`. By default they show the runs and all of τ.
        ax: The axes to draw on. By default new ones.
        sweep: A value for each run of a batch, to colour it by, as in `{"start": starts}`.

    Returns:
        The axes.

    Raises:
        TypeError: If `flow` is no `MaxMinFlow`, or `solutions` holds anything but solutions.
        ValueError: If a run was not saved or has no τ, or `limits` or `sweep` is not valid.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> flow = fo.MaxMinFlow(T=100)
        >>> ax = fo.plot.max_min_plane(problem, flow, fo.solve(problem, x0, flow, save=True))
    """
    require_instance("flow", flow, MaxMinFlow, "flowopt.MaxMinFlow(T=10)")
    require_single((flow, None))
    paths, ax = read_paths(solutions), ensure_axes(ax)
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
    _draw_streamlines(ax, u, v, np.asarray(field), "0.72")
    ax.axhline(flow.T, color="0.2", linewidth=0.9, linestyle="--", label="τ = T")
    draw_paths(ax, paths, curves, sweep)
    ax.set(
        xlim=limits[0],
        ylim=limits[1],
        xlabel=column_names("x", paths[0].trajectory.x)[variable],
        ylabel="τ",
    )
    add_legend(ax)
    return ax


def _draw_streamlines(
    ax: Axes, u: np.ndarray, v: np.ndarray, field: np.ndarray, colour: str
) -> None:
    """Draw the streamlines of a field on the grid `(u, v)`, except where it is not finite."""
    across, up = np.moveaxis(np.ma.masked_invalid(field), -1, 0)
    ax.streamplot(u, v, across, up, color=colour, linewidth=0.7, arrowsize=0.8, density=0.9)
