"""Panels of simulated households, moved by the same forward laws as populations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from typing_extensions import override

from ddsl_xp.backends import Array, BoolArray, FloatArray, IndexArray, joint_shape
from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.points import describe
from ddsl_xp.evaluation.scope import MEMBER, Points
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.size import require_room
from ddsl_xp.induction.walk import Group, Walk
from ddsl_xp.model.structure import Stage
from ddsl_xp.population.cross_section import CrossSection, Entrants, Periods
from ddsl_xp.population.demography import newborn_stage, newborns, survival
from ddsl_xp.population.outcomes import Stages, outcomes_in
from ddsl_xp.population.permanent import weighted_by
from ddsl_xp.population.push_forward import Record
from ddsl_xp.solvers.base import FEASIBLE

START_STREAM = 2**31
"""Keeps the draws of the initial states apart from those of any period."""
INCOME = "income[?]"
"""Among a record's points: the weight of each household, if they count by their permanent income."""


class SimulatedPeriod(Walk):
    """One period of a panel. A record's distribution is a place in `households`.

    With `permanent`, that shock's draws favour growth, and each household's entry in `incomes` takes the mean growth.
    """

    def __init__(
        self, periods: Periods, t: int, agents: int, seed: int, permanent: str | None, incomes: FloatArray | None
    ) -> None:
        super().__init__(t, agents, seed)
        self._periods, self._permanent, self.incomes = periods, permanent, incomes
        self.records: list[Record] = []
        self.households: list[IndexArray] = []

    @override
    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "period"}

    @cached_property
    @override
    def period(self) -> Period:
        return weighted_by(self._periods(self.t), self._permanent)

    @override
    def draw(
        self, points: Points, flow: IndexArray, probabilities: FloatArray, key: str, growth: FloatArray | None = None
    ) -> tuple[IndexArray, IndexArray]:
        backend, xp = self.backend, self.backend.xp
        if growth is not None and self.incomes is not None:
            probabilities = probabilities * growth
            grown = backend.gather(self.incomes, flow) * backend.flat(xp.sum(probabilities, axis=0))
            self.incomes = backend.put(self.incomes * 1, flow, grown)
        return super().draw(points, flow, probabilities, key)

    @override
    def record(self, stage: Stage, perch: str, points: Points, flow: IndexArray) -> IndexArray:
        if FEASIBLE in points and self.backend.any(~points[FEASIBLE]):
            state = describe(self.period.scope, stage.states.values(), points, ~points[FEASIBLE])
            raise ModelError(
                f"a household has no feasible choice at `{stage.key}` in period {self.t}: {state}", stage.where
            )
        kept = {name: x for name, x in points.items() if "[egm]" not in name}
        if self.incomes is not None:
            kept[INCOME] = self.backend.gather(self.incomes, flow)
        self.records.append(Record(stage.key, perch, kept, len(self.households)))
        self.households.append(flow)
        return flow

    @override
    def leave(self, stage: str, points: Points, flow: IndexArray) -> None:
        if (lives := survival(self.period, stage, points)) is not None:
            points, flow = self.split(points, flow, [lives, 1 - lives], "survival")[0]
        if flow is not None:
            super().leave(stage, points, flow)

    def arrivals(self) -> tuple[list[Group], FloatArray | None]:
        """Those who begin the next period, merged by entry and with the dead replaced; and their `incomes`."""
        backend, scope, parts, incomes = self.backend, self.period.scope, self._leaving, self.incomes
        self._leaving = []
        if stage := newborn_stage(self.period):
            absent = backend.full((self._agents * (scope.size or 1),), 1.0)
            for _, _, flow in parts:
                absent = backend.put(absent, flow, backend.full(tuple(flow.shape), 0.0))
            points, probabilities = newborns(self.period, scope)
            born = Entrants(stage, points, backend.expand(probabilities, joint_shape(probabilities, *points.values())))
            drawn = self.sample([born])
            parts += [(key, *self._some(x, flow, backend.gather(absent, flow) > 0)) for key, x, flow in drawn]
            incomes = None if incomes is None else backend.xp.where(absent > 0, 1.0, incomes)
        return self._merged(parts), incomes

    def sample(self, starts: Sequence[Entrants], each_once: bool = False, stream: int = 0) -> list[Group]:
        """The agents of every member, drawn from a distribution."""
        backend, members = self.backend, self.period.scope.size or 1
        masses = [backend.to_host(start.mass).reshape(members, -1) for start in starts]
        below = np.cumsum(np.concatenate(masses, axis=1), axis=1, dtype=float)
        picks = np.stack(
            [
                np.arange(self._agents)
                if each_once
                else np.searchsorted(row, self.uniforms("start", stream) * row[-1], "right")
                for row in below
            ]
        )
        parts, first = [], 0
        for start, mass in zip(starts, masses, strict=True):
            member, agent = np.nonzero((picks >= first) & (picks < first + mass.shape[1]))
            place = backend.indices(member * mass.shape[1] + picks[member, agent] - first)
            points = {
                name: backend.gather(backend.flat(x, start.mass.shape), place) for name, x in start.points.items()
            }
            parts.append((start.stage, points, backend.indices(member * self._agents + agent)))
            first += mass.shape[1]
        return [part for part in parts if part[2].shape[0]]

    def column(self, stages: Stages, text: str) -> FloatArray:
        """An expression for every member and agent, flat. It is NaN for those who are not at the stages."""
        backend, scope, xp = self.backend, self.period.scope, self.backend.xp
        count = (scope.size or 1) * self._agents
        column = backend.full((count,), math.nan)
        for outcome in outcomes_in(self.period, stages, [text]):
            records = [record for record in self.records if record.stage == outcome.stage.key]
            needed = {name: self._gathered(records, name, count) for name in outcome.needed}
            present = reduce(
                xp.logical_and, (known for _, known in needed.values()), self._gathered(records, None, count)[1]
            )
            if (flow := backend.positions(present)).shape[0]:
                points = {name: backend.gather(x, flow) for name, (x, _) in needed.items()}
                points.update({MEMBER: flow // self._agents} if scope.size else {})
                with backend.quiet(), backend.gradients(False):
                    (values,) = outcome.values(self.period, outcome.known(self.period, points))
                    column = backend.put(column, flow, backend.flat(values, flow.shape))
        return column

    def weights(self, stages: Stages, text: str) -> FloatArray:
        """Each household's entry in `incomes` as it was where an expression is taken."""
        weights = self.incomes
        assert weights is not None
        for outcome in outcomes_in(self.period, stages, [text]):
            records = [x for x in self.records if x.stage == outcome.stage.key and x.perch.startswith(outcome.perch)]
            then, present = self._gathered(records, INCOME, weights.shape[0])
            weights = self.backend.xp.where(present, then, weights)
        return weights

    def _gathered(self, records: Sequence[Record], name: str | None, count: int) -> tuple[Array, BoolArray]:
        """A variable by household, and who has it. With no name, who is at the stage."""
        backend, values, present = self.backend, None, self.backend.full((count,), 0.0)
        for record in (x for x in records if (name in x.points if name else x.perch == "arrival")):
            flow = self.households[record.distribution]
            present = backend.put(present, flow, backend.full(tuple(flow.shape), 1.0))
            if name is not None:
                own = backend.flat(record.points[name], flow.shape)
                values = backend.flat(backend.xp.zeros_like(own[:1]), (count,)) * 1 if values is None else values
                values = backend.put(values, flow, own)
        return present if values is None else values, present > 0


def simulate_periods(start: CrossSection, count: int, agents: int, seed: int) -> list[SimulatedPeriod]:
    first, backend, simulated = start.period, start.backend, []
    columns = sum(len(first.plan.stages[key].variables()) + 3 for key in first.plan.stages) / len(first.plan.phases)
    members = first.scope.size or 1
    job = f"a panel of {agents * members:,} households for {count:,} periods"
    require_room(first.scope, agents * members * (count * columns + 50), job, "Take fewer of either")
    with backend.quiet(), backend.gradients(False):
        mass = start.entrants[0].mass
        is_sample = not start.on_grid and math.prod(mass.shape) == agents * members
        is_sample = is_sample and not backend.any(mass != backend.xp.max(mass))
        incomes = backend.flat(backend.detach(start.income.mean), (members, agents)) if start.income else None
        groups = SimulatedPeriod(start.periods, start.t, agents, seed, None, None).sample(
            start.entrants, is_sample, START_STREAM
        )
        for t in range(start.t, start.t + count):
            households = SimulatedPeriod(start.periods, t, agents, seed, start.permanent, incomes)
            households.cross(groups)
            groups, incomes = households.arrivals()
            simulated.append(households)
    return simulated
