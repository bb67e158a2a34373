"""Launching PTX from within a program of JAX's."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
from jax import Array

Shapes = Sequence[jax.ShapeDtypeStruct]
Launch = Callable[[str, str, int, int, Sequence[Array], Shapes, int], Sequence[Array]]


def launch_by_xla(
    ptx: str,
    entry: str,
    blocks: int,
    threads: int,
    inputs: Sequence[Array],
    results: Shapes,
    in_place: int,
) -> Sequence[Array]:
    """Run a kernel whose parameters point to the `inputs` and then to the `results`.

    The last `in_place` results are the last inputs, which the kernel changes. The custom call is
    XLA's own, and not a documented interface. So `probe` tries it first.
    """
    numbers = {"grid_x": blocks, "block_x": threads, "shared_mem_bytes": 0}
    numbers |= {f"{kind}_{axis}": 1 for kind in ("grid", "block") for axis in "yz"}
    texts = {"name": entry, "kernel_type": "ptx", "kernel_data": ptx}
    fields = [f"{key} = {value} : i32" for key, value in numbers.items()]
    fields += [f'{key} = "{_escape(value)}"' for key, value in texts.items()]
    call = jax.ffi.ffi_call(
        "__gpu$xla.gpu.ptx",
        results,
        input_output_aliases={len(inputs) + k: len(results) + k for k in range(-in_place, 0)},
        custom_call_api_version=1,
        legacy_backend_config=f"{{{', '.join(fields)}}}",
    )
    return call(*inputs)


def _escape(text: str) -> str:
    """Return the text as the inside of a string in MLIR."""
    return text.translate({ord(mark): f"\\{ord(mark):02X}" for mark in '\\"\n\t'})


@dataclasses.dataclass(frozen=True)
class GpuTarget:
    """An NVIDIA GPU. One PTX serves them all, since the driver compiles it for the card.

    Attributes:
        launch: What runs a kernel. The tests give one that runs the PTX on the CPU.
    """

    launch: Launch = launch_by_xla
