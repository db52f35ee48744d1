"""The slope of a function, from its changes to either side."""

from __future__ import annotations

from ddsl_xp.backends import Backend, BoolArray, FloatArray


def central_slope(backend: Backend, changes: FloatArray, steps: FloatArray, known: BoolArray) -> FloatArray:
    """From the changes over a step down and a step up, on a leading axis, of which those that are `known` count."""
    xp = backend.xp
    rises, runs = xp.where(known, changes, 0.0), xp.where(known, steps, 0.0)
    run = runs[1, ...] - runs[0, ...]
    return (rises[1, ...] - rises[0, ...]) / xp.where(run > 0, run, 1.0)


def limited_slope(backend: Backend, changes: FloatArray, steps: FloatArray, known: BoolArray) -> FloatArray:
    """The same for a function that may jump.

    The limiter of van Albada gives the central difference where the function is smooth, and ignores a jump.
    """
    xp, known = backend.xp, known & (steps != 0)
    sides = xp.where(known, changes, 0.0) / steps
    left, right = sides[0, ...], sides[1, ...]
    size = left * left + right * right
    limited = left * right * (left + right) / xp.where(size > 0, size, 1.0)
    return xp.where(known[0, ...] & known[1, ...], limited, left + right)
