"""A namespace, a device and a precision, with portable forms of the operations that the Array API lacks."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, reduce
from typing import Any, Protocol, TypeVar

import numpy as np
from typing_extensions import override

from ddsl_xp.backends import programs
from ddsl_xp.backends.arrays import Array, BoolArray, FloatArray, IndexArray, SameArray, Shape, Shaped
from ddsl_xp.backends.elementwise import elementwise, rebound, xp
from ddsl_xp.backends.sorted_rows import EvenCubics, Place, RationalCells, Rivals, Segments, SortedRows, Spline, Winners
from ddsl_xp.backends.sweeps import symmetric_sweeps

Item = TypeVar("Item")
Result = TypeVar("Result")


@lru_cache(maxsize=4096)
def _broadcast_shapes(shapes: tuple[Shape, ...]) -> Shape:
    return np.broadcast_shapes(*shapes)


class _HasShape(Protocol):
    @property
    def shape(self) -> Shape: ...


def joint_shape(*arrays: _HasShape) -> Shape:
    """The shape to which the arrays broadcast."""
    return _broadcast_shapes(tuple([x.shape for x in arrays]))


_OPERATIONS: dict[int, Callable[..., Array]] = {
    programs.ADD: lambda backend, a, b: a + b,
    programs.SUBTRACT: lambda backend, a, b: a - b,
    programs.MULTIPLY: lambda backend, a, b: backend.multiply(a, b),
    programs.DIVIDE: lambda backend, a, b: backend.divide(a, b),
    programs.POWER: lambda backend, a, b: backend.power(a, b),
    programs.LOG: lambda backend, x: backend.log(x),
    programs.EXP: lambda backend, x: backend.xp.exp(x),
    programs.ABS: lambda backend, x: backend.xp.abs(x),
    programs.LARGER: lambda backend, a, b: backend.xp.where(a < b, b, a),
    programs.IF_ZERO: lambda backend, test, a, b: backend.xp.where(test == 0, a, b),
    programs.DEFINED: lambda backend, x: backend.finite_or_zero(x),
    programs.WEIGHTED: lambda backend, weight, x: backend.weighted(weight, x),
    programs.POSITIVE: lambda backend, x: backend.as_real(x > 0),
    programs.NON_NEGATIVE: lambda backend, x: backend.as_real(x >= 0),
    programs.ERF: lambda backend, x: backend.erf(x),
    programs.SIN: lambda backend, x: backend.xp.sin(x),
    programs.COS: lambda backend, x: backend.xp.cos(x),
    programs.TANH: lambda backend, x: backend.xp.tanh(x),
    programs.SIGN: lambda backend, x: backend.xp.sign(x),
    programs.FLOOR: lambda backend, x: backend.xp.floor(x),
    programs.CANCELS: lambda backend, x, size: backend.as_real(backend.xp.abs(x) <= 16 * backend.eps * size),
}


@elementwise
def _finite_or_zero(x: FloatArray) -> FloatArray:
    return xp.where(xp.isfinite(x), x, 0.0)


class Backend:
    """Every operation here uses the Array API alone. Subclasses replace some with native forms."""

    block_size = 2**27
    """How many elements a temporary array should hold at most."""
    workers = 1
    sparing = False
    """Whether it pays to spare elements at the cost of more operations, as it does on a CPU."""
    calibrates_on_host = False
    """Whether a model's numbers are worked out and checked by NumPy, which spares a device a wait for each."""
    has_loops = False
    """Whether it has compiled loops, which spread themselves over its threads, for tables and for `best_on_spline`."""

    def __init__(self, name: str, xp: Any, device: Any, dtype: Any) -> None:
        self.name, self.xp, self.device, self.dtype = name, xp, device, dtype
        # Freeing one large block teaches glibc to reuse smaller ones, rather than map and fault each anew.
        np.empty(31 * 2**20, np.uint8)
        self.eps = float(xp.finfo(dtype).eps)
        self.margin = self.eps**0.7
        """The relative distance from a threshold at which rounding no longer changes the side: 1e-11 in float64."""
        self.tiny = float(xp.finfo(dtype).smallest_normal)
        self._functions: dict[Callable, Callable] = {}
        self.precision = f"float{xp.finfo(dtype).bits}"

    @override
    def __repr__(self) -> str:
        return f"{self.name} ({self.device}, {self.precision})"

    # Making and moving arrays

    def asarray(self, x: Any) -> FloatArray:
        """Real numbers on this backend's device, in its precision, with any gradient kept."""
        return self.xp.asarray(x, dtype=self.dtype, device=self.device)

    def indices(self, x: Any) -> IndexArray:
        return self.xp.asarray(x, dtype=self.xp.int64, device=self.device)

    def arange(self, n: int) -> IndexArray:
        return self.xp.arange(n, dtype=self.xp.int64, device=self.device)

    def full(self, shape: Shape, value: float) -> FloatArray:
        return self.xp.full(shape, value, dtype=self.dtype, device=self.device)

    def as_real(self, x: Shaped) -> FloatArray:
        return self.xp.astype(x, self.dtype)

    def as_index(self, x: Shaped) -> IndexArray:
        return self.xp.astype(x, self.xp.int64)

    def constant(self, x: SameArray) -> SameArray:
        """The array, or for one with no axes the library's own scalar, which is quicker and prints plainly."""
        return x

    def to_host(self, x: Array) -> np.ndarray:
        return np.from_dlpack(x, device="cpu")

    def any(self, mask: BoolArray) -> bool:
        """Whether any element holds. This waits for the device."""
        return bool(self.xp.any(mask))

    def all_finite(self, *arrays: FloatArray) -> bool:
        """Of arrays that broadcast. This waits for the device once."""
        return not self.any(~reduce(self.xp.logical_and, map(self.xp.isfinite, arrays)))

    def expand(self, x: SameArray, shape: Shape) -> SameArray:
        return x if x.shape == shape else self.xp.broadcast_to(x, shape)

    def flat(self, x: SameArray, shape: Shape | None = None) -> SameArray:
        return self.xp.reshape(x if shape is None else self.expand(x, shape), (-1,))

    def reshape(self, x: SameArray, shape: Shape) -> SameArray:
        return self.xp.reshape(x, shape)

    def as_rows(self, arrays: Sequence[SameArray], shape: Shape) -> SameArray:
        """A matrix with a row for each array, which is broadcast to `shape` and flattened."""
        return self.xp.stack([self.flat(x, shape) for x in arrays])

    # Arithmetic. The first four pass no gradient through an infinite result.

    def multiply(self, a: FloatArray, b: FloatArray) -> FloatArray:
        return a * b

    def divide(self, a: FloatArray, b: FloatArray) -> FloatArray:
        return a / b

    def power(self, base: FloatArray, exponent: FloatArray) -> FloatArray:
        return base**exponent

    def log(self, x: FloatArray) -> FloatArray:
        return self.xp.log(x)

    def erf(self, x: FloatArray) -> FloatArray:
        """By the series of all-positive terms, which is accurate wherever erf differs from ±1."""
        x = self.clip(x, -6.0, 6.0)
        term = total = x
        for k in range(1, 130):
            term = term * (2 * x * x / (2 * k + 1))
            total = total + term
        return self.clip(total * self.xp.exp(-x * x) * (2 / math.sqrt(math.pi)), -1.0, 1.0)

    def clip(self, x: SameArray, low: Shaped | float, high: Shaped | float) -> SameArray:
        return self.xp.minimum(self.xp.maximum(x, low), high)

    def at_least(self, x: FloatArray, low: FloatArray | float) -> FloatArray:
        """`x`, or `low` where `x` is below it or NaN."""
        return self.xp.where(x >= low, x, low)

    def finite_or_zero(self, x: FloatArray) -> FloatArray:
        return _finite_or_zero(self, x)

    def weighted(self, weight: FloatArray, product: FloatArray) -> FloatArray:
        """A product, which is 0 where its factor `weight` is, even if the others are infinite or NaN."""
        if self.sparing and not self.any(weight == 0):
            return product
        return self.xp.where((weight == 0) & ~self.xp.isfinite(product), 0.0, product)

    def run(self, program: programs.Program, registers: list[Array]) -> list[Array]:
        """A program's results, from registers that hold its inputs. It overwrites the list."""
        for (operation, arguments, result), finished in zip(program.steps, program.finished, strict=True):
            registers[result] = _OPERATIONS[operation](self, *[registers[i] for i in arguments])
            for i in finished:
                registers[i] = None
        return [registers[i] for i in program.results]

    def apply(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """An `elementwise` function of arrays that broadcast, and of numbers."""
        if function not in self._functions:
            self._functions[function] = rebound(function, {"xp": self.xp})
        return self._functions[function](*arrays)

    def framed(self, first: FloatArray, inner: Sequence[FloatArray], last: FloatArray) -> FloatArray:
        """The flat rows of a matrix: a `first` column, the sum of one or two `inner` arrays, and a `last` column."""
        total = sum(inner[1:], inner[0])
        return self.flat(self.xp.concat([first, self.expand(total, (first.shape[0], total.shape[1])), last], axis=1))

    # Indexing

    def gather(self, source: SameArray, index: IndexArray) -> SameArray:
        """`source[index]` along the first axis, for indices of any shape."""
        taken = self.xp.take(source, self.flat(index), axis=0)
        return self.xp.reshape(taken, (*index.shape, *source.shape[1:]))

    def positions(self, mask: BoolArray) -> IndexArray:
        """Where the flattened mask holds, in rising order. This waits for the device."""
        return self.xp.nonzero(self.flat(mask))[0]

    def put(self, target: SameArray, index: IndexArray, values: SameArray) -> SameArray:
        """The 1-D `target` with `values` at the distinct positions `index`. It may overwrite `target`."""
        xp = self.xp
        if not index.shape[0]:
            return target
        order = xp.argsort(index)
        here = self.arange(target.shape[0])
        nearest = xp.take(order, xp.minimum(xp.searchsorted(xp.take(index, order), here), index.shape[0] - 1))
        return xp.where(xp.take(index, nearest) == here, xp.take(values, nearest), target)

    def insert(self, target: SameArray, before: IndexArray, values: SameArray) -> SameArray:
        """The 1-D `target` with `values` inserted before its sorted positions `before`."""
        added = before + self.arange(before.shape[0])
        here = self.arange(target.shape[0] + before.shape[0])
        source = self.xp.maximum(here - self.xp.searchsorted(added, here, side="right"), 0)
        return self.put(self.gather(target, source), added, values)

    def scatter_add(self, index: IndexArray, values: FloatArray, size: int) -> FloatArray:
        """The sum of the 1-D `values` at each of `size` positions."""
        return self._scatter(index, values, size, self.xp.add, 0.0)

    def scatter_max(self, index: IndexArray, values: FloatArray, size: int) -> FloatArray:
        """The greatest of the 1-D `values` at each of `size` positions, or -inf."""
        return self._scatter(index, values, size, self.xp.maximum, -math.inf)

    def _scatter(self, index: IndexArray, values: FloatArray, size: int, combine: Callable, empty: float) -> FloatArray:
        xp = self.xp
        order = xp.argsort(index)
        index, values = xp.take(index, order), xp.take(values, order)
        for shift in _doublings(index.shape[0]):
            joined = combine(values[shift:], values[:-shift])
            values = xp.concat([values[:shift], xp.where(index[shift:] == index[:-shift], joined, values[shift:])])
        ends = self.positions(index != xp.concat([index[1:], index[:1] * 0 - 1])) if index.shape[0] else index
        return self.put(self.full((size,), empty), xp.take(index, ends), xp.take(values, ends))

    # Scans and searches

    def weighted_sum(self, weights: FloatArray, x: FloatArray) -> FloatArray:
        """The sum of their product over the first axis. They have equally many axes."""
        return self.xp.sum(weights * x, axis=0)

    def running_max(self, x: FloatArray) -> FloatArray:
        """The maximum so far, along the last axis."""
        for shift in _doublings(x.shape[-1]):
            x = self.xp.concat([x[..., :shift], self.xp.maximum(x[..., shift:], x[..., :-shift])], axis=-1)
        return x

    def out_of_order(self, x: FloatArray) -> BoolArray:
        """Which points have a greater one to their left or a smaller one to their right, along the last axis."""
        flip = self.xp.flip
        return (x < self.running_max(x)) | (x > -flip(self.running_max(-flip(x, axis=-1)), axis=-1))

    def best(self, x: FloatArray) -> tuple[FloatArray, IndexArray]:
        """The maximum over the first axis, and the first position that has it. NaN counts as greatest."""
        return self.xp.max(x, axis=0), self.xp.argmax(x, axis=0)

    def locate(self, rows: SortedRows, row: IndexArray, x: FloatArray) -> IndexArray:
        """The position of the last point at or below `x` in its row, kept within the row's `first` and `last`."""
        xp, shape = self.xp, joint_shape(row, x)
        found, last = self.expand(self.gather(rows.first, row), shape), self.gather(rows.last, row)
        for step in reversed(_doublings(rows.longest)):
            ahead = xp.minimum(found + step, last)
            found = xp.where(self.gather(rows.points, ahead) <= x, ahead, found)
        return found

    def _cubic_and_share(
        self, knots: FloatArray, values: FloatArray, slopes: FloatArray, left: IndexArray, x: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The cubic Hermite interpolant at `x` between the knots `left` and `left + 1`, and how far along `x` is."""
        start, level, slope = self.gather(knots, left), self.gather(values, left), self.gather(slopes, left)
        width, along = self.gather(knots[1:], left) - start, x - start
        width = self.xp.where(width == 0, 1.0, width)
        share, secant = along / width, (self.gather(values[1:], left) - level) / width
        excess = secant - slope
        bend = (1 - share) * (excess - (self.gather(slopes[1:], left) - secant)) + excess
        return level + along * (slope + share * bend), share

    def linear(self, knots: FloatArray, values: FloatArray, left: IndexArray, x: FloatArray) -> FloatArray:
        """The line at `x` through the knots `left` and `left + 1`."""
        start, level = self.gather(knots, left), self.gather(values, left)
        width = self.gather(knots[1:], left) - start
        return level + (x - start) / self.xp.where(width == 0, 1.0, width) * (self.gather(values[1:], left) - level)

    def even_cubic(self, table: EvenCubics, row: IndexArray, x: FloatArray) -> FloatArray:
        """Beyond a row's cells, it takes the start of the first or of the last."""
        place = (x - self.gather(table.start, row)) * self.gather(table.density, row)
        place = self.xp.minimum(self.at_least(place, 0.0), table.size - 1.0)
        cell = self.as_index(place)
        share, cell = place - self.as_real(cell), cell + row * table.size
        constant, linear, square, cube = (self.gather(table.coefficients[i, :], cell) for i in range(4))
        return constant + share * (linear + share * (square + share * cube))

    def heights(self, segments: Segments, segment: IndexArray, x: FloatArray) -> FloatArray:
        """The value along given segments, which are 1-D as `x` is."""
        value, _ = self._cubic_and_share(segments.knots, segments.values, segments.slopes, segment, x)
        return self._with_curves(segments, value, self.gather(segments.curves.places, segment) >= 0, segment, x)

    def _with_curves(
        self, segments: Segments, value: FloatArray, curved: BoolArray, segment: IndexArray, x: FloatArray
    ) -> FloatArray:
        """The cubics' values, replaced where the segment is `curved`."""
        if not (places := self.positions(curved)).shape[0]:
            return value
        segment = self.gather(self.flat(segment, value.shape), places)
        x = self.gather(self.flat(x, value.shape), places)
        curves, row = segments.curves, segment // segments.width
        gap = self._gap(segments, row, x, self.linear(segments.knots, segments.ordinates, segment, x))
        curve = self.gather(curves.places, segment)
        exact = self.gather(curves.offsets, curve) + self.multiply(
            self.gather(curves.scales, curve), curves.function(row, gap)
        )
        return self.reshape(self.put(self.flat(value), places, exact), value.shape)

    def finished(self, segments: Segments, cubics: FloatArray, place: Place, x: FloatArray) -> FloatArray:
        """The value at `x`, from a loop that had no program for the curved segments."""
        curved = (self.gather(segments.curves.places, place.segment) >= 0) & (place.x == x)
        return self._with_curves(segments, cubics, curved, place.segment, place.x)

    def _gap(self, segments: Segments, row: IndexArray, x: FloatArray, line: FloatArray) -> FloatArray:
        return self.at_least(x - line, self.gather(segments.floors, row))

    def _segment(self, spline: Spline, row: IndexArray, x: FloatArray) -> IndexArray:
        piece = self.locate(spline.starts, row, x)
        return piece if spline.pieces is None else self.gather(spline.pieces, piece)

    def _spline(self, spline: Spline, row: IndexArray, x: FloatArray) -> tuple[Array, ...]:
        """The value; then the segments, the points raised to the lowest, and how far along they are."""
        segments, lowest = spline.segments, self.gather(spline.lowest, row)
        inside, within = x >= lowest, self.at_least(x, lowest)
        segment = self._segment(spline, row, within)
        value, share = self._cubic_and_share(segments.knots, segments.values, segments.slopes, segment, within)
        value = self.xp.where(inside, value, self.detach(x) - math.inf)
        curved = (self.gather(segments.curves.places, segment) >= 0) & inside
        return self._with_curves(segments, value, curved, segment, within), segment, within, share

    def spline_value(self, spline: Spline, row: IndexArray, x: FloatArray) -> FloatArray:
        """It is -inf below a row's lowest point."""
        return self._spline(spline, row, x)[0]

    def spline_value_and_place(self, spline: Spline, row: IndexArray, x: FloatArray) -> tuple[FloatArray, Place]:
        segments, (value, segment, x, share) = spline.segments, self._spline(spline, row, x)
        level = self.gather(segments.ordinates, segment)
        line = level + share * (self.gather(segments.ordinates[1:], segment) - level)
        return value, Place(segment, x, line, self._gap(segments, row, x, line))

    def spline_value_and_gap(self, spline: Spline, row: IndexArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        value, place = self.spline_value_and_place(spline, row, x)
        return value, place.gap

    def spline_place(self, spline: Spline, row: IndexArray, x: FloatArray) -> Place:
        segments, x = spline.segments, self.at_least(x, self.gather(spline.lowest, row))
        segment = self._segment(spline, row, x)
        line = self.linear(segments.knots, segments.ordinates, segment, x)
        return Place(segment, x, line, self._gap(segments, row, x, line))

    def best_on_spline(self, spline: Spline, rivals: Rivals, share: FloatArray, record: FloatArray | None) -> Winners:
        """`share` has shape (owners, points), and rises along its last axis.

        Where no rival beats a `record`, that is the value, the row is -1, and the other results mean nothing.
        """
        xp, (row, start, run, least, most, bonus, scale, rate) = self.xp, (x[..., None] for x in rivals[:-1])
        share = self.gather(share, rivals.owner)
        value, place = self.spline_value_and_place(spline, row, start + share * run)
        value, first = self.best(xp.where((share >= least) & (share <= most), bonus + scale * value, -math.inf))
        row, gap, rate = (
            xp.take_along_axis(self.expand(x, place.gap.shape), first[None, ...], axis=0)[0, ...]
            for x in (row, place.gap, rate)
        )
        gap = xp.where(value == -math.inf, self.gather(spline.segments.floors, row), gap)
        if record is None:
            return Winners(value, row, gap, rate)
        beaten = (value > record) | xp.isnan(value)
        return Winners(xp.where(beaten, value, record), xp.where(beaten, row, -1), gap, rate)

    def merged(self, segments: Segments) -> tuple[SortedRows, IndexArray] | None:
        """The starts and the segments of the upper envelope's pieces, if the backend has a loop that finds them.

        The portable form is the scan in `kernels/envelope.py`.
        """
        return None

    def rational(
        self, cells: RationalCells, node: IndexArray, share: FloatArray, width: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """A rational spline's value and slope, at a `share` of the way across cells of this `width`."""
        xp, gather = self.xp, self.gather
        mix, before = gather(cells.mix, node), gather(cells.before, node)
        late, early = xp.abs(mix) * share, (1 - mix) * (1 - share)
        early = early / (early + late)
        late, lift, after = 1 - early, before * early, gather(cells.after, node)
        above_chord, off_secant = share * lift, lift * early - after * late * late
        if self.any(mix < 0):
            rest = 1 - share
            above_chord = xp.where(mix < 0, share * rest * (before * rest + after * share), above_chord)
            off_secant = xp.where(
                mix < 0, before * rest * (rest - 2 * share) + after * share * (2 * rest - share), off_secant
            )
        if cells.sharpness is not None:
            sharpness, from_left, from_right = gather(cells.sharpness, node), before * share, after * (1 - share)
            above_chord = above_chord + sharpness * (xp.maximum(from_left, from_right) - above_chord)
            off_secant = off_secant + sharpness * (xp.where(from_left >= from_right, before, -after) - off_secant)
        value = gather(cells.start, node) + share * gather(cells.rise, node) + above_chord * width
        slope = gather(cells.secant, node) + off_secant
        # A node keeps its own slope even in a straight cell. Else the slope there would jump as the cell straightens.
        if self.any(on_node := (share <= self.margin) | (share >= 1 - self.margin)):
            own = gather(cells.slopes, node + self.as_index(share > 0.5))
            slope = xp.where(on_node & (before == 0) & (own != 0), own, slope)
        return value, slope

    # Sparse matrices

    def sparse_product(
        self, rows: IndexArray, columns: IndexArray, weights: FloatArray, shape: Shape
    ) -> Callable[[FloatArray], FloatArray]:
        """The function `x ↦ M @ x` of the matrix with these entries. Repeated entries add up."""
        return lambda x: self.scatter_add(rows, weights * self.gather(x, columns), shape[0])

    def gathered_sums(self, columns: IndexArray, weights: FloatArray) -> Callable[[FloatArray], FloatArray]:
        """The same for a matrix whose rows are equally long. The arrays have shape (entries, rows)."""
        return lambda x: self.weighted_sum(weights, self.gather(x, columns))

    def sparse_matrix(self, rows: IndexArray, columns: IndexArray, weights: FloatArray, shape: Shape) -> Any:
        """The library's own sparse matrix. One that has none gets SciPy's, on the host."""
        from scipy.sparse import csr_array

        return csr_array((self.to_host(weights), (self.to_host(rows), self.to_host(columns))), shape=shape)

    def gauss_seidel(
        self, rows: IndexArray, columns: IndexArray, weights: FloatArray, size: int
    ) -> Callable[[FloatArray], FloatArray]:
        """The function that takes `b` to one sweep up and one down of `x = b + M @ x`, from `x = 0`.

        Each element needs the one before, so the portable form works on the host, and waits for the device.
        """
        sweep = symmetric_sweeps(self.to_host(rows), self.to_host(columns), self.to_host(weights), size)
        return lambda b: self.asarray(sweep(self.to_host(b)))

    # Gradients

    def tracks(self, *arrays: Shaped) -> bool:
        """Whether a gradient is being recorded for any of the arrays."""
        return False

    def recording(self) -> bool:
        """Whether gradients would be recorded here and now."""
        return False

    def detach(self, x: SameArray) -> SameArray:
        return x

    def gradients(self, record: bool) -> AbstractContextManager:
        """A context in which gradients are, or are not, recorded."""
        return nullcontext()

    def jacobian(self, function: Callable[[FloatArray], FloatArray], x: FloatArray) -> FloatArray | None:
        """The derivatives of a function between 1-D arrays, a row for each result. None if the backend has none."""
        return None

    def first_order(self, x: FloatArray) -> FloatArray:
        """`x`, marked so that a second derivative through it raises an error rather than lack a term."""
        return x

    def implicit(
        self,
        step: Callable[[FloatArray], FloatArray],
        point: FloatArray,
        solve: Callable[[Callable[[FloatArray], FloatArray], FloatArray], FloatArray],
    ) -> FloatArray:
        """The fixed point `point` of `step`, differentiable in what `step` depends on.

        `solve(f, b)` finds the `x` that equals `b + f(x)`, where the linear `f` carries gradients back through a step.
        """
        return point

    # Running

    def memory(self) -> int:
        """The bytes that the device has in all."""
        if hasattr(os, "sysconf"):
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        import psutil

        return psutil.virtual_memory().total

    def quiet(self) -> AbstractContextManager:
        """A context in which infinities and NaN raise no warnings, and in which all work on arrays is done."""
        return np.errstate(all="ignore")

    def serial(self) -> AbstractContextManager:
        """A context for many small matrix products, which threads would only slow."""
        return nullcontext()

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`function` of each item, on `workers` threads."""
        return [function(item) for item in items]


def _doublings(n: int) -> list[int]:
    """1, 2, 4, ... below `n`."""
    return [2**k for k in range(max(n - 1, 0).bit_length())]
