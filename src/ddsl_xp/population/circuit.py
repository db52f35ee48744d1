"""A period's law of motion as a chain of small linear steps, recorded once from the stages' forward laws.

Mass sits on broadcast arrays of points, and is put on a grid only where the period ends. A shock or a choice
multiplies it by weights; a Markov matrix is applied by a matrix product, and never repeated over a grid.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ddsl_xp.backends import Array, Backend, Shape, joint_shape
from ddsl_xp.evaluation.grids import TensorGrid
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.kernels.contraction import contract
from ddsl_xp.model.structure import Stage, Variable
from ddsl_xp.population.demography import survival


class Mix:
    """Multiplies by broadcast weights, and sums over the axes that the new points lack."""

    def __init__(self, backend: Backend, weights: Array, before: Shape, after: Shape) -> None:
        self.backend, self.weights, self.before, self.after = backend, weights, before, after
        self._plain = joint_shape(weights, _Shaped(before), _Shaped(after)) == after

    def forward(self, mass: Array) -> Array:
        moved = self.weights * mass if self._plain else contract(self.backend, self.weights, mass, self.after)
        return self.backend.expand(moved, self.after)

    def backward(self, outcome: Array) -> Array:
        return self.backend.expand(contract(self.backend, self.weights, outcome, self.before), self.before)

    def entries(self) -> tuple[np.ndarray, ...]:
        places = [np.arange(math.prod(shape)).reshape(shape) for shape in (self.after, self.before)]
        return tuple(x.reshape(-1) for x in np.broadcast_arrays(*places, self.backend.to_host(self.weights)))


class _Shaped(NamedTuple):
    shape: Shape


class Lottery:
    """Shares each point's mass among the nodes around it, keeping its mean (Young, 2010)."""

    def __init__(self, scope: Scope, layout: TensorGrid, points: Points, before: Shape, reach: float = 0.0) -> None:
        self.backend = backend = scope.backend
        self.before, self.after = before, layout.shape(scope)
        corners = layout.corners(scope, points, reach)
        self.beyond = [(axis.variable, corners[0].gaps[axis.name][1]) for axis in layout.continuous]
        self._size = math.prod(self.after), math.prod(before)
        weights = [backend.asarray(1.0) if each.weight is None else each.weight for each in corners]
        self._rows = backend.xp.concat([backend.flat(each.row, before) for each in corners])
        self._weights = backend.xp.concat([backend.flat(each, before) for each in weights])
        self._columns = backend.flat(backend.arange(self._size[1]), (len(corners), self._size[1]))

    @cached_property
    def _forward(self) -> Any:
        return self.backend.sparse_product(self._rows, self._columns, self._weights, self._size)

    @cached_property
    def _backward(self) -> Any:
        return self.backend.sparse_product(self._columns, self._rows, self._weights, self._size[::-1])

    def forward(self, mass: Array) -> Array:
        return self.backend.xp.reshape(self._forward(self.backend.flat(mass)), self.after)

    def backward(self, outcome: Array) -> Array:
        return self.backend.xp.reshape(self._backward(self.backend.flat(outcome)), self.before)

    def entries(self) -> tuple[np.ndarray, ...]:
        return tuple(map(self.backend.to_host, (self._rows, self._columns, self._weights)))


class Flow(NamedTuple):
    """The mass on a wire, times weights that are not applied yet."""

    wire: int
    pending: tuple[Array, ...] = ()


class Record(NamedTuple):
    stage: str
    perch: str
    points: Points
    wire: int


class Circuit:
    """The steps from the points at which households start to the grids at which they stop.

    Wire `i` holds the mass of start `i`, and each step writes a new wire. With `only`, they stop at the end of
    that stage, on its branches' grids; otherwise at the next period's entries, with the grids of `onto` if it is
    given. `reach` is that of `TensorGrid.corners`: it makes masses negative, and serves derivatives alone.
    """

    def __init__(
        self,
        period: Period,
        starts: Sequence[tuple[str, Points]],
        only: str | None = None,
        onto: Scope | None = None,
        reach: float = 0.0,
    ) -> None:
        self._onto, self._reach = onto or period.onward, reach
        self.period, self.backend, self._only = period, period.scope.backend, only
        self.shapes: list[Shape] = [joint_shape(*points.values()) for _, points in starts]
        self.starts = len(starts)
        self.steps: list[tuple[int, Mix | Lottery]] = []
        self.records: list[Record] = []
        self.exits: list[tuple[str, int]] = []
        self.leaving: list[Record] = []
        self.overflows: list[tuple[Variable, Array, int]] = []
        """A variable, how far each point of a wire lies beyond its grid, and that wire."""
        with self.backend.quiet():
            period.prepare()
            for wire, (stage, points) in enumerate(starts):
                period.entry(stage).forward(period, points, Flow(wire), self)

    def _add(self, source: int, step: Mix | Lottery) -> int:
        self.steps.append((source, step))
        self.shapes.append(step.after)
        return len(self.shapes) - 1

    def _settled(self, points: Points, flow: Flow) -> int:
        """The wire that holds the flow's mass at exactly these points."""
        before, after = self.shapes[flow.wire], joint_shape(*points.values())
        if not flow.pending and before == after:
            return flow.wire
        weights = reduce(self.backend.multiply, flow.pending) if flow.pending else self.backend.asarray(1.0)
        return self._add(flow.wire, Mix(self.backend, weights, before, after))

    def draw(self, points: Points, flow: Flow, probabilities: Array, key: str) -> tuple[Array, Flow]:
        flow = flow if flow.pending else Flow(self._settled(points, flow))
        return self.period.scope.counting(probabilities.shape[0], probabilities.ndim - 1), Flow(
            flow.wire, (*flow.pending, probabilities)
        )

    def split(self, points: Points, flow: Flow, shares: Sequence[Array], key: str) -> list[tuple[Points, Flow]]:
        return [(points, Flow(flow.wire, (*flow.pending, self.backend.asarray(share)))) for share in shares]

    def regrid(self, scope: Scope, points: Points, flow: Flow, layout: TensorGrid) -> tuple[Points, Flow]:
        wire = self._settled(points, flow)
        lottery = Lottery(scope, layout, points, self.shapes[wire], self._reach)
        self.overflows += [(variable, gap, wire) for variable, gap in lottery.beyond]
        return layout.mesh(scope), Flow(self._add(wire, lottery))

    def record(self, stage: Stage, perch: str, points: Points, flow: Flow) -> Flow | None:
        flow = Flow(self._settled(points, flow))
        self.records.append(Record(stage.key, perch, points, flow.wire))
        if stage.key != self._only or not perch.startswith("continuation"):
            return flow
        label = perch.partition(":")[2]
        layout = self.period.plan.layout(stage.branches[label].poststates)
        self.exits.append((label, self.regrid(self.period.scope, points, flow, layout)[1].wire))
        return None

    def leave(self, stage: str, points: Points, flow: Flow) -> None:
        period = self.period
        if (lives := survival(period, stage, points)) is not None:
            flow = Flow(flow.wire, (*flow.pending, lives))
        flow = Flow(self._settled(points, flow))
        self.leaving.append(Record(stage, "arrival", points, flow.wire))
        if period.following.phase is not None:
            layout = period.plan.layout(period.plan.stages[stage].prestates)
            self.exits.append((stage, self.regrid(self._onto, points, flow, layout)[1].wire))

    def run(self, masses: Sequence[Array]) -> list[Array]:
        """The mass on every wire."""
        wires = list(masses)
        for source, step in self.steps:
            wires.append(step.forward(wires[source]))
        return wires

    def arrivals(self, wires: Sequence[Array]) -> dict[str, Array]:
        """The mass at each stop, with the branches that lead to it merged."""
        merged: dict[str, Array] = {}
        for name, wire in self.exits:
            merged[name] = merged[name] + wires[wire] if name in merged else wires[wire]
        return merged

    def expect(self, outcomes: Mapping[int, Array]) -> list[Array]:
        """At each start, the expected sum of outcomes on wires: the transpose of `run`."""
        totals = dict(outcomes)
        for wire, (source, step) in reversed(list(enumerate(self.steps, self.starts))):
            if wire in totals:
                back = step.backward(self.backend.expand(totals.pop(wire), step.after))
                totals[source] = totals[source] + back if source in totals else back
        starts = enumerate(self.shapes[: self.starts])
        return [self.backend.expand(totals.get(i, self.backend.asarray(0.0)), shape) for i, shape in starts]
