"""Panels of simulated households, moved by the same forward laws as populations."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ddsl_xp.backends import Array, joint_shape
from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.grids import TensorGrid
from ddsl_xp.evaluation.points import describe
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.model.structure import Stage
from ddsl_xp.population.circuit import Record
from ddsl_xp.population.cohort import count_periods, initial_starts
from ddsl_xp.population.demography import newborn_stage, newborns, survival
from ddsl_xp.population.population import Population, Stages, Start, chosen_stages, recorded
from ddsl_xp.solvers.base import FEASIBLE

if TYPE_CHECKING:
    import pandas

    from ddsl_xp.results.solution import Solution


class _Walk:
    """One period of a panel. A flow is the households' numbers; a record's wire is a place in `households`.

    Each draw has its own stream of uniforms on the host, keyed by seed, period and name, with one for each agent.
    So every backend, and every member of a batch, gets the same draws.
    """

    def __init__(self, period: Period, t: int, agents: int, seed: int) -> None:
        self.period, self.backend, self.t, self._agents, self._seed = period, period.scope.backend, t, agents, seed
        self.records: list[Record] = []
        self.households: list[Array] = []
        self.leaving: list[tuple[str, Points, Array]] = []

    def uniforms(self, key: str) -> np.ndarray:
        return np.random.default_rng([self._seed, self.t, zlib.crc32(key.encode())]).random(self._agents)

    def draw(self, points: Points, flow: Array, probabilities: Array, key: str) -> tuple[Array, Array]:
        backend, xp = self.backend, self.backend.xp
        below = xp.cumulative_sum(xp.reshape(probabilities, (probabilities.shape[0], -1)), axis=0)
        uniform = backend.gather(backend.asarray(self.uniforms(key)), flow % self._agents) * below[-1, :]
        return xp.minimum(xp.count_nonzero(below <= uniform, axis=0), probabilities.shape[0] - 1), flow

    def split(self, points: Points, flow: Array, shares: Sequence[Array], key: str) -> list[tuple[Points, Array]]:
        backend = self.backend
        way, _ = self.draw(
            points, flow, backend.xp.stack([backend.flat(backend.asarray(x), flow.shape) for x in shares]), key
        )
        parts = [self._some(points, flow, way == i) for i in range(len(shares))]
        return [(own, part if part.shape[0] else None) for own, part in parts]

    def _some(self, points: Points, flow: Array, mask: Array) -> tuple[Points, Array]:
        backend, taken = self.backend, self.backend.positions(mask)
        return {name: backend.gather(backend.flat(x, flow.shape), taken) for name, x in points.items()}, backend.gather(
            flow, taken
        )

    def regrid(self, scope: Scope, points: Points, flow: Array, layout: TensorGrid) -> tuple[Points, Array]:
        return points, flow

    def record(self, stage: Stage, perch: str, points: Points, flow: Array) -> Array:
        if FEASIBLE in points and self.backend.any(~points[FEASIBLE]):
            state = describe(self.period.scope, stage.states.values(), points, ~points[FEASIBLE])
            raise ModelError(
                f"a household has no feasible choice at `{stage.key}` in period {self.t}: {state}", stage.where
            )
        self.records.append(
            Record(stage.key, perch, {k: x for k, x in points.items() if "[egm]" not in k}, len(self.households))
        )
        self.households.append(flow)
        return flow

    def leave(self, stage: str, points: Points, flow: Array) -> None:
        if (lives := survival(self.period, stage, points)) is not None:
            points, flow = self.split(points, flow, [lives, 1 - lives], "survival")[0]
        self.leaving += [] if flow is None else [(stage, points, flow)]

    def arrivals(self) -> list[tuple[str, Points, Array]]:
        """Those who begin the next period, with the ways that lead to one entry merged, and the dead replaced."""
        backend, xp, scope, parts = self.backend, self.backend.xp, self.period.scope, list(self.leaving)
        if stage := newborn_stage(self.period):
            absent = backend.full((self._agents * (scope.size or 1),), 1.0)
            for _, _, flow in parts:
                absent = backend.put(absent, flow, backend.full(tuple(flow.shape), 0.0))
            points, probabilities = newborns(self.period, scope)
            born = Start(stage, points, backend.expand(probabilities, joint_shape(probabilities, *points.values())))
            parts += [
                (key, *self._some(x, flow, backend.gather(absent, flow) > 0)) for key, x, flow in self.sample([born])
            ]
        merged: list[tuple[str, Points, Array]] = []
        for key in dict.fromkeys(key for key, _, _ in parts):
            own = [(points, flow) for each, points, flow in parts if each == key]
            points = {name: xp.concat([backend.flat(x[name], flow.shape) for x, flow in own]) for name in own[0][0]}
            merged.append((key, points, xp.concat([flow for _, flow in own])))
        return [group for group in merged if group[2].shape[0]]

    def sample(self, starts: Sequence[Start], each_once: bool = False) -> list[tuple[str, Points, Array]]:
        """The agents of every member, drawn from a distribution."""
        backend, members = self.backend, self.period.scope.size or 1
        masses = [backend.to_host(start.mass).reshape(members, -1) for start in starts]
        below = np.cumsum(np.concatenate(masses, axis=1), axis=1, dtype=float)
        picks = np.stack(
            [
                np.arange(self._agents)
                if each_once
                else np.searchsorted(row, self.uniforms("start") * row[-1], "right")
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


class Panel:
    """`panel[stage, name]` has shape (periods, agents), and is NaN where a household is not at that stage."""

    def __init__(self, walks: Sequence[_Walk], n_agents: int) -> None:
        self._walks, self.n_agents, self.periods = walks, n_agents, [walk.t for walk in walks]
        self._scope = walks[0].period.scope

    def _column(self, walk: _Walk, stage: Stages, name: str) -> Array:
        backend = walk.backend
        column = backend.full(((self._scope.size or 1) * self.n_agents,), math.nan)
        assert walk.period.phase is not None
        if stage is not None:
            stage = [
                key
                for key in ([stage] if isinstance(stage, str) else stage)
                if key in walk.period.phase.stages or key not in walk.period.plan.stages
            ]
        for each in chosen_stages(walk.period, stage, name) if stage != [] else ():
            for record, x in recorded(walk.period.scope, each, name, walk.records):
                flow = walk.households[record.wire]
                column = backend.put(column, flow, backend.flat(backend.asarray(x), flow.shape))
        return column

    def __getitem__(self, key: tuple[Stages, str]) -> Array:
        xp = self._scope.backend.xp
        values = xp.stack([xp.reshape(self._column(walk, *key), (-1, self.n_agents)) for walk in self._walks], axis=1)
        return values if self._scope.size else values[0, ...]

    def mean(self, stage: Stages, name: str) -> Array:
        """For each period, the mean among those at the stage."""
        backend, xp, values = self._scope.backend, self._scope.backend.xp, self[stage, name]
        with backend.quiet():
            return xp.sum(xp.where(xp.isnan(values), 0.0, values), axis=-1) / xp.sum(
                backend.as_real(~xp.isnan(values)), axis=-1
            )

    def to_pandas(self) -> pandas.DataFrame:
        """One row for each period and agent, and a column `stage.name` for each state, control and poststate."""
        from ddsl_xp.results.labelled import panel_frame

        return panel_frame(self)

    def __repr__(self) -> str:
        return f"<Panel of {self.n_agents:,} households in periods {self.periods[0]} to {self.periods[-1]}>"


def simulate(
    solution: Solution,
    initial: Mapping[str, Any] | Population,
    n_agents: int = 10_000,
    seed: int = 0,
    *,
    periods: int | None = None,
    start: int = 0,
) -> Panel:
    """Households drawn from `initial`, as `push_forward` takes it. A sample of exactly `n_agents` is used as it is.

    Shocks are drawn from the nodes that the solution used. A panel has no gradient.
    """
    if n_agents < 1 or seed < 0:
        raise ValueError("`n_agents` must be at least 1, and `seed` at least 0")
    first, walks = solution._period(start), []
    backend = first.scope.backend
    with backend.quiet(), backend.gradients(False):
        starts = initial_starts(first, initial)
        given = not isinstance(initial, Population) and math.prod(starts[0].mass.shape) == n_agents * (
            first.scope.size or 1
        )
        groups = _Walk(first, start + 2**31, n_agents, seed).sample(starts, given)
        for t in range(start, start + count_periods(solution, start, periods)):
            walks.append(walk := _Walk(period := solution._period(t), t, n_agents, seed))
            period.prepare()
            for stage, points, flow in groups:
                period.entry(stage).forward(period, points, flow, walk)
            groups, walk.leaving = walk.arrivals(), []
    return Panel(walks, n_agents)
