"""The levels of a control that a search tries first: a scan that is finer beside a pole, bounds, and thresholds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ddsl_xp.backends import BoolArray, FloatArray, Shape
from ddsl_xp.calculus.algebra import derivative, line_in, variables_in
from ddsl_xp.calculus.intervals import interval
from ddsl_xp.calculus.region import Region
from ddsl_xp.evaluation.bounds import Bounds
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.grids import Axis
from ddsl_xp.evaluation.points import with_shocks
from ddsl_xp.evaluation.scope import MEMBER, Points, Scope
from ddsl_xp.model.structure import Interval, Stage, Variable
from ddsl_xp.solvers.base import Names

_BOTTOM, _TOP = sp.Symbol("bottom[grid]", real=True), sp.Symbol("top[grid]", real=True)
_MAGNITUDES = 10.0 ** np.arange(-9, 13.1, 0.5)
"""The distances tried for a control that neither a bound nor a grid gives a scale."""
_FAR = float(_MAGNITUDES[-1]) / 2
_TOWARDS_POLE = 3.0 ** np.arange(-4, 0)
"""The shares of the scan's first cell that are tried beside a pole. A reward such as `log(x)` changes as much within
that cell as across all the others, so a peak there is narrow in proportion."""
FEWEST_GRADED = 15
"""A shorter scan is one of several inside one another, whose costs multiply. Verification looks beside its poles."""


class Range(NamedTuple):
    """The feasible levels of a control at each of some points. All arrays are 1-D."""

    low: FloatArray
    high: FloatArray
    """Both are finite, and equal where nothing is feasible."""
    empty: BoolArray
    no_floor: BoolArray
    no_ceiling: BoolArray
    """Where the end only stands in for a missing bound."""
    pins: list[FloatArray]
    """The stated bounds, the bounds from a grid, and the thresholds."""


def _shares(scope: Scope, count: int, poles: tuple[bool, bool] = (False, False)) -> FloatArray:
    """A column of `count` even shares from 0 to 1, without those two, and with more towards each of the `poles`."""

    def make() -> FloatArray:
        near = _TOWARDS_POLE / (count - 1)
        low, high = (near if pole else near[:0] for pole in poles)
        shares = np.concatenate([low, np.linspace(0, 1, count)[1:-1], 1 - high[::-1]])
        return scope.backend.asarray(shares[:, None])

    return scope.keep(("shares", count, poles), make)


class Candidates:
    def __init__(self, stage: Stage, control: Variable, region: Region, finite: Mapping[str, str]) -> None:
        self._control, self._finite, symbol = control, finite, control.symbol
        self._poles = region.poles
        self._random = Bounds(region.random_bounds, symbol, finite) if region.random_bounds else None
        drawn = variables_in(*region.random_bounds)
        self._shocks = [s for s in stage.decision_shocks if any(v.symbol in drawn for v in s.variables)]
        self.axis = None if region.gridded is None else Axis(region.gridded[0])
        reach = [] if region.gridded is None else [region.gridded[1] - _BOTTOM, _TOP - region.gridded[1]]
        self._pins = [*interval([*region.bounds, *region.roots], symbol), *interval(reach, symbol), *region.thresholds]
        self._formula = Formula(self._pins, finite)
        self._stated = Formula(interval(region.bounds, symbol), finite) if region.roots else None
        self._line = None if region.gridded is None else Formula(line_in(region.gridded[1], symbol), finite)
        self._moves: dict[Names, Formula] = {}
        given = [symbol for shock in self._shocks for symbol in shock.reads]
        self.reads = {MEMBER, *(x.name for x in variables_in(*self._pins, *reach, *region.random_bounds, *given))}
        """The variables on which the levels to try depend."""

    def _with_grid(self, scope: Scope, points: Points) -> Points:
        """The points with the ends of the stand-in grid, widened so that a choice just beyond it is not cut off."""
        if self.axis is None:
            return points
        grid = self.axis.grid(scope)
        bottom, top = grid.at(points, 0), grid.at(points, grid.size - 1)
        return {**points, _BOTTOM.name: bottom - grid.span / 2, _TOP.name: top + grid.span / 2}

    def range(self, scope: Scope, points: Points, count: int) -> Range:
        backend, xp = scope.backend, scope.backend.xp
        pins = [
            backend.flat(backend.asarray(x), (count,)) for x in self._formula(scope, self._with_grid(scope, points))
        ]
        low, high, bottom, top = pins[:4]
        if self._random is not None:
            # A probability may depend on the control itself, so every node of such a shock counts.
            least, most = self._random(scope, *with_shocks(scope, self._shocks, points, nominal=True))
            low, high = xp.where(least > low, least, low), xp.where(most < high, most, high)
        no_floor, no_ceiling = low == -math.inf, high == math.inf
        if self._stated is not None:
            floor, ceiling = self._stated(scope, points)
            no_floor = no_floor | ((floor == -math.inf) & (low < bottom) & (bottom > -math.inf))
            no_ceiling = no_ceiling | ((ceiling == math.inf) & (high > xp.maximum(top, low + (top - bottom) / 4)))
        if backend.any(no_floor | no_ceiling):
            gridded, far = xp.isfinite(top - bottom), float(_MAGNITUDES[-1])
            room = xp.where(gridded, (top - bottom) / 4, far)
            bottom, top = xp.where(gridded, bottom, -far), xp.where(gridded, top, far)
            low = xp.where(no_floor, xp.maximum(xp.minimum(bottom, high - room), low), low)
            high = xp.where(no_ceiling, xp.maximum(top, low + room), high)
        slack = 8 * backend.eps * xp.abs(low)
        empty = ~(high >= low - slack)
        low = xp.where(xp.isfinite(low), low, 0.0)
        return Range(low, xp.where(high > low, high, low), empty, no_floor, no_ceiling, pins)

    def step(self, scope: Scope, levels: Range, x: FloatArray) -> FloatArray:
        """How far beside a bound or threshold at `x` its neighbours are tried."""
        xp = scope.backend.xp
        size = xp.maximum(xp.abs(levels.low), xp.abs(levels.high))
        return scope.backend.margin * xp.where(size >= _FAR, xp.maximum(xp.abs(x), 1e-3), size)

    def _inside(self, scope: Scope, levels: Range) -> tuple[FloatArray, FloatArray]:
        backend, xp = scope.backend, scope.backend.xp
        low, high = backend.detach(levels.low), backend.detach(levels.high)
        return xp.minimum(low + self.step(scope, levels, low), high), xp.maximum(
            high - self.step(scope, levels, high), low
        )

    def ends(self, scope: Scope, levels: Range) -> tuple[FloatArray, FloatArray]:
        """The least and the greatest level to try, which are just inside an open end."""
        backend, space = scope.backend, self._control.space
        assert isinstance(space, Interval)
        low = self._inside(scope, levels)[0] if space.low_open and space.low is not None else levels.low
        high = self._inside(scope, levels)[1] if space.high_open and space.high is not None else levels.high
        return backend.detach(low), backend.detach(high)

    def scan(
        self, scope: Scope, points: Points, levels: Range, count: int, smooth: bool, cliffs: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """The levels to try, rising along the first axis, and the handicap of each as a share of its value.

        A bound or a threshold has none. Its neighbours lose a tie with it. Any other level has a slope, so it
        must be clearly better than a root of the slope to win. `cliffs` are further levels, in rows, that stand beside
        a cliff.
        """
        if smooth or cliffs is not None or not scope.backend.sparing:
            return self._levels_to_try(scope, points, levels, count, smooth, cliffs)
        # A table's nodes have the same range in every period, so their levels are sorted once.
        backend, ends = scope.backend, scope.backend.xp.stack([levels.low, levels.high, *levels.pins])
        recent: dict[Shape, Any] = scope.keep((self, count), dict)
        known, found = recent.get(ends.shape, (None, None))
        if known is None or backend.any(known != ends):
            found = self._levels_to_try(scope, points, levels, count, smooth)
            recent.clear()
            recent[ends.shape] = ends, found
        return found

    def _levels_to_try(
        self, scope: Scope, points: Points, levels: Range, count: int, smooth: bool, cliffs: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        backend, xp, (low, high) = scope.backend, scope.backend.xp, self.ends(scope, levels)
        inner_low, inner_high = self._inside(scope, levels)
        ordinary, tie = math.sqrt(backend.eps), 16 * backend.eps

        on_grid = 0 if smooth or self.axis is None or count < 20 else count // 2
        count -= on_grid
        shares = _shares(scope, count, self._poles if count >= FEWEST_GRADED else (False, False))
        rows = [low[None, :], inner_low[None, :], low + (high - low) * shares, inner_high[None, :], high[None, :]]
        handicaps = [0.0, tie, *[ordinary] * shares.shape[0], tie, 0.0]
        in_order = len(handicaps)
        if on_grid:
            rows.append(backend.clip(self._along_grid(scope, points, low, high, on_grid), inner_low, inner_high))
            handicaps += [ordinary] * on_grid
        for threshold in map(backend.detach, levels.pins[4:]):
            threshold = xp.where(xp.isnan(threshold), low, threshold)
            step = self.step(scope, levels, threshold)
            rows.append(backend.clip(xp.stack([threshold - step, threshold, threshold + step]), low, high))
            handicaps += [tie, 0.0, tie]
        if cliffs is not None:
            rows.append(backend.clip(cliffs, low, high))
            handicaps += [0.0] * cliffs.shape[0]
        if backend.any(high - low >= _FAR):
            start = xp.where(levels.no_floor, xp.where(levels.no_ceiling, 0.0, high), low)
            distances = backend.asarray(np.concatenate([-_MAGNITUDES, _MAGNITUDES])[:, None])
            rows.append(backend.clip(start + distances, low, high))
            handicaps += [ordinary] * distances.shape[0]
        tried = xp.concat(rows)
        handicap = scope.keep(("handicaps", *handicaps), lambda: backend.asarray(handicaps))
        if len(handicaps) == in_order:
            return tried, handicap[:, None]
        order = xp.argsort(tried, axis=0, stable=True)
        return xp.take_along_axis(tried, order, axis=0), backend.gather(handicap, order)

    def _along_grid(self, scope: Scope, points: Points, low: FloatArray, high: FloatArray, count: int) -> FloatArray:
        """Levels that are spaced as the nodes of the poststate's grid are, which is where its value has detail."""
        assert self.axis is not None and self._line is not None
        backend, grid, (intercept, slope) = scope.backend, self.axis.grid(scope), self._line(scope, points)
        cell, _, along = grid.bracket(points, intercept + slope * backend.xp.stack([low, high]))
        ends = backend.as_real(cell) + backend.xp.where(along >= 0, backend.xp.where(along <= 1, along, 1.0), 0.0)
        place = ends[0, :] + (ends[1, :] - ends[0, :]) * _shares(scope, count + 2)
        cell = backend.clip(backend.as_index(place), 0, grid.size - 2)
        left, right = grid.at(points, cell), grid.at(points, cell + 1)
        level = (left + (place - backend.as_real(cell)) * (right - left) - intercept) / slope
        return backend.xp.where(backend.xp.isfinite(level), level, low)

    def raises_poststate(self, scope: Scope, points: Points) -> BoolArray:
        assert self._line is not None
        return scope.backend.asarray(self._line(scope, points)[1]) > 0

    def at_levels(self, scope: Scope, points: Points, levels: FloatArray) -> FloatArray:
        """The controls, with a row for each of some levels, at which the gridded poststate has that level."""
        assert self._line is not None
        intercept, slope = self._line(scope, points)
        return scope.backend.finite_or_zero((levels[:, None] - intercept) / slope)

    def has_no_best(self, levels: Range, best: FloatArray) -> BoolArray:
        """Where the best level is the furthest that is tried for a control without a bound or a grid."""
        return (levels.no_ceiling & (best >= _FAR)) | (levels.no_floor & (best <= -_FAR))

    def pinned(self, scope: Scope, levels: Range, best: FloatArray, gain: FloatArray) -> list[tuple[int, BoolArray]]:
        """For each pin, by its position, where it holds the control. Where several do, the last one counts."""
        reach = 2 * self.step(scope, levels, best)
        near = [scope.backend.xp.abs(best - pin) <= reach for pin in levels.pins]
        lows = [(0, near[0]), (2, near[2] & levels.no_floor)]
        highs = [(1, near[1]), (3, near[3] & levels.no_ceiling)]
        # Where the bounds meet, the slope says which of them binds.
        return [*list(enumerate(near))[4:], *highs, *((i, mask & ~(near[1] & ~(gain < 0))) for i, mask in lows)]

    def moves(self, scope: Scope, points: Points, wrt: Names) -> list[list[FloatArray]]:
        """For each variable of `wrt`, the derivative of each pin."""
        if wrt not in self._moves:
            symbols = {symbol.name: symbol for symbol in variables_in(*self._pins)}
            slopes = [derivative(pin, symbols.get(name, sp.Dummy())) for name in wrt for pin in self._pins]
            self._moves[wrt] = Formula(slopes, self._finite)
        found, count = self._moves[wrt](scope, self._with_grid(scope, points)), len(self._pins)
        return [found[i : i + count] for i in range(0, len(found), count)]
