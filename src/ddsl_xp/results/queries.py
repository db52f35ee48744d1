"""A user's states as points, and a solved period's policies and values at them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np

from ddsl_xp.backends import FloatArray
from ddsl_xp.errors import suggestion, warn
from ddsl_xp.evaluation.points import as_points
from ddsl_xp.evaluation.scope import Points
from ddsl_xp.evaluation.transition import linked
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.policies import policy_at, policy_slope_at
from ddsl_xp.model.structure import FiniteSet, Interval, Link, Shock, Stage, Variable
from ddsl_xp.model.symbols import VALUE
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.solvers.base import Solver
from ddsl_xp.solvers.discrete import DiscreteChoice
from ddsl_xp.solvers.watching import watching_grids


def _answer(
    period: Period, points: Points, node: Solver, function: Callable[[Points], list[FloatArray]], loud: bool
) -> list[FloatArray]:
    """`function` of the points, with a warning if it looked beyond a grid."""
    backend, beyond = period.scope.backend, set[tuple[str, str, str]]()

    def watched(part: Points) -> list[FloatArray]:
        with watching_grids() as seen:
            results = function(part)
        beyond.update((v.name, v.grid or v.name, end) for v, end, mask in seen if backend.any(mask))
        return results

    with backend.quiet():
        period.prepare()
        results = period.blockwise(watched if loud else function, points, node.fan_out(period))
    for (grid, end), name in {(grid, end): name for name, grid, end in sorted(beyond)}.items():
        side, verb = ("above", "raise") if end == "max" else ("below", "lower")
        borrowed = f", or give `{name}` a grid of its own" * (name != grid)
        warn(f"this result rests on extrapolation {side} the grid of `{grid}`; {verb} that grid's {end}{borrowed}")
    return [x * 1 for x in results]


def shock_states(stage: Stage) -> dict[str, tuple[Shock, str]]:
    """The states that are just an arrival's shock, each with that shock and its symbol's name."""
    drawn = {v.symbol: shock for shock in stage.arrival_shocks for v in shock.variables}
    return {name: (drawn[x], x.name) for name, x in stage.arrival.items() if x in drawn}


def axes_of(period: Period, stage: Stage, variables: Mapping[str, Variable]) -> dict[str, np.ndarray]:
    """The members or the grid of each variable. A shock that has neither has its nodes."""
    scope, nodes = period.scope, {}
    for name, (shock, symbol) in shock_states(stage).items():
        if (
            variables.get(name) is stage.states[name]
            and isinstance(stage.states[name].space, Interval)
            and not stage.states[name].grid
        ):
            found = scope.draws(shock)[1][symbol]
            nodes[name] = np.unique(scope.backend.to_host(found.array).reshape(-1, *found.shape)[0])
    return {**period.plan.layout({k: v for k, v in variables.items() if k not in nodes}).coordinates(scope), **nodes}


def conditioned(period: Period, stage: Stage, states: Mapping[str, Any]) -> dict[str, FloatArray]:
    """The decision's points. A finite control, or the branch, may be given too."""
    states, finite = dict(states), {n: v for n, v in stage.controls.items() if isinstance(v.space, FiniteSet)}
    branch = states.pop(stage.branch_control, None) if stage.branch_control else None
    points = as_points(period.scope, {**stage.states, **finite}, states, finite)
    if branch is not None and stage.branch_control:
        labels = list(stage.branches)
        if branch not in (*labels, *range(len(labels))):
            raise ValueError(f"`{stage.branch_control}` must be one of {', '.join(labels)}, or its position")
        points[stage.branch_control] = period.scope.backend.indices(
            labels.index(branch) if branch in labels else int(branch)
        )
    return points


@on_own_device
def policy(period: Period, stage: Stage, name: str, states: Mapping[str, Any], loud: bool = True) -> FloatArray:
    points, node = conditioned(period, stage, states), period.plan.decisions[stage.key]
    return _answer(period, points, node, lambda part: [policy_at(period, stage, name, part)], loud)[0]


@on_own_device
def slope(period: Period, stage: Stage, name: str, state: str, states: Mapping[str, Any]) -> FloatArray:
    points, node = conditioned(period, stage, states), period.plan.decisions[stage.key]
    return _answer(period, points, node, lambda part: [policy_slope_at(period, stage, name, state, part)], True)[0]


def discrete_choice(period: Period, stage: Stage, name: str) -> DiscreteChoice:
    found = {node.control: node for node in period.plan.choices if node.stage is stage}
    if name not in found:
        raise KeyError(f"the stage `{stage.key}` has no discrete choice `{name}`{suggestion(name, found)}")
    return found[name]


@on_own_device
def probabilities(period: Period, stage: Stage, name: str, states: Mapping[str, Any], loud: bool = True) -> FloatArray:
    return probabilities_at(period, stage, name, conditioned(period, stage, states), loud=loud)


def probabilities_at(
    period: Period, stage: Stage, name: str, points: Points, logs: bool = False, loud: bool = True
) -> FloatArray:
    """Given every discrete choice that is made before this one. Their `logs` do not underflow."""
    node = period.plan.decisions[stage.key]
    while isinstance(node, DiscreteChoice) and node.control != name:
        if node.control not in points:
            raise TypeError(f"`{name}` is chosen after `{node.control}`, so give that too")
        node = node.given(int(period.scope.backend.to_host(points[node.control]).flat[0]))
    if not isinstance(node, DiscreteChoice):
        raise ValueError(f"`{name}` is not chosen on that branch")
    xp, choice = period.scope.backend.xp, node

    def each(part: Points) -> list[FloatArray]:
        probabilities, feasible = (choice.log_probabilities if logs else choice.probabilities)(period, part)
        return [xp.where(feasible, probabilities[i, ...], math.nan) for i in range(probabilities.shape[0])]

    return xp.stack(_answer(period, points, node, each, loud), axis=-1)


@on_own_device
def value(
    period: Period,
    stage: Stage,
    perch: str,
    branch: str,
    states: Mapping[str, Any],
    loud: bool = True,
    quantity: str = VALUE,
) -> FloatArray:
    scope = period.scope
    if perch == "continuation":
        poststates, (link, period, node) = (
            stage.branches[branch].poststates,
            cast(tuple[Link, Period, Solver], period.after(stage, branch, quantity)),
        )
        given = as_points(scope, poststates, states)
        with scope.backend.quiet():
            points = {**given, **linked(scope, poststates, link, node.stage, given)[0]}
    elif perch == "arrival":
        points, node = as_points(scope, stage.prestates, states), period.plan.arrivals[stage.key, quantity]
    else:
        points, node = as_points(scope, stage.states, states), period.plan.values[stage.key, quantity]
    (found,) = _answer(period, points, node, lambda part: [scope.backend.asarray(node.evaluate(period, part)[0])], loud)
    # Subtracting from 0 shows no cost as 0, where a negation would give -0.
    return 0 - found if stage.minimises and quantity == VALUE else found
