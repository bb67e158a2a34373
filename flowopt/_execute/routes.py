"""Which compiler runs a traced program. The architecture page has the table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._lanes.kernel import Kernel
from .._lanes.variants import built, kernel_or_reason
from .._lanes.wide import Wide
from .._linalg.dense import SMALL_SIZE
from .._loops.routine import InTurn, routine_for
from .request import Request

# No problem of more variables is short enough for lanes.
_MOST_IN_LANES = 150


class Demand(NamedTuple):
    """What a route depends on, besides the program's operations.

    Attributes:
        records: Whether a run keeps its steps, for which a lane has no room.
        may_loop: Whether the program is the default solver's or a derivative's. The other flows'
            matrices are dense, and XLA does better with those.
        is_jitted: Whether it is part of a program of the user's.
    """

    variables: int
    records: bool = False
    may_loop: bool = True
    is_jitted: bool = False


def demand_of(request: Request, variables: int, is_jitted: bool = False) -> Demand:
    return Demand(variables, request.records, request.stepping._is_portable, is_jitted)


def has_code(demand: Demand) -> bool:
    """Whether a single run might take any route but XLA's, and so is worth tracing for that."""
    return demand.may_loop or not demand.records and demand.variables <= SMALL_SIZE


class Route(NamedTuple):
    """The machine code, or `None` for XLA's, and what kept the program out of lanes."""

    code: Kernel | InTurn | None
    obstacle: str = ""


def route_for(
    jaxpr: Any, demand: Demand, vary: tuple[bool, ...] | None = None, inputs: Sequence[Any] = ()
) -> Route:
    """Lanes, or else loops, or else XLA. Without `vary` there is a single instance."""
    is_single, most = vary is None, SMALL_SIZE if vary is None else _MOST_IN_LANES
    # A callback would keep the user's program from being cached, and XLA does well with so little.
    if is_single and demand.is_jitted and demand.variables <= most:
        return Route(None, "it is part of a larger program")
    vary = (True,) * len(jaxpr.in_avals) if vary is None else vary
    if demand.records or demand.variables > most:
        found: Kernel | str = (
            "it keeps its steps" if demand.records else f"it has over {most} variables"
        )
    else:
        found = kernel_or_reason(jaxpr, vary, inputs, is_single)
    if isinstance(found, Kernel):
        return Route(found)
    # XLA's chunks shorten their records as they go, where ours would hold all at full length.
    routine = routine_for(jaxpr) if demand.may_loop and (is_single or not demand.records) else found
    return Route(None if isinstance(routine, str) else InTurn(routine, vary), found)


def wide_for(jaxpr: Any, demand: Demand, vary: tuple[bool, ...]) -> Wide | None:
    """The program for a batch on an accelerator, or `None` for `vmap`."""
    suits = demand.may_loop and not demand.records and demand.variables <= SMALL_SIZE
    found = built(Wide, jaxpr, vary) if suits else None
    return found if isinstance(found, Wide) else None
