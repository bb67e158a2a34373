"""A single small run as a kernel from `_lanes`, which is ready far sooner than XLA's program."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._lanes.kernel import Kernel
from .._lanes.variants import kernel_for
from .._model.graph import KEPT_PROBLEMS
from .._tracing.arguments import Key, join, shapes
from . import compiling
from .packing import pack, unpack


def single_kernel(program: compiling.Program, shared: int = 0) -> Kernel | None:
    """`None` if it does not suit. The first `shared` arrays stay the same from call to call."""
    if jax.default_backend() != "cpu" or program.is_traced:
        return None
    vary = tuple(k >= shared for k in range(len(program.jaxpr.in_avals)))
    return kernel_for(program.jaxpr, vary, is_single=True)


def call_split(
    function: Callable[..., Any], key: Key, dynamic: list[Any], *more: Any, work: compiling.Work
) -> Any:
    """`compiling.call_split`, in a lane if that suits."""
    lane = _tracer(function, key, shapes(dynamic))(dynamic, *more)
    if lane.kernel is None:
        return compiling.call_split(function, key, dynamic, *more, work=work)
    return lane.run(*dynamic, *more)


@jax.tree_util.register_static
class _Lane:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.kernel = single_kernel(compiling.Program(_packed, function, *arguments))
        if self.kernel is not None:
            self.kernel.complete()
        outputs = compiling.Program(function, *arguments).outputs
        self._unpack = jax.jit(functools.partial(unpack, outputs))
        self._own = threading.local()

    def run(self, *inputs: Any) -> Any:
        assert self.kernel is not None
        if not hasattr(self._own, "run"):
            self._own.run = self.kernel.for_one([])
        return self._unpack(self._own.run(*inputs))


def _packed(function: Callable[..., Any], *arguments: Any) -> list[np.ndarray]:
    return pack(compiling.inline(function, *arguments))


@functools.lru_cache(KEPT_PROBLEMS)
def _tracer(function: Callable[..., Any], key: Key, _: Key) -> Callable[..., _Lane]:
    """Its result is static, and `jit` knows when a setting or a dtype calls for a new one."""
    return jax.jit(lambda dynamic, *more: _Lane(function, (*join(key, dynamic), *more)))
