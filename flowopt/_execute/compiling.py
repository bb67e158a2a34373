"""Compiling a function of pytrees, with little work on each call."""

import functools
import os
import re
from collections.abc import Callable
from typing import Any, Literal

import jax
from jax.extend.core import get_opaque_trace_state

from .._backend import T
from .._checks import is_traced
from .._devices import on_cpu
from .._model.graph import KEPT_PROBLEMS
from .._tracing.arguments import Key, join, shapes, split
from .._tracing.building import with_build_settings
from .._tracing.constants import is_numeric
from .._tracing.jaxprs import CALLS, ELEMENTWISE, Equation, Jaxpr, equations, shape_of, size_of

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

Work = Literal["first call", "few steps", "one solve", "batch"]

# How hard LLVM optimises a kernel. Levels above 1 only make it slower to compile.
_LEVELS = {"first call": 1, "few steps": 0, "one solve": 1, "batch": 1}
# XLA's passes that take longer than they save, for each kind of work.
_HOISTING = ["while-loop-invariant-code-motion", "while-loop-constant-sinking"]
_SKIPPED = {
    "first call": [*_HOISTING, "simplify-while-loops"],
    "few steps": _HOISTING,
    "one solve": _HOISTING,
    "batch": [],
}

# Operations that XLA can emit inside one CPU kernel. Anything else is a call into its runtime.
_OTHER_INLINE = """
    bitcast_convert_type broadcast_in_dim concatenate cond cumsum custom_linear_solve
    custom_vmap_call device_put digamma dynamic_slice dynamic_update_slice gather iota lgamma
    nonbatchable pad polygamma polynomial reduce_and reduce_min reduce_or reduce_prod reduce_sum
    reshape rev scan select_if_vmap side_by_side slice split squeeze stack tile transpose unstack
    unvmap_any while
"""
_INLINE = ELEMENTWISE | CALLS | set(_OTHER_INLINE.split())
_LARGEST_CONTRACTION = 4096
_LONGEST_VECTOR = 2**15
_FACTORISATIONS = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"}


class _Programs:
    """The programs of one function, for one structure and shape of its arguments."""

    def __init__(self, function: Callable[..., Any], key: Key) -> None:
        def joined(dynamic: list[Any], *more: Any) -> Any:
            return function(*join(key, dynamic), *more)

        # JAX keeps a trace for each state of its settings, so ours are set outside `jit`.
        jitted = jax.jit(joined)
        self.ordinary, self.trace = with_build_settings(jitted), with_build_settings(jitted.trace)
        self.kernels: dict[Work, Any] = {}
        self.is_refused = False

    def kernel(self, work: Work) -> Any:
        """Return the function jitted as one native CPU function, with the options for `work`."""
        if work not in self.kernels:
            self.kernels[work] = jax.jit(
                self._as_one_kernel, compiler_options=_kernel_options(work)
            )
        return self.kernels[work]

    def _as_one_kernel(self, *arguments: Any) -> Any:
        """Trace the function with a hint that asks XLA to emit it as one native function.

        Return its result and a dummy value that carries the hint, or raise `_NotInline`.
        """
        if set_xla_metadata is None or is_traced(jax.make_jaxpr(self.ordinary)(*arguments).consts):
            raise _NotInline
        jaxpr = low_level_jaxpr(self.trace(*arguments))
        if jaxpr is None or not all(map(_is_inline, equations(jaxpr))):
            raise _NotInline
        result, touched = jax.jit(self._using_every_argument)(*arguments)
        # The attributes go to the operation that made the value, which is the whole call.
        return result, set_xla_metadata(touched, xla_cpu_small_call="true", inlineable="false")

    def _using_every_argument(self, *arguments: Any) -> tuple[Any, Any]:
        """Return the result, and a number that depends on every argument.

        XLA aborts the process if it finds that a kernel has no use for one of its arguments.
        """
        arrays = [leaf for leaf in jax.tree.leaves(arguments) if leaf.size and is_numeric(leaf)]
        firsts = [leaf[(0,) * leaf.ndim].real.astype("float32") for leaf in arrays]
        return self.ordinary(*arguments), sum(firsts[1:], firsts[0])


# Each program holds memory maps, of which a process may have only so many.
@functools.lru_cache(KEPT_PROBLEMS)
def _programs_of(function: Callable[..., Any], key: Key, _: Key) -> _Programs:
    return _Programs(function, key)


def call(function: Callable[..., Any], *arguments: Any, work: Work = "batch") -> Any:
    """Call a function that is compiled once for each structure and shape of the arguments."""
    key, dynamic = split(arguments)
    if is_eager() and not is_traced(dynamic):
        return call_split(function, key, dynamic, work=work)
    return inline(function, *arguments)


def call_split(
    function: Callable[..., Any], key: Key, dynamic: list[Any], *more: Any, work: Work
) -> Any:
    """Do the work of `call` eagerly, for arguments that were `split` and then `more` arrays.

    On a small problem XLA's CPU runtime spends longer dispatching each operation than computing it,
    so the whole program is made one native function where that is possible. The request for that
    is a hint which changes no result; if XLA turns it down, the ordinary program runs. The more
    `work` a call does, the longer its kernel is optimised.
    """
    compiled = _programs_of(function, key, shapes(dynamic))
    if not compiled.is_refused and on_cpu():
        try:
            return compiled.kernel(work)(dynamic, *more)[0]
        except (_NotInline, jax.errors.JaxRuntimeError):
            compiled.is_refused = True
    return compiled.ordinary(dynamic, *more)


def inline(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function as part of an outer program. It is traced only once."""
    key, dynamic = split(arguments)
    return _programs_of(function, key, shapes(dynamic)).ordinary(dynamic)


def build_once(build: Callable[..., T], key: Key, dynamic: list[Any], *more: Any) -> T:
    """Return `build(*join(key, dynamic), *more)`, cached as `jit` would cache its trace.

    `build` sees only tracers, and returns an object whose class is registered as static.
    """
    return _builder(build, key, shapes(dynamic))(dynamic, *more)


@functools.lru_cache(KEPT_PROBLEMS)
def _builder(build: Callable[..., T], key: Key, _: Key) -> Callable[..., T]:
    # `jit` knows when a setting or a dtype calls for a new trace.
    return jax.jit(lambda dynamic, *more: build(*join(key, dynamic), *more))


class Program:
    """The jaxpr and the output shapes of `function(*arguments)`, traced but not compiled."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        key, dynamic = split(arguments)
        programs = _programs_of(function, key, shapes(dynamic))
        self._jaxpr, self.outputs = jax.make_jaxpr(programs.ordinary, return_shape=True)(dynamic)
        self._trace = lambda: programs.trace(dynamic)

    @functools.cached_property
    def jaxpr(self) -> Jaxpr:
        """The jaxpr of the arrays from `split`. It is one object for as long as the trace holds."""
        return self._trace().jaxpr

    @property
    def captures_tracer(self) -> bool:
        """Whether it closes over a value that an outer transformation is tracing."""
        return is_traced(self._jaxpr.consts)

    @property
    def needs_whole_thread_pool(self) -> bool:
        """Whether it factors stacks of matrices, which can deadlock when run from two threads."""
        return any(
            equation.primitive.name in _FACTORISATIONS and len(shape_of(equation.invars[0])) > 2
            for equation in equations(self._jaxpr.jaxpr)
        )


class CapturedTracer(Exception):
    """A function closes over a value that an outer transformation is tracing."""


class _NotInline(Exception):
    """A program holds an operation that cannot be part of one kernel."""


def is_eager() -> bool:
    """Tell whether calls are compiled one by one: neither under `jit`, nor with it disabled."""
    # Outside all transformations nothing need be compiled to find out.
    if get_opaque_trace_state() == _TOP_LEVEL:
        return not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return isinstance(result := _nothing(), jax.Array) and not isinstance(result, jax.core.Tracer)


_nothing = jax.jit(lambda: False)
with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


def low_level_jaxpr(traced: jax.stages.Traced) -> Jaxpr | None:
    """Return the jaxpr that spells out composite operations such as `einsum`, if JAX shows it."""
    return traced.lojax.jaxpr if hasattr(traced, "lojax") else None


def _kernel_options(work: Work) -> dict[str, Any]:
    """Return XLA's options for a kernel, leaving room for those in the user's `XLA_FLAGS`."""
    flags = os.environ.get("XLA_FLAGS", "")
    skipped = ["tree_reduction_rewriter", *_SKIPPED[work]]
    skipped += re.findall(r"--xla_disable_hlo_passes=(\S+)", flags)
    options: dict[str, Any] = {
        # One kernel cannot call XLA's libraries.
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_disable_hlo_passes": ",".join(skipped),
    }
    if "xla_backend_optimization_level" not in flags:
        options["xla_backend_optimization_level"] = _LEVELS[work]
    return options


def _is_inline(equation: Equation) -> bool:
    """Tell whether XLA can emit an operation inside one kernel, and should."""
    name = equation.primitive.name
    if name == "dot_general":
        # A library multiplies large matrices much faster than inline loops do.
        return max(size_of(v) for v in equation.invars) <= _LARGEST_CONTRACTION
    if name == "reduce_max":
        # Each step has these, over all the variables. Long ones deserve several cores.
        return size_of(equation.invars[0]) <= _LONGEST_VECTOR
    if name in ("scatter", "scatter-add"):
        # At a single index it is the update of a slice.
        return len(shape_of(equation.invars[1])) == 1
    return name in _INLINE
