"""A legend that lies outside its axes, so that it covers no data."""

import weakref
from typing import Literal

from matplotlib.axes import Axes
from matplotlib.layout_engine import PlaceHolderLayoutEngine
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox, offset_copy

# A legend goes below the axes if it would take more than this fraction of their width.
_WIDEST_FRACTION = 0.5
# The gaps in points beside the axes, and below them, where the ticks and the label are.
_BESIDE, _BESIDE_3D, _BELOW = 4, 36, 36
# The axes keep at least this fraction of their width and height.
_LEAST_FRACTION = 0.3

# The position of some axes before and after they gave way to a legend, so that they do so once.
_POSITIONS = weakref.WeakKeyDictionary[Axes, tuple[Bbox, Bbox]]()


def add_legend(ax: Axes) -> None:
    """Draw a legend with each label once, beside the axes or, if they are narrow, below them.

    If the figure has no layout engine to make room for it, the axes shrink.
    """
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    figure = ax.get_figure(root=True)
    if not entries or figure is None:
        return

    def draw(
        loc: Literal["upper left", "upper center"],
        corner: tuple[float, float],
        right: float,
        down: float,
    ) -> Legend:
        return ax.legend(
            entries.values(),
            entries,
            loc=loc,
            bbox_to_anchor=corner,
            bbox_transform=offset_copy(ax.transAxes, figure, right, -down, "points"),
            borderaxespad=0,
            fontsize="small",
            frameon=False,
        )

    position = ax.get_position(original=True).frozen()
    if ax in _POSITIONS and _POSITIONS[ax][1].bounds == position.bounds:
        position = _POSITIONS[ax][0]
    page, pixels_per_point = ax.figure.bbox, figure.dpi / 72
    gap = _BESIDE_3D if ax.name == "3d" else _BESIDE
    size = draw("upper left", (1, 1), gap, 0).get_window_extent()
    right, below = (size.width + gap * pixels_per_point) / page.width, 0.0
    width, height = size.width / page.width, size.height / page.height
    if (
        width > _WIDEST_FRACTION * position.width
        and height < (1 - _LEAST_FRACTION) * position.height
    ):
        draw("upper center", (0.5, 0), 0, _BELOW)
        right, below = 0.0, height
    engine = figure.get_layout_engine()
    if engine is None or isinstance(engine, PlaceHolderLayoutEngine):
        right = min(right, (1 - _LEAST_FRACTION) * position.width)
        move_axes(
            ax,
            Bbox.from_extents(position.x0, position.y0 + below, position.x1 - right, position.y1),
        )
        _POSITIONS[ax] = position, ax.get_position(original=True).frozen()


def move_axes(ax: Axes, position: Bbox) -> None:
    """Move the axes, and leave a later `tight_layout` free to move them again."""
    is_in_layout = ax.get_in_layout()
    ax.set_position(position)
    ax.set_in_layout(is_in_layout)


def align_right(panels: list[Axes]) -> None:
    """Give panels that stand above one another the width of the narrowest."""
    positions = [ax.get_position(original=True) for ax in panels]
    right = min(position.x1 for position in positions)
    for ax, position in zip(panels, positions, strict=True):
        move_axes(ax, Bbox.from_extents(position.x0, position.y0, right, position.y1))
