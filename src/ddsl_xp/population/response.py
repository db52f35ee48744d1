"""How a period's totals, and the distribution that it leaves, change with the households' decisions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from typing_extensions import override

from ddsl_xp.backends import FloatArray
from ddsl_xp.evaluation.scope import Points
from ddsl_xp.induction.period import Period
from ddsl_xp.kernels.krylov import Linear
from ddsl_xp.kernels.linear_maps import Reweighting, sparse_map
from ddsl_xp.population.cross_section import CrossSection
from ddsl_xp.population.law import Grids, entry_grids, newborn_mass, replaced
from ddsl_xp.population.outcomes import Outcome, Stages, kept_by, outcomes_in
from ddsl_xp.population.push_forward import Lottery, Merger, PushForward, Record, Step
from ddsl_xp.solvers.base import Decision

NUDGE = 1e-7


class Total(NamedTuple):
    """The sum of an expression over those who pass through the stages."""

    stages: Stages
    text: str


def kept_for(period: Period, totals: Iterable[Total]) -> dict[str, set[str]]:
    return kept_by(outcome for stages, text in totals for outcome in outcomes_in(period, stages, [text]))


class _Steady(NamedTuple):
    """A total's comparisons at one record of the steady state."""

    sides: list[FloatArray]
    gaps: list[FloatArray]
    rates: list[FloatArray]
    """By how much what is summed rises with each gap, through those who cross that threshold."""


_STEADY: WeakKeyDictionary[PushForward, dict[Total, list[_Steady]]] = WeakKeyDictionary()


def _at_records(push: PushForward, total: Total) -> list[tuple[Outcome, Record, Points]]:
    found = outcomes_in(push.period, total.stages, [total.text], smooth=True)
    return [(outcome, *pair) for outcome in found for pair in outcome.known_at(push)]


def _steady(push: PushForward, outcome: Outcome, record: Record, known: Points) -> _Steady:
    scope, backend, thresholds = push.period.scope, push.backend, outcome.thresholds
    gaps = thresholds.gaps(scope, known)
    sides, rates = thresholds.sides(scope, gaps), [backend.asarray(0.0) for _ in gaps]
    for i, rate, (x,) in thresholds.crossings(push, record, known, sides, range(len(gaps))):
        rates[i] = rates[i] + rate * backend.finite_or_zero(x)
    return _Steady(sides, gaps, rates)


def outcomes(push: PushForward, total: Total, around: PushForward | None = None) -> dict[int, FloatArray]:
    """What a total sums, by the distribution at whose points it stands.

    Near the steady state, whose push-forward from the same points is `around`, no point changes sides in a comparison.
    Those who cross it are counted by a term that is linear in its gap.
    """
    scope, backend, found = push.period.scope, push.backend, dict[int, FloatArray]()
    if around is not None and total not in _STEADY.setdefault(around, {}):
        _STEADY[around][total] = [_steady(around, *each) for each in _at_records(around, total)]
    for i, (outcome, record, known) in enumerate(_at_records(push, total)):
        if around is None or not outcome.thresholds.expressions:
            x = backend.finite_or_zero(outcome.values(push.period, known)[0])
        else:
            sides, usual, rates = _STEADY[around][total][i]
            x = backend.finite_or_zero(outcome.thresholds.values(scope, known, sides)[0])
            for rate, gap, before in zip(rates, outcome.thresholds.gaps(scope, known), usual, strict=True):
                x = x + rate * (gap - before)
        found[record.distribution] = found[record.distribution] + x if record.distribution in found else x
    return found


def after_period(
    steady: CrossSection, push: PushForward, around: PushForward, grids: Grids | None, totals: Sequence[Total]
) -> tuple[FloatArray, FloatArray]:
    """The totals, and the next distribution on `grids`, when a steady population meets a period that is changed."""
    backend, xp, masses = push.backend, push.backend.xp, steady.run(push)
    sums = [[xp.sum(x * masses[k]) for k, x in outcomes(push, each, around).items()] for each in totals]
    found = xp.stack([sum(each, backend.asarray(0.0)) for each in sums])
    if grids is None:
        return found, backend.full((1,), 0.0)
    whole, born = steady.entered + push.gained(masses), newborn_mass(push.period, grids)
    return found, backend.flat(replaced(xp, grids.join(push.arrivals(masses)), born, whole, steady.people))


class _Probe(PushForward):
    """Notes each decision on the way. Given another probe's, it nudges the one at `place` instead."""

    def __init__(
        self,
        period: Period,
        starts: Sequence[tuple[str, Points]],
        kept: Mapping[str, set[str]],
        trend: FloatArray | None,
        place: int = -1,
        by: FloatArray | None = None,
    ) -> None:
        self.decisions: list[Decision] = []
        self._place, self._by, self._count = place, by, 0
        super().__init__(period, starts, kept=kept, trend=trend)

    @override
    def nudge(self, decision: Callable[[], Decision]) -> FloatArray | None:
        self._count += 1
        if self._by is None:
            self.decisions.append(decision())
        return self._by if self._count - 1 == self._place else None


class Response:
    """Linear in the changes of the `decisions`, in a period that is being differentiated.

    What follows a decision is worked out point by point. So one nudge of it at every point gives, for all points
    at once, its effect on each later weight and outcome.
    """

    def __init__(self, period: Period, steady: CrossSection, outputs: Sequence[Total]) -> None:
        self.backend = backend = period.scope.backend
        self._renewal = steady.renewal
        self._grids, kept = entry_grids(period), kept_for(period, outputs)
        self._born, self._push = (
            newborn_mass(period, self._grids),
            _Probe(period, self._grids.starts(), kept, steady.trend),
        )
        self.decisions = [x.change.held(x.size.shape) for x in self._push.decisions]
        masses = steady.run(self._push)
        levels = [outcomes(self._push, output, self._push) for output in outputs]
        self._levels = [{k: backend.flat(x, masses[k].shape) for k, x in each.items()} for each in levels]
        self._read = {*(k for _, k in self._push.exits), *(k for each in levels for k in each)}
        self._moves: list[list[tuple[int, Linear]]] = [[] for _ in self._push.steps]
        self._effects: list[FloatArray] = []
        """For each decision, its direct effect on each total, of shape (outputs, points)."""
        for i, (_, size) in enumerate(self._push.decisions):
            nudged = _Probe(period, self._grids.starts(), kept, steady.trend, i, NUDGE * size)
            per_unit = backend.finite_or_zero(1 / (NUDGE * size))
            for moves, (source, step), (_, other) in zip(self._moves, self._push.steps, nudged.steps, strict=True):
                if (move := self._move(step, other, masses[source], per_unit)) is not None:
                    moves.append((i, move))
            effects = []
            for output, level in zip(outputs, levels, strict=True):
                effect = backend.full(size.shape, 0.0)
                for k, x in outcomes(nudged, output, self._push).items():
                    if backend.any(x != level[k]):
                        effect = effect + Reweighting(backend, x - level[k], masses[k].shape, size.shape).forward(
                            masses[k]
                        )
                effects.append(backend.flat(effect * per_unit))
            self._effects.append(backend.xp.stack(effects))

    def _move(self, step: Step, nudged: Step, mass: FloatArray, per_unit: FloatArray) -> Linear | None:
        """The map from a decision's change to the mass that it moves at one step, if it moves any."""
        backend, xp, shape = self.backend, self.backend.xp, per_unit.shape
        if isinstance(step, Merger):
            return None
        if isinstance(step, Reweighting):
            assert isinstance(nudged, Reweighting)
            if not backend.any(nudged.weights != step.weights):
                return None
            weights = backend.finite_or_zero((nudged.weights - step.weights) * mass * per_unit)
            return Reweighting(backend, weights, shape, step.after).forward
        assert isinstance(nudged, Lottery)
        (columns, old_rows, old), (_, new_rows, new) = step.interpolation.entries(), nudged.interpolation.entries()
        same, rows, columns = new_rows == old_rows, xp.concat([new_rows, old_rows]), xp.concat([columns, columns])
        weights = xp.concat([new - xp.where(same, old, 0.0), xp.where(same, 0.0, -old)])
        weights = backend.finite_or_zero(weights * backend.gather(backend.flat(mass), columns))
        if not (kept := backend.positions(weights != 0)).shape[0]:
            return None
        points = backend.flat(backend.reshape(backend.arange(math.prod(shape)), shape), step.before)
        columns = backend.gather(points, backend.gather(columns, kept))
        weights = backend.gather(weights, kept) * backend.gather(backend.flat(per_unit), columns)
        return sparse_map(backend, backend.gather(rows, kept), columns, weights, shape, step.after)

    def __call__(self, changes: Sequence[Sequence[FloatArray]]) -> tuple[FloatArray, FloatArray]:
        """From several changes in each decision: those in the totals and in the next distribution, a row each."""
        backend, xp = self.backend, self.backend.xp
        masses, totals = [self._masses(each) for each in changes], backend.full((len(changes), len(self._levels)), 0.0)
        for effect, own in zip(self._effects, zip(*changes, strict=True), strict=True):
            totals = totals + backend.as_rows(own, own[0].shape) @ xp.matrix_transpose(effect)
        moved = {
            k: backend.as_rows([each[k] for each in masses], x.shape) for k, x in masses[0].items() if k in self._read
        }
        shifts = [
            sum((moved[k] @ x for k, x in level.items() if k in moved), totals[:, 0] * 0) for level in self._levels
        ]
        parts = []
        for name, shape in self._grids.shapes.items():
            arriving = [moved[k] for key, k in self._push.exits if key == name and k in moved]
            parts.append(
                sum(arriving[1:], arriving[0]) if arriving else backend.full((len(changes), math.prod(shape)), 0.0)
            )
        arrivals = parts[0] if len(parts) == 1 else xp.concat(parts, axis=1)
        if self._born is not None:
            arrivals = arrivals - self._born * self._renewal.rate * xp.sum(arrivals, axis=1, keepdims=True)
        return totals + xp.stack(shifts, axis=1), arrivals

    def _masses(self, changes: Sequence[FloatArray]) -> dict[int, FloatArray]:
        """The change in each distribution that changes."""
        masses: dict[int, FloatArray] = {}
        for k, ((source, step), moves) in enumerate(zip(self._push.steps, self._moves, strict=True), self._push.starts):
            parts = [move(changes[i]) for i, move in moves]
            if isinstance(step, Merger):
                parts += [masses[i] for i in (source, *step.others) if i in masses]
            elif source in masses:
                parts.append(step.forward(masses[source]))
            if parts:
                masses[k] = sum(parts[1:], parts[0])
        return masses
