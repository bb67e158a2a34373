"""The manual's examples run, and its names and links exist."""

import re
from pathlib import Path

import jax
import pytest

import flowopt as fo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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
    modules = fo, fo.plot, fo.lp, fo.penalties, fo.schedules, fo.step_sizes, fo.examples
    public = {name for module in modules for name in module.__all__}
    assert {name for name in public if not re.search(rf"[`.]{name}\b", text)} == set()
