"""A legend that covers nothing."""

from __future__ import annotations

from typing import Any

_CLEARANCE = 0.1
"""The inches between a legend and the nearest curve. Any closer, and its keys look like pieces of that curve."""
_PLACES = ("best", "upper right", "upper left", "lower right", "lower left", "center right", "center left")
"""Matplotlib's own choice comes first, because it follows later changes to the axes."""


def place_legend(ax: Any) -> None:
    """Inside the axes if there is room, and otherwise beside them."""
    ax.legend(frameon=False)
    # Only the finished layout shows where the legend and the curves are.
    ax.figure.figure.draw_without_rendering()
    for place in _PLACES:
        box = ax.legend(frameon=False, loc=place).get_window_extent()
        fits = box.width < ax.bbox.width and box.height < ax.bbox.height
        if fits and not _covers(ax, box.padded(_CLEARANCE * ax.figure.dpi)):
            return
    legend_beside(ax)


def legend_beside(ax: Any, **entries: Any) -> None:
    legend = ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), **entries)
    if ax.figure.figure.get_layout_engine() is None and (slot := ax.get_subplotspec()) is not None:
        # Nothing else will make room for it, so the axes give up some of their own.
        room = slot.get_position(ax.figure)
        needed = (legend.get_window_extent().x1 - ax.bbox.x1) / ax.figure.bbox.width
        ax.set_position([room.x0, room.y0, max(room.width - needed, room.width / 3), room.height])
        ax.set_in_layout(True)


def _covers(ax: Any, box: Any) -> bool:
    for line in ax.lines:
        path = line.get_transform().transform_path(line.get_path())
        joined = line.get_linestyle() != "None"
        if box.count_contains(path.vertices) or (joined and path.intersects_bbox(box, filled=False)):
            return True
    areas = [patch.get_transform().transform_path(patch.get_path()) for patch in ax.patches]
    areas += [each.get_transform().transform_path(path) for each in ax.collections for path in each.get_paths()]
    return any(area.intersects_bbox(box) for area in areas)
