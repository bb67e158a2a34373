"""The state of the default solver between two steps."""

from typing import Any, NamedTuple

import numpy as np

from .._backend import Array
from .._model.model import Duals
from .._termination.optimality import Residuals
from .barrier import Counts
from .direction import Trust
from .kkt import Path, Point, Weights
from .line_search import LastStep
from .stall import Watchdog


class TestedPoint(NamedTuple):
    """A point as it is reported, in the user's units."""

    x: Array
    f: Array
    duals: Duals
    residuals: Residuals
    parameters: dict[str, Array]


class History(NamedTuple):
    """What the safeguards remember along one path.

    Attributes:
        violation_on_path: The violation when the point was last near the path.
        funnel: The line search's limit on the violation.
    """

    violation_on_path: Array
    counts: Counts
    last: LastStep
    trust: Trust
    funnel: Array
    watchdog: Watchdog

    @classmethod
    def blank(cls, zero: Array) -> "History":
        last = LastStep(*[zero] * len(LastStep._fields))
        return cls(zero + np.inf, Counts(), last, Trust.first(zero), zero, Watchdog.first(zero))


class Iterate(NamedTuple):
    """The state of a run. The derivatives that test a point also give the next one.

    Attributes:
        point: The next point.
        memory: What the `Strategy` keeps, such as an estimate of the Hessian.
        phase, restarts: See `feasibility`.
        is_fresh: Whether a new path is to begin at the `point`.
        origin: The first `x` of the run.
        current, best: The point that was tested last, and the best so far.
        has_certificate: Whether `best` is a certified minimum of the violation. Then only a lower
            such minimum replaces it, or a feasible point.
    """

    point: Point
    path: Path
    weights: Weights
    history: History
    memory: Any
    phase: Array
    restarts: Array
    is_fresh: Array
    origin: Array
    current: TestedPoint
    best: TestedPoint
    has_certificate: Array
    ending: Array
