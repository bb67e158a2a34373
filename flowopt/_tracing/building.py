"""Sparing CPython needless work while a program is built."""

import gc
from collections.abc import Callable
from typing import Any

from .._backend import T

# The frames of a recursion 1,000 deep take about this many words.
_STACK_WORDS = 2**15


def while_building(function: Callable[..., T], *arguments: Any) -> T:
    """The collector would scan a program's many small objects repeatedly, and find no garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return with_stack_room(function, *arguments)
    finally:
        if was_enabled:
            gc.enable()


def with_stack_room(function: Callable[..., T], *arguments: Any) -> T:
    """CPython maps and unmaps a block of its stack whenever a call crosses the end of the last one.

    A deep trace does that thousands of times. This frame claims to be huge, and so gets a block
    with as much room again behind it.
    """
    return function(*arguments)


with_stack_room.__code__ = with_stack_room.__code__.replace(co_stacksize=_STACK_WORDS)
