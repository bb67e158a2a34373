"""A colour scale for the runs of a batch."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import LogLocator, MaxNLocator, StrMethodFormatter
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from ._runs import SavedRun

# A value for each run, perhaps under a name for the colour bar.
Sweep = ArrayLike | Mapping[str, ArrayLike]

# Viridis, without the yellow that would be lost on white.
_COLOUR_MAP = ListedColormap(matplotlib.colormaps["viridis"](np.linspace(0, 0.9, 256)))
# Positive values get a logarithmic scale if they span this factor, and it spreads them better.
_WIDE = 10


def sweep_colours(ax: Axes, runs: list[SavedRun], sweep: Sweep | None) -> dict[int, ColorType]:
    """Draw a colour bar for `sweep`, and return the runs' colours by index in `runs`.

    The values apply to all the runs if there is one for each, and else to each batch of
    their length. Without a `sweep`, a lone batch is coloured by instance; anything else
    gets no bar and an empty result.
    """
    sizes = Counter(run.group for run in runs)
    if sweep is None:
        if len(sizes) > 1 or len(runs) == 1:
            return {}
        sweep = {"instance": np.arange(len(runs))}
    name, values = _read_sweep(sweep)
    has_one_per_run = len(values) == len(runs)
    members = [
        i for i, run in enumerate(runs) if has_one_per_run or sizes[run.group] == len(values)
    ]
    if not members:
        raise ValueError(
            f"`sweep` has {len(values)} values, but the batches have {list(sizes.values())} runs. "
            "Give one value for each run."
        )
    is_logarithmic = _suits_log_scale(values)
    scale = ScalarMappable(LogNorm() if is_logarithmic else Normalize(), _COLOUR_MAP)
    scale.set_array(values)
    geometry: dict[str, Any] = (
        {"shrink": 0.5, "fraction": 0.08, "pad": 0} if ax.name == "3d" else {}
    )
    bar = ax.figure.colorbar(scale, ax=ax, label=name, location="top", aspect=30, **geometry)
    if not is_logarithmic:
        bar.locator = MaxNLocator(6, steps=[1, 2, 5, 10], integer=values.dtype.kind != "f")
    elif values.max() < _WIDE**3 * values.min():
        # A few decades have too few ticks of their own.
        bar.set_ticks(LogLocator(subs=(1, 3)))
        bar.formatter = StrMethodFormatter("{x:g}")
        bar.minorticks_off()
    return dict(zip(members, scale.to_rgba(np.resize(values, len(members))), strict=True))


def _read_sweep(sweep: Sweep) -> tuple[str, np.ndarray]:
    """Return the name and the values of a sweep, checked."""
    (name, given), *others = (
        sweep.items() if isinstance(sweep, Mapping) and sweep else [("", sweep)]
    )
    values = np.asarray(given).ravel()
    if others or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise ValueError(
            "`sweep` must be finite numbers, one for each run, or a dict that names them, such as "
            f"`{{'rate': rates}}`, but is {sweep!r}."
        )
    return str(name), values


def _suits_log_scale(values: np.ndarray) -> bool:
    """Tell whether a logarithmic scale spreads these values better than a linear one."""
    low, high = float(values.min()), float(values.max())
    if low <= 0 or high < _WIDE * low:
        return False
    geometric_middle, middle = (low * high) ** 0.5, (low + high) / 2
    return bool(np.median(values) < (geometric_middle + middle) / 2)
