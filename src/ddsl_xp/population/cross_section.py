"""The distribution of households in one period, at every perch that they pass."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ddsl_xp.backends import FloatArray
from ddsl_xp.evaluation.scope import MEMBER, Points
from ddsl_xp.induction.period import Period
from ddsl_xp.population.outcomes import Outcome, Stages, chosen_stages, kept_by, outcome_of, outcomes_in
from ddsl_xp.population.push_forward import PushForward, Record
from ddsl_xp.solvers.base import CONSTRAINED


class Entrants(NamedTuple):
    """The households who begin a period at one stage."""

    stage: str
    points: Points
    mass: FloatArray


class Sample(NamedTuple):
    """Arrays of shape (members, points). A point without mass has finite values."""

    values: list[FloatArray]
    masses: FloatArray


class CrossSection:
    """Samples have a first axis for the members of a batch, of length 1 without one.

    `push` is the period's push-forward from the entrants' points, if that has been made already.
    """

    def __init__(self, period: Period, t: int, entrants: Sequence[Entrants], push: PushForward | None = None) -> None:
        self.period, self.t, self.entrants, self.backend = period, t, entrants, period.scope.backend
        self._push = push
        self._masses: list[FloatArray] | None = None

    @property
    def tracking(self) -> bool:
        with self.backend.gradients(True):
            arrays = [x for each in self.entrants for x in (each.mass, *each.points.values())]
            return self.period.scope.tracking or self.backend.tracks(*arrays)

    @property
    def push(self) -> PushForward:
        if self._push is None:
            with self.backend.gradients(self.tracking):
                self._push = PushForward(self.period, [each[:2] for each in self.entrants])
        return self._push

    @property
    def masses(self) -> list[FloatArray]:
        """The mass of each of the push-forward's distributions."""
        if self._masses is None:
            with self.backend.quiet(), self.backend.gradients(self.tracking):
                self._masses = self.push.run([each.mass for each in self.entrants])
        return self._masses

    def release(self) -> None:
        """Free the push-forward, which is made again when it is next needed."""
        self._push = self._masses = None

    def _keeping(self, outcomes: Sequence[Outcome]) -> tuple[PushForward, list[FloatArray]]:
        """A push-forward whose records hold all that the outcomes need, and its masses."""
        if not (kept := kept_by(outcomes)):
            return self.push, self.masses
        with self.backend.quiet(), self.backend.gradients(self.tracking):
            push = PushForward(self.period, [each[:2] for each in self.entrants], kept=kept)
            return push, push.run([each.mass for each in self.entrants])

    def _joined(
        self, found: Sequence[tuple[Record, Sequence[FloatArray]]], masses: Sequence[FloatArray], count: int
    ) -> Sample:
        backend, xp, size = self.backend, self.backend.xp, self.period.scope.size or 1
        if not found:
            nobody = backend.full((size, 1), 0.0)
            return Sample([nobody] * count, nobody)

        def by_member(record: Record, x: FloatArray) -> FloatArray:
            shape = masses[record.distribution].shape
            x = backend.expand(backend.asarray(x), shape)
            return xp.reshape(xp.moveaxis(x, len(shape) - record.points[MEMBER].ndim, 0) if size > 1 else x, (size, -1))

        rows = [[by_member(record, x) for x in (*values, masses[record.distribution])] for record, values in found]
        *values, mass = (xp.concat(each, axis=1) for each in zip(*rows, strict=True))
        return Sample([xp.where(xp.isfinite(x) | (mass > 0), x, 0.0) for x in values], mass)

    def sample(self, stages: Stages, texts: Sequence[str]) -> Sample:
        """Expressions among those who pass through the stages; with neither, all who are alive."""
        if stages is None and not texts:
            alive = [(Record(each.stage, "", each.points, i), ()) for i, each in enumerate(self.entrants)]
            return self._joined(alive, self.masses, 0)
        outcomes = outcomes_in(self.period, stages, texts)
        push, masses = self._keeping(outcomes)
        with self.backend.quiet():
            found = [pair for outcome in outcomes for pair in outcome.at_records(self.period, push.records)]
        return self._joined(found, masses, len(texts))

    def constrained(self, stages: Stages, texts: Sequence[str]) -> Sample | None:
        """The same, after 1 or 0 for being at a borrowing limit. None if households face no limit there."""
        keys = {record.stage for record in self.push.records if CONSTRAINED in record.points}
        keys &= keys if stages is None else {each.key for each in chosen_stages(self.period, stages)}
        outcomes = [outcome_of(self.period.plan.stages[key], tuple(texts), True) for key in sorted(keys)]
        push, masses = self._keeping(outcomes)
        found = [
            (record, [self.backend.as_real(record.points[CONSTRAINED]), *values])
            for outcome in outcomes
            for record, values in outcome.at_records(self.period, push.records)
            if CONSTRAINED in record.points
        ]
        return self._joined(found, masses, 1 + len(texts)) if found else None
