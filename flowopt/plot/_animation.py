"""The animation of a run over its changing merit function."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from .._backend import Array
from .._checks import require_count, require_instance
from .._flows.base import Flow, Parameters, State
from .._model.problem import Problem, PyTree
from .._model.rescaling import point_from_user, with_scale
from .._solution import Solution
from ._convergence import symbol
from ._landscape import draw_landscape, quantile_levels
from ._paths import choose_plane
from ._plane import Limits, PlaneChoice, mesh
from ._runs import COLOURS, ensure_axes, read_runs


class _NotebookAnimation(FuncAnimation):
    """An animation that plays by itself in a notebook."""

    def __repr__(self) -> str:
        return "<animation of a run>"

    def _repr_html_(self) -> str:
        return self.to_jshtml()


def animate(
    problem: Problem,
    flow: Flow,
    solution: Solution,
    *,
    frames: int = 24,
    args: tuple[PyTree, ...] = (),
    plane: PlaneChoice | None = None,
    limits: Limits | None = None,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Animate a run over the contours of its flow's merit function, which changes as τ grows.

    Lighter is lower. A flow that descends no merit function, as a `FieldFlow` need not, is drawn
    over the objective, with the infeasible region shaded.

    Args:
        problem: The problem that was solved.
        flow: The flow that solved it.
        solution: The run, made with `save`.
        frames: The most frames to draw.
        args: The `args` of the solve.
        plane: Two indices into the flattened variables, or `"pca"` for the run's principal
            components, which is the default for more than two variables.
        limits: `((left, right), (bottom, top))`. By default they leave a margin around the run.
        ax: The axes to draw on. By default new ones.

    Returns:
        A matplotlib animation. It plays in a notebook, and its `save` writes a file.

    Raises:
        TypeError: If `problem`, `flow`, `solution` or `frames` has the wrong type.
        ValueError: If the run was not saved or has one variable, or `frames`, `plane` or `limits`
            is not valid.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> sol = fo.solve(problem, x0, fo.ExteriorFlow(), save=True)
        >>> film = fo.plot.animate(problem, fo.ExteriorFlow(), sol, frames=2)
        >>> html = film.to_jshtml()
    """
    require_instance("flow", flow, Flow, "flowopt.ExteriorFlow()")
    require_count("frames", frames)
    run = read_runs(solution)[0]
    view, trajectory = choose_plane(problem, [run], [True], args, plane, ax), run.trajectory
    if view.other_axes:
        raise ValueError(f"`plane` must be two variables for an animation, but is {plane!r}.")
    # With a `scale`, the flow descends the merit of the scaled problem.
    sizes = None if solution._scale is None else np.atleast_2d(solution._scale[1])[0]
    model, start = with_scale(view.model, view.start, problem.scale, sizes)
    flow = flow._prepare(model, start)
    if ax is None:
        figure, ax = plt.subplots(figsize=(4.4, 3.8), dpi=80, layout="compressed")
        # A notebook would show the still figure beside the film.
        plt.close(figure)
    points, has_merit = view.project(run.x), trajectory.merit is not None
    box = draw_landscape(ensure_axes(ax), view, limits, points, contours=False, shade=not has_merit)
    nodes = mesh(box)
    grid, (u, v) = view.variables_at(nodes), np.moveaxis(nodes, -1, 0)
    (trail,) = ax.plot([], [], color=COLOURS[1], linewidth=2)
    (head,) = ax.plot([], [], marker="o", color=COLOURS[1], markeredgecolor="black")
    drawn: list[Artist] = []

    @jax.jit
    def heights_at(t: Array, saved: Parameters) -> jax.Array:
        def height(node: Array) -> jax.Array:
            x = point_from_user(model, node)
            p, values = flow._parameters(t, State(x, saved)), model.values(x)
            admitted = not flow._traits.estimates or flow._admits(model, x, p)
            merit = flow._recorded_merit(values, p)
            return jax.numpy.where(admitted, values.f if merit is None else merit, np.nan)

        return jax.vmap(jax.vmap(height))(jax.numpy.asarray(grid))

    def show(index: int) -> list[Artist]:
        while drawn:
            drawn.pop().remove()
        p = {name: value[index] for name, value in trajectory.parameters.items()}
        heights = np.asarray(heights_at(trajectory.t[index], p))
        if len(levels := quantile_levels(heights, 12)):
            shades = plt.get_cmap("Blues")(np.linspace(0.02, 0.75, len(levels) + 1))
            drawn.append(ax.contourf(u, v, heights, levels, colors=shades, extend="both", zorder=0))
        trail.set_data(*points[: index + 1].T)
        head.set_data(*points[index : index + 1].T)
        values = {"t": trajectory.t[index]} | {
            symbol(name): a for name, a in p.items() if a.ndim == 0
        }
        ax.set_title(
            ",  ".join(f"{name} = {a:.3g}" for name, a in values.items()), fontsize="medium"
        )
        return [trail, head]

    indices = _frame_indices(points, frames)
    return _NotebookAnimation(ax.get_figure(root=True), show, frames=indices, interval=200)  # type: ignore[arg-type]


def _frame_indices(points: np.ndarray, count: int) -> list[int]:
    """Choose up to `count` points, evenly in a blend of the distance travelled and the steps."""
    distance = np.cumsum(np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]), axis=1))
    progress = distance / (distance[-1] or 1) + np.linspace(0, 1, len(points))
    chosen = np.searchsorted(progress, np.linspace(0, progress[-1], count))
    return np.unique(np.minimum(chosen, len(points) - 1)).tolist()
