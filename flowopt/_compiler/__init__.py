"""A compiler from jaxprs to machine code. It knows nothing of optimisation.

`compile_jaxpr(backend, jaxpr, target, ...)` is the entry point. The back ends are `Kernel`, which
puts an instance in each vector lane, `Routine`, which runs one instance as loops over its arrays,
and `ThreadKernel`, which gives each a GPU thread. docs/architecture.md has the overview.
"""

from .buffers import aligned_array
from .cache import compile_jaxpr, shared_infinities
from .ir import Unsupported
from .lanes.kernel import Kernel
from .loops.layout import is_wide
from .loops.routine import Resident, Routine
from .table import blank_table
from .target import Target, host_target
from .threads.kernel import FUEL, ThreadKernel, Threads
from .threads.launch import GpuTarget
from .threads.probe import require_working_launch

__all__ = [
    "FUEL",
    "GpuTarget",
    "Kernel",
    "Resident",
    "Routine",
    "Target",
    "ThreadKernel",
    "Threads",
    "Unsupported",
    "aligned_array",
    "blank_table",
    "compile_jaxpr",
    "host_target",
    "is_wide",
    "require_working_launch",
    "shared_infinities",
]
