"""JAX's settings under which flowopt traces and builds its programs. They are thread-local."""

import functools
from collections.abc import Callable

import jax

from .._backend import Function, T

# The frames of a recursion 1,000 deep take about this many words.
_STACK_WORDS = 2**15


def call_with_build_settings(function: Callable[..., T], *arguments: object) -> T:
    """Call a function with full precision in products, and standard type promotion.

    GPUs would otherwise round the operands of float32 products to ten bits. The solver also mixes
    flags, counts and floats in ways that strict promotion refuses.
    """
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        return with_stack_room(function, *arguments)


def with_build_settings(function: Function) -> Function:
    """Wrap a function so that it runs under the settings of `call_with_build_settings`."""
    return functools.wraps(function)(lambda *a: call_with_build_settings(function, *a))  # type: ignore[return-value]


def with_stack_room(function: Callable[..., T], *arguments: object) -> T:
    """Call a function with plenty of room reserved on CPython's stack of frames.

    CPython maps and unmaps a block of its stack whenever a call crosses the end of the last
    one, which a deep trace does thousands of times. This function's `co_stacksize` is set
    very high below, so its frame gets a large block with room left for the calls under it.
    """
    return function(*arguments)


with_stack_room.__code__ = with_stack_room.__code__.replace(co_stacksize=_STACK_WORDS)
