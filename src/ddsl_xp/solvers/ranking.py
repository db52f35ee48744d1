"""Finding the best of many options along a grid: in one pass over a table, or from a sample of the points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddsl_xp.backends import Array, Backend, FloatArray, IndexArray, Rivals, Shape, joint_shape
from ddsl_xp.solvers.base import RankedTable, TableLookUp

FEWEST_POINTS, FEWEST_SAMPLED = 50, 300
"""Along the grid: the points below which one pass saves nothing, and those below which a sample saves nothing."""
FEWEST_BRANCHED = 10_000
"""The points in all below which one pass saves nothing on a few branches."""
SAMPLES = 80


class Leaders(NamedTuple):
    """At each point of the grid."""

    option: IndexArray
    """The best at the sample before it."""
    bar: FloatArray
    """A value that no other option exceeds. It is NaN or infinite where that cannot be told."""


def sample_places(backend: Backend, n: int) -> IndexArray:
    """Evenly spaced positions among `n`, with both ends."""
    stride = max(n // SAMPLES, 4)
    return backend.xp.minimum(backend.arange(math.ceil((n - 1) / stride) + 1) * stride, n - 1)


def leaders(backend: Backend, x: FloatArray, values: FloatArray) -> Leaders:
    """From the rising points `x`, of shape (..., n), and the options' values (options, ..., samples) at the samples.

    Between two samples a value lies below its chord, but for its concavity and for any jump. Both show in the bends
    at those samples, and are allowed for twice over.
    """
    xp, n = backend.xp, x.shape[-1]
    places = sample_places(backend, n)
    knots = xp.take(x, places, axis=-1)
    width = knots[..., 1:] - knots[..., :-1]
    left, right = values[..., :-1], values[..., 1:]
    slopes = (right - left) / width
    bends = slopes[..., :-1] - slopes[..., 1:]
    before, after = xp.concat([bends[..., :1], bends], axis=-1), xp.concat([bends, bends[..., -1:]], axis=-1)
    allowance = (xp.abs(before + after) / 4 + xp.abs(before - after)) * (width / 2)
    _, option = backend.best(left)
    out = (option == backend.reshape(backend.arange(values.shape[0]), (-1,) + (1,) * option.ndim)) | (
        xp.maximum(left, right) == -math.inf
    )
    # Just above the point where it opens, an option is too steep for that, but it lies below its next sample.
    steep = (slopes > 0) & (xp.concat([slopes[..., 1:], slopes[..., -1:]], axis=-1) > 0) & ~(allowance < right - left)
    ceiling = xp.where(out, -math.inf, right)
    start, end = (xp.max(xp.where(out | steep, ceiling, side + allowance), axis=0) for side in (left, right))
    rate = xp.where(start == -math.inf, 0.0, (end - start) / width)
    cell = xp.minimum(backend.arange(n) // max(n // SAMPLES, 4), width.shape[-1] - 1)
    along = x - xp.take(knots, cell, axis=-1)
    return Leaders(xp.take(option, cell, axis=-1), xp.take(start, cell, axis=-1) + xp.take(rate, cell, axis=-1) * along)


def in_one_pass(
    backend: Backend, look_ups: Sequence[TableLookUp], x: FloatArray, ndim: int, with_slope: bool
) -> list[FloatArray] | None:
    """The best value along the rising points `x`, and if wanted its slope; None unless all look-ups rise with them.

    The look-ups are of the first and the last of those points, which have `ndim` axes.
    """
    width = x[..., -1:] - x[..., :1]
    lines = np.broadcast_shapes(*(_shape(each)[-ndim:-1] for each in look_ups), x.shape[:-1], (1,) * (ndim - 1))
    owner = backend.flat(backend.reshape(backend.arange(math.prod(x.shape[:-1])), x.shape[:-1]), lines)
    rivals = [_rivals(backend, each, lines, width, owner) for each in look_ups]
    if any(backend.any(~((each.run > 0) & (each.scale > 0) & (each.rate < math.inf))) for each in rivals):
        return None
    share, results = backend.reshape((x - x[..., :1]) / width, (-1, x.shape[-1])), list[FloatArray]()
    for look_up, own in zip(look_ups, rivals, strict=True):
        value, row, gap, rate = backend.best_on_spline(
            look_up.table.spline, own, share, results[0] if results else None
        )
        results = [value, _slope(backend, look_up.table, results, row, gap, rate)] if with_slope else [value]
    return [backend.reshape(each, (*lines, x.shape[-1])) for each in results]


def _shape(look_up: TableLookUp) -> Shape:
    return joint_shape(look_up.row, look_up.x, look_up.bonus, look_up.scale, *(x for x, _ in look_up.conditions))


def _rivals(backend: Backend, look_up: TableLookUp, lines: Shape, width: FloatArray, owner: IndexArray) -> Rivals:
    """Each condition becomes a limit on the share of the way from the first point to the last."""
    xp, least, most = backend.xp, backend.full((), 0.0), backend.full((), 1.0)
    for amount, strict in look_up.conditions:
        first, last = (amount[..., :1], amount[..., -1:]) if amount.ndim else (amount, amount)
        fails_first, fails_last = (each <= 0 if strict else each < 0 for each in (first, last))
        edge = xp.where(fails_first & fails_last, 2.0, first / (first - last))
        least = xp.where(fails_first, xp.maximum(least, edge + strict * backend.tiny), least)
        most = xp.where(fails_last, xp.minimum(most, edge - strict * backend.eps), most)
    x = backend.expand(look_up.x, (*look_up.x.shape[:-1], 2))
    start, run, shape = x[..., :1], x[..., 1:] - x[..., :1], (*_shape(look_up)[: -len(lines) - 1], *lines, 1)
    columns = look_up.row, start, run, least, most, look_up.bonus, look_up.scale, look_up.scale * run / width
    by_line: list[Array] = [backend.reshape(backend.expand(x, shape), (-1, math.prod(lines))) for x in columns]
    return Rivals._make([*by_line, owner])


def _slope(
    backend: Backend, table: RankedTable, before: list[FloatArray], row: IndexArray, gap: FloatArray, rate: FloatArray
) -> FloatArray:
    """The slope of the winners, or that of the results `before` them where those still stand."""
    if not before:
        return rate * table.slope(row, gap)
    won = backend.positions(row >= 0)
    row, gap = backend.gather(backend.flat(row), won), backend.gather(backend.flat(gap), won)
    return backend.put(backend.flat(before[1]), won, backend.gather(backend.flat(rate), won) * table.slope(row, gap))
