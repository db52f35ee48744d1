"""A picture of the probabilities of a discrete choice."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ddsl_xp.backends import to_host
from ddsl_xp.model.syntax import normal
from ddsl_xp.plot.axes import Layer, Range, cell_edges, layers_on
from ddsl_xp.plot.slices import Slice
from ddsl_xp.results import queries
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.solution import Solution

_MOST_LINES = 10
"""There are no more colours than this, so more options are drawn as rows of shades."""
_FLAT = 0.01
"""Probabilities that change by less than this look like flat lines."""


@on_own_device
def probabilities(
    solution: Solution,
    stage: str,
    name: str,
    t: int = 0,
    *,
    ax: Any = None,
    label: str | None = None,
    xlim: Range | None = None,
    **states: Any,
) -> Any:
    """Draw the probability of each option of a discrete choice along one state.

    The states that are not given, and the range, are chosen to show where the probabilities change. More than ten
    options are drawn as rows of shades.

    Args:
        solution: A solved model.
        stage: The stage's key.
        name: The discrete control.
        t: The period, counted from 0. An infinite horizon takes any.
        ax: The Matplotlib axes on which to draw. A new figure is made unless they are given.
        label: The name of this call's lines in the legend.
        xlim: The range along the picture, as (low, high).
        **states: Values at which to hold some states, or points at which to draw them.

    Returns:
        The axes.

    Example:
        >>> solution = dx.solve(dx.load("retirement_logit").with_settings(T=5))
        >>> ax = dx.plot.probabilities(solution, "labour_mkt_decision", "d")
    """
    name, slice_along = normal(name), partial(Slice, solution, stage, t, states, xlim)
    cut = slice_along()
    queries.discrete_choice(cut.period, cut.stage, name)

    def chances(cut: Slice) -> np.ndarray:
        return to_host(queries.probabilities(cut.period, cut.stage, name, cut.held(), loud=False)).T

    earlier = next((layer.cut for layer in layers_on(ax) if layer.cut), None)
    if earlier is None:
        cut = _telling_slice([cut, *(slice_along(along=other) for other in cut.free())], chances)
    else:
        cut = slice_along(along=earlier.along)
        cut.hold_like(earlier)
    cut.focus(chances, earlier)
    found, control = chances(cut), cut.stage.controls.get(name)
    options = cut.period.scope.host_set(control.set_key) if control else np.arange(len(found))
    many = len(options) > _MOST_LINES
    layer = Layer(ax, cut.title(), cut.along, name if many else "probability", label, cut)
    if many:
        _shades(layer, cut, name, options, found)
    else:
        _lines(layer, cut, name, options, found)
    cut.mark(layer.ax.xaxis, cut.along, cut.x)
    return layer.finished(xlim)


def _telling_slice(cuts: list[Slice], chances: Callable[[Slice], np.ndarray]) -> Slice:
    """The first along which the probabilities change, with its other states held where they do."""
    for cut in cuts:
        if cut.hold_where_it_changes(chances) > _FLAT:
            return cut
    return cuts[0]


def _lines(layer: Layer, cut: Slice, name: str, options: np.ndarray, found: np.ndarray) -> None:
    """A choice that is certain switches in a step. The area under it is shaded, to show which option is taken."""
    certain = np.isin(found[np.isfinite(found)], (0, 1)).all()
    for i, (option, y) in enumerate(zip(options, found, strict=True)):
        style = layer.style(i, len(options))
        marker = "" if cut.is_continuous else "o"
        (line,) = layer.ax.plot(cut.x, y, marker=marker, ms=4, drawstyle="steps-mid" if certain else "default", **style)
        if certain and layer.is_first:
            layer.ax.fill_between(cut.x, y, step="mid", color=style["color"], alpha=0.15, lw=0)
        layer.artists.append((line, cut.named(name, option)))
    layer.ax.set_ylim(-0.03, 1.03)


def _shades(layer: Layer, cut: Slice, name: str, options: np.ndarray, found: np.ndarray) -> None:
    order = np.argsort(options)
    mesh = layer.ax.pcolormesh(
        cell_edges(cut.x), cell_edges(options[order]), found[order], cmap="Blues", vmin=0, vmax=1, rasterized=True
    )
    layer.ax.figure.colorbar(mesh, ax=layer.ax, label="probability")
    cut.mark(layer.ax.yaxis, name, options)
