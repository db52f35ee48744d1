"""A picture of the regions in which each option of a discrete choice is best."""

from __future__ import annotations

from typing import Any

import numpy as np

from ddsl_xp.backends import to_host
from ddsl_xp.extras import optional
from ddsl_xp.model.syntax import normal
from ddsl_xp.plot.axes import Range, cell_edges, plain, titled_axes
from ddsl_xp.plot.legends import legend_beside
from ddsl_xp.plot.slices import Slice
from ddsl_xp.results import queries
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.solution import Solution

_FEW_COLOURS = ("#9ecae1", "#e6550d", "#31a354", "#3f2d78", "#fdd87a")
"""They differ in lightness too, so that they print in grey."""


@on_own_device
def choices(
    solution: Solution,
    stage: str,
    name: str,
    t: int = 0,
    *,
    ax: Any = None,
    xlim: Range | None = None,
    first_age: int | None = None,
    **states: Any,
) -> Any:
    """Draw the regions in which each option of a discrete choice is best, over two states or over one and age.

    Args:
        solution: A solved model.
        stage: The stage's key.
        name: The discrete control.
        t: The period, counted from 0. An infinite horizon takes any.
        ax: The Matplotlib axes on which to draw. A new figure is made unless they are given.
        xlim: The range along the picture, as (low, high).
        first_age: The age in period 0. The axis then shows ages.
        **states: Values at which to hold some states, or points at which to draw them.

    Returns:
        The axes.

    Example:
        >>> solution = dx.solve(dx.load("retirement_logit").with_settings(T=5))
        >>> ax = dx.plot.choices(solution, "labour_mkt_decision", "d", first_age=60)
    """
    cut, name = Slice(solution, stage, t, states, xlim), normal(name)
    queries.discrete_choice(cut.period, cut.stage, name)
    across, y = cut.second(every=True)
    periods = [x for _, x in sorted(solution.periods.kept.items()) if x.phase and cut.stage.key in x.phase.stages]
    if not across:
        y, cut.when = np.array([each.scope.t for each in periods]) + (first_age or 0), ""

    def best(cut: Slice) -> np.ndarray:
        if across:
            return to_host(queries.policy(cut.period, cut.stage, name, {**cut.held(), across: y[:, None]}, False))
        return np.stack([to_host(queries.policy(each, cut.stage, name, cut.held(), False)) for each in periods])

    cut.focus(best)
    taken = best(cut)
    upright = across or ("" if y.size == 1 else "t" if first_age is None else "age")
    title = ", ".join(filter(None, cut.title()))
    ax = titled_axes(ax, f"{name} at {title}", cut.along, upright)
    options = np.arange(len(cut.labels(name))) if cut.labels(name) else np.unique(taken[np.isfinite(taken)])
    shown = np.where(np.isfinite(taken), np.searchsorted(options, taken), np.nan)
    text = cut.named if options.size <= len(_FEW_COLOURS) else cut.shown
    _regions(ax, cell_edges(cut.x), cell_edges(y), shown, [plain(text(name, float(x))) for x in options], name)
    cut.mark(ax.xaxis, cut.along, cut.x)
    cut.mark(ax.yaxis, upright, y)
    if not upright:
        ax.set_yticks([])
    return ax


def _regions(ax: Any, x: np.ndarray, y: np.ndarray, shown: np.ndarray, labels: list[str], name: str) -> None:
    """A few options get a legend, and many a colour bar."""
    matplotlib, count = optional("matplotlib", "plot"), max(len(labels), 1)
    few = count <= len(_FEW_COLOURS)
    colours = (
        matplotlib.colors.ListedColormap(_FEW_COLOURS[:count])
        if few
        else matplotlib.colormaps["viridis"].resampled(count)
    )
    mesh = ax.pcolormesh(x, y, shown, cmap=colours, vmin=-0.5, vmax=count - 0.5, rasterized=True)
    if few:
        patches = [
            optional("matplotlib.patches", "plot").Patch(color=colours(i), label=x) for i, x in enumerate(labels)
        ]
        legend_beside(ax, handles=patches)
    else:
        ticks = range(0, count, count // 12 + 1)
        ax.figure.colorbar(mesh, ax=ax, ticks=list(ticks), label=plain(name)).set_ticklabels([labels[i] for i in ticks])
