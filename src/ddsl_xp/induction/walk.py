"""Single households on their way through a period, each by its own draws."""

from __future__ import annotations

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ddsl_xp.backends import Backend, BoolArray, FloatArray, IndexArray
from ddsl_xp.evaluation.grids import TensorGrid
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.model.structure import Stage
from ddsl_xp.solvers.base import Decision

Group: TypeAlias = tuple[str, Points, IndexArray]
"""The households who stand before a stage: its key, their points and their numbers."""


class Walk(ABC):
    """The `Households` of a simulation. A flow is their numbers.

    Each draw has its own stream of uniforms on the host, keyed by seed, period and name, with one for each agent.
    So every backend, and every member of a batch, gets the same draws.
    """

    def __init__(self, t: int, agents: int, seed: int) -> None:
        self.t, self._agents, self._seed = t, agents, seed
        self._leaving: list[Group] = []
        self._waiting: list[Group] = []

    @property
    @abstractmethod
    def period(self) -> Period: ...

    @abstractmethod
    def record(self, stage: Stage, perch: str, points: Points, flow: IndexArray) -> IndexArray: ...

    @property
    def backend(self) -> Backend:
        return self.period.scope.backend

    def uniforms(self, key: str, stream: int = 0) -> np.ndarray:
        return np.random.default_rng([self._seed, self.t + stream, zlib.crc32(key.encode())]).random(self._agents)

    def draw(
        self, points: Points, flow: IndexArray, probabilities: FloatArray, key: str, growth: FloatArray | None = None
    ) -> tuple[IndexArray, IndexArray]:
        backend, xp = self.backend, self.backend.xp
        below = xp.cumulative_sum(xp.reshape(probabilities, (probabilities.shape[0], -1)), axis=0)
        uniform = backend.gather(backend.asarray(self.uniforms(key)), flow % self._agents) * below[-1, :]
        return xp.minimum(xp.count_nonzero(below <= uniform, axis=0), probabilities.shape[0] - 1), flow

    def split(
        self, points: Points, flow: IndexArray, shares: Sequence[FloatArray], key: str
    ) -> list[tuple[Points, Any]]:
        backend = self.backend
        way, _ = self.draw(
            points, flow, backend.xp.stack([backend.flat(backend.asarray(x), flow.shape) for x in shares]), key
        )
        parts = [self._some(points, flow, way == i) for i in range(len(shares))]
        return [(own, part if part.shape[0] else None) for own, part in parts]

    def _some(self, points: Points, flow: IndexArray, mask: BoolArray) -> tuple[Points, IndexArray]:
        backend, taken = self.backend, self.backend.positions(mask)
        some = {name: backend.gather(backend.flat(x, flow.shape), taken) for name, x in points.items()}
        return some, backend.gather(flow, taken)

    def nudge(self, decision: Callable[[], Decision]) -> None:
        return None

    def regrid(self, scope: Scope, points: Points, flow: IndexArray, layout: TensorGrid) -> tuple[Points, IndexArray]:
        return points, flow

    def kept(self, stage: Stage) -> list[str]:
        return [v.symbol.name for shock in (*stage.arrival_shocks, *stage.decision_shocks) for v in shock.variables]

    def wait(self, stage: str, points: Points, flow: IndexArray) -> None:
        self._waiting.append((stage, points, flow))

    def leave(self, stage: str, points: Points, flow: IndexArray) -> None:
        self._leaving.append((stage, points, flow))

    def cross(self, groups: Sequence[Group]) -> None:
        """Moves households from the period's entries to its end."""
        period = self.period
        assert period.phase is not None
        period.prepare()
        for stage, points, flow in groups:
            period.entry(stage).forward(period, points, flow, self)
        for key in period.phase.stages:
            for stage, points, flow in self._merged([group for group in self._waiting if group[0] == key]):
                period.entry(stage).forward(period, points, flow, self)
        self._waiting = []

    def _merged(self, parts: Sequence[Group]) -> list[Group]:
        backend, xp, merged = self.backend, self.backend.xp, list[Group]()
        for key in dict.fromkeys(key for key, _, _ in parts):
            own = [(points, flow) for each, points, flow in parts if each == key]
            points = {name: xp.concat([backend.flat(x[name], flow.shape) for x, flow in own]) for name in own[0][0]}
            merged.append((key, points, xp.concat([flow for _, flow in own])))
        return [group for group in merged if group[2].shape[0]]
