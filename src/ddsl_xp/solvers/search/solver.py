"""A continuous control chosen by search: a bounded control such as a share, a house, or any that EGM cannot take."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp
from typing_extensions import override

from ddsl_xp.backends import Array, BoolArray, FloatArray, joint_shape
from ddsl_xp.calculus.algebra import derivative
from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.bounds import Bounds, within
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.grids import Axis, blend
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.kernels.maximum import maximise
from ddsl_xp.kernels.roots import with_gradient
from ddsl_xp.model.structure import Stage, Variable
from ddsl_xp.solvers.base import CONSTRAINED, FEASIBLE, Households, PeriodView, Solver, still_feasible
from ddsl_xp.solvers.extrapolation import grid_watcher
from ddsl_xp.solvers.interpolated import GridValues, InterpolatedValue


@dataclass(frozen=True)
class Limits:
    """What is known of a control's feasible set."""

    conditions: Sequence[sp.Expr]
    """Straight lines in the control that must not be negative."""
    grid_source: Variable | None
    """A variable that equals the control, and whose grid stands in for a missing bound."""
    budget: sp.Expr | None
    """The one poststate that the control moves, if it is certain."""


class Search(InterpolatedValue):
    """The value of the best control at each node of a grid. `child` values a given control."""

    def __init__(
        self,
        stage: Stage,
        variables: Iterable[Variable],
        control: Variable,
        limits: Limits,
        child: Solver,
        finite: Mapping[str, str],
    ) -> None:
        super().__init__(stage, variables)
        self.control, self.child, self._name = control, child, control.symbol.name
        self._bounds = Bounds(limits.conditions, control.symbol, finite)
        self._grid_source = None if limits.grid_source is None else Axis(limits.grid_source)
        self._budgeted = limits.budget is not None
        symbols = [axis.variable.symbol for axis in self.layout.continuous]
        # How the control moves with each state: on either bound, and inside if a kink in the budget pins it.
        moves = [derivative(end, symbol) for symbol in symbols for end in self._bounds.ends]
        budget = control.symbol if limits.budget is None else limits.budget
        moves += [derivative(budget, symbol) for symbol in (*symbols, control.symbol)]
        self._moves = Formula(moves, finite)

    def _range(self, scope: Scope, points: Points) -> tuple[FloatArray, FloatArray]:
        backend, xp = scope.backend, scope.backend.xp
        low, high = self._bounds(scope, points)
        if self._grid_source is not None:
            grid = self._grid_source.grid(scope)
            low = xp.where(low == -math.inf, grid.at(points, 0), low)
            high = xp.where(high == math.inf, grid.at(points, grid.size - 1), high)
        if backend.any((low == -math.inf) | (high == math.inf)):
            raise ModelError(
                f"nothing bounds `{self.control.name}` on both sides, so it cannot be searched for; "
                "give it a bounded space, or a grid under `grids`",
                self.control.where,
            )
        shape = joint_shape(low, high, *points.values())
        return backend.expand(low, shape), backend.expand(xp.where(high < low, low, high), shape)

    def effort(self, period: PeriodView) -> tuple[int, int, int]:
        """Points in the first scan, peaks refined, and zooms: more where the objective may have several peaks."""
        regularity, asked = period.regularity, period.scope.setting("search_points")
        if regularity.is_smooth:
            return int(asked or 17), 1, 0
        return int(asked or 65), 3, 16 if regularity.jumps else 1

    def optimum(self, period: PeriodView, points: Points) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The best control at each point, with its gradient, and its two bounds."""
        scope, backend = period.scope, period.scope.backend
        low, high = self._range(scope, points)

        def at(x: FloatArray, *wrt: str) -> list[FloatArray]:
            return self.child.evaluate(period, {**points, self._name: x}, wrt)

        best = maximise(
            backend,
            lambda x: at(x)[0],
            lambda x: at(x, self._name),
            backend.detach(low),
            backend.detach(high),
            *self.effort(period),
        )
        if scope.tracking:
            scale = backend.detach(backend.xp.minimum(best - low, high - best))
            best = with_gradient(backend, lambda x: at(x, self._name)[1], best, low, high, scale)
        return best, low, high

    @override
    def tabulate(self, period: PeriodView) -> GridValues:
        scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp

        def solve(points: Points) -> list[Array]:
            best, low, high = self.optimum(period, points)
            known = {**points, self._name: best}
            value, *slopes, gain = self.child.evaluate(period, known, (*self.continuous, self._name))
            moves, count = [backend.asarray(x) for x in self._moves(scope, known)], len(slopes)
            for i, slope in enumerate(slopes):
                inside = -moves[2 * count + i] / xp.where(moves[-1] == 0, 1.0, moves[-1])
                on_low, on_high = (best <= low) & ~(gain > 0), (best >= high) & ~(gain < 0)
                move = xp.where(on_high, moves[2 * i + 1], xp.where(on_low, moves[2 * i], inside))
                slopes[i] = slope + xp.where(move == 0, 0.0, backend.multiply(gain, move))
            return [best, value, *slopes]

        mesh = self.layout.mesh(scope)
        best, *results = period.blockwise(solve, mesh, self.effort(period)[0] * self.child.fan_out(period))
        if backend.any(xp.isnan(results[0])):
            period.diagnose(lambda: period.evaluate(self.child, {**mesh, self._name: best}))
        return replace(self.on_grid(period, results), control=backend.flat(best))

    @override
    def choose(self, period: PeriodView, points: Points) -> dict[str, Array]:
        """Searches afresh at the points asked for, so corners and jumps are where they belong."""
        if self._name in points:
            return self.child.choose(period, points)
        seen = grid_watcher()
        before = len(seen or [])
        best, low, high = self.optimum(period, points)
        if seen is not None:
            del seen[before:]
            if self._grid_source is not None:
                seen.append(
                    (self._grid_source.variable, (best >= high) & (self._bounds(period.scope, points)[1] > high))
                )
        return {self._name: best, **self.child.choose(period, {**points, self._name: best})}

    def _interpolated(self, period: PeriodView, points: Points, low: FloatArray, high: FloatArray) -> FloatArray:
        """The stored control at any points. Between two sides of a jump, it is the better side's."""
        scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
        corners = self.layout.corners(scope, points)
        controls = period.stored(self).control
        assert controls is not None
        stored = [backend.gather(controls, corner.row) for corner in corners]
        between = within(backend, blend(scope, corners, stored), low, high)
        if period.regularity.is_smooth or not self.continuous:
            return between
        tried = xp.stack([between, *(within(backend, backend.expand(x, between.shape), low, high) for x in stored)])
        with backend.gradients(False):
            (worth,) = period.evaluate(self.child, {**points, self._name: tried})
            apart = xp.max(xp.abs(tried - between), axis=0) > 0.02 * xp.abs(between)
            best = xp.where(apart, backend.best(xp.where(xp.isnan(worth), -math.inf, worth))[1], 0)
        return xp.take_along_axis(tried, best[None, ...], axis=0)[0, ...]

    @override
    def forward(self, period: PeriodView, points: Points, flow: Any, households: Households) -> None:
        scope = period.scope
        low, high = self._range(scope, points)
        control = self._interpolated(period, points, low, high)
        (value,) = self.evaluate(period, points)
        marks = {FEASIBLE: still_feasible(points, value > -math.inf)}
        if self._budgeted:
            marks[CONSTRAINED] = self._binding(scope, {**points, self._name: control}, low, high)
        self.child.forward(period, {**points, self._name: control, **marks}, flow, households)

    def _binding(self, scope: Scope, points: Points, low: FloatArray, high: FloatArray) -> BoolArray:
        """Whether the control is on the bound at which the poststate that it moves is least."""
        backend, control = scope.backend, points[self._name]
        slack = 1e3 * backend.eps * (high - low)
        lowers = backend.asarray(self._moves(scope, points)[-1]) < 0
        return backend.xp.where(lowers, control >= high - slack, control <= low + slack)
