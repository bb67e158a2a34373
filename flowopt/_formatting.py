"""Tables as text and as HTML, and numbers on one line."""

import html
from collections.abc import Iterable, Sequence

import jax
import numpy as np

from ._model.layout import PyTree

# Up to this many entries of an array are shown.
_SHOWN = 8
# An entry is only the rounding of zero below this power of the machine epsilon, times the largest.
_ROUNDING_POWER = 0.75
_LEFT = "text-align:left"

Row = Sequence[str]


def text_table(title: str, rows: Sequence[Row]) -> str:
    """Format a table as plain text, with its columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n  ".join([title, *lines])


def html_table(title: str, rows: Sequence[Row]) -> str:
    """Format a table whose first row holds the headings as HTML."""
    cells = ([html_cell(text, is_heading=k == 0) for text in row] for k, row in enumerate(rows))
    return join_html_cells(title, cells)


def html_cell(text: str, is_heading: bool = False, style: str = _LEFT) -> str:
    """Return one cell of an HTML table, with its text escaped."""
    tag = "th" if is_heading else "td"
    return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'


def join_html_cells(title: str, rows: Iterable[Iterable[str]]) -> str:
    """Return an HTML table with this title, from rows of `html_cell`."""
    body = "".join(f"<tr>{''.join(row)}</tr>" for row in rows)
    return f'<table><caption style="{_LEFT}"><b>{html.escape(title)}</b></caption>{body}</table>'


def format_numbers(array: np.ndarray) -> str:
    """Format an array on one line, with six digits."""

    def format_one(value: complex) -> str:
        # Adding zero turns -0 into 0.
        return f"{(value if value.imag else value.real) + 0:.6g}"

    text = np.array2string(array, separator=", ", threshold=_SHOWN, formatter={"all": format_one})  # type: ignore[arg-type]
    return " ".join(text.split())


def format_point(x: PyTree) -> str:
    """Format a pytree of variables on one line. What is only the rounding of zero shows as 0."""
    parts = []
    for path, leaf in jax.tree.leaves_with_path(x):
        leaf = np.asarray(leaf)
        rounding = np.finfo(leaf.dtype).eps ** _ROUNDING_POWER * np.abs(leaf).max(initial=0)
        numbers = format_numbers(np.where(np.abs(leaf) <= rounding, 0, leaf))
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        parts.append(f"{name}: {numbers}" if name else numbers)
    return ", ".join(parts)
