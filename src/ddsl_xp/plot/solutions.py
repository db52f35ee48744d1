"""Pictures of policies, values, choice probabilities and upper envelopes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ddsl_xp.backends import Array, to_host
from ddsl_xp.evaluation.transition import position
from ddsl_xp.model.symbols import VALUE
from ddsl_xp.model.syntax import normal
from ddsl_xp.plot.axes import Layer, Range, titled_axes
from ddsl_xp.plot.slices import POINTS, Slice
from ddsl_xp.results import queries
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.solution import Solution
from ddsl_xp.solvers.egm import Egm


def _broken(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The curve with a gap at each jump, so that no line joins its two sides."""
    steps = np.nan_to_num(np.abs(np.diff(y)))
    beside = np.maximum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
    jumps = np.flatnonzero(steps > 4 * beside + 1e-9) + 1
    return np.insert(x.astype(float), jumps, np.nan), np.insert(y, jumps, np.nan)


def _draw(layer: Layer, cut: Slice, curves: Mapping[str, np.ndarray]) -> None:
    for i, (which, y) in enumerate(curves.items()):
        y, style = np.where(np.isfinite(y), y, np.nan), layer.style(i, len(curves))
        if cut.is_continuous:
            (line,) = layer.ax.plot(*(_broken(cut.x, y) if cut.x.size > 100 else (cut.x, y)), **style)
        else:
            marker = "o" if style["linestyle"] == "-" else "x"
            (line,) = layer.ax.plot(cut.x, y, marker, ms=4, color=style["color"])
        layer.artists.append((line, which))
    cut.mark(layer.ax.xaxis, cut.along, cut.x)


def _curves(cut: Slice, function: Callable[[dict[str, Any]], Array]) -> dict[str, np.ndarray]:
    """One for each of a few values of a second state."""
    name, values = cut.second()
    if name is None:
        return {"": to_host(function(cut.held()))}
    return {f"{name} = {cut.shown(name, x)}": to_host(function({**cut.held(), name: x})) for x in values}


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
    _draw(layer := Layer(ax, cut.title(), cut.along, name, label), cut, curves)
    cut.mark(layer.ax.yaxis, name, np.concatenate([*curves.values()]))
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
    _draw(layer := Layer(ax, cut.title(), cut.along, quantity, label), cut, curves)
    # A value that falls to minus infinity would flatten all the rest.
    heights = np.concatenate([y for line in layer.ax.lines if np.ndim(y := line.get_ydata())])
    least, low, high = np.nanpercentile(heights, [0, 5, 100])
    if low - least > high - low > 0:
        layer.ax.set_ylim(low - (high - low) / 4, high + (high - low) / 20)
    return layer.finished(xlim)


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
    cut, name = Slice(solution, stage, t, states, xlim), normal(name)
    queries.discrete_choice(cut.period, cut.stage, name)
    found = to_host(queries.probabilities(cut.period, cut.stage, name, cut.held(), loud=False))
    control = cut.stage.controls.get(name)
    options = cut.period.scope.host_set(control.set_key) if control else range(found.shape[-1])
    curves = {
        cut.shown(name, x) if cut.labels(name) else f"{name} = {x:.3g}": found[:, i] for i, x in enumerate(options)
    }
    _draw(layer := Layer(ax, cut.title(), cut.along, "probability", label), cut, curves)
    layer.ax.set_ylim(-0.03, 1.03)
    return layer.finished(xlim)


@on_own_device
def envelope(solution: Solution, stage: str, t: int = 0, *, ax: Any = None, **states: Any) -> Any:
    """Draw the points that EGM gives at one discrete state, and the policy that the upper envelope keeps of them.

    Args:
        solution: A solved model.
        stage: The stage's key.
        t: The period, counted from 0. An infinite horizon takes any.
        ax: The Matplotlib axes on which to draw. A new figure is made unless they are given.
        **states: Values at which to hold the states that the choice leaves alone.

    Returns:
        The axes.

    Example:
        >>> solution = dx.solve(dx.load("retirement_logit").with_settings(T=5))
        >>> ax = dx.plot.envelope(solution, "work_cons")
    """
    period, found = solution.periods.stage(stage, t)
    node = next((each for each in period.plan.solvers[found.key] if isinstance(each, Egm)), None)
    if node is None or period.scope.size:
        raise ValueError(
            f"this needs a stage that EGM solves, without a batch; `{stage}`: {solution.methods[found.key]}"
        )
    scope, backend, table = period.scope, period.scope.backend, period.table(node)
    axes = {**node.layout.coordinates(scope), **{name: np.atleast_1d(x) for name, x in states.items()}}
    held = {name: float(x[x.size // 2]) for name, x in axes.items()}
    note = f", t = {scope.t}" * (solution.model.horizon is not None) + "".join(
        f", {k} = {x:.3g}" for k, x in held.items()
    )
    points: dict[str, Any] = {axis.name: backend.asarray(held[axis.variable.name]) for axis in node.layout.axes}
    points.update({a.name: position(scope, a.variable, {}, points[a.name], 1e-6) for a in node.layout.axes if a.set})
    row = node.layout.corners(scope, points)[0].row
    resources, savings = (
        to_host(x).reshape(-1, table.width)[int(to_host(row)), 1:-1] for x in (table.resources, table.savings)
    )
    shown, folds = resources - savings < table.rows.cap / 2, resources[:-1][np.diff(resources) < 0]
    if folds.size:
        shown &= resources <= folds.max() + 0.3 * (folds.max() - savings[0])
    ax = titled_axes(ax, stage + note, "resources", "spending")
    ax.plot(resources[shown], (resources - savings)[shown], ".", ms=3, color="tab:orange", label="EGM points")
    x = np.linspace(savings[0], resources[shown].max() if shown.any() else savings[-1], 4 * POINTS)
    with backend.quiet():
        ax.plot(
            *_broken(x, to_host(table.policy(row, backend.asarray(x))[3])), lw=1, color="black", label="upper envelope"
        )
    ax.legend(frameon=False)
    return ax
