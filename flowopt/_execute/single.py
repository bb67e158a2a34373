"""A whole call for one instance in our own machine code, which is ready far sooner than XLA's."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax

from .._backend import Array
from .._model.graph import KEPT_PROBLEMS
from .._tracing.arguments import Key
from . import compiling
from .native import Code, compile_by_plan, has_own_backend
from .packing import pack, unpack
from .plan import Plan


def compile_whole(
    function: Callable[..., Any],
    plan: Plan,
    key: Key,
    dynamic: list[Any],
    is_optimised: bool = False,
) -> "NativeCall | None":
    """Compile a function of arguments that were `split`, or return `None` to leave it to others.

    Every branch is compiled, so that no later call pauses for one.
    """
    if not has_own_backend(plan):
        return None
    return compiling.build_once(_builder(function, plan, is_optimised), key, dynamic)


@functools.lru_cache(KEPT_PROBLEMS)
def _builder(
    function: Callable[..., Any], plan: Plan, is_optimised: bool
) -> Callable[..., "NativeCall | None"]:
    def build(*arguments: Any) -> NativeCall | None:
        program = compiling.Program(_call_packed, function, *arguments)
        if program.is_traced or (code := compile_by_plan(plan, program.jaxpr).code) is None:
            return None
        code.complete(is_optimised)
        return NativeCall(code, compiling.Program(function, *arguments).outputs)

    return build


@jax.tree_util.register_static
class NativeCall:
    """Calls machine code on the arrays of the arguments, and returns a pytree of JAX's arrays."""

    def __init__(self, code: Code, outputs: Any) -> None:
        self._code, self._own = code, threading.local()
        self._unpack = jax.jit(functools.partial(unpack, outputs))

    def __call__(self, *inputs: Any) -> Any:
        if not hasattr(self._own, "run"):
            self._own.run = self._code.bind([])
        return self._unpack(self._own.run(*inputs))


def _call_packed(function: Callable[..., Any], *arguments: Any) -> list[Array]:
    return pack(compiling.inline(function, *arguments))
