"""The states at which a stage is verified: those that arrive from points between the nodes of its grids."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import lru_cache

import numpy as np

from ddsl_xp.backends import Array, FloatArray
from ddsl_xp.evaluation.scope import MEMBER, Points, Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.verification.line import arrival_line
from ddsl_xp.model.structure import Interval, Stage, Variable
from ddsl_xp.solvers.interpolated import InterpolatedValue

ROUGH_CELLS = 6
COVERED = np.array([5e-4, 0.8])
"""The part of a grid's width that is sampled. Its very ends are there to keep their own errors away from the rest."""


@lru_cache(maxsize=64)
def scattered(count: int, dimensions: int) -> np.ndarray:
    """Points in the unit cube, of shape (dimensions, count), with one in each of `count` slices of every axis."""
    random = np.random.default_rng(count)
    return np.array([(random.permutation(count) + random.uniform(0.2, 0.8, count)) / count for _ in range(dimensions)])


def prestates(period: Period, stage: Stage, count: int, beyond: Collection[str] = ()) -> dict[str, Array]:
    """1-D points. A variable whose grid is named in `beyond` lies above it, by up to three times its width."""
    scope, backend = period.scope, period.scope.backend
    *shares, members = scattered(count, len(stage.prestates) + 1)
    points: dict[str, Array] = (
        {} if scope.size is None else {MEMBER: backend.indices((members * scope.size).astype(int))}
    )
    for variable, share in zip(stage.prestates.values(), shares, strict=True):
        if isinstance(variable.space, Interval):
            points[variable.symbol.name] = _levels(period, variable, points, share, variable.grid in beyond)
        else:
            points[variable.symbol.name] = backend.indices((share * scope.set(variable.set_key).shape[0]).astype(int))
    return points


def _levels(period: Period, variable: Variable, points: Points, share: np.ndarray, beyond: bool) -> FloatArray:
    scope, backend, space = period.scope, period.scope.backend, variable.space
    assert isinstance(space, Interval)
    if variable.grid is None and (space.low is None or space.high is None):
        return backend.asarray(0.5 + 4 * share)
    grid = period.plan.layout({variable.name: variable}).axes[0].grid(scope)
    nodes = backend.to_host(grid.nodes)
    # The nodes that only stretch the grid down to the end of the space are not ones that the user asked for.
    first = nodes.shape[1] - scope.members[0].grids[variable.grid].shape[0] if variable.grid else 0
    if beyond and space.high is None:
        return grid.at(points, grid.size - 1) + backend.asarray(3 * share**2 * grid.span)
    start, end = np.interp(nodes[0, first] + COVERED * (nodes[0, -1] - nodes[0, first]), nodes[0], np.arange(grid.size))
    place = start + share * (end - start)
    cell = backend.indices(place.astype(int))
    left = grid.at(points, cell)
    return left + backend.asarray(place % 1) * (grid.at(points, cell + 1) - left)


def states(scope: Scope, stage: Stage, points: Points, count: int) -> dict[str, Array]:
    """The states that follow the prestates, with one draw of the shocks for each."""
    backend, known = scope.backend, dict(points)
    for shock, share in zip(stage.arrival_shocks, scattered(count + 1, len(stage.arrival_shocks)), strict=True):
        probabilities, nodes = scope.draws(shock)
        odds = backend.to_host(probabilities.array).reshape(-1, probabilities.shape[-1]).sum(axis=0)
        node = backend.indices(np.searchsorted(np.cumsum(odds), share[:count] * math.fsum(odds)))
        known.update({name: values.at(points, node) for name, values in nodes.items()})
    reached, _ = arrival_line(stage).transition.apply(scope, known)
    return {name: backend.flat(x, (count,)) for name, x in reached.items()}


def with_rough_cells(period: Period, stage: Stage, points: Points) -> Points:
    """The states, with a few of them moved to where the stage's tables bend most, which a sample may well miss."""
    backend, points, start = period.scope.backend, dict(points), 0
    for solver in period.plan.solvers[stage.key]:
        if period.regularity.is_smooth or not isinstance(solver, InterpolatedValue) or start > 2 * ROUGH_CELLS:
            continue
        rough = {name: x for name, x in solver.roughest(period, ROUGH_CELLS).items() if name in points}
        for name, x in rough.items():
            points[name] = backend.xp.concat([points[name][:start], x, points[name][start + x.shape[0] :]])
        start += ROUGH_CELLS
    return points
