"""Tables of results, as text and as HTML. The first row of a table holds its headings."""

import html

import jax
import numpy as np

from .._model.layout import PyTree

# Up to this many entries of an array are shown.
_SHOWN = 8


def as_text(title: str, rows: list[list[str]]) -> str:
    """Format a table as plain text, with its columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n  ".join([title, *lines])


def as_html(title: str, rows: list[list[str]]) -> str:
    """Format a table as HTML."""
    left = 'style="text-align:left"'

    def line(row: list[str], tag: str) -> str:
        return "".join(f"<{tag} {left}>{html.escape(cell)}</{tag}>" for cell in row)

    body = "".join(f"<tr>{line(row, 'td' if k else 'th')}</tr>" for k, row in enumerate(rows))
    return f"<table><caption {left}><b>{html.escape(title)}</b></caption>{body}</table>"


def format_numbers(array: np.ndarray) -> str:
    """Format an array on one line, with six digits."""

    def format_one(value: complex) -> str:
        return f"{(value if value.imag else value.real) + 0:.6g}"

    text = np.array2string(array, separator=", ", threshold=_SHOWN, formatter={"all": format_one})  # type: ignore[arg-type]
    return " ".join(text.split())


def format_point(x: PyTree) -> str:
    """Format a pytree of variables on one line. What is only the rounding of zero shows as 0."""
    parts = []
    for path, leaf in jax.tree.leaves_with_path(x):
        leaf = np.asarray(leaf)
        least = np.finfo(leaf.dtype).eps ** 0.75 * np.abs(leaf).max(initial=0)
        numbers = format_numbers(np.where(np.abs(leaf) <= least, 0, leaf))
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        parts.append(f"{name}: {numbers}" if name else numbers)
    return ", ".join(parts)
