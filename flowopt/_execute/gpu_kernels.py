"""Compiling a batch's program for a GPU's threads, or telling the user why it cannot be."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from .._compiler import (
    GpuTarget,
    ThreadKernel,
    Unsupported,
    compile_jaxpr,
    require_working_launch,
    shared_infinities,
)
from .._tracing.jaxprs import Jaxpr
from .plan import Backend, Context, Plan
from .planner import SWITCHED_OFF

_told: set[str] = set()


def compile_for_threads(
    plan: Plan,
    context: Context,
    devices: Sequence[Any],
    trace: Callable[[], Jaxpr],
    vary: tuple[bool, ...],
    inputs: Sequence[Any] = (),
) -> tuple[ThreadKernel | None, Plan]:
    """Return a kernel, or else the rest of the plan. Raise `Unsupported` if there is no rest.

    Args:
        plan: The plan of the batch.
        context: That of the call.
        devices: Those on which a trial kernel must work first. There are none if the program is
            only being compiled.
        trace: Gives the program of one instance.
        vary: Which of its inputs have an axis over the instances.
        inputs: Those of the batch, if known. The kernel leaves out their infinite bounds.
    """
    if plan.backends[0] is Backend.THREADS:
        target, infinities = plan.target or GpuTarget(), shared_infinities(inputs, vary)
        assert isinstance(target, GpuTarget)
        try:
            for device in devices:
                require_working_launch(target, device)
            kernel = compile_jaxpr(ThreadKernel, trace(), target, vary, infinities=infinities)
            for device in devices if kernel.program.tables else ():
                require_working_launch(target, device, has_table=True)
            return kernel, plan
        except Unsupported as reason:
            plan = without_threads(plan, reason)
    elif context.on_cuda and context.requested is None and plan.reason != SWITCHED_OFF:
        _tell_once(plan.reason)
    return None, plan


def without_threads(plan: Plan, obstacle: Unsupported) -> Plan:
    """Return the rest of a plan, and tell the user why. Raise `obstacle` if there is no rest."""
    if len(plan.backends) == 1:
        raise obstacle
    _tell_once(str(obstacle))
    return dataclasses.replace(plan, backends=plan.backends[1:], reason=str(obstacle))


def _tell_once(reason: str) -> None:
    """Warn that a batch on the GPU falls back to `vmap`, once for each reason."""
    if reason not in _told:
        _told.add(reason)
        slower = "A batch on the GPU runs by `vmap`, and not in one kernel"
        warnings.warn(f"{slower}, because {reason}.", stacklevel=2)
