"""Solutions as text and as HTML."""

import html
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._backend import Array
from .._checks import format_count
from .._model.layout import Layout, PyTree, flatten
from .status import Status

if TYPE_CHECKING:
    from .._solution import Solution

# Up to this many numbers of an array, or arrays of a pytree, are shown.
_SHOWN = 8
# Up to this many entries of an array are named one by one.
_LISTED = 4
# The square of a smaller variable is lost beside the tolerances.
_TINY = 1e-5


class _Variables(NamedTuple):
    """A wrapper that makes the path of each variable begin with `x`."""

    x: PyTree


def as_text(solution: "Solution") -> str:
    """Format a solution, or a batch of them, as plain text."""
    title, rows = summary(solution)
    width = max((len(name) for name, _ in rows), default=0)
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in rows)])


def as_html(solution: "Solution") -> str:
    """Format a solution, or a batch of them, as an HTML table."""
    title, rows = summary(solution)
    left = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(value)}</td></tr>"
        for name, value in rows
    )
    return f"<table><caption {left}><b>{html.escape(title)}</b></caption>{body}</table>"


def nonzero_entries(tree: PyTree) -> str:
    """Name the nonzero entries as they are indexed, such as `ineq[0], lower['u'][2]`.

    Many entries of one array are summed up, so that they cannot hide those of the others.
    """
    names = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        array, indices = jax.tree_util.keystr(path).lstrip("."), np.argwhere(np.asarray(leaf))
        own = [array + (str(index.tolist()) if index.size else "") for index in indices[:_LISTED]]
        if len(indices) > _LISTED:
            own = [f"{len(indices):,} entries of {array} ({_span(indices)})"]
        names += own
    return ", ".join(names)


def _span(indices: np.ndarray) -> str:
    """Describe sorted indices as slices, such as `[0:3], [7]`, or by the first and last.

    The second form is for arrays of several axes, and for indices with many gaps.
    """
    runs = np.split(indices[:, 0], np.flatnonzero(np.diff(indices[:, 0]) != 1) + 1)
    if indices.shape[1] > 1 or len(runs) > _SHOWN:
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
    return nonzero_entries(_Variables(Layout.of(x).unflatten(cast(Array, marks))))


def name_nonfinite_parts(solution: "Solution") -> str:
    """Name what is not finite at a bad start: `x0`, the objective or some constraints.

    In such a solution, a nonzero multiplier marks a constraint that is not finite.
    """
    if solution._scale is not None and np.isnan(solution._scale[0]).any():
        return "x0 / scale, since a `scale` is not finite and positive in the dtype of `x0`"
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution.x)):
        return "x0"
    marked = nonzero_entries(solution.multipliers)
    names = ["objective"] * (not marked or not np.isfinite(solution.objective)) + [marked]
    return ", ".join(filter(None, names))


def summary(solution: "Solution") -> tuple[str, list[tuple[str, str]]]:
    """Return the title and the rows, as names and values, that describe a solution."""
    if np.ndim(solution.success):
        statuses, steps = np.ravel(solution.status), np.ravel(solution.steps)
        rows = [
            (status.name, f"{len(some):,} in a median of {np.median(some):g} steps")
            for status in Status
            if len(some := steps[statuses == status])
        ]
        return f"Batch of {len(statuses):,} solutions", rows
    rows = [("objective", f"{float(solution.objective):.10g}"), *_rows("x", solution.x)]
    for name, part in solution.multipliers._asdict().items():
        if any(np.asarray(leaf).any() for leaf in jax.tree.leaves(part)):
            rows += _rows(f"multipliers.{name}", part)
    residuals = solution.residuals._asdict().items()
    rows.append(("residuals", ", ".join(f"{name} {float(value):.1e}" for name, value in residuals)))
    if not solution.success:
        rows.append(("message", solution.message))
    noun = "step" if solution.stages is None else "stage"
    return f"{solution.status.name} after {format_count(int(solution.steps), noun)}", rows


def _rows(name: str, tree: PyTree) -> list[tuple[str, str]]:
    leaves = jax.tree.leaves_with_path(tree)
    rows = [(name + jax.tree_util.keystr(path), _numbers(leaf)) for path, leaf in leaves[:_SHOWN]]
    return rows + [(name, f"and {len(leaves) - _SHOWN} more parts")] * (len(leaves) > _SHOWN)


def _numbers(array: ArrayLike) -> str:
    formatter: Any = {"float_kind": "{:.6g}".format}
    text = np.array2string(np.asarray(array), separator=", ", threshold=_SHOWN, formatter=formatter)
    return " ".join(text.split())
