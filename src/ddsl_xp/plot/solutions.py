"""Pictures of policies, choices and upper envelopes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ddsl_xp.backends import to_host
from ddsl_xp.evaluation.transition import position
from ddsl_xp.extras import optional
from ddsl_xp.induction.period import Period
from ddsl_xp.model.structure import FiniteSet, Stage
from ddsl_xp.plot.axes import titled_axes
from ddsl_xp.results import queries
from ddsl_xp.results.devices import on_own_device
from ddsl_xp.results.solution import Solution
from ddsl_xp.solvers.egm import Egm

_POINTS = 1500


def _slice(period: Period, stage: Stage, states: dict[str, Any]) -> tuple[str, np.ndarray, dict[str, np.ndarray]]:
    """The state along the picture with its points, and the values that each other state may take."""
    if period.scope.size:
        raise ValueError("a picture shows one parameter set; solve without `batch`")
    axes = period.plan.layout({n: v for n, v in stage.states.items() if n not in states}).coordinates(period.scope)
    axes.update({name: np.atleast_1d(to_host(x)) for name, x in states.items()})
    continuous = [name for name, v in stage.states.items() if not isinstance(v.space, FiniteSet)]
    along = next((name for name in (*continuous, *reversed(axes)) if axes[name].size > 1), None)
    if along is None:
        raise ValueError("leave one state free, or give it several points")
    x = axes.pop(along)
    if along in continuous and along not in states:
        x = np.linspace(x[0], x[x.size // 2] if x[x.size // 2] < x.mean() else x[-1], _POINTS)
    return along, x, axes


def _middle(axes: dict[str, np.ndarray]) -> tuple[dict[str, float], str]:
    held = {name: float(x[x.size // 2]) for name, x in axes.items()}
    return held, "".join(f", {name} = {x:.3g}" for name, x in held.items())


def _broken(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The curve with a gap at each jump, so that no line joins its two sides."""
    steps = np.nan_to_num(np.abs(np.diff(y)))
    beside = np.maximum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
    jumps = np.flatnonzero(steps > 4 * beside + 1e-9) + 1
    return np.insert(x.astype(float), jumps, np.nan), np.insert(y, jumps, np.nan)


@on_own_device
def policy(solution: Solution, stage: str, name: str, t: int = 0, *, ax: Any = None, **states: Any) -> Any:
    """A policy along one state, with a line for a few values of another. `states` fix the rest, or give points."""
    period, found = solution.periods.stage(stage, t)
    solution.policy(stage, name, t)
    along, x, axes = _slice(period, found, states)
    varied = next((each for each in reversed(axes) if axes[each].size > 1), None)
    values = axes.pop(varied) if varied else np.zeros(1)
    held, note = _middle(axes)
    ax = titled_axes(ax, f"{stage}, t = {t}{note}", along, name)
    for value in (
        values if varied in states else values[np.unique(np.linspace(0, values.size - 1, 4).round().astype(int))]
    ):
        y = to_host(
            queries.policy(period, found, name, {along: x, **held, **({varied: value} if varied else {})}, False)
        )
        ax.plot(
            *(_broken(x, y) if x.size > 100 else (x, y)), "-" if x.size > 100 else "o", label=f"{varied} = {value:.3g}"
        )
    if varied:
        ax.legend(frameon=False)
    return ax


@on_own_device
def choices(solution: Solution, stage: str, name: str, t: int = 0, *, ax: Any = None, **states: Any) -> Any:
    """The regions in which each option of a discrete choice is best, over two states."""
    period, found = solution.periods.stage(stage, t)
    queries.discrete_choice(period, found, name)
    along, x, axes = _slice(period, found, states)
    across = next((each for each in axes if axes[each].size > 1), None)
    y = (
        axes.pop(across)
        if across
        else np.array(sorted(t for t, p in solution.periods.kept.items() if p.phase is period.phase))
    )
    held, note = _middle(axes)
    if across:
        taken = to_host(queries.policy(period, found, name, {along: x, across: y[:, None], **held}, False))
    else:
        taken = np.stack(
            [to_host(queries.policy(solution.periods.at(each), found, name, {along: x, **held}, False)) for each in y]
        )
    options = np.arange(len(found.branches)) if name == found.branch_control else np.unique(taken[np.isfinite(taken)])
    labels = list(found.branches) if name == found.branch_control else [f"{each:.3g}" for each in options]
    ax = titled_axes(ax, f"{name} at {stage}" + f", t = {t}" * bool(across) + note, along, across or "t")
    colours = optional("matplotlib", "plot").colormaps["viridis"].resampled(max(len(labels), 2))
    shown = np.where(np.isfinite(taken), np.searchsorted(options, taken), np.nan)
    mesh = ax.pcolormesh(x, y, shown, cmap=colours, vmin=-0.5, vmax=colours.N - 0.5, shading="nearest")
    ticks = range(0, len(labels), len(labels) // 12 + 1)
    ax.figure.colorbar(mesh, ax=ax, ticks=list(ticks)).set_ticklabels([labels[i] for i in ticks])
    return ax


@on_own_device
def envelope(solution: Solution, stage: str, t: int = 0, *, ax: Any = None, **states: Any) -> Any:
    """The EGM points of one row of a table, and the policy that the upper envelope keeps of them."""
    period, found = solution.periods.stage(stage, t)
    node = next((each for each in period.plan.solvers[found.key] if isinstance(each, Egm)), None)
    if node is None or period.scope.size:
        raise ValueError(
            f"this needs a stage that EGM solves, without a batch; `{stage}`: {solution.methods[found.key]}"
        )
    scope, backend, table = period.scope, period.scope.backend, period.table(node)
    held, note = _middle({**node.layout.coordinates(scope), **{name: np.atleast_1d(x) for name, x in states.items()}})
    points: dict[str, Any] = {axis.name: backend.asarray(held[axis.variable.name]) for axis in node.layout.axes}
    points.update({a.name: position(scope, a.variable, {}, points[a.name], 1e-6) for a in node.layout.axes if a.set})
    row = node.layout.corners(scope, points)[0].row
    resources, savings = (
        to_host(x).reshape(-1, table.width)[int(to_host(row)), 1:-1] for x in (table.resources, table.savings)
    )
    shown, folds = resources - savings < table.rows.cap / 2, resources[:-1][np.diff(resources) < 0]
    if folds.size:
        shown &= resources <= folds.max() + 0.3 * (folds.max() - savings[0])
    ax = titled_axes(ax, f"{stage}, t = {t}{note}", "resources", "spending")
    ax.plot(resources[shown], (resources - savings)[shown], ".", ms=3, color="tab:orange", label="EGM points")
    x = np.linspace(savings[0], resources[shown].max() if shown.any() else savings[-1], 4 * _POINTS)
    with backend.quiet():
        ax.plot(
            *_broken(x, to_host(table.policy(row, backend.asarray(x))[3])), lw=1, color="black", label="upper envelope"
        )
    ax.legend(frameon=False)
    return ax
