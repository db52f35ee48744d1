"""CuPy, with formulas and look-ups fused, since a GPU pays for each launch and each wait."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import array_api_compat.cupy as xp
import cupy
import cupyx.scipy.sparse
import cupyx.scipy.special
import numpy as np
from typing_extensions import override

from ddsl_xp.backends import cupy_kernels as kernels
from ddsl_xp.backends.arrays import Array, FloatArray, IndexArray, Native, SameArray, Shape, Shaped
from ddsl_xp.backends.base import Backend
from ddsl_xp.backends.elementwise import rebound
from ddsl_xp.backends.programs import Program
from ddsl_xp.backends.sorted_rows import EvenCubics, Place, Segments, SortedRows, Spline
from ddsl_xp.errors import BackendError

_UNUSABLE = RuntimeError, ValueError, OSError, ImportError, cupy.cuda.compiler.CompileException
_SIGN_BIT = np.uint64(1 << 63)


def _no_gpu(error: Exception) -> BackendError:
    return BackendError(
        f"CuPy is installed but has no usable GPU: {error}. It needs an NVIDIA GPU, a driver that matches its CUDA "
        'version, and the libraries that the `cuda12` or `cuda13` extra installs; or use backend="numpy" or "torch".'
    )


def current_device() -> int:
    try:
        return cupy.cuda.runtime.getDevice()
    except _UNUSABLE as error:
        raise _no_gpu(error) from error


def _ordered_keys(x: Native) -> Native:
    """Whole numbers that are in the order of the floats, with NaN above all."""
    bits = cupy.where(cupy.isnan(x), np.nan, x).astype(np.float64).view(np.uint64)
    return cupy.where(bits >= _SIGN_BIT, ~bits, bits | _SIGN_BIT)


@cache
def _fused(function: Callable[..., Array]) -> Callable[..., Array]:
    return cupy.fuse(kernel_name=function.__name__)(rebound(function, {"xp": cupy}))


class CupyBackend(Backend):
    calibrates_on_host = True

    def __init__(self, device: Any, dtype: Any) -> None:
        try:
            number = int(device.removeprefix("cuda").removeprefix(":") or 0) if isinstance(device, str) else device
            device = cupy.cuda.Device(number)
            with device:
                # Allocating needs only the driver. A sum also needs the compiler and its headers.
                float(cupy.sum(cupy.ones(2, dtype=dtype)))
        except _UNUSABLE as error:
            raise _no_gpu(error) from error
        super().__init__("cupy", xp, device, dtype)

    @override
    def to_host(self, x: Shaped) -> np.ndarray:
        return cupy.asnumpy(x)

    @override
    def run(self, program: Program, registers: list[Array]) -> list[Array]:
        """A kernel for each result, which so keeps its own shape. Work on single numbers is not worth compiling."""
        if len(program.steps) < 2 or not any(x is not None and x.ndim for x in registers):
            return super().run(program, registers)
        arguments = [([registers[i] for i in inputs], function) for inputs, function in program.functions]
        return [kernels.formula(function)(*arrays) if function.steps else arrays[0] for arrays, function in arguments]

    @override
    def apply(self, function: Callable[..., Array], *arrays: Native) -> Array:
        return _fused(function)(*(x if hasattr(x, "shape") else self.dtype(x) for x in arrays))

    @override
    def at_least(self, x: FloatArray, low: FloatArray | float) -> FloatArray:
        return cupy.fmax(x, low)

    @override
    def locate(self, rows: SortedRows, row: IndexArray, x: FloatArray) -> IndexArray:
        return kernels.locate(row, x, rows.points, rows.first, rows.last)

    @override
    def even_cubic(self, table: EvenCubics, row: IndexArray, x: FloatArray) -> FloatArray:
        return kernels.even_cubic(row, x, *table)

    def _look_up(self, spline: Spline, row: IndexArray, x: FloatArray) -> tuple[FloatArray, Place]:
        starts, segments, curves, program = (
            spline.starts,
            spline.segments,
            spline.segments.curves,
            spline.segments.curves.program,
        )
        kernel = kernels.look_up(program.function, program.argument) if program else kernels.look_up(None, 0)
        pieces = (False, starts.first) if spline.pieces is None else (True, spline.pieces)
        table = *segments.arrays, program.inputs if program else curves.scales
        value, *place = kernel(row, x, starts.points, starts.first, starts.last, *pieces, spline.lowest, *table)
        return value, Place(*place)

    @override
    def spline_value_and_place(self, spline: Spline, row: IndexArray, x: FloatArray) -> tuple[FloatArray, Place]:
        value, place = self._look_up(spline, row, x)
        return value if spline.segments.curves.program else self.finished(spline.segments, value, place, x), place

    @override
    def spline_value(self, spline: Spline, row: IndexArray, x: FloatArray) -> FloatArray:
        return self.spline_value_and_place(spline, row, x)[0]

    @override
    def spline_place(self, spline: Spline, row: IndexArray, x: FloatArray) -> Place:
        return self._look_up(spline, row, x)[1]

    @override
    def merged(self, segments: Segments) -> tuple[SortedRows, IndexArray] | None:
        if (program := segments.curves.program) is None:
            return None
        row, room = self.arange(segments.floors.shape[0]), segments.room
        found = [
            cupy.empty(size, kind)
            for size, kind in ((row.shape[0] * room, self.dtype), (row.shape[0] * room, np.int64))
        ]
        inputs = row, segments.width, room, self.dtype(self.eps), *segments.arrays, program.inputs
        starts, pieces, last = kernels.merge(program.function, program.argument)(*inputs, *found, cupy.empty_like(row))
        return None if self.any(last < 0) else (SortedRows(starts, row * room, last, room), pieces)

    @override
    def erf(self, x: FloatArray) -> FloatArray:
        return cupyx.scipy.special.erf(x)

    @override
    def gather(self, source: SameArray, index: IndexArray) -> SameArray:
        return cupy.take(source, index, axis=0)

    @override
    def put(self, target: SameArray, index: IndexArray, values: SameArray) -> SameArray:
        target[index] = values
        return target

    @override
    def scatter_add(self, index: IndexArray, values: FloatArray, size: int) -> FloatArray:
        result = self.full((size,), 0.0)
        cupy.add.at(result, index, values)
        return result

    @override
    def scatter_max(self, index: IndexArray, values: FloatArray, size: int) -> FloatArray:
        """On whole-number keys, because CuPy's atomic maximum of float64 rounds through float32."""
        keys = _ordered_keys(self.full((size,), -np.inf))
        cupy.maximum.at(keys, index, _ordered_keys(values))
        return cupy.where(keys >= _SIGN_BIT, keys ^ _SIGN_BIT, ~keys).view(np.float64).astype(self.dtype)

    @override
    def memory(self) -> int:
        return self.device.mem_info[1]

    @override
    def sparse_product(
        self, rows: IndexArray, columns: IndexArray, weights: FloatArray, shape: Shape
    ) -> Callable[[FloatArray], FloatArray]:
        matrix = self.sparse_matrix(rows, columns, weights, shape)
        return lambda x: matrix @ x

    @override
    def sparse_matrix(self, rows: IndexArray, columns: IndexArray, weights: FloatArray, shape: Shape) -> Any:
        return cupyx.scipy.sparse.coo_matrix((weights, (rows, columns)), shape=shape).tocsr()

    @contextmanager
    @override
    def quiet(self) -> Iterator[None]:
        """Also makes this backend's GPU the current one, on which CuPy puts its results."""
        with super().quiet(), self.device:
            yield
