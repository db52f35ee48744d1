"""A value function stored on a tensor grid, with its derivatives."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from typing_extensions import override

from ddsl_xp.backends import Array, FloatArray, IndexArray, Shape, joint_shape
from ddsl_xp.evaluation.grids import Axis, TensorGrid, at_corner, blend, carried
from ddsl_xp.evaluation.points import refuse_nan, taken
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.kernels.breaks import Breaks, Sought, find_breaks, with_breaks
from ddsl_xp.kernels.cells import Sample, sample
from ddsl_xp.kernels.differential import Differential
from ddsl_xp.kernels.rational import RationalSpline, locate, rational_spline, value_and_slope
from ddsl_xp.kernels.rational_derivative import Sensitivity, at_kinks, sensitivities
from ddsl_xp.model.structure import Stage, Variable
from ddsl_xp.solvers.base import GridSolver, Households, Names, PeriodView, Role, Solver, Stored, Unknown
from ddsl_xp.solvers.extrapolation import grid_watcher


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


class InterpolatedValue(GridSolver[GridValues, ValueTable]):
    """Along the `main` continuous axis it is a shape-preserving spline; across others, exact for quadratics.

    Where the value jumps or turns infeasible along the main axis, a row gets a node on each side of that point.
    """

    seeks_jumps = True

    def __init__(self, stage: Stage, variables: Iterable[Variable], parts: int = 1) -> None:
        """Each cell of the main axis is cut into `parts`."""
        self.stage = stage
        axes = [Axis(variable, inside=True, parts=parts) for variable in variables]
        self._main = next((axis for axis in axes if axis.set is None), None)
        self._rows = TensorGrid(
            Axis(axis.variable, covers=False, inside=True) for axis in axes if axis is not self._main
        )
        self.layout = TensorGrid([*self._rows.axes, *([self._main] if self._main else [])])
        self.continuous = tuple(axis.name for axis in self.layout.continuous)

    @abstractmethod
    def at_nodes(self, period: PeriodView, points: Points, wrt: Names) -> NodeValues:
        """What is stored, worked out at any points."""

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
        if not (sought.jumps or sought.edges):
            return None
        rows = self._rows.flat_mesh(scope)

        def along_rows(row: IndexArray, x: FloatArray) -> Sample:
            found = self.at_nodes(period, {**taken(backend, rows, row), name: x}, (name,))
            return sample(backend, x, found.value, found.slopes[0])

        with backend.gradients(False):
            knots = self.knots(scope, stored)
            value, slope = (xp.reshape(x, (-1, knots.shape[1])) for x in (stored.value, stored.slopes[name]))
            return find_breaks(backend, along_rows, sample(backend, knots, value, slope), sought)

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
            return ValueTable(stored.value, None, {})
        backend, xp, knots = scope.backend, scope.backend.xp, self.knots(scope, stored)
        value, slope = (xp.reshape(x, (-1, knots.shape[1])) for x in (stored.value, stored.slopes[self._main.name]))
        cross = {axis.name: stored.slopes[axis.name] for axis in self._rows.continuous}
        cross = {name: xp.where(xp.isfinite(x) & (stored.value > -math.inf), x, 0.0) for name, x in cross.items()}
        # Interpolation across rows leaves errors in the values that are large beside their differences along a row.
        smooth = period.regularity.is_smooth
        return ValueTable(
            stored.value, rational_spline(backend, knots, value, slope, not smooth, smooth and bool(cross)), cross
        )

    def roughest(self, period: PeriodView, count: int) -> dict[str, Array]:
        """The middles of the cells that interpolation is likeliest to get wrong: those with a sudden bend."""
        scope, backend, xp, spline = (
            period.scope,
            period.scope.backend,
            period.scope.backend.xp,
            period.table(self).spline,
        )
        if spline is None or self._main is None:
            return {}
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
        worst = xp.argsort(-backend.flat(risk), stable=True)[: min(count, math.prod(risk.shape))]
        worst = backend.gather(worst, backend.positions(backend.gather(backend.flat(risk), worst) > 1e-3))
        middle = backend.gather(backend.flat(knots[:, :-1] + width / 2), worst)
        return {**taken(backend, self._rows.flat_mesh(scope), worst // (spline.size - 1)), self._main.name: middle}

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
        corners = self._rows.corners(scope, points)
        if self._main is None or table.spline is None:
            return [backend.gather(table.value, corners[0].row)]
        values, slopes = [], []
        for corner in corners:
            at = locate(backend, table.spline, corner.row, points[self._main.name])
            value, slope = value_and_slope(backend, table.spline, at)
            across = {self._main.name: slope}
            for name, cross in table.cross_slopes.items():
                left, right = backend.gather(cross, at.node), backend.gather(cross, at.node + 1)
                across[name] = left + backend.clip(at.along, 0.0, 1.0) * (right - left)
            values.append(carried(scope, corner, value, across))
            slopes.append(across)
        if (seen := grid_watcher()) is not None:
            seen.append((self._main.variable, at.along > 1))
            seen += [(axis.variable, corners[0].gaps[axis.name][1] > 0) for axis in self._rows.continuous]
        return [blend(scope, corners, values), *(blend(scope, corners, (x[name] for x in slopes)) for name in wrt)]

    @override
    def differentiate(self, period: PeriodView, points: Points, wrt: Names = ()) -> list[Differential]:
        scope, backend, table = period.scope, period.scope.backend, period.table(self)
        values, *others = period.changes(self)
        slopes, corners = dict(zip(self.continuous, others, strict=True)), self._rows.corners(scope, points)
        if self._main is None or table.spline is None:
            return [values.at(corners[0].row)]
        main, results = self._main.name, []

        def combined(rates: Sensitivity, ends: tuple[IndexArray, IndexArray]) -> Differential:
            pairs = zip((values, slopes[main]), rates, strict=True)
            return Differential.total(backend, [x.at(ends[i]) * rate[i] for x, rate in pairs for i in (0, 1)])

        for corner in corners:
            at = locate(backend, table.spline, corner.row, points[main])
            ends, share = (at.node, at.node + 1), backend.clip(at.along, 0.0, 1.0)
            value, slope = (combined(x, ends) for x in sensitivities(backend, table.spline, at))
            for node, on_value, on_slope in at_kinks(backend, table.spline, at):
                value, slope = value + slopes[main].at(node) * on_value, slope + slopes[main].at(node) * on_slope
            across = {
                name: slopes[name].at(ends[0]) * (1 - share) + slopes[name].at(ends[1]) * share for name in slopes
            }
            results.append(at_corner(corner, value, {**across, main: slope}, wrt))
        return [Differential.total(backend, each) for each in zip(*results, strict=True)]

    @override
    def node_shape(self, scope: Scope, stored: GridValues) -> Shape:
        return joint_shape(*self.stored_mesh(scope, stored).values())

    @override
    def fan_out(self, period: PeriodView) -> int:
        return 2 ** len(self._rows.continuous)


class StoredEntry(InterpolatedValue):
    """A recursive quantity on arrival at a stage, where composing it with all that follows would cost too much."""

    def __init__(self, arrival: Solver, quantity: str, parts: int) -> None:
        super().__init__(arrival.stage, arrival.stage.prestates.values(), parts)
        self.arrival, self.quantity = arrival, quantity

    @override
    def at_nodes(self, period: PeriodView, points: Points, wrt: Names) -> NodeValues:
        value, *slopes = period.evaluate(self.arrival, points, wrt)
        return NodeValues(value, slopes)

    @override
    def differentiate_step(self, period: PeriodView) -> list[Differential]:
        return self.arrival.differentiate(period, self.stored_mesh(period.scope, period.stored(self)), self.continuous)

    @override
    def explain_nan(self, period: PeriodView, points: Points, found: NodeValues) -> None:
        period.diagnose(lambda: period.evaluate(self.arrival, points))

    @override
    def choose(self, period: PeriodView, points: Points) -> dict[str, Array]:
        return self.arrival.choose(period, points)

    @override
    def forward(self, period: PeriodView, points: Points, flow: Any, households: Households) -> None:
        self.arrival.forward(period, points, flow, households)
