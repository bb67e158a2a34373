"""The picture of a tracked solution."""

import numpy as np
from matplotlib.axes import Axes

from .._solution import Solution
from ._runs import add_legend, as_rows, column_names, ensure_axes, line_style, read_paths

# A constraint counts as active if its multiplier is above this share of the largest.
_ACTIVE = 1e-4
_MOST_LABELS = 10


def path(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Draw the variables of a `track` against t, and mark where the active constraints change.

    Args:
        solution: The result of `track`.
        ax: The axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        TypeError: If `solution` is no `Solution`.
        ValueError: If it has no trajectory, or is a batch.

    Example:
        >>> problem = fo.Problem(lambda x, t: (x[0] - t) ** 2, bounds=(None, 1))
        >>> ax = fo.plot.path(fo.track(problem, [0.0], np.linspace(0, 2, 10)))
    """
    (_, _, run, x, _), *others = read_paths(solution)
    if others:
        raise ValueError("`path` draws one tracked solution. Index the batch.")
    ax, variables = ensure_axes(ax), column_names("x", run.x)
    for index, (name, column) in enumerate(zip(variables, x.T, strict=True)):
        label = name if len(variables) <= _MOST_LABELS else None
        ax.plot(run.t, column, label=label, linewidth=1.6, **line_style(index))

    parts = {kind: getattr(run.multipliers, kind) for kind in ("ineq", "lower", "upper")}
    labels = [name for kind, part in parts.items() for name in column_names(kind, part)]
    multipliers = as_rows(list(parts.values()))
    active = multipliers > _ACTIVE * max(multipliers.max(initial=0), _ACTIVE)
    changes = active[1:] != active[:-1]
    for row in np.flatnonzero(changes.any(axis=1)):
        t, columns = float(run.t[row] + run.t[row + 1]) / 2, np.flatnonzero(changes[row])
        holds = active[row + 1, columns].any()
        dashes, label = ("-", "becomes active") if holds else (":", "lets go")
        ax.axvline(t, color="0.55", linewidth=0.9, linestyle=dashes, label=label, zorder=0)
        if changes.sum() <= _MOST_LABELS:
            text, place = "\n".join(labels[k] for k in columns), ax.get_xaxis_transform()
            ax.text(t, 1.02, text, transform=place, rotation=90, ha="center", size="small")
    ax.set(xlabel="t", ylabel="x")
    add_legend(ax)
    return ax
