"""Cells of functions of one variable, known by the value and the slope at each end."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ddsl_xp.backends import Backend, FloatArray, IndexArray


class Sample(NamedTuple):
    """Arrays of one shape. An infeasible point has the value -inf and the slope 0."""

    x: FloatArray
    value: FloatArray
    slope: FloatArray

    def taken(self, backend: Backend, flat: IndexArray) -> Sample:
        return Sample(*(backend.gather(backend.flat(each), flat) for each in self))


def sample(backend: Backend, x: FloatArray, value: FloatArray, slope: FloatArray) -> Sample:
    """With NaN counted as infeasible, and as no slope."""
    if backend.sparing and backend.all_finite(value) and backend.all_finite(slope) and value.shape == slope.shape:
        return Sample(backend.expand(x, slope.shape), value, slope)
    xp, feasible = backend.xp, value > -math.inf
    slope = xp.where(feasible & ~xp.isnan(slope), slope, 0.0)
    return Sample(backend.expand(x, slope.shape), xp.where(feasible, value, -math.inf), slope)


class Cells(NamedTuple):
    left: Sample
    right: Sample

    @staticmethod
    def between(points: Sample) -> Cells:
        """The cells between neighbours along the first axis."""
        return Cells(Sample(*(each[:-1, ...] for each in points)), Sample(*(each[1:, ...] for each in points)))

    def taken(self, backend: Backend, flat: IndexArray) -> Cells:
        return Cells(self.left.taken(backend, flat), self.right.taken(backend, flat))

    def replaced(self, backend: Backend, places: IndexArray, others: Cells) -> Cells:
        """The 1-D cells with `others` at `places`. It may overwrite these."""

        def put(own: Sample, new: Sample) -> Sample:
            return Sample(*(backend.put(a, places, b) for a, b in zip(own, new, strict=True)))

        return Cells(put(self.left, others.left), put(self.right, others.right))

    def divided(self, backend: Backend, function: Callable[[FloatArray], Sample], parts: int) -> Cells:
        """Each of the 1-D cells cut evenly, with the parts on a new leading axis."""
        shares = (backend.as_real(backend.arange(parts - 1))[:, None] + 1) / parts
        inner = function(self.left.x + (self.right.x - self.left.x) * shares)
        columns = zip(self.left, inner, self.right, strict=True)
        return Cells.between(Sample(*(backend.xp.concat([a[None, :], x, b[None, :]]) for a, x, b in columns)))

    def higher_end(self, backend: Backend) -> FloatArray:
        return backend.xp.where(self.left.value >= self.right.value, self.left.x, self.right.x)
