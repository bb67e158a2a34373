"""A single run in our own machine code, which is ready far sooner than XLA's program."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._devices import on_cpu
from .._lanes.kernel import Kernel
from .._lanes.variants import kernel_for
from .._loops.routine import InTurn
from .._model.graph import KEPT_PROBLEMS
from .._tracing.arguments import Key
from . import compiling
from .packing import pack, unpack
from .routes import Demand, route_for


def single_kernel(program: compiling.Program, shared: int = 0) -> Kernel | None:
    """`None` if it does not suit. The first `shared` arrays stay the same from call to call."""
    if not on_cpu() or program.is_traced:
        return None
    vary = tuple(k >= shared for k in range(len(program.jaxpr.in_avals)))
    return kernel_for(program.jaxpr, vary, is_single=True)


def call_split(
    function: Callable[..., Any], key: Key, dynamic: list[Any], *more: Any, work: compiling.Work
) -> Any:
    """`compiling.call_split`, in a lane if that suits."""
    if lane := lane_for(function, Demand(0, may_loop=False), key, dynamic, *more):
        return lane(*dynamic, *more)
    return compiling.call_split(function, key, dynamic, *more, work=work)


def lane_for(
    function: Callable[..., Any],
    demand: Demand,
    key: Key,
    dynamic: list[Any],
    *more: Any,
    is_optimised: bool = False,
) -> "Lane | None":
    """It is complete, so that no later run pauses to compile a branch."""
    return compiling.kept(_builder(function, demand, is_optimised), key, dynamic, *more)


@functools.lru_cache(KEPT_PROBLEMS)
def _builder(
    function: Callable[..., Any], demand: Demand, is_optimised: bool
) -> Callable[..., "Lane | None"]:
    def build(*arguments: Any) -> Lane | None:
        if not on_cpu():
            return None
        program = compiling.Program(_packed, function, *arguments)
        if program.is_traced or (code := route_for(program.jaxpr, demand).code) is None:
            return None
        code.complete(is_optimised)
        return Lane(code, compiling.Program(function, *arguments).outputs)

    return build


@jax.tree_util.register_static
class Lane:
    def __init__(self, kernel: Kernel | InTurn, outputs: Any) -> None:
        self._kernel, self._own = kernel, threading.local()
        self._unpack = jax.jit(functools.partial(unpack, outputs))

    def __call__(self, *inputs: Any) -> Any:
        if not hasattr(self._own, "run"):
            self._own.run = self._kernel.for_one([])
        return self._unpack(self._own.run(*inputs))


def _packed(function: Callable[..., Any], *arguments: Any) -> list[np.ndarray]:
    return pack(compiling.inline(function, *arguments))
