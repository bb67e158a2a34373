"""The processor for which code is generated."""

import dataclasses
import functools

from .llvm import engine

# glibc names its functions on vectors by the instruction set, which fixes their width in bytes.
_VECTOR_LIBRARIES = ("avx512f", 64, "_ZGVeN"), ("avx2", 32, "_ZGVdN"), ("sse2", 16, "_ZGVbN")
# Every 64-bit processor has vectors of this many bytes.
_NARROWEST = 16
# With fewer lanes, code mostly waits for its own last result.
_FEWEST_LANES = 4


@dataclasses.dataclass(frozen=True)
class Target:
    """A processor, and the form of the code that suits it.

    The code runs wherever `cpu` and `features` do, whatever the other fields are, because LLVM
    splits a vector that is wider than the registers. So every form can be tested on any machine.

    Attributes:
        cpu, features: LLVM's names for the processor and its extensions.
        vector_bytes: The width of the vectors.
        has_mask_registers: Whether a vector of booleans is best stored as one bit for each lane.
        interleave: How many groups of lanes take turns at each piece of code.
        scrambles_scratch: Whether scratch memory starts as random bytes, which exposes any code
            that reads what it has not written.
    """

    cpu: str = ""
    features: str = ""
    vector_bytes: int = _NARROWEST
    has_mask_registers: bool = False
    interleave: int = 2
    scrambles_scratch: bool = False

    def lanes(self, itemsize: int) -> int:
        """Return the number of lanes for numbers of this many bytes."""
        return max(self.vector_bytes // itemsize, _FEWEST_LANES)

    def vector_libraries(self) -> list[tuple[int, str]]:
        """Return the width and the prefix of each family of vector functions, the widest first."""
        features = self.features.split(",")
        return [family[1:] for family in _VECTOR_LIBRARIES if f"+{family[0]}" in features]


@functools.cache
def host_target() -> Target:
    """Return the target for this machine. Raise `Unsupported` if LLVM cannot be used."""
    plain = Target(*engine.host_processor())
    width = max((width for width, _ in plain.vector_libraries()), default=_NARROWEST)
    has_mask_registers = "+avx512f" in plain.features.split(",")
    return dataclasses.replace(plain, vector_bytes=width, has_mask_registers=has_mask_registers)
