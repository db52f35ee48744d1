"""A value function stored on a tensor grid, with its derivatives."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from typing_extensions import override

from ddsl_xp.backends import Array, BoolArray, FloatArray, IndexArray
from ddsl_xp.evaluation.grids import Axis, TensorGrid, blend, carried
from ddsl_xp.evaluation.points import refuse_nan
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.kernels.interpolation import rational_hermite
from ddsl_xp.model.structure import Stage, Variable
from ddsl_xp.solvers.base import (
    GridSolver,
    Households,
    Names,
    PeriodView,
    Role,
    Solver,
    Stored,
    Unknown,
)
from ddsl_xp.solvers.extrapolation import grid_watcher


@dataclass(eq=False)
class GridValues(Stored):
    """A value, its derivative in each continuous variable, and any control, flat over the nodes of a grid."""

    value: FloatArray
    slopes: Mapping[str, FloatArray]
    control: FloatArray | None = None

    @override
    def arrays(self) -> dict[str, FloatArray]:
        slopes = {f"gradient {name}": x for name, x in self.slopes.items()}
        return {"value": self.value, **slopes, **({} if self.control is None else {"control": self.control})}

    @override
    def unknowns(self) -> list[Unknown]:
        return [Unknown(Role.VALUE, self.value), *(Unknown(Role.SLOPE, x) for x in self.slopes.values())]

    @override
    def with_unknowns(self, arrays: Sequence[FloatArray]) -> Self:
        return replace(self, value=arrays[0], slopes=dict(zip(self.slopes, arrays[1:], strict=True)))


class ValueTable(NamedTuple):
    """`GridValues` with finite numbers throughout."""

    feasible: BoolArray
    value: FloatArray
    slopes: Mapping[str, FloatArray]


class InterpolatedValue(GridSolver[GridValues, ValueTable]):
    """Along the `main` continuous axis it is a shape-preserving spline; across others, exact for quadratics."""

    def __init__(self, stage: Stage, variables: Iterable[Variable]) -> None:
        self.stage = stage
        axes = [Axis(variable) for variable in variables]
        self._main = next((axis for axis in axes if axis.set is None), None)
        self._rows = TensorGrid(Axis(axis.variable, covers=False) for axis in axes if axis is not self._main)
        self.layout = TensorGrid([*self._rows.axes, *([self._main] if self._main else [])])
        self.continuous = tuple(axis.name for axis in self.layout.continuous)

    def on_grid(self, period: PeriodView, results: list[FloatArray]) -> GridValues:
        """What is kept of a value and its derivatives in the continuous variables, evaluated on the mesh."""
        scope, backend = period.scope, period.scope.backend
        shape = self.layout.shape(scope)
        variables = [axis.variable for axis in self.layout.axes]
        refuse_nan(scope, self.stage, variables, self.layout.mesh(scope), results[0])
        value, *slopes = (backend.flat(x, shape) for x in results)
        return GridValues(value, dict(zip(self.continuous, slopes, strict=True)))

    @override
    def restore(self, arrays: Mapping[str, FloatArray]) -> GridValues:
        slopes = {name: arrays[f"gradient {name}"] for name in self.continuous}
        return GridValues(arrays["value"], slopes, arrays.get("control"))

    @override
    def build(self, scope: Scope, stored: GridValues) -> ValueTable:
        """Where a slope is infinite or undefined, a very steep one stands in."""
        backend, xp = scope.backend, scope.backend.xp
        feasible, slopes = stored.value > -math.inf, {}
        for name, slope in stored.slopes.items():
            steep = backend.tiny**-0.3 if self._main and name == self._main.name else 0.0
            slopes[name] = xp.where(xp.isfinite(slope) & feasible, slope, steep)
        return ValueTable(feasible, xp.where(feasible, stored.value, 0.0), slopes)

    @override
    def evaluate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        scope, backend, table = period.scope, period.scope.backend, period.table(self)
        corners = self._rows.corners(scope, points)
        if self._main is None:
            row = corners[0].row
            return [backend.xp.where(backend.gather(table.feasible, row), backend.gather(table.value, row), -math.inf)]
        grid = self._main.grid(scope)
        cell, width, along = grid.bracket(points, points[self._main.name])
        if (seen := grid_watcher()) is not None:
            seen.append((self._main.variable, along > 1))
            seen += [(axis.variable, corners[0].gaps[axis.name][1] > 0) for axis in self._rows.continuous]
        values, slopes = [], []
        for corner in corners:
            node = corner.row * grid.size + cell
            value, slope = self._along(scope, table, node, width, along)
            across, share = {self._main.name: slope}, backend.clip(along, 0.0, 1.0)
            for name in corner.gaps:
                left, right = backend.gather(table.slopes[name], node), backend.gather(table.slopes[name], node + 1)
                across[name] = left + share * (right - left)
            values.append(carried(scope, corner, value, across))
            slopes.append(across)
        return [blend(scope, corners, values), *(blend(scope, corners, (x[name] for x in slopes)) for name in wrt)]

    def _along(
        self, scope: Scope, table: ValueTable, node: IndexArray, width: FloatArray, along: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Value and slope on the main axis, in or beyond the cell that starts at `node`."""
        assert self._main is not None
        backend, xp = scope.backend, scope.backend.xp
        columns: list[Array] = [table.value, table.slopes[self._main.name], table.feasible]
        values, slopes, feasible = ((backend.gather(x, node), backend.gather(x, node + 1)) for x in columns)
        share = xp.where(along >= 0, xp.where(along <= 1, along, 1.0), 0.0)
        value, slope = rational_hermite(backend, share, width, values, slopes)
        if backend.any(~(feasible[0] & feasible[1])):
            # From an infeasible node, the value rises as a hyperbola that meets the next with its slope.
            inside = share > backend.tiny**0.25
            part = xp.where(inside & ~feasible[0], share, 1.0)
            value = xp.where(feasible[0], value, values[1] - slopes[1] * width * (1 - part) / part)
            slope = xp.where(feasible[0], slope, xp.where(inside, slopes[1] / (part * part), math.inf))
            possible = xp.where(feasible[0], feasible[1] | (share == 0), feasible[1] & inside)
            value = xp.where(possible, value, -math.inf)
        if backend.any(along != share):
            # Above the grid the slope keeps fading at the rate at which it last did; below, the tangent goes on.
            beyond = (along - share) * width
            fading = (slopes[0] > slopes[1]) & (slopes[1] > 0) & (along > 1)
            ratio = xp.where(fading, slopes[1], 1.0) / xp.where(fading, slopes[0], 1.0)
            damping = 1 + (1 - xp.sqrt(ratio)) * xp.where(fading, along - share, 0.0)
            value = value + xp.where(beyond == 0, 0.0, backend.multiply(slope, beyond / damping))
            slope = backend.multiply(slope, 1 / (damping * damping))
        return value, slope

    @override
    def fan_out(self, period: PeriodView) -> int:
        return 2 ** len(self._rows.continuous)


class StoredEntry(InterpolatedValue):
    """The value of arriving in a period that a household can cross without meeting any other table."""

    def __init__(self, arrival: Solver) -> None:
        super().__init__(arrival.stage, arrival.stage.prestates.values())
        self.arrival = arrival

    @override
    def tabulate(self, period: PeriodView) -> GridValues:
        mesh = self.layout.mesh(period.scope)
        results = period.evaluate(self.arrival, mesh, self.continuous)
        if period.scope.backend.any(period.scope.backend.xp.isnan(results[0])):
            period.diagnose(lambda: period.evaluate(self.arrival, mesh))
        return self.on_grid(period, results)

    @override
    def choose(self, period: PeriodView, points: Points) -> dict[str, Array]:
        return self.arrival.choose(period, points)

    @override
    def forward(self, period: PeriodView, points: Points, flow: Any, households: Households) -> None:
        self.arrival.forward(period, points, flow, households)
