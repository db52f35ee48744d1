"""The value on one segment of a spline, for Numba's loops.

`table` holds the segments' knots, values, slopes, ordinates and floors; their curves' places, offsets and scales; and
the code and the inputs of the curves' program. `scratch` has a row for each of its registers, and `BATCH` columns.
"""

from __future__ import annotations

import inspect
import sys
import zlib
from typing import Any

import numba
import numpy as np

from ddsl_xp.backends import numba_kernels, numba_powers, programs
from ddsl_xp.backends.numba_kernels import INNER, OPTIONS, Floats, Indices
from ddsl_xp.backends.programs import (
    ABS,
    ADD,
    DEFINED,
    DIVIDE,
    EXP,
    IF_ZERO,
    LARGER,
    LOG,
    MULTIPLY,
    POSITIVE,
    POWER,
    SUBTRACT,
    WEIGHTED,
)

BATCH = 32
"""The points on curved segments that are valued together."""
whole = np.int64
"""Numba compiles a function again for each literal number that it is called with, unless that is cast."""

# These loops allocate nothing. Counting references to their many arrays would take longer than their work does.
_BARE: dict[str, Any] = {"_nrt": False, "fastmath": {"contract"}}
_SHARED = sys.modules[__name__], programs, numba_kernels, numba_powers
_STATE = zlib.crc32("".join(map(inspect.getsource, _SHARED)).encode())
inlined: Any = numba.njit(**_BARE, **INNER, error_model="numpy", forceinline=True)


def bare(function: Any) -> Any:
    """Numba's cache notices a change in a function's own file alone, so its name tells the state of the shared ones."""
    function.__qualname__ += f"_{_STATE:x}"
    return numba.njit(**OPTIONS, **_BARE)(function)


@inlined
def _operate(operation: int, a: float, b: float, c: float) -> float:
    result = a
    if operation == SUBTRACT:
        result = a - b
    elif operation == DIVIDE:
        result = a / b
    elif operation == WEIGHTED:
        result = b if a != 0 or np.isfinite(b) else 0.0
    elif operation == LOG:
        result = np.log(a)
    elif operation == EXP:
        result = np.exp(a)
    elif operation == ABS:
        result = np.abs(a)
    elif operation == LARGER:
        result = b if a < b else a
    elif operation == IF_ZERO:
        result = b if a == 0 else c
    elif operation == DEFINED:
        result = a if np.isfinite(a) else 0.0
    else:
        result = 1.0 if a > 0 or (a == 0 and operation != POSITIVE) else 0.0
    return result


@inlined
def _powers(scratch: Floats, result: int, base: int, exponent: int, count: int) -> None:
    """Several powers with one exponent are vectorised."""
    first, alike = scratch[exponent, 0], scratch.itemsize == 8 and count > 3
    for j in range(count):
        alike &= scratch[exponent, j] == first
    if alike and first != -1 and 0 < abs(first) < 64:
        numba_powers.power(
            scratch[base, :count].view(np.float64), np.float64(first), scratch[result, :count].view(np.float64)
        )
        return
    for j in range(count):
        x, power = scratch[base, j], scratch[exponent, j]
        scratch[result, j] = 1 / x if power == -1 else x**power


@numba.njit(**_BARE, **INNER, error_model="numpy")
def interpret(code: Indices, scratch: Floats, count: int) -> None:
    """Runs the lines of `programs.as_code` on the first `count` columns of registers."""
    for i in range(1, len(code)):
        operation, result, a, b, c = code[i, 0], code[i, 1], code[i, 2], code[i, 3], code[i, 4]
        if operation == POWER:
            _powers(scratch, result, a, b, count)
        elif operation == MULTIPLY:
            for j in range(count):
                scratch[result, j] = scratch[a, j] * scratch[b, j]
        elif operation == ADD:
            for j in range(count):
                scratch[result, j] = scratch[a, j] + scratch[b, j]
        else:
            for j in range(count):
                scratch[result, j] = _operate(operation, scratch[a, j], scratch[b, j], scratch[c, j])


@inlined
def cubic(knots: Floats, values: Floats, slopes: Floats, k: int, after: int, x: float) -> float:
    width, along = knots[after] - knots[k], x - knots[k]
    inverse = 1 / (width + (width == 0))
    share, secant = along * inverse, (values[after] - values[k]) * inverse
    excess = secant - slopes[k]
    bend = (1 - share) * (excess - (slopes[after] - secant)) + excess
    return values[k] + along * (slopes[k] + share * bend)


@inlined
def line(knots: Floats, ordinates: Floats, k: int, after: int, x: float) -> float:
    width = knots[after] - knots[k]
    return ordinates[k] + (x - knots[k]) * (1 / (width + (width == 0))) * (ordinates[after] - ordinates[k])


@inlined
def load(table: tuple, scratch: Floats, column: int, row: int, gap: float) -> None:
    """Readies a column of registers for one point on a curved segment."""
    floors, code, inputs = table[4], table[8], table[9]
    for i in range(code[0, 2]):
        scratch[i, column] = inputs[row, i]
    scratch[code[0, 0], column] = gap if gap >= floors[row] else floors[row]


@inlined
def on_curve(table: tuple, scratch: Floats, column: int, segment: int) -> float:
    """The value at that point, once the registers have been interpreted."""
    places, offsets, scales, code = table[5], table[6], table[7], table[8]
    return offsets[places[segment]] + scales[places[segment]] * scratch[code[0, 1], column]
