"""The step of the endogenous grid method, from a continuation value to a policy table."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ddsl_xp.backends import BoolArray, Curves, FloatArray, IndexArray
from ddsl_xp.backends.elementwise import elementwise, xp
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.kernels.blocks import blockwise, even_slices
from ddsl_xp.kernels.envelope import concatenate, envelope_of
from ddsl_xp.solvers.egm.continuation import Continuation
from ddsl_xp.solvers.egm.table import PolicyTable, Rows
from ddsl_xp.solvers.egm.utility import TARGET

CURVED = 1.1
"""The ratio of marginal values at a segment's ends beyond which a cubic errs by more than about 1e-6."""
SINGULAR = 1e6
"""The ratio beyond which the segment starts, in effect, where nothing is spent."""
LAST_STRETCH, FADING = 0.25, 0.05
"""The share of a row's nodes over which its propensity to spend is averaged, and by how much a smooth one may have
fallen below that average at the last node."""


class EndogenousPoints(NamedTuple):
    """The spending at which the Euler equation holds, and its utility. Each array has shape (rows, savings)."""

    spending: FloatArray
    utility: FloatArray


def endogenous_grid(scope: Scope, rows: Rows, continuation: Continuation) -> PolicyTable:
    """One step of the endogenous grid method (Carroll, 2006). Arrays have shape (rows, savings)."""

    def euler(terms: Points) -> EndogenousPoints:
        spending = rows.utility.inverse_marginal(scope, terms, terms[TARGET.name], rows.cap)
        return EndogenousPoints(spending, rows.utility.value(scope, terms, spending))

    points = blockwise(scope.backend, euler, {**rows.column_terms(), TARGET.name: continuation.marginal})
    return _with_upper_envelope(_with_constrained_region(scope, rows, continuation, EndogenousPoints(*points)))


def endogenous_grid_in_blocks(scope: Scope, rows: Rows, continuation: Continuation) -> PolicyTable:
    """The same, on blocks of rows that keep every thread busy, unless the backend's own loops do that."""
    backend, (count, n) = scope.backend, continuation.value.shape
    blocks = math.ceil(count * n / backend.block_size)
    if blocks == 1 or (backend.has_loops and rows.program):
        return endogenous_grid(scope, rows, continuation)
    slices = even_slices(count, math.ceil(blocks / backend.workers) * backend.workers)
    parts = backend.map(lambda part: endogenous_grid(scope, rows.part(part), continuation.part(part)), slices)
    return _joined(scope, rows, parts)


def _joined(scope: Scope, rows: Rows, parts: Sequence[PolicyTable]) -> PolicyTable:
    """One table of the rows of several."""
    backend, concat = scope.backend, scope.backend.xp.concat

    def curves() -> Curves:
        places, before = [], 0
        for own in (part.curves for part in parts):
            places.append(backend.xp.where(own.places < 0, own.places, own.places + before) if before else own.places)
            before += own.offsets.shape[0]
        offsets, scales = concat([x.curves.offsets for x in parts]), concat([x.curves.scales for x in parts])
        return rows.curves(scope, concat(places), offsets, scales)

    jobs: list[Callable[[], Any]] = [
        lambda: concatenate(backend, [x.envelope for x in parts], [x.values.shape[0] for x in parts]),
        lambda: concat([x.resources for x in parts]),
        lambda: concat([x.savings for x in parts]),
        lambda: concat([x.values for x in parts]),
        lambda: concat([x.marginals for x in parts]),
        curves,
    ]
    envelope, resources, savings, values, marginals, curved = backend.map(_run, jobs)
    lowest = concat([x.lowest for x in parts])
    table = PolicyTable(scope, rows, parts[0].width, resources, savings, values, marginals, curved, lowest)
    table.envelope = envelope
    return table


def _with_upper_envelope(table: PolicyTable) -> PolicyTable:
    table.envelope = envelope_of(table.scope.backend, table.segments)
    return table


def _with_constrained_region(
    scope: Scope, rows: Rows, continuation: Continuation, points: EndogenousPoints
) -> PolicyTable:
    """The points, after a node where the least is saved and spent, and before one that carries the extrapolation."""
    backend, (count, n), (spending, utility) = scope.backend, continuation.value.shape, points
    savings, future, marginal = continuation.savings, continuation.value, continuation.marginal
    least_saved, most_saved = (backend.expand(x, (count, 1)) for x in (savings[:, :1], savings[:, -1:]))
    start, last = least_saved + rows.least[:, None], most_saved + spending[:, -1:]
    propensity = _propensity_above_grid(scope, rows, continuation, spending)
    most_spent = backend.xp.max(spending, axis=1, keepdims=True)
    reach = backend.detach(most_spent - spending[:, -1:] + backend.xp.abs(last)) + rows.span

    def values() -> FloatArray:
        first, final = (utility[:, column] + future[:, column] for column in (slice(1), slice(-1, None)))
        final = final + backend.finite_or_zero(marginal[:, -1:]) * reach
        return backend.finite_or_zero(backend.framed(first, [utility, future], final))

    jobs: list[Callable[[], Any]] = [
        lambda: _curved_segments(scope, rows, continuation, points, propensity),
        values,
        lambda: backend.framed(start, [savings, spending], last + reach),  # The budget, read backwards.
        lambda: backend.finite_or_zero(backend.framed(marginal[:, :1], [marginal], marginal[:, -1:])),
        lambda: backend.framed(least_saved, [savings], most_saved + (1 - propensity) * reach),
    ]
    curves, levels, resources, marginals, saved = (
        backend.map(_run, jobs) if count * n > backend.block_size else map(_run, jobs)
    )
    lowest = backend.xp.where(future[:, -1] == -math.inf, 1 / backend.tiny**0.25, start[:, 0])
    return PolicyTable(scope, rows, n + 2, resources, saved, levels, marginals, curves, lowest)


def _run(job: Callable[[], Any]) -> Any:
    return job()


def _propensity_above_grid(scope: Scope, rows: Rows, continuation: Continuation, spending: FloatArray) -> FloatArray:
    """The marginal propensity to spend beyond the last node: as it last was, or its mean if the policy jumps there."""
    backend, savings, spent = scope.backend, continuation.savings, spending[:, -1:]
    rise, saved = spent - spending[:, -2:-1], savings[:, -1:] - savings[:, -2:-1]
    whole = spent - rows.least[:, None], savings[:, -1:] - savings[:, :1]
    propensity = _last_or_mean(backend, rise, saved, *whole, spent - rows.cap, backend.tiny)
    if continuation.cross_slopes:
        # Interpolation between rows makes single cells uneven. One that is too flat would overvalue all saving above
        # the grid, and the search would find that row; one that is too steep does no such harm.
        back = slice(int(spending.shape[1] * (1 - LAST_STRETCH)) - 1, int(spending.shape[1] * (1 - LAST_STRETCH)))
        wider = (spent - spending[:, back]) / (spent - spending[:, back] + savings[:, -1:] - savings[:, back])
        least = (1 - FADING) * wider
        propensity = backend.xp.where((propensity < least) & (wider <= 1), least, propensity)
    return backend.xp.where((continuation.capped > 0) & (spent < rows.most[:, None]), 1.0, propensity)


@elementwise
def _last_or_mean(
    spent: FloatArray,
    saved: FloatArray,
    all_spent: FloatArray,
    all_saved: FloatArray,
    over_cap: FloatArray,
    tiny: float,
) -> FloatArray:
    """From the rises of the spending and of the savings, across the last cell and across all cells."""
    steady = (spent + saved > 0) & (saved >= 0) & ((spent > 0) | (over_cap < 0) & (spent == 0))
    return xp.where(steady, spent, all_spent) / xp.where(steady, spent + saved, xp.maximum(all_spent + all_saved, tiny))


@elementwise
def _is_steep(before: FloatArray, after: FloatArray, spent: FloatArray, spent_after: FloatArray) -> BoolArray:
    """From the marginal value and the spending at a segment's ends."""
    return (xp.abs(before - after) > (CURVED - 1) * xp.minimum(xp.abs(before), xp.abs(after))) & (spent != spent_after)


def _curved_segments(
    scope: Scope, rows: Rows, continuation: Continuation, points: EndogenousPoints, propensity: FloatArray
) -> Curves:
    """The constrained region, the segments along which the marginal value falls steeply, and the extrapolation."""
    backend, concat, (count, n) = scope.backend, scope.backend.xp.concat, continuation.value.shape
    marginal, spending = continuation.marginal, points.spending
    steep = backend.positions(_is_steep(backend, marginal[:, :-1], marginal[:, 1:], spending[:, :-1], spending[:, 1:]))
    row = steep // (n - 1)
    offsets, scales = _fitted_curves(scope, steep + row, continuation, points)

    rising = propensity[:, 0] > 0
    top_scale = 1 / backend.xp.where(rising, propensity[:, 0], 1.0)
    top_offset = continuation.value[:, -1] + backend.multiply(1 - top_scale, points.utility[:, -1])

    firsts = backend.arange(count) * (n + 2)
    curved = concat([firsts, firsts + n, steep + 3 * row + 1])
    numbers = backend.arange(curved.shape[0])
    numbers = concat([numbers[:count], backend.xp.where(rising, numbers[count : 2 * count], -1), numbers[2 * count :]])
    places = backend.xp.full((count * (n + 2),), -1, dtype=backend.xp.int64, device=backend.device)
    return rows.curves(
        scope,
        backend.put(places, curved, numbers),
        concat([continuation.value[:, 0], top_offset, offsets]),
        concat([backend.full((count,), 1.0), top_scale, scales]),
    )


def _fitted_curves(
    scope: Scope, left: IndexArray, continuation: Continuation, points: EndogenousPoints
) -> tuple[FloatArray, FloatArray]:
    """The offsets and scales of the curved segments from the flat nodes `left`.

    They match the value at both ends. From a singular end, they match the value and the slope at the other.
    """
    backend, where = scope.backend, scope.backend.xp.where
    both = backend.xp.stack([left, left + 1])

    def ends(x: FloatArray) -> tuple[FloatArray, FloatArray]:
        taken = backend.gather(backend.flat(x), both if x.shape[0] == points.spending.shape[0] else both % x.shape[1])
        return taken[0, :], taken[1, :]

    (saved0, saved1), (spent0, spent1), (utility0, utility1) = map(ends, (continuation.savings, *points))
    (future0, future1), (marginal0, marginal1) = map(ends, (continuation.value, continuation.marginal))
    singular = _is_singular(backend, marginal0, marginal1, utility0, future0)
    utility0, future0 = where(singular, 0.0, utility0), where(singular, 0.0, future0)
    spread = where(singular, spent1 - spent0, utility1 - utility0)
    excess = where(singular, saved1 - saved0, future1 - future0) / where(spread == 0, 1.0, spread)
    return where(singular, future1, future0) - excess * where(singular, utility1, utility0), 1 + excess


@elementwise
def _is_singular(
    marginal: FloatArray, marginal_after: FloatArray, utility: FloatArray, future: FloatArray
) -> BoolArray:
    return ((marginal > SINGULAR * marginal_after) & (marginal_after > 0)) | ~xp.isfinite(utility + future)
