"""Short CUDA kernels, each of which does in one launch what takes the portable form many.

Their text is put together from the fixed pieces here and from register numbers, and never from a model's words.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import cupy

from ddsl_xp.backends import programs
from ddsl_xp.backends.programs import Function, Step

_EXPRESSIONS = {
    programs.ADD: "{0} + {1}",
    programs.SUBTRACT: "{0} - {1}",
    programs.MULTIPLY: "{0} * {1}",
    programs.DIVIDE: "{0} / {1}",
    programs.POWER: "pow({0}, {1})",
    programs.LOG: "log({0})",
    programs.EXP: "exp({0})",
    programs.ABS: "fabs({0})",
    programs.LARGER: "{0} < {1} ? {1} : {0}",
    programs.IF_ZERO: "{0} == 0 ? {1} : {2}",
    programs.DEFINED: "isfinite({0}) ? {0} : T(0)",
    programs.WEIGHTED: "{0} != 0 || isfinite({1}) ? {1} : T(0)",
    programs.POSITIVE: "{0} > 0",
    programs.NON_NEGATIVE: "{0} >= 0",
    programs.ERF: "erf({0})",
    programs.SIN: "sin({0})",
    programs.COS: "cos({0})",
    programs.TANH: "tanh({0})",
    programs.SIGN: "{0} > 0 ? T(1) : {0} < 0 ? T(-1) : {0}",
    programs.FLOOR: "floor({0})",
    programs.CANCELS: "fabs({0}) <= 16 * T(sizeof(T) == 4 ? 1.1920928955078125e-7 : 2.220446049250313e-16) * {1}",
}
_SEARCH = """
    long long found = first[row], end = last[row];
    while (found < end) {
        long long middle = (found + end + 1) >> 1;
        if (points[middle] <= at) found = middle; else end = middle - 1;
    }
"""
_ROWS = "int64 row, T x, raw T points, raw int64 first, raw int64 last"
_TABLE = """raw T knots, raw T values, raw T slopes, raw T ordinates, raw T floors,
    raw int64 places, raw T offsets, raw T scales, raw T inputs"""
_HEIGHT = """
    auto height = [&](long long k, T at, T& line, T& gap) -> T {
        T width = knots[k + 1] - knots[k], along = at - knots[k];
        width = width == 0 ? T(1) : width;
        T share = along / width, secant = (values[k + 1] - values[k]) / width, excess = secant - slopes[k];
        line = ordinates[k] + share * (ordinates[k + 1] - ordinates[k]);
        gap = at - line >= floors[row] ? at - line : floors[row];
        if (places[k] >= 0) { CURVE }
        return values[k] + along * (slopes[k] + share * ((1 - share) * (excess - (slopes[k + 1] - secant)) + excess));
    };
"""
_LOOK_UP = f"""
    at = x >= lowest[row] ? x : lowest[row];
    {_SEARCH}
    segment = folded ? pieces[found] : found;
    value = height(segment, at, line, gap);
    if (!(x >= lowest[row])) value = x + log(T(0));
"""
# The steps and the names are those of `numba_envelope`, which explains them.
_MERGE = """
    auto lead = [&](long long one, long long other, T at) -> T {
        T line, gap, a = height(one, at, line, gap), b = height(other, at, line, gap);
        a = isnan(a) ? log(T(0)) : a, b = isnan(b) ? log(T(0)) : b;
        return a == b || (isfinite(a) && fabs(a - b) <= 4 * eps * fabs(a)) ? T(0) : a - b;
    };
    auto crossing = [&](long long one, long long other, T left, T right) -> T {
        T tolerance = 16 * eps * (fmin(fabs(left), fabs(right)) + fmin(right - left, fabs(left)));
        T ahead = lead(one, other, left), behind = lead(one, other, right), x = right;
        for (int count = 0, side = 0; behind != 0 && right - left > tolerance && count < 100; count++) {
            x = left + (right - left) * (ahead / (ahead - behind));
            if (count % 8 == 7 || !(x > left && x < right)) x = (left + right) / 2;
            T excess = lead(one, other, x);
            if (excess > 0) left = x, ahead = excess, behind /= side > 0 ? 2 : 1, side = 1;
            else right = x, behind = excess, ahead /= side < 0 ? 2 : 1, side = -1;
        }
        return x;
    };
    long long first = row * room, stop = first + room, end = first, rest = stop, fresh = row * width;
    auto extend = [&](T x, long long segment) {
        if (end > first && starts[end - 1] == x) end--;
        if (end == first || pieces[end - 1] != segment) starts[end] = x, pieces[end++] = segment;
    };
    T top = knots[fresh];
    for (extend(top, fresh); fresh < (row + 1) * width - 1 && end + 3 <= rest; fresh += end + 3 <= rest) {
        T x = knots[fresh], reach = knots[fresh + 1];
        if (x < reach && x < top) {
            while (end > first + 1 && starts[end - 1] > x)
                end--, rest--, starts[rest] = starts[end], pieces[rest] = pieces[end];
            long long old = pieces[end - 1];
            while (x < reach && x < top && end + 3 <= rest) {
                T until = rest < stop ? starts[rest] : top, right = fmin(until, reach), at_left = lead(fresh, old, x);
                long long later = lead(fresh, old, right) > 0 ? fresh : old;
                long long earlier = at_left == 0 ? later : at_left > 0 ? fresh : old;
                extend(x, earlier);
                if (earlier != later) extend(crossing(earlier, later, x, right), later);
                x = right;
                if (right == until && rest < stop) old = pieces[rest++];
            }
            if (x == reach && x < top) extend(x, old);
        }
        if (x < reach && x >= top) extend(x, fresh), top = reach;
    }
    for (; rest < stop; end++, rest++) starts[end] = starts[rest], pieces[end] = pieces[rest];
    last = fresh == (row + 1) * width - 1 ? end - 1 : -1;
"""

locate = cupy.ElementwiseKernel(_ROWS, "int64 place", f"T at = x; {_SEARCH} place = found;", "locate")
even_cubic = cupy.ElementwiseKernel(
    "int64 row, T x, raw T start, raw T density, int64 size, raw T coefficients",
    "T value",
    """
    T place = (x - start[row]) * density[row];
    place = place > 0 ? (place < size - 1 ? place : T(size - 1)) : T(0);
    long long cell = row * size + (long long) place, cells = coefficients.size() / 4;
    value = 0;
    for (int power = 3; power >= 0; power--)
        value = value * (place - floor(place)) + coefficients[power * cells + cell];
    """,
    "even_cubic",
)


def _statements(steps: Sequence[Step]) -> str:
    return "".join(
        f"T r{result} = {_EXPRESSIONS[operation].format(*(f'r{i}' for i in arguments))};\n"
        for operation, arguments, result in steps
    )


@cache
def formula(function: Function) -> Any:
    inputs, steps = function
    parameters = ", ".join(f"T r{i}" for i in range(inputs))
    return cupy.ElementwiseKernel(
        parameters, "T result", f"{_statements(steps)}result = r{steps[-1].result};", "formula"
    )


def _height(function: Function | None, argument: int) -> str:
    """With no `function`, curved segments are left as cubics."""
    if function is None:
        return _HEIGHT.replace("CURVE", "")
    sources = ["gap" if i == argument else f"inputs[row * {function.inputs} + {i}]" for i in range(function.inputs)]
    loads = "".join(f"T r{i} = {source};\n" for i, source in enumerate(sources))
    result = f"return offsets[places[k]] + scales[places[k]] * r{function.registers - 1};"
    return _HEIGHT.replace("CURVE", loads + _statements(function.steps) + result)


@cache
def look_up(function: Function | None, argument: int) -> Any:
    """The value and the place of points on a spline."""
    inputs = f"{_ROWS}, bool folded, raw int64 pieces, raw T lowest, {_TABLE}"
    outputs = "T value, int64 segment, T at, T line, T gap"
    return cupy.ElementwiseKernel(inputs, outputs, _height(function, argument) + _LOOK_UP, "look_up")


@cache
def merge(function: Function, argument: int) -> Any:
    """The upper envelope, with a thread for each row."""
    inputs, outputs = (
        f"int64 row, int64 width, int64 room, T eps, {_TABLE}",
        "raw T starts, raw int64 pieces, int64 last",
    )
    return cupy.ElementwiseKernel(inputs, outputs, _height(function, argument) + _MERGE, "merge")
