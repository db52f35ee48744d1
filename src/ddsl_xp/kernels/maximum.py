"""Maxima of many functions of one variable at once, by a scan and then refinement."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ddsl_xp.backends import Backend, FloatArray, IndexArray, joint_shape
from ddsl_xp.kernels.roots import falling_root

ZOOM_POINTS = 9
"""Each zoom scans this many points of a bracket, and keeps a quarter of it."""


def maximise(
    backend: Backend,
    value: Callable[[FloatArray], FloatArray],
    value_and_slope: Callable[[FloatArray], list[FloatArray]],
    low: FloatArray,
    high: FloatArray,
    scan_points: int,
    peaks: int = 1,
    zooms: int = 0,
) -> FloatArray:
    """Where each function is greatest on [low, high]. The functions must accept new leading axes.

    The `peaks` best local maxima of an even scan are each narrowed by `zooms` finer scans, and then by a root of
    the slope. A maximum on a bound is that bound exactly. No gradient is recorded.
    """
    xp = backend.xp

    def scan(start: FloatArray, end: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
        share = xp.reshape(backend.asarray(np.linspace(0, 1, count)), (count,) + (1,) * start.ndim)
        tried = xp.where(share == 1, end, start + (end - start) * share)
        values = value(tried)
        shape = joint_shape(tried, values)
        return backend.expand(tried, shape), backend.expand(xp.where(xp.isnan(values), -math.inf, values), shape)

    def around(tried: FloatArray, best: IndexArray) -> list[FloatArray]:
        return [xp.take_along_axis(tried, backend.clip(best + i, 0, tried.shape[0] - 1), axis=0) for i in (-1, 0, 1)]

    with backend.gradients(False):
        tried, values = scan(low, high, scan_points)
        if peaks == 1:
            best = backend.best(values)[1][None, ...]
        else:
            edge = xp.full_like(values[:1, ...], -math.inf)
            is_peak = (values >= xp.concat([edge, values[:-1, ...]])) & (values > xp.concat([values[1:, ...], edge]))
            best = xp.argsort(xp.where(is_peak, -values, math.inf), axis=0, stable=True)[:peaks, ...]
        (start, middle, end), height = around(tried, best), xp.take_along_axis(values, best, axis=0)
        for _ in range(zooms):
            tried, values = scan(start, end, ZOOM_POINTS)
            height, best = backend.best(values)
            start, middle, end = (each[0, ...] for each in around(tried, best[None, ...]))

        def slope(x: FloatArray) -> FloatArray:
            level, rise = value_and_slope(x)
            return xp.where(level > -math.inf, rise, xp.sign(middle - x) * math.inf)

        root = falling_root(backend, slope, start, end, 1e3 * backend.eps * (xp.abs(middle) + end - start))
        refined = value(root)
        # The slope can mislead at a jump, where the scan's own best point stands.
        kept = refined >= height - math.sqrt(backend.eps) * xp.abs(height)
        winner = backend.best(xp.where(kept, refined, height))[1]
        return xp.take_along_axis(xp.where(kept, root, middle), winner[None, ...], axis=0)[0, ...]
