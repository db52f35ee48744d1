"""The errors of one stage at some states: is the policy feasible and best, and is the value its line's?"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ddsl_xp.backends import Array, FloatArray
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.verification.line import DecisionLine, Inputs, arrival_line, decision_lines
from ddsl_xp.induction.verification.sampling import scattered
from ddsl_xp.model.structure import Interval, Stage, Variable
from ddsl_xp.solvers.base import DOUBTFUL, FEASIBLE, Solver
from ddsl_xp.solvers.watching import ignoring_grids

PROBE = 1e-3
STEPS = [sign * x for x in (0.004, 0.015, 0.04, 0.15, 0.4) for sign in (1, -1)]
NEARBY = np.array([PROBE, -PROBE, 0.0, 0.0, *STEPS, *(10.0 ** np.array([-2, -1.5, -1, -0.5, 0.5]) - 1)])
"""The shares by which a control is moved, at last on a logarithmic scale. The zeros stand for moves by rounding."""
ACROSS = np.array([0, 3e-4, 2e-3, 0.01, 0.03, *np.linspace(0.08, 0.92, 11), 0.97, 0.998, 1])
"""The shares of the way from a control's lower bound to its upper one."""
GLANCE = 0, 1, 2, 3, 8, 9, 10, 11
"""Of those nearby: the moves that measure what a control is worth, and those by 4% and 15%."""
JOINT_MOVES = 48
NEGLIGIBLE, STATIC = 2e-5, 1e-5
YIELD = 0.05
"""The share of a state that counts as one period's flow, where the control itself is no measure."""


class Errors(NamedTuple):
    """Arrays on the host, with one entry for each state. The first three are shares of the control."""

    policy: np.ndarray
    value: np.ndarray
    loss: np.ndarray
    """What the policy forgoes. Beside a narrow peak that can be much, although the policy is near."""
    infeasible: np.ndarray
    overlooked: np.ndarray
    hopeless: np.ndarray


class _Options(NamedTuple):
    """Arrays on the host, of shape (discrete options, states)."""

    chosen: np.ndarray
    """The line at the policy."""
    best: np.ndarray
    """The line at the best of the controls tried."""
    distance: np.ndarray
    """From the policy to that best, as a share of the control."""
    flow: np.ndarray
    """What the control is worth in this period at the margin, as `c*u'(c)` is."""
    bend: np.ndarray
    """The same for its curvature, as `c^2*u''(c)` is."""
    claimed: np.ndarray
    doubtful: np.ndarray


def decision_errors(period: Period, stage: Stage, points: Points, count: int, rivals: bool = True) -> Errors:
    """Without `rivals`, each control is only moved by the steps of a `GLANCE`."""
    scope, backend = period.scope, period.scope.backend
    each = [_try_options(period, line, i, points, count, rivals) for i, line in enumerate(decision_lines(stage))]
    options = _Options(*(np.concatenate(x) for x in zip(*each, strict=True)))
    continuous = [v for v in stage.states.values() if isinstance(v.space, Interval)]
    decision = period.plan.decisions[stage.key]
    with ignoring_grids():
        stored = backend.to_host(period.evaluate(decision, points)[0])
    scale = _taste_scale(scope, stage, points)
    chosen, best = _expected_best(options.chosen, scale), _expected_best(options.best, scale)
    taken = options.best.argmax(axis=0), np.arange(count)

    # Errors in value become shares of the control, so that they do not depend on the scale of utility.
    flow, bend = options.flow[taken], options.bend[taken]
    noise = max(1e3 * backend.eps, scope.setting("tol") or 0.0) * np.abs(best)
    gain, gap = np.fmax(best - chosen - noise, 0.0), np.fmax(np.abs(stored - best) - noise, 0.0)
    # The states give a second measure, which is worth working out only if the first leaves an error to speak of.
    continuous = continuous if (np.maximum(gain, gap) > NEGLIGIBLE * flow).any() else []
    with ignoring_grids():
        slopes = period.evaluate(decision, points, tuple(v.symbol.name for v in continuous))[1:] if continuous else []
    for variable, slope in zip(continuous, map(backend.to_host, slopes), strict=True):
        size = _size(scope, variable, points)
        size = size + (flow == 0) * (scope.span(variable.grid) / 50 if variable.grid else 0)
        flow = np.fmax(flow, YIELD * size * np.abs(np.where(np.isfinite(slope), slope, 0.0)))
    flow = np.fmax(np.where(flow > 0, flow, YIELD * np.abs(best)), _least_flow(period, best))

    doubtful, feasible = options.doubtful[taken] > 0, np.isfinite(best) & np.isfinite(stored)
    policy = np.fmin(np.sqrt(2 * gain / np.fmax(bend, flow)), options.distance[taken])
    return Errors(
        policy=np.where(feasible & ~doubtful & (gain > 0), policy, 0.0),
        value=np.where(feasible & ~(doubtful & (stored > best)) & (gap > 0), gap / flow, 0.0),
        loss=np.where(feasible & ~doubtful & (gain > 0), gain / flow, 0.0),
        infeasible=~doubtful & (stored > -math.inf) & ~(chosen > -math.inf) & (options.claimed.max(axis=0) > 0),
        overlooked=~(stored > -math.inf) & (best > -math.inf),
        hopeless=~(stored > -math.inf),
    )


def arrival_errors(period: Period, stage: Stage, points: Points, count: int) -> np.ndarray:
    """The value that the period before looks up, against the arrival's line."""
    scope, host, line = period.scope, period.scope.backend.to_host, arrival_line(stage)
    stored, flow = value_and_flow(period, period.looked_up(stage.key), stage.prestates, points)
    wanted = np.broadcast_to(host(line.value(scope, line.inputs(period, points))), (count,))
    flow = np.fmax(np.fmax(flow, 1e-3 * np.abs(wanted)), _least_flow(period, wanted))
    gap = np.abs(stored - wanted) - max(1e3 * scope.backend.eps, scope.setting("tol") or 0.0) * np.abs(wanted)
    return np.where(np.isfinite(stored + wanted) & (gap > 0), gap / flow, 0.0)


def value_and_flow(
    period: Period, solver: Solver, variables: Mapping[str, Variable], points: Points
) -> tuple[np.ndarray, np.ndarray]:
    """A value, and what a period's `YIELD` on its continuous states would add to it."""
    scope, host = period.scope, period.scope.backend.to_host
    continuous = [v for v in variables.values() if isinstance(v.space, Interval)]
    value, *slopes = map(host, period.evaluate(solver, points, tuple(v.symbol.name for v in continuous)))
    flow = np.zeros(value.shape)
    for variable, slope in zip(continuous, slopes, strict=True):
        size = _size(scope, variable, points) + (scope.span(variable.grid) if variable.grid else 0)
        flow = np.fmax(flow, YIELD * size * np.abs(slope))
    return value, flow


def _size(scope: Scope, variable: Variable, points: Points) -> np.ndarray:
    """A state's distance from 0; or from the middle of its grid if, as for a logarithm, 0 is of no account."""
    level = scope.backend.to_host(points[variable.symbol.name])
    if variable.grid and isinstance(variable.space, Interval) and variable.space.low is None:
        low, *_, high = scope.backend.to_host(scope.members[0].grids[variable.grid])
        level = level if low <= 0 <= high else level - (low + high) / 2
    return np.abs(level)


def _least_flow(period: Period, values: np.ndarray) -> float:
    """Where values are payoffs and no control gives a scale, an error in one that is next to nothing counts little."""
    finite = values[np.isfinite(values)]
    is_payoff = finite.size and finite.min() >= -1e-3 * finite.max() and not any(period.plan.solvers.values())
    return YIELD * float(finite.mean()) if is_payoff else 0.0


def _taste_scale(scope: Scope, stage: Stage, points: Points) -> np.ndarray | None:
    if stage.taste_scale is None:
        return None
    formula = scope.keep((stage, "taste"), lambda: Formula([stage.taste_scale], {}))
    return scope.backend.to_host(formula(scope, points)[0])


def _expected_best(values: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    top = values.max(axis=0)
    if scale is None:
        return top
    return np.where(
        (scale > 0) & np.isfinite(top), top + scale * np.log(np.exp((values - top) / scale).sum(axis=0)), top
    )


def options_and_policy(period: Period, line: DecisionLine, branch: int, points: Points) -> dict[str, Array]:
    """The points with every discrete option of one line on a new leading axis, and the policy under each."""
    scope, backend, stage, finite = period.scope, period.scope.backend, line.stage, line.choice.finite_controls
    sizes = [scope.set(v.set_key).shape[0] for v in finite]
    given = {name: x[None, :] for name, x in points.items()}
    for control, members in zip(finite, np.indices(sizes).reshape(len(sizes), math.prod(sizes)), strict=True):
        given[control.symbol.name] = backend.indices(members[:, None])
    if not line.choice.continuous_controls:
        return given
    return {**given, **period.plan.options[stage.key][branch].choose(period, given)}


def _try_options(period: Period, line: DecisionLine, branch: int, points: Points, count: int, rivals: bool) -> _Options:
    scope, backend = period.scope, period.scope.backend
    policy = options_and_policy(period, line, branch, points)
    shape = (math.prod(scope.set(v.set_key).shape[0] for v in line.choice.finite_controls), count)

    def host(x: Array) -> np.ndarray:
        return np.broadcast_to(backend.to_host(x), shape)

    levels = {name: host(policy[name]) for name in line.bounds}
    bounds = {name: tuple(map(host, each(scope, policy))) for name, each in line.bounds.items()}
    tried, block = _alternatives(scope, line, levels, bounds), NEARBY.size + ACROSS.size + 1
    if not rivals:
        probes = [0, *(1 + i * block + j for i in range(len(levels)) for j in GLANCE)]
        tried, block = {name: x[probes] for name, x in tried.items()}, len(GLANCE)
    given = {name: x[None, ...] for name, x in policy.items() if name in points or name in line.stage.finite()}
    given.update({name: backend.asarray(x) for name, x in tried.items()})
    moves = next((x.shape[0] for x in tried.values()), 1)
    with ignoring_grids():
        inputs = line.inputs(period, given)
    values = np.broadcast_to(backend.to_host(line.value(scope, inputs)), (moves, *shape))
    values = np.where(np.isnan(values), -math.inf, values)

    flow, bend, distance, chosen = np.zeros(shape), np.zeros(shape), np.zeros(shape), values[0]
    now = _without_continuation(scope, line, inputs, (moves, *shape)) if tried else values
    for i, (name, level) in enumerate(levels.items()):
        first = 1 + i * block
        up, down = now[first] - now[0], now[first + 1] - now[0]
        slope, curve = np.abs(up - down) / (2 * PROBE), np.abs(up + down) / PROBE**2
        # A control that nothing later depends on has no slope at its best, so its curvature alone gives its worth.
        slope = np.where(
            (slope < STATIC * curve) & (curve > 1e3 * backend.eps * np.abs(now[0]) / PROBE**2), curve, slope
        )
        # Where the control is the savings, the curvature shows how much smaller the consumption is.
        share = np.where(curve > 1e6 * backend.eps * np.abs(now[0]), np.fmin(1.0, 5 * slope / curve), 1.0)
        usable = np.isfinite(slope) & (slope > 1e3 * backend.eps * np.abs(now[0]))
        flow, bend = (
            np.fmax(flow, np.where(usable, slope * share, 0.0)),
            np.fmax(bend, np.where(usable, curve * share**2, 0.0)),
        )
        other = np.take_along_axis(tried[name], values.argmax(axis=0)[None], axis=0)[0]
        size = np.maximum(np.abs(level), np.abs(other)) * np.where(usable, share, 1.0)
        distance = np.fmax(distance, np.abs(other - level) / size)
        # Rounding can put a policy that stands on a limit or a threshold on its wrong side.
        chosen = np.maximum(chosen, values[first + 2 : first + 4].max(axis=0))
    claimed = host(policy[FEASIBLE]) if tried else chosen > -math.inf
    doubtful = host(policy[DOUBTFUL]) if DOUBTFUL in policy else np.zeros(shape, bool)
    return _Options(chosen, values.max(axis=0), distance, flow, bend, claimed, doubtful)


def _alternatives(
    scope: Scope, line: DecisionLine, levels: Mapping[str, np.ndarray], bounds: Mapping[str, tuple[np.ndarray, ...]]
) -> dict[str, np.ndarray]:
    """Levels of the controls, on a new leading axis: the policy, each control moved alone, then all moved together."""
    if not levels:
        return {}
    joint = scattered(JOINT_MOVES, len(levels))[:, :, None, None] if len(levels) > 1 else np.zeros((1, 0, 1, 1))
    block, tried = NEARBY.size + ACROSS.size + 1, {}
    widest = max((scope.span(v.grid) for v in line.stage.variables() if v.grid), default=1.0)
    for i, (name, level) in enumerate(levels.items()):
        (low, high), size = bounds[name], np.abs(level)
        reach = np.where(size > 0, 3 * size, widest / 10)
        bounded = np.isfinite(low + high)
        low, high = np.where(np.isfinite(low), low, level - reach), np.where(np.isfinite(high), high, level + reach)
        rounding = 4 * scope.backend.margin * np.maximum(np.maximum(np.abs(low), np.abs(high)), size)
        moved = np.empty((1 + block * len(levels) + joint.shape[1], *level.shape))
        moved[:] = level
        own = moved[1 + i * block : 1 + (i + 1) * block]
        own[: NEARBY.size] += np.where(size > 0, size, (high - low) / 10) * NEARBY[:, None, None]
        own[2], own[3] = level + rounding, level - rounding
        own[NEARBY.size : -1], own[-1] = low + (high - low) * ACROSS[:, None, None], 0.0
        # A control inside wide bounds is moved about its level, and any other across them.
        about = (size > 0) & (level > low) & (level < high) & (~bounded | (high - low > 3 * size) | (i == 0))
        moved[1 + block * len(levels) :] = np.where(about, level * 4 ** (joint[i] - 0.5), low + (high - low) * joint[i])
        tried[name] = moved
    return tried


def _without_continuation(scope: Scope, line: DecisionLine, inputs: Inputs, shape: tuple[int, ...]) -> np.ndarray:
    """The line at each alternative, with the values that follow held as they are at the policy."""

    def at_policy(x: FloatArray) -> FloatArray:
        return x[..., :1, :, :] if x.ndim >= 3 else x

    known = {**inputs.known, **{name: at_policy(inputs.known[name]) for name in line.values}}
    return np.broadcast_to(scope.backend.to_host(line.value(scope, Inputs(known, inputs.weights, []))), shape)
