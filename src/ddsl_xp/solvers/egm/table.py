"""The solved consumption-saving problem, on its endogenous grid.

Each row has a node for each savings level, one before them where the least is saved and the least is spent, and
one after them that carries the extrapolation. Savings are linear between nodes, so the constrained region is
exact, and the marginal value is derived from the spending. Nothing is regridded.

The value is a cubic Hermite spline, except on *curved* segments, across which the marginal value changes too much
for a cubic. There it is `a + b * U(spending)`, which is exact for a linear policy.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from ddsl_xp.backends import BoolArray, FloatArray, IndexArray, Spline
from ddsl_xp.evaluation.scope import Points, Scope
from ddsl_xp.kernels.envelope import Envelope
from ddsl_xp.solvers.egm.utility import RowTerms, Utility


def spending_cap(span: float) -> float:
    """Stands in for the infinite spending of one to whom savings are worthless."""
    return 1e6 * span


@dataclass(eq=False)
class Rows:
    """What a table's rows have that no period changes. Arrays have one entry for each row."""

    utility: Utility
    terms: Points
    least: FloatArray
    most: FloatArray
    span: float
    """The width of the savings grid."""
    cornered: bool
    """Whether the spending can stop at a limit, where the marginal value is not the marginal reward."""

    @property
    def cap(self) -> float:
        return spending_cap(self.span)

    def column_terms(self) -> Points:
        """The terms with a second axis of length 1, so that they broadcast along the savings."""
        return {name: x[:, None] for name, x in self.terms.items()}

    def part(self, rows: slice) -> Rows:
        terms = {name: x[rows] for name, x in self.terms.items()}
        return replace(self, terms=terms, least=self.least[rows], most=self.most[rows])


class Curves(NamedTuple):
    """The segments on which the value is `offset + scale * U(spending)`."""

    places: IndexArray
    """For each segment, its place in the other two arrays, or -1 if it is not curved."""
    offsets: FloatArray
    scales: FloatArray


class Policy(NamedTuple):
    segment: IndexArray
    resources: FloatArray
    """Those asked for, raised to the lowest that are feasible."""
    savings: FloatArray
    spending: FloatArray


@dataclass(eq=False)
class PolicyTable:
    scope: Scope
    rows: Rows
    width: int
    """Nodes in a row."""
    resources: FloatArray
    savings: FloatArray
    values: FloatArray
    marginals: FloatArray
    curves: Curves
    lowest: FloatArray
    """For each row, the least resources that are feasible."""
    envelope: Envelope = field(init=False)

    @cached_property
    def spline(self) -> Spline:
        envelope = self.envelope
        return Spline(
            envelope.starts,
            envelope.segments,
            self.lowest,
            self.resources,
            self.values,
            self.marginals,
            self.curves.places,
        )

    @cached_property
    def inverse_curvature(self) -> FloatArray:
        """How the spending at each savings level moves with the marginal value there, flat over rows and savings."""
        backend, rows = self.scope.backend, self.rows
        resources, savings = (backend.reshape(x, (-1, self.width))[:, 1:-1] for x in (self.resources, self.savings))
        spending = resources - savings
        rate = 1 / rows.utility.curvature(self.scope, rows.column_terms(), spending)
        slack = 64 * backend.eps * backend.xp.abs(resources)
        free = (spending > rows.least[:, None] + slack) & (spending < rows.most[:, None] - slack)
        return backend.flat(backend.xp.where(free, rate, 0.0))

    def value(self, row: IndexArray, resources: FloatArray) -> FloatArray:
        """The value at any resources: -inf below the lowest."""
        return self._with_curves(*self.scope.backend.spline(self.spline, self.savings, row, resources, False))

    def value_and_policy(self, row: IndexArray, resources: FloatArray) -> tuple[FloatArray, Policy]:
        backend = self.scope.backend
        value, curved, segment, x, savings = backend.spline(self.spline, self.savings, row, resources, True)
        at, saved = (backend.gather(backend.flat(each), curved) for each in (x, savings))
        value = self._with_curves(value, curved, backend.gather(backend.flat(segment), curved), at, saved)
        return value, Policy(segment, x, savings, self._spending(row, x, savings))

    def height(self, segment: IndexArray, x: FloatArray) -> FloatArray:
        """The value along given segments, which are 1-D as `x` is."""
        backend = self.scope.backend
        value = backend.cubic(self.resources, self.values, self.marginals, segment, x)
        curved = backend.positions(backend.gather(self.curves.places, segment) >= 0)
        if not curved.shape[0]:
            return value
        segment, x = backend.gather(segment, curved), backend.gather(x, curved)
        return self._with_curves(value, curved, segment, x, backend.linear(self.resources, self.savings, segment, x))

    def _with_curves(
        self, value: FloatArray, curved: IndexArray, segment: IndexArray, x: FloatArray, savings: FloatArray
    ) -> FloatArray:
        """The cubic's values, replaced at the flat positions `curved`, to which the other arrays belong."""
        if not curved.shape[0]:
            return value
        backend, row = self.scope.backend, segment // self.width
        utility = self.rows.utility.value(self.scope, self.terms(row), self._spending(row, x, savings))
        curve = backend.gather(self.curves.places, segment)
        scaled = backend.multiply(backend.gather(self.curves.scales, curve), utility)
        exact = backend.gather(self.curves.offsets, curve) + scaled
        return backend.reshape(backend.put(backend.flat(value), curved, exact), value.shape)

    def terms(self, row: IndexArray) -> Points:
        return RowTerms(self.scope.backend, self.rows.terms, row)

    def _spending(self, row: IndexArray, x: FloatArray, savings: FloatArray) -> FloatArray:
        backend = self.scope.backend
        return backend.at_least(x - savings, backend.gather(self.rows.least, row))

    def policy(self, row: IndexArray, resources: FloatArray) -> Policy:
        backend = self.scope.backend
        x = backend.at_least(resources, backend.gather(self.lowest, row))
        segment = self.envelope.find(backend, row, x)
        savings = backend.linear(self.resources, self.savings, segment, x)
        return Policy(segment, x, savings, self._spending(row, x, savings))

    def marginal(self, row: IndexArray, segment: IndexArray, x: FloatArray, spending: FloatArray) -> FloatArray:
        backend = self.scope.backend
        marginal = self.rows.utility.marginal(self.scope, self.terms(row), spending)
        if not self.rows.cornered:
            return marginal
        cornered = self.is_cornered(row, segment, x, spending)
        return backend.xp.where(cornered, backend.linear(self.resources, self.marginals, segment, x), marginal)

    def is_cornered(self, row: IndexArray, segment: IndexArray, x: FloatArray, spending: FloatArray) -> BoolArray:
        """Where the spending is at a limit of its own, and the savings are not."""
        backend = self.scope.backend
        slack = 64 * backend.eps * (self.rows.span + backend.xp.abs(x))
        least, most = backend.gather(self.rows.least, row), backend.gather(self.rows.most, row)
        return ((spending <= least + slack) & (segment % self.width > 0)) | (spending >= most - slack)
