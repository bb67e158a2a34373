"""Estimates of the time and the memory that a step takes, by which a form of Hessian is chosen.

Times are those of one nominal core, so that the same model gets the same form on any processor.
They need be right only within a factor of a few.
"""

import math
from typing import NamedTuple

from .._devices import cores, on_cpu
from .._linalg.blocks import block_size
from .._linalg.ldl import Analysis
from .._linalg.resources import dense_bytes
from .._tracing.work import Work, count_work, total_work
from .graph import ProblemGraph

# These are the seconds for a multiplication in a sparse factorisation, and in a dense kernel.
_SPARSE_MULTIPLICATION, _DENSE_MULTIPLICATION = 2e-10, 3e-11
# These are the seconds to compute an entry of an array, and to read one from memory.
_COMPUTED_ENTRY, _READ_ENTRY = 1.5e-9, 8e-10
# A gradient, or one more product with the Hessian, costs about this many evaluations.
_EVALUATIONS = 3
# A limited-memory step spends these seconds on each unknown, and solves with its factor this often.
_LIMITED_UNKNOWN, _LIMITED_SOLVES = 4e-7, 25
# A step that takes fewer seconds than this is never refused, however short the time limit.
_BRIEF_STEP = 4.0
# Dense kernels gain little from more cores than this.
_USEFUL_CORES = 8


class Cost(NamedTuple):
    """The cost of a step with the derivatives in one form. Times are in seconds.

    Attributes:
        bytes: The memory that a step needs.
        sparse: The time for a sparse factorisation, which runs on one core.
        dense: The time for the rest of a step, which may run on several.
        once: The time to evaluate the matrices that are constant.
        longest: The entries in the longest column of the factor.
    """

    bytes: int = 0
    sparse: float = 0
    dense: float = 0
    once: float = 0
    longest: int = 1

    @property
    def step(self) -> float:
        """Return the time for a step on one core."""
        return self.sparse + self.dense

    @property
    def first_step(self) -> float:
        """Return the time to the end of the first step, on all the cores that are available."""
        return self.sparse + (self.dense + self.once) / min(cores(), _USEFUL_CORES)

    def overruns(self, seconds: float) -> bool:
        """Tell whether the first step would take longer than a time limit of `seconds`.

        A step of at most `_BRIEF_STEP` seconds never counts as too long.
        """
        return seconds < math.inf and self.first_step > max(seconds, _BRIEF_STEP)


def require_time(cost: Cost, seconds: float, remedy: str) -> None:
    """Raise `ValueError`, and suggest `remedy`, if one step would overrun the time limit."""
    if cost.overruns(seconds):
        raise ValueError(
            f"One step would take about {cost.first_step:,.0f} s or more, and cannot be "
            f"interrupted, but `max_seconds` leaves {max(seconds, 0):.1f} s. Raise `max_seconds`, "
            f"or leave it out. {remedy}"
        )


def dense_work(size: int, count: int) -> float:
    """Return the multiplications to form and factor a dense matrix of `size` with `count` rows."""
    return size**2 * (size / 3 + count)


def dense_factor_cost(size: int, count: int) -> Cost:
    """Estimate the cost to form and factor a dense matrix of `size` with `count` constraints."""
    needed = dense_bytes(size, count)
    seconds = _DENSE_MULTIPLICATION * dense_work(size, count) + _COMPUTED_ENTRY * needed / 8
    return Cost(needed, dense=seconds, longest=max(size, 1))


def sparse_factor_cost(analysis: Analysis, is_allocated: bool = False) -> Cost:
    """Estimate the cost of a sparse factorisation. A factor that `is_allocated` needs no memory."""
    needed = 0 if is_allocated else analysis.bytes
    return Cost(needed, _SPARSE_MULTIPLICATION * analysis.work, longest=analysis.longest)


def graph_work(graph: ProblemGraph) -> tuple[Work, Work]:
    """Return the work of evaluating the constraints, for J, and all the functions, for W."""
    if Work not in graph.derived:
        parts = [count_work(jaxpr) for jaxpr in graph.jaxprs]
        graph.derived[Work] = total_work(parts[1:]), total_work(parts)
    return graph.derived[Work]


def graph_blocks(graph: ProblemGraph) -> tuple[int, int]:
    """Return how many products with J, and how many with W, may be evaluated at once."""
    jacobian, hessian = (block_size(work.entries + graph.x.size) for work in graph_work(graph))
    return jacobian, hessian


def product_seconds(work: Work, count: int) -> float:
    """Estimate the time for `count` directional derivatives of a function in one call.

    `work` is that of one evaluation. On an accelerator the time is taken to be zero.
    """
    each = _COMPUTED_ENTRY * work.entries + _DENSE_MULTIPLICATION * work.multiplications
    return (_EVALUATIONS * count * each + 2 * _READ_ENTRY * work.data) * on_cpu()


def limited_memory_seconds(work: Work, unknowns: int, factor_entries: int = 0) -> float:
    """Return the time for a limited-memory step, apart from forming and factoring J."""
    solves = _LIMITED_SOLVES * 2 * _READ_ENTRY * factor_entries
    return product_seconds(work, 1) + _LIMITED_UNKNOWN * unknowns + solves
