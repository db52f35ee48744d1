"""The look-ups of `Backend` as compiled loops. None depends on a model, so each is compiled once and cached on disk.

`row` and `x` arrive as matrices of the same number of lines; `row` has one column if it is the same along a line.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from ddsl_xp.errors import warn

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


def _can_cache() -> bool:
    try:
        numba.njit(cache=True)(_can_cache)
    except (RuntimeError, OSError):
        warn(
            "Numba cannot write its cache, so the first solve of each process is slower; "
            "set NUMBA_CACHE_DIR to a folder that it can write to"
        )
        return False
    return True


compiled: Any = numba.njit(cache=_can_cache(), nogil=True, error_model="numpy")
inlined: Any = numba.njit(inline="always", error_model="numpy")
_u = np.uint64
"""An unsigned index spares the test for a negative one."""


@inlined
def _find(points: Floats, first: int, last: int, guess: int, x: float) -> int:
    """The last point at or below `x`. Rising queries find it within a step or two of the one before."""
    if first <= guess <= last:
        if points[_u(guess)] <= x:
            for _ in range(4):
                if guess == last or points[_u(guess + 1)] > x:
                    return guess
                guess += 1
            first = guess
        else:
            last = max(guess - 1, first)
    while first < last:
        middle = (first + last + 1) >> 1
        if points[_u(middle)] <= x:
            first = middle
        else:
            last = middle - 1
    return first


@inlined
def _cubic(knots: Floats, values: Floats, slopes: Floats, left: int, x: float) -> float:
    k, after = _u(left), _u(left + 1)
    width, along = knots[after] - knots[k], x - knots[k]
    inverse = 1.0 if width == 0 else 1.0 / width
    share, secant = along * inverse, (values[after] - values[k]) * inverse
    excess = secant - slopes[k]
    return values[k] + along * (slopes[k] + share * ((1 - share) * (excess - (slopes[after] - secant)) + excess))


@compiled
def locate(points: Floats, first: Indices, last: Indices, row: Indices, x: Floats) -> Indices:
    found, guess, stride = np.empty(x.shape, np.int64), -1, _u(row.shape[1] > 1)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            r = _u(row[i, _u(j) * stride])
            guess = _find(points, first[r], last[r], guess, x[i, j])
            found[i, j] = guess
    return found


@compiled
def spline(
    rows: tuple, segments: Indices, lowest: Floats, nodes: tuple, marks: Indices, row: Indices, x: Floats
) -> tuple:
    (points, first, last), (knots, values, slopes) = rows, nodes
    result, guess, count, stride = np.empty(x.shape, x.dtype), -1, 0, _u(row.shape[1] > 1)
    marked, marked_left, marked_x = np.empty(x.size, np.int64), np.empty(x.size, np.int64), np.empty(x.size, x.dtype)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            r, at = _u(row[i, _u(j) * stride]), x[i, j]
            if not at >= lowest[r]:
                result[i, j] = at - np.inf
                continue
            guess = _find(points, first[r], last[r], guess, at)
            left = segments[_u(guess)] if segments.size else guess
            if marks[_u(left)] >= 0:
                marked[count], marked_left[count], marked_x[count] = i * x.shape[1] + j, left, at
                count += 1
            else:
                result[i, j] = _cubic(knots, values, slopes, left, at)
    return result, marked[:count], marked_left[:count], marked_x[:count]


@compiled
def cubic(knots: Floats, values: Floats, slopes: Floats, left: Indices, x: Floats) -> Floats:
    result = np.empty(x.size, x.dtype)
    for i in range(x.size):
        result[i] = _cubic(knots, values, slopes, left[i], x[i])
    return result


@compiled
def linear(knots: Floats, values: Floats, left: Indices, x: Floats) -> Floats:
    result = np.empty(x.size, x.dtype)
    for i in range(x.size):
        k, after = _u(left[i]), _u(left[i] + 1)
        width = knots[after] - knots[k]
        result[i] = values[k] + (x[i] - knots[k]) / (1 if width == 0 else width) * (values[after] - values[k])
    return result


@compiled
def best(x: Floats) -> tuple[Floats, Indices]:
    top, place = x[0].copy(), np.zeros(x.shape[1], np.int64)
    for i in range(1, x.shape[0]):
        line = x[i]
        for j in range(x.shape[1]):
            better = (not line[j] <= top[j]) & (top[j] == top[j])
            place[j] = i if better else place[j]
            top[j] = line[j] if better else top[j]
    return top, place


@compiled
def out_of_order(x: Floats) -> Mask:
    result = np.empty(x.shape, np.bool_)
    for i in range(x.shape[0]):
        high, low = -np.inf, np.inf
        for j in range(x.shape[1]):
            result[i, j] = x[i, j] < high
            high = max(high, x[i, j])
        for j in range(x.shape[1] - 1, -1, -1):
            result[i, j] |= x[i, j] > low
            low = min(low, x[i, j])
    return result
