"""The manual's examples run, its names and links exist, and its tables are as recorded."""

import inspect
import re
from pathlib import Path

import jax
import pytest

import flowopt as fo
from benchmarks import manual

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:])],
    ids=lambda page: page.name,
)
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": __name__}
    with jax.numpy_rank_promotion("allow"):
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(block, names)
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_reference_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    public = {name for name in fo.__all__ if not inspect.ismodule(getattr(fo, name))}
    for module in ("plot", "lp", "penalties", "schedules", "step_sizes", "examples"):
        public |= {f"{module}.{name}" for name in getattr(fo, module).__all__}
    # The site shows the docstring of each name that begins a row.
    assert sorted(re.findall(r"(?m)^\| `([\w.]+)` \|", text)) == sorted(public)


def test_the_tables_are_those_of_the_recorded_figures():
    figures = manual.read_figures()
    for page in manual.PAGES:
        text = page.read_text(encoding="utf-8")
        assert manual.fill_tables(text, figures) == text, "run python -m benchmarks.manual"


def test_a_recorded_table_replaces_the_marked_one(tmp_path, monkeypatch):
    monkeypatch.setattr(manual, "FIGURES", tmp_path / "figures.json")
    manual.FIGURES.write_text("{}")
    table = {"processor": "Z80", "python": "3", "jax": "1", "header": ["µs"], "rows": [['"1",']]}
    manual.record_table("race", table)
    assert manual.read_figures() == {"race": table}
    page = manual.fill_tables("<!-- table: race -->\n| stale |\n<!-- end -->\n", {"race": table})
    assert '| µs |\n| --- |\n| "1", |\n' in page and "Z80" in page and "stale" not in page
    with pytest.raises(ValueError, match="needs an"):
        manual.fill_tables("<!-- table: race -->\nprose\n" + page, {})
