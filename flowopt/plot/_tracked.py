"""A tracked solution."""

import numpy as np
from matplotlib.axes import Axes

from .._solution import Solution
from ._runs import axes, legend_beside, line, names, read_paths, rows

# A constraint counts as active if its multiplier is above this share of the largest.
_ACTIVE = 1e-4
_MOST_LABELS = 10


def path(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """The variables of a `track` against t, marked where a constraint takes hold or lets go."""
    (_, _, run, x, _), *others = read_paths(solution)
    if others:
        raise ValueError("`path` draws one tracked solution. Index the batch.")
    ax, variables = axes(ax), names("x", run.x)
    for index, (name, column) in enumerate(zip(variables, x.T, strict=True)):
        label = name if len(variables) <= _MOST_LABELS else None
        ax.plot(run.t, column, label=label, linewidth=1.6, **line(index))

    parts = {kind: getattr(run.multipliers, kind) for kind in ("ineq", "lower", "upper")}
    labels = [name for kind, part in parts.items() for name in names(kind, part)]
    multipliers = rows(list(parts.values()))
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
    legend_beside(ax)
    return ax
