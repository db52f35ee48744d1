"""NumPy with its look-ups compiled by Numba."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numba
import numpy as np
from typing_extensions import override

from ddsl_xp.backends import numba_envelope, numba_powers, numba_ranking, numba_scalars, numba_segments, numba_splines
from ddsl_xp.backends import numba_kernels as kernels
from ddsl_xp.backends.arrays import Array, BoolArray, FloatArray, IndexArray, Native, Shape
from ddsl_xp.backends.base import joint_shape
from ddsl_xp.backends.elementwise import rebound
from ddsl_xp.backends.numpy_backend import NumpyBackend
from ddsl_xp.backends.sorted_rows import EvenCubics, Place, RationalCells, Rivals, Segments, SortedRows, Spline, Winners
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


def _waiting() -> np.ndarray:
    return np.empty((3, numba_segments.BATCH), np.int64)


def _search(spline: Spline) -> tuple:
    starts = spline.starts
    return starts.points, starts.first, starts.last, _NONE if spline.pieces is None else spline.pieces, spline.lowest


@cache
def _ufunc(function: Callable[..., Array]) -> Callable[..., Array]:
    return numba.vectorize(cache=kernels.OPTIONS["cache"])(rebound(function, {"xp": numba_scalars}))


class NumbaBackend(NumpyBackend):
    has_loops = True

    @override
    def apply(self, function: Callable[..., Array], *arrays: Native) -> Array:
        shape = joint_shape(*(x for x in arrays if hasattr(x, "shape")))
        # Numba would take a Python number as a reason to work in float64.
        if self.dtype != np.float64:
            return super().apply(function, *arrays)
        if math.prod(shape) < 4096:
            return _ufunc(function)(*arrays)
        # The loop is vectorised only if every argument runs along the last axis.
        ufunc, arrays = _ufunc(function), tuple(x if np.ndim(x) else np.full(shape[-1], x) for x in arrays)
        if len(shares := self._shares(shape[0], math.prod(shape[1:]))) == 1:
            return ufunc(*arrays)
        arrays = tuple(np.broadcast_to(x, shape) for x in arrays)
        result = np.empty(shape, ufunc(*(x[:0] for x in arrays)).dtype)
        self.map(lambda rows: ufunc(*(x[rows] for x in arrays), out=result[rows]), shares)
        return result

    @override
    def even_cubic(self, table: EvenCubics, row: IndexArray, x: FloatArray) -> FloatArray:
        shape, row_lines, x_lines = _lines(row, x)
        return kernels.even_cubic(*table, row_lines, x_lines).reshape(shape)

    @override
    def general_power(self, base: Native, exponent: Native) -> FloatArray:
        if exponent.ndim or base.size < 64 or base.dtype != np.float64 or not 0 < abs(exponent) < 64:
            return base**exponent
        result = np.empty(base.shape)
        numba_powers.power(_plain(base, base.shape).reshape(-1), float(exponent), result.reshape(-1))
        return result

    @override
    def locate(self, rows: SortedRows, row: IndexArray, x: FloatArray) -> IndexArray:
        shape, row_lines, x_lines = _lines(row, x)
        points = _plain(rows.points, rows.points.shape)
        return kernels.locate(points, rows.first, rows.last, row_lines, x_lines).reshape(shape)

    def _shares(self, rows: int, width: int) -> list[slice]:
        """The rows of a table for each thread, if it is large enough for several."""
        count = self.workers if rows * width > self.block_size // 4 else 1
        return [slice(rows * i // count, rows * (i + 1) // count) for i in range(count)]

    def _table(self, segments: Segments) -> tuple[tuple, np.ndarray]:
        """The arrays that the loops read, and their scratch space, which is empty if the curves have no program."""
        program = segments.curves.program
        code, inputs = program[2:] if program else (np.empty((0, 5), np.int64), np.empty((0, 0), self.dtype))
        scratch = np.empty((program.function.registers if program else 0, numba_segments.BATCH), self.dtype)
        return (*segments.arrays, code, inputs), scratch

    def _look_up(
        self, spline: Spline, row: IndexArray, x: FloatArray, valued: bool, placed: bool
    ) -> tuple[FloatArray, Place]:
        """What is not asked for is left empty."""
        (shape, row_lines, x_lines), (table, scratch) = _lines(row, x), self._table(spline.segments)
        unfinished = valued and not scratch.size
        placed = placed or unfinished
        value = np.empty(x_lines.shape if valued else (0, 0), self.dtype)
        segment = np.empty(x_lines.shape if placed else (0, 0), np.int64)
        places = np.empty((3, *segment.shape), self.dtype)
        numba_splines.look_up(_search(spline), table, scratch, row_lines, x_lines, (value, segment, places), _waiting())
        place = Place(*(each.reshape(shape) if placed else each for each in (segment, *places)))
        found = value.reshape(shape) if valued else value
        return self.finished(spline.segments, found, place, x) if unfinished else found, place

    @override
    def spline_value(self, spline: Spline, row: IndexArray, x: FloatArray) -> FloatArray:
        return self._look_up(spline, row, x, True, False)[0]

    @override
    def spline_value_and_place(self, spline: Spline, row: IndexArray, x: FloatArray) -> tuple[FloatArray, Place]:
        return self._look_up(spline, row, x, True, True)

    @override
    def spline_place(self, spline: Spline, row: IndexArray, x: FloatArray) -> Place:
        return self._look_up(spline, row, x, False, True)[1]

    @override
    def best_on_spline(self, spline: Spline, rivals: Rivals, share: FloatArray, record: FloatArray | None) -> Winners:
        if spline.segments.curves.program is None:
            return super().best_on_spline(spline, rivals, share, record)
        (count, lines), points, arrays = rivals.row.shape, share.shape[1], tuple(_plain(x, x.shape) for x in rivals)
        found = tuple(np.empty((lines, points), kind) for kind in (self.dtype, np.int64, self.dtype, self.dtype))
        blocks = spline.lowest.shape[0], spline.starts.longest // numba_ranking.BLOCK + 1
        room = (
            np.empty(count, np.int64),
            np.empty(count, np.int64),
            np.full((*blocks, 2), np.nan, self.dtype),
            _waiting(),
        )
        table = _search(spline), *self._table(spline.segments)
        numba_ranking.best(
            *table,
            (*arrays, np.empty((0, 0), self.dtype) if record is None else record),
            _plain(share, share.shape),
            found,
            room,
            self.eps,
        )
        return Winners(*found)

    @override
    def merged(self, segments: Segments) -> tuple[SortedRows, IndexArray] | None:
        if segments.curves.program is None:
            return None
        rows, room = segments.floors.shape[0], segments.room
        starts, pieces = np.empty(rows * room, self.dtype), np.empty(rows * room, np.int64)
        last = np.empty(rows, np.int64)

        def merge(part: slice) -> None:
            numba_envelope.merge(
                *self._table(segments), part.start, part.stop, segments.width, starts, pieces, last, self.eps
            )

        self.map(merge, self._shares(rows, segments.width))
        return (SortedRows(starts, np.arange(rows) * room, last, room), pieces) if last.min() >= 0 else None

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
