"""NumPy with its look-ups compiled by Numba."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable
from functools import cache, reduce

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

FEWEST_FUSED, LONG = 20_000, 200_000
"""The elements above which an elementwise function is compiled, and those above which a loop is worth threads."""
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
def _ufunc(function: Callable[..., Array], *dtypes: np.dtype) -> tuple[Callable[..., Array], np.dtype]:
    """With its result's type. It is compiled before it is shared, since Numba warns if two threads do that at once."""
    ufunc = numba.vectorize(cache=kernels.OPTIONS["cache"])(rebound(function, {"xp": numba_scalars}))
    return ufunc, ufunc(*(np.empty(0, dtype) for dtype in dtypes)).dtype


class NumbaBackend(NumpyBackend):
    has_loops = True

    @override
    def apply(self, function: Callable[..., Array], *arrays: Native) -> Array:
        # Each function takes a process a tenth of a second to load, and Numba would raise float32 to float64.
        if np.size(arrays[0]) < FEWEST_FUSED or self.dtype != np.float64:
            return super().apply(function, *arrays)
        shape = joint_shape(*(x for x in arrays if hasattr(x, "shape")))
        # The loop is vectorised only if every argument runs along the last axis.
        arrays = tuple(x if np.ndim(x) else np.full(shape[-1], x) for x in arrays)
        ufunc, dtype = _ufunc(function, *(x.dtype for x in arrays))
        if len(shares := self._shares(shape[0], LONG // math.prod(shape[1:]))) == 1:
            return ufunc(*arrays)
        arrays = tuple(np.broadcast_to(x, shape) for x in arrays)
        result = np.empty(shape, dtype)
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

    def _shares(self, count: int, fewest: int) -> list[slice]:
        """Some items for each thread, or all for one if they are `fewest` or fewer."""
        threads = self.workers if count > fewest else 1
        return [slice(count * i // threads, count * (i + 1) // threads) for i in range(threads)]

    def _table(self, segments: Segments) -> tuple[tuple, np.ndarray]:
        """The arrays that the loops read, and their scratch space, which is empty if the curves have no program."""
        program = segments.curves.program
        code, inputs = program[2:] if program else (np.empty((0, 5), np.int64), np.empty((0, 0), self.dtype))
        scratch = np.empty((program.function.registers if program else 0, numba_segments.BATCH), self.dtype)
        return (*segments.arrays, code, inputs), scratch

    def _look_up(
        self, spline: Spline, row: IndexArray, x: FloatArray, value: bool, gap: bool, place: bool
    ) -> tuple[FloatArray, Place]:
        """What is not asked for is left empty."""
        (shape, row_lines, x_lines), (table, scratch) = _lines(row, x), self._table(spline.segments)
        unfinished = value and not scratch.size
        values, gaps, segments = (
            np.empty(x_lines.shape if wanted else (0, 0), kind)
            for wanted, kind in ((value, self.dtype), (gap or unfinished, self.dtype), (place or unfinished, np.int64))
        )
        places = np.empty((2, *segments.shape), self.dtype)
        results = values, gaps, segments, places
        numba_splines.look_up(_search(spline), table, scratch, row_lines, x_lines, results, _waiting())
        found: list[Array] = [
            y.reshape(shape) if y.shape == x_lines.shape else y for y in (values, segments, *places, gaps)
        ]
        located = Place(*found[1:])
        return self.finished(spline.segments, found[0], located, x) if unfinished else found[0], located

    @override
    def spline_value(self, spline: Spline, row: IndexArray, x: FloatArray) -> FloatArray:
        return self._look_up(spline, row, x, value=True, gap=False, place=False)[0]

    @override
    def spline_value_and_gap(self, spline: Spline, row: IndexArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        value, place = self._look_up(spline, row, x, value=True, gap=True, place=False)
        return value, place.gap

    @override
    def spline_value_and_place(self, spline: Spline, row: IndexArray, x: FloatArray) -> tuple[FloatArray, Place]:
        return self._look_up(spline, row, x, value=True, gap=True, place=True)

    @override
    def spline_place(self, spline: Spline, row: IndexArray, x: FloatArray) -> Place:
        return self._look_up(spline, row, x, value=False, gap=True, place=True)[1]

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

        self.map(merge, self._shares(rows, LONG // segments.width))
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
        parts = [[x[part] for x in entries] for part in self._shares(rows.shape[0], LONG)]

        def product(x: FloatArray) -> FloatArray:
            x = np.ascontiguousarray(x)
            if len(parts) == 1:
                return kernels.sparse_product(*entries, x, shape[0])
            return reduce(operator.iadd, self.map(lambda own: kernels.sparse_product(*own, x, shape[0]), parts))

        return product

    @override
    def gathered_sums(self, columns: IndexArray, weights: FloatArray) -> Callable[[FloatArray], FloatArray]:
        entries, size = [_plain(x, x.shape) for x in (columns, weights)], columns.shape[1]
        parts = self._shares(size, LONG // columns.shape[0])

        def product(x: FloatArray) -> FloatArray:
            x, result = np.ascontiguousarray(x), np.empty(size, self.dtype)
            if len(parts) == 1:
                kernels.gathered_sums(*entries, x, 0, size, result)
            else:
                self.map(lambda part: kernels.gathered_sums(*entries, x, part.start, part.stop, result), parts)
            return result

        return product

    @override
    def gauss_seidel(
        self, rows: IndexArray, columns: IndexArray, weights: FloatArray, size: int
    ) -> Callable[[FloatArray], FloatArray]:
        """Stretches of the unknowns that no entry joins, as Markov states often are, go to separate threads."""
        entries, ends = [_plain(x, x.shape) for x in (rows, columns, weights)], [0, size]
        if len(shares := self._shares(size, LONG // 2)) > 1:
            free = kernels.free_cuts(*entries, size)
            ends = sorted({0, size, *(int(free[np.abs(free - part.stop).argmin()]) for part in shares)})
        parts = [slice(*pair) for pair in itertools.pairwise(ends)]
        factors = self.map(lambda part: (part, kernels.triangles(*entries, part.start, part.stop, LEAST_PIVOT)), parts)

        def sweep(b: FloatArray) -> FloatArray:
            b, x = _plain(b, b.shape), np.empty(size, self.dtype)
            if len(factors) == 1:
                kernels.sweeps(*factors[0][1], b, x)
            else:
                self.map(lambda own: kernels.sweeps(*own[1], b[own[0]], x[own[0]]), factors)
            return x

        return sweep
