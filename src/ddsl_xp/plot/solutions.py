"""Pictures of policies and values."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ddsl_xp.backends import Array, to_host
from ddsl_xp.model.symbols import VALUE
from ddsl_xp.model.syntax import normal
from ddsl_xp.plot.axes import Layer, Range, layers_on
from ddsl_xp.plot.curves import broken, tell_apart
from ddsl_xp.plot.slices import Slice
from ddsl_xp.results import queries
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.solution import Solution

_DENSE = 100
"""With fewer points than this, a steep stretch cannot be told from a jump."""


def _draw(layer: Layer, cut: Slice, curves: Mapping[str, np.ndarray], discrete: bool = False) -> None:
    for i, (which, y) in enumerate(curves.items()):
        y, style = np.where(np.isfinite(y), y, np.nan), layer.style(i, len(curves))
        if cut.is_continuous:
            (line,) = layer.ax.plot(*(broken(cut.x, y) if cut.x.size > _DENSE else (cut.x, y)), **style)
        else:
            marker = "o" if style["linestyle"] == "-" else "x"
            (line,) = layer.ax.plot(cut.x, y, marker, ms=4, color=style["color"])
        layer.artists.append((line, which))
    cut.mark(layer.ax.xaxis, cut.along, cut.x)
    # Continuous curves of different layers are told apart by their dashes.
    layers = [each for each in layers_on(layer.ax) if each.cut] if discrete else [layer]
    tell_apart(layer.ax, [line for each in layers for line, _ in each.artists], discrete)


def _curves(cut: Slice, function: Callable[[dict[str, Any]], Array]) -> Callable[[Slice], dict[str, np.ndarray]]:
    """What gives a curve for each of a few values of a second state, at the points of a slice."""
    name, values = cut.second()
    if name is None:
        return lambda at: {"": to_host(function(at.held()))}
    return lambda at: {f"{name} = {cut.shown(name, x)}": to_host(function({**at.held(), name: x})) for x in values}


@on_own_device
def policy(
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
    """Draw a policy along one state, with a line for each of a few values of another.

    Args:
        solution: A solved model.
        stage: The stage's key.
        name: A control or a poststate.
        t: The period, counted from 0. An infinite horizon takes any.
        ax: The Matplotlib axes on which to draw. A new figure is made unless they are given.
        label: The name of this call's lines in the legend.
        xlim: The range along the picture, as (low, high).
        **states: Values at which to hold some states, or points at which to draw them.

    Returns:
        The axes.

    Example:
        >>> solution = dx.solve(dx.load("buffer_stock"))
        >>> ax = dx.plot.policy(solution, "household", "c", label="base", xlim=(0, 4))
    """
    solution.policy(stage, name, t)
    cut, name = Slice(solution, stage, t, states, xlim), normal(name)
    curves = _curves(cut, lambda at: queries.policy(cut.period, cut.stage, name, at, False))
    if discrete := cut.is_discrete(name):
        cut.focus(lambda at: np.stack([*curves(at).values()]), next((x.cut for x in layers_on(ax) if x.cut), None))
    layer, found = Layer(ax, cut.title(), cut.along, name, label, cut), curves(cut)
    _draw(layer, cut, found, discrete)
    cut.mark(layer.ax.yaxis, name, np.concatenate([*found.values()]))
    return layer.finished(xlim)


@on_own_device
def value(
    solution: Solution,
    stage: str,
    t: int = 0,
    *,
    perch: str = "decision",
    branch: str | None = None,
    quantity: str = VALUE,
    ax: Any = None,
    label: str | None = None,
    xlim: Range | None = None,
    **states: Any,
) -> Any:
    """Draw the value along one state.

    Args:
        solution: A solved model.
        stage: The stage's key.
        t: The period, counted from 0. An infinite horizon takes any.
        perch: `"arrival"`, `"decision"` or `"continuation"`.
        branch: The branch whose continuation value is meant.
        quantity: Another recursive quantity, to draw in place of the value.
        ax: The Matplotlib axes on which to draw. A new figure is made unless they are given.
        label: The name of this call's lines in the legend.
        xlim: The range along the picture, as (low, high).
        **states: Values at which to hold some states, or points at which to draw them.

    Returns:
        The axes.

    Example:
        >>> solution = dx.solve(dx.load("buffer_stock"))
        >>> ax = dx.plot.value(solution, "household")
    """
    solution.value(stage, perch, t, quantity=quantity)
    found = solution.periods.stage(stage, t)[1]
    if perch == "continuation" and (branch or "") not in found.branches:
        raise TypeError(f"name one of the branches of `{stage}` with `branch=`: {', '.join(found.branches)}")
    variables = (
        found.branches[branch or ""].poststates
        if perch == "continuation"
        else found.prestates
        if perch == "arrival"
        else None
    )
    cut = Slice(solution, stage, t, states, xlim, variables)
    curves = _curves(cut, lambda at: queries.value(cut.period, cut.stage, perch, branch or "", at, False, quantity))
    _draw(layer := Layer(ax, cut.title(), cut.along, quantity, label), cut, curves(cut))
    # A value that falls to minus infinity, or a cost that rises to infinity, would flatten all the rest.
    sign = -1 if found.minimises and quantity == VALUE else 1
    heights = sign * np.concatenate([y for line in layer.ax.lines if np.ndim(y := line.get_ydata())])
    least, low, high = np.nanpercentile(heights, [0, 5, 100])
    if low - least > high - low > 0:
        layer.ax.set_ylim(*sorted([sign * (low - (high - low) / 4), sign * (high + (high - low) / 20)]))
    elif not layer.is_first:
        # The range that was set for an earlier value may leave this one out.
        layer.ax.autoscale(axis="y")
    return layer.finished(xlim)
