"""Rewrite the manual's tables from the recorded figures: python -m benchmarks.manual

A page asks for a table by the lines `<!-- table: NAME -->` and `<!-- end -->`. What lies between
them is replaced by the table of that name in `figures.json`, or by nothing if there is none.
"""

import json
import re
from pathlib import Path
from typing import TypedDict

FIGURES = Path(__file__).with_name("figures.json")
PAGES = sorted((Path(__file__).parents[1] / "docs").glob("*.md"))
_MARKED = re.compile(r"^<!-- table: (\S+) -->\n(?:(?!<!--).*\n)*<!-- end -->$", re.MULTILINE)


class Table(TypedDict):
    """A benchmark's table, with the machine and the versions that gave it."""

    processor: str
    python: str
    jax: str
    header: list[str]
    rows: list[list[str]]


def read_figures() -> dict[str, Table]:
    return json.loads(FIGURES.read_text(encoding="utf-8"))


def record_table(name: str, table: Table) -> None:
    """Store a table in the data file, in place of any with the same name."""
    figures = dict(sorted((read_figures() | {name: table}).items()))
    text = json.dumps(figures, indent=1, ensure_ascii=False)
    # With a line for each row, a diff shows which rows have changed.
    text = re.sub(r'(?<=\[)\n +(?=")|(?<=")\n +(?=\])', "", text)
    text = re.sub(r'(?<=",)\n {3,}(?=")', " ", text)
    FIGURES.write_text(text + "\n", encoding="utf-8", newline="\n")


def format_row(cells: list[str]) -> str:
    return "| " + " | ".join(cells) + " |"


def fill_tables(page: str, figures: dict[str, Table]) -> str:
    """Return the text of a page with each marked table made from the figures."""

    def fill(marked: re.Match[str]) -> str:
        lines = []
        if table := figures.get(marked[1]):
            rows = table["header"], ["---"] * len(table["header"]), *table["rows"]
            source = "*Measured on {processor}, with Python {python} and JAX {jax}.*"
            lines = ["", *map(format_row, rows), "", source.format_map(table), ""]
        return "\n".join([f"<!-- table: {marked[1]} -->", *lines, "<!-- end -->"])

    filled, count = _MARKED.subn(fill, page)
    if count != len(re.findall(r"^<!-- table:", page, re.MULTILINE)):
        raise ValueError("Each `<!-- table: NAME -->` needs an `<!-- end -->` after it.")
    return filled


def main() -> None:
    figures = read_figures()
    for path in PAGES:
        page = path.read_text(encoding="utf-8")
        if (filled := fill_tables(page, figures)) != page:
            path.write_text(filled, encoding="utf-8", newline="\n")
            print(f"Rewrote {path.name}.")
        for name in _MARKED.findall(page):
            if name not in figures:
                print(f"{path.name} asks for {name}, which has not been recorded.")


if __name__ == "__main__":
    main()
