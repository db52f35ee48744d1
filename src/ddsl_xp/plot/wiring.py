"""A picture of a period's stages."""

from __future__ import annotations

from typing import Any

import numpy as np

from ddsl_xp.model.model import Model
from ddsl_xp.plot.axes import titled_axes
from ddsl_xp.results.calls import require_model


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
    place = {}
    for key, x in column.items():
        beside = [each for each in column if column[each] == x]
        place[key] = (x, (len(beside) - 1) / 2 - beside.index(key))
    ax = titled_axes(ax, model.name)
    boxes = {
        key: ax.text(
            *xy,
            key,
            ha="center",
            va="center",
            size=9,
            parse_math=False,
            bbox={"boxstyle": "round,pad=0.5", "fc": "white" if key not in own.stages else "#dbe9f6"},
        )
        for key, xy in place.items()
    }
    for (source, target), label in labels.items():
        arrow = {"arrowstyle": "->", "patchA": boxes[source].get_bbox_patch(), "patchB": boxes[target].get_bbox_patch()}
        ax.annotate("", place[target], place[source], arrowprops=arrow, zorder=5)
        ax.text(
            *np.mean([place[source], place[target]], axis=0),
            label,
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
    return ax
