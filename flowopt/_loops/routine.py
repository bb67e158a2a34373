"""A jaxpr as machine code, to be called on NumPy's arrays."""

import functools
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._devices import on_cpu
from .._lanes.native import processor
from .._lanes.records import aligned
from .._lanes.unroll import plain_dtype
from .._lanes.variants import built
from .._model.graph import KEPT_PROBLEMS
from .._tracing.building import building
from .._tracing.jaxprs import opened, shape_of
from .function import Function
from .layout import Kind, first_slots
from .module import compile_module
from .runtime import Machine, Slots
from .translate import translated

# Beyond this many operations XLA compiles sooner.
_MOST_OPERATIONS = 400_000
_MOST_KEPT_BYTES = 2**27
# A batch is shared among threads in pieces of at most this many instances.
_LONGEST_PIECE = 256

_building = threading.RLock()


class Routine:
    """The last `carried` inputs are a state, which the outputs replace from one run to the next."""

    def __init__(self, jaxpr: Any, carried: int) -> None:
        processor()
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
        machine = self.borrowed()
        machine.write(self.fixed, inputs)
        with np.errstate(all="ignore"):
            machine.run()
        return self.returned(machine, self.outputs)

    def borrowed(self) -> Machine:
        try:
            return self._idle.get_nowait()
        except queue.Empty:
            return Machine(self.function)

    def returned(self, machine: Machine, slots: Slots) -> list[np.ndarray]:
        """The arrays that a machine holds. If it is small it serves again, with its memory warm."""
        if machine.bytes > _MOST_KEPT_BYTES:
            return machine.read(slots)
        results = [np.array(view, order="C") for view in machine.read(slots)]
        machine.release(slots)
        self._idle.put(machine)
        return results


class InTurn:
    """Runs instances one after another, and is used as a `Kernel` with one lane is."""

    lanes, cached_instances = 1, _LONGEST_PIECE

    def __init__(self, routine: Routine, vary: Sequence[bool]) -> None:
        self._routine, self._vary = routine, vary

    def blank_outputs(self, count: int) -> list[np.ndarray]:
        return [aligned((count, *shape), dtype) for shape, dtype in self._routine.outputs.kinds]

    def run(
        self, inputs: Sequence[Any], outputs: Sequence[np.ndarray], rows: Any, is_patient: bool
    ) -> np.ndarray:
        for row in range(len(outputs[0]))[rows]:
            own = [v[row] if varies else v for v, varies in zip(inputs, self._vary, strict=True)]
            for output, result in zip(outputs, self._one(*own), strict=True):
                output[row] = result
        return np.arange(0)

    def for_one(self, shared: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
        return lambda *inputs: self._one(*shared, *inputs)

    def _one(self, *inputs: Any) -> list[np.ndarray]:
        return self._routine(*inputs)

    def complete(self, is_optimised: bool = False) -> None:
        """A routine is compiled whole."""


class Resident:
    """A routine's state, which stays in its memory between runs."""

    def __init__(self, routine: Routine, state: Sequence[Any]) -> None:
        self._routine, self._machine = routine, routine.borrowed()
        self._machine.write(routine.state, state)

    def advance(self, *fixed: Any) -> list[np.ndarray]:
        """The new state, as views that hold until the next run."""
        routine, machine = self._routine, self._machine
        machine.write(routine.fixed, fixed)
        machine.run()
        machine.move(routine.outputs, routine.state)
        return machine.read(routine.state)

    def finish(self) -> list[np.ndarray]:
        """The state, for good."""
        return [array[()] for array in self._routine.returned(self._machine, self._routine.state)]


def routine_for(jaxpr: Any, carried: int = 0) -> Routine | str:
    """The routine, or why the program does not suit one."""
    with _building:
        return _routine(jaxpr, carried)


def self_contained(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any] | None:
    """A function of pytrees like these, unless it would leave operations to NumPy."""
    if not on_cpu():
        return None
    jaxpr, shapes = jax.make_jaxpr(building(function), return_shape=True)(*arguments)
    if isinstance(routine := routine_for(jaxpr), str) or routine.function.calls_python:
        return None
    structure = jax.tree.structure(shapes)
    return lambda *arguments: jax.tree.unflatten(structure, routine(*jax.tree.leaves(arguments)))


@functools.lru_cache(KEPT_PROBLEMS)
def _routine(jaxpr: Any, carried: int) -> Routine | str:
    return built(Routine, jaxpr, carried)
