"""Dolan and Moré's performance profile."""

import numpy as np
from matplotlib.axes import Axes

from .._analysis.comparison import Comparison
from .._checks import require_instance
from ._legend import add_legend
from ._runs import ensure_axes, line_style


def profile(comparison: Comparison, *, cost: str = "evaluations", ax: Axes | None = None) -> Axes:
    """Draw the share of examples that each flow solves within a multiple of the least cost.

    At the left edge a curve shows how often its flow was the cheapest, and at the right edge how
    often it succeeded at all.

    Args:
        comparison: What `flowopt.compare_flows` returned.
        cost: `"evaluations"` of the field, or `"steps"`.
        ax: The axes to draw on. By default new ones.

    Returns:
        The axes.

    Raises:
        TypeError: If `comparison` has the wrong type.
        ValueError: If `cost` is neither of these.

    Example:
        >>> flows = {"safe": fo.SafeGradientFlow(), "Newton": fo.NewtonFlow()}
        >>> ax = fo.plot.profile(fo.compare_flows(flows, ["disc", "circle"]))
    """
    require_instance("comparison", comparison, Comparison, "flowopt.compare_flows(flows)")
    ratios, ax = comparison.ratios(cost), ensure_axes(ax)
    every = np.concatenate(list(ratios.values()))
    right = 2 * every[every < np.inf].max(initial=1)
    for index, (label, own) in enumerate(ratios.items()):
        corners = np.unique([1, *own[own < np.inf], right])
        fractions = np.mean(own[None] <= corners[:, None], axis=1)
        ax.step(corners, fractions, where="post", label=label, **line_style(index))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set(xlim=(1, right), ylim=(-0.02, 1.02), ylabel="share of examples solved")
    ax.set_xlabel(f"{cost}, as a multiple of the fewest that solved the example")
    add_legend(ax)
    return ax
