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

from ddsl_xp.backends.base import Array, Shape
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

    def to_host(self, x: Array) -> np.ndarray:
        return cupy.asnumpy(x)

    def erf(self, x: Array) -> Array:
        return cupyx.scipy.special.erf(x)

    def gather(self, source: Array, index: Array) -> Array:
        return cupy.take(source, index, axis=0)

    def put(self, target: Array, index: Array, values: Array) -> Array:
        target[index] = values
        return target

    def scatter_add(self, index: Array, values: Array, size: int) -> Array:
        result = self.full((size,), 0.0)
        cupy.add.at(result, index, values)
        return result

    def scatter_max(self, index: Array, values: Array, size: int) -> Array:
        result = self.full((size,), -np.inf)
        cupy.maximum.at(result, index, values)
        return result

    def sparse_product(self, rows: Array, columns: Array, weights: Array, shape: Shape) -> Callable[[Array], Array]:
        matrix = self.sparse_matrix(rows, columns, weights, shape)
        return lambda x: matrix @ x

    def sparse_matrix(self, rows: Array, columns: Array, weights: Array, shape: Shape) -> Any:
        return cupyx.scipy.sparse.coo_matrix((weights, (rows, columns)), shape=shape).tocsr()

    @contextmanager
    def quiet(self) -> Iterator[None]:
        """Also makes this backend's GPU the current one, on which CuPy puts its results."""
        with super().quiet(), self.device:
            yield
