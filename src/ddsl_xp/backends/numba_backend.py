"""NumPy with its look-ups compiled by Numba."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from typing_extensions import override

from ddsl_xp.backends import numba_kernels as kernels
from ddsl_xp.backends import numba_powers
from ddsl_xp.backends.arrays import BoolArray, FloatArray, IndexArray, Native, Shape
from ddsl_xp.backends.base import joint_shape
from ddsl_xp.backends.numpy_backend import NumpyBackend
from ddsl_xp.backends.sorted_rows import OnSpline, RationalCells, SortedRows, Spline
from ddsl_xp.backends.sweeps import LEAST_PIVOT

_NONE = np.empty(0, np.int64)


def _plain(x: Native, shape: Shape) -> np.ndarray:
    """A writable C-ordered array of this shape, so that each kernel has one signature."""
    if x.shape == shape and x.flags.c_contiguous and x.flags.writeable:
        return x
    spread = np.empty(shape, x.dtype)
    spread[...] = x
    return spread


def _lines(row: IndexArray, x: FloatArray) -> tuple[Shape, np.ndarray, np.ndarray]:
    shape = joint_shape(row, x)
    lines, width = math.prod(shape[:-1]), shape[-1] if shape else 1
    columns = width if row.ndim and row.shape[-1] != 1 else 1
    return shape, _plain(row, (*shape[:-1], columns)).reshape(lines, columns), _plain(x, shape).reshape(lines, width)


class NumbaBackend(NumpyBackend):
    @override
    def general_power(self, base: Native, exponent: Native) -> FloatArray:
        if exponent.ndim or base.size < 64 or base.dtype != np.float64 or not 0 < abs(exponent) < 64:
            return base**exponent
        return numba_powers.power(_plain(base, base.shape).reshape(-1), float(exponent)).reshape(base.shape)

    @override
    def locate(self, rows: SortedRows, row: IndexArray, x: FloatArray) -> IndexArray:
        shape, row_lines, x_lines = _lines(row, x)
        points = _plain(rows.points, rows.points.shape)
        return kernels.locate(points, rows.first, rows.last, row_lines, x_lines).reshape(shape)

    @override
    def spline(self, spline: Spline, ordinates: FloatArray, row: IndexArray, x: FloatArray, every: bool) -> OnSpline:
        shape, row_lines, x_lines = _lines(row, x)
        starts, segments = spline.starts, _NONE if spline.segments is None else spline.segments
        rows, nodes = (
            (starts.points, starts.first, starts.last),
            (spline.knots, spline.values, spline.slopes, ordinates),
        )
        value, marked, *others = kernels.spline(
            rows, segments, spline.lowest, nodes, spline.marks, row_lines, x_lines, every
        )
        return OnSpline(value.reshape(shape), marked, *(each.reshape(shape) if every else each for each in others))

    @override
    def cubic(
        self, knots: FloatArray, values: FloatArray, slopes: FloatArray, left: IndexArray, x: FloatArray
    ) -> FloatArray:
        shape = joint_shape(left, x)
        return kernels.cubic(knots, values, slopes, _plain(left, shape).ravel(), _plain(x, shape).ravel()).reshape(
            shape
        )

    @override
    def linear(self, knots: FloatArray, values: FloatArray, left: IndexArray, x: FloatArray) -> FloatArray:
        shape, knots, values = joint_shape(left, x), _plain(knots, knots.shape), _plain(values, values.shape)
        return kernels.linear(knots, values, _plain(left, shape).ravel(), _plain(x, shape).ravel()).reshape(shape)

    @override
    def rational(
        self, cells: RationalCells, node: IndexArray, share: FloatArray, width: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        shape, own = joint_shape(node, share, width), joint_shape(share, width)
        line = shape[next((i - len(own) for i, size in enumerate(own) if size != 1), len(shape)) :]
        share, width = (_plain(x, (1,) * (len(own) - len(line)) + line).reshape(-1) for x in (share, width))
        nodes = _plain(node, shape).reshape(math.prod(shape[: len(shape) - len(line)]), math.prod(line))
        sharpness = share[:0] if cells.sharpness is None else cells.sharpness
        value, slope = kernels.rational(tuple(cells[:-1]), sharpness, nodes, share, width, self.margin)
        return value.reshape(shape), slope.reshape(shape)

    @override
    def best(self, x: FloatArray) -> tuple[FloatArray, IndexArray]:
        top, place = kernels.best(_plain(x, x.shape).reshape(x.shape[0], math.prod(x.shape[1:])))
        return top.reshape(x.shape[1:]), place.reshape(x.shape[1:])

    @override
    def out_of_order(self, x: FloatArray) -> BoolArray:
        return kernels.out_of_order(_plain(x, x.shape))

    @override
    def sparse_product(
        self, rows: IndexArray, columns: IndexArray, weights: FloatArray, shape: Shape
    ) -> Callable[[FloatArray], FloatArray]:
        entries = [_plain(x, x.shape) for x in (rows, columns, weights)]
        return lambda x: kernels.sparse_product(*entries, np.ascontiguousarray(x), shape[0])

    @override
    def gathered_sums(self, columns: IndexArray, weights: FloatArray) -> Callable[[FloatArray], FloatArray]:
        entries = [_plain(x, x.shape) for x in (columns, weights)]
        return lambda x: kernels.gathered_sums(*entries, np.ascontiguousarray(x))

    @override
    def gauss_seidel(
        self, rows: IndexArray, columns: IndexArray, weights: FloatArray, size: int
    ) -> Callable[[FloatArray], FloatArray]:
        triangles = kernels.triangles(*(_plain(x, x.shape) for x in (rows, columns, weights)), size, LEAST_PIVOT)
        return lambda b: kernels.sweeps(*triangles, _plain(b, b.shape))
