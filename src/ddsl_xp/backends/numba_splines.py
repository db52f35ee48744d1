"""Look-ups in a spline as a compiled loop. The caller makes room for the results.

`search` holds the starts of the pieces, each row's first and last, each piece's segment (or nothing), and each row's
lowest point. `table` and `scratch` are as in `numba_segments`.
"""

from __future__ import annotations

import numpy as np

from ddsl_xp.backends.numba_kernels import Floats, Indices, find
from ddsl_xp.backends.numba_segments import BATCH, bare, cubic, inlined, interpret, line, load, on_curve, whole

_u = np.uint64


@inlined
def _fill_curves(table: tuple, scratch: Floats, waiting: Indices, count: int, value: Floats) -> None:
    interpret(table[8], scratch, count)
    for n in range(count):
        value[waiting[0, n], waiting[1, n]] = on_curve(table, scratch, n, waiting[2, n])


@bare
def look_up(
    search: tuple, table: tuple, scratch: Floats, row: Indices, x: Floats, found: tuple, waiting: Indices
) -> None:
    """Fills the values, the gaps, and the segments with their points and lines, unless they are empty.

    `waiting` has room for the position and the segment of each point of a batch.
    """
    (points, first, last, pieces, lowest), (value, gap, segment, place) = search, found
    knots, values, slopes, ordinates, floors, places = table[:6]
    guess, count, one, step = whole(-1), whole(0), _u(1), x.shape[1] if row.shape[1] == 1 else 1
    for i in range(x.shape[0]):
        # What belongs to a row is read once for each run of points on it.
        for begin in range(0, x.shape[1], max(step, 1)):
            r = _u(row[i, begin if row.shape[1] > 1 else 0])
            bottom, low, high, floor = lowest[r], first[r], last[r], floors[r]
            for j in range(_u(begin), _u(begin + step)):
                inside = x[i, j] >= bottom
                if not inside and value.size:
                    value[i, j] = x[i, j] - np.inf
                if not (inside or gap.size):
                    continue
                at = x[i, j] if inside else bottom
                guess = find(points, low, high, guess, at)
                k = _u(pieces[_u(guess)] if pieces.size else guess)
                level = line(knots, ordinates, k, k + one, at)
                if gap.size:
                    gap[i, j] = at - level if at - level >= floor else floor
                if segment.size:
                    segment[i, j], place[0, i, j], place[1, i, j] = k, at, level
                if inside and value.size and (places[k] < 0 or not scratch.size):
                    value[i, j] = cubic(knots, values, slopes, k, k + one, at)
                elif inside and value.size:
                    load(table, scratch, count, r, at - level)
                    waiting[0, count], waiting[1, count], waiting[2, count] = i, j, k
                    count = (count + 1) % BATCH
                    if not count:
                        _fill_curves(table, scratch, waiting, whole(BATCH), value)
    if count:
        _fill_curves(table, scratch, waiting, count, value)
