"""A picture of the points of EGM and their upper envelope."""

from __future__ import annotations

from typing import Any

import numpy as np

from ddsl_xp.backends import to_host
from ddsl_xp.evaluation.points import without_labels
from ddsl_xp.evaluation.transition import position
from ddsl_xp.induction.period import Period
from ddsl_xp.model.syntax import normal
from ddsl_xp.plot.axes import titled_axes
from ddsl_xp.plot.curves import broken
from ddsl_xp.plot.legends import place_legend
from ddsl_xp.plot.slices import POINTS, of_interest, shown_as
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.solution import Solution
from ddsl_xp.solvers.egm import Egm


def egm_of(period: Period, stage: str) -> Egm | None:
    return next((each for each in period.plan.solvers[stage] if isinstance(each, Egm)), None)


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
    node = egm_of(period, found.key)
    if node is None or period.scope.size:
        raise ValueError(
            f"this needs a stage that EGM solves, without a batch; `{stage}`: {solution.methods[found.key]}"
        )
    scope, backend, table = period.scope, period.scope.backend, period.table(node)
    labels = {axis.variable.name: axis.variable.labels for axis in node.layout.axes}
    axes = node.layout.coordinates(scope)
    for name, x in ((normal(name), x) for name, x in states.items()):
        if name not in labels:
            raise TypeError(f"`{name}` is not among the states that this picture holds: {', '.join(labels) or 'none'}")
        axes[name] = np.atleast_1d(to_host(without_labels(name, x, labels[name])))
    held = {name: float(x[x.size // 2]) for name, x in axes.items()}
    points: dict[str, Any] = {axis.name: backend.asarray(held[axis.variable.name]) for axis in node.layout.axes}
    points.update({a.name: position(scope, a.variable, {}, points[a.name], 1e-6) for a in node.layout.axes if a.set})
    row = node.layout.corners(scope, points)[0].row
    resources, savings = (
        to_host(x).reshape(-1, table.width)[int(to_host(row)), 1:-1] for x in (table.resources, table.savings)
    )
    shown = (resources - savings < table.rows.cap / 2) & (resources <= _most_resources(resources, savings))
    when = [] if solution.model.horizon is None else [f"t = {scope.t}"]
    title = ", ".join([stage, *when, *(f"{name} = {shown_as(x, labels[name])}" for name, x in held.items())])
    ax = titled_axes(ax, title, "resources", "spending")
    ax.plot(resources[shown], (resources - savings)[shown], ".", ms=5, color="tab:orange", label="EGM points")
    x = np.linspace(savings[0], resources[shown].max() if shown.any() else savings[-1], 4 * POINTS)
    with backend.quiet():
        spending = to_host(table.policy(row, backend.asarray(x))[3])
    ax.plot(*broken(x, spending), lw=0.8, color="black", label="upper envelope")
    place_legend(ax)
    return ax


def _most_resources(resources: np.ndarray, savings: np.ndarray) -> float:
    """The picture runs a little beyond the last fold, and over at least a third of the points."""
    folds = resources[:-1][np.diff(resources) < 0]
    if not folds.size:
        return resources[of_interest(savings).size - 1]
    return max(folds.max() + 0.3 * (folds.max() - savings[0]), resources[resources.size // 3])
