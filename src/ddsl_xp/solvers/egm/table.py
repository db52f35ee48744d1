"""The solved consumption-saving problem, on its endogenous grid.

Each row has a node for each savings level, one before them where the least is saved and the least is spent, and
one after them that carries the extrapolation. Savings are linear between nodes, so the constrained region is
exact, and the marginal value is derived from the spending. Nothing is regridded.

The value is a cubic Hermite spline, except on *curved* segments, across which the marginal value changes too much
for a cubic. There it is `a + b * U(spending)`, which is exact for a linear policy.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

from ddsl_xp.backends import Array, Backend, Spline
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.kernels.blocks import even_slices
from ddsl_xp.kernels.envelope import Envelope, concatenate, scan
from ddsl_xp.solvers.base import State
from ddsl_xp.solvers.egm.utility import RowTerms, Utility

CURVED = 1.1
"""The ratio of marginal values at a segment's ends beyond which a cubic errs by more than about 1e-6."""
SINGULAR = 1e6
"""The ratio beyond which the segment starts, in effect, where nothing is spent."""


@dataclass(eq=False)
class Rows:
    """What a table's rows have that no period changes. Arrays have one entry for each row."""

    reward: Utility
    terms: Points
    least: Array
    most: Array
    span: float
    """The width of the savings grid."""
    cornered: bool
    """Whether the spending can stop at a limit, where the marginal value is not the marginal reward."""

    @property
    def cap(self) -> float:
        """Stands in for the infinite spending of one to whom savings are worthless."""
        return 1e6 * (1 + self.span)


@dataclass(eq=False)
class EgmTable:
    scope: Scope
    rows: Rows
    width: int
    """Nodes in a row."""
    resources: Array
    savings: Array
    values: Array
    marginals: Array
    curves: Array
    """For each segment, its place in `offsets` and `scales`, or -1 if it is not curved."""
    offsets: Array
    scales: Array
    lowest: Array
    """For each row, the least resources that are feasible."""
    envelope: Envelope = field(init=False)

    @cached_property
    def spline(self) -> Spline:
        envelope = self.envelope
        return Spline(
            envelope.starts, envelope.segments, self.lowest, self.resources, self.values, self.marginals, self.curves
        )

    def value(self, row: Array, resources: Array) -> Array:
        """The value at any resources: -inf below the lowest."""
        backend = self.scope.backend
        value, curved, segment, x = backend.spline(self.spline, row, resources)
        return self._with_curves(value, curved, segment, x)

    def height(self, segment: Array, x: Array) -> Array:
        """The value along given segments, which are 1-D as `x` is."""
        backend = self.scope.backend
        value = backend.cubic(self.resources, self.values, self.marginals, segment, x)
        curved = backend.positions(backend.gather(self.curves, segment) >= 0)
        return self._with_curves(value, curved, backend.gather(segment, curved), backend.gather(x, curved))

    def _with_curves(self, value: Array, curved: Array, segment: Array, x: Array) -> Array:
        """The cubic's values, replaced at the flat positions `curved`."""
        if not curved.shape[0]:
            return value
        backend, row = self.scope.backend, segment // self.width
        spending = self._spending(row, x, backend.linear(self.resources, self.savings, segment, x))
        reward, curve = (
            self.rows.reward.value(self.scope, self.terms(row), spending),
            backend.gather(self.curves, segment),
        )
        exact = backend.gather(self.offsets, curve) + backend.multiply(backend.gather(self.scales, curve), reward)
        return backend.xp.reshape(backend.put(backend.flat(value), curved, exact), value.shape)

    def terms(self, row: Array) -> Points:
        return RowTerms(self.scope.backend, self.rows.terms, row)

    def _spending(self, row: Array, x: Array, savings: Array) -> Array:
        backend = self.scope.backend
        return backend.at_least(x - savings, backend.gather(self.rows.least, row))

    def policy(self, row: Array, resources: Array) -> tuple[Array, Array, Array, Array]:
        """The segment, the resources raised to the lowest feasible, the savings and the spending."""
        backend = self.scope.backend
        x = backend.at_least(resources, backend.gather(self.lowest, row))
        segment = self.envelope.find(backend, row, x)
        savings = backend.linear(self.resources, self.savings, segment, x)
        return segment, x, savings, self._spending(row, x, savings)

    def marginal(self, row: Array, segment: Array, x: Array, spending: Array) -> Array:
        backend = self.scope.backend
        marginal = self.rows.reward.marginal(self.scope, self.terms(row), spending)
        if not self.rows.cornered:
            return marginal
        slack = 64 * backend.eps * (1 + backend.xp.abs(x))
        least, most = backend.gather(self.rows.least, row), backend.gather(self.rows.most, row)
        cornered = ((spending <= least + slack) & (segment % self.width > 0)) | (spending >= most - slack)
        return backend.xp.where(cornered, backend.linear(self.resources, self.marginals, segment, x), marginal)


def build_table(scope: Scope, rows: Rows, state: State) -> EgmTable:
    """The table for a continuation value, by the endogenous grid method (Carroll, 2006) and the upper envelope."""
    backend, (count, n) = scope.backend, state["value"].shape
    blocks = math.ceil(count * n / backend.block_size)
    if blocks == 1:
        return _build_rows(scope, rows, state)

    def build(part: slice) -> EgmTable:
        terms = {name: x[part] for name, x in rows.terms.items()}
        some = Rows(rows.reward, terms, rows.least[part], rows.most[part], rows.span, rows.cornered)
        return _build_rows(scope, some, {name: x[part, :] if x.shape[0] > 1 else x for name, x in state.items()})

    parts = backend.map(build, even_slices(count, math.ceil(blocks / backend.workers) * backend.workers))
    curves, before = [], 0
    for part in parts:
        curves.append(backend.xp.where(part.curves < 0, part.curves, part.curves + before) if before else part.curves)
        before += part.offsets.shape[0]
    names = ("resources", "savings", "values", "marginals", "offsets", "scales", "lowest")
    joined = {name: backend.xp.concat([getattr(part, name) for part in parts]) for name in names}
    table = EgmTable(scope, rows, n + 2, curves=backend.xp.concat(curves), **joined)
    table.envelope = concatenate(backend, [part.envelope for part in parts], [p.values.shape[0] for p in parts])
    return table


def _build_rows(scope: Scope, rows: Rows, state: State) -> EgmTable:
    backend, xp, reward = scope.backend, scope.backend.xp, rows.reward
    future, marginal, (count, n) = state["value"], state["slope"], state["value"].shape
    savings = backend.expand(state["savings"], (count, n))
    terms, least = {name: x[:, None] for name, x in rows.terms.items()}, rows.least[:, None]
    spending = reward.inverse(scope, terms, marginal, rows.cap)
    utility = backend.expand(reward.value(scope, terms, spending), (count, n))
    resources, values = savings + spending, utility + future
    start = savings[:, :1] + least

    # Beyond the last node, spending rises as it last did, or by its mean rate if the policy jumps there.
    last, spent = resources[:, -1:], spending[:, -1:]
    rise, run = spent - spending[:, -2:-1], last - resources[:, -2:-1]
    steady = (run > 0) & (rise <= run) & ((rise > 0) | (spent < rows.cap) & (rise == 0))
    rate = xp.where(steady, rise, spent - least) / xp.where(steady, run, xp.maximum(last - start, backend.tiny))
    rate = xp.where((state["capped"] > 0) & (spent < rows.most[:, None]), 1.0, rate)
    reach = backend.detach(xp.max(resources, axis=1, keepdims=True) - last + xp.abs(last)) + rows.span

    before, after = marginal[:, :-1], marginal[:, 1:]
    steep = backend.positions(xp.abs(before - after) > (CURVED - 1) * xp.minimum(xp.abs(before), xp.abs(after)))
    steep = steep + steep // (n - 1)
    steep = backend.gather(steep, backend.positions(_change(backend, spending, steep) != 0))
    offsets, scales = _curves(scope, steep, resources, spending, utility, future, marginal)
    rising = backend.positions(rate > 0)
    top_scale = 1 / backend.gather(backend.flat(rate), rising)
    top_offset = backend.gather(future[:, -1], rising) + (1 - top_scale) * backend.gather(utility[:, -1], rising)
    curved = xp.concat([backend.arange(count) * (n + 2), steep + 2 * (steep // n) + 1, rising * (n + 2) + n])
    curves = xp.full((count * (n + 2),), -1, dtype=xp.int64, device=backend.device)

    if not (backend.all_finite(values) and backend.all_finite(marginal)):
        values, marginal = (xp.where(xp.isfinite(x), x, 0.0) for x in (values, marginal))

    def padded(first: Array, inner: Array, final: Array) -> Array:
        return backend.flat(xp.concat([first, inner, final], axis=1))

    table = EgmTable(
        scope,
        rows,
        n + 2,
        resources=padded(start, resources, last + reach),
        savings=padded(savings[:, :1], savings, savings[:, -1:] + (1 - rate) * reach),
        values=padded(values[:, :1], values, values[:, -1:] + marginal[:, -1:] * reach),
        marginals=padded(marginal[:, :1], marginal, marginal[:, -1:]),
        curves=backend.put(curves, curved, backend.arange(curved.shape[0])),
        offsets=xp.concat([future[:, 0], offsets, top_offset]),
        scales=xp.concat([backend.full((count,), 1.0), scales, top_scale]),
        lowest=xp.where(future[:, -1] == -math.inf, 1 / backend.tiny**0.25, start[:, 0]),
    )
    table.envelope = scan(backend, xp.reshape(table.resources, (count, n + 2)), table.height)
    return table


def _change(backend: Backend, x: Array, left: Array) -> Array:
    flat = backend.flat(x)
    return backend.gather(flat, left + 1) - backend.gather(flat, left)


def _curves(scope: Scope, left: Array, *columns: Array) -> tuple[Array, Array]:
    """`a` and `b` of the curved segments from the flat nodes `left`.

    They match the value at both ends. From a singular end, they match the value and the slope at the other.
    """
    backend, xp = scope.backend, scope.backend.xp
    pairs = [(backend.gather(x, left), backend.gather(x, left + 1)) for x in map(backend.flat, columns)]
    (x0, x1), (spent0, spent1), (utility0, utility1), (future0, future1), (marginal0, marginal1) = pairs
    singular = ((marginal0 > SINGULAR * marginal1) & (marginal1 > 0)) | ~xp.isfinite(utility0 + future0)
    utility0, future0 = xp.where(singular, 0.0, utility0), xp.where(singular, 0.0, future0)
    spread = xp.where(singular, spent1 - spent0, utility1 - utility0)
    excess = xp.where(singular, x1 - x0 - spread, future1 - future0) / xp.where(spread == 0, 1.0, spread)
    return xp.where(singular, future1, future0) - excess * xp.where(singular, utility1, utility0), 1 + excess
