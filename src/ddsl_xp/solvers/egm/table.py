"""The solved consumption-saving problem, on its endogenous grid.

Each row has a node for each savings level, one before them where the least is saved and the least is spent, and
one after them that carries the extrapolation. Savings are linear between nodes, so the constrained region is
exact, and the marginal value is derived from the spending. Nothing is regridded.

The value is a cubic Hermite spline, except on *curved* segments, across which the marginal value changes too much
for a cubic. There it is `a + b * U(spending)`, which is exact for a linear policy.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

from ddsl_xp.backends import BoolArray, Curves, FloatArray, IndexArray, Segments, Spline
from ddsl_xp.backends.programs import RowProgram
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
    program: RowProgram | None = None
    """The reward as a compiled loop can run it."""

    @property
    def cap(self) -> float:
        return spending_cap(self.span)

    def column_terms(self) -> Points:
        """The terms with a second axis of length 1, so that they broadcast along the savings."""
        return {name: x[:, None] for name, x in self.terms.items()}

    def part(self, rows: slice) -> Rows:
        terms = {name: x[rows] for name, x in self.terms.items()}
        program = self.program and self.program._replace(inputs=self.program.inputs[rows, :])
        return replace(self, terms=terms, least=self.least[rows], most=self.most[rows], program=program)

    def reward(self, scope: Scope, row: IndexArray, spending: FloatArray) -> FloatArray:
        return self.utility.value(scope, RowTerms(scope.backend, self.terms, row), spending)

    def curves(self, scope: Scope, places: IndexArray, offsets: FloatArray, scales: FloatArray) -> Curves:
        """The segments on which the value is `offset + scale * U(spending)`."""
        return Curves(places, offsets, scales, partial(self.reward, scope), self.program)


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
    cross_slopes: dict[str, FloatArray] = field(default_factory=dict)
    """At each node, the continuation value's derivative in each continuous variable that the choice leaves alone."""

    @cached_property
    def segments(self) -> Segments:
        """A point's gap above their line is its spending."""
        columns = self.resources, self.values, self.marginals, self.savings
        return Segments(self.width, *columns, self.rows.least, self.curves)

    @cached_property
    def spline(self) -> Spline:
        return Spline(self.segments, self.envelope.starts, self.envelope.segments, self.lowest)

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
        return self.scope.backend.spline_value(self.spline, row, resources)

    def value_and_marginal(self, row: IndexArray, resources: FloatArray) -> tuple[FloatArray, FloatArray]:
        if self.rows.cornered:
            value, (segment, x, _, spending) = self.value_and_policy(row, resources)
            return value, self.marginal(row, segment, x, spending)
        value, spending = self.scope.backend.spline_value_and_gap(self.spline, row, resources)
        return value, self.slope(row, spending)

    def value_and_policy(self, row: IndexArray, resources: FloatArray) -> tuple[FloatArray, Policy]:
        value, place = self.scope.backend.spline_value_and_place(self.spline, row, resources)
        return value, Policy(*place)

    def policy(self, row: IndexArray, resources: FloatArray) -> Policy:
        return Policy(*self.scope.backend.spline_place(self.spline, row, resources))

    def slope(self, row: IndexArray, gap: FloatArray) -> FloatArray:
        """The marginal reward of some spending, which is the marginal value unless that spending is at a limit."""
        return self.rows.utility.marginal(self.scope, self.terms(row), gap)

    def terms(self, row: IndexArray) -> Points:
        return RowTerms(self.scope.backend, self.rows.terms, row)

    def marginal(self, row: IndexArray, segment: IndexArray, x: FloatArray, spending: FloatArray) -> FloatArray:
        backend = self.scope.backend
        marginal = self.slope(row, spending)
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
