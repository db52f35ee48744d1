"""Finding the best of many options along a grid: in one pass over a table."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ddsl_xp.backends import Array, Backend, FloatArray, IndexArray, Rivals, Shape, joint_shape
from ddsl_xp.solvers.base import RankedTable, TableLookUp

FEWEST_POINTS = 50
"""Along the grid: the points below which one pass saves nothing."""
FEWEST_BRANCHED = 10_000
"""The points in all below which one pass saves nothing on a few branches."""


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
