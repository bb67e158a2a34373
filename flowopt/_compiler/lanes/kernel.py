"""A jaxpr, compiled to run on many instances at once.

A *group* is as many instances as a vector has lanes, and its *record* is the memory that holds
their inputs and outputs. The code is cut into straight-line *pieces*, and a *region* is the body of
a branch or a loop; see `schedule`. A *driver* calls the pieces.
"""

import ctypes
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._tracing.jaxprs import Aval, Jaxpr
from ..buffers import BYTE, aligned_array, scratch_array
from ..cache import Infinities
from ..frontend.unroll import scalar_program
from ..ir import Unsupported
from ..llvm.engine import Engine, ObjectCode, compile_ir, load_objects
from ..llvm.instructions import Module
from ..schedule import ScalarProgram
from ..slots import SLOT_BYTES, allocate_slots
from ..target import Target
from .bulk import compiles_sooner_unrolled
from .driver import FUEL, HEADER_BYTES, DriverWriter, GroupLayout, Word, active_word
from .pieces import PieceWriter
from .records import (
    ADDRESS,
    field_offset,
    fill_field,
    place_in_field,
    read_field,
    record_type,
    table_addresses,
)

_RUN = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 5)
# Beyond this many operations XLA compiles far sooner.
_MOST_OPERATIONS = 500_000
# LLVM's level 0 compiles three times sooner than 1, but allocates registers poorly. A single run
# of few steps hardly notices. Level 2 gains nothing on code that is already simple.
_LEVEL, _LEVEL_FOR_ONE = 1, 0
_CACHE_BYTES = 2**20
# Groups are not interleaved if their frames would take so much that the code left the cache.
_INTERLEAVED_BYTES = _CACHE_BYTES // 2
# zlib's quickest level already shrinks IR about sevenfold.
_COMPRESSION = 1


class Signature(NamedTuple):
    """The arrays that a kernel takes and gives, from which the layout of its memory follows.

    Attributes:
        vary: Whether each input differs between the instances.
        tables: The positions of the outputs that are tables: matrices whose rows the code writes
            straight into the caller's array.
    """

    inputs: list[Aval]
    vary: Sequence[bool]
    outputs: list[Aval]
    lanes: int
    tables: list[int]

    def fields(self) -> list[tuple[str, Aval, bool]]:
        """List each array's name and type, and whether each instance has its own."""
        inputs = [(f"in{k}", aval, self.vary[k]) for k, aval in enumerate(self.inputs)]
        outputs = [Aval((), ADDRESS) if k in self.tables else v for k, v in enumerate(self.outputs)]
        return inputs + [(f"out{k}", aval, True) for k, aval in enumerate(outputs)]

    def record_types(self) -> tuple[np.dtype, np.dtype]:
        """Return the dtypes of one group's inputs and outputs, and of the shared inputs."""
        own, shared = (
            {name: aval for name, aval, varies in self.fields() if varies == kind}
            for kind in (True, False)
        )
        return record_type(own, self.lanes, HEADER_BYTES), record_type(shared, 1)


class KernelImage(NamedTuple):
    """All that running a kernel needs. It is plain data, which another process can load.

    Attributes:
        infinities: The entries of the shared inputs that the code takes to be infinite.
        level: How hard LLVM optimises the pieces.
        driver: The code of `run`.
        regions: The numbers of the pieces directly in each region.
        objects: The code of the pieces so far, each with the regions that it holds.
        texts: The compressed IR of each other region, if the program is not at hand.
    """

    signature: Signature
    infinities: Infinities
    target: Target
    layout: GroupLayout
    level: int
    driver: ObjectCode
    regions: list[list[int]]
    objects: list[tuple[list[int], ObjectCode]]
    texts: dict[int, bytes]


class Kernel:
    """Machine code that runs one instance in each vector lane.

    A branch is compiled only when some instance takes it, so a rare one costs nothing until then.

    Args:
        vary: Which inputs have a first axis over the instances.
        is_single: Whether it is for one instance, which then has one lane and compiles sooner.
        infinities: Entries of the shared inputs that are infinite in every run.

    Attributes:
        program: The scalar program. A kernel that was made `from_image` has none.
        lanes: The number of instances in one group.
        chunk: The number of instances whose inputs and outputs stay in the cache.
    """

    _image: KernelImage
    _lock: threading.Lock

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
        lanes = 1 if is_single else target.lanes(_float_bytes(jaxpr.out_avals))
        tables = [*self.program.tables]
        signature = Signature(jaxpr.in_avals, vary, jaxpr.out_avals, lanes, tables)
        self._load(_compile_driver(self.program, signature, infinities, target, is_single))

    @classmethod
    def from_image(cls, image: KernelImage) -> "Kernel":
        """Load a kernel from what `image` returned, perhaps in another process."""
        kernel = cls.__new__(cls)
        kernel._load(image)
        return kernel

    def image(self) -> KernelImage:
        """Describe the kernel as it is now, with the IR of the regions that have no code yet."""
        with self._lock:
            texts, missing = self._image.texts, self._uncompiled(range(len(self._image.regions)))
            for region in set(missing) - set(texts):
                texts[region] = zlib.compress(self._write_ir([region]).encode(), _COMPRESSION)
            return self._image._replace(
                objects=[*self._image.objects], texts={region: texts[region] for region in missing}
            )

    @property
    def infinities(self) -> Infinities:
        """The entries of the shared inputs that the code takes to be infinite."""
        return self._image.infinities

    @property
    def revision(self) -> int:
        """A number that grows whenever the `image` gains code."""
        return len(self._image.objects)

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
            inputs: The inputs of the whole batch.
            outputs: The outputs of the whole batch.
            rows: The instances to run.
            defers: Whether to leave unfinished the few instances that hold up the others.
            should_stop: A function that is asked every few milliseconds whether to give up.
        """
        count = len(outputs[0][rows])
        records, execute = self._prepare(inputs, -(-count // self.lanes))
        for k, array in enumerate(inputs):
            if self._vary[k]:
                fill_field(array[rows], records[f"in{k}"])
        for k in self._tables:
            fill_field(table_addresses(outputs[k], rows, self._outputs[k]), records[f"out{k}"])
        headers = records.view(BYTE).reshape(len(records), -1)[:, :HEADER_BYTES]
        headers[execute(defers, should_stop) :] = 255
        for k, output in enumerate(outputs):
            if k not in self._tables:
                read_field(records[f"out{k}"], output, rows, count)
        return np.flatnonzero(np.unpackbits(headers, 1, self.lanes, "little").ravel()[:count])

    def bind(
        self, shared: Sequence[ArrayLike], tables: Sequence[np.ndarray] = ()
    ) -> Callable[..., list[np.ndarray]]:
        """Return a function that runs one instance, with its first inputs fixed to `shared`.

        The function reuses its buffers, so only one thread may call it at a time. It writes
        the rows of its tables into `tables`, or into arrays of its own, and leaves the other rows.
        """
        records, execute = self._prepare(shared, 1)
        own = [records[f"in{k}"][0] for k in range(len(shared), len(self._vary))]
        likes = [self._outputs[k] for k in self._tables]
        tables = tables or [aligned_array(like.shape, like.dtype) for like in likes]
        in_place = dict(zip(self._tables, tables, strict=True))
        for k, table in in_place.items():
            records[f"out{k}"] = table_addresses(table[None], slice(1), self._outputs[k])
        outputs = [
            in_place[k] if k in in_place else records[f"out{k}"][0, :, 0].reshape(aval.shape)
            for k, aval in enumerate(self._outputs)
        ]

        def run(*inputs: ArrayLike) -> list[np.ndarray]:
            for field, array in zip(own, inputs, strict=True):
                field[...] = np.asarray(array).reshape(-1, 1)
            execute(False, bool)
            return [v if k in in_place else v.copy() for k, v in enumerate(outputs)]

        return run

    def compile_all(self, is_optimised: bool = False) -> None:
        """Compile every piece that has no code yet, so that no later run must wait for one.

        If `is_optimised`, those pieces get a batch's level of optimisation even in a kernel for
        a single instance. Pieces that are compiled already stay as they are.
        """
        with self._lock:
            self._image = self._image._replace(level=_LEVEL) if is_optimised else self._image
        self._compile(range(len(self._image.regions)))

    def _load(self, image: KernelImage) -> None:
        """Make the kernel ready to run, whether its image is fresh or was stored."""
        self._image, self._target, self._layout = image, image.target, image.layout
        _, self._vary, self._outputs, self.lanes, self._tables = image.signature
        self._record, self._common = image.signature.record_types()
        self.chunk = max(_CACHE_BYTES // self._record.itemsize, 1) * self.lanes
        self._lock, self._engines = threading.Lock(), list[Engine]()
        self._addresses = (ctypes.c_void_p * sum(map(len, image.regions)))()
        engine = load_objects([image.driver, *(code for _, code in image.objects)])
        self._run = _RUN(engine.get_function_address("run"))
        self._link(engine, [region for regions, _ in image.objects for region in regions])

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
        state = (ctypes.c_int64 * active_word(len(self._image.regions)))()

        def execute(defers: bool, should_stop: Callable[[], bool]) -> int:
            """Run the groups, and return how many were started before any request to stop.

            Whenever the code pauses, this compiles the pieces that it needs and renews spent fuel.
            """
            state[Word.RESUME], state[Word.FUEL] = 0, FUEL
            state[Word.GROUPS], state[Word.DEFERS] = groups, defers
            while (region := self._run(*buffers, self._addresses, state)) >= 0:
                state[Word.RESUME] = region + 1
                self._compile([region])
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

    def _uncompiled(self, regions: Sequence[int]) -> list[int]:
        """List those of the regions whose pieces have no machine code yet."""
        pieces = self._image.regions
        return [k for k in regions if pieces[k] and not self._addresses[pieces[k][0]]]

    def _compile(self, regions: Sequence[int]) -> None:
        """Compile the pieces of those regions that have no machine code yet."""
        if not self._uncompiled(regions):
            return
        with self._lock:
            image, missing = self._image, self._uncompiled(regions)
            sources = [
                ([k], zlib.decompress(image.texts[k]).decode()) for k in missing if k in image.texts
            ]
            if unwritten := [k for k in missing if k not in image.texts]:
                sources.append((unwritten, self._write_ir(unwritten)))
            for held, text in sources:
                code = compile_ir(text, image.target.cpu, image.target.features, image.level)
                self._link(load_objects([code]), held)
                image.objects.append((held, code))

    def _write_ir(self, regions: list[int]) -> str:
        """Return the IR of the pieces in these regions."""
        writer = PieceWriter(Module(), self._target, self.lanes, _float_bytes(self._outputs))
        for number in sorted(number for k in regions for number in self._image.regions[k]):
            writer.write_piece(self.program.pieces[number])
        return writer.module.text()

    def _link(self, engine: Engine, regions: list[int]) -> None:
        """Record the addresses of the pieces in these regions, and keep their code alive."""
        self._engines.append(engine)
        # Other threads go on with the old table, and so never see one that is half written.
        addresses = type(self._addresses)(*self._addresses)
        for number in (number for k in regions for number in self._image.regions[k]):
            addresses[number] = engine.get_function_address(f"piece{number}")
        self._addresses = addresses


def _compile_driver(
    program: ScalarProgram,
    signature: Signature,
    infinities: Infinities,
    target: Target,
    is_single: bool,
) -> KernelImage:
    """Give each of a program's variables its place, and return an image that has only `run`."""
    record, common = signature.record_types()
    variables = program.inputs + program.outputs
    for (name, _, varies), array in zip(signature.fields(), variables, strict=True):
        where = ("record", record) if varies else ("common", common)
        place_in_field(array, *where, name)
    for k, table in program.tables.items():
        table.places.append(("record", field_offset(record, f"out{k}")))
    frame_bytes = allocate_slots(program.parts) * signature.lanes * SLOT_BYTES
    fits = not is_single and target.interleave * frame_bytes <= _INTERLEAVED_BYTES
    layout = GroupLayout(target.interleave if fits else 1, frame_bytes, record.itemsize)
    writer = DriverWriter(Module(), target, signature.lanes, _float_bytes(signature.outputs))
    writer.write_driver(program.parts, layout)
    level = _LEVEL_FOR_ONE if is_single else _LEVEL
    driver = compile_ir(writer.module.text(), target.cpu, target.features, level)
    regions = [[piece.number for piece in pieces] for pieces in writer.pieces]
    return KernelImage(signature, infinities, target, layout, level, driver, regions, [], {})


def _float_bytes(outputs: Sequence[Aval]) -> int:
    """Return the size of the widest float among the outputs, for which the lanes are laid out."""
    return max((aval.dtype.itemsize for aval in outputs if aval.dtype.kind == "f"), default=8)
