"""Solutions as text and as HTML."""

from typing import TYPE_CHECKING, cast

import jax
import numpy as np

from .._backend import Array
from .._checks import format_count
from .._formatting import format_numbers, html_cell, join_html_cells, text_table
from .._model.layout import Layout, PyTree, flatten
from .._model.names import format_index, named_arrays
from .status import Status

if TYPE_CHECKING:
    from .._solution import Solution

# Up to this many arrays of a pytree are shown, and up to this many slices of an array are named.
_MOST_ARRAYS, _MOST_SLICES = 8, 8
# Up to this many entries of an array are named one by one.
_MOST_ENTRIES = 4
# The square of a smaller variable is lost beside the tolerances.
_TINY = 1e-5


def as_text(solution: "Solution") -> str:
    """Format a solution, or a batch of them, as plain text."""
    return text_table(headline(solution), _summary_rows(solution))


def as_html(solution: "Solution") -> str:
    """Format a solution, or a batch of them, as an HTML table."""
    rows = _summary_rows(solution)
    cells = ((html_cell(name, is_heading=True), html_cell(value)) for name, value in rows)
    return join_html_cells(headline(solution), cells)


def headline(solution: "Solution") -> str:
    """Return a line that gives a solution's status and steps, or the size of a batch."""
    if np.ndim(solution.success):
        return f"Batch of {np.size(solution.success):,} solutions"
    noun = "step" if solution.stages is None else "stage"
    return f"{solution.status.name} after {format_count(int(solution.steps), noun)}"


def nonzero_entries(tree: PyTree, root: str = "") -> str:
    """Name the nonzero entries as they are indexed, such as `ineq[0], lower['u'][2]`.

    Many entries of one array are counted, so that they cannot hide those of the others.
    """
    names = []
    for name, array in named_arrays(root, tree):
        if len(indices := np.argwhere(array)) > _MOST_ENTRIES:
            names.append(f"{len(indices):,} entries of {name} ({_format_slices(indices)})")
        else:
            names += [name + format_index(index) for index in indices]
    return ", ".join(names)


def _format_slices(indices: np.ndarray) -> str:
    """Describe sorted indices as slices, such as `[0:3], [7]`, or by the first and last.

    The second form is for arrays of several axes, and for indices with many gaps.
    """
    runs = np.split(indices[:, 0], np.flatnonzero(np.diff(indices[:, 0]) != 1) + 1)
    if indices.shape[1] > 1 or len(runs) > _MOST_SLICES:
        return f"from {indices[0].tolist()} to {indices[-1].tolist()}"
    return ", ".join(f"[{run[0]}:{run[-1] + 1}]" if run.size > 1 else f"[{run[0]}]" for run in runs)


def tiny_variables(solution: "Solution") -> str:
    """Name the variables that are far below 1, or below their scale, and are not zero."""
    x = jax.device_get(solution.x)
    sizes = np.abs(flatten(x, float))
    if solution._scale is not None:
        sizes = sizes / np.asarray(solution._scale[0])
    return marked_variables(x, (sizes > 0) & (sizes < _TINY))


def marked_variables(x: PyTree, marks: np.ndarray) -> str:
    """Name the variables of `x` that a flat vector marks."""
    return nonzero_entries(Layout.of(x).unflatten(cast(Array, marks)), "x")


def name_nonfinite_parts(solution: "Solution") -> str:
    """Name what is not finite at a bad start: `x0`, the objective or some constraints.

    In such a solution, a nonzero multiplier marks a constraint that is not finite.
    """
    if solution._scale is not None and np.isnan(solution._scale[0]).any():
        return "x0 / scale, since a `scale` is not finite and positive in the dtype of `x0`"
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution.x)):
        return "x0"
    marked = nonzero_entries(solution.multipliers)
    if not marked:
        return "objective"
    return marked if np.isfinite(solution.objective) else f"objective, {marked}"


def _summary_rows(solution: "Solution") -> list[tuple[str, str]]:
    """Return the names and values that describe a solution, or a row for each status of a batch."""
    if np.ndim(solution.success):
        statuses, steps = np.ravel(solution.status), np.ravel(solution.steps)
        return [
            (status.name, f"{len(own):,} in a median of {np.median(own):g} steps")
            for status in Status
            if len(own := steps[statuses == status])
        ]
    rows = [("objective", f"{float(solution.objective):.10g}"), *_array_rows("x", solution.x)]
    for name, part in solution.multipliers._asdict().items():
        if any(np.asarray(leaf).any() for leaf in jax.tree.leaves(part)):
            rows += _array_rows(f"multipliers.{name}", part)
    residuals = solution.residuals._asdict().items()
    rows.append(("residuals", ", ".join(f"{name} {float(value):.1e}" for name, value in residuals)))
    if not solution.success:
        rows.append(("message", solution.message))
    return rows


def _array_rows(root: str, tree: PyTree) -> list[tuple[str, str]]:
    """Return the name and the values of each of a pytree's first arrays, and count the rest."""
    arrays = named_arrays(root, tree)
    rows = [(name, format_numbers(array)) for name, array in arrays[:_MOST_ARRAYS]]
    if len(arrays) > _MOST_ARRAYS:
        rows.append((root, f"and {len(arrays) - _MOST_ARRAYS} more parts"))
    return rows
