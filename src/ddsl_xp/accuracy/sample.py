"""The states at which two solutions are compared: a sample of the lower part of the model's own grids."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ddsl_xp.evaluation.grids import Axis
from ddsl_xp.evaluation.scope import MEMBER, Scope, scope_for
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.solved import SolvedPeriods
from ddsl_xp.induction.verification import sampling
from ddsl_xp.model.model import Model
from ddsl_xp.model.refinement import Refinement
from ddsl_xp.model.structure import FiniteSet, Stage, Variable

COVERED = 0.8
"""The part of a grid's width that is compared. Its top is there to keep its own errors away from the rest."""
MOST_PERIODS = 100
STATES = 4096
"""For each stage, over all periods. Errors of interpolation recur in every cell, so a sample finds their size."""
FEWEST_STATES, FEWEST_OF_MEMBER = 128, 32
"""In one period, and there for each member of a batch."""
SEARCHES_PER_NODE = 1 / 4
"""A searched policy is found anew at each state, so there is at most this share of a state for each node of its table,
beyond `FEWEST_STATES`."""
NEAR = 0.02
"""A state is beside a jump within one cell of it, or within this share of its distance from the start of the grid."""

Columns = dict[str, np.ndarray]


class Sample(NamedTuple):
    """Points at one perch of a stage in one period, on the host."""

    t: int
    stage: Stage
    on_arrival: bool
    points: Columns
    around: dict[str, tuple[np.ndarray, np.ndarray]]
    """For each continuous variable, the ends of the range that counts as beside each point."""

    @property
    def variables(self) -> Mapping[str, Variable]:
        return self.stage.prestates if self.on_arrival else self.stage.states


def samples(model: Model, batch: Mapping[str, object], solved: SolvedPeriods) -> Iterator[Sample]:
    """Each stage's decision in each period, and its arrival if a quadrature lies between the two."""
    own, kept = scope_for(model.refined(Refinement()), solved.scope.backend, batch), sorted(solved.kept)
    times = [kept[i] for i in np.unique(np.linspace(0, len(kept) - 1, MOST_PERIODS).round().astype(int))]
    for t in times:
        period = solved.at(t).with_scope(own.at(t))
        assert period.phase is not None
        for stage in map(solved.plan.stages.__getitem__, period.phase.stages):
            count = _count(period, stage, STATES // len(times))
            yield _sample(period, stage, False, count)
            if any(map(model.host.is_quadrature, stage.arrival_shocks)):
                yield _sample(period, stage, True, count // 4)


def _count(period: Period, stage: Stage, share: int) -> int:
    searched = [np.prod(x.layout.shape(period.scope)) for x in period.plan.solvers[stage.key] if x.searches]
    affordable = min([share, *(int(SEARCHES_PER_NODE * nodes) for nodes in searched)])
    return max(affordable, FEWEST_STATES, FEWEST_OF_MEMBER * (period.scope.size or 1))


def _sample(period: Period, stage: Stage, on_arrival: bool, count: int) -> Sample:
    scope, variables = period.scope, stage.prestates if on_arrival else stage.states
    # A variable that has no grid takes the levels at which households arrive.
    size = sampling.SampleSize(count // (scope.size or 1), range(scope.size or 1))
    before, count = sampling.prestates(period, stage, size), size.total
    reached = before if on_arrival else {**before, **sampling.states(scope, stage, before, count)}
    points = {MEMBER: scope.backend.to_host(before[MEMBER])} if scope.size else {}
    members, around = points.get(MEMBER, np.zeros(count, int)), {}
    for name in sorted(variables):
        variable, symbol = variables[name], variables[name].symbol.name
        shares = _shares(count, scope.t, name)
        if isinstance(variable.space, FiniteSet):
            points[symbol] = (shares * scope.set(variable.set_key).shape[0]).astype(int)
        elif variable.grid:
            points[symbol], around[symbol] = _on_grid(scope, variable, members, shares)
        else:
            points[symbol] = x = np.broadcast_to(scope.backend.to_host(reached[symbol]), (count,)).astype(float)
            near = NEAR * np.ptp(x)
            around[symbol] = np.maximum(x - near, x.min()), np.minimum(x + near, x.max())
    return Sample(scope.t, stage, on_arrival, points, around)


def _shares(count: int, t: int, name: str) -> np.ndarray:
    """One number in each of `count` slices of (0, 1). They differ by period, and not by the order of declaration."""
    random = np.random.default_rng([t, *name.encode()])
    return (random.permutation(count) + random.uniform(0.05, 0.95, count)) / count


def _on_grid(
    scope: Scope, variable: Variable, members: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Levels that fall equally often in each cell, and the ends of the range beside each."""
    grids = scope.backend.to_host(Axis(variable, covers=False).grid(scope).nodes).astype(float)
    levels, low, high = np.zeros((3, shares.size))
    for row, nodes in enumerate(grids):
        mine, positions = (members == row) | (len(grids) == 1), np.arange(nodes.size)
        place = shares[mine] * np.interp(nodes[0] + COVERED * np.ptp(nodes), nodes, positions)
        levels[mine] = x = np.interp(place, positions, nodes)
        near = np.maximum(np.diff(nodes)[place.astype(int)], NEAR * (x - nodes[0]))
        low[mine], high[mine] = np.maximum(x - near, nodes[0]), x + near
    return levels, (low, high)
