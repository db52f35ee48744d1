"""The distribution of households in one period, at every perch that they pass."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ddsl_xp.backends import FloatArray
from ddsl_xp.evaluation.scope import MEMBER, Points
from ddsl_xp.induction.period import Period
from ddsl_xp.population.push_forward import PushForward, Record
from ddsl_xp.population.variables import Stages, chosen_stages, recorded
from ddsl_xp.solvers.base import CONSTRAINED


class Entrants(NamedTuple):
    """The households who begin a period at one stage."""

    stage: str
    points: Points
    mass: FloatArray


class CrossSection:
    """Samples and totals have a first axis for the members of a batch, of length 1 without one.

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

    def _by_member(self, record: Record, x: FloatArray) -> FloatArray:
        xp, size, shape = self.backend.xp, self.period.scope.size or 1, self.masses[record.distribution].shape
        x = self.backend.expand(self.backend.asarray(x), shape)
        return xp.reshape(xp.moveaxis(x, len(shape) - record.points[MEMBER].ndim, 0) if size > 1 else x, (size, -1))

    def _joined(self, found: Sequence[tuple[Record, FloatArray]]) -> tuple[FloatArray, FloatArray]:
        """Values and masses, of shape (members, points). A point without mass has the value 0."""
        xp = self.backend.xp
        if not found:
            nobody = self.backend.full((self.period.scope.size or 1, 1), 0.0)
            return nobody, nobody
        values = xp.concat([self._by_member(record, x) for record, x in found], axis=1)
        masses = xp.concat([self._by_member(record, self.masses[record.distribution]) for record, _ in found], axis=1)
        return xp.where(xp.isfinite(values) | (masses > 0), values, 0.0), masses

    def sample(self, stages: Stages, name: str) -> tuple[FloatArray, FloatArray]:
        """A variable's values among those who pass through the stages, and the mass at each."""
        scope, records = self.period.scope, self.push.records
        chosen = chosen_stages(self.period, stages, name)
        return self._joined([x for stage in chosen for x in recorded(scope, stage, name, records)])

    def shares(self, stages: Stages, name: str, ordered: bool = False) -> tuple[FloatArray, FloatArray]:
        """The same with masses that sum to 1, and if `ordered`, with rising values."""
        xp, (values, masses) = self.backend.xp, self.sample(stages, name)
        if ordered:
            order = xp.argsort(values, axis=1)
            values, masses = xp.take_along_axis(values, order, axis=1), xp.take_along_axis(masses, order, axis=1)
        with self.backend.quiet():
            return values, masses / xp.sum(masses, axis=1, keepdims=True)

    def total(self, stages: Stages, name: str) -> FloatArray:
        values, masses = self.sample(stages, name)
        return self.backend.xp.sum(values * masses, axis=1)

    def mass(self, stages: Stages = None) -> FloatArray:
        """Of those who pass through the stages; with none, of all who are alive."""
        if stages is None:
            found = [Record(each.stage, "", each.points, i) for i, each in enumerate(self.entrants)]
        else:
            keys = [each.key for each in chosen_stages(self.period, stages, None)]
            found = [record for record in self.push.records if record.perch == "arrival" and record.stage in keys]
        one = self.backend.asarray(1.0)
        return self.backend.xp.sum(self._joined([(record, one) for record in found])[1], axis=1)

    def share_constrained(self, stages: Stages) -> FloatArray:
        backend, xp = self.backend, self.backend.xp
        keys = None if stages is None else [each.key for each in chosen_stages(self.period, stages, None)]
        found = [r for r in self.push.records if CONSTRAINED in r.points and (keys is None or r.stage in keys)]
        if not found:
            raise KeyError("households face no borrowing limit there")
        bound, masses = self._joined([(record, backend.as_real(record.points[CONSTRAINED])) for record in found])
        with backend.quiet():
            return xp.sum(bound * masses, axis=1) / xp.sum(masses, axis=1)
