"""The grid on which a population enters a period, with a node on each side of every cliff.

A lottery between the usual nodes would send some of those who bunch at a threshold to its other side.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ddsl_xp.backends import FloatArray, IndexArray
from ddsl_xp.evaluation.grids import Axis, TensorGrid
from ddsl_xp.evaluation.points import taken
from ddsl_xp.induction.period import Period
from ddsl_xp.kernels.breaks import Sought, find_breaks, together
from ddsl_xp.kernels.cells import Sample, sample
from ddsl_xp.solvers.base import Solver
from ddsl_xp.solvers.cliffs import stated_cliffs

ROOM = 0.05
"""These nodes lie closer to a cliff than the households who bunch at it do."""


def entry_layout(period: Period, stage: str) -> TensorGrid:
    layout = period.plan.layout(period.plan.stages[stage].prestates)
    if not period.regularity.may_jump:
        return layout
    if stage not in period.entry_layouts:
        with period.scope.backend.quiet(), period.scope.backend.gradients(False):
            axes = [x if x.set else _with_cliffs(period, stage, layout, x) for x in layout.axes]
        period.entry_layouts[stage] = TensorGrid(axes)
    return period.entry_layouts[stage]


def _with_cliffs(period: Period, stage: str, layout: TensorGrid, axis: Axis) -> Axis:
    """Households bunch at a jump in a price as they do at one in the value."""
    found = [_cliffs(period, period.entry(stage, name), layout, axis) for name in period.plan.quantities]
    return Axis(axis.variable, extra=np.unique(np.concatenate(found)))


def _cliffs(period: Period, solver: Solver, layout: TensorGrid, axis: Axis) -> np.ndarray:
    """Both sides of each jump of a recursive quantity on arrival, along one axis and in any row."""
    scope, backend, grid = period.scope, period.scope.backend, axis.grid(period.scope)
    others = TensorGrid(each for each in layout.axes if each is not axis)
    rows = others.flat_mesh(scope)

    def arrival_value(row: IndexArray, x: FloatArray) -> Sample:
        points, width = {**taken(backend, rows, row), axis.name: x}, solver.fan_out(period) * period.markov_states
        return sample(backend, x, *period.blockwise(lambda p: solver.evaluate(period, p, (axis.name,)), points, width))

    period.prepare()
    mesh = others.mesh(scope, 1)
    mesh[axis.name] = grid.at(mesh, backend.arange(grid.size))
    shape = (*others.shape(scope), grid.size)
    on_grid = sample(backend, mesh[axis.name], *period.evaluate(solver, mesh, (axis.name,)))
    on_grid = Sample(*(backend.reshape(backend.expand(x, shape), (-1, grid.size)) for x in on_grid))
    found = find_breaks(backend, arrival_value, on_grid, Sought(jumps=period.regularity.smallest_jump), ROOM)
    if period.regularity.jumps:
        width = solver.fan_out(period) * period.markov_states
        stated = stated_cliffs(
            period, partial(solver.evaluate, period), rows, axis.name, on_grid.x, width, arrival_value, ROOM
        )
        found = together(backend, found, stated)
    sides = np.zeros(0) if found is None else np.concatenate([backend.to_host(x) for x in found[1:]])
    return np.setdiff1d(sides, backend.to_host(grid.nodes))
