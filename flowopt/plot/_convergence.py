"""The history of runs."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._solution import Solution, Trajectory
from ._runs import axes, legend_beside, line, names, read_paths, rows

_SYMBOLS = {"tau": "τ", "mu": "μ", "sigma": "σ", "eps": "ε"}
_MOST_LABELS = 7


def convergence(solution: Solution, *, figure: Figure | None = None) -> Figure:
    """Panels of a run's residuals, objective, multipliers, parameters such as τ, and step sizes."""
    path, *others = read_paths(solution)
    if others:
        raise ValueError("`convergence` draws one run. Index the batch, or use `compare`.")
    run = path.trajectory
    multipliers = {
        name: column
        for kind, part in run.multipliers._asdict().items()
        for name, column in zip(names(kind, part), rows(part).T, strict=True)
        if np.any(column)
    }
    scalars = {
        symbol(name): v for name, v in run.parameters.items() if v.ndim == 1 and name != "step"
    }
    lengths = run.parameters.get("step", np.diff(run.t, prepend=run.t[0]))
    panels = {
        "residuals": (run.residuals._asdict(), True),
        "objective": ({"": run.objective}, False),
        "multipliers": (multipliers, False),
        ", ".join(scalars): (scalars, all(np.all(v >= 0) for v in scalars.values())),
        "step size": ({"": lengths}, True),
    }
    panels = {label: panel for label, panel in panels.items() if panel[0]}
    if figure is None:
        figure = plt.figure(figsize=(6.5, 0.5 + 1.35 * len(panels)), layout="constrained")
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for ax, (label, (series, logarithmic)) in zip(column, panels.items(), strict=True):
        for index, (name, values) in enumerate(series.items()):
            named = (len(series) > 1 or label == "multipliers") and len(series) <= _MOST_LABELS
            shown = np.where(values > 0, values, np.nan) if logarithmic else values
            ax.plot(run.t, shown, label=name if named else None, **_look(index, run))
        if logarithmic and any(np.any(values > 0) for values in series.values()):
            ax.set_yscale("log")
            low, high = ax.get_ylim()
            # Within one decade matplotlib would label the minor ticks.
            ax.set_ylim(min(low, high / 20), high)
        ax.set_ylabel(label)
        ax.grid(color="0.92")
        legend_beside(ax)
    _time_axis(column[-1], [run], "stage" if solution.stages is not None else "t")
    figure.align_ylabels(column)
    return figure


def compare(
    solutions: Mapping[str, Solution],
    *,
    optimum: float | None = None,
    against: str = "step",
    ax: Axes | None = None,
) -> Axes:
    """The largest KKT residual of each run or, given the `optimum`, the error in its objective.

    `against` is `"step"`, which counts the saved points, or `"t"`.
    """
    if against not in ("step", "t"):
        raise ValueError(f"`against` must be 'step' or 't', but is {against!r}.")
    paths, ax = read_paths(solutions), axes(ax)
    for label, group, run, _ in paths:
        error = (
            np.max(run.residuals, axis=0) if optimum is None else np.abs(run.objective - optimum)
        )
        across = run.t if against == "t" else np.arange(len(run.t))
        ax.plot(across, np.where(error > 0, error, np.nan), label=label, **_look(group, run))
    ax.set(yscale="log", ylabel="largest KKT residual" if optimum is None else "|F − F*|")
    if against == "t":
        _time_axis(ax, [path.trajectory for path in paths], "t")
    else:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.set(xlabel="step", xlim=(0, None))
    ax.grid(color="0.92")
    legend_beside(ax)
    return ax


def symbol(name: str) -> str:
    return _SYMBOLS.get(name, name)


def _look(index: int, run: Trajectory) -> dict[str, Any]:
    return line(index) | {
        "linewidth": 1.4,
        "marker": "o" if len(run.t) <= 40 else "",
        "markersize": 2.5,
    }


def _time_axis(ax: Axes, runs: list[Trajectory], label: str) -> None:
    """Logarithmic for a clock on which most of the steps fall in the first hundredth."""
    if any(100 * np.median(run.t) < run.t[-1] for run in runs):
        early = max(np.quantile(run.t, 0.1) for run in runs) or 1
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(early)))
    elif all("step" in run.parameters for run in runs) or label == "stage":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        label = "step" if label == "t" else label
    ax.set(xlabel=label, xlim=(0, None))
