"""Every public name documents its arguments and has an example, and the examples run."""

import doctest
import enum
import inspect
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import flowopt as fo


def public_items(module):
    """Yield the path and the value of each public function and class, in submodules too."""
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from public_items(item)
        elif callable(item):
            yield f"{module.__name__}.{name}", item


# `plot` is imported on first use, and so is not in `__all__`.
PUBLIC = dict([*public_items(fo), *public_items(fo.plot)])


def methods(item):
    """Yield each public method that flowopt defines for a class, with its docstring.

    An override without a docstring has that of the method that it overrides, as in `help`. One that
    implements another library's interface, and adds no docstring, is left to that library.
    """
    bases = item.__mro__ if inspect.isclass(item) else ()
    for name in {name for base in bases if is_ours(base) for name in vars(base) if name[0] != "_"}:
        if inspect.isroutine(method := getattr(item, name, None)) and callable(method):
            owners = [base for base in bases if name in vars(base)]
            texts = [getattr(base, name).__doc__ for base in owners if is_ours(base)]
            if any(texts) or all(map(is_ours, owners)):
                yield method, inspect.cleandoc(next(filter(None, texts), ""))


def is_ours(item):
    return item.__module__.partition(".")[0] == "flowopt"


def docstring(item):
    return inspect.cleandoc(item.__doc__ or "")


def section(text, *titles):
    """Return the indented text under these titles of a Google-style docstring."""
    return "".join(re.findall(rf"^(?:{'|'.join(titles)}):\n((?:    .*\n|\n)+)", text + "\n", re.M))


def undocumented(item, text):
    """Return the parameters that have no entry in the docstring, and `Returns` if it is missing."""
    is_enum = isinstance(item, enum.EnumType)
    names = item.__members__ if is_enum else inspect.signature(item).parameters
    entries = re.findall(r"^    \**(\w+):", section(text, "Args", "Attributes"), re.M)
    missing = [name for name in names if name[0] != "_" and name not in ("self", *entries)]
    return missing + ["Returns"] * (not inspect.isclass(item) and not section(text, "Returns"))


@pytest.mark.parametrize("path", PUBLIC)
def test_the_docstring_is_complete(path):
    item = PUBLIC[path]
    assert ">>> " in section(docstring(item), "Example", "Examples")
    assert undocumented(item, docstring(item)) == []
    for method, text in methods(item):
        assert undocumented(method, text) == [], method.__name__


@pytest.mark.slow
def test_the_examples_run(subtests):
    """They are one test, so that one process runs them all and compiles what they share once."""
    texts = {docstring(item): path for path, item in PUBLIC.items()}
    texts |= {
        text: method.__qualname__ for item in PUBLIC.values() for method, text in methods(item)
    }
    for text, name in texts.items():
        names = {"fo": fo, "jax": jax, "jnp": jnp, "np": np, "__name__": __name__}
        examples, report = doctest.DocTestParser().get_doctest(text, names, name, None, 0), []
        if examples.examples:
            with subtests.test(name):
                failed = (
                    doctest.DocTestRunner(verbose=False).run(examples, out=report.append).failed
                )
                plt.close("all")
                assert not failed, "".join(report)
