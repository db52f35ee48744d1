"""The exact upper envelope of folded curves, by a sort and whole-array scans.

It does the job of FUES (Dobrescu and Shanker, "Fast Upper-Envelope Scan") with no jump threshold and no fixed
number of neighbours: wherever segments overlap, every one of them is tried.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from ddsl_xp.backends import (
    Backend,
    BoolArray,
    FloatArray,
    IndexArray,
    Segments,
    SortedRows,
    backend_of,
)
from ddsl_xp.kernels.interpolation import stack_rows, whole_rows
from ddsl_xp.kernels.roots import falling_root

Height = Callable[[IndexArray, FloatArray], FloatArray]
"""(segments, x) → the height of each segment at its x. A segment goes by the flat position of its first node."""


@dataclass(eq=False)
class Envelope:
    """For each row, the places from which each piece of the envelope holds, and the segment that it follows."""

    starts: SortedRows
    segments: IndexArray | None = None
    """None where no row folds, so that the pieces are the segments."""

    def find(self, backend: Backend, row: IndexArray, x: FloatArray) -> IndexArray:
        """The highest segment at each `x`. The first and last of a row extend without end."""
        piece = backend.locate(self.starts, row, x)
        return piece if self.segments is None else backend.gather(self.segments, piece)


class _Cells(NamedTuple):
    """Intervals in which segments overlap. Each array has shape (cells,)."""

    position: IndexArray
    """The flat position of the sorted node at or after which each begins."""
    left: FloatArray
    right: FloatArray


class _Candidates(NamedTuple):
    """Segment `segment[i]` spans the cell numbered `cell[i]`. Each array has shape (overlaps,)."""

    cell: IndexArray
    segment: IndexArray


class _Crossings(NamedTuple):
    """From `x[i]`, in the cell at `position[i]`, the envelope follows `segment[i]`. Each has shape (crossings,)."""

    position: IndexArray
    x: FloatArray
    segment: IndexArray


def envelope_of(backend: Backend, segments: Segments) -> Envelope:
    """The upper envelope of a spline's rising segments: by the backend's own loop if it has one, else by the scan."""
    nodes = backend.reshape(backend.detach(segments.knots), (-1, segments.width))
    if not _folds(backend, nodes):
        return Envelope(whole_rows(backend, nodes))
    merged = backend.merged(segments)
    return Envelope(*merged) if merged else scan(backend, nodes, partial(backend.heights, segments))


def _folds(backend: Backend, nodes: FloatArray) -> bool:
    """On a CPU, a few rows are looked at first, which settles it for most tables that do."""
    some = [nodes[:: nodes.shape[0] // 8, :]] if backend.sparing and nodes.shape[0] > 64 else []
    return any(backend.any(rows[:, 1:] < rows[:, :-1]) for rows in [*some, nodes])


def scan(backend: Backend, nodes: FloatArray, height: Height, falling: bool = False) -> Envelope:
    """The upper envelope of curves that fold back (Dobrescu and Shanker, "Fast Upper-Envelope Scan").

    `nodes` has shape (rows, n): each row is one curve's endogenous grid, in the order of its savings grid. A segment
    joins adjacent nodes, and one that runs right to left is a candidate only if `falling`. A cell lies between
    adjacent nodes once they are sorted, and two segments may cross once in it. The result's arrays are flat, with
    `rows * n` pieces and one more for each crossing.

    The paper drops a point if the policy jumps and the value turns right there. Steps 3 and 4 compare values instead.
    The cost is O(rows * n), plus a sort of the nodes in folds and one height for each overlap.
    """
    rows, n = nodes.shape
    nodes = backend.detach(nodes)
    with backend.gradients(False):
        # 1. Find where the endogenous grid folds back.
        folded = backend.positions(backend.out_of_order(nodes))  # (folded nodes,)
        if not folded.shape[0]:
            return Envelope(whole_rows(backend, nodes))
        # 2. Sort the endogenous grid.
        ordered, rank = _sort_folds(backend, nodes, folded)  # Each (rows * n,)
        # 3. List the segments that span each cell of a fold.
        cells = _cells_in_folds(backend, ordered, folded, n)
        candidates = _spanning_segments(backend, cells, rank, falling)
        # 4. Keep the highest segment at each end of a cell; the others are suboptimal there.
        first, last = _highest_at_ends(backend, height, cells, candidates)  # Each (cells,)
        # 5. Where those two differ, find the crossings, at which the policy jumps.
        crossings = _find_crossings(backend, height, cells, candidates, first, last)
        # 6. Add the crossings to the sorted grid.
        starts = whole_rows(backend, backend.xp.reshape(ordered, (rows, n)))
        segments = backend.put(backend.arange(rows * n), cells.position, first)
        return _insert_crossings(backend, starts, segments, crossings)


def _sort_folds(backend: Backend, nodes: FloatArray, folded: IndexArray) -> tuple[FloatArray, IndexArray]:
    """The flat nodes with each row sorted, and the position to which each node went. Only `folded` ones move."""
    xp, gather, (rows, n) = backend.xp, backend.gather, nodes.shape
    x = backend.flat(nodes)
    order = xp.argsort(gather(x, folded), stable=True)
    order = gather(order, xp.argsort(gather(folded, order) // n, stable=True))
    moved = gather(folded, order)
    ordered = backend.put(xp.asarray(x, copy=True), folded, gather(x, moved))
    return ordered, backend.put(backend.arange(rows * n), moved, folded)


def _cells_in_folds(backend: Backend, ordered: FloatArray, folded: IndexArray, n: int) -> _Cells:
    """The cells on either side of each folded node, once each, in rows of `n` nodes."""
    xp, gather = backend.xp, backend.gather
    apart = xp.concat([folded[:1] >= 0, folded[1:] > folded[:-1] + 1])
    beside = backend.positions(xp.stack([apart, folded >= 0], axis=1))
    position = gather(folded, beside // 2) - 1 + beside % 2
    position = gather(position, backend.positions(position % n != n - 1))
    return _Cells(position, gather(ordered, position), gather(ordered, position + 1))


def _spanning_segments(backend: Backend, cells: _Cells, rank: IndexArray, falling: bool) -> _Candidates:
    """Each segment in a fold, paired with every cell between the sorted positions of its two nodes."""
    xp, gather = backend.xp, backend.gather
    tail, head = gather(rank, cells.position), gather(rank, cells.position + 1)
    spans = xp.abs(head - tail) if falling else xp.maximum(head - tail, 0)
    segment = xp.repeat(backend.arange(cells.position.shape[0]), spans)
    first_cell = xp.searchsorted(cells.position, xp.minimum(tail, head))
    cell = backend.arange(segment.shape[0]) + gather(first_cell - xp.cumulative_sum(spans) + spans, segment)
    return _Candidates(cell, gather(cells.position, segment))


def _highest_at_ends(
    backend: Backend, height: Height, cells: _Cells, candidates: _Candidates
) -> tuple[IndexArray, IndexArray]:
    """The highest segment at the left end of each cell, and the highest at its right end."""
    xp, gather = backend.xp, backend.gather
    first, first_height = _highest(backend, height, candidates, cells.left)
    last, _ = _highest(backend, height, candidates, cells.right)
    first, last = xp.where(first < 0, cells.position, first), xp.where(last < 0, cells.position, last)
    split = backend.positions(first != last)
    # A tie at the left end goes to the segment that is higher further on.
    tied = _reaches(backend, height(gather(last, split), gather(cells.left, split)), gather(first_height, split))
    return backend.put(first, split, xp.where(tied, gather(last, split), gather(first, split))), last


def _find_crossings(
    backend: Backend, height: Height, cells: _Cells, candidates: _Candidates, first: IndexArray, last: IndexArray
) -> list[_Crossings]:
    """Every change of the highest segment, in the cells where it is `first` on the left but `last` on the right."""
    xp, gather = backend.xp, backend.gather
    (position, left, right), (cell, segment) = cells, candidates
    crossings = []
    while (split := backend.positions(first != last)).shape[0]:
        renumbered = backend.put(first * 0 - 1, split, backend.arange(split.shape[0]))
        kept = backend.positions(gather(renumbered, cell) >= 0)
        cell, segment = gather(renumbered, gather(cell, kept)), gather(segment, kept)
        first, last, position = (gather(each, split) for each in (first, last, position))
        left, right = gather(left, split), gather(right, split)
        x = _intersection(backend, height, first, last, left, right)
        third, top = _highest(backend, height, _Candidates(cell, segment), x)
        settled = (third == first) | (third == last) | _reaches(backend, height(first, x), top)
        settled = settled | (x <= left) | (x >= right) | (third < 0)
        found = backend.positions(settled & (x < right))
        crossings.append(_Crossings(gather(position, found), gather(x, found), gather(last, found)))
        # Where a third segment is higher at the intersection, each side of it is searched again.
        cell, segment = xp.concat([cell, cell + split.shape[0]]), xp.concat([segment, segment])
        first, last = (
            xp.concat([xp.where(settled, third, first), third]),
            xp.concat([third, xp.where(settled, third, last)]),
        )
        left, right, position = xp.concat([left, x]), xp.concat([x, right]), xp.concat([position, position])
    return crossings


def _intersection(
    backend: Backend, height: Height, first: IndexArray, last: IndexArray, left: FloatArray, right: FloatArray
) -> FloatArray:
    """Where the segment `first` falls below `last`, between `left` and `right`."""
    xp = backend.xp
    both, count = xp.concat([first, last]), first.shape[0]

    def lead(x: FloatArray) -> FloatArray:
        heights = height(both, xp.concat([x, x]))
        ahead, behind = heights[:count], heights[count:]
        level = xp.isfinite(ahead) & (xp.abs(ahead - behind) <= 4 * backend.eps * xp.abs(ahead))
        return xp.where(level, 0.0, ahead - behind)

    reach = xp.minimum(xp.abs(left), xp.abs(right)) + xp.minimum(right - left, xp.abs(left))
    return falling_root(backend, lead, left, right, 16 * backend.eps * reach)


def _reaches(backend: Backend, height: FloatArray, top: FloatArray) -> BoolArray:
    """Equal but for rounding, so that every backend breaks a tie the same way."""
    return (height >= top) | (height >= top - 4 * backend.eps * backend.xp.abs(top))


def _highest(backend: Backend, height: Height, candidates: _Candidates, x: FloatArray) -> tuple[IndexArray, FloatArray]:
    """The highest candidate of each cell at its `x`, the earliest among equals, and that height."""
    xp, count, (cell, segment) = backend.xp, x.shape[0], candidates
    heights = height(segment, backend.gather(x, cell))
    heights = xp.where(xp.isnan(heights), -math.inf, heights)
    top = backend.scatter_max(cell, heights, count)
    level = backend.positions(_reaches(backend, heights, backend.gather(top, cell)))
    cell, segment = backend.gather(cell, level), backend.gather(segment, level)
    # Positions are compared as offsets within a cell, which are small enough to be exact in float32.
    base = backend.as_index(xp.maximum(backend.scatter_max(cell, backend.as_real(segment), count), -1.0))
    back = backend.scatter_max(cell, backend.as_real(backend.gather(base, cell) - segment), count)
    return base - backend.as_index(xp.where(xp.isfinite(back), back, 0.0)), top


def _insert_crossings(
    backend: Backend, starts: SortedRows, segments: IndexArray, crossings: list[_Crossings]
) -> Envelope:
    """The envelope with a new piece from each crossing."""
    xp, gather = backend.xp, backend.gather
    if not crossings:
        return Envelope(starts, segments)
    position, x, segment = (xp.concat(each) for each in zip(*crossings, strict=True))
    order = xp.argsort(x, stable=True)
    order = gather(order, xp.argsort(gather(position, order), stable=True))
    position, x, segment = gather(position, order), gather(x, order), gather(segment, order)
    before = position + 1
    return Envelope(
        SortedRows(
            backend.insert(starts.points, before, x),
            starts.first + xp.searchsorted(position, starts.first),
            starts.last + xp.searchsorted(position, starts.last, side="right"),
            starts.longest + position.shape[0],
        ),
        backend.insert(segments, before, segment),
    )


def concatenate(backend: Backend, envelopes: Sequence[Envelope], sizes: Sequence[int]) -> Envelope:
    """The envelope of several blocks of rows, of `sizes` nodes each."""
    xp = backend.xp
    first, last, segments, pieces, nodes = [], [], [], 0, 0
    folded = any(each.segments is not None for each in envelopes)
    for each, size in zip(envelopes, sizes, strict=True):
        first.append(each.starts.first + pieces)
        last.append(each.starts.last + pieces)
        if folded:
            segments.append((backend.arange(size) if each.segments is None else each.segments) + nodes)
        pieces, nodes = pieces + each.starts.points.shape[0], nodes + size
    points, longest = xp.concat([e.starts.points for e in envelopes]), max(e.starts.longest for e in envelopes)
    starts = SortedRows(points, xp.concat(first), xp.concat(last), longest)
    return Envelope(starts, xp.concat(segments) if folded else None)


def upper_envelope(x: Any, grid: Any, value: Any, *policies: Any, m_bar: float | None = None) -> tuple[FloatArray, ...]:
    """The upper envelope of the points that the endogenous grid method gives.

    Adjacent points are joined by lines, and the end segments extend beyond the grid. Policies jump exactly where two
    segments cross. To let a borrowing constraint compete, put points of the constrained choice before the others.

    Args:
        x: The points at which it is wanted, of shape (m,) or (..., m).
        grid: The endogenous grid, of shape (..., n) and in the order of the savings. It may fold back on itself.
        value: The value at each of its points.
        *policies: Any policies at those points.
        m_bar: The jump threshold of FUES, which is accepted and has no effect.

    Returns:
        The value at `x`, then each policy on the segment that attains it.

    Example:
        >>> value, c = dx.upper_envelope([1.5], [0.0, 2.0, 1.0, 3.0], [0.0, 2.0, 0.5, 4.5], [0.0, 2.0, 0.0, 2.0])
        >>> value.tolist()
        [1.5]
    """
    backend = backend_of(x, grid, value, *policies)
    xp = backend.xp
    with backend.quiet():
        row, x, grid, columns = stack_rows(backend, x, grid, value, *policies)
        knots, value = backend.flat(grid), columns[0]
        if backend.any(xp.isnan(value) | (value == math.inf)):
            raise ValueError("the values must be finite or -inf")
        finite = xp.isfinite(value)
        levels, sunk = xp.where(finite, value, 0.0), backend.any(~finite)

        def height(segment: IndexArray, at: FloatArray) -> FloatArray:
            line = backend.linear(knots, levels, segment, at)
            if not sunk:
                return line
            for node, other in ((segment, segment + 1), (segment + 1, segment)):
                line = xp.where(backend.gather(finite, node) | (at == backend.gather(knots, other)), line, -math.inf)
            return line

        segment = scan(backend, grid, height, falling=True).find(backend, row, x)
        return (height(segment, x), *(backend.linear(knots, policy, segment, x) for policy in columns[1:]))
