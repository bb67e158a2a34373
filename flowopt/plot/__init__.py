"""Pictures of runs and fields. They need matplotlib, which is the extra `plot`.

Each function draws on the axes or figure that it is given, or on new ones, and returns them. None
changes a global style. Runs must have been made with `save`.

Where a function draws in a plane, `plane` chooses it: a pair of indices into the flattened
variables, or `"pca"` for the trajectories' principal components. The other variables are held at
the first run's end. An axis may also be a name, as in `(0, "ineq[0]")`, and runs may have three.
`limits` is `((left, right), (bottom, top))`. Axes that have limits keep them, so that one picture
can be drawn over another.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        '`flowopt.plot` needs matplotlib: run `pip install ".[plot]"` in the checkout.'
    ) from error

from ._animation import animate
from ._basins import basins
from ._convergence import compare, convergence
from ._explore import explore
from ._fields import max_min_plane, phase_portrait
from ._paths import euler, trajectories
from ._profile import profile
from ._tracked import path

__all__ = [
    "animate",
    "basins",
    "compare",
    "convergence",
    "euler",
    "explore",
    "max_min_plane",
    "path",
    "phase_portrait",
    "profile",
    "trajectories",
]
