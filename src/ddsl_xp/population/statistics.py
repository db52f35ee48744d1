"""Statistics of weighted samples. `values` and `shares` have shape (members, points), and shares sum to 1."""

from __future__ import annotations

import math

from ddsl_xp.backends import Backend, FloatArray
from ddsl_xp.errors import warn


def covariance(backend: Backend, first: FloatArray, second: FloatArray, shares: FloatArray) -> FloatArray:
    xp = backend.xp
    first, second = (x - xp.sum(x * shares, axis=1, keepdims=True) for x in (first, second))
    return xp.sum(first * second * shares, axis=1)


def quantiles(
    backend: Backend, values: FloatArray, shares: FloatArray, q: FloatArray, below: FloatArray, above: FloatArray
) -> FloatArray:
    """The least values at which the distribution reaches `q`, of shape (members, *q.shape).

    Each share is spread evenly from so far `below` its value to so far `above`, but not beyond the least and the
    greatest value that anybody has.
    """
    xp, held = backend.xp, shares > 0
    least = xp.min(xp.where(held, values, math.inf), axis=1, keepdims=True)
    most = xp.max(xp.where(held, values, -math.inf), axis=1, keepdims=True)
    low, high = (xp.minimum(xp.maximum(x, least), most) for x in (values - below, values + above))
    # A density that rounding would swamp in the running sum is taken as a mass point.
    size = xp.sum(xp.abs(backend.finite_or_zero(values)) * shares, axis=1, keepdims=True)
    is_spread = high - low > math.sqrt(backend.eps) * size
    density = xp.where(is_spread, shares / xp.where(is_spread, high - low, 1.0), 0.0)

    edges = xp.concat([low, high], axis=1)
    order = xp.argsort(backend.detach(edges), axis=1, stable=True)
    changes = xp.concat([density, -density], axis=1), xp.concat([xp.where(is_spread, 0.0, shares), 0 * shares], axis=1)
    edges, change, at_edge = (xp.take_along_axis(x, order, axis=1) for x in (edges, *changes))
    density = xp.maximum(xp.cumulative_sum(change, axis=1), 0.0)
    between = density[:, :-1] * backend.finite_or_zero(edges[:, 1:] - edges[:, :-1])
    reached = xp.cumulative_sum(at_edge + xp.concat([0 * at_edge[:, :1], between], axis=1), axis=1)

    wanted = backend.flat(q)[None, :] * reached[:, -1:]
    short = reached[:, None, :] < xp.maximum(wanted * (1 - 100 * backend.eps), backend.tiny)[:, :, None]
    first = xp.minimum(xp.count_nonzero(short, axis=2), edges.shape[1] - 1)
    start, level, rate = (xp.take_along_axis(x, xp.maximum(first - 1, 0), axis=1) for x in (edges, reached, density))
    end, inside = xp.take_along_axis(edges, first, axis=1), start + (wanted - level) / xp.where(rate > 0, rate, 1.0)
    found = xp.where((first > 0) & (rate > 0) & (inside < end), inside, end)
    return xp.reshape(xp.where(xp.isnan(reached[:, -1:]), math.nan, found), (values.shape[0], *q.shape))


def gini(backend: Backend, values: FloatArray, shares: FloatArray) -> FloatArray:
    """Of rising `values`."""
    rank = 2 * backend.xp.cumulative_sum(shares, axis=1) - shares - 1
    return _share_of_total(backend, rank * shares, values, shares, "a Gini coefficient")


def top_share(backend: Backend, values: FloatArray, shares: FloatArray, top: FloatArray) -> FloatArray:
    """Of rising `values`."""
    xp = backend.xp
    beyond = xp.maximum(xp.cumulative_sum(shares, axis=1) - (1 - top), 0.0)
    counted = beyond - xp.concat([0 * beyond[:, :1], beyond[:, :-1]], axis=1)
    return _share_of_total(backend, counted, values, shares, "a top share")


def _share_of_total(
    backend: Backend, weights: FloatArray, values: FloatArray, shares: FloatArray, what: str
) -> FloatArray:
    """A weighted sum of the values over their total, which must be positive beyond rounding."""
    xp, total = backend.xp, backend.xp.sum(values * shares, axis=1)
    lacking = total <= 64 * backend.eps * xp.sum(xp.abs(values) * shares, axis=1)
    if backend.any(lacking):
        mean = float(backend.to_host(xp.min(total)))
        warn(f"{what} needs a positive total, and the mean here is {mean:.3g}, so it is NaN")
    return xp.where(lacking, math.nan, xp.sum(weights * values, axis=1) / xp.where(lacking, 1.0, total))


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
