"""The look-ups of `Backend` as compiled loops. None depends on a model, so each is compiled once and cached on disk.

`row` and `x` arrive as matrices of the same number of lines; `row` has one column if it is the same along a line.
"""

from __future__ import annotations

import sys
from typing import Any

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from ddsl_xp.errors import warn

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.int64]
Small = NDArray[np.uint32]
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


class _Notice(event.Listener):
    """Tells someone who is watching why a first solve is slow."""

    given = False

    def on_start(self, started: event.Event) -> None:
        is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if is_watched and not self.given and started.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.given = True
            print("ddsl-xp is compiling its loops, which takes up to a minute. Later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        return


event.register("numba:compile", _Notice())
OPTIONS = {"cache": _can_cache(), "nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
compiled: Any = numba.njit(**OPTIONS)
fused: Any = numba.njit(**OPTIONS, fastmath={"contract"})
"""With a product and a sum in one rounding."""
INNER: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
"""For a function that only other loops call. Its wrappers would take longer to compile than it does."""
inlined: Any = numba.njit(**INNER, forceinline=True, error_model="numpy", fastmath={"contract"})
_u = np.uint64
"""An unsigned index spares the test for a negative one."""


@inlined
def find(points: Floats, first: int, last: int, guess: int, x: float) -> int:
    """The last point at or below `x`. Rising queries find it within a few steps of the one before."""
    if first <= guess <= last:
        if points[_u(guess)] <= x:
            if guess + 4 <= last and points[_u(guess + 4)] > x:
                k = _u(guess)
                return guess + (points[k + _u(1)] <= x) + (points[k + _u(2)] <= x) + (points[k + _u(3)] <= x)
            first, step = guess, 16
            while first + step < last and points[_u(first + step)] <= x:
                first, step = first + step, 2 * step
            last = min(last, first + step)
        else:
            last = max(guess - 1, first)
    while first < last:
        middle = (first + last + 1) >> 1
        if points[_u(middle)] <= x:
            first = middle
        else:
            last = middle - 1
    return first


@compiled
def locate(points: Floats, first: Indices, last: Indices, row: Indices, x: Floats) -> Indices:
    found, guess, stride = np.empty(x.shape, np.int64), -1, _u(row.shape[1] > 1)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            r = _u(row[i, _u(j) * stride])
            guess = find(points, first[r], last[r], guess, x[i, j])
            found[i, j] = guess
    return found


@compiled
def linear(knots: Floats, values: Floats, left: Indices, x: Floats) -> Floats:
    result = np.empty(x.size, x.dtype)
    for i in range(x.size):
        k, after = _u(left[i]), _u(left[i] + 1)
        width = knots[after] - knots[k]
        result[i] = values[k] + (x[i] - knots[k]) / (1 if width == 0 else width) * (values[after] - values[k])
    return result


@fused
def even_cubic(start: Floats, density: Floats, size: int, coefficients: Floats, row: Indices, x: Floats) -> Floats:
    result, stride = np.empty(x.shape, x.dtype), _u(row.shape[1] > 1)
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            r = _u(row[i, _u(j) * stride])
            place = (x[i, j] - start[r]) * density[r]
            place = (place if place < size - 1 else size - 1.0) if place > 0 else 0.0
            share, k = place - np.int64(place), r * _u(size) + _u(np.int64(place))
            square = coefficients[2, k] + share * coefficients[3, k]
            result[i, j] = coefficients[0, k] + share * (coefficients[1, k] + share * square)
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


@compiled
def sparse_product(rows: Indices, columns: Indices, weights: Floats, x: Floats, size: int) -> Floats:
    result = np.zeros(size, x.dtype)
    for k in range(rows.size):
        result[_u(rows[k])] += weights[k] * x[_u(columns[k])]
    return result


@compiled
def free_cuts(rows: Indices, columns: Indices, weights: Floats, size: int) -> Indices:
    """The places at which the matrix falls into two that no entry joins."""
    joins = np.zeros(size + 1, np.int32)
    for k in range(rows.size):
        joins[_u(min(rows[k], columns[k]) + 1)] += weights[k] != 0
        joins[_u(max(rows[k], columns[k]) + 1)] -= weights[k] != 0
    return np.nonzero(np.cumsum(joins) == 0)[0]


@compiled
def triangles(rows: Indices, columns: Indices, weights: Floats, begin: int, end: int, least: float) -> tuple:
    """The entries below the diagonal by rising row, then those above it by falling row, each over its pivot.

    They come in groups of one row, each with its row and its end. Only the rows from `begin` to `end` count, and
    they are numbered from 0.
    """
    size = end - begin
    pivots, starts = np.ones(size, weights.dtype), np.zeros(2 * size + 1, np.int64)
    for k in range(rows.size):
        row, column = rows[k] - begin, columns[k] - begin
        if not 0 <= row < size:
            continue
        if row == column:
            pivots[_u(row)] -= weights[k]
        elif weights[k] != 0:
            starts[_u(row + 1 if column < row else 2 * size - row)] += 1
    for i in range(size):
        pivots[i] = 1 / (least if abs(pivots[i]) < least else pivots[i])
    groups, count = np.empty((2 * size, 2), np.uint32), 0
    for i in range(2 * size):
        starts[i + 1] += starts[i]
        groups[count, 0], groups[count, 1] = i if i < size else 2 * size - 1 - i, starts[i + 1]
        count += starts[i + 1] > starts[i]
    places, scaled = np.empty(starts[-1], np.uint32), np.empty(starts[-1], weights.dtype)
    for k in range(rows.size):
        row, column = rows[k] - begin, columns[k] - begin
        if 0 <= row < size and row != column and weights[k] != 0:
            group = _u(row if column < row else 2 * size - 1 - row)
            at = _u(starts[group])
            places[at], scaled[at] = column, weights[k] * pivots[_u(row)]
            starts[group] += 1
    return groups[:count], places, scaled, pivots


@compiled
def sweeps(groups: Small, places: Small, scaled: Floats, inverse_pivots: Floats, b: Floats, x: Floats) -> None:
    for i in range(x.size):
        x[i] = b[i] * inverse_pivots[i]
    k = _u(0)
    for i in range(groups.shape[0]):
        row, end = groups[i, 0], _u(groups[i, 1])
        total = x[row]
        while k + _u(1) < end:
            total += scaled[k] * x[places[k]] + scaled[k + _u(1)] * x[places[k + _u(1)]]
            k += _u(2)
        if k < end:
            total += scaled[k] * x[places[k]]
        x[row], k = total, end


@compiled
def rational(cells: tuple, sharpness: Floats, node: Indices, share: Floats, width: Floats, margin: float) -> tuple:
    """`node` has a line for each set of cells, and `share` and `width` hold for every line."""
    start, rise, secant, befores, afters, mixes, slopes = cells
    value, slope = np.empty(node.shape, share.dtype), np.empty(node.shape, share.dtype)
    for i in range(node.shape[0]):
        for j in range(node.shape[1]):
            k, t = _u(node[i, j]), share[j]
            mix, before, after = mixes[k], befores[k], afters[k]
            early = (1 - mix) * (1 - t)
            early /= early + mix * t
            late, lift = 1 - early, before * early
            above_chord, off_secant = t * lift, lift * early - after * late * late
            if mix < 0:
                above_chord = t * (1 - t) * (before * (1 - t) + after * t)
                off_secant = before * (1 - t) * (1 - 3 * t) + after * t * (2 - 3 * t)
            elif sharpness.size and sharpness[k] != 0:
                from_left, from_right = before * t, after * (1 - t)
                above_chord += sharpness[k] * (max(from_left, from_right) - above_chord)
                off_secant += sharpness[k] * ((before if from_left >= from_right else -after) - off_secant)
            value[i, j], slope[i, j] = start[k] + t * rise[k] + above_chord * width[j], secant[k] + off_secant
            if before == 0 and (t <= margin or t >= 1 - margin) and slopes[k + _u(t > 0.5)] != 0:
                slope[i, j] = slopes[k + _u(t > 0.5)]
    return value, slope


@compiled
def gathered_sums(columns: Indices, weights: Floats, x: Floats, begin: int, end: int, result: Floats) -> None:
    count = columns.shape[0]
    for i in range(_u(begin), _u(end)):
        result[i] = weights[0, i] * x[_u(columns[0, i])] if count % 2 else 0
    for k in range(count % 2, count, 2):
        for i in range(_u(begin), _u(end)):
            result[i] += weights[k, i] * x[_u(columns[k, i])] + weights[k + 1, i] * x[_u(columns[k + 1, i])]
