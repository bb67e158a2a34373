"""Compiling a program as its plan says, with flowopt's own compiler, and running a batch of it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._compiler import (
    Kernel,
    Routine,
    Unsupported,
    compile_jaxpr,
    host_target,
    shared_infinities,
)
from .._devices import cores
from .._tracing.arguments import split
from .._tracing.building import with_build_settings
from .._tracing.constants import is_numeric
from .._tracing.jaxprs import Jaxpr
from .cores import share_out
from .plan import Backend, Plan
from .watch import Monitor

Code = Kernel | Routine

# A chunk of a batch is at least this many groups of lanes, which repay Python's part in it.
_LEAST_GROUPS = 8
_OWN = Backend.LANES, Backend.LOOPS


class Compilation(NamedTuple):
    """The result of trying a plan's back ends on a program.

    Attributes:
        backend: The first one that accepted the program.
        code: The machine code, or `None` unless flowopt's own compiler made it.
        reason: Why no faster back end was used.
    """

    backend: Backend
    code: Code | None
    reason: str


def has_own_backend(plan: Plan) -> bool:
    """Tell whether the plan's first choice is our compiler for CPUs, in lanes or loops."""
    return plan.backends[0] in _OWN


def compile_by_plan(
    plan: Plan,
    jaxpr: Jaxpr,
    vary: tuple[bool, ...] | None = None,
    inputs: Sequence[Any] = (),
    shared: int = 0,
    carried: int = 0,
) -> Compilation:
    """Try the plan's back ends in turn. Raise `Unsupported` if none can take the program.

    Args:
        plan: It lists the back ends.
        jaxpr: The program of one instance.
        vary: Which inputs of a batch have an axis over the instances, or `None` for one instance.
        inputs: Those of the batch, if known. A kernel leaves out their infinite bounds.
        shared: How many of the first inputs of one instance stay the same from call to call.
        carried: How many of the last inputs are a state that the outputs replace.
    """
    is_single, reasons = vary is None, []
    vary = tuple(k >= shared for k in range(len(jaxpr.in_avals))) if vary is None else vary
    for backend in plan.backends:
        code: Code | None = None
        try:
            if backend is Backend.LANES:
                target, infinities = plan.target or host_target(), shared_infinities(inputs, vary)
                code = compile_jaxpr(Kernel, jaxpr, target, vary, is_single, infinities=infinities)
            elif backend is Backend.LOOPS:
                code = compile_jaxpr(Routine, jaxpr, plan.target or host_target(), vary, carried)
        except Unsupported as reason:
            reasons.append(str(reason))
            continue
        return Compilation(backend, code, reasons[0] if reasons else plan.reason)
    raise Unsupported(reasons[0])


@dataclasses.dataclass(frozen=True)
class FunctionsInLoops:
    """Compiles the user's functions for the host. That is two or three times sooner than XLA."""

    plan: Plan

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Callable[..., Any] | None:
        """Compile a function for arguments of these shapes, and return the compiled function.

        Return `None` if it cannot be compiled to loops, or if they would call back to NumPy.
        """
        jaxpr, shapes = jax.make_jaxpr(with_build_settings(function), return_shape=True)(*arguments)
        routine = compile_by_plan(self.plan, jaxpr).code
        if not isinstance(routine, Routine) or routine.calls_python:
            return None
        structure = jax.tree.structure(shapes)
        return lambda *given: jax.tree.unflatten(structure, routine(*jax.tree.leaves(given)))


def run_batch(
    code: Code,
    inputs: Sequence[np.ndarray],
    outputs: Sequence[np.ndarray],
    watch: Monitor | None = None,
    chunk: int | None = None,
    report: Callable[[int], Any] = lambda count: None,
) -> np.ndarray:
    """Fill the outputs on all the cores, and return the rows for which the time ran out.

    The instances that would hold up their neighbours are put aside, and run together at the end.
    """
    watch = watch or Monitor()

    def run(rows: slice | np.ndarray, defers: bool) -> np.ndarray:
        return code.run(inputs, outputs, rows, defers, watch.has_expired)

    return run_chunks(run, len(outputs[0]), code.lanes, chunk or code.chunk, watch, report)


def run_chunks(
    run_rows: Callable[[slice | np.ndarray, bool], np.ndarray],
    size: int,
    lanes: int,
    chunk: int,
    watch: Monitor,
    report: Callable[[int], Any],
) -> np.ndarray:
    """Do the work of `run_batch` by a function of the `rows` and `defers` of `Kernel.run`."""
    is_done = np.zeros(size, bool)

    def run(rows: slice | np.ndarray, defers: bool) -> int:
        unfinished = run_rows(rows, defers)
        is_done[rows] = True
        is_done[rows.start + unfinished if isinstance(rows, slice) else rows[unfinished]] = False
        return int(np.count_nonzero(is_done[rows]))

    lengths = min(_LEAST_GROUPS * lanes, chunk), chunk
    share_out(lambda rows: run(rows, True), size, lengths, cores(), report, watch)
    if len(late := np.flatnonzero(~is_done)):
        lengths = lanes, chunk
        share_out(lambda rows: run(late[rows], False), len(late), lengths, cores(), report, watch)
    return late[~is_done[late]]


def host_arrays(tree: Any) -> list[Any]:
    """List the inputs that a pytree gives to a program, as NumPy's arrays."""
    return [np.asarray(leaf) if is_numeric(leaf) else leaf for leaf in split(tree)[1]]
