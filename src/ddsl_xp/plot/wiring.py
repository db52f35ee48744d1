"""A picture of a period's stages."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from ddsl_xp.model.model import Model
from ddsl_xp.plot.axes import titled_axes
from ddsl_xp.results.calls import require_model

_LETTER = 0.075
"""The width of a letter in a box or on an arrow, in inches."""


def stages(model: Model, phase: int = 0, *, ax: Any = None) -> Any:
    """Draw the stages of a period, and where each branch leads.

    Args:
        model: A model, as `load` gives.
        phase: Which entry of `periods` to draw, counted from 0.
        ax: The Matplotlib axes on which to draw. A new figure is made unless they are given.

    Returns:
        The axes.

    Example:
        >>> ax = dx.plot.stages(dx.load("housing_renting"))
    """
    require_model(model, "stages")
    own, end = model.structure.phases[phase], "next period"
    edges = [(key, end if link.next_period else link.stage or "end", label) for (key, label), link in own.links.items()]
    labels = {edge[:2]: ", ".join(label for *other, label in edges if tuple(other) == edge[:2]) for edge in edges}
    column = dict.fromkeys(own.stages, 0)
    for source, target, _ in sorted(edges, key=lambda edge: own.stages.index(edge[0])):
        column[target] = max(column.get(target, 0), column[source] + 1)
    # An arrow that skips a column gets a place of its own there, so that it passes no box.
    routes: dict[tuple[str, str], list[Any]] = {
        (a, b): [a, *((a, b, x) for x in range(column[a] + 1, column[b])), b] for a, b in labels
    }
    place = _places({**column, **{stop: stop[2] for route in routes.values() for stop in route[1:-1]}})
    new_figure, ax = ax is None, titled_axes(ax, model.name)
    boxes = {
        key: ax.text(
            *place[key],
            key,
            ha="center",
            va="center",
            size=9,
            parse_math=False,
            bbox={"boxstyle": "round,pad=0.5", "fc": "white" if key not in own.stages else "#dbe9f6"},
        )
        for key in column
    }
    outlines = {key: box.get_bbox_patch() for key, box in boxes.items()}
    for edge, route in routes.items():
        for start, stop in pairwise(route):
            ends = {"patchA": outlines.get(start), "patchB": outlines.get(stop), "shrinkA": 0, "shrinkB": 0}
            arrow = {"arrowstyle": "->" if stop in boxes else "-", **ends}
            ax.annotate("", place[stop], place[start], arrowprops=arrow, zorder=5)
        ax.text(
            *np.mean([place[route[0]], place[route[1]]], axis=0),
            labels[edge],
            size=9,
            ha="center",
            va="bottom",
            zorder=6,
            bbox={"fc": "white", "ec": "none", "pad": 1, "alpha": 0.8},
            style="italic",
            parse_math=False,
        )
    height = max(abs(y) for _, y in place.values()) + 0.5
    ax.set(xlim=(-0.5, max(column.values()) + 0.5), ylim=(-height, height))
    ax.axis("off")
    if new_figure:
        letters = max(map(len, column)) + max(map(len, labels.values()), default=0) + 6
        ax.figure.set_size_inches((max(column.values()) + 1) * letters * _LETTER, 0.6 + 2.2 * height)
    return ax


def _places(column: dict[Any, int]) -> dict[Any, tuple[int, float]]:
    """What shares a column is stacked around the middle."""
    place = {}
    for key, x in column.items():
        beside = [each for each in column if column[each] == x]
        place[key] = (x, (len(beside) - 1) / 2 - beside.index(key))
    return place
