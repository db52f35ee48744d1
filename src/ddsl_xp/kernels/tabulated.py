"""Smooth functions tabulated at even steps, so that a look-up needs no search."""

from __future__ import annotations

import math

from ddsl_xp.backends import Backend, EvenCubics, FloatArray, IndexArray


class Tabulated:
    """Rows of `values` at `start`, `start + step`, and so on, joined by cubics through four nodes each.

    `start` and `step` have an entry for each row. A look-up is NaN in the first and last cells, and beyond them.
    """

    def __init__(self, backend: Backend, start: FloatArray, step: FloatArray, values: FloatArray) -> None:
        xp, (rows, size), self._backend = backend.xp, values.shape, backend
        before, left, right, after = values[:, :-3], values[:, 1:-2], values[:, 2:-1], values[:, 3:]
        square = (before + right) / 2 - left
        cube = (after - before) / 6 + (left - right) / 2
        edge = backend.full((rows, 1), math.nan)
        columns = left, right - left - square - cube, square, cube
        coefficients = xp.stack([backend.flat(xp.concat([edge, x, edge, edge], axis=1)) for x in columns])
        self._table = EvenCubics(xp.asarray(start, copy=True), 1 / step, size, coefficients)

    def __call__(self, row: IndexArray, x: FloatArray) -> FloatArray:
        return self._backend.even_cubic(self._table, row, x)
