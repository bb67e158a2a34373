"""Pictures of how runs converge."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from .._model.layout import Layout
from .._model.model import read_start
from .._model.problem import PyTree
from .._solution import Solution, Trajectory
from ._legend import add_legend, align_right
from ._rates import Rate, fit_rate
from ._runs import SavedRun, ensure_axes, first_point, line_style, named_columns, read_runs
from ._sweep import Sweep, sweep_colours

Slopes = Mapping[str, Callable[[np.ndarray], ArrayLike]]

_SYMBOLS = {"tau": "τ", "mu": "μ", "sigma": "σ", "eps": "ε"}
# More curves than this get no entries in the legend.
_MOST_LABELS = 7
# A run of at most this many points has each marked.
_FEW_POINTS = 40
_SCALED = "largest scaled residual"
# A reference slope is drawn this many times above the run, through this many points of each scale.
_ABOVE, _POINTS = 3, 100
# What the horizontal axis can be, with the letter that stands for it in a rate's formula.
_LETTERS = {"t": "t", "step": "k", "evaluations": "n"}
# Runs share a linear axis if the shortest covers this fraction of it.
_SHORTEST = 0.05
# A run crowds a linear axis if half of its points lie within this fraction of it.
_CROWDED = 0.01


class _Panel(NamedTuple):
    """The curves of one of `convergence`'s panels, by their labels."""

    curves: Mapping[str, ArrayLike]
    is_logarithmic: bool


def convergence(
    solution: Solution,
    *,
    figure: Figure | None = None,
    slopes: Slopes | None = None,
    against: str = "t",
    distance_to: PyTree | None = None,
    scaled: bool = False,
    fit: bool = False,
) -> Figure:
    """Draw panels of a run's KKT error, objective, multipliers, parameters and step sizes.

    A thinned run shows the mean step size between its points, and one saved at given times shows
    none.

    Args:
        solution: One run, made with `save`.
        figure: The figure to draw on. By default a new one.
        slopes: Functions of the horizontal axis by label, as in `{"1/t": lambda t: 1 / t}`. Each is
            drawn in the first panel, as in `compare`.
        against: The horizontal axis: `"t"`, `"step"`, or `"evaluations"` of the field.
        distance_to: A point like `x`. The first panel then shows the Euclidean distance to it.
        scaled: Show the scaled residuals that `tol` bounds, in place of the plain KKT error.
        fit: Fit a rate to the first panel, and label it, as in `compare`.

    Returns:
        The figure.

    Raises:
        TypeError: If `solution` is no `Solution`, or `slopes` is not a dict of functions.
        ValueError: If the run was not saved or is a batch, `against` or `distance_to` is not valid,
            two errors are asked for, or a slope is not positive.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> figure = fo.plot.convergence(fo.solve(problem, x0, fo.ExteriorFlow(), save=True))
    """
    run, *others = read_runs(solution)
    if others:
        raise ValueError("`convergence` draws one run. Index the batch, or use `compare`.")
    [u], against = _abscissae([run], against)
    measure, [error] = _errors([run], None, distance_to, scaled)
    errors = {"": error}
    if measure == _SCALED:
        residuals = run.trajectory.residuals._asdict()
        measure, errors = "residuals", {name: _drop_rounding(v) for name, v in residuals.items()}
    panels = {measure: _Panel(errors, True), **_other_panels(run, solution)}

    if figure is None:
        figure = plt.figure(figsize=(6.5, 1.2 + 1.25 * len(panels)))
    if (root := figure.figure).get_layout_engine() is None and not root.axes:
        root.set_layout_engine("constrained")
    heights = [1.6 if label == measure else 1 for label in panels]
    column = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for ax, (label, panel) in zip(column, panels.items(), strict=True):
        _draw_panel(ax, label, panel, u, run.trajectory)
    _draw_slopes(column[0], slopes, [(u, values) for values in errors.values()])
    rates = [_draw_rate(column[0], u, error, _letter(against, [run]), "0.2", "")] if fit else []
    _set_horizontal_axis(column[-1], [run], [u], against, rates)
    if solution.stages is not None and against != "evaluations":
        column[-1].set_xlabel("stage")
    for ax in column:
        add_legend(ax)
    align_right(list(column))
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
    distance_to: PyTree | None = None,
    scaled: bool = False,
    fit: bool = False,
) -> Axes:
    """Draw each run's KKT error, the error in its objective, or its distance to a point.

    Args:
        solutions: A run, a batch, or a dict of either by label, made with `save`.
        optimum: The optimal value. With it, the picture shows the objective's error.
        against: The horizontal axis: `"step"`, `"t"`, or `"evaluations"` of the field. In place of
            steps it is t if a run was saved at given times, and so has none.
        ax: The axes to draw on. By default new ones.
        sweep: A value for each run of a batch, to colour it by, as in `{"rate": rates}`.
        slopes: Functions of that axis by label, as in `{"1/t": lambda t: 1 / t}`. Each is scaled to
            lie just above the first run or, in a batch, the one whose later half it fits best.
        distance_to: A point like `x`. With it, the picture shows the Euclidean distance to it.
        scaled: Show the largest of the scaled residuals that `tol` bounds, and not the plain error.
        fit: Fit an exponential or a power law to each run, whichever its tail follows above the
            floor of noise, and label it. A run that follows neither is labelled so.

    Returns:
        The axes.

    Raises:
        TypeError: If `solutions` holds anything else, or `slopes` is not a dict of functions.
        ValueError: If a run was not saved, `against`, `sweep` or `distance_to` is not valid, two
            errors are asked for, or a slope is not positive.

    Example:
        >>> problem, x0, *_ = fo.examples.disc
        >>> flows = {"exterior": fo.ExteriorFlow(), "max-min": fo.MaxMinFlow(T=100)}
        >>> runs = {name: fo.solve(problem, x0, flow, save=True) for name, flow in flows.items()}
        >>> ax = fo.plot.compare(runs, optimum=fo.examples.disc.objective)
    """
    runs = read_runs(solutions)
    abscissae, against = _abscissae(runs, against)
    measure, errors = _errors(runs, optimum, distance_to, scaled)
    ax, curves, rates = ensure_axes(ax), list(zip(abscissae, errors, strict=True)), []
    colours = sweep_colours(ax, runs, sweep)
    for index, (run, (u, error)) in enumerate(zip(runs, curves, strict=True)):
        style = _curve_style(run.group, run.trajectory)
        style["color"] = colours.get(index, style["color"])
        ax.plot(u, np.where(error > 0, error, np.nan), label=run.label, **style)
        if fit:
            # The legend shows a label once, so runs that have the same rate need their names.
            name = f"{run.label or index}: " if len(runs) > 1 else ""
            prefix = name if len(runs) <= _MOST_LABELS else None
            rates.append(_draw_rate(ax, u, error, _letter(against, runs), style["color"], prefix))
    ax.set(yscale="log", ylabel=measure)
    _draw_slopes(ax, slopes, curves[: sum(run.group == 0 for run in runs)])
    _set_horizontal_axis(ax, runs, abscissae, against, rates)
    ax.grid(color="0.92")
    add_legend(ax)
    return ax


def _other_panels(run: SavedRun, solution: Solution) -> dict[str, _Panel]:
    """Return the panels below the error by their labels, without those that would be empty."""
    trajectory = run.trajectory
    multipliers = named_columns(trajectory.multipliers._asdict())
    parameters = trajectory.parameters.items()
    scalars = {symbol(name): v for name, v in parameters if v.ndim == 1 and name != "step"}
    panels = {
        "objective": _Panel({"": trajectory.objective}, False),
        "multipliers": _Panel({name: v for name, v in multipliers.items() if v.any()}, False),
        ", ".join(scalars): _Panel(scalars, all(np.all(v >= 0) for v in scalars.values())),
    }
    for label, sizes in _step_sizes(run, solution).items():
        panels[label] = _Panel({"": sizes}, True)
    return {label: panel for label, panel in panels.items() if panel.curves}


def _draw_panel(ax: Axes, label: str, panel: _Panel, u: np.ndarray, trajectory: Trajectory) -> None:
    """Draw a panel's curves against the horizontal values `u`."""
    curves = {name: np.asarray(values) for name, values in panel.curves.items()}
    # The axis's label names a lone curve, unless it is one of several multipliers.
    has_legend = (len(curves) > 1 or label == "multipliers") and len(curves) <= _MOST_LABELS
    for index, (name, values) in enumerate(curves.items()):
        shown = np.where(values > 0, values, np.nan) if panel.is_logarithmic else values
        ax.plot(u, shown, label=name if has_legend else None, **_curve_style(index, trajectory))
    if panel.is_logarithmic and any(np.any(values > 0) for values in curves.values()):
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        # Within two decades matplotlib may label the minor ticks.
        room = max(100 * low / high, 1) ** 0.5
        ax.set_ylim(low / room, high * room)
    ax.set_ylabel(label)
    ax.grid(color="0.92")


def _abscissae(runs: list[SavedRun], against: str) -> tuple[list[np.ndarray], str]:
    """Return each run's values on the horizontal axis, and which axis that is."""
    if against not in _LETTERS:
        raise ValueError(f"`against` must be 'step', 't' or 'evaluations', but is {against!r}.")
    steps = [run.steps for run in runs if run.steps is not None]
    if against == "step" and len(steps) == len(runs):
        return steps, against
    if against != "evaluations":
        return [np.asarray(run.trajectory.t) for run in runs], "t"
    counts = [run.trajectory.evaluations for run in runs]
    if any(count is None for count in counts):
        raise ValueError("A run has no count of evaluations. Solve it with `save=True`.")
    return list(map(np.asarray, counts)), against


def _errors(
    runs: list[SavedRun], optimum: float | None, point: PyTree | None, scaled: bool
) -> tuple[str, list[np.ndarray]]:
    """Return the name of the error that was asked for, and its values along each run."""
    if (optimum is not None) + (point is not None) + bool(scaled) > 1:
        raise ValueError("`optimum`, `distance_to` and `scaled` each choose the error. Give one.")
    if optimum is not None:
        return "|F − F*|", [np.abs(run.trajectory.objective - optimum) for run in runs]
    if point is not None:
        return "‖x − x*‖", [_distances(run, point) for run in runs]
    if not scaled and all(run.trajectory.kkt_error is not None for run in runs):
        return "KKT error", [np.asarray(run.trajectory.kkt_error) for run in runs]
    return _SCALED, [_drop_rounding(np.max(run.trajectory.residuals, axis=0)) for run in runs]


def _distances(run: SavedRun, point: PyTree) -> np.ndarray:
    """Return the distance from each point of a run to one like `x`, or to a flat vector."""
    leaves = jax.tree.leaves(given := read_start(point))
    flat = np.concatenate([np.ravel(leaf) for leaf in leaves])
    is_like = len(leaves) == 1 or Layout.of(given) == Layout.of(first_point(run))
    if not is_like or flat.size != run.x.shape[1]:
        raise ValueError(
            f"`distance_to` must be a point like `x`, which has {run.x.shape[1]} variables, but "
            f"is {point!r}."
        )
    return np.hypot.reduce(np.abs(run.x - flat), axis=1)


def _letter(against: str, runs: list[SavedRun]) -> str:
    """Return the letter for the horizontal axis. The time of some runs is a count of steps."""
    return _LETTERS[
        "step" if against == "t" and all(run.time_is_count for run in runs) else against
    ]


def _draw_rate(
    ax: Axes, u: np.ndarray, error: np.ndarray, letter: str, colour: ColorType, prefix: str | None
) -> Rate | None:
    """Fit a rate, and draw it as a band over its stretch. It has no label without a `prefix`."""
    rate = fit_rate(u, error)
    formula = "no steady rate" if rate is None else rate.formula(letter)
    label = None if prefix is None else prefix + formula
    if rate is None:
        ax.plot([], [], linestyle="", label=label)
        return None
    grid = (np.geomspace if rate.is_power else np.linspace)(*rate.span, _POINTS)
    ax.plot(grid, rate(grid), color=colour, linewidth=6, alpha=0.25, label=label, zorder=1.9)
    return rate


def _drop_rounding(residual: np.ndarray) -> np.ndarray:
    """Set a relative residual to zero where it is below rounding, lest it stretch the axis."""
    return np.where(residual < np.finfo(residual.dtype).eps, 0, residual)


def _step_sizes(run: SavedRun, solution: Solution) -> dict[str, ArrayLike]:
    """Return a run's step sizes under their label, or nothing if they are not known."""
    trajectory = run.trajectory
    if solution.stages is not None:
        return {}
    if run.time_is_count:
        # At a given time between two steps, the length is only interpolated.
        return (
            {"step size": trajectory.parameters["step"]}
            if not np.any(trajectory.t[:-1] % 1)
            else {}
        )
    if trajectory._steps is None:
        return {}
    steps = np.diff(trajectory._steps)
    sizes = np.append([np.nan], np.diff(trajectory.t) / np.maximum(steps, 1))
    # A last step that only makes up for the rounding in t is none of the method's.
    is_rounding = (
        sizes[-1] < trajectory._steps[-1] * np.finfo(trajectory.t.dtype).eps * trajectory.t[-1]
    )
    if is_rounding and len(sizes) > 1 and sizes[-1] < sizes[-2] / 10:
        sizes[-1] = np.nan
    return {"mean step size" if np.any(steps > 1) else "step size": sizes}


def _draw_slopes(
    ax: Axes, slopes: Slopes | None, curves: Sequence[tuple[np.ndarray, np.ndarray]]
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
            factor = _best_factor(function, curves)
            heights = np.broadcast_to(function(grid), grid.shape)
        if factor is None:
            raise ValueError(f"The slope {label!r} is not positive, and the axis is logarithmic.")
        heights = _ABOVE * factor * heights
        style: dict[str, Any] = line_style(index + 1) | {"color": "0.2", "linewidth": 1}
        ax.plot(grid, np.where(heights > 0, heights, np.nan), label=label, **style)
    ax.set_ylim(limits)


def _best_factor(
    function: Callable[[np.ndarray], ArrayLike], curves: Sequence[tuple[np.ndarray, np.ndarray]]
) -> float | None:
    """Return the factor that lays a function over the curve whose later half it fits best."""
    tails = []
    for u, values in curves:
        log_ratios = np.log(values / np.asarray(function(u)))
        if (finite := log_ratios[np.isfinite(log_ratios)]).size:
            tails.append(finite[finite.size // 2 :])
    # A single point would fit any function.
    best = min(tails, key=lambda tail: (tail.size < 2, np.std(tail)), default=None)
    return None if best is None else float(np.exp(np.median(best)))


def symbol(name: str) -> str:
    """Return the Greek letter for a parameter's name, if it has one."""
    return _SYMBOLS.get(name, name)


def _curve_style(index: int, trajectory: Trajectory) -> dict[str, Any]:
    """Return the style of the curve with this index, which marks each point of a short run."""
    return line_style(index) | {
        "linewidth": 1.4,
        "marker": "o" if len(trajectory.t) <= _FEW_POINTS else "",
        "markersize": 2.5,
    }


def _set_horizontal_axis(
    ax: Axes,
    runs: list[SavedRun],
    abscissae: list[np.ndarray],
    against: str,
    rates: list[Rate | None],
) -> None:
    """Label the horizontal axis, and choose its scale.

    It is logarithmic if a linear one would squeeze a run, or if a fitted rate is a power law.
    Without fitted rates, it is so for a long count too, or if a run's points crowd at its start.
    """
    fitted, first = [rate for rate in rates if rate], min(u[0] for u in abscissae)
    ends = [u[-1] - first for u in abscissae]
    is_squeezed = min(ends) < _SHORTEST * max(ends)
    is_crowded = any(np.median(u) - first < _CROWDED * (u[-1] - first) for u in abscissae)
    is_count = against != "t" or all(run.time_is_count for run in runs)
    # A reference slope is straight against the logarithm of a count, unless the count is small.
    is_long_count = against != "t" and max(ends) > _FEW_POINTS
    prefers_log = any(rate.is_power for rate in fitted) if fitted else is_crowded or is_long_count
    if not (prefers_log or is_squeezed):
        if is_count:
            ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    elif is_count:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    else:
        # The axis is linear up to a time before which little happens.
        early = max(np.quantile(np.abs(u), 0.1) for u in abscissae) or 1
        early = min([early, *(rate.span[0] / 10 for rate in fitted if rate.is_power)])
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(early)))
    name = "step" if is_count and against == "t" else against
    letter = f" {_letter(against, runs)}" if fitted and name != "t" else ""
    ax.set(xlabel=name + letter, xlim=(first if against == "t" else 0, None))
