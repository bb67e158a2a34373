"""Pictures of vector fields."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from matplotlib.axes import Axes

from .._analysis.kkt_points import KKTPoints
from .._checks import require_instance
from .._execute.sweeps import require_single
from .._flows.base import Flow, Parameters, State, cast_parameters
from .._flows.max_min import MaxMinFlow
from .._model.model import Model, build_model, read_start
from .._model.names import named_entries
from .._model.problem import Problem, PyTree
from .._model.rescaling import point_from_user, with_scale
from ._equilibria import draw_separatrices, lies_in_plane, locate_kkt_points, mark_kkt_points
from ._landscape import draw_landscape
from ._legend import add_legend
from ._paths import draw_runs
from ._plane import (
    Limits,
    Plane,
    PlaneChoice,
    evaluate_on_grid,
    limits_around,
    mesh,
    names_an_axis,
    read_limits,
)
from ._runs import Solutions, ensure_axes, first_point, read_runs
from ._sweep import Sweep

# Streamlines are paler than any run, which may be drawn over them.
_STREAMLINES = "#8FB4CF"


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
    kkt_points: KKTPoints | None = None,
) -> Axes:
    """Draw the streamlines of a flow's field at one time, in a plane through `x0`.

    To add runs, pass the axes to `trajectories`.

    Args:
        problem: The objective, the constraints and the bounds.
        flow: The flow whose field is drawn.
        x0: A point of the plane, which holds the other variables.
        t: The time at which the flow's schedule is read.
        parameters: Values by name for the parameters that evolve with the point. By default they
            have their starting values.
        args: A tuple, passed to each function of the problem after `x`.
        plane: Two axes. Each is an index into the flattened variables, or the name of a parameter
            that evolves, such as `"tau"` or `"y[0]"`.
        limits: `((left, right), (bottom, top))`. By default those that `ax` has been given, or
            else a margin around `x0` and the KKT points.
        ax: The axes to draw on. By default new ones.
        kkt_points: What `flowopt.kkt_points` returned. Each point is marked by its kind. Where the
            field has a saddle at or near one, its stable and unstable manifolds are drawn.

    Returns:
        The axes.

    Raises:
        TypeError: If `problem`, `flow` or `kkt_points` has the wrong type.
        ValueError: If there is only one variable, the flow cannot take the problem, `parameters`
            names one that does not evolve, or `plane` or `limits` is not valid.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> ax = fo.plot.phase_portrait(problem, fo.ExteriorFlow(), x0, t=1.0)
    """
    require_instance("flow", flow, Flow, "flowopt.ExteriorFlow()")
    require_single((flow, None))
    require_instance("problem", problem, Problem, "flowopt.Problem(objective)")
    model, start = with_scale(*build_model(problem, read_start(x0), args), problem.scale)
    time, flow = jnp.asarray(t, model.dtype), flow._prepare(model, start)
    chosen, anchor_values = cast_parameters(parameters or {}, model.dtype), {}
    if names_an_axis(plane):
        # A parameter on an axis must not also move with the variable on the other.
        chosen = _evolving_parameters(flow, model, start, chosen)
        entries = named_entries("", chosen, "short")
        anchor_values = {name: values[0] for name, values in entries.items()}
    view, ax = Plane(problem, x0, args, plane, anchor_values=anchor_values), ensure_axes(ax)
    # A place times `basis` moves the variables, and times `selector` gives the flat parameters.
    origin, basis = view.origin.astype(model.dtype), view.basis.astype(model.dtype)
    selector = np.array(
        [[name == label for name in anchor_values] for label in view.labels], model.dtype
    )

    def velocity(place: Array) -> Array:
        x = origin + place @ basis
        scaled_x = point_from_user(model, x)
        state = State(x, _evolving_parameters(flow, model, scaled_x, chosen))
        if view.other_axes:
            flat, unflatten = ravel_pytree(state.evolving)
            state = State(x, unflatten(jnp.where(selector.any(axis=0), place @ selector, flat)))
        rate = flow._user_field(model, time, state)
        moves = basis @ rate.x
        if view.other_axes:
            moves += selector @ ravel_pytree(rate.evolving)[0]
        is_admitted = flow._admits(model, scaled_x, flow._parameters(time, state))
        return jnp.where(is_admitted, moves, jnp.nan)

    centre = view.project(view.anchor) + selector @ np.array(list(anchor_values.values()))
    points = locate_kkt_points(view, kkt_points)
    box = draw_landscape(ax, view, limits, np.vstack([centre, points]))
    nodes = mesh(box)
    field = evaluate_on_grid(velocity, nodes.astype(model.dtype))
    _draw_streamlines(ax, nodes, field, _STREAMLINES)
    if kkt_points is not None:
        draw_separatrices(ax, velocity, points[lies_in_plane(view, kkt_points)], box, model.dtype)
        mark_kkt_points(ax, view, kkt_points)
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
    runs, ax = read_runs(solutions), ensure_axes(ax)
    if not all("tau" in run.trajectory.parameters for run in runs):
        raise ValueError("`solutions` have no τ. Solve with the `MaxMinFlow` given as `flow`.")
    model, _ = with_scale(*build_model(problem, first_point(runs[0]), args), problem.scale)
    curves = [
        np.column_stack([run.x[:, variable], run.trajectory.parameters["tau"]]) for run in runs
    ]
    if limits is None:
        limits = limits_around(np.vstack(curves)[:, :1])[0], (0, 1.05 * flow.T)
    limits = read_limits(limits)
    nodes = mesh(limits)

    def velocity(place: Array) -> Array:
        value, tau = place
        x = jnp.asarray(runs[0].x[-1]).at[variable].set(value)
        change = flow._user_field(model, jnp.zeros_like(tau), State(x, {"tau": tau}))
        return jnp.stack([change.x[variable], change.evolving["tau"]])

    _draw_streamlines(ax, nodes, evaluate_on_grid(velocity, nodes.astype(model.dtype)), "0.72")
    ax.axhline(flow.T, color="0.2", linewidth=0.9, linestyle="--", label="τ = T")
    draw_runs(ax, runs, curves, sweep)
    ax.set(
        xlim=limits[0],
        ylim=limits[1],
        xlabel=list(named_entries("x", first_point(runs[0])))[variable],
        ylabel="τ",
    )
    add_legend(ax)
    return ax


def _evolving_parameters(flow: Flow, model: Model, x: Array, chosen: Parameters) -> Parameters:
    """Return the parameters that evolve: those `chosen`, and the others as they start at `x`."""
    evolving = flow._start(model, x, None).evolving
    if unknown := chosen.keys() - evolving.keys():
        raise ValueError(f"`parameters` has {unknown}, but those that evolve are {set(evolving)}.")
    return evolving | chosen


def _draw_streamlines(ax: Axes, nodes: np.ndarray, field: np.ndarray, colour: str) -> None:
    """Draw the streamlines of a field on a grid, except where it is not finite."""
    u, v = np.moveaxis(nodes, -1, 0)
    across, up = np.moveaxis(np.ma.masked_invalid(field), -1, 0)
    ax.streamplot(
        u, v, across, up, color=colour, linewidth=0.7, arrowsize=0.8, density=0.9, zorder=1.8
    )
