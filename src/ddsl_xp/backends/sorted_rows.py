"""Rows of different lengths, each sorted, stored end to end, and splines over them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from ddsl_xp.backends.arrays import FloatArray, IndexArray


@dataclass(eq=False)
class SortedRows:
    points: FloatArray
    """All rows, one after another."""
    first: IndexArray
    """For each row, the position of its first point."""
    last: IndexArray
    """For each row, the highest position that a search may return."""
    longest: int
    """At least the length of the longest row."""
    keys: Any = None
    """What a backend has prepared to search these rows quickly."""


class Spline(NamedTuple):
    """Cubic Hermite segments on many rows, and which of them holds where."""

    starts: SortedRows
    """Where each piece begins."""
    segments: IndexArray | None
    """The first knot of each piece's segment. None if the pieces are the segments."""
    lowest: FloatArray
    """For each row, where the spline begins. It is -inf below."""
    knots: FloatArray
    values: FloatArray
    slopes: FloatArray
    marks: IndexArray
    """Not negative for the segments whose points the caller wants listed."""


class OnSpline(NamedTuple):
    """What a spline gives at some points."""

    value: FloatArray
    """It is -inf below a row's lowest point. On marked segments it is left for the caller to fill in."""
    marked: IndexArray
    """The flat positions of the points on those."""
    segment: IndexArray
    x: FloatArray
    """The points, raised to the lowest."""
    line: FloatArray
    """Other ordinates of the same knots, interpolated linearly."""


class RationalCells(NamedTuple):
    """The cells of a rational spline. Flat arrays have an entry for each node, for the cell that starts there."""

    start: FloatArray
    """The value at the left end; -inf in a cell that is infeasible."""
    rise: FloatArray
    secant: FloatArray
    before: FloatArray
    after: FloatArray
    """By how much the slope at the left end exceeds the secant, and the secant that at the right end."""
    mix: FloatArray
    """`before` over the sum of the two, or -1 in a cell that is a cubic."""
    slopes: FloatArray
    sharpness: FloatArray | None
    """From 0 to 1: how far each cell is taken to hold a convex kink, so that it follows the higher tangent."""
