"""The report of a solution: its variables and constraints by name, as text and as HTML."""

import html
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax.tree_util import KeyPath, keystr

from .._checks import format_count, is_traced
from .._model.layout import PyTree
from .._model.prefixes import key_name
from .activity import Activity
from .display import summary
from .status import Status

if TYPE_CHECKING:
    from .._solution import Solution

# An array of more entries gets one row, and then rows for this many that are violated or active.
_LISTED, _NOTABLE = 12, 3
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
_BINDING = Activity.ACTIVE, Activity.AT_LOWER, Activity.AT_UPPER

Row = tuple[str, ...]


class _Columns(NamedTuple):
    """What is known of some variables or constraints, with a row for each instance of a batch."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    multiplier: np.ndarray
    activity: np.ndarray

    def take(self, instances: slice | np.ndarray, entries: slice) -> "_Columns":
        return _Columns(*(column[instances, entries] for column in self))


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
        def line(row: Row, tag: str) -> str:
            sides = "left", *["right"] * (len(row) - 2), "left"
            cells = (
                f'<{tag} style="text-align:{side};white-space:pre">{html.escape(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        body = "".join(
            line(row, "td" if index else "th")
            for table in self._tables
            for index, row in enumerate(table)
        )
        caption = f'<caption style="text-align:left"><b>{html.escape(self._title)}</b></caption>'
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)
        return f"<table>{caption}{body}</table>{notes}"


def make_report(solution: "Solution") -> Report:
    """Return the report of a solution, or of a batch of them."""
    if is_traced(solution):
        raise TypeError("`report` needs values, which `jit` and `vmap` lack. Return the solution.")
    solution = jax.device_get(solution)
    success, rank = np.ravel(solution.success), np.ndim(solution.success)
    title, notes = _title_and_notes(solution)
    if not success.size:
        return Report(title, [], [])
    shown = np.flatnonzero(success) if success.any() else slice(None)
    variables, constraints = (part.take(shown, slice(None)) for part in _columns(solution))
    eq, ineq = solution.multipliers[:2]
    tables = [
        _table("variable", _arrays("x", solution.x, rank), variables),
        _table("constraint", _arrays("eq", eq, rank) + _arrays("ineq", ineq, rank), constraints),
    ]
    return Report(title, [table for table in tables if len(table) > 1], notes)


def _title_and_notes(solution: "Solution") -> tuple[str, list[str]]:
    title, notes = summary(solution)[0], []
    if np.ndim(solution.success):
        statuses = np.ravel(solution.status)
        counts = (f"{n:,} {status}" for status in Status if (n := np.sum(statuses == status)))
        title += f": {', '.join(counts)}" * bool(statuses.size)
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


def _columns(solution: "Solution") -> tuple[_Columns, _Columns]:
    """Return the columns of the flat variables, and those of the equalities and inequalities."""
    success = np.reshape(solution.success, (-1, 1))

    def flat(tree: PyTree) -> np.ndarray:
        leaves = (np.reshape(leaf, (len(success), -1)) for leaf in jax.tree.leaves(tree))
        return np.hstack([np.zeros((len(success), 0)), *leaves])

    x, (eq, ineq, below, above) = flat(solution.x), map(flat, solution.multipliers)
    y = np.hstack([eq, ineq])
    states = np.zeros((len(success), y.shape[1] + x.shape[1]), int)
    known = flat(solution._activity)
    states[:, : known.shape[1]] = known
    lower, upper = (
        np.full_like(x, absent) if side is None else flat(side)
        for side, absent in zip(solution._bounds or (None, None), (-np.inf, np.inf), strict=True)
    )
    is_bounded = np.isfinite(lower) | np.isfinite(upper)
    of_constraints, of_variables = np.hsplit(states, [y.shape[1]])
    z = np.maximum(below, above)

    def multipliers(values: np.ndarray, states: np.ndarray) -> np.ndarray:
        # What a barrier leaves on an inactive constraint can look large in the user's units.
        return np.where(success & (states == Activity.INACTIVE), 0, values)

    z = np.where(is_bounded | (z != 0), multipliers(z, of_variables), np.inf)
    c = np.full_like(y, np.inf) if solution.constraints is None else flat(solution.constraints)
    floor = np.hstack([np.zeros_like(eq), np.full_like(ineq, -np.inf)])
    return (
        _Columns(x, lower, upper, z, of_variables * is_bounded),
        _Columns(c, floor, np.zeros_like(y), multipliers(y, of_constraints), of_constraints),
    )


def _arrays(root: str, tree: PyTree, rank: int) -> list[tuple[str, tuple[int, ...]]]:
    """Return each array's name, and its shape without the `rank` axes of a batch."""
    return [(_name(root, path), v.shape[rank:]) for path, v in jax.tree.leaves_with_path(tree)]


def _name(root: str, path: KeyPath) -> str:
    """Name an array as in `beam.depth`, or as in `x[0]` if its path begins with no name."""
    text = ""
    for key in path:
        name = key_name(key)
        if isinstance(name, str) and name and name.isprintable():
            text += f".{name}" if text else name
        else:
            text = (text or root) + keystr((key,))
    return text or root


def _table(kind: str, arrays: list[tuple[str, tuple[int, ...]]], columns: _Columns) -> list[Row]:
    table, start = list[Row]([(kind, *_HEADINGS)]), 0
    for name, shape in arrays:
        if len(table) > _MOST_ROWS:
            left = f"and {format_count(columns.value.shape[1] - start, f'more {kind}')}"
            return [*table, _row(left, columns.take(slice(None), slice(start, None)))]
        stop = start + int(np.prod(shape))
        table += _rows(name, shape, columns.take(slice(None), slice(start, stop)))
        start = stop
    return table


def _rows(name: str, shape: tuple[int, ...], columns: _Columns) -> Iterator[Row]:
    """Yield a row for each entry of an array or, if it is long, one for all and a few for some."""
    instances, size = columns.value.shape
    entries, indent = np.arange(size), ""
    if size > _LISTED:
        yield _row(f"{name} ({size:,} entries)", columns)
        if instances > 1:
            return
        value, lower, upper, multiplier, activity = (column[0] for column in columns)
        if len(entries := np.flatnonzero(activity == Activity.VIOLATED)):
            weights = np.fmax(lower[entries] - value[entries], value[entries] - upper[entries])
        else:
            entries = np.flatnonzero(np.isin(activity, _BINDING) & (lower < upper))
            weights = np.abs(multiplier[entries])
        entries, indent = entries[np.argsort(-weights, kind="stable")[:_NOTABLE]], "  "
    for entry in entries:
        index = str([int(k) for k in np.unravel_index(entry, shape)]) if shape else ""
        yield _row(indent + name + index, columns.take(slice(None), slice(entry, entry + 1)))


def _row(name: str, columns: _Columns) -> Row:
    value, lower, upper, multiplier, activity = columns
    numbers = (_range(part[np.isfinite(part)]) for part in (lower, upper, multiplier))
    is_known = np.any(activity != Activity.UNKNOWN) or not np.all(value == np.inf)
    return name, _range(value) if is_known else "", *numbers, _status(activity)


def _range(values: np.ndarray) -> str:
    """Format a number, or the range of several."""
    numbers = values[~np.isnan(values)] + 0.0
    if not numbers.size:
        return "nan" * bool(values.size)
    low, high = numbers.min(), numbers.max()
    text = f"{low:.6g}" if f"{low:.6g}" == f"{high:.6g}" else f"{low:.4g} to {high:.4g}"
    return text + ", nan" * (numbers.size < values.size)


def _status(activity: np.ndarray) -> str:
    """Describe one `Activity`, or count those of several entries or instances."""
    if activity.size == 1 or not activity.any():
        return _WORDS[Activity(activity.flat[0])]
    active, violated = np.isin(activity, _BINDING).sum(), np.sum(activity == Activity.VIOLATED)
    return f"{active:,} of {activity.size:,} active" + f", {violated:,} violated" * bool(violated)
