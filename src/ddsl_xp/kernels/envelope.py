"""The exact upper envelope of folded curves, by a sort and whole-array scans.

It does the job of FUES (Dobrescu and Shanker, "Fast Upper-Envelope Scan") with no jump threshold and no fixed
number of neighbours: wherever segments overlap, every one of them is tried.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ddsl_xp.backends import Array, Backend, SortedRows, backend_of
from ddsl_xp.kernels.interpolation import stack_rows, whole_rows
from ddsl_xp.kernels.roots import falling_root

Height = Callable[[Array, Array], Array]
"""(segments, x) → the height of each segment at its x. A segment goes by the flat position of its first node."""


@dataclass(eq=False)
class Envelope:
    """For each row, the places from which each piece of the envelope holds, and the segment that it follows."""

    starts: SortedRows
    segments: Array | None = None
    """None where no row folds, so that the pieces are the segments."""

    def find(self, backend: Backend, row: Array, x: Array) -> Array:
        """The highest segment at each `x`. The first and last of a row extend without end."""
        piece = backend.locate(self.starts, row, x)
        return piece if self.segments is None else backend.gather(self.segments, piece)


def scan(backend: Backend, nodes: Array, height: Height, falling: bool = False) -> Envelope:
    """The upper envelope of curves whose nodes lie at `nodes`, of shape (rows, n), in the order they are joined.

    Segments that run right to left compete only if `falling`. Two segments may cross once between adjacent nodes.
    The cost is O(rows * n), plus a sort of the nodes in folds and one height for each overlap.
    """
    xp, (rows, n) = backend.xp, nodes.shape
    nodes = backend.detach(nodes)
    if not backend.any(nodes[:, 1:] < nodes[:, :-1]):
        return Envelope(whole_rows(backend, nodes))
    with backend.gradients(False):
        folded = backend.positions(backend.out_of_order(nodes))
        x = backend.flat(nodes)
        order = xp.argsort(backend.gather(x, folded), stable=True)
        order = backend.gather(order, xp.argsort(backend.gather(folded, order) // n, stable=True))
        moved = backend.gather(folded, order)
        ordered = backend.put(xp.asarray(x, copy=True), folded, backend.gather(x, moved))
        rank = backend.put(backend.arange(rows * n), moved, folded)

        # Cell k lies between the k-th sorted node and the next. Only cells beside a moved node are contested.
        apart = xp.concat([folded[:1] >= 0, folded[1:] > folded[:-1] + 1])
        beside = backend.positions(xp.stack([apart, folded >= 0], axis=1))
        cells = backend.gather(folded, beside // 2) - 1 + beside % 2
        cells = backend.gather(cells, backend.positions(cells % n != n - 1))
        tail, head = backend.gather(rank, cells), backend.gather(rank, cells + 1)
        spans = xp.abs(head - tail) if falling else xp.maximum(head - tail, 0)
        entrant = xp.repeat(backend.arange(cells.shape[0]), spans)
        first_cell = xp.searchsorted(cells, xp.minimum(tail, head))
        contest = backend.arange(entrant.shape[0]) + backend.gather(
            first_cell - xp.cumulative_sum(spans) + spans, entrant
        )
        left, right = backend.gather(ordered, cells), backend.gather(ordered, cells + 1)
        winners, crossings = _contest(backend, height, contest, backend.gather(cells, entrant), left, right, cells)
        segments = backend.put(backend.arange(rows * n), cells, winners)
        return _insert(backend, whole_rows(backend, xp.reshape(ordered, (rows, n))), segments, crossings)


def _contest(
    backend: Backend, height: Height, contest: Array, entrant: Array, left: Array, right: Array, cells: Array
) -> tuple[Array, list[tuple[Array, Array, Array]]]:
    """The winner from the left end of each cell, and (cell, place, new winner) for the crossings inside cells.

    Segment `entrant[i]` competes in cell `contest[i]`.
    """
    xp, gather = backend.xp, backend.gather
    first, first_height = _highest(backend, height, contest, entrant, left)
    last, _ = _highest(backend, height, contest, entrant, right)
    first, last = xp.where(first < 0, cells, first), xp.where(last < 0, cells, last)
    split = backend.positions(first != last)
    # A tie at the left end goes to the segment that wins further on.
    tied = _reaches(backend, height(gather(last, split), gather(left, split)), gather(first_height, split))
    first = backend.put(first, split, xp.where(tied, gather(last, split), gather(first, split)))
    winners, crossings = first, []
    while (split := backend.positions(first != last)).shape[0]:
        renumbered = backend.put(first * 0 - 1, split, backend.arange(split.shape[0]))
        kept = backend.positions(gather(renumbered, contest) >= 0)
        contest, entrant = gather(renumbered, gather(contest, kept)), gather(entrant, kept)
        first, last, left, right, cells = (gather(each, split) for each in (first, last, left, right, cells))
        place = _crossing(backend, height, first, last, left, right)
        third, top = _highest(backend, height, contest, entrant, place)
        settled = (third == first) | (third == last) | _reaches(backend, height(first, place), top)
        settled = settled | (place <= left) | (place >= right) | (third < 0)
        found = backend.positions(settled & (place < right))
        crossings.append((gather(cells, found), gather(place, found), gather(last, found)))
        # Where a third segment is higher at the crossing, each side of it is contested again.
        contest, entrant = xp.concat([contest, contest + split.shape[0]]), xp.concat([entrant, entrant])
        first, last = (
            xp.concat([xp.where(settled, third, first), third]),
            xp.concat([third, xp.where(settled, third, last)]),
        )
        left, right, cells = xp.concat([left, place]), xp.concat([place, right]), xp.concat([cells, cells])
    return winners, crossings


def _crossing(backend: Backend, height: Height, first: Array, last: Array, left: Array, right: Array) -> Array:
    xp = backend.xp
    both, count = xp.concat([first, last]), first.shape[0]

    def lead(x: Array) -> Array:
        heights = height(both, xp.concat([x, x]))
        ahead, behind = heights[:count], heights[count:]
        level = xp.isfinite(ahead) & (xp.abs(ahead - behind) <= 4 * backend.eps * xp.abs(ahead))
        return xp.where(level, 0.0, ahead - behind)

    reach = xp.minimum(xp.abs(left), xp.abs(right)) + xp.minimum(right - left, xp.abs(left))
    return falling_root(backend, lead, left, right, 16 * backend.eps * reach)


def _reaches(backend: Backend, height: Array, top: Array) -> Array:
    """Equal but for rounding, so that every backend breaks a tie the same way."""
    return (height >= top) | (height >= top - 4 * backend.eps * backend.xp.abs(top))


def _highest(backend: Backend, height: Height, contest: Array, entrant: Array, x: Array) -> tuple[Array, Array]:
    """The highest entrant of each contest at its `x`, the earliest among equals, and that height."""
    xp, count = backend.xp, x.shape[0]
    heights = height(entrant, backend.gather(x, contest))
    heights = xp.where(xp.isnan(heights), -math.inf, heights)
    top = backend.scatter_max(contest, heights, count)
    level = backend.positions(_reaches(backend, heights, backend.gather(top, contest)))
    contest, entrant = backend.gather(contest, level), backend.gather(entrant, level)
    # Positions are compared as offsets within a contest, which are small enough to be exact in float32.
    base = backend.as_index(xp.maximum(backend.scatter_max(contest, backend.as_real(entrant), count), -1.0))
    back = backend.scatter_max(contest, backend.as_real(backend.gather(base, contest) - entrant), count)
    return base - backend.as_index(xp.where(xp.isfinite(back), back, 0.0)), top


def _insert(backend: Backend, starts: SortedRows, segments: Array, crossings: list[tuple[Array, ...]]) -> Envelope:
    """The envelope with a new piece from each crossing."""
    xp, gather = backend.xp, backend.gather
    if not crossings:
        return Envelope(starts, segments)
    cells, places, winners = (xp.concat(each) for each in zip(*crossings, strict=True))
    order = xp.argsort(places, stable=True)
    order = gather(order, xp.argsort(gather(cells, order), stable=True))
    cells, places, winners = gather(cells, order), gather(places, order), gather(winners, order)
    before = cells + 1
    return Envelope(
        SortedRows(
            backend.insert(starts.points, before, places),
            starts.first + xp.searchsorted(cells, starts.first),
            starts.last + xp.searchsorted(cells, starts.last, side="right"),
            starts.longest + cells.shape[0],
        ),
        backend.insert(segments, before, winners),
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


def upper_envelope(x: Any, grid: Any, value: Any, *policies: Any, m_bar: float | None = None) -> tuple[Array, ...]:
    """The upper envelope of EGM points at `x`: its value, then each policy on the segment that attains it.

    `grid`, `value` and each policy have shape (..., n) and are in the order of the savings grid; `grid` may fold
    back on itself. `x` has shape (m,) or (..., m), and so has each result. Adjacent points are joined by lines,
    and the end segments extend beyond the grid. Policies jump exactly where two segments cross.

    To let a borrowing constraint compete, put points of the constrained choice before the others.
    `m_bar`, the jump threshold of FUES, is accepted and has no effect.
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

        def height(segment: Array, at: Array) -> Array:
            line = backend.linear(knots, levels, segment, at)
            if not sunk:
                return line
            for node, other in ((segment, segment + 1), (segment + 1, segment)):
                line = xp.where(backend.gather(finite, node) | (at == backend.gather(knots, other)), line, -math.inf)
            return line

        segment = scan(backend, grid, height, falling=True).find(backend, row, x)
        return (height(segment, x), *(backend.linear(knots, policy, segment, x) for policy in columns[1:]))
