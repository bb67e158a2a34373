"""A jaxpr as machine code, to be called on NumPy's arrays."""

import functools
import queue
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._lanes.unroll import plain_dtype
from .._lanes.variants import built
from .._model.graph import KEPT_PROBLEMS
from .._tracing.jaxprs import opened, shape_of
from .function import Function
from .layout import Kind, first_slots
from .module import compile_module
from .runtime import Machine, Slots
from .translate import translated

# Beyond this many operations XLA compiles sooner.
_MOST_OPERATIONS = 400_000

_building = threading.RLock()


class Routine:
    """The last `carried` inputs are a state, which the outputs replace from one run to the next."""

    def __init__(self, jaxpr: Any, carried: int) -> None:
        kinds = [Kind(shape_of(v), plain_dtype(v)) for v in opened(jaxpr)[0].invars]
        with np.errstate(all="ignore"):
            self.function = Function(
                lambda graph, arrays: translated(graph, jaxpr, arrays),
                kinds,
                [None] * len(kinds),
                _MOST_OPERATIONS,
            )
        fixed, firsts = len(kinds) - carried, first_slots(kinds)
        self.function.take(range(firsts[-1]))
        compile_module(self.function)
        self.fixed, self.state = Slots(kinds[:fixed]), Slots(kinds[fixed:], firsts[fixed])
        self.outputs = Slots(self.function.outputs, firsts[-1])
        self._idle: queue.SimpleQueue[Machine] = queue.SimpleQueue()

    def __call__(self, *inputs: Any) -> list[np.ndarray]:
        try:
            machine = self._idle.get_nowait()
        except queue.Empty:
            machine = Machine(self.function)
        machine.write(self.fixed, inputs)
        with np.errstate(all="ignore"):
            machine.run()
        results = [np.array(view, order="C") for view in machine.read(self.outputs)]
        machine.release(self.outputs)
        self._idle.put(machine)
        return results


class Resident:
    """A routine's state, which stays in its memory between runs."""

    def __init__(self, routine: Routine, state: Sequence[Any]) -> None:
        self._routine, self._machine = routine, Machine(routine.function)
        self._machine.write(routine.state, state)

    def advance(self, *fixed: Any) -> list[np.ndarray]:
        """The new state, as views that hold until the next run and while this object lasts."""
        routine, machine = self._routine, self._machine
        machine.write(routine.fixed, fixed)
        machine.run()
        machine.move(routine.outputs, routine.state)
        return machine.read(routine.state)


def routine_for(jaxpr: Any, carried: int = 0) -> Routine | str:
    """The routine, or why the program does not suit one."""
    with _building:
        return _routine(jaxpr, carried)


@functools.lru_cache(KEPT_PROBLEMS)
def _routine(jaxpr: Any, carried: int) -> Routine | str:
    return built(Routine, jaxpr, carried)
