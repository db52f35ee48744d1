"""NumPy, with blocks of work spread over threads."""

from __future__ import annotations

import contextvars
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

from ddsl_xp.backends.base import Array, Item, Result, Shape
from ddsl_xp.backends.keyed_search import KeyedSearch

_IN_WORKER = contextvars.ContextVar("in_worker", default=False)


def _cores() -> int:
    """The cores that this process may use; `DDSL_XP_THREADS` overrides it."""
    asked = os.environ.get("DDSL_XP_THREADS", "")
    if asked.isdigit() and int(asked):
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(workers: int, process: int) -> tuple[ThreadPoolExecutor, Any]:
    """One pool for each process, since threads do not survive a fork."""
    from threadpoolctl import ThreadpoolController

    return ThreadPoolExecutor(workers, thread_name_prefix="ddsl-xp"), ThreadpoolController()


@cache
def _counting(bits: int) -> np.ndarray:
    return np.arange(2**bits, dtype=np.float64)


class NumpyBackend(KeyedSearch):
    block_size = 2**18

    def __init__(self, dtype: Any) -> None:
        super().__init__("numpy", np, "cpu", dtype)
        self.workers = _cores()

    def asarray(self, x: Any) -> Array:
        return np.asarray(x, dtype=self.dtype)

    def as_real(self, x: Array) -> Array:
        return x.astype(self.dtype)

    def as_index(self, x: Array) -> Array:
        return x.astype(np.int64)

    def constant(self, x: Array) -> Array:
        return x[()]

    def to_host(self, x: Array) -> np.ndarray:
        return np.asarray(x)

    def any(self, mask: Array) -> bool:
        return bool(mask.any())

    def all_finite(self, x: Array) -> bool:
        return bool(np.isfinite(x).all())

    def flat(self, x: Array, shape: Shape | None = None) -> Array:
        return (x if shape is None else self.expand(x, shape)).reshape(-1)

    def power(self, base: Array, exponent: Array) -> Array:
        """Small whole and half powers by products and roots, which are ten times quicker than `pow`."""
        if exponent.ndim or not 0 < abs(exponent) <= 8 or (2 * exponent) % 1:
            return base**exponent
        whole, half = divmod(int(2 * abs(exponent)), 2)
        if exponent < 0:
            base = 1 / (base + 0.0 if whole % 2 else base)  # Adding 0.0 makes a negative zero positive.
        result = np.sqrt(base) if half else base
        for _ in range(whole - 1 + half):
            result = result * base
        return result

    def erf(self, x: Array) -> Array:
        from scipy.special import erf

        return erf(x)

    def at_least(self, x: Array, low: Array) -> Array:
        return np.fmax(x, low)

    def gather(self, source: Array, index: Array) -> Array:
        return source[index]

    def positions(self, mask: Array) -> Array:
        return mask.reshape(-1).nonzero()[0]

    def put(self, target: Array, index: Array, values: Array) -> Array:
        target[index] = values
        return target

    def insert(self, target: Array, before: Array, values: Array) -> Array:
        return np.insert(target, before, values)

    def scatter_add(self, index: Array, values: Array, size: int) -> Array:
        return np.bincount(index, values, size).astype(self.dtype, copy=False)

    def scatter_max(self, index: Array, values: Array, size: int) -> Array:
        result = self.full((size,), -np.inf)
        np.maximum.at(result, index, values)
        return result

    def running_max(self, x: Array) -> Array:
        return np.maximum.accumulate(x, axis=-1)

    def search(self, keys: Array, x: Array) -> Array:
        """`interp` starts each search from the last result, which is three times quicker on rising points."""
        counting = _counting(keys.size.bit_length())[: keys.size]
        return np.asarray(np.interp(x, keys, counting)).astype(np.int64)

    def sparse_product(self, rows: Array, columns: Array, weights: Array, shape: Shape) -> Callable[[Array], Array]:
        from scipy.sparse import coo_array

        matrix = coo_array((weights, (rows, columns)), shape=shape)
        return lambda x: (matrix @ x).reshape(shape[0])

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if len(items) < 2 or self.workers < 2 or _IN_WORKER.get():
            return super().map(function, items)

        def work(item: Item) -> Result:
            _IN_WORKER.set(True)
            return function(item)

        pool, libraries = _pool(self.workers, os.getpid())
        with libraries.limit(limits=1, user_api="blas"):
            futures = [pool.submit(contextvars.copy_context().run, work, item) for item in items]
            try:
                return [future.result() for future in futures]
            finally:
                for future in futures:
                    future.cancel()
