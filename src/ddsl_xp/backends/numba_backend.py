"""NumPy with its look-ups compiled by Numba."""

from __future__ import annotations

import math

import numpy as np

from ddsl_xp.backends import numba_kernels as kernels
from ddsl_xp.backends.base import Array, Shape, joint_shape
from ddsl_xp.backends.numpy_backend import NumpyBackend
from ddsl_xp.backends.sorted_rows import SortedRows, Spline

_NONE = np.empty(0, np.int64)


def _plain(x: Array, shape: Shape) -> np.ndarray:
    """A writable C-ordered array of this shape, so that each kernel has one signature."""
    if x.shape == shape and x.flags.c_contiguous and x.flags.writeable:
        return x
    spread = np.empty(shape, x.dtype)
    spread[...] = x
    return spread


def _lines(row: Array, x: Array) -> tuple[Shape, np.ndarray, np.ndarray]:
    shape = joint_shape(row, x)
    lines, width = math.prod(shape[:-1]), shape[-1] if shape else 1
    columns = width if row.ndim and row.shape[-1] != 1 else 1
    return shape, _plain(row, (*shape[:-1], columns)).reshape(lines, columns), _plain(x, shape).reshape(lines, width)


class NumbaBackend(NumpyBackend):
    def locate(self, rows: SortedRows, row: Array, x: Array) -> Array:
        shape, row, x = _lines(row, x)
        return kernels.locate(_plain(rows.points, rows.points.shape), rows.first, rows.last, row, x).reshape(shape)

    def spline(self, spline: Spline, row: Array, x: Array) -> tuple[Array, Array, Array, Array]:
        shape, row, x = _lines(row, x)
        starts, segments = spline.starts, _NONE if spline.segments is None else spline.segments
        rows, nodes = (starts.points, starts.first, starts.last), (spline.knots, spline.values, spline.slopes)
        value, marked, left, at = kernels.spline(rows, segments, spline.lowest, nodes, spline.marks, row, x)
        return value.reshape(shape), marked, left, at

    def cubic(self, knots: Array, values: Array, slopes: Array, left: Array, x: Array) -> Array:
        shape = joint_shape(left, x)
        return kernels.cubic(knots, values, slopes, _plain(left, shape).ravel(), _plain(x, shape).ravel()).reshape(
            shape
        )

    def linear(self, knots: Array, values: Array, left: Array, x: Array) -> Array:
        shape, knots, values = joint_shape(left, x), _plain(knots, knots.shape), _plain(values, values.shape)
        return kernels.linear(knots, values, _plain(left, shape).ravel(), _plain(x, shape).ravel()).reshape(shape)

    def best(self, x: Array) -> tuple[Array, Array]:
        top, place = kernels.best(_plain(x, x.shape).reshape(x.shape[0], math.prod(x.shape[1:])))
        return top.reshape(x.shape[1:]), place.reshape(x.shape[1:])

    def out_of_order(self, x: Array) -> Array:
        return kernels.out_of_order(_plain(x, x.shape))
