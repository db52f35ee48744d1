"""A namespace, a device and a precision, with portable forms of the operations that the Array API lacks."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any, Protocol, TypeVar

import numpy as np
from typing_extensions import override

from ddsl_xp.backends.arrays import Array, BoolArray, FloatArray, IndexArray, SameArray, Shape, Shaped
from ddsl_xp.backends.sorted_rows import OnSpline, RationalCells, SortedRows, Spline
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


class Backend:
    """Every operation here uses the Array API alone. Subclasses replace some with native forms."""

    block_size = 2**27
    """How many elements a temporary array should hold at most."""
    workers = 1
    sparing = False
    """Whether it pays to spare elements at the cost of more operations, as it does on a CPU."""

    def __init__(self, name: str, xp: Any, device: Any, dtype: Any) -> None:
        self.name, self.xp, self.device, self.dtype = name, xp, device, dtype
        # Freeing one large block teaches glibc to reuse smaller ones, rather than map and fault each anew.
        np.empty(31 * 2**20, np.uint8)
        self.eps = float(xp.finfo(dtype).eps)
        self.margin = self.eps**0.7
        """The relative distance from a threshold at which rounding no longer changes the side: 1e-11 in float64."""
        self.tiny = float(xp.finfo(dtype).smallest_normal)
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

    def all_finite(self, x: FloatArray) -> bool:
        return not self.any(~self.xp.isfinite(x))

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
        return self.xp.where(self.xp.isfinite(x), x, 0.0)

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

    def cubic(
        self, knots: FloatArray, values: FloatArray, slopes: FloatArray, left: IndexArray, x: FloatArray
    ) -> FloatArray:
        """The cubic Hermite interpolant at `x` between the knots `left` and `left + 1`."""
        return self._cubic_and_share(knots, values, slopes, left, x)[0]

    def _cubic_and_share(
        self, knots: FloatArray, values: FloatArray, slopes: FloatArray, left: IndexArray, x: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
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

    def even_cubic(
        self, coefficients: tuple[FloatArray, ...], size: int, row: IndexArray, place: FloatArray
    ) -> FloatArray:
        """Cubics in the fraction of `place`, whose whole part picks one of a row's `size`. Powers rise from 0."""
        place = self.xp.minimum(self.at_least(place, 0.0), size - 1.0)
        cell = self.as_index(place)
        share, cell = place - self.as_real(cell), cell + row * size
        constant, linear, square, cube = (self.gather(each, cell) for each in coefficients)
        return constant + share * (linear + share * (square + share * cube))

    def spline(self, spline: Spline, ordinates: FloatArray, row: IndexArray, x: FloatArray, every: bool) -> OnSpline:
        """The spline at each `x`. Unless `every`, its last three results are of the marked points alone."""
        lowest = self.gather(spline.lowest, row)
        inside, within = x >= lowest, self.at_least(x, lowest)
        left = self.locate(spline.starts, row, within)
        left = left if spline.segments is None else self.gather(spline.segments, left)
        value, share = self._cubic_and_share(spline.knots, spline.values, spline.slopes, left, within)
        marked = self.positions((self.gather(spline.marks, left) >= 0) & inside)
        value, within = self.xp.where(inside, value, self.detach(x) - math.inf), self.expand(within, left.shape)
        if not every:
            left = self.gather(self.flat(left), marked)
            within, share = self.gather(self.flat(within), marked), self.gather(self.flat(share), marked)
        level = self.gather(ordinates, left)
        return OnSpline(value, marked, left, within, level + share * (self.gather(ordinates[1:], left) - level))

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
        if cells.sharpness is None and self.any(mix < 0):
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
