"""Finding where functions that are known on a grid jump, turn infeasible, or have a concave kink."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

from ddsl_xp.backends import Backend, BoolArray, FloatArray, IndexArray
from ddsl_xp.backends.elementwise import elementwise, xp
from ddsl_xp.kernels.cells import Cells, Sample
from ddsl_xp.kernels.interpolation import whole_rows

Rows: TypeAlias = Callable[[IndexArray, FloatArray], Sample]
"""(rows, x) → the values and slopes of those rows' functions. `rows` has shape (m,), and `x` (points, m)."""

PARTS = 16
"""Each round cuts a suspect cell into so many."""
TRIAL_CELLS = 12
SMALLEST_KINK = 0.01
"""As a share of the slope."""


class Sought(NamedTuple):
    jumps: float = 0.0
    """The smallest jump that counts, as a share of what the slope adds across a cell; 0 if none is sought."""
    kinks: bool = False
    edges: bool = False
    """Where a function turns -inf, unless it is so at its first node alone."""
    steps: bool = False
    """Wherever its value changes at all, for a function that is a whole number. Nothing else is sought with these."""

    most: int = 100
    """Cells examined for each row. Where jumps breed further ones in every period, the largest are kept."""

    @property
    def only_jumps(self) -> bool:
        return not (self.kinks or self.edges or self.steps)


class Breaks(NamedTuple):
    """Narrow intervals, each with a break in it, in order of row and place. All arrays are 1-D."""

    row: IndexArray
    left: FloatArray
    right: FloatArray

    @staticmethod
    def same(backend: Backend, one: Breaks | None, other: Breaks | None) -> bool:
        if one is None or other is None or one.row.shape != other.row.shape:
            return one is other
        return not backend.any((one.row != other.row) | (one.left != other.left) | (one.right != other.right))


def find_breaks(backend: Backend, function: Rows, grid: Sample, sought: Sought, room: float = 1.0) -> Breaks | None:
    """The breaks of functions sampled on `grid`, of shape (rows, n), or None if they have none.

    A cell is suspect if its ends disagree. It is cut up, and the parts that still disagree by as much are cut
    again: the disagreement of a smooth function fades, and that of a break does not. Each end of the result is
    `room` margins away from its break, so that rounding cannot put it on the wrong side. A cell of the grid that is
    already so narrow is kept as it is.
    """
    xp, n = backend.xp, grid.x.shape[1]
    cells = Cells(Sample(*(each[:, :-1] for each in grid)), Sample(*(each[:, 1:] for each in grid)))
    suspects = _suspects(backend, cells, sought)
    if not suspects.shape[0]:
        return None
    if suspects.shape[0] > (most := sought.most * grid.x.shape[0]):
        size = backend.gather(backend.flat(_unexplained(backend, cells)), suspects)
        largest = xp.argsort(-xp.where(size > 0, size, math.inf), stable=True)[:most]
        suspects = backend.gather(suspects, xp.sort(largest))
    row = suspects // (n - 1)
    cells = Cells(grid.taken(backend, suspects + row), grid.taken(backend, suspects + row + 1))
    if sought.only_jumps and suspects.shape[0] > TRIAL_CELLS:
        # Kinks that lie close together look like small jumps. If the likeliest jumps are none, the rest are not tried.
        size = _unexplained(backend, cells) / (_gentler_slope(backend, cells) * (cells.right.x - cells.left.x))
        likeliest = xp.argsort(-size, stable=True)[:TRIAL_CELLS]
        some = backend.gather(row, likeliest), cells.taken(backend, likeliest)
        if _narrowed(backend, function, grid, *some, sought, room) is None:
            return None
    return _narrowed(backend, function, grid, row, cells, sought, room)


def _narrowed(
    backend: Backend, function: Rows, grid: Sample, row: IndexArray, cells: Cells, sought: Sought, room: float
) -> Breaks | None:
    xp, gather, first, last = backend.xp, backend.gather, grid.x[:, 0], grid.x[:, -1]
    least_jump = sought.jumps * _gentler_slope(backend, cells) * (cells.right.x - cells.left.x)
    size = xp.maximum(xp.maximum(xp.abs(cells.left.x), xp.abs(cells.right.x)), gather(last - first, row) / 100)
    tolerance = room * backend.margin * size
    found: list[Breaks] = []
    while row.shape[0]:
        narrow = cells.right.x - cells.left.x <= (tolerance if found else 20 * tolerance)
        done, going = backend.positions(narrow), backend.positions(~narrow)
        own, padding = gather(row, done), gather(tolerance, done) if found else 0.0
        left = xp.maximum(gather(cells.left.x, done) - padding, gather(first, own))
        found.append(Breaks(own, left, xp.minimum(gather(cells.right.x, done) + padding, gather(last, own))))
        if not going.shape[0]:
            break
        row, cells = gather(row, going), cells.taken(backend, going)
        least_jump, tolerance = gather(least_jump, going), gather(tolerance, going)
        parts = cells.divided(backend, partial(function, row), PARTS)
        kept = backend.positions(_still_suspect(backend, cells, parts, least_jump, sought, 3 if len(found) < 3 else 1))
        kept = kept[: sought.most * grid.x.shape[0]]
        parent, cells = kept % going.shape[0], parts.taken(backend, kept)
        row, least_jump, tolerance = (gather(each, parent) for each in (row, least_jump, tolerance))
    return _in_order(backend, found)


def _gentler_slope(backend: Backend, cells: Cells) -> FloatArray:
    return backend.xp.minimum(backend.xp.abs(cells.left.slope), backend.xp.abs(cells.right.slope))


def _unexplained(backend: Backend, cells: Cells) -> FloatArray:
    """By how much the change across a cell lies outside what the slopes at its ends allow, beyond rounding."""
    xp, (left, right) = backend.xp, cells
    width = right.x - left.x
    excess = xp.abs(right.value - left.value - width * (left.slope + right.slope) / 2)
    return excess - width * xp.abs(right.slope - left.slope) / 2 - 1e3 * backend.eps * xp.abs(left.value)


def _is_edge(cells: Cells) -> BoolArray:
    return (cells.left.value == -math.inf) != (cells.right.value == -math.inf)


def _bend(backend: Backend, cells: Cells) -> FloatArray:
    """The fall in the slope, as a share of the steeper end's."""
    xp, (left, right) = backend.xp, cells
    bend = (left.slope - right.slope) / xp.maximum(xp.abs(left.slope), xp.abs(right.slope))
    return xp.where(xp.isfinite(bend + left.value + right.value), bend, 0.0)


def _suspects(backend: Backend, cells: Cells, sought: Sought) -> IndexArray:
    """Their flat positions."""
    if not sought.only_jumps:
        return backend.positions(_suspect(backend, cells, sought))
    ends = [*cells.left, *cells.right]
    if backend.has_loops or not backend.sparing:
        return backend.positions(_may_jump(backend, *ends, sought.jumps, backend.eps))
    # Unfused, that test takes many passes. Few show whether the change differs from what the gentler slope gives.
    xp, (left, right) = backend.xp, cells
    gentle = xp.minimum(left.slope, right.slope) * (right.x - left.x)
    odd = backend.positions(~(xp.abs(right.value - left.value - gentle) <= sought.jumps * gentle))
    row, column = odd // gentle.shape[1], odd % gentle.shape[1]
    mask = _may_jump(backend, *(each[row, column] for each in ends), sought.jumps, backend.eps)
    return backend.gather(odd, backend.positions(mask))


@elementwise
def _may_jump(
    x0: FloatArray,
    value0: FloatArray,
    slope0: FloatArray,
    x1: FloatArray,
    value1: FloatArray,
    slope1: FloatArray,
    least: float,
    eps: float,
) -> BoolArray:
    """Whether what `_unexplained` gives is more than the share `least` of what the gentler slope adds."""
    width = x1 - x0
    excess = xp.abs(value1 - value0 - width * (slope0 + slope1) / 2) - width * xp.abs(slope1 - slope0) / 2
    excess = excess - 1e3 * eps * xp.abs(value0)
    return (excess > least * xp.minimum(xp.abs(slope0), xp.abs(slope1)) * width) & xp.isfinite(excess) & (width > 0)


def _suspect(backend: Backend, cells: Cells, sought: Sought) -> BoolArray:
    xp, width = backend.xp, cells.right.x - cells.left.x
    suspect = cells.left.value != cells.right.value if sought.steps else width < 0
    if sought.jumps:
        excess = _unexplained(backend, cells)
        suspect = (excess > sought.jumps * _gentler_slope(backend, cells) * width) & (excess < math.inf)
    if sought.kinks:
        bend = _bend(backend, cells)
        rate = xp.where(width > 0, xp.abs(bend) / width, math.inf)
        edge = xp.full_like(rate[:, :1], math.inf)
        beside = xp.minimum(xp.concat([edge, rate[:, :-1]], axis=1), xp.concat([rate[:, 1:], edge], axis=1))
        # A break that is already known lies between two cells of no width, which say nothing against it.
        beside = xp.where(beside < math.inf, beside, 0.0)
        suspect = suspect | ((bend > SMALLEST_KINK) & (bend > 1.5 * beside * width + SMALLEST_KINK / 2))
    if sought.edges:
        column = backend.arange(width.shape[1])
        suspect = suspect | (_is_edge(cells) & ((column > 0) | (cells.left.value > -math.inf)))
    return suspect & (width > 0)


def _still_suspect(
    backend: Backend, whole: Cells, parts: Cells, least_jump: FloatArray, sought: Sought, most: int
) -> BoolArray:
    """At most `most` parts of each cell, so that the work is bounded even for a function that is all noise."""
    xp = backend.xp
    if sought.steps:
        return parts.left.value != parts.right.value
    suspect = _is_edge(parts) & _is_edge(whole) & sought.edges
    if sought.jumps:
        excess = _unexplained(backend, parts)
        suspect = suspect | (
            (excess > xp.maximum(least_jump, 0.3 * _unexplained(backend, whole))) & (excess < math.inf)
        )
    if sought.kinks:
        bend = _bend(backend, parts)
        # A kink keeps its bend in one part, whereas curvature, even that of a pole, also shows in the next.
        edge = xp.zeros_like(bend[:1, :])
        beside = xp.maximum(xp.concat([edge, bend[:-1, :]]), xp.concat([bend[1:, :], edge]))
        suspect = suspect | ((bend > SMALLEST_KINK) & (bend > 4 * beside) & (bend > 0.3 * _bend(backend, whole)))
    return suspect & (xp.cumulative_sum(backend.as_index(suspect), axis=0) <= most)


def real_jumps(backend: Backend, function: Rows, breaks: Breaks | None) -> Breaks | None:
    """Those across which the function changes by more than its slopes and rounding explain."""
    if breaks is None:
        return None
    xp, ends = backend.xp, function(breaks.row, backend.xp.stack([breaks.left, breaks.right]))
    left, right = (Sample(*(x[i, :] for x in ends)) for i in (0, 1))
    explained = 10 * (right.x - left.x) * (xp.abs(left.slope) + xp.abs(right.slope))
    kept = backend.positions(xp.abs(right.value - left.value) > explained + 1e3 * backend.eps * xp.abs(left.value))
    return Breaks._make(backend.gather(x, kept) for x in breaks) if kept.shape[0] else None


def together(backend: Backend, *found: Breaks | None) -> Breaks | None:
    some = [each for each in found if each is not None]
    return _in_order(backend, some) if len(some) > 1 else next(iter(some), None)


def _in_order(backend: Backend, found: Sequence[Breaks]) -> Breaks | None:
    """Sorted, and without those that overlap the one before."""
    xp, gather = backend.xp, backend.gather
    row, left, right = (xp.concat(each) for each in zip(*found, strict=True))
    if not row.shape[0]:
        return None
    order = xp.argsort(left, stable=True)
    order = gather(order, xp.argsort(gather(row, order), stable=True))
    row, left, right = (gather(each, order) for each in (row, left, right))
    apart = backend.positions(xp.concat([row[:1] >= 0, (row[1:] != row[:-1]) | (left[1:] > right[:-1])]))
    return Breaks(gather(row, apart), gather(left, apart), gather(right, apart))


def with_breaks(backend: Backend, nodes: FloatArray, breaks: Breaks, copies: int) -> tuple[FloatArray, IndexArray]:
    """The rising `nodes`, of shape (rows, n), with `copies` of each end of each break; and where each break begins.

    Rows with fewer breaks than others are filled up inside their last cell. The second result holds flat positions,
    from each of which that break's nodes follow one another.
    """
    xp, gather, (rows, n), (row, left, right) = backend.xp, backend.gather, nodes.shape, breaks
    # A node inside a break moves to its left end.
    sorted_rows = whole_rows(backend, backend.detach(nodes))
    nearest = backend.locate(sorted_rows, row, right)
    nearest = xp.where(gather(sorted_rows.points, nearest + 1) <= right, nearest + 1, nearest)
    inside = backend.positions(gather(sorted_rows.points, nearest) > left)
    moved = backend.put(backend.flat(nodes) * 1, gather(nearest, inside), gather(left, inside))
    nodes = xp.reshape(moved, (rows, n))

    rank = backend.arange(row.shape[0]) - xp.searchsorted(row, row)
    added = (int(xp.max(rank)) + 1) * 2 * copies
    shares = (backend.as_real(backend.arange(added)) + 1) / (added + 1)
    extra = backend.flat(nodes[:, -2:-1] + (nodes[:, -1:] - nodes[:, -2:-1]) * shares)
    for i in range(2 * copies):
        extra = backend.put(extra, row * added + rank * 2 * copies + i, left if i < copies else right)
    joined = xp.concat([nodes, xp.reshape(extra, (rows, added))], axis=1)
    order = xp.argsort(backend.detach(joined), axis=1, stable=True)
    start = row * (n + added)
    landing = gather(backend.flat(xp.argsort(order, axis=1)), start + n + rank * 2 * copies)
    return xp.take_along_axis(joined, order, axis=1), start + landing
