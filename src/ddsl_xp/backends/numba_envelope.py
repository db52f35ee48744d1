"""The upper envelope of a spline's rows as a compiled loop. `table` and `scratch` are as in `numba_segments`."""

from __future__ import annotations

import numpy as np

from ddsl_xp.backends.numba_kernels import Floats, Indices
from ddsl_xp.backends.numba_segments import bare, cubic, inlined, interpret, line, load, on_curve, whole

MOST_STEPS = 100


@inlined
def _height(table: tuple, scratch: Floats, row: int, segment: int, x: float) -> float:
    """With NaN counted as -inf."""
    value = cubic(table[0], table[1], table[2], segment, segment + 1, x)
    if table[5][segment] >= 0:
        load(table, scratch, whole(0), row, x - line(table[0], table[3], segment, segment + 1, x))
        interpret(table[8], scratch, whole(1))
        value = on_curve(table, scratch, whole(0), segment)
    if np.isnan(value):
        value = -np.inf
    return value


@inlined
def _lead(table: tuple, scratch: Floats, row: int, new: int, old: int, x: float, eps: float) -> float:
    """By how much one segment is above another, or 0 if they are equal but for rounding."""
    own, other = _height(table, scratch, row, new, x), _height(table, scratch, row, old, x)
    excess = own - other
    if own == other or (np.isfinite(own) and np.abs(excess) <= 4 * eps * np.abs(own)):
        excess = 0.0
    return excess


@inlined
def _crossing(
    table: tuple, scratch: Floats, row: int, first: int, last: int, left: float, right: float, eps: float
) -> float:
    """Where the segment `first` falls below `last`, by the Illinois form of false position."""
    tolerance = 16 * eps * (min(np.abs(left), np.abs(right)) + min(right - left, np.abs(left)))
    ahead, behind = (
        _lead(table, scratch, row, first, last, left, eps),
        _lead(table, scratch, row, first, last, right, eps),
    )
    x, side, count = right, 0, 0
    while behind != 0 and right - left > tolerance and count < MOST_STEPS:
        x = left + (right - left) * (ahead / (ahead - behind))
        if count % 8 == 7 or not (x > left and x < right):
            x = (left + right) / 2
        excess = _lead(table, scratch, row, first, last, x, eps)
        if excess > 0:
            left, ahead, behind, side = x, excess, behind / (2 if side > 0 else 1), 1
        else:
            right, behind, ahead, side = x, excess, ahead / (2 if side < 0 else 1), -1
        count += 1
    return x


@inlined
def _extended(starts: Floats, pieces: Indices, first: int, end: int, x: float, segment: int) -> int:
    """The new end of the pieces from `first` to `end`, once they follow `segment` from `x` on."""
    if end > first and starts[end - 1] == x:
        end -= 1
    if end == first or pieces[end - 1] != segment:
        starts[end] = x
        pieces[end] = segment
        end += 1
    return end


@inlined
def _merge_row(
    table: tuple,
    scratch: Floats,
    row: int,
    width: int,
    room: int,
    starts: Floats,
    pieces: Indices,
    eps: float,
) -> int:
    """Writes the upper envelope of a row's rising segments, and gives its last piece, or -1 if it needs more room.

    Each segment in turn is held against the envelope of those before it. The pieces to its left stand at the start
    of the row's room, before `end`, and those to its right at the back, from `rest`.
    """
    knots, first, stop = table[0], row * room, (row + 1) * room
    top, new = knots[row * width], row * width
    end, rest = _extended(starts, pieces, first, first, top, new), stop
    while new < (row + 1) * width - 1 and end + 3 <= rest:
        # Outside the folds, each segment just follows the one before.
        while (
            knots[new] == top
            and knots[new + 1] > top
            and starts[end - 1] < top
            and end + 4 <= rest
            and new + 2 < (row + 1) * width
        ):
            starts[end] = top
            pieces[end] = new
            top, end, new = knots[new + 1], end + 1, new + 1
        x, reach = knots[new], knots[new + 1]
        if x < reach and x < top:
            while end > first + 1 and starts[end - 1] > x:
                end, rest = end - 1, rest - 1
                starts[rest] = starts[end]
                pieces[rest] = pieces[end]
            old = pieces[end - 1]
            while x < reach and x < top and end + 3 <= rest:
                # Both segments span the cell from x to `right`, in which they may cross once.
                until = starts[rest] if rest < stop else top
                right = min(until, reach)
                at_left, at_right = (
                    _lead(table, scratch, row, new, old, x, eps),
                    _lead(table, scratch, row, new, old, right, eps),
                )
                later = new if at_right > 0 else old
                earlier = later if at_left == 0 else (new if at_left > 0 else old)
                end = _extended(starts, pieces, first, end, x, earlier)
                if earlier != later:
                    x = _crossing(table, scratch, row, earlier, later, x, right, eps)
                    end = _extended(starts, pieces, first, end, x, later)
                x = right
                if right == until and rest < stop:
                    old, rest = pieces[rest], rest + 1
            if x == reach and x < top:
                end = _extended(starts, pieces, first, end, x, old)
        if x < reach and x >= top:
            end, top = _extended(starts, pieces, first, end, x, new), reach
        # A segment that ran out of room is left unfinished.
        new += 1 if end + 3 <= rest else 0
    while rest < stop:
        starts[end] = starts[rest]
        pieces[end] = pieces[rest]
        end, rest = end + 1, rest + 1
    return end - 1 if new == (row + 1) * width - 1 else -1


@bare
def merge(
    table: tuple,
    scratch: Floats,
    begin: int,
    end: int,
    width: int,
    starts: Floats,
    pieces: Indices,
    last: Indices,
    eps: float,
) -> None:
    for row in range(begin, end):
        last[row] = _merge_row(table, scratch, row, width, starts.size // last.size, starts, pieces, eps)
