"""A jaxpr, compiled to run on many instances at once."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._tracing.jaxprs import Jaxpr
from ..buffers import BYTE, aligned_array, scratch_array
from ..cache import Infinities
from ..frontend.unroll import scalar_program
from ..ir import Unsupported
from ..llvm.engine import Engine, compile_text
from ..llvm.instructions import Module
from ..schedule import Piece
from ..slots import allocate_slots
from ..target import Target
from .bulk import compiles_sooner_unrolled
from .driver import FUEL, HEADER_BYTES, DriverWriter, GroupLayout, Word, active_word
from .pieces import SLOT_BYTES, PieceWriter
from .records import fill_field, place_in_field, read_field, record_type

_RUN = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 5)
# Beyond this many operations XLA compiles far sooner.
_MOST_OPERATIONS = 500_000
# LLVM's level 0 compiles three times sooner than 1, but allocates registers poorly. A single run
# of few steps hardly notices. Level 2 gains nothing on code that is already simple.
_LEVEL, _LEVEL_FOR_ONE = 1, 0
_CACHE_BYTES = 2**20
# Groups are not interleaved if their frames would take so much that the code left the cache.
_INTERLEAVED_BYTES = _CACHE_BYTES // 2


class Kernel:
    """Machine code that runs one instance in each vector lane.

    A branch is compiled only when some instance takes it, so a rare one costs nothing until then.

    Args:
        vary: Which inputs have a first axis over the instances.
        is_single: Whether it is for one instance, which then has one lane and compiles sooner.
        infinities: Entries of the shared inputs that are infinite in every run.

    Attributes:
        lanes: The number of instances in one group.
        chunk: The number of instances whose inputs and outputs stay in the cache.
    """

    def __init__(
        self,
        jaxpr: Jaxpr,
        target: Target,
        vary: Sequence[bool],
        is_single: bool = False,
        infinities: Infinities = (),
    ) -> None:
        if is_single and not compiles_sooner_unrolled(jaxpr):
            raise Unsupported("its arrays are too large")
        self.program = scalar_program(jaxpr, _MOST_OPERATIONS, infinities, not is_single)
        self._target, self._vary, self._outputs = target, vary, jaxpr.out_avals
        self._itemsize = max(
            (aval.dtype.itemsize for aval in self._outputs if aval.dtype.kind == "f"), default=8
        )
        self.lanes = 1 if is_single else target.lanes(self._itemsize)
        self._place_variables(jaxpr)
        self.chunk = max(_CACHE_BYTES // self._record.itemsize, 1) * self.lanes

        frame_bytes = allocate_slots(self.program.parts) * self.lanes * SLOT_BYTES
        fits = not is_single and target.interleave * frame_bytes <= _INTERLEAVED_BYTES
        self._layout = GroupLayout(
            target.interleave if fits else 1, frame_bytes, self._record.itemsize
        )
        driver = DriverWriter(Module(), target, self.lanes, self._itemsize)
        driver.write_driver(self.program.parts, self._layout)
        self._level, self._lock = _LEVEL_FOR_ONE if is_single else _LEVEL, threading.Lock()
        self._pieces_by_region, self._engines = driver.pieces, list[Engine]()
        self._run = _RUN(self._load(driver.module).get_function_address("run"))
        self._addresses = (ctypes.c_void_p * len(self.program.pieces))()

    def empty_outputs(self, count: int) -> list[np.ndarray]:
        """Return uninitialised outputs for `count` instances."""
        return [aligned_array((count, *aval.shape), aval.dtype) for aval in self._outputs]

    def run(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[np.ndarray],
        rows: slice | np.ndarray,
        defers: bool = False,
        should_stop: Callable[[], bool] = bool,
    ) -> np.ndarray:
        """Fill these rows of the outputs, and return the positions of those that are unfinished.

        Args:
            inputs: Those of the whole batch.
            outputs: Those of the whole batch.
            rows: The instances to run.
            defers: Whether to leave unfinished the few instances that hold up the others.
            should_stop: A function that is asked every few milliseconds whether to give up.
        """
        count = len(outputs[0][rows])
        records, execute = self._prepare(inputs, -(-count // self.lanes))
        for k, array in enumerate(inputs):
            if self._vary[k]:
                fill_field(array[rows], records[f"in{k}"])
        headers = records.view(BYTE).reshape(len(records), -1)[:, :HEADER_BYTES]
        headers[execute(defers, should_stop) :] = 255
        for k, output in enumerate(outputs):
            read_field(records[f"out{k}"], output, rows, count)
        return np.flatnonzero(np.unpackbits(headers, 1, self.lanes, "little").ravel()[:count])

    def bind(self, shared: Sequence[ArrayLike]) -> Callable[..., list[np.ndarray]]:
        """Return a function that runs one instance, with its first inputs fixed to `shared`.

        The function reuses its buffers, so only one thread may call it at a time.
        """
        records, execute = self._prepare(shared, 1)
        own = [records[f"in{k}"][0] for k in range(len(shared), len(self._vary))]
        outputs = [
            records[f"out{k}"][0, :, 0].reshape(aval.shape) for k, aval in enumerate(self._outputs)
        ]

        def run(*inputs: ArrayLike) -> list[np.ndarray]:
            for field, array in zip(own, inputs, strict=True):
                field[...] = np.asarray(array).reshape(-1, 1)
            execute(False, bool)
            return [output.copy() for output in outputs]

        return run

    def complete(self, is_optimised: bool = False) -> None:
        """Compile every piece that has no code yet, so that no later run must wait for one.

        If `is_optimised`, those pieces get a batch's level of optimisation even in a kernel for
        a single instance. Pieces that are compiled already stay as they are.
        """
        self._level = _LEVEL if is_optimised else self._level
        self._compile(self.program.pieces)

    def _place_variables(self, jaxpr: Jaxpr) -> None:
        """Lay out a group's record, and the buffer of the inputs that all instances share."""
        inputs = [(f"in{k}", aval, self._vary[k]) for k, aval in enumerate(jaxpr.in_avals)]
        fields = inputs + [(f"out{k}", aval, True) for k, aval in enumerate(self._outputs)]
        own, shared = (
            {n: v for n, v, varies in fields if varies is kind} for kind in (True, False)
        )
        self._record = record_type(own, self.lanes, HEADER_BYTES)
        self._common = record_type(shared, 1)
        variables = self.program.inputs + self.program.outputs
        for (name, _, varies), array in zip(fields, variables, strict=True):
            where = ("record", self._record) if varies else ("common", self._common)
            place_in_field(array, *where, name)

    def _prepare(
        self, inputs: Sequence[ArrayLike], groups: int
    ) -> tuple[np.ndarray, Callable[..., int]]:
        """Allocate the memory for a run, and return its blank records and a function to run it.

        The shared inputs are copied in here. The caller must fill in the records' inputs.
        """
        (interleave, frame_bytes, _), common = self._layout, np.zeros((), self._common)
        records = scratch_array(groups + -groups % interleave, self._record, self._target)[:groups]
        for k, array in enumerate(inputs):
            if not self._vary[k]:
                common[f"in{k}"][:, 0] = np.asarray(array).ravel()
        frames = scratch_array(interleave * frame_bytes, BYTE, self._target)
        # Each pointer keeps its array alive.
        buffers = [array.ctypes.data_as(ctypes.c_void_p) for array in (frames, records, common)]
        state = (ctypes.c_int64 * active_word(len(self._pieces_by_region)))()

        def execute(defers: bool, should_stop: Callable[[], bool]) -> int:
            """Run the groups, and return how many were started before any request to stop.

            Whenever the code pauses, this compiles the pieces that it needs and renews spent fuel.
            """
            state[Word.RESUME], state[Word.FUEL] = 0, FUEL
            state[Word.GROUPS], state[Word.DEFERS] = groups, defers
            while (region := self._run(*buffers, self._addresses, state)) >= 0:
                state[Word.RESUME] = region + 1
                self._compile(self._pieces_by_region[region])
                if state[Word.FUEL] < 0:
                    state[Word.FUEL] = FUEL
                    if should_stop():
                        self._abandon_lanes(state, region)
            return state[Word.GROUPS]

        return records, execute

    def _abandon_lanes(self, state: "ctypes.Array[ctypes.c_int64]", region: int) -> None:
        """Give up the lanes in this region and all later groups. The other lanes still finish."""
        state[Word.ASIDE] |= state[active_word(region)]
        state[Word.GROUPS] = min(state[Word.GROUPS], state[Word.GROUP] + self._layout.interleave)

    def _compile(self, pieces: list[Piece]) -> None:
        """Compile those of the pieces that have no machine code yet."""
        if all(self._addresses[piece.number] for piece in pieces):
            return
        with self._lock:
            # Other threads go on with the old table, and so never see one that is half written.
            addresses = type(self._addresses)(*self._addresses)
            if not (pieces := [piece for piece in pieces if not addresses[piece.number]]):
                return
            writer = PieceWriter(Module(), self._target, self.lanes, self._itemsize)
            for piece in pieces:
                writer.write_piece(piece)
            engine = self._load(writer.module)
            for piece in pieces:
                addresses[piece.number] = engine.get_function_address(f"piece{piece.number}")
            self._addresses = addresses

    def _load(self, module: Module) -> Engine:
        """Compile a module, and keep its code alive for as long as the kernel."""
        target = self._target
        self._engines.append(compile_text(module.text(), target.cpu, target.features, self._level))
        return self._engines[-1]
