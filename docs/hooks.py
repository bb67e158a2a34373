"""Hooks that make a site of pages that are written to be read in the repository."""

import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README as the home page, and the files outside docs/ to which pages link."""
    sources = {"index.md": ROOT / "README.md", "LICENSE.txt": ROOT / "LICENSE"}
    sources |= {f"notebooks/{path.name}": path for path in ROOT.glob("notebooks/*.ipynb")}
    for name, path in sources.items():
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point a page's links at the site's files, and typeset its formulas as MathML."""
    markdown = re.sub(r"\]\((?:docs/|\.\./)", "](", markdown)
    markdown = markdown.replace("](LICENSE)", "](LICENSE.txt)")
    if page.file.src_uri == "api.md":
        markdown = "".join(map(add_docstrings, re.split(r"(?m)^(?=## )", markdown)))
    return re.sub(r"(?ms)^\$\$(.+?)\$\$$", lambda found: typeset(found[1]), markdown)


def typeset(latex: str) -> str:
    """Return a displayed formula as MathML."""
    mathml = convert(latex.strip(), display="block")
    # The converter passes an unknown command through as text.
    if "\\" in mathml:
        raise ValueError(f"This formula has a command that cannot be typeset: {latex}")
    return f'<div class="formula">{mathml}</div>'


def add_docstrings(section: str) -> str:
    """Append the docstring of each name that begins a row of a table, and link the name to it."""
    row = re.compile(r"(?m)^\| `([\w.]+)` \|")
    entries = "".join(f"\n::: flowopt.{name}\n" for name in row.findall(section))
    return row.sub(r"| [`\1`][flowopt.\1] |", section) + entries + "\n"


class AdaptDocstrings(griffe.Extension):
    """An extension that adapts the docstrings to griffe, which reads them for the reference."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Rename the heading of an example, since griffe formats doctests only under the plural."""
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
