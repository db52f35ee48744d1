"""Tensor grids over a stage's variables."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ddsl_xp.backends import Array, Backend, FloatArray, IndexArray, Shape
from ddsl_xp.calculus.powers import is_constant
from ddsl_xp.errors import ModelError
from ddsl_xp.evaluation.formula import Formula
from ddsl_xp.evaluation.scope import MEMBER, Points, Scope
from ddsl_xp.kernels.differential import Differential
from ddsl_xp.kernels.interpolation import whole_rows
from ddsl_xp.kernels.rational import within_walls
from ddsl_xp.model.structure import FiniteSet, Interval, Variable
from ddsl_xp.model.symbols import PERIOD

UNSTATED_POINTS = 41
"""The size of the grid of a variable that has two finite bounds and no grid of its own."""
GAP_POINTS = 16
INSET = 1e-3
"""How far inside an open end a grid begins, as a share of its first cell."""
FURTHER_NODES = 8, 60
"""A grid that is lengthened gets half as many nodes again, but within these limits, in cells that widen."""
GRADING, FINEST_GRADE = 1.25, 0.01
"""Beside a pole, each node lies so many times as far from it as the last, from this share of the first cell on. A
blend between rows then errs by under 0.1% in `1/x`."""


class Grid:
    """A continuous variable's nodes: one row, or one for each member of a batch."""

    def __init__(self, scope: Scope, nodes: FloatArray) -> None:
        self.backend, self.nodes, self.size = scope.backend, nodes, nodes.shape[1]
        self.rows = whole_rows(self.backend, nodes)
        host = self.backend.to_host(nodes[0, :])
        self.span = float(host[-1] - host[0])

    def row(self, points: Points) -> IndexArray:
        return points[MEMBER] if self.nodes.shape[0] > 1 else self.rows.first[0]

    def at(self, points: Points, position: IndexArray | int) -> FloatArray:
        return self.backend.gather(self.rows.points, self.row(points) * self.size + position)

    def bracket(self, points: Points, x: FloatArray) -> tuple[IndexArray, FloatArray, FloatArray]:
        """The cell of each `x`, its width, and how far along it `x` is: outside [0, 1] beyond the grid."""
        backend, row = self.backend, self.row(points)
        cell = backend.locate(self.rows, row, x)
        start = backend.gather(self.rows.points, cell)
        width = backend.gather(self.rows.points[1:], cell) - start
        return cell if self.nodes.shape[0] == 1 else cell - row * self.size, width, (x - start) / width


class Axis:
    """A variable as an axis. If it `covers`, its grid reaches down to the lower end of its space.

    With `inside`, no node lies on an open end of that space. `extra` nodes are added to the grid, and each
    of its cells is cut into `parts`. It goes on beyond the ends, `min` or `max`, that are `longer` by some widths.
    If it is `graded`, its nodes crowd towards its start.
    """

    def __init__(
        self,
        variable: Variable,
        covers: bool = True,
        name: str | None = None,
        inside: bool = False,
        extra: np.ndarray | None = None,
        parts: int = 1,
        longer: Collection[tuple[str, float]] = (),
        graded: bool = False,
    ) -> None:
        self.variable, self.name, self._covers = variable, name or variable.symbol.name, covers
        space = variable.space
        self.set = space.key if isinstance(space, FiniteSet) else None
        stated = (space.low, space.high) if isinstance(space, Interval) else (None, None)
        ends = tuple(end if end is not None and is_constant(end) else None for end in stated)
        self._open = (space.low_open, space.high_open) if inside and isinstance(space, Interval) else (False, False)
        self._extra, self._parts, self._longer, self.is_graded = extra, parts, longer, graded
        self._ages = any(end is not None and end.has(PERIOD) for end in ends)
        self._ends = Formula([-math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]], {})

    def size(self, scope: Scope) -> int:
        return scope.set(self.set).shape[0] if self.set else self.grid(scope).size

    def grid(self, scope: Scope) -> Grid:
        return scope.keep((self, scope.t if self._ages else None), lambda: Grid(scope, self._nodes(scope)))

    def added_below(self, scope: Scope) -> int:
        """The number of nodes that cover the gap between the end of the space and the model's own grid."""
        if self.set or self.variable.grid is None or not self._covers:
            return 0

        def count() -> int:
            below = self.grid(scope).nodes[0, :] < scope.grid(str(self.variable.grid))[0, 0]
            return int(scope.backend.xp.count_nonzero(below))

        return scope.keep((self, "added", scope.t if self._ages else None), count)

    def _nodes(self, scope: Scope) -> FloatArray:
        backend, xp = scope.backend, scope.backend.xp
        low, high = (xp.reshape(backend.asarray(end), (-1, 1)) for end in self._ends(scope, scope.members_axis(0)))
        nodes = self._within(scope, low, high)
        if self._parts > 1:
            shares = backend.asarray(np.arange(self._parts) / self._parts)
            inner = nodes[:, :-1, None] + (nodes[:, 1:, None] - nodes[:, :-1, None]) * shares
            nodes = xp.concat([xp.reshape(inner, (nodes.shape[0], -1)), nodes[:, -1:]], axis=1)
        if self.is_graded:
            nodes = _graded(backend, nodes)
        width = nodes[:, -1:] - nodes[:, :1]
        for end, widths in self._longer if self.variable.grid else ():
            nodes = _lengthened(backend, nodes, end, widths * width, low if end == "min" else high)
        if self._extra is not None and self._extra.size:
            extra = backend.expand(backend.asarray(self._extra), (nodes.shape[0], self._extra.size))
            nodes = xp.sort(xp.concat([nodes, extra], axis=1), axis=1)
        if not any(self._open):
            return nodes
        first, last = nodes[:, :1], nodes[:, -1:]
        first = xp.where((first <= low) & self._open[0], first + INSET * (nodes[:, 1:2] - first), first)
        last = xp.where((last >= high) & self._open[1], last - INSET * (last - nodes[:, -2:-1]), last)
        return xp.concat([first, nodes[:, 1:-1], last], axis=1)

    def _within(self, scope: Scope, low: FloatArray, high: FloatArray) -> FloatArray:
        backend, xp, variable = scope.backend, scope.backend.xp, self.variable
        density = scope.members[0].density(variable.grid or variable.name)
        if variable.grid is None:
            if not (backend.all_finite(low) and backend.all_finite(high)):
                raise ModelError(
                    f"`{variable.name}` needs a grid: add `{variable.name}: {{min: ..., max: ..., n: ...}}` "
                    "under `grids` in model.yaml",
                    variable.where,
                )
            return low + (high - low) * backend.asarray(np.linspace(0, 1, (UNSTATED_POINTS - 1) * density + 1))
        nodes = scope.grid(variable.grid)
        first, last = nodes[:, :1], nodes[:, -1:]
        if backend.any((last <= low) | (first >= high)):
            raise ModelError(f"the grid of `{variable.name}` lies outside its space", variable.where)
        # A grid that reaches outside the space is drawn in to fit it.
        start, end = xp.where(first <= low, low, first), xp.where(last >= high, high, last)
        if backend.any((first < low) | (last > high)):
            nodes = start + (nodes - first) * ((end - start) / (last - first))
        parts = [start, nodes[:, 1:-1], end]
        if self._covers and backend.all_finite(low):
            far = not backend.any(first - low <= nodes[:, 1:2] - nodes[:, :1])
            gap = [low + (start - low) * backend.asarray(_gap_shares(scope, low, nodes, density)), start] if far else []
            parts[:1] = gap or [low]
        rows = max(part.shape[0] for part in parts)
        return xp.concat([backend.expand(part, (rows, part.shape[1])) for part in parts], axis=1)


def _graded(backend: Backend, nodes: FloatArray) -> FloatArray:
    """With a geometric sequence in place of the first nodes, for as long as their distances grow faster."""
    distances = backend.to_host(nodes[0, 1:] - nodes[0, 0])
    last = int(np.argmax(np.append(distances[1:] <= GRADING * distances[:-1], True)))
    count = math.ceil(math.log(distances[last] / (FINEST_GRADE * distances[0]), GRADING))
    start, reach = nodes[:, :1], nodes[:, last + 1 : last + 2] - nodes[:, :1]
    crowded = start + reach * backend.asarray(GRADING ** np.arange(-count, 0.0))
    return backend.xp.concat([start, crowded, nodes[:, last + 1 :]], axis=1)


def _lengthened(backend: Backend, nodes: FloatArray, end: str, distance: FloatArray, bound: FloatArray) -> FloatArray:
    """With more nodes beyond one end, but not beyond the `bound` of the variable's space."""
    xp, sign = backend.xp, -1 if end == "min" else 1
    last, before = (nodes[:, :1], nodes[:, 1:2]) if end == "min" else (nodes[:, -1:], nodes[:, -2:-1])
    cell, room = xp.abs(last - before), sign * (bound - last)
    if backend.any(room <= cell):
        return nodes
    count = int(np.clip(nodes.shape[1] // 2, *FURTHER_NODES))
    reach, scale = xp.minimum(distance, room), cell * count / 4
    further = last + sign * scale * xp.expm1(xp.log1p(reach / scale) * backend.asarray(np.arange(1, count + 1) / count))
    nodes = backend.expand(nodes, (further.shape[0], nodes.shape[1]))
    return xp.concat([xp.flip(further, axis=1), nodes] if end == "min" else [nodes, further], axis=1)


class Detail(NamedTuple):
    """How a stage's tables depart from the model's grids, because those have proved too coarse or too short."""

    parts: int = 1
    """Into which each cell of a table's main axis is cut."""
    longer: Collection[tuple[str, str, float]] = ()
    """Each grid that goes on beyond an end, with that end, and for how many times its width."""
    graded: Collection[str] = ()
    """The variables at whose first node the value is -inf."""
    halved: Collection[str] = ()
    """The grids that have a row in the middle of each cell too."""
    as_declared: bool = False
    """Whether the main axis is the first that was declared, as it is in a solution saved in format 1 or 2."""

    def main(self, variable: Variable, **options: Any) -> Axis:
        return Axis(variable, parts=self.parts, longer=self._ends(variable), **options)

    def across(self, variable: Variable) -> Axis:
        """An axis along which rows are blended."""
        graded, parts = variable.name in self.graded, 2 if variable.grid in self.halved else 1
        return Axis(variable, covers=False, inside=True, parts=parts, longer=self._ends(variable), graded=graded)

    def _ends(self, variable: Variable) -> list[tuple[str, float]]:
        return [(end, widths) for grid, end, widths in self.longer if grid == variable.grid]


def _gap_shares(scope: Scope, low: FloatArray, nodes: FloatArray, density: int) -> np.ndarray:
    """Where nodes go between the end of a space and a grid that starts above it. Households may well go there."""
    gap, span = nodes[:, :1] - low, nodes[:, -1:] - nodes[:, :1]
    count = (GAP_POINTS if scope.backend.any(gap > span / 100) else 1) * density
    return (np.arange(count) / count) ** 1.5


class Corner(NamedTuple):
    """One corner of the cell around each point."""

    row: IndexArray
    weight: FloatArray | None
    """None where there is only one corner."""
    gaps: dict[str, tuple[FloatArray, FloatArray]]
    """By axis: from this corner to the nearest point within the grid, and from there to the point itself."""


class TensorGrid:
    """The batch, then the finite variables, then the continuous ones, flattened in that order."""

    def __init__(self, axes: Iterable[Axis]) -> None:
        self.axes = sorted(axes, key=lambda axis: axis.set is None)
        self.continuous = [axis for axis in self.axes if axis.set is None]

    def shape(self, scope: Scope) -> Shape:
        return (*([] if scope.size is None else [scope.size]), *(axis.size(scope) for axis in self.axes))

    def mesh(self, scope: Scope, trailing: int = 0) -> dict[str, Array]:
        """Every node, as arrays that broadcast, with `trailing` more axes of length 1."""
        ndim = len(self.axes) + trailing
        points = scope.members_axis(ndim)
        for i, axis in enumerate(self.axes):
            position = scope.counting(axis.size(scope), ndim - 1 - i)
            points[axis.name] = position if axis.set else axis.grid(scope).at(points, position)
        return points

    def flat_mesh(self, scope: Scope) -> dict[str, Array]:
        """Every node, as 1-D arrays."""
        return {name: scope.backend.flat(x, self.shape(scope)) for name, x in self.mesh(scope).items()}

    def coordinates(self, scope: Scope) -> dict[str, np.ndarray]:
        """The values along each axis, on the host: the first member's, in a batch."""
        return {
            axis.variable.name: scope.host_set(axis.set)
            if axis.set
            else scope.backend.to_host(axis.grid(scope).nodes[0, :])
            for axis in self.axes
        }

    def corners(
        self, scope: Scope, points: Points, reach: float = 0.0, walls: Mapping[str, tuple[bool, bool]] | None = None
    ) -> list[Corner]:
        """The nodes around each point, with multilinear weights.

        Beyond the grid the nearest edge has them all, but they extend linearly below it, for the share `reach`
        of its width, and without limit beyond the ends that are `walls`.
        """
        backend, row = scope.backend, points.get(MEMBER)
        for axis in self.axes:
            if axis.set:
                row = points[axis.name] if row is None else row * axis.size(scope) + points[axis.name]
        corners = [Corner(scope.counting(1, 0)[0] if row is None else row, None, {})]
        for axis in self.continuous:
            grid = axis.grid(scope)
            cell, width, along = grid.bracket(points, points[axis.name])
            inside = backend.xp.where(
                along * width >= -reach * grid.span, backend.xp.where(along <= 1, along, 1.0), 0.0
            )
            if walls and any(walls[axis.name]):
                inside = within_walls(backend, along, walls[axis.name])
            beyond = (along - inside) * width
            corners = [
                Corner(
                    corner.row * grid.size + cell + side,
                    share if corner.weight is None else corner.weight * share,
                    {**corner.gaps, axis.name: ((inside - side) * width, beyond)},
                )
                for corner in corners
                for side, share in enumerate((1 - inside, inside))
            ]
        return corners


def blend(scope: Scope, corners: list[Corner], values: Iterable[FloatArray]) -> FloatArray:
    """The weighted mean of a value at each corner. A corner of weight 0 has no effect, even if infinite."""
    backend, parts = scope.backend, []
    for corner, value in zip(corners, values, strict=True):
        if corner.weight is not None:
            value = backend.multiply(corner.weight, value)
            value = value if backend.all_finite(value) else backend.xp.where(corner.weight == 0, 0.0, value)
        parts.append(value)
    return sum(parts[1:], parts[0])


def blended(backend: Backend, corners: Iterable[Corner], changes: Iterable[Differential]) -> Differential:
    """The same for differentials."""
    pairs = zip(corners, changes, strict=True)
    return Differential.total(backend, [x if corner.weight is None else x * corner.weight for corner, x in pairs])


def carried(scope: Scope, corner: Corner, value: FloatArray, slopes: dict[str, Array]) -> FloatArray:
    """A corner's value, carried half way along its slopes, which makes the blend exact for quadratics."""
    backend = scope.backend
    for name, (inside, beyond) in corner.gaps.items():
        slope = backend.xp.where(backend.xp.isfinite(slopes[name]), slopes[name], 0.0)
        value = value + backend.multiply(slope, inside / 2 + beyond)
    return value


def at_corner(
    corner: Corner, value: Differential, slopes: Mapping[str, Differential], wanted: Iterable[str]
) -> list[Differential]:
    """A corner's part in the differential of a blend: that of its carried value, then of the `wanted` slopes."""
    for name, (inside, beyond) in corner.gaps.items():
        value = value + slopes[name] * (inside / 2 + beyond)
    changes = [value, *(slopes[name] for name in wanted)]
    return changes if corner.weight is None else [change * corner.weight for change in changes]
