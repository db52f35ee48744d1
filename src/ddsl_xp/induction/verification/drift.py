"""Whether households drift beyond a grid, to where extrapolation is inaccurate.

One step from inside a grid cannot show that: the value there agrees with its own extrapolation, however wrong.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from ddsl_xp.backends import IndexArray
from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.scope import MEMBER, Points
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.induction.verification import sampling
from ddsl_xp.induction.verification.decision import arrival_errors, decision_errors, value_and_flow
from ddsl_xp.induction.verification.report import Failure, Problem
from ddsl_xp.induction.verification.sampling import End, SampleSize
from ddsl_xp.induction.walk import Group, Walk
from ddsl_xp.model.structure import Stage
from ddsl_xp.model.symbols import VALUE
from ddsl_xp.solvers.watching import watching_grids

INACCURATE = 0.02
"""The error beyond a grid, as a share of a period's control, at which it matters whether anyone goes there."""
DRIFT_LIMIT = 0.001
"""The mean error that passes, over households and periods. Those who are inside the grids count as having none."""
PROBES, HOUSEHOLDS = 16, 256
MOST_WEIGHT = 30
"""An error counts for more where a household has grown to have more at stake than it began with, up to this factor."""
CHECKPOINTS = 1, 3, 7, 15, 30, 50
"""The periods after the start in which errors are measured. The last period of a phase is one too."""
LATE_CHECKPOINTS = 80, 120
"""Errors so far ahead matter only to the patient, so they raise a doubt and no more."""
FRONT = 12
"""The outermost households, whose mean is the front."""
RETREAT = 2
"""The periods in a row for which the front must be further inside than at the start."""
SETTLING, SETTLED = 15, 0.15
"""From this checkpoint on, a front has settled if under this share of its advance came after the checkpoint before.
That of a random walk is over 0.2."""


class _Finding(NamedTuple):
    """The mean error in one period of those who are beyond an end, and the worst of them."""

    size: float
    stage: Stage
    t: int
    state: str


class _Paths(Walk):
    def __init__(self, period: Period, t: int, agents: int) -> None:
        super().__init__(t, agents, 0)
        self._period, self._arrived = period, list[Group]()

    @property
    @override
    def period(self) -> Period:
        return self._period

    @override
    def record(self, stage: Stage, perch: str, points: Points, flow: IndexArray) -> IndexArray:
        if perch == "arrival":
            names = {MEMBER, *(v.symbol.name for v in stage.prestates.values())}
            self._arrived.append((stage.key, {name: x for name, x in points.items() if name in names}, flow))
        return flow

    def arrived(self) -> list[Group]:
        """At each stage of the period."""
        return self._merged(self._arrived)

    def left(self) -> list[Group]:
        return self._merged(self._leaving)


def drift(
    solved: SolvedPeriods, first: Period, members: range, passed: set[End]
) -> tuple[list[Problem], list[Problem]]:
    """The problems and the doubts, from the `first` kept period of a phase.

    Many look-ups are known to lie beyond the ends that are `passed`.
    """
    if first.next is not None and first.next.phase is None:
        return [], []
    ends = passed | {End(*x) for x in first.plan.lengthened} or _inaccurate_ends(first, members)
    checkpoints = _findings(solved, first, members, ends) if ends else []
    problems, doubts = list[Problem](), list[Problem]()
    for end in sorted({end for each in checkpoints for end, _ in each}):
        sizes = [sum(x.size for own, x in each if own == end) for each in checkpoints]
        mean = float(np.mean(sizes[: len(CHECKPOINTS)]))
        _, stage, t, state = max((x for each in checkpoints for own, x in each if own == end), key=lambda x: x.size)
        remedy, unit = f"households drift there, and {end.remedy(first.scope)}", "a period's payoff, on average"
        found = Problem(stage.key, t, state, Failure.SHORT_GRID, mean, unit, remedy, str(stage.where), *end)
        if max(sizes) > DRIFT_LIMIT:
            (problems if mean > DRIFT_LIMIT else doubts).append(found)
    return problems, doubts


def _findings(solved: SolvedPeriods, first: Period, members: range, ends: set[End]) -> list[list[tuple[End, _Finding]]]:
    """At each checkpoint, of households who start in the middle of the grids."""
    assert first.phase is not None
    stages, sample, findings = first.plan.stages, SampleSize(HOUSEHOLDS, members), []
    entry, numbers = stages[first.phase.entries[0]], first.scope.backend.arange(sample.total)
    # Far beyond its grids a model may have no meaning. The paths then end, and what they have shown stands.
    with suppress(ModelError):
        start = sampling.prestates(first, entry, sample, central=True)
        stakes = _stakes(first, entry, start)
        for period, groups in _checkpoints(solved, first, (entry.key, start, numbers), ends):
            each = (_errors_beyond(period, stages[key], points, flow, stakes) for key, points, flow in groups)
            findings.append([pair for pairs in each for pair in pairs])
    return findings


def _value_errors(
    period: Period, stage: Stage, before: Points, count: int, rivals: bool = True
) -> tuple[np.ndarray, dict[End, np.ndarray]]:
    """Those of a stage's own tables, and which of the prestates lead beyond each of their ends."""
    plan, errors = period.plan, np.zeros(count)
    with watching_grids() as seen:
        if plan.stored_entries.get((stage.key, VALUE)) in period.states:
            period.looked_up(stage.key).evaluate(period, before)
        if plan.solvers[stage.key]:
            states = sampling.states(period.scope, stage, before, count)
            plan.decisions[stage.key].evaluate(period, states)
    # EGM's table may cover such a state, and yet know nothing of the better choices that lie beyond its grid.
    seen += sampling.outside(period, stage, before)
    beyond = {end: shares > 0.5 for end, shares in sampling.shares_beyond(period.scope, seen, count).items()}
    if not (beyond := {end: mask for end, mask in beyond.items() if mask.any()}):
        return errors, {}
    if plan.stored_entries.get((stage.key, VALUE)) in period.states:
        errors = arrival_errors(period, stage, before, count)
    if plan.solvers[stage.key]:
        errors = np.maximum(errors, decision_errors(period, stage, states, count, rivals).value)
    return np.minimum(errors, 1.0), beyond


def _inaccurate_ends(period: Period, members: range) -> set[End]:
    assert period.phase is not None
    found = set()
    for stage in map(period.plan.stages.__getitem__, period.phase.stages):
        if ends := sampling.open_ends(stage):
            sample = SampleSize(PROBES * len(ends), members)
            before = sampling.prestates(period, stage, sample, ends)
            try:
                errors, beyond = _value_errors(period, stage, before, sample.total, rivals=False)
                found |= {end for end, mask in beyond.items() if errors[mask].max() > INACCURATE}
            except ModelError:
                found |= {end for _, end in ends}
    return found


def _periods_left(period: Period) -> float:
    """In its phase, after itself."""
    assert period.phase is not None
    lengths = period.scope.lengths[: period.plan.phases.index(period.phase) + 1]
    return sum(length or math.inf for length in lengths) - period.scope.t - 1


def _stakes(period: Period, stage: Stage, before: Points) -> np.ndarray:
    return value_and_flow(period, period.looked_up(stage.key), stage.prestates, before)[1]


def _checkpoints(
    solved: SolvedPeriods, first: Period, start: Group, ends: set[End]
) -> Iterator[tuple[Period, list[Group]]]:
    """Follows households until their front turns back or settles, or the phase ends."""
    period, groups, at_start, retreats = first, [start], dict[tuple[str, End], float](), 0
    left, earlier = _periods_left(first), dict[tuple[str, End], float]()
    for step in range(LATE_CHECKPOINTS[-1] + 1):
        # A period that was not kept has the last one that was in its place.
        period = solved.kept.get(first.scope.t + step, period)
        paths = _Paths(period.interpolating(), step, start[2].shape[0])
        paths.cross(groups)
        groups, arrived = paths.left(), paths.arrived()
        reach = _reach(period, arrived)
        at_start = at_start or reach
        watched = [key for key in at_start if key[1] in ends] or list(at_start)
        retreats = retreats + 1 if all(reach.get(key, -math.inf) < at_start[key] for key in watched) else 0
        is_last = step == left or not groups
        if step in CHECKPOINTS + LATE_CHECKPOINTS or is_last:
            yield period, arrived
            advance = {key: reach.get(key, -math.inf) - at_start[key] for key in watched}
            is_last |= step >= SETTLING and all(
                x - earlier.get(key, 0.0) < SETTLED * x for key, x in advance.items() if x > 0
            )
            earlier = advance
        if is_last or retreats == RETREAT:
            return


def _reach(period: Period, groups: Sequence[Group]) -> dict[tuple[str, End], float]:
    """How far the front of those who arrive at each stage has gone towards each end."""
    reach = {}
    for key, points, _ in groups:
        stage = period.plan.stages[key]
        for variable, end in sampling.open_ends(stage):
            levels = period.scope.backend.to_host(points[variable.symbol.name])
            reach[key, end] = -float(np.sort(-levels if end.side == "max" else levels)[:FRONT].mean())
    return reach


def _errors_beyond(
    period: Period, stage: Stage, before: Points, flow: IndexArray, stakes: np.ndarray
) -> Iterator[tuple[End, _Finding]]:
    scope, count = period.scope, flow.shape[0]
    errors, beyond = _value_errors(period, stage, before, count)
    if not beyond:
        return
    numbers, members = scope.backend.to_host(flow), stakes.size // HOUSEHOLDS
    errors = errors * np.clip(np.nan_to_num(_stakes(period, stage, before) / stakes[numbers]), 1, MOST_WEIGHT)
    member = numbers % members
    for end, mask in beyond.items():
        sizes = np.bincount(member, errors * mask, members) / HOUSEHOLDS
        worst = int(np.argmax(errors * mask * (member == sizes.argmax())))
        yield (
            end,
            _Finding(
                float(sizes.max()), stage, scope.t, sampling.described(scope, stage.prestates, before, count, worst)
            ),
        )
