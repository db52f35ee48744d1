"""Powers in float64 by loops that the compiler vectorises, which the C library's `pow` prevents.

They are within about `1 + |exponent| / 2` units in the last place. Whatever is not a normal positive
number goes to the library.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ddsl_xp.backends.numba_kernels import Floats, fused, inlined

_LOG_SERIES = tuple(2 / math.log(2) / (2 * k + 1) for k in reversed(range(12)))
"""Of `log2(m) / s` in `s^2`, where `s = (m - 1) / (m + 1)`."""
_EXP_SERIES = tuple(math.log(2) ** k / math.factorial(k) for k in reversed(range(14)))
"""Of `2^r`, for `r` within a half of 0."""
_ROOT_HALF_BITS, _ONE_BITS = 0x3FE6A09E667F3BCD, 0x3FF0000000000000
_ROUNDER = 1.5 * 2.0**52
"""Adding it leaves the nearest whole number in the last bits."""
_TWO_52_BITS = 0x4330000000000000


@intrinsic
def _bits(_: Any, x: Any) -> Any:
    return types.uint64(types.float64), lambda _, builder, __, values: builder.bitcast(values[0], ir.IntType(64))


@intrinsic
def _number(_: Any, x: Any) -> Any:
    return types.float64(types.uint64), lambda _, builder, __, values: builder.bitcast(values[0], ir.DoubleType())


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Of an even number of coefficients. Its odd and even terms are summed side by side, which halves the wait."""
    square, odd, even = x * x, coefficients[0], coefficients[1]
    for k in range(2, len(coefficients), 2):
        odd, even = odd * square + coefficients[k], even * square + coefficients[k + 1]
    return odd * x + even


@fused
def power(x: Floats, exponent: float, result: Floats) -> None:
    u, unusual = np.uint64, 0
    # With the exponent cut in two, its product with a whole number is exact.
    high = float(np.float32(exponent))
    low = exponent - high
    for i in range(x.size):
        # x = 2^whole * mantissa, with the mantissa within a factor of the root of 2 from 1.
        biased = (_bits(x[i]) + u(_ONE_BITS - _ROOT_HALF_BITS)) >> u(52)
        mantissa = _number(_bits(x[i]) + u(_ONE_BITS) - (biased << u(52)))
        s = (mantissa - 1) / (mantissa + 1)
        result[i] = s * _polynomial(_LOG_SERIES, s * s)
    for i in range(x.size):
        biased = (_bits(x[i]) + u(_ONE_BITS - _ROOT_HALF_BITS)) >> u(52)
        whole = _number(biased | u(_TWO_52_BITS)) - (2.0**52 + 1023)
        rest = exponent * result[i] + low * whole
        shifted = high * whole + rest + _ROUNDER
        nearest = shifted - _ROUNDER
        value = _polynomial(_EXP_SERIES, (high * whole - nearest) + rest)
        usual = (x[i] > 1e-300) & (x[i] < 1e300) & (abs(nearest) < 1000)
        result[i] = _number(_bits(value) + (_bits(shifted) << u(52))) if usual else -1.0
        unusual += not usual
    for i in range(x.size if unusual else 0):
        if result[i] < 0:
            result[i] = x[i] ** exponent
