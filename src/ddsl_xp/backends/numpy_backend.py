"""NumPy, with blocks of work spread over threads."""

from __future__ import annotations

import contextvars
import math
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from typing_extensions import override

from ddsl_xp.backends.arrays import FloatArray, IndexArray, Native, SameArray, Shape, Shaped
from ddsl_xp.backends.base import Item, Result
from ddsl_xp.backends.blas import one_blas_thread
from ddsl_xp.backends.keyed_search import KeyedSearch
from ddsl_xp.backends.sweeps import spares_scipy

_IN_WORKER = contextvars.ContextVar("in_worker", default=False)


def _cores() -> int:
    """The cores that this process may use; `DDSL_XP_THREADS` overrides it."""
    asked = os.environ.get("DDSL_XP_THREADS", "")
    if asked.isdigit() and int(asked):
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(workers, thread_name_prefix="ddsl-xp")


@cache
def _counting(bits: int) -> np.ndarray:
    return np.arange(2**bits, dtype=np.float64)


@cache
def _namespace() -> SimpleNamespace:
    """NumPy's functions, with the commonest stripped of wrappers that cost more than a small array's arithmetic."""
    names = {name: x for name, x in vars(np).items() if not name.startswith("_")}
    reductions = {"max": np.maximum, "min": np.minimum, "sum": np.add}
    names.update({name: partial(ufunc.reduce, axis=None) for name, ufunc in reductions.items()})
    return SimpleNamespace(**{**names, "reshape": lambda x, shape: x.reshape(shape)})


class NumpyBackend(KeyedSearch):
    block_size, sparing = 2**18, True

    def __init__(self, dtype: Any) -> None:
        super().__init__("numpy", _namespace(), "cpu", dtype)
        self.workers = _cores()

    @override
    def asarray(self, x: Any) -> FloatArray:
        return np.asarray(x, dtype=self.dtype)

    @override
    def as_real(self, x: Native) -> FloatArray:
        return x.astype(self.dtype)

    @override
    def as_index(self, x: Native) -> IndexArray:
        return x.astype(np.int64)

    @override
    def constant(self, x: SameArray) -> SameArray:
        return x[()]

    @override
    def to_host(self, x: Shaped) -> np.ndarray:
        return np.asarray(x)

    @override
    def any(self, mask: Native) -> bool:
        return bool(np.count_nonzero(mask))

    @override
    def all_finite(self, *arrays: Native) -> bool:
        for x in arrays:
            # A sum of squares that is finite settles it, in a quarter of the time.
            quick = x.size > 20_000 and x.flags.c_contiguous and _IN_WORKER.get() and math.isfinite(np.vdot(x, x))
            if not quick and np.count_nonzero(np.isfinite(x)) != x.size:
                return False
        return True

    @override
    def flat(self, x: Native, shape: Shape | None = None) -> Native:
        return (x if shape is None else self.expand(x, shape)).reshape(-1)

    @override
    def reshape(self, x: Native, shape: Shape) -> Native:
        return x.reshape(shape)

    @override
    def expand(self, x: Native, shape: Shape) -> Native:
        """A small array is copied, which is quicker than making a view of it."""
        if x.shape == shape:
            return x
        if math.prod(shape) > 4096:
            return np.broadcast_to(x, shape)
        spread = np.empty(shape, x.dtype)
        spread[...] = x
        return spread

    @override
    def as_rows(self, arrays: Sequence[Native], shape: Shape) -> Native:
        rows = np.empty((len(arrays), *shape), arrays[0].dtype)
        for i, x in enumerate(arrays):
            rows[i] = x
        return rows.reshape(len(arrays), -1)

    @override
    def framed(self, first: Native, inner: Sequence[Native], last: Native) -> FloatArray:
        rows = np.empty((first.shape[0], inner[0].shape[1] + 2), self.dtype)
        rows[:, :1], rows[:, -1:] = first, last
        if len(inner) == 2:
            np.add(inner[0], inner[1], out=rows[:, 1:-1])
        else:
            rows[:, 1:-1] = inner[0]
        return rows.reshape(-1)

    @override
    def finite_or_zero(self, x: Native) -> FloatArray:
        return x if self.all_finite(x) else np.where(np.isfinite(x), x, 0)

    @override
    def power(self, base: Native, exponent: Native) -> FloatArray:
        """Small whole and half powers by products and roots, which are ten times quicker than `pow`."""
        if exponent.ndim or not 0 < abs(exponent) <= 8 or (2 * exponent) % 1:
            return self.general_power(base, exponent)
        whole, half = divmod(int(2 * abs(exponent)), 2)
        if exponent < 0:
            base = 1 / (base + 0.0 if whole % 2 else base)  # Adding 0.0 makes a negative zero positive.
        result = np.sqrt(base) if half else base
        for _ in range(whole - 1 + half):
            result = result * base
        return result

    def general_power(self, base: Native, exponent: Native) -> FloatArray:
        return base**exponent

    @override
    def erf(self, x: FloatArray) -> FloatArray:
        from scipy.special import erf

        return erf(x)

    @override
    def at_least(self, x: Native, low: Native) -> FloatArray:
        return np.fmax(x, low)

    @override
    def gather(self, source: Native, index: IndexArray) -> Native:
        return source.take(index, 0) if source.ndim > 1 and source.flags.c_contiguous else source[index]

    @override
    def positions(self, mask: Native) -> IndexArray:
        return mask.reshape(-1).nonzero()[0]

    @override
    def put(self, target: SameArray, index: IndexArray, values: SameArray) -> SameArray:
        target[index] = values
        return target

    @override
    def insert(self, target: Native, before: Native, values: Native) -> Native:
        return np.insert(target, before, values)

    @override
    def scatter_add(self, index: Native, values: Native, size: int) -> FloatArray:
        return np.bincount(index, values, size).astype(self.dtype, copy=False)

    @override
    def scatter_max(self, index: Native, values: Native, size: int) -> FloatArray:
        result = np.full(size, -np.inf, self.dtype)
        np.maximum.at(result, index, values)
        return result

    @override
    def weighted_sum(self, weights: Native, x: Native) -> FloatArray:
        return np.einsum("i...,i...->...", weights, x)

    @override
    def running_max(self, x: Native) -> FloatArray:
        return np.maximum.accumulate(x, axis=-1)

    @override
    def search(self, keys: Native, x: Native) -> IndexArray:
        """`interp` starts each search from the last result, which is three times quicker on rising points."""
        counting = _counting(keys.size.bit_length())[: keys.size]
        return np.asarray(np.interp(x, keys, counting)).astype(np.int64)

    @override
    def sparse_product(
        self, rows: IndexArray, columns: IndexArray, weights: FloatArray, shape: Shape
    ) -> Callable[[FloatArray], FloatArray]:
        if spares_scipy(rows.shape[0]):
            return super().sparse_product(rows, columns, weights, shape)
        from scipy.sparse import coo_array

        matrix = coo_array((weights, (rows, columns)), shape=shape)
        return lambda x: (matrix @ x).reshape(shape[0])

    @override
    def serial(self) -> AbstractContextManager:
        return one_blas_thread()

    @override
    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if len(items) < 2 or self.workers < 2 or _IN_WORKER.get():
            return super().map(function, items)

        results: dict[int, Result] = {}
        waiting = deque(enumerate(items))

        def work() -> None:
            _IN_WORKER.set(True)
            try:
                while job := _next(waiting):
                    results[job[0]] = function(job[1])
            finally:
                waiting.clear()

        # The caller works too, which spares the wait for one more thread to wake.
        pool = _pool(self.workers - 1, os.getpid())
        with self.serial():
            helpers = [
                pool.submit(contextvars.copy_context().run, work) for _ in range(min(len(items), self.workers) - 1)
            ]
            try:
                contextvars.copy_context().run(work)
            finally:
                wait([helper for helper in helpers if not helper.cancel()])
        for helper in (each for each in helpers if not each.cancelled()):
            helper.result()
        return [results[i] for i in range(len(items))]


def _next(waiting: deque[Item]) -> Item | None:
    """Another thread may have just taken the last."""
    try:
        return waiting.popleft()
    except IndexError:
        return None
