"""Choices that only the end of a search holds back, where the model gives a control no bound."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddsl_xp.backends import BoolArray, FloatArray
from ddsl_xp.evaluation.points import describe, taken
from ddsl_xp.evaluation.scope import Points
from ddsl_xp.induction.period import Period
from ddsl_xp.solvers.search.maximum import Maximum
from ddsl_xp.solvers.search.solver import Search

MANY = 0.1
"""The share of a table's nodes at which a grid is too short. A few in a far corner matter only to a query there."""
_FURTHER = np.array([0.0, 1.0, 1e1, 1e2, 1e3, 1e4])
"""How far beyond the end of a search its reward is tried, in widths of that search."""


class CutOff(NamedTuple):
    message: str
    endless: bool
    """Whether no longer grid would help, since the control has no best level."""


def cut_off_choice(*periods: Period) -> CutOff | None:
    """The first that shapes the answer, in any of these periods."""
    backend = periods[0].scope.backend
    with backend.quiet(), backend.gradients(False):
        for period in dict.fromkeys(periods):
            for solver in period.states:
                if isinstance(solver, Search) and (found := next(_cut_off_in(period, solver), None)):
                    return found
    return None


def _cut_off_in(period: Period, search: Search) -> Iterator[CutOff]:
    """For each control of a search, from the outermost in."""
    scope, backend, xp, stored = period.scope, period.scope.backend, period.scope.backend.xp, period.stored(search)
    shape, feasible = search.node_shape(scope, stored), backend.positions(stored.value > -math.inf)
    if stored.control is None or not (count := feasible.shape[0]):
        return
    nodes = {name: backend.flat(x, shape) for name, x in search.stored_mesh(scope, stored).items()}
    points = {**taken(backend, {**nodes, search.maximum.name: stored.control}, feasible)}
    maximum = search.maximum
    while True:
        levels = maximum.candidates.range(scope, points, count)
        inner = maximum.child if isinstance(maximum.child, Maximum) else None
        if maximum.name not in points:
            if not (inner or backend.any(levels.no_floor | levels.no_ceiling)):
                return
            points[maximum.name] = maximum.best(period, points)[0]
        control, width = points[maximum.name], levels.high - levels.low
        near = 2 * maximum.candidates.step(scope, levels, control)
        rising, falling = (
            levels.no_ceiling & (control >= levels.high - near),
            levels.no_floor & (control <= levels.low + near),
        )
        if (places := backend.positions(rising | falling)).shape[0]:
            outward = backend.gather(xp.where(rising, width, -width), places)
            yield from _judged(period, search, maximum, taken(backend, points, places), outward, count)
        if inner is None:
            return
        maximum = inner


def _judged(
    period: Period, search: Search, maximum: Maximum, points: Points, outward: FloatArray, nodes: int
) -> Iterator[CutOff]:
    """At points where the control is at the end of its search, and `outward` leads further."""
    scope, backend, control, axis = period.scope, period.scope.backend, maximum.control, maximum.candidates.axis
    held = maximum.objective(period, points, (maximum.name,))[1] * outward > 0
    if axis is None or not backend.any(held):
        return
    endless = held & _costs_nothing(period, search, maximum, points, outward)
    is_endless, grid = backend.any(endless), axis.variable.name
    state = describe(scope, search.stage.variables(), points, endless if is_endless else held)
    place = f"{control.where}: in stage `{search.stage.key}`, period {scope.t}, `{control.name}`"
    if is_endless:
        yield CutOff(
            f"{place} has no best level: its reward keeps rising with its size, and no limit stops it. The answer "
            f"rests on where the search ends, as at {state}. Check its sign in the transitions, or state a limit in "
            f"its space or that of `{grid}`",
            endless=True,
        )
    elif int(backend.xp.count_nonzero(held)) > MANY * nodes:
        yield CutOff(
            f"{place} is best at a level far beyond the grid of `{grid}`, where the search ends, as at {state}. That "
            "grid is too short, so lengthen it",
            endless=False,
        )


def _costs_nothing(period: Period, search: Search, maximum: Maximum, points: Points, outward: FloatArray) -> BoolArray:
    """Where ever more of the control is feasible and rewarded, and no state is a burden that it could add to.

    The values that follow rest on the end of the search too, so the period is taken as the last.
    """
    backend, xp = period.scope.backend, period.scope.backend.xp
    is_last = period.following.phase is None
    last = period if is_last else period.followed_by(Period(period.plan, period.scope))
    further = points[maximum.name] + outward * backend.asarray(_FURTHER[:, None])
    value, *slopes = maximum.objective(last, {**points, maximum.name: further}, search.continuous)
    value = backend.expand(value, further.shape)
    free = xp.all(value[1:, :] >= value[:-1, :], axis=0) & (value[1, :] > value[0, :])
    for slope in () if is_last and None not in period.scope.lengths else slopes:
        free = free & (backend.expand(slope, further.shape)[0, :] >= 0)
    return free
