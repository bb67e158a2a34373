"""A jaxpr as machine code, to be called on NumPy's arrays."""

import queue
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._tracing.jaxprs import Jaxpr, shape_of, unwrap_jaxpr
from ..buffers import aligned_array
from ..frontend.translator import plain_dtype
from ..target import Target
from .layout import ArrayType, first_slots
from .linking import LoadedModule, ModuleImage
from .module import compile_module
from .runtime import Machine, Slots, Stopped
from .translate import build_function

# Beyond this many operations XLA compiles sooner.
_MOST_OPERATIONS = 400_000
_MOST_KEPT_BYTES = 2**27


class Interface(NamedTuple):
    """What a routine takes and gives, and the memory in which it runs.

    Attributes:
        largest_bytes: The size of the largest array that it allocates.
    """

    inputs: list[ArrayType]
    vary: Sequence[bool]
    carried: int
    outputs: list[ArrayType]
    frame_bytes: int
    largest_bytes: int
    calls_python: bool
    target: Target


class RoutineImage(NamedTuple):
    """All that running a routine needs. It holds no address, so another process can load it."""

    interface: Interface
    modules: list[ModuleImage]


class Routine:
    """Machine code that runs one instance at a time. It has the methods of a `Kernel`.

    Args:
        vary: Which inputs of a batch have a first axis over the instances.
        carried: How many of the last inputs are the state of a `Resident`.
    """

    # A batch is shared among threads in chunks of at most this many instances.
    lanes, chunk = 1, 256
    # It is compiled whole, so its image never changes.
    revision = 0

    def __init__(
        self, jaxpr: Jaxpr, target: Target, vary: Sequence[bool] = (), carried: int = 0
    ) -> None:
        types = [ArrayType(shape_of(v), plain_dtype(v)) for v in unwrap_jaxpr(jaxpr)[0].invars]
        self.function = build_function(
            lambda inside, arrays: inside.translate(jaxpr, arrays),
            types,
            [None] * len(types),
            target,
            _MOST_OPERATIONS,
        )
        self.function.take(range(first_slots(types)[-1]))
        module, function = compile_module(self.function, target), self.function
        needs = function.frame_bytes, function.largest_bytes, function.calls_python
        self._load(Interface(types, vary, carried, function.outputs, *needs, target), module)

    @classmethod
    def from_image(cls, image: RoutineImage) -> "Routine":
        """Return the routine of which `image` gave this description. It has no `function`."""
        routine = cls.__new__(cls)
        routine._load(image.interface, LoadedModule.from_images(image.modules))
        return routine

    def image(self) -> RoutineImage:
        return RoutineImage(self._interface, self._module.images())

    def _load(self, interface: Interface, module: LoadedModule) -> None:
        """Make the routine ready to run, whether its code is fresh or was stored."""
        types, firsts = interface.inputs, first_slots(interface.inputs)
        fixed = len(types) - interface.carried
        self.fixed, self.state = Slots(types[:fixed]), Slots(types[fixed:], firsts[fixed])
        self.outputs = Slots(interface.outputs, firsts[-1])
        self._interface, self._module, self._vary = interface, module, interface.vary
        self._idle = queue.SimpleQueue[Machine]()

    @property
    def calls_python(self) -> bool:
        """Whether it leaves some primitives to NumPy, or holds a callback."""
        return self._interface.calls_python

    def __call__(
        self, *inputs: ArrayLike, should_stop: Callable[[], bool] = bool
    ) -> list[np.ndarray]:
        """Return the outputs for one instance. Raise `Stopped` if `should_stop` says so."""
        machine = self.borrow_machine()
        machine.write(self.fixed, inputs)
        with np.errstate(all="ignore"):
            machine.run(should_stop)
        return self.return_machine(machine, self.outputs)

    def empty_outputs(self, count: int) -> list[np.ndarray]:
        """Return uninitialised outputs for `count` instances."""
        return [aligned_array((count, *shape), dtype) for shape, dtype in self.outputs.types]

    def run(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[np.ndarray],
        rows: slice | np.ndarray,
        defers: bool = False,
        should_stop: Callable[[], bool] = bool,
    ) -> np.ndarray:
        """Run the instances at `rows` one by one, and write their results into `outputs`.

        Return the positions within `rows` of those left unfinished because of `should_stop`.
        `defers` is ignored, and is there only to match `Kernel.run`.
        """
        chosen = range(len(outputs[0]))[rows] if isinstance(rows, slice) else rows
        for position, row in enumerate(chosen):
            own = [v[row] if varies else v for v, varies in zip(inputs, self._vary, strict=True)]
            try:
                results = self(*own, should_stop=should_stop)
            except Stopped:
                return np.arange(position, len(chosen))
            for output, result in zip(outputs, results, strict=True):
                output[row] = result
        return np.arange(0)

    def bind(self, shared: Sequence[ArrayLike]) -> Callable[..., list[np.ndarray]]:
        """Return a function that runs one instance, with its first inputs fixed to `shared`."""
        return lambda *inputs: self(*shared, *inputs)

    def compile_all(self, is_optimised: bool = False) -> None:
        """Do nothing, since a routine is compiled whole."""

    def borrow_machine(self) -> Machine:
        """Return an idle machine, or a new one if there is none."""
        try:
            return self._idle.get_nowait()
        except queue.Empty:
            own = self._interface
            return Machine(self._module.address, own.frame_bytes, own.largest_bytes, own.target)

    def return_machine(self, machine: Machine, slots: Slots) -> list[np.ndarray]:
        """Give back a borrowed machine, and return the arrays that it holds in these slots.

        A small machine is kept for reuse, so the arrays are copied out of it. A large one is
        not kept, and the arrays are views of its memory.
        """
        if machine.bytes > _MOST_KEPT_BYTES:
            return machine.read(slots)
        results = [np.array(view, order="C") for view in machine.read(slots)]
        machine.release(slots)
        self._idle.put(machine)
        return results


class Resident:
    """The state of a routine that is run repeatedly, kept in one machine between runs.

    The outputs of each run become the last inputs of the next, without a copy.
    """

    def __init__(self, routine: Routine, state: Sequence[ArrayLike]) -> None:
        self._routine, self._machine = routine, routine.borrow_machine()
        self._machine.write(routine.state, state)

    def advance(self, *fixed: ArrayLike) -> list[np.ndarray]:
        """Run the routine, and return the new state as views that hold until the next run."""
        routine, machine = self._routine, self._machine
        machine.write(routine.fixed, fixed)
        machine.run()
        machine.move(routine.outputs, routine.state)
        return machine.read(routine.state)

    def finish(self) -> list[np.ndarray]:
        """Return the final state, and give the machine back. No further run may follow."""
        routine = self._routine
        return [array[()] for array in routine.return_machine(self._machine, routine.state)]
