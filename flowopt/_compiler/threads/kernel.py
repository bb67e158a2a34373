"""A jaxpr, compiled to a GPU kernel that runs one instance in each thread."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..._tracing.jaxprs import Jaxpr
from ..cache import Infinities
from ..frontend.unroll import scalar_program
from ..llvm.instructions import Module
from ..llvm.ptx import compile_ptx
from ..schedule import entries, walk
from ..slots import allocate_slots
from .buffers import BLOCK, ThreadBuffer, lay_out, lay_out_tables
from .driver import AT_START, ENTRY, FINISHED, WORD_BYTES, DriverWriter
from .functions import REGISTER
from .launch import GpuTarget
from .outline import outline, private_scalars, scalars_in

# A program of this many operations takes about half a minute to compile, with ptxas.
MOST_OPERATIONS = 150_000
# The operations of a thread in one launch. They suffice for thousands of steps of a small problem.
FUEL = 2**24


class Threads(NamedTuple):
    """The threads of a kernel between two launches. The first axis of each array is the blocks.

    Attributes:
        positions: Where each thread is in the program.
        frames: What each one that has paused needs in order to go on.
        outputs: The buffers, which are filled for those that have finished.
        tables: The buffers of the tables, to which each launch adds its rows.
    """

    positions: Array
    frames: Array
    outputs: list[Array]
    tables: list[Array]

    @property
    def is_running(self) -> Array:
        """Which threads have not finished, in the order of the instances."""
        return self.positions.ravel() != FINISHED


class ThreadKernel:
    """A jaxpr compiled to PTX, with methods that launch it on JAX's arrays.

    Args:
        vary: Which inputs have a first axis over the instances.
        infinities: Entries of the shared inputs that are infinite in every run.

    Attributes:
        bytes_per_thread: The size of what a thread saves when it pauses.
    """

    def __init__(
        self, jaxpr: Jaxpr, target: GpuTarget, vary: Sequence[bool], infinities: Infinities = ()
    ) -> None:
        # What is hoisted out of a loop would only have to be loaded again in it.
        program = scalar_program(
            jaxpr, MOST_OPERATIONS, infinities, hoists_invariants=False, is_masked=False
        )
        self.program, self._target, self._vary = program, target, vary
        self._output_types = jaxpr.out_avals
        used = {value for step in walk(program.parts) for value in scalars_in(step)}
        inputs = zip(range(len(vary)), program.inputs, vary, strict=True)
        self._inputs = lay_out("in", (v for v in inputs if not used.isdisjoint(entries([v[1]]))))
        self._outputs = lay_out("out", ((k, v, True) for k, v in enumerate(program.outputs)))
        self._tables = lay_out_tables(program.tables)
        nodes = outline(program.parts)
        for value in private_scalars(nodes):
            value.place = value.place or REGISTER
        writer = DriverWriter(Module(), nodes, allocate_slots(program.parts))
        given = [table._replace(name=f"old_{table.name}") for table in self._tables]
        writer.write_kernel(self._inputs + given, self._outputs + self._tables)
        self.ptx = compile_ptx(writer.module, ENTRY)
        self.bytes_per_thread = writer.words * WORD_BYTES

    def __call__(self, *inputs: Array | np.ndarray) -> list[Array]:
        """Return the outputs, after as many launches as the slowest instance needs."""
        threads = lax.while_loop(
            lambda threads: jnp.any(threads.is_running),
            lambda threads: self.advance(inputs, threads, FUEL),
            self.start(inputs),
        )
        return self.results(inputs, threads)

    def start(self, inputs: Sequence[Any]) -> Threads:
        """Return the threads before their first launch, with one for each instance.

        The extra threads that fill up the last block are marked as finished.
        """
        count = self._count(inputs)
        blocks = -(-count // BLOCK)
        has_work = jnp.arange(blocks * BLOCK).reshape(blocks, BLOCK) < count

        def blank(buffers: list[ThreadBuffer]) -> list[Array]:
            return [jnp.zeros((blocks, buffer.entries, BLOCK), buffer.dtype) for buffer in buffers]

        return Threads(
            jnp.where(has_work, np.int32(AT_START), np.int32(FINISHED)),
            jnp.zeros((blocks, self.bytes_per_thread // WORD_BYTES, BLOCK), np.uint32),
            blank(self._outputs),
            blank(self._tables),
        )

    def advance(self, inputs: Sequence[Any], threads: Threads, fuel: ArrayLike) -> Threads:
        """Launch the kernel once. Each thread pauses after about `fuel` operations."""
        blocks, had_work = len(threads.positions), (threads.positions != FINISHED)[:, None]
        given = [jnp.full(1, fuel, np.int32), threads.positions, threads.frames]
        given += [buffer.pack(inputs, blocks) for buffer in self._inputs] + threads.tables
        shapes = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in jax.tree.leaves(threads)]
        positions, frames, *new = self._target.launch(
            self.ptx, ENTRY, blocks, BLOCK, given, shapes, len(self._tables)
        )
        outputs = [jnp.where(had_work, *pair) for pair in zip(new, threads.outputs, strict=False)]
        return Threads(positions, frames, outputs, new[len(outputs) :])

    def results(self, inputs: Sequence[Any], threads: Threads) -> list[Array]:
        """Return the outputs. Those of a thread that is still running are arbitrary."""
        count, found = self._count(inputs), dict[int, Array]()
        for buffer, packed in zip(
            self._outputs + self._tables, threads.outputs + threads.tables, strict=True
        ):
            found |= buffer.unpack(packed, count)
        return [
            found[k] if k in found else jnp.zeros((count, *like.shape), like.dtype)
            for k, like in enumerate(self._output_types)
        ]

    def _count(self, inputs: Sequence[Any]) -> int:
        """Return the number of instances, which is the length of the first input that varies."""
        return len(inputs[self._vary.index(True)])
