"""What a caller asks of a solve."""

import dataclasses
from typing import Any

import jax

from .._backend import Array
from .._flows.base import Flow
from .._model.problem import Problem, PyTree
from .._solution import Multipliers
from .._stepping.base import Stepper, Stepping, SteppingTraits, traits_of
from .._stepping.events import Event
from .plan import Context


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of `solve`.

    Attributes:
        warm: The point, the multipliers and the success of a warm start.
        times: Those at which the path is saved.
        capacity: The most steps that a record keeps.
        t0: The first time, unless that is zero.
        crossings: The most that are kept of each event.
    """

    problem: Problem
    x0: PyTree
    args: tuple[Any, ...]
    warm: tuple[PyTree, Multipliers, Array] | None
    flow: Flow
    stepping: Stepping
    tol: Array | float
    t1: Array | float | None
    times: Array | None
    max_steps: int = dataclasses.field(metadata={"static": True})
    capacity: int = dataclasses.field(metadata={"static": True})
    save_steps: bool = dataclasses.field(metadata={"static": True})
    keep_stages: bool = dataclasses.field(metadata={"static": True})
    # It is static so that no program that was made under another setting serves.
    context: Context = dataclasses.field(metadata={"static": True})
    t0: Array | float | None = None
    events: dict[str, Event] = dataclasses.field(default_factory=dict)
    crossings: int = dataclasses.field(default=0, metadata={"static": True})

    @property
    def records(self) -> bool:
        """Whether the run keeps its steps."""
        return self.save_steps or self.keep_stages

    @property
    def traits(self) -> SteppingTraits:
        return traits_of(self.stepping, self.flow)

    def stepper(self, size: int) -> Stepper[Any]:
        """Return the stepper for this many variables."""
        return self.stepping._stepper(self.flow, size, (self.problem, self.args))
