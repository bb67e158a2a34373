"""A whole call for one instance in our own machine code, which is ready far sooner than XLA's."""

import threading
from collections.abc import Callable
from typing import Any

from .._backend import Array
from .._cache import Compiled, Entry, entry_for
from .._model.layout import Layout, PyTree
from .._stepping.recorder import join_tables, split_tables
from .._tracing.arguments import Key, join
from .._tracing.quick import quick_jit
from . import compiling
from .native import Code, compile_by_plan, has_own_backend
from .packing import pack, unpack
from .plan import Plan
from .request import Request

# Up to this many numbers in a result, code that XLA has not optimised copies them soon enough.
_FEW_NUMBERS = 10_000


class NativeCall:
    """Calls machine code on the arrays of the arguments, and returns a pytree of JAX's arrays.

    The tables of its records are NumPy's, and hold only until the thread's next call.
    """

    def __init__(self, code: Code, outputs: PyTree) -> None:
        self._code, self._own = code, threading.local()
        outputs = split_tables(outputs)[0]
        size = Layout.of(outputs).size
        self._unpack = quick_jit(
            lambda packed: unpack(outputs, packed), size * (size > _FEW_NUMBERS)
        )

    def __call__(self, *inputs: Any) -> Any:
        if not hasattr(self._own, "run"):
            self._own.run = self._code.bind([])
        floats, others, *tables = self._own.run(*inputs)
        return join_tables(self._unpack([floats, others]), tables)


def compile_whole(
    function: Callable[..., Any],
    plan: Plan,
    key: Key,
    dynamic: list[Any],
    is_optimised: bool = False,
) -> NativeCall | None:
    """Compile a function of a request that was `split`, or return `None` to leave it to others.

    Every branch is compiled, so that no later call pauses for one.
    """
    if not has_own_backend(plan):
        return None
    entry = whole_entry(function, plan, key, dynamic)
    if plan not in entry.derived:
        (request,) = join(key, dynamic)
        compiled = entry.load(request, plan.target) or _compile(
            entry, function, plan, request, is_optimised
        )
        # Plans that differ only in what they fall back on share one call.
        if compiled is not None and compiled.code not in entry.derived:
            entry.derived[compiled.code] = NativeCall(*compiled)
        entry.derived[plan] = compiled and entry.derived[compiled.code]
    return entry.derived[plan]


def whole_entry(function: Callable[..., Any], plan: Plan, key: Key, dynamic: list[Any]) -> Entry:
    """Return the entry in the cache on disk that `compile_whole` uses."""
    return entry_for(key, dynamic, (function, plan.backends[0]))


def _compile(
    entry: Entry,
    function: Callable[..., Any],
    plan: Plan,
    request: Request,
    is_optimised: bool,
) -> Compiled | None:
    """Trace and compile a function, and save its code in the entry."""
    with entry.tracing(request):
        if (program := compiling.Program(_call_packed, function, request)).captures_tracer:
            return None
        jaxpr, outputs = program.jaxpr, compiling.Program(function, request).outputs
    if (code := compile_by_plan(plan, jaxpr).code) is not None:
        code.compile_all(is_optimised)
    entry.save(compiled := None if code is None else Compiled(code, outputs), plan.target)
    return compiled


def _call_packed(function: Callable[..., Any], *arguments: Any) -> list[Array]:
    rest, tables = split_tables(compiling.inline(function, *arguments))
    return [*pack(rest), *tables]
