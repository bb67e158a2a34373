"""The report of a solution: its variables and constraints by name, as text and as HTML."""

import html
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from .._checks import format_count, is_traced
from .._formatting import html_cell, join_html_cells
from .._model.layout import PyTree
from .._model.names import format_index, named_arrays
from .activity import Activity
from .display import headline
from .status import Status

if TYPE_CHECKING:
    from .._solution import Solution

# Each entry of an array gets a row, if there are at most this many.
_MOST_ENTRIES = 12
# A longer array gets one row, and then rows for this many entries that are violated or active.
_NOTABLE = 3
# A table ends after this many rows.
_MOST_ROWS = 200
_HEADINGS = "value", "lower", "upper", "multiplier", "status"
_WORDS = {
    Activity.UNKNOWN: "",
    Activity.INACTIVE: "inactive",
    Activity.ACTIVE: "active",
    Activity.AT_LOWER: "active (lower)",
    Activity.AT_UPPER: "active (upper)",
    Activity.VIOLATED: "violated",
}
_ACTIVE_STATES = Activity.ACTIVE, Activity.AT_LOWER, Activity.AT_UPPER

Row = tuple[str, ...]
# The name and the shape of each array in a pytree.
_Shapes = list[tuple[str, tuple[int, ...]]]


class _Columns(NamedTuple):
    """What is known of some variables or constraints, with a row for each instance of a batch.

    A limit or a multiplier that does not exist is infinite, and so is a value that is not known.
    """

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    multiplier: np.ndarray
    activity: np.ndarray

    def of_instances(self, rows: np.ndarray) -> "_Columns":
        return _Columns(*(column[rows] for column in self))

    def of_entries(self, start: int, stop: int | None = None) -> "_Columns":
        return _Columns(*(column[:, start:stop] for column in self))


class Report:
    """A table of a solution's variables and constraints, to print or to show in a notebook."""

    def __init__(self, title: str, tables: list[list[Row]], notes: list[str]) -> None:
        self._title, self._tables, self._notes = title, tables, notes

    def __repr__(self) -> str:
        rows = [row for table in self._tables for row in table]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

        def line(row: Row) -> str:
            numbers = map(str.rjust, row[1:-1], widths[1:-1])
            return "  ".join([row[0].ljust(widths[0]), *numbers, row[-1]]).rstrip()

        tables = ("\n".join(map(line, table)) for table in self._tables)
        return "\n\n".join([self._title, *tables, *self._notes])

    def _repr_html_(self) -> str:
        sides = "left", *["right"] * (len(_HEADINGS) - 1), "left"
        styles = [f"text-align:{side};white-space:pre" for side in sides]
        cells = (
            [html_cell(text, index == 0, style) for text, style in zip(row, styles, strict=True)]
            for table in self._tables
            for index, row in enumerate(table)
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)
        return join_html_cells(self._title, cells) + notes


def make_report(solution: "Solution") -> Report:
    """Return the report of a solution, or of a batch of them."""
    if is_traced(solution):
        raise TypeError("`report` needs values, which `jit` and `vmap` lack. Return the solution.")
    solution = jax.device_get(solution)
    success, rank = np.ravel(solution.success), np.ndim(solution.success)
    title, notes = _title_and_notes(solution)
    if not success.size:
        return Report(title, [], [])
    variables, constraints = _read_columns(solution)
    if success.any():
        variables, constraints = variables.of_instances(success), constraints.of_instances(success)

    def shapes(root: str, tree: PyTree) -> _Shapes:
        return [(name, array.shape[rank:]) for name, array in named_arrays(root, tree, "short")]

    eq, ineq = solution.multipliers.eq, solution.multipliers.ineq
    tables = [
        _table("variable", shapes("x", solution.x), variables),
        _table("constraint", shapes("eq", eq) + shapes("ineq", ineq), constraints),
    ]
    return Report(title, [table for table in tables if len(table) > 1], notes)


def _title_and_notes(solution: "Solution") -> tuple[str, list[str]]:
    """Return the line above a report's tables, and the paragraphs below them."""
    title, notes = headline(solution), []
    if np.ndim(solution.success):
        statuses = np.ravel(solution.status)
        counts = (f"{n:,} {status}" for status in Status if (n := np.sum(statuses == status)))
        if statuses.size:
            title += f": {', '.join(counts)}"
        which = "optimal instances" if np.any(solution.success) else "instances, which all failed"
        notes.append(f"The ranges are over the {which}. Index the batch for the report of one.")
    else:
        title += f", with the objective {float(solution.objective):.10g}"
        if not solution.success:
            notes.append(f"This point is not a solution. {solution.message}")
        if solution.status is Status.INFEASIBLE:
            notes.append("The multipliers are the weights of the conflict.")
    if solution.constraints is None:
        notes.append(
            "An earlier release stored this solution, without its bounds and the values of its "
            "constraints. Solve again, with it as `warm_start`, to see those."
        )
    return title, notes


def _read_columns(solution: "Solution") -> tuple[_Columns, _Columns]:
    """Return the columns of the flat variables, and those of the equalities and inequalities."""
    success = np.reshape(solution.success, (-1, 1))

    def flat(tree: PyTree) -> np.ndarray:
        leaves = (np.reshape(leaf, (len(success), -1)) for leaf in jax.tree.leaves(tree))
        return np.hstack([np.zeros((len(success), 0)), *leaves])

    def zero_if_inactive(multipliers: np.ndarray, activity: np.ndarray) -> np.ndarray:
        # What a barrier leaves on an inactive constraint can look large in the user's units.
        return np.where(success & (activity == Activity.INACTIVE), 0, multipliers)

    x, (eq, ineq, z_lower, z_upper) = flat(solution.x), map(flat, solution.multipliers)
    y, z = np.hstack([eq, ineq]), np.maximum(z_lower, z_upper)
    # The solution has no activity for variables if none is bounded, and an old one has none at all.
    known = flat(solution._activity).astype(int)
    activity = np.pad(known, ((0, 0), (0, y.shape[1] + x.shape[1] - known.shape[1])))
    c_activity, x_activity = np.hsplit(activity, [y.shape[1]])

    lower, upper = (
        np.full_like(x, absent) if side is None else flat(side)
        for side, absent in zip(solution._bounds or (None, None), (-np.inf, np.inf), strict=True)
    )
    is_bounded = np.isfinite(lower) | np.isfinite(upper)
    z = np.where(is_bounded | (z != 0), zero_if_inactive(z, x_activity), np.inf)
    variables = _Columns(x, lower, upper, z, np.where(is_bounded, x_activity, Activity.UNKNOWN))

    c = np.full_like(y, np.inf) if solution.constraints is None else flat(solution.constraints)
    floor = np.hstack([np.zeros_like(eq), np.full_like(ineq, -np.inf)])
    constraints = _Columns(c, floor, np.zeros_like(y), zero_if_inactive(y, c_activity), c_activity)
    return variables, constraints


def _table(noun: str, shapes: _Shapes, columns: _Columns) -> list[Row]:
    """Return the headings and the rows for some arrays, whose entries lie in the `columns`."""
    table, start = list[Row]([(noun, *_HEADINGS)]), 0
    for name, shape in shapes:
        if len(table) > _MOST_ROWS:
            rest = format_count(columns.value.shape[1] - start, f"more {noun}")
            return [*table, _row(f"and {rest}", columns.of_entries(start))]
        stop = start + math.prod(shape)
        table += _array_rows(name, shape, columns.of_entries(start, stop))
        start = stop
    return table


def _array_rows(name: str, shape: tuple[int, ...], columns: _Columns) -> Iterator[Row]:
    """Yield a row for each entry of an array or, if it is long, one for all and a few for some."""
    entries = np.arange(math.prod(shape))
    if entries.size > _MOST_ENTRIES:
        yield _row(f"{name} ({entries.size:,} entries)", columns)
        if len(columns.value) > 1:
            return
        entries, name = _notable_entries(columns), f"  {name}"
    for entry in entries.tolist():
        index = format_index(np.unravel_index(entry, shape))
        yield _row(name + index, columns.of_entries(entry, entry + 1))


def _notable_entries(columns: _Columns) -> np.ndarray:
    """Return one instance's most violated entries, or else those with the largest multipliers."""
    value, lower, upper, multiplier, activity = (column[0] for column in columns)
    if len(entries := np.flatnonzero(activity == Activity.VIOLATED)):
        weights = np.fmax(lower[entries] - value[entries], value[entries] - upper[entries])
    else:
        entries = np.flatnonzero(np.isin(activity, _ACTIVE_STATES) & (lower < upper))
        weights = np.abs(multiplier[entries])
    return entries[np.argsort(-weights, kind="stable")[:_NOTABLE]]


def _row(name: str, columns: _Columns) -> Row:
    """Return one row that covers all the entries and instances in the `columns`."""
    value, lower, upper, multiplier, activity = columns
    numbers = (_format_range(part[np.isfinite(part)]) for part in (lower, upper, multiplier))
    is_known = np.any(activity != Activity.UNKNOWN) or not np.all(value == np.inf)
    return name, _format_range(value) if is_known else "", *numbers, _format_activity(activity)


def _format_range(values: np.ndarray) -> str:
    """Format a number, or the range of several."""
    # Adding zero turns -0 into 0.
    numbers, parts = values[~np.isnan(values)] + 0.0, []
    if numbers.size:
        low, high = numbers.min(), numbers.max()
        parts.append(f"{low:.6g}" if f"{low:.6g}" == f"{high:.6g}" else f"{low:.4g} to {high:.4g}")
    if numbers.size < values.size:
        parts.append("nan")
    return ", ".join(parts)


def _format_activity(activity: np.ndarray) -> str:
    """Describe one `Activity`, or count those of several entries or instances."""
    if activity.size == 1 or np.all(activity == Activity.UNKNOWN):
        return _WORDS[Activity(activity.flat[0])]
    text = f"{np.isin(activity, _ACTIVE_STATES).sum():,} of {activity.size:,} active"
    violated = np.sum(activity == Activity.VIOLATED)
    return f"{text}, {violated:,} violated" if violated else text
