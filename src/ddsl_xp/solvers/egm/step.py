"""The step of the endogenous grid method, from a continuation value to a policy table."""

from __future__ import annotations

import math
from typing import NamedTuple

from ddsl_xp.backends import FloatArray, IndexArray
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.kernels.blocks import even_slices
from ddsl_xp.kernels.envelope import concatenate, scan
from ddsl_xp.solvers.egm.continuation import Continuation
from ddsl_xp.solvers.egm.table import Curves, PolicyTable, Rows

CURVED = 1.1
"""The ratio of marginal values at a segment's ends beyond which a cubic errs by more than about 1e-6."""
SINGULAR = 1e6
"""The ratio beyond which the segment starts, in effect, where nothing is spent."""


class EndogenousPoints(NamedTuple):
    """The points at which the Euler equation holds. Each array has shape (rows, savings)."""

    resources: FloatArray
    spending: FloatArray
    utility: FloatArray
    value: FloatArray


def endogenous_grid(scope: Scope, rows: Rows, continuation: Continuation) -> PolicyTable:
    """One step of the endogenous grid method (Carroll, 2006). Arrays have shape (rows, savings)."""
    terms = rows.column_terms()
    spending = rows.utility.inverse_marginal(scope, terms, continuation.marginal, rows.cap)  # The Euler equation.
    resources = continuation.savings + spending  # The budget, read backwards.
    utility = scope.backend.expand(rows.utility.value(scope, terms, spending), continuation.value.shape)
    points = EndogenousPoints(resources, spending, utility, utility + continuation.value)
    return _with_upper_envelope(_with_constrained_region(scope, rows, continuation, points))


def endogenous_grid_in_blocks(scope: Scope, rows: Rows, continuation: Continuation) -> PolicyTable:
    """The same, on blocks of rows that stay in cache and keep every thread busy."""
    backend, (count, n) = scope.backend, continuation.value.shape
    blocks = math.ceil(count * n / backend.block_size)
    if blocks == 1:
        return endogenous_grid(scope, rows, continuation)
    slices = even_slices(count, math.ceil(blocks / backend.workers) * backend.workers)
    parts = backend.map(lambda part: endogenous_grid(scope, rows.part(part), continuation.part(part)), slices)
    concat, places, before = backend.xp.concat, [], 0
    for part in parts:
        place = part.curves.places
        places.append(backend.xp.where(place < 0, place, place + before) if before else place)
        before += part.curves.offsets.shape[0]
    table = PolicyTable(
        scope,
        rows,
        n + 2,
        resources=concat([part.resources for part in parts]),
        savings=concat([part.savings for part in parts]),
        values=concat([part.values for part in parts]),
        marginals=concat([part.marginals for part in parts]),
        curves=Curves(
            concat(places), concat([p.curves.offsets for p in parts]), concat([p.curves.scales for p in parts])
        ),
        lowest=concat([part.lowest for part in parts]),
    )
    table.envelope = concatenate(backend, [part.envelope for part in parts], [part.values.shape[0] for part in parts])
    return table


def _with_upper_envelope(table: PolicyTable) -> PolicyTable:
    backend = table.scope.backend
    table.envelope = scan(backend, backend.xp.reshape(table.resources, (-1, table.width)), table.height)
    return table


def _with_constrained_region(
    scope: Scope, rows: Rows, continuation: Continuation, points: EndogenousPoints
) -> PolicyTable:
    """The points, after a node where the least is saved and spent, and before one that carries the extrapolation."""
    backend, xp, (count, n) = scope.backend, scope.backend.xp, continuation.value.shape
    savings, values, marginal = backend.expand(continuation.savings, (count, n)), points.value, continuation.marginal
    start, last = savings[:, :1] + rows.least[:, None], points.resources[:, -1:]
    propensity = _propensity_above_grid(scope, rows, continuation, points, start)
    reach = backend.detach(xp.max(points.resources, axis=1, keepdims=True) - last + xp.abs(last)) + rows.span
    if not (backend.all_finite(values) and backend.all_finite(marginal)):
        values, marginal = (xp.where(xp.isfinite(x), x, 0.0) for x in (values, marginal))

    def padded(first: FloatArray, inner: FloatArray, final: FloatArray) -> FloatArray:
        return backend.flat(xp.concat([first, inner, final], axis=1))

    return PolicyTable(
        scope,
        rows,
        n + 2,
        resources=padded(start, points.resources, last + reach),
        savings=padded(savings[:, :1], savings, savings[:, -1:] + (1 - propensity) * reach),
        values=padded(values[:, :1], values, values[:, -1:] + marginal[:, -1:] * reach),
        marginals=padded(marginal[:, :1], marginal, marginal[:, -1:]),
        curves=_curved_segments(scope, continuation, points, propensity),
        lowest=xp.where(continuation.value[:, -1] == -math.inf, 1 / backend.tiny**0.25, start[:, 0]),
    )


def _propensity_above_grid(
    scope: Scope, rows: Rows, continuation: Continuation, points: EndogenousPoints, start: FloatArray
) -> FloatArray:
    """The marginal propensity to spend beyond the last node: as it last was, or its mean if the policy jumps there."""
    xp, last, spent = scope.backend.xp, points.resources[:, -1:], points.spending[:, -1:]
    rise, run = spent - points.spending[:, -2:-1], last - points.resources[:, -2:-1]
    steady = (run > 0) & (rise <= run) & ((rise > 0) | (spent < rows.cap) & (rise == 0))
    rise = xp.where(steady, rise, spent - rows.least[:, None])
    run = xp.where(steady, run, xp.maximum(last - start, scope.backend.tiny))
    propensity = rise / run
    if continuation.cross_slopes:
        # Rows that come from interpolation can flatten in one cell, which would make saving far too attractive.
        back = points.spending.shape[1] * 9 // 10 - 1
        wider = (spent - points.spending[:, back : back + 1]) / (last - points.resources[:, back : back + 1])
        propensity = xp.where((propensity < 0.7 * wider) & (wider <= 1), 0.7 * wider, propensity)
    return xp.where((continuation.capped > 0) & (spent < rows.most[:, None]), 1.0, propensity)


def _curved_segments(
    scope: Scope, continuation: Continuation, points: EndogenousPoints, propensity: FloatArray
) -> Curves:
    """The constrained region, the segments along which the marginal value falls steeply, and the extrapolation."""
    backend, xp, (count, n) = scope.backend, scope.backend.xp, continuation.value.shape
    before, after = continuation.marginal[:, :-1], continuation.marginal[:, 1:]
    steep = backend.positions(xp.abs(before - after) > (CURVED - 1) * xp.minimum(xp.abs(before), xp.abs(after)))
    steep = steep + steep // (n - 1)
    spending = backend.flat(points.spending)
    steep = backend.gather(
        steep, backend.positions(backend.gather(spending, steep + 1) != backend.gather(spending, steep))
    )
    offsets, scales = _fitted_curves(scope, steep, continuation, points)

    rising = backend.positions(propensity > 0)
    top_scale = 1 / backend.gather(backend.flat(propensity), rising)
    top_utility = backend.gather(points.utility[:, -1], rising)
    top_offset = backend.gather(continuation.value[:, -1], rising) + (1 - top_scale) * top_utility

    curved = xp.concat([backend.arange(count) * (n + 2), steep + 2 * (steep // n) + 1, rising * (n + 2) + n])
    places = xp.full((count * (n + 2),), -1, dtype=xp.int64, device=backend.device)
    return Curves(
        backend.put(places, curved, backend.arange(curved.shape[0])),
        xp.concat([continuation.value[:, 0], offsets, top_offset]),
        xp.concat([backend.full((count,), 1.0), scales, top_scale]),
    )


def _fitted_curves(
    scope: Scope, left: IndexArray, continuation: Continuation, points: EndogenousPoints
) -> tuple[FloatArray, FloatArray]:
    """The offsets and scales of the curved segments from the flat nodes `left`.

    They match the value at both ends. From a singular end, they match the value and the slope at the other.
    """
    backend, xp = scope.backend, scope.backend.xp

    def ends(x: FloatArray) -> tuple[FloatArray, FloatArray]:
        flat = backend.flat(x)
        return backend.gather(flat, left), backend.gather(flat, left + 1)

    (x0, x1), (spent0, spent1), (utility0, utility1) = map(ends, (points.resources, points.spending, points.utility))
    (future0, future1), (marginal0, marginal1) = map(ends, (continuation.value, continuation.marginal))
    singular = ((marginal0 > SINGULAR * marginal1) & (marginal1 > 0)) | ~xp.isfinite(utility0 + future0)
    utility0, future0 = xp.where(singular, 0.0, utility0), xp.where(singular, 0.0, future0)
    spread = xp.where(singular, spent1 - spent0, utility1 - utility0)
    excess = xp.where(singular, x1 - x0 - spread, future1 - future0) / xp.where(spread == 0, 1.0, spread)
    return xp.where(singular, future1, future0) - excess * xp.where(singular, utility1, utility0), 1 + excess
