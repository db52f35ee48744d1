"""A period's law of motion as a chain of small linear steps, recorded once from the stages' forward laws.

Mass sits on broadcast arrays of points, and is put on a grid only where the period ends. A shock or a choice
multiplies it by weights; a Markov matrix is applied by a matrix product, and never repeated over a grid.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from ddsl_xp.backends import FloatArray, IndexArray, Shape, joint_shape
from ddsl_xp.evaluation.grids import TensorGrid, blended
from ddsl_xp.evaluation.scope import MEMBER, Points, Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.kernels.differential import Differential
from ddsl_xp.kernels.linear_maps import Lookup, Reweighting
from ddsl_xp.model.structure import Stage, Variable
from ddsl_xp.model.symbols import VALUE
from ddsl_xp.population.cliffs import entry_layout
from ddsl_xp.population.demography import survival
from ddsl_xp.solvers.base import Decision


class Lottery:
    """Shares each point's mass among the nodes around it, keeping its mean (Young, 2010).

    It is the transpose of linear interpolation.
    """

    def __init__(self, scope: Scope, layout: TensorGrid, points: Points, before: Shape, reach: float = 0.0) -> None:
        backend, self.before, self.after = scope.backend, before, layout.shape(scope)
        self.corners = corners = layout.corners(scope, points, reach)
        self.beyond = [(axis.variable, corners[0].gaps[axis.name][1]) for axis in layout.continuous]
        nodes = backend.as_rows([each.row for each in corners], before)
        weights = backend.as_rows([backend.asarray(1.0) if x.weight is None else x.weight for x in corners], before)
        self.interpolation = Lookup(backend, nodes, weights, self.after, before)

    def forward(self, mass: FloatArray) -> FloatArray:
        return self.interpolation.backward(mass)

    def backward(self, outcome: FloatArray) -> FloatArray:
        return self.interpolation.forward(outcome)

    def entries(self) -> tuple[np.ndarray, ...]:
        """Rows, columns and weights, on the host."""
        points, nodes, weights = map(self.interpolation.backend.to_host, self.interpolation.entries())
        return nodes, points, weights


class Merger(NamedTuple):
    """Adds the masses of other distributions, which stand at the same points."""

    others: Sequence[int]
    after: Shape


Step: TypeAlias = Reweighting | Lottery | Merger


class Flow(NamedTuple):
    """The mass of a distribution, by its number, times weights that are not applied yet."""

    distribution: int
    pending: tuple[FloatArray, ...] = ()
    growth: FloatArray | None = None
    """The growth of permanent income, if that is pending too."""
    drawn: tuple[tuple[int, bool], ...] = ()
    """The axis of each pending draw, counted from the last, and whether its nodes stand for a continuous shock."""

    def times(self, weights: FloatArray) -> Flow:
        return self._replace(pending=(*self.pending, weights))


class Axes(NamedTuple):
    """Those of a distribution along which its points stand for a continuum. They are counted from the last."""

    grids: tuple[int, ...]
    shocks: tuple[int, ...] = ()


def _on_grids(count: int) -> Axes:
    return Axes(tuple(range(-count, 0)))


class Record(NamedTuple):
    stage: str
    perch: str
    points: Points
    distribution: int


def by_member(scope: Scope, points: Points, x: FloatArray, shape: Shape) -> FloatArray:
    """An array over some points, which broadcast to `shape`, with a row for each member of a batch."""
    xp, size, x = scope.backend.xp, scope.size or 1, scope.backend.expand(scope.backend.asarray(x), shape)
    return xp.reshape(xp.moveaxis(x, len(shape) - points[MEMBER].ndim, 0) if size > 1 else x, (size, -1))


class PushForward:
    """The non-stochastic simulation of Young (2010), for a period of any stages.

    1. Each shock and each discrete choice multiplies the mass by its probabilities, along a new leading axis.
    2. Each policy and transition moves the points, and leaves the mass as it is.
    3. At the end, a lottery shares each point's mass among the nodes around it.

    Every step turns one distribution into a new one. They are numbered, with the starts first, and the mass of
    number `i` has the shape `shapes[i]`, to which its points broadcast.

    With `only`, households stop at the end of that stage, on its branches' grids; otherwise at the next period's
    entries, with the numbers of `onto` and the `layouts` if they are given.
    `reach` is that of `TensorGrid.corners`: it makes masses
    negative, and serves derivatives alone. `kept` gives, by stage, the variables that its later records must hold too.
    The starts are the nodes of grids, unless they are said not to be `on_grid`. The mass that leaves is divided by the
    `trend` of permanent income, which has an entry for each member of a batch.
    """

    def __init__(
        self,
        period: Period,
        starts: Sequence[tuple[str, Points]],
        only: str | None = None,
        onto: Scope | None = None,
        reach: float = 0.0,
        layouts: Mapping[str, TensorGrid] | None = None,
        kept: Mapping[str, set[str]] | None = None,
        on_grid: bool = True,
        trend: FloatArray | None = None,
    ) -> None:
        self._kept, self._trend = kept or {}, trend
        self._layouts, self._waiting = layouts, dict[str, list[tuple[Points, Flow]]]()
        self._onto, self._reach = onto or period.onward, reach
        self.period, self.backend, self._only = period, period.scope.backend, only
        self.shapes: list[Shape] = [joint_shape(*points.values()) for _, points in starts]
        self.starts, self.on_grid = len(starts), on_grid
        layouts_in = [period.plan.layout(period.plan.stages[stage].prestates) for stage, _ in starts]
        self.axes = [_on_grids(len(layout.continuous) * on_grid) for layout in layouts_in]
        self.grown = [False] * len(starts)
        """For each distribution, whether permanent income has grown on the way to it."""
        self.growths: dict[int, FloatArray] = {}
        """That growth, by the distribution in whose step it is a factor."""
        self._gains: list[tuple[Points, int, FloatArray]] = []
        """The points and the distribution of those who draw that growth, and its mean rate."""
        self.steps: list[tuple[int, Step]] = []
        self.records: list[Record] = []
        self.exits: list[tuple[str, int]] = []
        self.leaving: list[Record] = []
        self.overflows: list[tuple[Variable, FloatArray, int]] = []
        """A variable, how far each point of a distribution lies beyond its grid, and that distribution."""
        with self.backend.quiet():
            period.prepare()
            for distribution, (stage, points) in enumerate(starts):
                period.entry(stage).forward(period, points, Flow(distribution), self)
            for stage in period.phase.stages if period.phase else ():
                if stage in self._waiting:
                    period.entry(stage).forward(period, *self._gathered(stage), self)

    @cached_property
    def _continuous_shocks(self) -> set[str]:
        """The keys of the draws whose nodes are rising levels of one continuous variable."""
        numbers = self.period.scope.members[0]
        return {
            f"{stage.key}.{shock.key}"
            for stage in self.period.plan.stages.values()
            for shock in (*stage.arrival_shocks, *stage.decision_shocks)
            if len(shock.variables) == 1 and numbers.is_quadrature(shock)
        }

    def kept(self, stage: Stage) -> set[str]:
        return self._kept.get(stage.key, set())

    def wait(self, stage: str, points: Points, flow: Flow) -> None:
        self._waiting.setdefault(stage, []).append((points, flow))

    def _gathered(self, stage: str) -> tuple[Points, Flow]:
        """Those who wait before a stage. They are put on its grid, unless they stand at fewer points as they are."""
        scope, waiting, plan = self.period.scope, self._waiting.pop(stage), self.period.plan
        layout = plan.stored_entries[stage, VALUE].layout
        if len(waiting) == 1 and math.prod(joint_shape(*waiting[0][0].values())) <= math.prod(layout.shape(scope)):
            return waiting[0]
        first, *others = (self.regrid(scope, points, flow, layout)[1].distribution for points, flow in waiting)
        return layout.mesh(scope), Flow(self._add(first, Merger(others, self.shapes[first])) if others else first)

    def _add(self, source: int, step: Step, flow: Flow | None = None) -> int:
        """`flow` is that whose pending weights the step applies."""
        number, sources = len(self.shapes), (source, *step.others) if isinstance(step, Merger) else (source,)
        growth, drawn = (flow.growth, flow.drawn) if flow else (None, ())
        self.steps.append((source, step))
        self.shapes.append(step.after)
        continuous = {**dict.fromkeys(self.axes[source].shocks, True), **dict(drawn)}
        shocks = tuple(axis for axis, holds in continuous.items() if holds and -axis <= len(step.after))
        self.axes.append(
            _on_grids(len(step.beyond)) if isinstance(step, Lottery) else Axes(self.axes[source].grids, shocks)
        )
        self.grown.append(growth is not None or any(self.grown[i] for i in sources))
        if growth is not None:
            self.growths[number] = growth
        return number

    def _settled(self, points: Points, flow: Flow) -> int:
        """The distribution that holds the flow's mass at exactly these points."""
        before, after = self.shapes[flow.distribution], joint_shape(*points.values())
        if not flow.pending and before == after:
            return flow.distribution
        factors = flow.pending if flow.growth is None else (*flow.pending, flow.growth)
        weights = reduce(self.backend.multiply, factors) if factors else self.backend.asarray(1.0)
        return self._add(flow.distribution, Reweighting(self.backend, weights, before, after), flow)

    def draw(
        self, points: Points, flow: Flow, probabilities: FloatArray, key: str, growth: FloatArray | None = None
    ) -> tuple[IndexArray, Flow]:
        if not flow.pending or growth is not None:
            flow = Flow(self._settled(points, flow))
        if growth is not None:
            self._gains.append((points, flow.distribution, self.backend.xp.sum(probabilities * (growth - 1), axis=0)))
            flow = flow._replace(growth=growth)
        flow = flow._replace(drawn=(*flow.drawn, (-probabilities.ndim, key in self._continuous_shocks)))
        return self.period.scope.counting(probabilities.shape[0], probabilities.ndim - 1), flow.times(probabilities)

    def split(self, points: Points, flow: Flow, shares: Sequence[FloatArray], key: str) -> list[tuple[Points, Flow]]:
        return [(points, flow.times(self.backend.asarray(share))) for share in shares]

    def nudge(self, decision: Callable[[], Decision]) -> FloatArray | None:
        return None

    def regrid(self, scope: Scope, points: Points, flow: Flow, layout: TensorGrid) -> tuple[Points, Flow]:
        distribution = self._settled(points, flow)
        lottery = Lottery(scope, layout, points, self.shapes[distribution], self._reach)
        self.overflows += [(variable, gap, distribution) for variable, gap in lottery.beyond]
        return layout.mesh(scope), Flow(self._add(distribution, lottery))

    def record(self, stage: Stage, perch: str, points: Points, flow: Flow) -> Flow | None:
        flow = Flow(self._settled(points, flow))
        self.records.append(Record(stage.key, perch, points, flow.distribution))
        if stage.key != self._only or not perch.startswith("continuation"):
            return flow
        label = perch.partition(":")[2]
        layout = self.period.plan.layout(stage.branches[label].poststates)
        self.exits.append((label, self.regrid(self.period.scope, points, flow, layout)[1].distribution))
        return None

    def leave(self, stage: str, points: Points, flow: Flow) -> None:
        period = self.period
        if (lives := survival(period, stage, points)) is not None:
            flow = flow.times(lives)
        if self._trend is not None:
            rate = 1 / self.backend.flat(self._trend)
            flow = flow.times(self.backend.gather(rate, points[MEMBER]) if MEMBER in points else rate[0])
        flow = Flow(self._settled(points, flow))
        self.leaving.append(Record(stage, "arrival", points, flow.distribution))
        if period.following.phase is not None:
            layout = self._layouts[stage] if self._layouts else entry_layout(period.following, stage)
            self.exits.append((stage, self.regrid(self._onto, points, flow, layout)[1].distribution))

    def run(self, masses: Sequence[FloatArray]) -> list[FloatArray]:
        """The mass of every distribution, from that of the starts."""
        masses = list(masses)
        for source, step in self.steps:
            masses.append(
                sum((masses[i] for i in step.others), masses[source])
                if isinstance(step, Merger)
                else step.forward(masses[source])
            )
        return masses

    def gained(self, masses: Sequence[FloatArray]) -> FloatArray:
        """What permanent income gains in the period, of shape (members, 1)."""
        scope = self.period.scope
        total = self.backend.full((scope.size or 1, 1), 0.0)
        for points, distribution, rate in self._gains:
            gain = by_member(scope, points, rate * masses[distribution], self.shapes[distribution])
            total = total + self.backend.xp.sum(gain, axis=1, keepdims=True)
        return total

    def arrivals(self, masses: Sequence[FloatArray]) -> dict[str, FloatArray]:
        """The mass at each stop, with the branches that lead to it merged."""
        merged: dict[str, FloatArray] = {}
        for name, distribution in self.exits:
            merged[name] = merged[name] + masses[distribution] if name in merged else masses[distribution]
        return merged

    def expect(self, outcomes: Mapping[int, FloatArray]) -> list[FloatArray]:
        """At each start, the expected sum of outcomes on distributions: the transpose of `run`."""
        totals = dict(outcomes)
        for distribution, (source, step) in reversed(list(enumerate(self.steps, self.starts))):
            if distribution in totals:
                later = self.backend.expand(totals.pop(distribution), step.after)
                back = later if isinstance(step, Merger) else step.backward(later)
                for each in (source, *step.others) if isinstance(step, Merger) else (source,):
                    totals[each] = totals[each] + back if each in totals else back
        starts = enumerate(self.shapes[: self.starts])
        return [self.backend.expand(totals[i], x) if i in totals else self.backend.full(x, 0.0) for i, x in starts]

    def expected_change(self, outcomes: Mapping[int, Differential]) -> list[Differential]:
        """The same as `expect`, as differentials."""
        totals = dict(outcomes)
        for distribution, (source, step) in reversed(list(enumerate(self.steps, self.starts))):
            if (later := totals.pop(distribution, None)) is None:
                continue
            if isinstance(step, Lottery):
                later = Differential.of(self.backend, later.held(step.after)) if later.shape != step.after else later
                back = blended(self.backend, step.corners, [later.at(x.row) for x in step.corners])
            else:
                back = later if isinstance(step, Merger) else later.summed(step.weights, len(step.before))
            for each in (source, *step.others) if isinstance(step, Merger) else (source,):
                totals[each] = totals[each] + back if each in totals else back
        return [totals.get(i, Differential(self.backend)) for i in range(self.starts)]
