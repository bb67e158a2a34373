"""The picture of a tracked solution."""

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from .._solution import Solution, Trajectory
from ._legend import add_legend, align_right, move_axes
from ._runs import SavedRun, as_rows, ensure_axes, line_style, named_columns, read_runs

# A constraint counts as active if its multiplier is above this fraction of the largest.
_ACTIVE = 1e-4
# More variables in a panel, or more changes of the active set, than this are not labelled.
_MOST_LABELS = 10
# A variable looks flat if it moves by less than this fraction of its panel's height.
_FLAT = 0.04
# A variable stands still if it moves by less than these fractions of its own size, or of the
# largest.
_STILL, _ROUNDING = 1e-6, 1e-14
_MOST_PANELS = 5
# The label by which a later call finds the panels that were added to some axes.
_PANEL = "panel of a path"


def path(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Draw the variables of a `track` against t, and mark where the active constraints change.

    A variable that would look flat beside the others gets a panel of its own.

    Args:
        solution: The result of `track`.
        ax: The axes to draw on, whose place any further panels share. By default new ones.

    Returns:
        The axes of the top panel.

    Raises:
        TypeError: If `solution` is no `Solution`.
        ValueError: If it has no trajectory, or is a batch.

    Example:
        >>> problem = fo.Problem(lambda x, t: (x[0] - t) ** 2, bounds=(None, 1))
        >>> ax = fo.plot.path(fo.track(problem, [0.0], np.linspace(0, 2, 10)))
    """
    saved, *others = read_runs(solution)
    if others:
        raise ValueError("`path` draws one tracked solution. Index the batch.")
    run, groups = saved.trajectory, _group_by_scale(saved)
    if ax is None:
        ax = ensure_axes(None)
        ax.figure.set_figheight(max(4, 1 + 1.5 * len(groups)))  # type: ignore[union-attr]
    panels, variables = _split_axes(ax, len(groups)), list(named_columns({"x": run.x}))
    for panel, group in zip(panels, groups, strict=True):
        for index in group:
            label = variables[index] if len(group) <= _MOST_LABELS else None
            style = line_style(index)
            if len(group) == 1:
                style["linestyle"] = "-"
            panel.plot(run.t, saved.x[:, index], label=label, linewidth=1.6, **style)
        if panel.get_yscale() == "linear":
            panel.ticklabel_format(axis="y", scilimits=(-3, 4))
        panel.set_ylabel(variables[group[0]] if len(group) == 1 and len(groups) > 1 else "x")

    _mark_active_set_changes(panels, run)
    panels[-1].set_xlabel("t")
    for panel in panels:
        add_legend(panel)
    align_right(panels)
    return ax


def _mark_active_set_changes(panels: list[Axes], run: Trajectory) -> None:
    """Draw a line across the panels wherever a constraint becomes active or inactive."""
    parts = {kind: getattr(run.multipliers, kind) for kind in ("ineq", "lower", "upper")}
    top, names = panels[0], list(named_columns(parts))
    is_active = _is_active(as_rows(list(parts.values())))
    changes = is_active[1:] != is_active[:-1]
    for row in np.flatnonzero(changes.any(axis=1)):
        t, columns = float(run.t[row] + run.t[row + 1]) / 2, np.flatnonzero(changes[row])
        becomes_active = is_active[row + 1, columns].any()
        dashes, label = ("-", "becomes active") if becomes_active else (":", "lets go")
        for panel in panels:
            key = label if panel is top else None
            panel.axvline(t, color="0.55", linewidth=0.9, linestyle=dashes, label=key, zorder=0)
        if changes.sum() <= _MOST_LABELS:
            text, transform = "\n".join(names[k] for k in columns), top.get_xaxis_transform()
            top.text(t, 1.02, text, transform=transform, rotation=90, ha="center", size="small")


def _is_active(multipliers: np.ndarray) -> np.ndarray:
    """Mark the multipliers that are not negligible beside the largest."""
    return multipliers > _ACTIVE * multipliers.max(initial=_ACTIVE)


def _group_by_scale(saved: SavedRun) -> list[list[int]]:
    """Return the variables' indices in groups, within which none makes another look flat.

    An array that is too long for its entries to be labelled is taken to have one unit.
    """
    if not len(saved.x):
        return [list(range(saved.x.shape[1]))]
    # An item is one variable, or all those of a long array, and is never split between panels.
    items: list[list[int]] = []
    for leaf in jax.tree.leaves(saved.trajectory.x):
        indices = (sum(map(len, items)) + np.arange(leaf[0].size)).tolist()
        items += [indices] if len(indices) > _MOST_LABELS else [[index] for index in indices]
    low, high, size = saved.x.min(axis=0), saved.x.max(axis=0), np.abs(saved.x).max(axis=0)
    # A variable that a bound holds throughout moves only by the solver's tolerance.
    multipliers = saved.trajectory.multipliers
    is_held = _is_active(as_rows(multipliers.lower) + as_rows(multipliers.upper)).all(axis=0)
    is_still = is_held | (high - low <= np.maximum(_STILL * size, _ROUNDING * size.max()))
    motion = np.where(is_still, 0, high - low)

    def least_fraction(group: list[list[int]]) -> float:
        """Return the least fraction of a panel's height that one of its moving items covers."""
        members = [index for item in group for index in item]
        height = high[members].max() - low[members].min()
        return min((motion[item].max() / height for item in group if motion[item].any()), default=1)

    groups: list[list[list[int]]] = []
    for item in sorted(items, key=lambda item: -motion[item].max()):
        fractions = [least_fraction([*group, item]) for group in groups]
        if max(fractions, default=0) < _FLAT and len(groups) < _MOST_PANELS:
            groups.append([item])
        else:
            groups[int(np.argmax(fractions))].append(item)
    return sorted(sorted(index for item in group for index in item) for group in groups)


def _split_axes(ax: Axes, count: int) -> list[Axes]:
    """Return this many panels that share the place and the time axis of `ax`, which is the first.

    Axes that have been drawn on are not split again. Their last panel serves for any beyond it.
    """
    figure, spec = ax.figure, ax.get_subplotspec()
    if ax.has_data() or count == 1:
        is_shared = ax.get_shared_x_axes().joined
        panels = [ax, *(a for a in figure.axes if a.get_label() == _PANEL and is_shared(a, ax))]
        return [panels[min(index, len(panels) - 1)] for index in range(count)]
    if spec is None:
        left, bottom, width, height = ax.get_position(original=True).bounds
        rows = bottom + height / count * np.arange(count)[::-1]
        first, *rest = [(left, row, width, 0.9 * height / count) for row in rows]
        move_axes(ax, Bbox.from_bounds(*first))
        panels = [ax, *(figure.add_axes(place, sharex=ax, label=_PANEL) for place in rest)]
    else:
        grid = spec.subgridspec(count, 1)
        ax.set_subplotspec(grid[0])
        added = (figure.add_subplot(grid[k], sharex=ax, label=_PANEL) for k in range(1, count))
        panels = [ax, *added]
    for panel in panels[:-1]:
        panel.tick_params(labelbottom=False)
    return panels
