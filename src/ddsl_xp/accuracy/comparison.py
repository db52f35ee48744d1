"""The greatest relative changes from one solution to another, away from jumps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ddsl_xp.accuracy.report import Change
from ddsl_xp.accuracy.sample import Columns, Sample
from ddsl_xp.backends import FloatArray
from ddsl_xp.evaluation.scope import MEMBER, Points
from ddsl_xp.evaluation.transition import level
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.model.structure import FiniteSet, Stage
from ddsl_xp.solvers.base import FEASIBLE
from ddsl_xp.solvers.discrete import DiscreteChoice

FLOOR_AT_ZERO, FLOOR = 0.1, 0.01
"""A change is a share of the level, or of this share of the typical level if that is more. The first is for what
reaches zero, as investment or log utility does, and would otherwise have an infinite relative change there."""
ROUNDING = 1e3
"""In units of the precision. A level that is no more than this, beside the others of its kind, is zero."""
PIECES = 8
"""The range beside a state is cut into so many, and then the odd one among them again, in search of a jump."""
FIRST_SUSPECTS = 8
"""The greatest changes are examined for jumps so many at a time, and then twice as many each time."""


class Outcome(NamedTuple):
    """A control, the chance of one option, or a recursive quantity."""

    name: str
    is_policy: bool
    is_label: bool = False
    """Whether its numbers only name options, so that any change is a whole one."""
    is_chance: bool = False


Outcomes = dict[Outcome, np.ndarray]


class _Changes(NamedTuple):
    """Those of one outcome at a sample's points."""

    sample: Sample
    outcome: Outcome
    floors: np.ndarray
    shares: np.ndarray
    gaps: np.ndarray


class Comparison:
    """Holds a solution's outcomes at the samples, to set those of other solutions against them."""

    def __init__(self, base: SolvedPeriods, samples: Iterable[Sample]) -> None:
        self._base, self._samples = base, list(samples)
        self.periods = {sample.t for sample in self._samples}
        self._outcomes = [_outcomes(base, sample, sample.points) for sample in self._samples]
        self._floors = list(self._least_levels())

    def _least_levels(self) -> Iterator[Outcomes]:
        """For each outcome at each point, the least level of which a change is taken as a share."""
        typical = [
            {outcome: _typical(x, sample.points.get(MEMBER)) for outcome, x in outcomes.items()}
            for sample, outcomes in zip(self._samples, self._outcomes, strict=True)
        ]
        # A control may be zero throughout one period, as saving is in the last. Other periods then give its scale.
        greatest: dict[tuple[Stage, Outcome], float] = {}
        for sample, levels in zip(self._samples, typical, strict=True):
            for outcome, (size, _) in levels.items():
                greatest[sample.stage, outcome] = max(greatest.get((sample.stage, outcome), 0.0), size.max())
        rounding = ROUNDING * self._base.scope.backend.eps
        for sample, levels in zip(self._samples, typical, strict=True):
            floors = {}
            for outcome, (size, reaches_zero) in levels.items():
                overall = greatest[sample.stage, outcome]
                size = np.where(size > rounding * overall, size, overall)
                floors[outcome] = size * np.where(reaches_zero, FLOOR_AT_ZERO, FLOOR)
            yield floors

    def changes(self, other: SolvedPeriods) -> tuple[Change, Change]:
        """The greatest in a policy, and the greatest in a value."""
        found = []
        for sample, before, floors in zip(self._samples, self._outcomes, self._floors, strict=True):
            after = _outcomes(other, sample, sample.points)
            found += [_Changes(sample, x, floors[x], *_differences(x, before[x], after[x], floors[x])) for x in before]
        greatest = {True: Change(), False: Change()}
        # Looking for jumps is dear, so it is done only for changes that could still be the greatest.
        for changes in sorted(found, key=lambda each: -each.shares.max()):
            sample, outcome, waiting, count = (
                changes.sample,
                changes.outcome,
                np.argsort(-changes.shares),
                FIRST_SUSPECTS,
            )
            while (waiting := waiting[changes.shares[waiting] > greatest[outcome.is_policy].size]).size:
                suspects, waiting, count = waiting[:count], waiting[count:], 2 * count
                shares = self._without_jumps(other, changes, suspects)
                if (size := float(shares.max())) > greatest[outcome.is_policy].size:
                    state = _described(self._base, sample, suspects[shares.argmax()])
                    greatest[outcome.is_policy] = Change(size, outcome.name, sample.stage.key, sample.t, state)
        return greatest[True], greatest[False]

    def _without_jumps(self, other: SolvedPeriods, changes: _Changes, places: np.ndarray) -> np.ndarray:
        """The changes at some points. One that a jump beside it could explain gives way to the median one around it.

        That leaves out a jump which has only moved a little, and keeps the error of a staircase of many small ones.
        """
        sample, outcome, shares = changes.sample, changes.outcome, changes.shares[places]
        for name in sample.around:
            before, after = (_around(solved, sample, outcome, name, places) for solved in (self._base, other))
            nearby = _differences(outcome, before.levels, after.levels, changes.floors[places, None])[0]
            is_beside = np.maximum(before.jump, after.jump) >= changes.gaps[places] / 2
            shares = np.where(is_beside, np.minimum(shares, np.median(nearby, axis=1)), shares)
        return shares


def _typical(x: np.ndarray, members: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """For the member of the batch at each point: the median size of what is not zero, and whether zero is reached."""
    members = np.zeros(x.size, int) if members is None else members
    size, reaches_zero = np.zeros(x.size), np.zeros(x.size, bool)
    for mine in (members == member for member in np.unique(members)):
        if (finite := x[mine & np.isfinite(x)]).any():
            is_zero = np.abs(finite) <= ROUNDING * np.finfo(float).eps * np.quantile(np.abs(finite), 0.9)
            size[mine] = np.median(np.abs(finite[~is_zero]))
            reaches_zero[mine] = is_zero.any() or finite.min() < 0 < finite.max()
    return size, reaches_zero


def _differences(
    outcome: Outcome, before: np.ndarray, after: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The relative and the absolute changes. A state that is feasible in one solution alone has changed wholly."""
    both = np.isfinite(before) & np.isfinite(after)
    gaps = np.where(both, np.abs(after - before), np.where(np.isfinite(before) | np.isfinite(after), np.inf, 0.0))
    if outcome.is_label or outcome.is_chance:
        return np.minimum(gaps, 1.0), gaps
    scale = np.maximum(np.maximum(np.abs(before), np.abs(after)), floor)
    return np.where(both & (gaps > 0), gaps / scale, np.minimum(gaps, 1.0)), gaps


class _Around(NamedTuple):
    levels: np.ndarray
    """A row for each point."""
    jump: np.ndarray
    """The size of one in that row: 0 if there is none, and inf if feasibility ends there."""


def _around(solved: SolvedPeriods, sample: Sample, outcome: Outcome, name: str, places: np.ndarray) -> _Around:
    """An outcome along one variable, beside some points.

    A jump is a step that stands out from its neighbours, and does not shrink when it is looked at more closely.
    """
    low, high = (end[places] for end in sample.around[name])
    points = {key: np.repeat(x[places], PIECES + 1) for key, x in sample.points.items()}
    rows, sizes, levels = np.arange(places.size), [], []
    for _ in range(2):
        line = np.linspace(low, high, PIECES + 1, axis=1)
        levels.append(_outcomes(solved, sample, {**points, name: line.ravel()}, outcome)[outcome].reshape(line.shape))
        steps = np.nan_to_num(np.diff(levels[-1]), nan=0.0, posinf=0.0, neginf=0.0)
        odd = np.abs(steps - np.median(steps, axis=1, keepdims=True))
        piece = odd.argmax(axis=1)
        low, high = line[rows, piece], line[rows, piece + 1]
        sizes.append(odd[rows, piece])
    feasible = np.isfinite(levels[0])
    ends = feasible.any(axis=1) & ~feasible.all(axis=1)
    return _Around(levels[0], np.where(ends, np.inf, np.where(sizes[1] > sizes[0] / 2, sizes[0], 0.0)))


def _outcomes(solved: SolvedPeriods, sample: Sample, columns: Columns, needed: Outcome | None = None) -> Outcomes:
    """All of them, or at least the one that is `needed`. They are not finite where nothing is feasible."""
    period, stage = solved.at(sample.t), sample.stage
    plan, backend = period.plan, period.scope.backend
    points = {name: (backend.indices if x.dtype.kind == "i" else backend.asarray)(x) for name, x in columns.items()}
    period.prepare()
    found: dict[Outcome, FloatArray] = {}
    for name in plan.quantities:
        outcome = Outcome(f"{name}[<]" if sample.on_arrival else name, False)
        if needed in (None, outcome):
            solver = (plan.arrivals if sample.on_arrival else plan.values)[stage.key, name]
            found[outcome] = period.evaluate(solver, points)[0]
    if not sample.on_arrival and (needed is None or needed.is_policy):
        found |= _policies(period, stage, points)
    count = max((x.size for x in columns.values()), default=1)
    return {outcome: np.broadcast_to(backend.to_host(x), (count,)).astype(float) for outcome, x in found.items()}


def _policies(period: Period, stage: Stage, points: Points) -> dict[Outcome, FloatArray]:
    """The controls; and under taste shocks, the chance of each option of the first discrete choice."""
    scope, xp, decision = period.scope, period.scope.backend.xp, period.plan.decisions[stage.key]
    outcomes = [Outcome(name, True, bool(control.labels)) for name, control in stage.controls.items()] + [
        Outcome(name, True, True) for name in filter(None, [stage.branch_control])
    ]
    if not outcomes:
        return {}
    smoothed = decision if isinstance(decision, DiscreteChoice) and not decision.is_hard(scope) else None

    def choices(part: Points) -> list[FloatArray]:
        known = {**part, **decision.choose(period, part)}
        levels = [level(scope, control, known, known[name]) for name, control in stage.controls.items()]
        levels += [scope.backend.as_real(known[name]) for name in filter(None, [stage.branch_control])]
        if smoothed:
            chances = smoothed.probabilities(period, part)[0]
            levels += [chances[i, ...] for i in range(chances.shape[0])]
        return [xp.where(known[FEASIBLE], x, xp.nan) for x in levels]

    levels = period.blockwise(choices, points, decision.fan_out(period))
    if smoothed:
        options = range(len(levels) - len(outcomes))
        outcomes += [Outcome(f"P({smoothed.control} = option {i})", True, is_chance=True) for i in options]
    found = dict(zip(outcomes, levels, strict=True))
    # Which option is the likeliest says nothing that its chance does not.
    return {outcome: x for outcome, x in found.items() if not (smoothed and outcome.name == smoothed.control)}


def _described(solved: SolvedPeriods, sample: Sample, i: int) -> str:
    parts = []
    for name, variable in sample.variables.items():
        x = sample.points[variable.symbol.name][i]
        if variable.labels:
            parts.append(f"{name} = {variable.labels[x]}")
        else:
            x = solved.scope.host_set(variable.set_key)[x] if isinstance(variable.space, FiniteSet) else x
            parts.append(f"{name} = {x:.4g}")
    member = f", in member {sample.points[MEMBER][i]}" if MEMBER in sample.points else ""
    return (", ".join(parts) or "its one state") + member
