"""The states at which a stage is verified: those that arrive from points between the nodes of its grids."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ddsl_xp.backends import Array, BoolArray, FloatArray
from ddsl_xp.evaluation.grids import Axis
from ddsl_xp.evaluation.points import describe
from ddsl_xp.evaluation.scope import MEMBER, Points, Scope
from ddsl_xp.induction.period import Period
from ddsl_xp.induction.verification.line import arrival_line
from ddsl_xp.model.structure import Interval, Stage, Variable
from ddsl_xp.solvers.interpolated import InterpolatedValue
from ddsl_xp.solvers.watching import Beyond

SUSPECTS, MOST_TABLES = 6, 3
COVERED = np.array([5e-4, 0.8])
"""The part of a grid's width that is sampled. Its very ends are there to keep their own errors away from the rest."""

CENTRAL = np.array([0.2, 0.8])
"""The same for the start of a path, on a grid that can be left at its lower end too."""


class SampleSize(NamedTuple):
    """The same `each` states for some members of a batch, so that a member is judged as if it were alone.

    In its 1-D arrays, the member changes fastest.
    """

    each: int
    members: range

    @property
    def total(self) -> int:
        return self.each * len(self.members)

    def by_member(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(self.each, -1)


class Suspects(NamedTuple):
    """Up to `SUSPECTS` states for each member, at which errors are likeliest."""

    states: Points
    stands_out: BoolArray


class End(NamedTuple):
    """The `side` is `min` or `max`."""

    grid: str
    side: str

    def remedy(self, scope: Scope) -> str:
        move = "raise" if self.side == "max" else "lower"
        return f"the grid of `{self.grid}` is too short, so {move} {scope.members[0].grid_setting(*self)}"


@lru_cache(maxsize=64)
def scattered(count: int, dimensions: int) -> np.ndarray:
    """Points in the unit cube, of shape (dimensions, count), with one in each of `count` slices of every axis."""
    random = np.random.default_rng(count)
    return np.array([(random.permutation(count) + random.uniform(0.2, 0.8, count)) / count for _ in range(dimensions)])


def open_ends(stage: Stage) -> list[tuple[Variable, End]]:
    """The ends of the prestates' grids beyond which their spaces go on."""
    ends = []
    for variable in stage.prestates.values():
        if isinstance(space := variable.space, Interval) and variable.grid:
            sides = [side for side, bound in (("min", space.low), ("max", space.high)) if bound is None]
            ends += [(variable, End(variable.grid, side)) for side in sides]
    return ends


def prestates(
    period: Period,
    stage: Stage,
    sample: SampleSize,
    beyond: Sequence[tuple[Variable, End]] = (),
    reach: float = 1.0,
    central: bool = False,
) -> dict[str, Array]:
    """1-D points. They lie `beyond` each of some ends in turn, by up to `reach` times the grid's width."""
    scope, backend, members = period.scope, period.scope.backend, sample.members
    shares = np.repeat(scattered(sample.each, len(stage.prestates)), len(members), axis=-1)
    points: dict[str, Array] = {} if scope.size is None else {MEMBER: backend.indices(np.tile(members, sample.each))}
    turn = np.arange(sample.total) // len(members) % max(len(beyond), 1)
    for variable, share in zip(stage.prestates.values(), shares, strict=True):
        if not isinstance(variable.space, Interval):
            points[variable.symbol.name] = backend.indices((share * scope.set(variable.set_key).shape[0]).astype(int))
            continue
        if central and variable.space.low is None:
            # Those who start near either side show most.
            levels = _levels(period, variable, points, 0.5 + np.cbrt(2 * share - 1) / 2, CENTRAL)
        else:
            levels = _levels(period, variable, points, share, COVERED)
        for i, end in ((i, end) for i, (own, end) in enumerate(beyond) if own is variable):
            further = reach * share**2 * scope.span(end.grid) * (1 if end.side == "max" else -1)
            beyond_end = _last_node(period, variable, end, points) + backend.asarray(further)
            levels = backend.xp.where(backend.indices(turn) == i, beyond_end, levels)
        points[variable.symbol.name] = levels
    return points


def outside(period: Period, stage: Stage, points: Points) -> list[Beyond]:
    """The prestates that lie beyond each open end of the model's own grids."""
    return [Beyond(variable, end.side, _is_beyond(period, variable, end, points)) for variable, end in open_ends(stage)]


def _is_beyond(period: Period, variable: Variable, end: End, points: Points) -> BoolArray:
    gap = points[variable.symbol.name] - _last_node(period, variable, end, points)
    return gap > 0 if end.side == "max" else gap < 0


def _last_node(period: Period, variable: Variable, end: End, points: Points) -> FloatArray:
    grid = _axis(period, variable).grid(period.scope)
    return grid.at(points, grid.size - 1 if end.side == "max" else 0)


def _axis(period: Period, variable: Variable) -> Axis:
    return period.plan.layout({variable.name: variable}).axes[0]


def _levels(period: Period, variable: Variable, points: Points, share: np.ndarray, covered: np.ndarray) -> FloatArray:
    scope, backend, space = period.scope, period.scope.backend, variable.space
    assert isinstance(space, Interval)
    if variable.grid is None and (space.low is None or space.high is None):
        return backend.asarray(0.5 + 4 * share)
    grid = _axis(period, variable).grid(scope)
    nodes = backend.to_host(grid.nodes)
    # The nodes that only stretch the grid down to the end of the space are not ones that the user asked for.
    first = nodes.shape[1] - scope.members[0].grids[variable.grid].shape[0] if variable.grid else 0
    covered = scope.members[0].stated_part(variable.grid, covered) if variable.grid else covered
    start, end = np.interp(nodes[0, first] + covered * (nodes[0, -1] - nodes[0, first]), nodes[0], np.arange(grid.size))
    place = start + share * (end - start)
    cell = backend.indices(place.astype(int))
    left = grid.at(points, cell)
    return left + backend.asarray(place % 1) * (grid.at(points, cell + 1) - left)


def states(scope: Scope, stage: Stage, points: Points, count: int, members: int = 1) -> dict[str, Array]:
    """The states that follow the prestates, with one draw of the shocks for each. So many `members` share a draw."""
    backend, known = scope.backend, dict(points)
    for shock, share in zip(
        stage.arrival_shocks, scattered(count // members + 1, len(stage.arrival_shocks)), strict=True
    ):
        probabilities, nodes = scope.draws(shock)
        odds = backend.to_host(probabilities.array).reshape(-1, probabilities.shape[-1]).sum(axis=0)
        node = backend.indices(np.searchsorted(np.cumsum(odds), np.repeat(share[:-1], members) * math.fsum(odds)))
        known.update({name: values.at(points, node) for name, values in nodes.items()})
    reached, _ = arrival_line(stage).transition.apply(scope, known)
    return {name: backend.flat(x, (count,)) for name, x in reached.items()}


def rough_cells(period: Period, stage: Stage, members: range) -> list[Suspects]:
    """Where the stage's searched tables bend most, which a sample may well miss."""
    tables = [x for x in period.plan.solvers[stage.key] if isinstance(x, InterpolatedValue)]
    found = [Suspects(*table.roughest(period, SUSPECTS, members)) for table in tables[:MOST_TABLES]]
    for variable, end in (
        (v, End(*x)) for v in stage.states.values() for x in period.plan.lengthened if v.grid == x[0]
    ):
        # The wide cells that lengthen a table matter only if households go there, which their paths show.
        found = [
            each._replace(stands_out=each.stands_out & ~_is_beyond(period, variable, end, each.states))
            if variable.symbol.name in each.states
            else each
            for each in found
        ]
    return [each for each in found if period.scope.backend.any(each.stands_out)]


def including(scope: Scope, points: Points, suspects: Sequence[Suspects], members: range) -> Points:
    """The states, with the first few of them moved to those that stand out."""
    backend, points = scope.backend, dict(points)
    for i, (states, stands_out) in enumerate(suspects):
        places = backend.positions(stands_out)
        for name in states.keys() & points.keys():
            moved = backend.gather(states[name], places)
            points[name] = backend.put(points[name] * 1, places + i * SUSPECTS * len(members), moved)
    return points


def on_nodes(scope: Scope, axis: Axis, points: Points) -> Points:
    """The points, with one variable moved to its nearest node."""
    grid = axis.grid(scope)
    cell, _, along = grid.bracket(points, points[axis.name])
    return {**points, axis.name: grid.at(points, cell + scope.backend.as_index(along > 0.5))}


def shares_beyond(scope: Scope, seen: Iterable[Beyond], count: int) -> dict[End, np.ndarray]:
    """For each state, the largest share of any one look-up's shocks and options that lie beyond each end."""
    shares: dict[End, np.ndarray] = {}
    for variable, side, mask in seen:
        if variable.grid and (host := scope.backend.to_host(mask)).any():
            own = host.reshape(-1, count).mean(axis=0) if host.shape[-1:] == (count,) else np.full(count, host.mean())
            shares[End(variable.grid, side)] = np.maximum(shares.get(End(variable.grid, side), 0.0), own)
    return shares


def described(scope: Scope, variables: Mapping[str, Variable], points: Points, count: int, place: int) -> str:
    state = describe(scope, variables.values(), points, scope.backend.arange(count) == place)
    return state + (
        f" (member {scope.backend.to_host(points[MEMBER])[place]} of the batch)" if MEMBER in points else ""
    )
