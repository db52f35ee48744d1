"""CuPy, through its library calls alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import array_api_compat.cupy as xp
import cupy
import cupyx.scipy.sparse
import cupyx.scipy.special
import numpy as np
from typing_extensions import override

from ddsl_xp.backends.arrays import FloatArray, IndexArray, Native, SameArray, Shape, Shaped
from ddsl_xp.backends.keyed_search import KeyedSearch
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


class CupyBackend(KeyedSearch):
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
