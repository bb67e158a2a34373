"""Pictures of how runs converge."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .._backend import Array
from .._solution import Solution, Trajectory
from ._runs import SavedRun, add_legend, as_rows, column_names, ensure_axes, line_style, read_paths
from ._sweep import Sweep, sweep_colours

Slopes = Mapping[str, Callable[[np.ndarray], ArrayLike]]

_SYMBOLS = {"tau": "τ", "mu": "μ", "sigma": "σ", "eps": "ε"}
_MOST_LABELS = 7
# A reference slope is drawn this many times above the run, through this many points of each scale.
_ABOVE, _POINTS = 3, 100


def convergence(
    solution: Solution, *, figure: Figure | None = None, slopes: Slopes | None = None
) -> Figure:
    """Draw panels of a run's residuals, objective, multipliers, parameters and step sizes.

    A thinned run shows the mean step size between its points, and one saved at given times shows
    none.

    Args:
        solution: One run, made with `save`.
        figure: The figure to draw on. By default a new one.
        slopes: Functions of t by label, as in `{"1/t": lambda t: 1 / t}`. Each is drawn beside the
            residuals, as in `compare`.

    Returns:
        The figure.

    Raises:
        TypeError: If `solution` is no `Solution`, or `slopes` is not a dict of functions.
        ValueError: If the run was not saved or is a batch, or a slope is not positive.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> figure = fo.plot.convergence(fo.solve(problem, x0, fo.ExteriorFlow(), save=True))
    """
    path, *others = read_paths(solution)
    if others:
        raise ValueError("`convergence` draws one run. Index the batch, or use `compare`.")
    run = path.trajectory
    multipliers = {
        name: column
        for kind, part in run.multipliers._asdict().items()
        for name, column in zip(column_names(kind, part), as_rows(part).T, strict=True)
        if np.any(column)
    }
    scalars = {
        symbol(name): v for name, v in run.parameters.items() if v.ndim == 1 and name != "step"
    }
    residuals = {name: _drop_rounding(values) for name, values in run.residuals._asdict().items()}
    panels: dict[str, tuple[dict[str, Any], bool]] = {
        "residuals": (residuals, True),
        "objective": ({"": run.objective}, False),
        "multipliers": (multipliers, False),
        ", ".join(scalars): (scalars, all(np.all(v >= 0) for v in scalars.values())),
    }
    panels |= {label: ({"": sizes}, True) for label, sizes in _step_sizes(path, solution).items()}
    panels = {label: panel for label, panel in panels.items() if panel[0]}
    if figure is None:
        figure = plt.figure(figsize=(6.5, 1.2 + 1.25 * len(panels)))
    if (root := figure.figure).get_layout_engine() is None and not root.axes:
        root.set_layout_engine("constrained")
    heights = [1.6 if label == "residuals" else 1 for label in panels]
    column = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for ax, (label, (series, logarithmic)) in zip(column, panels.items(), strict=True):
        for index, (name, values) in enumerate(series.items()):
            named = (len(series) > 1 or label == "multipliers") and len(series) <= _MOST_LABELS
            shown = np.where(values > 0, values, np.nan) if logarithmic else values
            ax.plot(run.t, shown, label=name if named else None, **_curve_style(index, run))
        if logarithmic and any(np.any(values > 0) for values in series.values()):
            ax.set_yscale("log")
            low, high = ax.get_ylim()
            # Within two decades matplotlib may label the minor ticks.
            room = max(100 * low / high, 1) ** 0.5
            ax.set_ylim(low / room, high * room)
        if label == "residuals":
            _draw_slopes(ax, slopes, [(run.t, values) for values in residuals.values()])
        ax.set_ylabel(label)
        ax.grid(color="0.92")
        add_legend(ax)
    _set_time_axis(column[-1], [path], "stage" if solution.stages is not None else "t")
    figure.align_ylabels(column)
    return figure


def compare(
    solutions: Mapping[str, Solution] | Solution,
    *,
    optimum: float | None = None,
    against: str = "step",
    ax: Axes | None = None,
    sweep: Sweep | None = None,
    slopes: Slopes | None = None,
) -> Axes:
    """Draw the largest KKT residual of each run, or the error in its objective.

    Args:
        solutions: A run, a batch, or a dict of either by label, made with `save`.
        optimum: The optimal value. With it, the picture shows the objective's error.
        against: The horizontal axis, `"step"` or `"t"`. It is t if a run was saved at given times,
            and so has no steps.
        ax: The axes to draw on. By default new ones.
        sweep: A value for each run of a batch, to colour it by, as in `{"rate": rates}`.
        slopes: Functions of that axis by label, as in `{"1/t": lambda t: 1 / t}`. Each is scaled to
            lie just above the first run or, in a batch, the one whose later half it fits best.

    Returns:
        The axes.

    Raises:
        TypeError: If `solutions` holds anything else, or `slopes` is not a dict of functions.
        ValueError: If a run was not saved, `against` or `sweep` is not valid, or a slope is not
            positive.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> flows = {"exterior": fo.ExteriorFlow(), "max-min": fo.MaxMinFlow(T=100)}
        >>> runs = {name: fo.solve(problem, x0, flow, save=True) for name, flow in flows.items()}
        >>> ax = fo.plot.compare(runs, optimum=fo.examples.disc.objective)
    """
    if against not in ("step", "t"):
        raise ValueError(f"`against` must be 'step' or 't', but is {against!r}.")
    paths, ax, curves = read_paths(solutions), ensure_axes(ax), []
    by_time = against == "t" or any(path.steps is None for path in paths)
    colours = sweep_colours(ax, paths, sweep)
    for index, path in enumerate(paths):
        run, look = path.trajectory, _curve_style(path.group, path.trajectory)
        if optimum is None:
            error = _drop_rounding(np.max(run.residuals, axis=0))
        else:
            error = np.abs(run.objective - optimum)
        curves.append((run.t if by_time else path.steps, np.where(error > 0, error, np.nan)))
        ax.plot(
            *curves[-1], label=path.label, **look | {"color": colours.get(index, look["color"])}
        )
    ax.set(yscale="log", ylabel="largest KKT residual" if optimum is None else "|F − F*|")
    _draw_slopes(ax, slopes, curves[: sum(path.group == 0 for path in paths)])
    if by_time:
        _set_time_axis(ax, paths, "t")
    else:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.set(xlabel="step", xlim=(0, None))
    ax.grid(color="0.92")
    add_legend(ax)
    return ax


def _drop_rounding(residual: np.ndarray) -> np.ndarray:
    """Set a relative residual to zero where it is below rounding, lest it stretch the axis."""
    return np.where(residual < np.finfo(residual.dtype).eps, 0, residual)


def _step_sizes(path: SavedRun, solution: Solution) -> dict[str, Any]:
    """Return a run's step sizes under their label, or nothing if they are not known."""
    run = path.trajectory
    if solution.stages is not None:
        return {}
    if path.counts:
        # At a given time between two steps, the length is only interpolated.
        return {"step size": run.parameters["step"]} if not np.any(run.t[:-1] % 1) else {}
    if run._steps is None:
        return {}
    steps = np.diff(run._steps)
    sizes = np.append(np.nan, np.diff(run.t) / np.maximum(steps, 1))
    # A last step that only makes up for the rounding in t is none of the method's.
    is_rounding = sizes[-1] < run._steps[-1] * np.finfo(run.t.dtype).eps * run.t[-1]
    sizes[-1] = np.nan if is_rounding and sizes[-1] < sizes[-2:][0] / 10 else sizes[-1]
    return {"mean step size" if np.any(steps > 1) else "step size": sizes}


def _draw_slopes(
    ax: Axes, slopes: Slopes | None, curves: Sequence[tuple[Array, np.ndarray]]
) -> None:
    """Draw each reference slope just above the curve whose later half it fits best."""
    if slopes is None:
        return
    if not isinstance(slopes, Mapping) or not all(map(callable, slopes.values())):
        raise TypeError(
            f"`slopes` must be functions by label, such as `{{'1/t': lambda t: 1 / t}}`, but is "
            f"{slopes!r}."
        )
    curves = [
        (u[known].astype(float), v[known]) for u, v in curves if (known := (u > 0) & (v > 0)).any()
    ]
    if not curves:
        return
    ends, limits = (min(u[0] for u, _ in curves), ax.dataLim.x1), ax.get_ylim()
    grid = np.union1d(np.linspace(*ends, _POINTS), np.geomspace(*ends, _POINTS))
    for index, (label, function) in enumerate(slopes.items()):
        with np.errstate(all="ignore"):
            gaps = [np.log(v / np.asarray(function(cast(np.ndarray, u)))) for u, v in curves]
            gaps = [gap[len(gap) // 2 :] for gap in (gap[np.isfinite(gap)] for gap in gaps)]
            drawn = np.broadcast_to(function(grid), grid.shape)
        if not (gaps := [gap for gap in gaps if gap.size]):
            raise ValueError(f"The slope {label!r} is not positive, and the axis is logarithmic.")
        # A single point would fit any slope.
        best = min(gaps, key=lambda gap: (gap.size < 2, np.std(gap)))
        heights = _ABOVE * np.exp(np.median(best)) * drawn
        look: dict[str, Any] = line_style(index + 1) | {"color": "0.2", "linewidth": 1}
        ax.plot(grid, np.where(heights > 0, heights, np.nan), label=label, **look)
    ax.set_ylim(limits)


def symbol(name: str) -> str:
    """Return the Greek letter for a parameter's name, if it has one."""
    return _SYMBOLS.get(name, name)


def _curve_style(index: int, run: Trajectory) -> dict[str, Any]:
    return line_style(index) | {
        "linewidth": 1.4,
        "marker": "o" if len(run.t) <= 40 else "",
        "markersize": 2.5,
    }


def _set_time_axis(ax: Axes, paths: list[SavedRun], label: str) -> None:
    """Label the time axis, and make it logarithmic if most steps fall in its first hundredth."""
    runs = [path.trajectory for path in paths]
    if any(100 * np.median(run.t) < run.t[-1] for run in runs):
        early = max(np.quantile(run.t, 0.1) for run in runs) or 1
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(early)))
    elif all(path.counts for path in paths):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        label = "step" if label == "t" else label
    ax.set(xlabel=label, xlim=(0, None))
