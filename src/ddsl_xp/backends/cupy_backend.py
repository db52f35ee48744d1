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

from ddsl_xp.backends.arrays import FloatArray, IndexArray, SameArray, Shape, Shaped
from ddsl_xp.backends.keyed_search import KeyedSearch
from ddsl_xp.errors import BackendError


class CupyBackend(KeyedSearch):
    def __init__(self, device: Any, dtype: Any) -> None:
        try:
            number = getattr(device, "id", device)
            number = int(number.removeprefix("cuda").removeprefix(":") or 0) if isinstance(number, str) else number
            device = cupy.cuda.Device(number)
            with device:
                cupy.zeros(1, dtype=dtype)
        except (RuntimeError, ValueError, OSError) as error:
            raise BackendError(
                f"CuPy is installed but has no usable GPU: {error}. It needs an NVIDIA GPU and a driver that "
                'matches its CUDA version; without one, use backend="numpy" or "torch".'
            ) from error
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
        result = self.full((size,), -np.inf)
        cupy.maximum.at(result, index, values)
        return result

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
