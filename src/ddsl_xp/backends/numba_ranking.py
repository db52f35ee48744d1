"""The best of several look-ups in one spline, as compiled loops. The arguments are as in `numba_splines`.

The result is that of valuing every rival at every point. But along a stretch of points only the leader is valued,
and any rival that a line above its spline does not prove to be lower.
"""

from __future__ import annotations

import numba
import numpy as np

from ddsl_xp.backends.numba_kernels import INNER, Floats, Indices, find
from ddsl_xp.backends.numba_segments import BATCH, bare, cubic, inlined, interpret, line, load, on_curve, whole

BLOCK, STRETCH = 16, BATCH
"""The pieces under one line, and the points that are ranked together."""
_u = np.uint64


@inlined
def _ceiling(search: tuple, table: tuple, begin: int, eps: float) -> tuple[float, float]:
    """The level at its start, and the slope, of a line above the block of pieces from `begin`."""
    starts, pieces = search[0], search[3]
    knots, values, slopes, _, _, places = table[:6]
    start, middle, level = starts[begin], begin + BLOCK // 2, -np.inf
    slope = slopes[pieces[middle] if pieces.size else middle]
    first = pieces[begin] if pieces.size else begin
    if (not pieces.size or _run_on(pieces, begin)) and _none_curved(places, first):
        level = _highest_control_point(knots, values, slopes, _u(first), start, slope)
        return level + 64 * eps * abs(level), slope
    for piece in range(_u(begin), _u(begin + BLOCK)):
        k = _u(pieces[piece]) if pieces.size else piece
        after = k + _u(1)
        left, right = values[k] - slope * (knots[k] - start), values[after] - slope * (knots[after] - start)
        third = (knots[after] - knots[k]) * (1 / 3)
        # A cubic lies in the hull of its Bezier points, and a rising curve below its right end.
        top = _larger(
            left + third * _larger(slopes[k] - slope, 0.0), right + third * _larger(slope - slopes[after], 0.0)
        )
        if places[k] >= 0:
            top = right + 3 * third * _larger(slope, 0.0) if slopes[after] > 0 else np.inf
        level = _larger(level, top)
    return level + 64 * eps * abs(level), slope


@inlined
def _run_on(pieces: Indices, begin: int) -> bool:
    """Whether a block's segments follow one another."""
    gaps = 0
    for i in range(_u(BLOCK)):
        gaps |= pieces[_u(begin) + i] - pieces[_u(begin)] - np.int64(i)
    return gaps == 0


@inlined
def _none_curved(places: Indices, first: int) -> bool:
    signs = -1
    for i in range(_u(BLOCK)):
        signs &= places[_u(first) + i]
    return signs < 0


@numba.njit(**INNER, _nrt=False, fastmath=True)
def _highest_control_point(
    knots: Floats, values: Floats, slopes: Floats, first: int, start: float, slope: float
) -> float:
    """The same for a block of plain cubics, whose numbers are finite, in a loop that the compiler vectorises."""
    level = values[first] - slope * (knots[first] - start)
    for k in range(first, first + _u(BLOCK)):
        after, third = k + _u(1), (knots[k + _u(1)] - knots[k]) * (1 / 3)
        left = values[k] - slope * (knots[k] - start) + third * _larger(slopes[k] - slope, 0.0)
        right = values[after] - slope * (knots[after] - start) + third * _larger(slope - slopes[after], 0.0)
        level = max(level, max(left, right))
    return level


@inlined
def _larger(one: float, other: float) -> float:
    return one if one > other else other


@inlined
def _is_below(search: tuple, table: tuple, lines: Floats, row: int, block: int, bar: tuple, eps: float) -> bool:
    """Whether a row's spline lies below a line from `left`, which is in this block, to `right`."""
    (left, right, level, slope), starts = bar, search[0]
    x, begin, last = left, search[1][row] + block * BLOCK, search[2][row]
    # The last piece has no end, so no line lies above its block.
    while begin + BLOCK <= last:
        r, b = _u(row), _u(block)
        if np.isnan(lines[r, b, 0]):
            lines[r, b, 0], lines[r, b, 1] = _ceiling(search, table, begin, eps)
        start, end, own, rate = starts[_u(begin)], starts[_u(begin + BLOCK)], lines[r, b, 0], lines[r, b, 1]
        until = end if end < right else right
        at_x, at_until = own + rate * (x - start), own + rate * (until - start)
        if not (at_x < level + slope * (x - left) and at_until < level + slope * (until - left)):
            return False
        if end > right:
            return True
        x, block, begin = end, block + 1, begin + BLOCK
    return False


@inlined
def _curve_is_below(search: tuple, table: tuple, scratch: Floats, row: int, piece: int, bar: tuple) -> bool:
    """The same where one curved segment may span the stretch. It is concave, so it lies below any chord further on."""
    (left, right, level, slope), (starts, _, last, pieces, _) = bar, search
    k = pieces[piece] if pieces.size else piece
    if table[5][k] < 0 or table[7][table[5][k]] <= 0 or (piece < last[row] and starts[piece + 1] <= right):
        return False
    for column in range(2):
        x = right + column * (right - left) / 8
        load(table, scratch, column, row, x - line(table[0], table[3], k, k + 1, x))
    interpret(table[8], scratch, whole(2))
    at_right, further = on_curve(table, scratch, whole(0), k), on_curve(table, scratch, whole(1), k)
    return at_right < level + slope * (right - left) and at_right - 8 * (further - at_right) < level


@inlined
def _line_below(share: Floats, top: Floats, begin: int, end: int) -> tuple[float, float]:
    """The level at the first point, and the slope, of a line below the values. The level is NaN if there is none."""
    slope, level = (top[end - 1] - top[begin]) / (share[end - 1] - share[begin]), top[begin]
    for j in range(_u(begin), _u(end)):
        own = top[j] - slope * (share[j] - share[_u(begin)])
        level = own if own < level else level
    return level if np.isfinite(level + slope) else np.nan, slope


@inlined
def _compete(search: tuple, table: tuple, scratch: Floats, terms: tuple, points: tuple, rival: int, guess: int) -> int:
    """Values one rival along a stretch of points, and notes where it leads. It gives the last piece that it met."""
    starts, first, last, pieces, lowest = search
    knots, values, slopes, ordinates, _, places = table[:6]
    row, start, run, least, most, bonus, scale = terms
    share, top, leader, gap, begin, end, waiting = points
    while begin < end and (start + share[begin] * run < lowest[row] or share[begin] < least):
        begin += 1
    while begin < end and share[end - 1] > most:
        end -= 1
    if begin == end:
        return guess
    piece, final, one = _u(find(starts, first[row], last[row], guess, start + share[begin] * run)), _u(last[row]), _u(1)
    count = whole(0)
    for j in range(_u(begin), _u(end)):
        x = start + share[j] * run
        while piece < final and starts[piece + one] <= x:
            piece += one
        k = _u(pieces[piece]) if pieces.size else piece
        above = x - line(knots, ordinates, k, k + one, x)
        if places[k] < 0:
            _note(top, leader, gap, j, bonus + scale * cubic(knots, values, slopes, k, k + one, x), rival, above)
        elif not (slopes[k + one] > 0 and x <= knots[k + one] and bonus + scale * values[k + one] < top[j]):
            load(table, scratch, count, row, above)
            waiting[0, count], waiting[1, count], count = j, k, count + 1
    if count:
        code = table[8]
        interpret(code, scratch, count)
        for n in range(count):
            worth = bonus + scale * on_curve(table, scratch, n, waiting[1, n])
            _note(top, leader, gap, waiting[0, n], worth, rival, scratch[code[0, 0], n])
    return int(np.int64(piece))


@inlined
def _note(top: Floats, leader: Indices, gap: Floats, j: int, worth: float, rival: int, above: float) -> None:
    """The first of equals wins, and NaN is kept so that it is reported."""
    if worth > top[j] or worth != worth or (worth == top[j] and rival < leader[j]):
        top[j], leader[j], gap[j] = worth, rival, above


@bare
def best(
    search: tuple, table: tuple, scratch: Floats, rivals: tuple, shares: Floats, found: tuple, room: tuple, eps: float
) -> None:
    """`room` holds the piece and the block that each rival has reached, each block's line or NaN, and a batch."""
    points, first_piece, last_piece, _, lowest = search
    rows, starts, runs, least, most, bonuses, scales, rates, owners, record = rivals
    (value, taken, gaps, rate), floors, (guesses, blocks, lines, waiting) = found, table[4], room
    for i in range(value.shape[0]):
        # Until the line is done, `leader` holds the rivals' positions, and then their rows.
        share, top, leader, gap, first = shares[owners[i]], value[i], taken[i], gaps[i], 0
        for j in range(_u(share.size)):
            top[j], leader[j], gap[j] = record[i, j] if record.size else -np.inf, -1, -np.inf
        guesses[:], blocks[:] = -1, 0
        for begin in range(0, share.size, STRETCH):
            end = min(begin + STRETCH, share.size)
            level, slope = _line_below(share, top, begin, end) if record.size else (np.nan, 0.0)
            for turn in range(rows.shape[0]):
                k = _u(first if turn == 0 else turn - (turn <= first))
                row, start, run, bonus, scale = rows[k, i], starts[k, i], runs[k, i], bonuses[k, i], scales[k, i]
                left, right = start + share[_u(begin)] * run, start + share[_u(end - 1)] * run
                if share[_u(end - 1)] < least[k, i] or share[_u(begin)] > most[k, i] or right < lowest[_u(row)]:
                    continue
                if level == level:
                    ahead = first_piece[_u(row)] + (blocks[k] + 1) * BLOCK
                    while ahead <= last_piece[_u(row)] and points[_u(ahead)] <= left:
                        blocks[k], ahead = blocks[k] + 1, ahead + BLOCK
                    per_value = 1 / (scale * run)
                    bar = left, right, (level - bonus) * run * per_value, slope * per_value
                    if _is_below(search, table, lines, row, blocks[k], bar, eps):
                        continue
                    guesses[k] = find(points, first_piece[row], last_piece[row], guesses[k], left)
                    if _curve_is_below(search, table, scratch, row, guesses[k], bar):
                        continue
                terms = row, start, run, least[k, i], most[k, i], bonus, scale
                stretch = share, top, leader, gap, begin, end, waiting
                guesses[k] = _compete(search, table, scratch, terms, stretch, np.int64(k), guesses[k])
                if turn == 0 or level != level:
                    level, slope = _line_below(share, top, begin, end)
            first = max(leader[end - 1], 0)
        for j in range(_u(share.size)):
            if leader[j] >= 0 or not record.size:
                k = _u(max(leader[j], 0))
                leader[j], gap[j], rate[i, j] = rows[k, i], _larger(gap[j], floors[_u(rows[k, i])]), rates[k, i]
