"""A value function stored on a tensor grid, with its derivatives."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
from typing_extensions import override

from ddsl_xp.backends import Array, Backend, BoolArray, FloatArray, IndexArray, Shape, joint_shape
from ddsl_xp.calculus.regularity import most_detailed
from ddsl_xp.evaluation.grids import INSET, Detail, TensorGrid, at_corner, blend, carried
from ddsl_xp.evaluation.points import refuse_nan, taken
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.kernels.breaks import Breaks, Sought, find_breaks, together, with_breaks
from ddsl_xp.kernels.cells import Sample, sample
from ddsl_xp.kernels.differential import Differential
from ddsl_xp.kernels.rational import RationalSpline, locate, rational_spline, value_and_slope, within_walls
from ddsl_xp.kernels.rational_derivative import Sensitivity, at_kinks, sensitivities
from ddsl_xp.kernels.steep_ends import SteepEnds, steep_ends
from ddsl_xp.model.structure import Interval, Stage, Variable
from ddsl_xp.solvers.base import (
    GridSolver,
    Households,
    Names,
    PeriodView,
    Role,
    Solver,
    Stored,
    Unknown,
    require_graded,
)
from ddsl_xp.solvers.cliffs import stated_cliffs
from ddsl_xp.solvers.watching import Beyond, beyond_rows, cliff_watcher, grid_watcher

OPEN_END = 2 * INSET
"""The share of a cell beyond a grid that does not count as extrapolation, since a grid stops short of an open end."""
SUDDEN_BEND, BESIDE_START = 4, 1e-3
"""The factor of such a bend; and the share of a grid in which it is that of a root or a pole instead."""
MOST_ROWS = 0.5
"""The share of a table's rows that must fall towards an end for it to count as a wall."""


class NodeValues(NamedTuple):
    value: FloatArray
    slopes: Sequence[FloatArray]
    control: FloatArray | None = None


@dataclass(eq=False)
class GridValues(Stored):
    """A value, its derivative in each continuous variable, and any control, flat over the nodes of a grid."""

    value: FloatArray
    slopes: Mapping[str, FloatArray]
    control: FloatArray | None = None
    nodes: FloatArray | None = None
    """The nodes along the main axis, where breaks have given each row its own."""
    breaks: Breaks | None = None

    @override
    def arrays(self) -> dict[str, FloatArray]:
        slopes = {f"gradient {name}": x for name, x in self.slopes.items()}
        others = {"control": self.control, "nodes": self.nodes}
        return {"value": self.value, **slopes, **{name: x for name, x in others.items() if x is not None}}

    @override
    def own_nodes(self) -> FloatArray | None:
        return self.nodes

    @override
    def unknowns(self) -> list[Unknown]:
        return [Unknown(Role.VALUE, self.value), *(Unknown(Role.SLOPE, x) for x in self.slopes.values())]

    @override
    def with_unknowns(self, arrays: Sequence[FloatArray]) -> Self:
        return replace(self, value=arrays[0], slopes=dict(zip(self.slopes, arrays[1:], strict=True)))


class ValueTable(NamedTuple):
    value: FloatArray
    spline: RationalSpline | None
    """Along the main axis, if there is one."""
    cross_slopes: Mapping[str, FloatArray]
    walls: Mapping[str, tuple[bool, bool]]
    """By axis: whether the value falls ever faster towards its lower end, and towards its upper one."""
    cliffs_passed: IndexArray | None = None
    """At each node, the number of breaks below it in its row, if the table has any."""
    steep: Mapping[str, SteepEnds] = MappingProxyType({})
    """By axis: where the cross slopes are limited."""


class InterpolatedValue(GridSolver[GridValues, ValueTable]):
    """Along the `main` continuous axis it is a shape-preserving spline; across others, exact for quadratics.

    Where the value jumps or turns infeasible along the main axis, a row gets a node on each side of that point.
    """

    seeks_jumps = True

    def __init__(self, stage: Stage, variables: Iterable[Variable], detail: Detail) -> None:
        self.stage, variables = stage, list(variables)
        continuous = [v for v in variables if isinstance(v.space, Interval)]
        main = most_detailed(stage, continuous) if len(continuous) > 1 and not detail.as_declared else None
        main = main or next(iter(continuous), None)
        self._main = detail.main(main, inside=True) if main else None
        self._rows = TensorGrid(detail.across(v) for v in variables if v is not main)
        self.layout = TensorGrid([*self._rows.axes, *([self._main] if self._main else [])])
        self.rows_along = self._rows.continuous
        self.continuous = tuple(axis.name for axis in self.layout.continuous)

    @abstractmethod
    def at_nodes(self, period: PeriodView, points: Points, wrt: Names) -> NodeValues:
        """What is stored, worked out at any points."""

    @abstractmethod
    def meet_comparisons(self, period: PeriodView, points: Points) -> None:
        """Evaluate the equations behind the table once, at any choice."""

    @abstractmethod
    def fan_in(self, period: PeriodView) -> int:
        """How many elements the temporaries of that evaluation hold for each point."""

    @abstractmethod
    def explain_nan(self, period: PeriodView, points: Points, found: NodeValues) -> None:
        """Raise the error of the stage in which a NaN first appears."""

    # The backward step

    @override
    def tabulate(self, period: PeriodView) -> GridValues:
        return self._with_new_breaks(period, self.on_same_nodes(period))

    def _with_new_breaks(self, period: PeriodView, stored: GridValues) -> GridValues:
        found = self._find_breaks(period, stored) if self._main else None
        return stored if Breaks.same(period.scope.backend, stored.breaks, found) else self._on_grid(period, found)

    @override
    def on_same_nodes(self, period: PeriodView) -> GridValues:
        later = period.later(self)
        return self._on_grid(period, later.breaks if later else None)

    def _on_grid(self, period: PeriodView, breaks: Breaks | None, hints: Points | None = None) -> GridValues:
        scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
        mesh, shape, nodes = self.layout.mesh(scope), self.layout.shape(scope), None
        if breaks is not None and self._main is not None:
            plain = xp.reshape(backend.expand(mesh[self._main.name], shape), (-1, shape[-1]))
            nodes = backend.flat(with_breaks(backend, plain, breaks, 1)[0])
            mesh[self._main.name] = xp.reshape(nodes, (*shape[:-1], -1))
            shape = mesh[self._main.name].shape
        found = self.at_nodes(period, {**mesh, **(hints or {})}, self.continuous)
        value = self._checked(period, mesh, found)
        require_graded(scope, self.stage, self._rows, backend.expand(value, shape))
        slopes = {name: backend.flat(x, shape) for name, x in zip(self.continuous, found.slopes, strict=True)}
        control = None if found.control is None else backend.flat(found.control, shape)
        return GridValues(backend.flat(value, shape), slopes, control, nodes, breaks)

    def _checked(self, period: PeriodView, mesh: Points, found: NodeValues) -> FloatArray:
        """The value without NaN. At the very start of a grid, 0/0 counts as infeasible; elsewhere it is an error."""
        scope, backend, xp, value = period.scope, period.scope.backend, period.scope.backend.xp, found.value
        if not backend.any(xp.isnan(value)):
            return value
        for axis in self.layout.continuous:
            value = xp.where(xp.isnan(value) & (mesh[axis.name] <= axis.grid(scope).at(mesh, 0)), -math.inf, value)
        if backend.any(xp.isnan(value)):
            self.explain_nan(period, mesh, found)
            refuse_nan(scope, self.stage, [axis.variable for axis in self.layout.axes], mesh, value)
        return value

    def knots(self, scope: Scope, stored: GridValues) -> FloatArray:
        """The nodes along the main axis: one row, or one for each row of the table."""
        assert self._main is not None
        xp, rows = scope.backend.xp, math.prod(self._rows.shape(scope))
        if stored.nodes is not None:
            return xp.reshape(stored.nodes, (rows, -1))
        nodes = self._main.grid(scope).nodes
        return nodes if nodes.shape[0] == 1 else xp.repeat(nodes, rows // nodes.shape[0], axis=0)

    def _find_breaks(self, period: PeriodView, stored: GridValues) -> Breaks | None:
        assert self._main is not None
        scope, backend, xp, name = period.scope, period.scope.backend, period.scope.backend.xp, self._main.name
        sought = Sought(
            jumps=period.regularity.smallest_jump * self.seeks_jumps, edges=not backend.all_finite(stored.value), most=8
        )
        if not (sought.jumps or sought.edges or period.regularity.jumps):
            return None
        rows = self._rows.flat_mesh(scope)

        def along_rows(row: IndexArray, x: FloatArray) -> Sample:
            found = self.at_nodes(period, {**taken(backend, rows, row), name: x}, (name,))
            return sample(backend, x, found.value, found.slopes[0])

        with backend.gradients(False):
            knots = self.knots(scope, stored)
            value, slope = (xp.reshape(x, (-1, knots.shape[1])) for x in (stored.value, stored.slopes[name]))
            grid = sample(backend, knots, value, slope)
            found = find_breaks(backend, along_rows, grid, sought) if sought.jumps or sought.edges else None
        if not period.regularity.jumps:
            return found
        evaluation, width = partial(self.meet_comparisons, period), period.markov_states * self.fan_in(period)
        return together(backend, found, stated_cliffs(period, evaluation, rows, name, grid.x, width, along_rows))

    @override
    def restore(self, scope: Scope, arrays: Mapping[str, FloatArray]) -> GridValues:
        slopes = {name: arrays[f"gradient {name}"] for name in self.continuous}
        if "nodes" not in arrays and arrays["value"].shape != (math.prod(self.layout.shape(scope)),):
            raise KeyError("nodes")
        return GridValues(arrays["value"], slopes, arrays.get("control"), arrays.get("nodes"))

    @override
    def build(self, period: PeriodView, stored: GridValues) -> ValueTable:
        scope = period.scope
        if self._main is None:
            return ValueTable(stored.value, None, {}, {})
        backend, xp, knots = scope.backend, scope.backend.xp, self.knots(scope, stored)
        value, slope = (xp.reshape(x, (-1, knots.shape[1])) for x in (stored.value, stored.slopes[self._main.name]))
        cross = {axis.name: stored.slopes[axis.name] for axis in self._rows.continuous}
        cross = {name: xp.where(xp.isfinite(x) & (stored.value > -math.inf), x, 0.0) for name, x in cross.items()}
        # Interpolation across rows leaves errors in the values that are large beside their differences along a row.
        smooth = period.regularity.is_smooth
        spline = rational_spline(backend, knots, value, slope, not smooth, smooth and bool(cross))
        shape = self.node_shape(scope, stored)
        walls = {
            name: _walls(backend, backend.reshape(stored.slopes[name], shape), i - len(self.continuous))
            for i, name in enumerate(self.continuous)
        }
        steep = self._steep_ends(scope, stored, shape)
        cross |= {name: ends.limited(backend, stored.value, cross[name]) for name, ends in steep.items()}
        passed = None if stored.nodes is None else _passed(backend, knots)
        return ValueTable(stored.value, spline, cross, walls, passed, steep)

    def _steep_ends(self, scope: Scope, stored: GridValues, shape: Shape) -> dict[str, SteepEnds]:
        backend, found = scope.backend, {}
        for i, name in enumerate(self.continuous[:-1], len(shape) - len(self.continuous)):
            nodes = backend.flat(self.layout.mesh(scope)[name], shape)
            if ends := steep_ends(backend, nodes, stored.value, stored.slopes[name], shape, i):
                found[name] = ends
        return found

    def roughest(self, period: PeriodView, count: int, members: range) -> tuple[dict[str, Array], BoolArray]:
        """The middles of the cells that interpolation is likeliest to get wrong, and which have a sudden bend.

        Each of some members of a batch has `count`, and the member changes fastest.
        """
        scope, backend, xp = period.scope, period.scope.backend, period.scope.backend.xp
        spline = period.table(self).spline
        if spline is None or self._main is None:
            return {}, backend.arange(1) < 0
        knots = backend.expand(
            self.knots(scope, period.stored(self)), (spline.cells.start.shape[0] // spline.size, spline.size)
        )
        width, slopes = knots[:, 1:] - knots[:, :-1], xp.reshape(spline.cells.slopes, knots.shape)
        rise, tangents = (
            xp.reshape(spline.cells.rise, knots.shape)[:, :-1],
            (slopes[:, :-1] * width, slopes[:, 1:] * width),
        )
        bend = xp.abs(rise - tangents[0]) + xp.abs(rise - tangents[1])
        # Concave cells are interpolated well, however sharply they bend.
        regular = (tangents[0] >= rise) & (rise >= tangents[1])
        size = xp.abs(rise) / width * xp.maximum(xp.abs(knots[:, 1:]), self._main.grid(scope).span / 50)
        risk = xp.where(regular | (rise == 0) | (width <= 1e-6 * self._main.grid(scope).span), 0.0, bend / size)
        if period.regularity.is_smooth and bend.shape[1] > 4:
            # In a smooth model, only a cell that bends far more than those around it is a sign of a corner.
            around = xp.minimum(xp.roll(bend, 2, axis=1), xp.roll(bend, -2, axis=1))
            inner = knots[:, :-1] > knots[:, :1] + self._main.grid(scope).span * BESIDE_START
            risk = xp.where((bend > SUDDEN_BEND * around) & inner, risk, 0.0)
        by_member = xp.reshape(risk, (scope.size or 1, -1))
        worst = xp.argsort(-by_member[members.start : members.stop, :], axis=1, stable=True)
        worst = worst[:, : min(count, worst.shape[1])] + backend.indices(np.array(members))[:, None] * worst.shape[1]
        worst = backend.flat(xp.matrix_transpose(worst))
        middle = backend.gather(backend.flat(knots[:, :-1] + width / 2), worst)
        cells = {**taken(backend, self._rows.flat_mesh(scope), worst // (spline.size - 1)), self._main.name: middle}
        return cells, backend.gather(backend.flat(risk), worst) > 1e-3

    def stored_mesh(self, scope: Scope, stored: GridValues) -> dict[str, Array]:
        """The nodes at which the values were stored, as arrays that broadcast."""
        mesh = self.layout.mesh(scope)
        if stored.nodes is not None and self._main is not None:
            mesh[self._main.name] = scope.backend.xp.reshape(stored.nodes, (*self._rows.shape(scope), -1))
        return mesh

    # Look-ups

    @override
    def evaluate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[FloatArray]:
        scope, backend, table = period.scope, period.scope.backend, period.table(self)
        corners = self._rows.corners(scope, points, walls=table.walls)
        if self._main is None or table.spline is None:
            return [backend.gather(table.value, corners[0].row)]
        main, values, slopes = self._main.name, [], []
        for corner in corners:
            at = locate(backend, table.spline, corner.row, points[main])
            value, slope = value_and_slope(backend, table.spline, at, table.walls[main])
            across, share = {main: slope}, within_walls(backend, at.along, table.walls[main])
            for name, cross in table.cross_slopes.items():
                left, right = backend.gather(cross, at.node), backend.gather(cross, at.node + 1)
                across[name] = left + share * (right - left)
            values.append(carried(scope, corner, value, across))
            slopes.append(across)
            if table.cliffs_passed is not None and (sides := cliff_watcher()) is not None:
                sides.append(backend.gather(table.cliffs_passed, at.node))
        if (seen := grid_watcher()) is not None:
            variable = self._main.variable
            seen += [Beyond(variable, "min", at.along < -OPEN_END), Beyond(variable, "max", at.along > 1 + OPEN_END)]
            seen += beyond_rows(self._rows, self._rows.corners(scope, points)[0])
        return [blend(scope, corners, values), *(blend(scope, corners, (x[name] for x in slopes)) for name in wrt)]

    @override
    def differentiate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[Differential]:
        scope, backend, table = period.scope, period.scope.backend, period.table(self)
        values, *others = period.changes(self)
        slopes, corners = (
            dict(zip(self.continuous, others, strict=True)),
            self._rows.corners(scope, points, walls=table.walls),
        )
        if self._main is None or table.spline is None:
            return [values.at(corners[0].row)]
        main, results = self._main.name, []

        def slope_at(name: str, node: IndexArray) -> Differential:
            steep = table.steep.get(name)
            return steep.change(backend, values, slopes[name], node) if steep else slopes[name].at(node)

        def combined(rates: Sensitivity, ends: tuple[IndexArray, IndexArray]) -> Differential:
            pairs = zip((values, slopes[main]), rates, strict=True)
            return Differential.total(backend, [x.at(ends[i]) * rate[i] for x, rate in pairs for i in (0, 1)])

        for corner in corners:
            at = locate(backend, table.spline, corner.row, points[main])
            ends, share = (at.node, at.node + 1), within_walls(backend, at.along, table.walls[main])
            value, slope = (combined(x, ends) for x in sensitivities(backend, table.spline, at, table.walls[main]))
            for node, on_value, on_slope in at_kinks(backend, table.spline, at):
                value, slope = value + slopes[main].at(node) * on_value, slope + slopes[main].at(node) * on_slope
            across = {name: slope_at(name, ends[0]) * (1 - share) + slope_at(name, ends[1]) * share for name in slopes}
            results.append(at_corner(corner, value, {**across, main: slope}, wrt))
        return [Differential.total(backend, each) for each in zip(*results, strict=True)]

    @override
    def node_shape(self, scope: Scope, stored: GridValues) -> Shape:
        return joint_shape(*self.stored_mesh(scope, stored).values())

    @override
    def work(self, period: PeriodView) -> float:
        return math.prod(self.layout.shape(period.scope)) * self.fan_in(period)

    @override
    def fan_out(self, period: PeriodView) -> int:
        return 2 ** len(self._rows.continuous)


def _walls(backend: Backend, slopes: FloatArray, axis: int) -> tuple[bool, bool]:
    """Whether the value is concave in the cell at each end of an axis, in all rows, and falls outwards in most.

    A loss such as a regulator's goes on growing there. Its tangent would make it look cheap to leave the grid.
    """
    xp, slopes = backend.xp, backend.xp.moveaxis(backend.detach(slopes), axis, 0)
    outwards = -slopes[0, ...], slopes[-1, ...]
    inner = -slopes[1, ...], slopes[-2, ...]
    found = [
        xp.all((x < y) & xp.isfinite(x - y)) & (xp.mean(backend.as_real(x < 0)) > MOST_ROWS)
        for x, y in zip(outwards, inner, strict=True)
    ]
    low, high = backend.to_host(xp.stack(found)).tolist()
    return low, high


def _passed(backend: Backend, knots: FloatArray) -> IndexArray:
    xp, widths = backend.xp, knots[:, 1:] - knots[:, :-1]
    narrow = widths <= 100 * backend.margin * xp.maximum(xp.abs(knots[:, 1:]), (knots[:, -1:] - knots[:, :1]) / 100)
    return backend.flat(xp.cumulative_sum(backend.as_index(narrow), axis=1, include_initial=True))


class StoredEntry(InterpolatedValue):
    """A recursive quantity on arrival at a stage, where composing it with all that follows would cost too much."""

    def __init__(self, arrival: Solver, quantity: str, detail: Detail) -> None:
        super().__init__(arrival.stage, arrival.stage.prestates.values(), detail)
        self.arrival, self.quantity = arrival, quantity

    @override
    def at_nodes(self, period: PeriodView, points: Points, wrt: Names) -> NodeValues:
        value, *slopes = period.evaluate(self.arrival, points, wrt)
        return NodeValues(value, slopes)

    @override
    def differentiate_step(self, period: PeriodView) -> list[Differential]:
        return self.arrival.differentiate(period, self.stored_mesh(period.scope, period.stored(self)), self.continuous)

    @override
    def meet_comparisons(self, period: PeriodView, points: Points) -> None:
        self.arrival.evaluate(period, points)

    @override
    def fan_in(self, period: PeriodView) -> int:
        return self.arrival.fan_out(period)

    @override
    def explain_nan(self, period: PeriodView, points: Points, found: NodeValues) -> None:
        period.diagnose(lambda: period.evaluate(self.arrival, points))

    @override
    def choose(self, period: PeriodView, points: Points) -> dict[str, Array]:
        return self.arrival.choose(period, points)

    @override
    def forward(self, period: PeriodView, points: Points, flow: Any, households: Households) -> None:
        self.arrival.forward(period, points, flow, households)
