"""The grid on which a population enters a period, with a node on each side of every cliff.

A lottery between the usual nodes would send some of those who bunch at a threshold to its other side.
"""

from __future__ import annotations

import math

import numpy as np

from ddsl_xp.backends import FloatArray, IndexArray
from ddsl_xp.evaluation.grids import Axis, TensorGrid
from ddsl_xp.evaluation.points import taken
from ddsl_xp.induction.period import Period
from ddsl_xp.kernels.breaks import Sought, find_breaks
from ddsl_xp.kernels.cells import Sample, sample

ROOM = 0.05
"""These nodes lie closer to a cliff than the households who bunch at it do."""
PROBED_ROWS = 8
"""Where only the opening of an option could make a cliff, so many rows are looked at before all of them are."""


def entry_layout(period: Period, stage: str) -> TensorGrid:
    layout = period.plan.layout(period.plan.stages[stage].prestates)
    if not period.regularity.may_jump:
        return layout
    if stage not in period.entry_layouts:
        with period.scope.backend.quiet(), period.scope.backend.gradients(False):
            axes = [x if x.set else Axis(x.variable, extra=_cliffs(period, stage, layout, x)) for x in layout.axes]
        period.entry_layouts[stage] = TensorGrid(axes)
    return period.entry_layouts[stage]


def _cliffs(period: Period, stage: str, layout: TensorGrid, axis: Axis) -> np.ndarray:
    """Both sides of each jump of the arrival value along one axis, in any row."""
    scope, backend, grid = period.scope, period.scope.backend, axis.grid(period.scope)
    others = TensorGrid(each for each in layout.axes if each is not axis)
    count = math.prod(others.shape(scope))

    def in_rows(some: IndexArray) -> np.ndarray:
        rows = taken(backend, others.flat_mesh(scope), some)

        def arrival_value(row: IndexArray, x: FloatArray) -> Sample:
            points, solver = {**taken(backend, rows, row), axis.name: x}, period.entry(stage)
            width = solver.fan_out(period) * period.markov_states
            return sample(
                backend, x, *period.blockwise(lambda p: solver.evaluate(period, p, (axis.name,)), points, width)
            )

        nodes = backend.expand(grid.at(rows, backend.arange(grid.size)[:, None]), (grid.size, some.shape[0]))
        on_grid = Sample(*map(backend.xp.matrix_transpose, arrival_value(backend.arange(some.shape[0]), nodes)))
        found = find_breaks(backend, arrival_value, on_grid, Sought(jumps=period.regularity.smallest_jump), ROOM)
        return np.zeros(0) if found is None else np.concatenate([backend.to_host(x) for x in found[1:]])

    period.prepare()
    if not period.regularity.jumps and count > PROBED_ROWS:
        if not in_rows(backend.indices(np.linspace(0, count - 1, PROBED_ROWS).astype(int))).size:
            return np.zeros(0)
    return np.setdiff1d(in_rows(backend.arange(count)), backend.to_host(grid.nodes))
