"""A jaxpr, compiled to run on many instances at once."""

import ctypes
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._tracing.jaxprs import opened, shape_of
from .arrays import converted
from .bulk import is_sooner_unrolled
from .driver import HEADER_BYTES, Team, driver_text
from .native import compile_text, processor
from .pieces import SLOT_BYTES, Writer
from .records import BYTE, aligned, collect, deal, field_variables, record_type
from .scalars import Builder, Scalar, Unsuitable
from .schedule import Piece, Schedule
from .slots import allot
from .unroll import checked_dtype, entries, unroll

# The input, the flat place and the value of each infinite entry that all instances share.
Infinities = tuple[tuple[int, int, float], ...]

_RUN = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 2)
# With fewer lanes, a step waits on its own chain of results.
_FEWEST_LANES = 4
# Beyond this many operations XLA compiles far sooner.
_MOST_OPERATIONS = 500_000
# LLVM's level 0 compiles three times sooner than 1, but allocates registers poorly. A single run
# of few steps hardly notices. Level 2 gains nothing on code that is already simple.
_LEVEL, _LEVEL_FOR_ONE = 1, 0
_CACHE_BYTES = 2**20
# A team has this many members, unless their frames would take so much that the code left the cache.
_MEMBERS, _TEAM_BYTES = 2, _CACHE_BYTES // 2


class Kernel:
    """Takes the jaxpr's inputs; those that `vary` have a first axis over the instances.

    A branch is compiled only when some instance takes it, so a safeguard costs nothing until then.
    """

    def __init__(
        self,
        jaxpr: Any,
        vary: Sequence[bool],
        infinities: Infinities = (),
        is_single: bool = False,
    ) -> None:
        inner, self._vary, self._target = opened(jaxpr)[0], vary, processor()
        self._outputs = [
            (shape_of(variable), checked_dtype(variable)) for variable in inner.outvars
        ]
        widest = max((dtype.itemsize for _, dtype in self._outputs if dtype.kind == "f"), default=8)
        self.lanes = 1 if is_single else max(self._target.vector_bytes // widest, _FEWEST_LANES)
        own = {f"in{k}": v for k, v in enumerate(inner.invars) if vary[k]}
        own |= {f"out{k}": v for k, v in enumerate(inner.outvars)}
        self._record = record_type(own, self.lanes, HEADER_BYTES)
        self._common = record_type(
            {f"in{k}": v for k, v in enumerate(inner.invars) if not vary[k]}, 1
        )
        self.cached_instances = max(_CACHE_BYTES // self._record.itemsize, 1) * self.lanes

        if is_single and not is_sooner_unrolled(jaxpr):
            raise Unsuitable("its arrays are too large")
        # That search goes through a loop two or three times, which a single run would not repay.
        build = Builder(_MOST_OPERATIONS, seeks_constants=not is_single)
        with np.errstate(all="ignore"):
            results = self._unroll(build, jaxpr, infinities)
        self._schedule = Schedule(build.block, results)
        self._addresses = np.zeros(len(self._schedule.pieces), np.uintp)
        frame_bytes = allot(self._schedule.parts) * self.lanes * SLOT_BYTES
        members = 1 if is_single or _MEMBERS * frame_bytes > _TEAM_BYTES else _MEMBERS
        self._team = Team(members, self.lanes, frame_bytes, self._record.itemsize)
        text = driver_text(self._schedule.parts, self._team)
        level = _LEVEL_FOR_ONE if is_single else _LEVEL
        self._native = functools.partial(compile_text, target=self._target, level=level)
        self._engines, self._lock = [self._native(text)], threading.Lock()
        self._run = _RUN(self._engines[0].get_function_address("run"))

    def _unroll(self, build: Builder, jaxpr: Any, infinities: Infinities) -> list[Scalar]:
        inputs = []
        for k, variable in enumerate(opened(jaxpr)[0].invars):
            where = ("record", self._record) if self._vary[k] else ("common", self._common)
            stored = field_variables(build, *where, f"in{k}", is_input=True).reshape(
                shape_of(variable)
            )
            inputs.append(converted(build, stored, variable.aval.dtype))
        for k, entry, value in infinities:
            inputs[k].flat[entry] = build.constant(value, inputs[k].flat[entry].dtype)
        results: list[Scalar] = []
        for k, output in enumerate(unroll(build, jaxpr, inputs)):
            stored = field_variables(build, "record", self._record, f"out{k}", is_input=False)
            values = converted(build, output, self._record[f"out{k}"].base)
            build.assign(list(zip(stored, values.flat, strict=True)))
            results += entries([stored])
        return results

    def blank_outputs(self, count: int) -> list[np.ndarray]:
        return [aligned((count, *shape), dtype) for shape, dtype in self._outputs]

    def run(
        self, inputs: Sequence[Any], outputs: Sequence[np.ndarray], rows: Any, is_patient: bool
    ) -> np.ndarray:
        """Fill these rows of the outputs. Returns the positions of those that were put aside."""
        count = len(outputs[0][rows])
        records, execute = self._prepared(inputs, -(-count // self.lanes))
        for k, array in enumerate(inputs):
            if self._vary[k]:
                deal(array[rows], records[f"in{k}"])
        execute(is_patient)
        for k, output in enumerate(outputs):
            collect(records[f"out{k}"], output, rows, count)
        headers = records.view(BYTE).reshape(len(records), -1)[:, :HEADER_BYTES]
        return np.flatnonzero(np.unpackbits(headers, 1, self.lanes, "little").ravel()[:count])

    def for_one(self, shared: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
        """A function of the inputs after the `shared` ones, for one instance and one thread."""
        records, execute = self._prepared(shared, 1)
        own = [records[f"in{k}"][0, :, 0] for k in range(len(shared), len(self._vary))]
        outputs = [
            records[f"out{k}"][0, :, 0].view(dtype).reshape(shape)
            for k, (shape, dtype) in enumerate(self._outputs)
        ]

        def run(*inputs: Any) -> list[np.ndarray]:
            for field, array in zip(own, inputs, strict=True):
                field[...] = np.asarray(array).ravel()
            execute(True)
            return [output.copy() for output in outputs]

        return run

    def complete(self, is_optimised: bool = False) -> None:
        """Compile every branch, so that no later run must wait for one."""
        if is_optimised:
            self._native = functools.partial(self._native, level=_LEVEL)
        if not self._addresses.all():
            self._compile(self._schedule.pieces)

    def _prepared(
        self, inputs: Sequence[Any], groups: int
    ) -> tuple[np.ndarray, Callable[[bool], None]]:
        """Blank records for some groups of lanes, and the function that runs them."""
        members, common = self._team.members, np.zeros((), self._common)
        records = aligned((groups + -groups % members,), self._record)[:groups]
        for k, array in enumerate(inputs):
            if not self._vary[k]:
                common[f"in{k}"][:, 0] = np.asarray(array).ravel()
        frame = aligned((members * self._team.frame_bytes,), BYTE)
        # Each pointer keeps its array alive.
        buffers = frame, records, common, self._addresses
        pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in buffers]

        def execute(is_patient: bool) -> None:
            pieces = self._schedule.pieces
            while (missing := self._run(*pointers, groups, is_patient)) >= 0:
                self._compile([piece for piece in pieces if piece.family is pieces[missing].family])

        return records, execute

    def _compile(self, pieces: list[Piece]) -> None:
        with self._lock:
            if not (pieces := [piece for piece in pieces if not self._addresses[piece.number]]):
                return
            engine = self._native(Writer(self._target, self.lanes).text(pieces))
            self._engines.append(engine)
            for piece in pieces:
                self._addresses[piece.number] = engine.get_function_address(f"piece{piece.number}")
