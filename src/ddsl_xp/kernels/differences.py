"""The slope of a function that may jump."""

from __future__ import annotations

from ddsl_xp.backends import Backend, BoolArray, FloatArray


def limited_slope(backend: Backend, changes: FloatArray, steps: FloatArray, known: BoolArray) -> FloatArray:
    """From the changes over a step down and a step up, on a leading axis, of which those that are `known` count.

    The limiter of van Albada gives the central difference where the function is smooth, and ignores a jump.
    """
    xp, known = backend.xp, known & (steps != 0)
    sides = xp.where(known, changes, 0.0) / steps
    left, right = sides[0, ...], sides[1, ...]
    size = left * left + right * right
    limited = left * right * (left + right) / xp.where(size > 0, size, 1.0)
    return xp.where(known[0, ...] & known[1, ...], limited, left + right)
