"""Statistics of weighted samples. `values` and `shares` have shape (members, points), and shares sum to 1."""

from __future__ import annotations

import math

from ddsl_xp.backends import Backend, FloatArray


def covariance(backend: Backend, first: FloatArray, second: FloatArray, shares: FloatArray) -> FloatArray:
    xp = backend.xp
    first, second = (x - xp.sum(x * shares, axis=1, keepdims=True) for x in (first, second))
    return xp.sum(first * second * shares, axis=1)


def quantiles(backend: Backend, values: FloatArray, shares: FloatArray, q: FloatArray) -> FloatArray:
    """Of rising `values`. The result has shape (members, *q.shape)."""
    xp = backend.xp
    below = xp.cumulative_sum(shares, axis=1)
    wanted = backend.flat(q)[:, None, None] * below[:, -1:] * (1 - 100 * backend.eps)
    place = xp.minimum(xp.count_nonzero(below < backend.clip(wanted, backend.tiny, 1.0), axis=2), values.shape[1] - 1)
    found = xp.where(xp.isnan(below[:, -1:]), math.nan, xp.take_along_axis(values, place.T, axis=1))
    return xp.reshape(found, (values.shape[0], *q.shape))


def gini(backend: Backend, values: FloatArray, shares: FloatArray) -> FloatArray:
    """Of rising `values`."""
    xp = backend.xp
    rank = 2 * xp.cumulative_sum(shares, axis=1) - shares - 1
    with backend.quiet():
        return xp.sum(rank * values * shares, axis=1) / xp.sum(values * shares, axis=1)


def top_share(backend: Backend, values: FloatArray, shares: FloatArray, top: FloatArray) -> FloatArray:
    """Of rising `values`."""
    xp = backend.xp
    counted = xp.minimum(xp.maximum(xp.cumulative_sum(shares, axis=1) - (1 - top), 0.0), shares)
    with backend.quiet():
        return xp.sum(values * counted, axis=1) / xp.sum(values * shares, axis=1)


def histogram(backend: Backend, values: FloatArray, shares: FloatArray, nodes: FloatArray) -> FloatArray:
    """The share at each node, of shape (members, nodes). A value between two nodes is divided to keep the mean."""
    xp, count = backend.xp, nodes.shape[0]
    order = xp.argsort(nodes)
    rising = backend.gather(nodes, order)
    found = xp.reshape(xp.searchsorted(rising, backend.flat(values)), values.shape)
    cell = backend.clip(found - 1, 0, max(count - 2, 0))
    after = xp.minimum(cell + 1, count - 1)
    width = backend.gather(rising, after) - backend.gather(rising, cell)
    along = backend.clip((values - backend.gather(rising, cell)) / xp.where(width > 0, width, 1.0), 0.0, 1.0)
    offset = backend.arange(values.shape[0])[:, None] * count
    places = xp.concat([backend.flat(backend.gather(order, each) + offset) for each in (cell, after)])
    weights = xp.concat([backend.flat(shares * (1 - along)), backend.flat(shares * along)])
    return xp.reshape(backend.scatter_add(places, weights, values.shape[0] * count), (-1, count))
