"""Rows of different lengths, each sorted, stored end to end, and splines over them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ddsl_xp.backends.arrays import FloatArray, IndexArray, Native
from ddsl_xp.backends.programs import RowProgram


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


class Curves(NamedTuple):
    """The segments on which the value is `offset + scale * function(row, gap)` instead of a cubic."""

    places: IndexArray
    """For each segment, its place in the next two arrays, or -1 if it is not curved."""
    offsets: FloatArray
    scales: FloatArray
    function: Callable[[IndexArray, FloatArray], FloatArray]
    program: RowProgram | None
    """The same function for a compiled loop, if it is a plain formula."""


class Segments(NamedTuple):
    """Cubic Hermite segments between adjacent knots, in flat rows. A segment goes by its first knot."""

    width: int
    """Knots in a row."""
    knots: FloatArray
    values: FloatArray
    slopes: FloatArray
    ordinates: FloatArray
    """These are joined by lines. A point's *gap* is its distance above that line, or its row's floor if more."""
    floors: FloatArray
    curves: Curves

    @property
    def arrays(self) -> tuple[Native, ...]:
        """In the order in which compiled loops take them."""
        curves = self.curves
        return (
            self.knots,
            self.values,
            self.slopes,
            self.ordinates,
            self.floors,
            curves.places,
            curves.offsets,
            curves.scales,
        )

    @property
    def room(self) -> int:
        """For the pieces of one row's envelope. Each crossing adds one, and most hide several."""
        return self.width + self.width // 8 + 8


class Spline(NamedTuple):
    """Segments, which may overlap, and which of them holds where."""

    segments: Segments
    starts: SortedRows
    """Where each piece begins."""
    pieces: IndexArray | None
    """The segment that each piece follows. None if the pieces are the segments."""
    lowest: FloatArray
    """For each row, where the spline begins. It is -inf below."""


class Place(NamedTuple):
    """Where some points lie on a spline."""

    segment: IndexArray
    x: FloatArray
    """The points, raised to the lowest."""
    line: FloatArray
    gap: FloatArray


class Rivals(NamedTuple):
    """Look-ups that compete at each point of some lines. Each array has shape (rivals, lines).

    At a `share` from `least` to `most`, a rival is worth `bonus + scale * spline(row, start + share * run)`.
    `scale` and `run` are positive.
    """

    row: IndexArray
    start: FloatArray
    run: FloatArray
    least: FloatArray
    most: FloatArray
    bonus: FloatArray
    scale: FloatArray
    rate: FloatArray
    """A number that is reported where the rival wins."""
    owner: IndexArray
    """Of shape (lines,): the row of shares that each line has."""


class Winners(NamedTuple):
    """The best rival at each point. Each array has shape (lines, points)."""

    value: FloatArray
    row: IndexArray
    gap: FloatArray
    rate: FloatArray


class EvenCubics(NamedTuple):
    """Rows of `size` equally wide cells, each with a cubic in the share of the way across it."""

    start: FloatArray
    density: FloatArray
    """For each row: where it begins, and its cells for each unit."""
    size: int
    coefficients: FloatArray
    """Of shape (4, rows * size). The powers rise from 0."""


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
